"""The errors that sampling cannot see: of the mesh, and of truncating the field."""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.estimation.result import Estimate
from qmc_dolfinx.estimation.sampler import Sampler
from qmc_dolfinx.estimation.terms import Term
from qmc_dolfinx.models.finite_element import FiniteElementModel
from qmc_dolfinx.models.tail import MirroredTail
from qmc_dolfinx.support.arrays import Floats

ALL_LEVELS = 1.35  # the memory of a mesh with all coarser ones, over its own
_SLOWEST_ORDER = 0.5
_DEAR_SOLVE = 2.0  # nominal seconds above which the budget does without a second refinement


def sampling_error(estimate: Estimate) -> Floats:
    return np.sqrt(np.sum([term.variance_of_mean for term in estimate.terms], axis=0))


def observed_order(differences: Sequence[Floats], degree: int) -> Floats:
    """The α in |difference| ~ h^α, fitted to the last four levels; never above theory's."""
    sizes = np.log2(np.abs(np.array(differences[-4:])) + 1e-300)
    if len(sizes) < 2:
        return np.full(sizes.shape[1], float(degree))
    slopes = np.polyfit(np.arange(len(sizes)), sizes, 1)[0]
    return np.clip(-slopes, _SLOWEST_ORDER, degree + 1)


def remaining_bias(differences: Sequence[Floats], degree: int) -> Floats:
    """The finest mesh's error, from the differences between successive meshes.

    A point value's error depends on where the point falls in its cell, so one difference can be
    small by chance. Each of the last three is carried forward and the largest counts, up to
    twice over as far as they stray from theory's steady decay.
    """
    recent = np.array(differences[::-1][:3])
    ages = np.arange(len(recent))[:, None]
    ratio = 2.0 ** observed_order(differences, degree)
    steady = recent / 2.0 ** ((degree + 1) * ages)
    irregularity = np.minimum(np.ptp(steady, axis=0) / (np.abs(steady).max(axis=0) + 1e-300), 1)
    return np.abs(recent / ratio**ages).max(axis=0) / (ratio - 1) * (1 + irregularity)


def truncation_error(sampler: Sampler, model: FiniteElementModel) -> Estimate | None:
    """Collective: what four times the terms would add; None if there are no more."""
    terms = min(4 * model.dimension, model.instance.expansion().available)
    if terms <= model.dimension:
        return None
    longer = model.variant(terms=terms, with_field=False)
    sampler.team.on_all(lambda: longer.size.check("use fewer terms or a coarser mesh"))
    tail, head = MirroredTail(longer, model.dimension), model.variant(with_field=False)
    return sampler.measure([Term("truncation", tail, head, 4, 8, auxiliary=True)])


def size_of(difference: Estimate) -> Floats:
    return np.hypot(difference.mean, difference.standard_error)


def refinements(model: FiniteElementModel) -> list[FiniteElementModel]:
    """The meshes that the budget compares; refuses those that do not fit in memory."""
    meshes = [model.variant(resolution=model.resolution << k, with_field=False) for k in range(3)]
    meshes = meshes if meshes[-1].cost <= _DEAR_SOLVE else meshes[:-1]
    meshes[-1].size.check(
        "the error budget refines the mesh, so start from a coarser one", factor=ALL_LEVELS
    )
    return meshes


def error_budget(
    sampler: Sampler, model: FiniteElementModel, answer: Estimate
) -> dict[str, Floats]:
    """Collective."""
    meshes, differences = sampler.team.on_all(lambda: refinements(model)), []
    for k in range(1, len(meshes)):
        term = Term(f"refinement {k}", meshes[k], meshes[k - 1], 2, 4, auxiliary=True)
        step = sampler.measure([term])
        while term.samples < 64 and (4 * step.standard_error > np.abs(step.mean)).any():
            term = term.doubled(full_shifts=8)
            step = sampler.measure([term])
        differences.append(step.mean)
    bias = remaining_bias(differences, model.instance.problem.degree)
    tail = truncation_error(sampler, model)
    return {
        "sampling": sampling_error(answer),
        "mesh": np.abs(np.sum(differences, axis=0)) + bias,
        "truncation": size_of(tail) if tail else np.zeros_like(bias),
    }
