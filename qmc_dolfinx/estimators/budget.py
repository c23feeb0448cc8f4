"""The errors that sampling cannot see: of the mesh, and of truncating the field."""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.estimators.truncation import size_of, truncation_error
from qmc_dolfinx.models.hierarchy import MeshModel
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats

ALL_LEVELS = 1.35  # the memory of a mesh with all coarser ones, over its own
_SLOWEST_ORDER = 0.5
_DEAR_SOLVE = 2.0  # nominal seconds above which the budget does without a second refinement


def sampling_error(estimate: Estimate) -> Floats:
    return np.sqrt(np.sum([term.variance_of_mean for term in estimate.terms], axis=0))


def observed_order(differences: Sequence[Floats], order: int) -> Floats:
    """The α in |difference| ~ h^α, fitted to the last four levels; never above theory's."""
    sizes = np.log2(np.abs(np.array(differences[-4:])) + 1e-300)
    if len(sizes) < 2:
        return np.full(sizes.shape[1], order - 1.0)
    slopes = np.polyfit(np.arange(len(sizes)), sizes, 1)[0]
    return np.clip(-slopes, _SLOWEST_ORDER, order)


def remaining_bias(differences: Sequence[Floats], order: int) -> Floats:
    """The finest mesh's error, from the differences between successive meshes.

    A point value's error depends on where the point falls in its cell, so one difference can be
    small by chance. Each of the last three is carried forward and the largest counts, up to
    twice over as far as they stray from theory's steady decay.
    """
    recent = np.array(differences[::-1][:3])
    ages = np.arange(len(recent))[:, None]
    ratio = 2.0 ** observed_order(differences, order)
    steady = recent / 2.0 ** (order * ages)
    irregularity = np.minimum(np.ptp(steady, axis=0) / (np.abs(steady).max(axis=0) + 1e-300), 1)
    return np.abs(recent / ratio**ages).max(axis=0) / (ratio - 1) * (1 + irregularity)


def refinements(model: MeshModel) -> list[MeshModel]:
    """The meshes that the budget compares; refuses those that do not fit in memory."""
    meshes = list(map(model.variant(with_field=False).hierarchy().level, range(3)))
    meshes = meshes if meshes[-1].cost <= _DEAR_SOLVE else meshes[:-1]
    meshes[-1].check_memory(
        "the error budget refines the mesh, so start from a coarser one", factor=ALL_LEVELS
    )
    return meshes


def error_budget(sampler: Sampler, model: MeshModel, answer: Estimate) -> dict[str, Floats]:
    """Collective."""
    meshes, differences = sampler.team.on_all(lambda: refinements(model)), []
    for k in range(1, len(meshes)):
        term = Term(f"refinement {k}", meshes[k], meshes[k - 1], 2, 4, auxiliary=True)
        step = sampler.measure([term])
        while term.samples < 64 and (4 * step.standard_error > np.abs(step.mean)).any():
            term = term.doubled(full_shifts=8)
            step = sampler.measure([term])
        differences.append(step.mean)
    bias = remaining_bias(differences, model.hierarchy().order)
    tail = truncation_error(sampler, model)
    return {
        "sampling": sampling_error(answer),
        "mesh": np.abs(np.sum(differences, axis=0)) + bias,
        "truncation": size_of(tail) if tail else np.zeros_like(bias),
    }
