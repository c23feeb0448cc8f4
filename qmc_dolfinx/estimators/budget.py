"""The errors that sampling cannot see: of the mesh, and of truncating the field."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from qmc_dolfinx.estimators.evidence import DECAY, decays, not_resolved
from qmc_dolfinx.estimators.near_threshold import NearThreshold, Question
from qmc_dolfinx.estimators.risk import RiskEstimator
from qmc_dolfinx.estimators.truncation import truncation_of
from qmc_dolfinx.models.hierarchy import AdaptedHierarchy, MeshModel, Residual
from qmc_dolfinx.result.estimates import NOT_RESOLVED, Estimate
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats, fingerprint
from qmc_dolfinx.support.errors import InputError

ALL_LEVELS = 1.35  # the memory of a mesh with all coarser ones, over its own
_SLOWEST_ORDER = 0.5
_DEAR_SOLVE = 2.0  # nominal seconds above which the budget does without a second refinement
_MOST_CHECKS, _CHEAP_CHECK = 16, 0.3  # adapted levels, and nominal seconds always allowed for one
_AGREEMENT = 3.0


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
    meshes = list(map(model.variant(with_field=False).refined().level, range(3)))
    meshes = meshes if meshes[-1].cost <= _DEAR_SOLVE else meshes[:-1]
    meshes[-1].check_memory(
        "the error budget refines the mesh, so start from a coarser one", factor=ALL_LEVELS
    )
    return meshes


def error_budget(
    sampler: Sampler, model: MeshModel, terms: list[Term], risk: RiskEstimator
) -> None:
    """Collective: of the answer by these terms, and of its probabilities and quantiles."""
    answer = sampler.answer(terms)
    meshes, differences = sampler.team.on_all(lambda: refinements(model)), []
    for k in range(1, len(meshes)):
        term = Term(f"refinement {k}", meshes[k], meshes[k - 1], 2, 4, auxiliary=True)
        step = sampler.measure([term])
        while term.samples < 64 and (4 * step.standard_error > np.abs(step.mean)).any():
            term = term.doubled(full_shifts=8)
            step = sampler.measure([term])
        differences.append(step.mean)
    bias = remaining_bias(differences, model.order)
    omitted = truncation_of(sampler, model)
    truncation, widening = omitted.of_means, omitted.of_quantiles
    mesh = _confirmed(sampler, meshes, np.abs(np.sum(differences, axis=0)) + bias, differences)
    sampler.error_budget = {
        "sampling": sampling_error(answer),
        "mesh": mesh,
        "truncation": truncation,
    }

    def error_near(near: NearThreshold, question: Question) -> float:
        steps = np.diff(near.pilot(question, meshes)[1][1:], axis=0)
        local = np.abs(steps.sum(axis=0)) + remaining_bias(list(steps), model.order)
        i = question.index
        return float(np.maximum(np.sqrt(np.mean(local**2)), mesh[i]) + truncation[i] + widening[i])

    risk.set_mesh_errors(terms, error_near)


def _confirmed(
    sampler: Sampler, meshes: list[MeshModel], claim: Floats, differences: list[Floats]
) -> Floats:
    """The claim where a few samples on adapted meshes bear it out, and otherwise NaN.

    Halving every edge cannot reveal a layer or a source far thinner than the cells.
    """
    own, residuals = meshes[0], list[Residual]()
    values = sampler.stored(
        f"value at 0 | {own.key}", lambda: {"values": own(np.zeros(own.dimension))}
    )
    rounding = 1e-9 * np.abs(values["values"]) + 1e-14 * np.abs(values["values"]).max() + 1e-300
    # A claim of nothing may be false, so it must not draw all the cells to itself.
    hierarchy = own.adapted(sampler, np.maximum(claim, 1e-3 * claim.max() + rounding))
    falls = np.abs(differences[-1]) <= DECAY * np.abs(differences[0])
    for index in range(_MOST_CHECKS):
        if index and hierarchy.level(index).cost > max(meshes[-1].cost, _CHEAP_CHECK):
            break
        if not sampler.team.on_root(partial(_fits, hierarchy, index)):
            break
        residuals.append(residual := hierarchy.residual(index))
        key = f"values at {fingerprint(residual.y)} | {own.key}"
        values = sampler.stored(key, lambda: {"values": own(residual.y)})
        gap = np.abs(np.mean(residual.better_values - values["values"], axis=0))
        error = np.maximum(claim, gap)
        is_settled = residual.error <= error + rounding
        is_settled &= falls | (index > 0 and decays(residuals[-2], residual, error + rounding))
        if is_settled.all():
            break
    if not residuals:
        sampler.remark(f"{NOT_RESOLVED}the check of the mesh error does not fit in memory.")
        return np.full_like(claim, np.nan)
    error = np.where(is_settled & (gap <= _AGREEMENT * claim + rounding), error, np.nan)
    if np.isnan(error).any():
        why = "Refining this mesh evenly does not show the error there: use --total-tol."
        sampler.remark(not_resolved(own.names, error, residuals[0], why))
    return error


def _fits(hierarchy: AdaptedHierarchy, index: int) -> bool:
    try:
        hierarchy.check_memory(index)
    except InputError:
        return False
    return True
