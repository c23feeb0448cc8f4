"""The error budget on the user's own mesh: the errors of sampling, the mesh and the truncation.

The mesh error comes from solving a few samples again with every edge halved, once or twice, and
extrapolating as Richardson did. Even refinement cannot reveal a feature far thinner than the cells,
so adapted meshes must confirm the figure before it is given.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.with_mesh import AdaptedHierarchy, MeshModel, Residual
from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.carry import Carry
from qmc_dolfinx.uq.estimators.evidence import NOT_RESOLVED, decays, not_resolved
from qmc_dolfinx.uq.estimators.near_threshold import NearThreshold, Question
from qmc_dolfinx.uq.estimators.time_error import errors_in_time
from qmc_dolfinx.uq.estimators.truncation import truncation_of
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.summands import Summand

# The memory of a mesh with all the coarser ones, over its own: 1 + ¼ + ¹⁄₁₆ + … in 2D.
ALL_LEVELS = 1.35


def sampling_error(estimate: Estimate) -> Floats:
    """Return the standard error of the estimate's means, (functionals,)."""
    return np.sqrt(np.sum([summand.variance_of_mean for summand in estimate.terms], axis=0))


def observed_order(differences: Sequence[Floats], order: int) -> Floats:
    """Return the α in |difference| ~ h^α, fitted to the last four levels and at most `order`."""
    sizes = np.log2(np.abs(np.array(differences[-4:])) + 1e-300)
    if len(sizes) < 2:
        return np.full(sizes.shape[1], order - 1.0)
    slopes = np.polyfit(np.arange(len(sizes)), sizes, 1)[0]
    return np.clip(-slopes, tuning.SLOWEST_ORDER, order)


def remaining_bias(differences: Sequence[Floats], order: int) -> Floats:
    """Return the finest mesh's error, from the differences between successive meshes.

    A point value's error depends on where the point falls in its cell, so one difference can be
    small by chance. Each of the last three is carried forward and the largest counts, up to
    twice over if they stray far from the decay that theory predicts.
    """
    recent = np.array(differences[::-1][:3])
    ages = np.arange(len(recent))[:, None]
    ratio = 2.0 ** observed_order(differences, order)
    rescaled = recent / 2.0 ** (order * ages)
    irregularity = np.minimum(np.ptp(rescaled, axis=0) / (np.abs(rescaled).max(axis=0) + 1e-300), 1)
    return np.abs(recent / ratio**ages).max(axis=0) / (ratio - 1) * (1 + irregularity)


def refinements(model: MeshModel) -> list[MeshModel]:
    """Return the model on its own mesh and on the finer ones that the budget compares it with.

    Raise InputError if the finest does not fit in memory.
    """
    meshes = list(map(model.variant(with_field=False).refined().level, range(3)))
    meshes = meshes if meshes[-1].cost <= tuning.DEAR_SOLVE else meshes[:-1]
    meshes[-1].mesh.check_memory(
        "the error budget refines the mesh, so start from a coarser one", factor=ALL_LEVELS
    )
    return meshes


class ErrorBudget:
    """The three errors of an answer on the user's own mesh. Creating it is collective.

    Attributes:
        errors: The arrays "sampling", "mesh" and "truncation", each (functionals,). A mesh error is
            NaN where adapted meshes do not bear it out. A transient problem has "time" too.
        better: The model on the last of those meshes, or None if none fits in memory.
    """

    def __init__(self, sampler: Sampler, model: MeshModel, summands: list[Summand]) -> None:
        answer = sampler.answer(summands)
        self._meshes = sampler.team.on_all(lambda: refinements(model))
        differences = [_difference(sampler, self._meshes, k) for k in range(1, len(self._meshes))]
        self._omitted = truncation_of(sampler, model)
        claim = np.abs(np.sum(differences, axis=0)) + remaining_bias(differences, model.mesh.order)
        of_mesh, self.better = _confirmed(sampler, self._meshes, claim, differences)
        self._sampler = sampler
        self._summand = summands[0]
        self.errors = {
            "sampling": sampling_error(answer),
            "mesh": of_mesh,
            "truncation": self._omitted.of_means,
        }
        self._in_time = errors_in_time(sampler, model)
        self.errors |= self._in_time

    def error_near(self, near: NearThreshold, question: Question) -> float:
        """Return the bias of the question's functional in the samples near its threshold."""
        steps = np.diff(near.pilot(question, self._meshes)[1][1:], axis=0)
        local = np.abs(steps.sum(axis=0)) + remaining_bias(list(steps), self._meshes[0].mesh.order)
        i = question.index
        of_mesh = np.maximum(np.sqrt(np.mean(local**2)), self.errors["mesh"][i])
        if self.better and np.isfinite(of_mesh):
            of_mesh = max(of_mesh, self._change_near(self.better, near, question))
        in_time = sum(errors[i] for errors in self._in_time.values())
        return float(of_mesh + in_time + self._omitted.of_means[i] + self._omitted.of_quantiles[i])

    def _change_near(self, better: MeshModel, near: NearThreshold, question: Question) -> float:
        """Return the error of the samples that adapted meshes would put at the threshold.

        Where the mesh error is large, those lie far from the ones that are at it now.
        """
        i = question.index
        threshold = near.threshold_of(question)
        carry = Carry(self._sampler, self._summand, self._meshes[0], [(i, threshold)])
        carried = carry.to(better, 2 * tuning.FEWEST_CARRIED)
        level = question.level or 1 - carried.after.exceeding(i, threshold)
        change = carried.after.quantile(i, level) - carried.before.quantile(i, level)
        return tuning.BUDGET_OF_CHANCES * abs(change)


def _difference(sampler: Sampler, meshes: list[MeshModel], k: int) -> Floats:
    """Return the mean difference between mesh k and the one before, sampled until it is clear."""
    summand = Summand(f"refinement {k}", meshes[k], meshes[k - 1], 2, 4, auxiliary=True)
    summand = summand.with_effective_samples()
    while True:
        step = sampler.measure([summand])
        is_noise = tuning.DIFFERENCE_SIGNIFICANCE * step.standard_error > np.abs(step.mean)
        if summand.samples >= tuning.MOST_DIFFERENCE_SAMPLES or not is_noise.any():
            return step.mean
        summand = summand.doubled(tuning.MOST_SHIFTS)


def _confirmed(
    sampler: Sampler, meshes: list[MeshModel], claim: Floats, differences: list[Floats]
) -> tuple[Floats, MeshModel | None]:
    """Return the claimed mesh error, with NaN unless adapted meshes bear it out, and the last one.

    A few samples are solved on ever finer adapted meshes, until their own error is below the claim.
    The gap between their values and those on the user's mesh must then be near the claim.
    """
    own = meshes[0]
    residuals: list[Residual] = []
    values = sampler.stored(
        f"value at 0 | {own.key}", lambda: {"values": own.functionals(np.zeros(own.dimension))}
    )
    rounding = 1e-9 * np.abs(values["values"]) + 1e-14 * np.abs(values["values"]).max() + 1e-300
    # A claim of nothing may be false, so it must not draw all the cells to itself.
    hierarchy = own.adapted(sampler, np.maximum(claim, 1e-3 * claim.max() + rounding))
    falls = np.abs(differences[-1]) <= tuning.DECAY * np.abs(differences[0])
    for index in range(tuning.MOST_CHECKS):
        if index and hierarchy.level(index).cost > max(meshes[-1].cost, tuning.CHEAP_CHECK):
            break
        if not fits(sampler, hierarchy, index):
            break
        residuals.append(residual := hierarchy.residual(index))
        gap = np.abs(np.mean(residual.better_values - values_at(sampler, own, residual), axis=0))
        error = np.maximum(claim, gap)
        is_settled = residual.error <= error + rounding
        is_settled &= falls | (index > 0 and decays(residuals[-2], residual, error + rounding))
        if is_settled.all():
            break
    if not residuals:
        sampler.caution(f"{NOT_RESOLVED}the check of the mesh error does not fit in memory.")
        return np.full_like(claim, np.nan), None
    # Where even refinement shows too little, only the adapted meshes' few samples tell the error.
    error = np.where(gap > claim, tuning.BUDGET_MARGIN * gap + residuals[-1].error_of_better, error)
    error = np.where(
        is_settled & (gap <= tuning.BUDGET_AGREEMENT * claim + rounding), error, np.nan
    )
    if np.isnan(error).any():
        why = "Refining this mesh evenly does not show the error there: use --total-tol."
        sampler.caution(not_resolved(own.names, error, residuals[0], why))
    return error, hierarchy.better(len(residuals) - 1)


def values_at(sampler: Sampler, own: MeshModel, residual: Residual) -> Floats:
    """Return what the user's mesh gives in place of a residual's better values."""
    key = f"values at {fingerprint(residual.y)} | {own.key}"
    found = sampler.stored(key, lambda: {"values": own.functionals_at(residual.y)})
    return np.asarray(found["values"])


def fits(sampler: Sampler, hierarchy: AdaptedHierarchy, index: int) -> bool:
    """Say whether every rank can hold a level. This is collective."""
    try:
        sampler.team.on_all(lambda: hierarchy.check_memory(index))
    except InputError:
        return False
    return True
