"""Measures the error of the integration in time, and tightens it as far as a tolerance needs.

A few samples are solved again with a far tighter tolerance in time. The error of a peak's time or
of an arrival can be any multiple of the curve's, so nothing but measuring tells it.
"""

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.with_mesh import MeshModel
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.samples import kept_samples
from qmc_dolfinx.uq.sampling.summands import Summand


def more_exact(model: MeshModel) -> MeshModel:
    """Return the model without maps, and with an error in time far below its own."""
    if model.mesh.time_tolerance is None:
        return model.variant(with_field=False)
    tighter = model.mesh.time_tolerance / tuning.TIME_TIGHTENING
    return model.variant(with_field=False, time_tolerance=tighter, peaks_early=True)


def errors_in_time(sampler: Sampler, model: MeshModel) -> dict[str, Floats]:
    """Return the entry of an error budget for the integration in time, if the model has one."""
    return {} if model.mesh.time_tolerance is None else {"time": _error(sampler, model)}


def accurate_in_time(
    sampler: Sampler, model: MeshModel, coarse: MeshModel, aim: Floats
) -> tuple[MeshModel, dict[str, Floats]]:
    """Return the model with a tolerance in time that meets the aim if any does, and its errors.

    Those are measured on a `coarse` mesh. One measurement may be low by luck, and finer meshes have
    errors of their own. So an error is never taken to fall faster than the tolerance does.
    """
    if (tolerance := model.mesh.time_tolerance) is None:
        return model, {}
    looser = _error(sampler, coarse.variant(time_tolerance=tolerance * tuning.TIME_TIGHTENING))
    while True:
        measured = _error(sampler, coarse.variant(time_tolerance=tolerance))
        errors = np.maximum(measured, looser / tuning.TIME_TIGHTENING)
        if (errors <= aim).all() or tolerance <= tuning.TIGHTEST_TIME:
            return model.variant(time_tolerance=tolerance), {"time": errors}
        looser = measured
        tolerance /= tuning.TIME_TIGHTENING


def _error(sampler: Sampler, model: MeshModel) -> Floats:
    """Return the RMS error in time of each functional."""
    own = model.variant(with_field=False)
    better = more_exact(model)
    summand = Summand("time", better, own, 2, tuning.FIRST_SHIFTS, embedded=False, auxiliary=True)
    found = sampler.measure([summand])
    sampler.count(found.solves, found.seconds)
    values = sampler.team.on_root(lambda: kept_samples(sampler.ledger, summand)[0])
    return np.sqrt(np.mean((values[:, 0] - values[:, 1]) ** 2, axis=(0, 1)))
