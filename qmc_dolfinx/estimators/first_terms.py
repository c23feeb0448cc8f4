"""The terms that estimate one model's mean: itself, or a reduced model and its correction."""

from dataclasses import replace

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import with_mesh
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.terms import Term

GOAL = 2e-5  # the share of the standard deviation that a corrected reduced model may miss
_USELESS_MISS, _USELESS_COST = 0.3, 0.25
_FIRST_POINTS, _FIRST_REDUCED_POINTS, _FIRST_CORRECTION_POINTS = 16, 64, 4


def first_terms(sampler: Sampler, model: Model, label: str) -> list[Term]:
    """Collective: the first, smallest terms of a sequence. Trains the reduced model if asked."""
    sampling = sampler.sampling
    direct = Term(label, model, None, _FIRST_POINTS, sampling.shifts, sampling.repeats)
    reduced = _reduced_model(sampler, model) if sampling.engine == "reduced" else None
    if reduced is None:
        return [direct]
    return [
        replace(direct, label=f"{label}, reduced", fine=reduced, points=_FIRST_REDUCED_POINTS),
        replace(
            direct,
            label=f"{label}, correction",
            coarse=reduced,
            points=_FIRST_CORRECTION_POINTS,
            auxiliary=True,
        ),
    ]


def _reduced_model(sampler: Sampler, model: Model) -> Model | None:
    sampling, full = sampler.sampling, with_mesh(model, "the reduced engine")
    from qmc_dolfinx.reduced.training import FEWEST_SOLVES, train  # needs DOLFINx

    randomisations = sampling.shifts * sampling.repeats
    wanted = sum(sampling.points) * randomisations if sampling.points else float("inf")
    wanted = min(wanted, sampling.max_solves or wanted)
    if sampler.team.on_root(full.is_certain):
        why = "no sample changes the solution"
    elif wanted < FEWEST_SOLVES + _FIRST_CORRECTION_POINTS * randomisations and not sampling.basis:
        why = f"training and correction would take more than the {wanted} solves asked for"
    else:
        reduced, miss = train(sampler, full, GOAL)
        if sampling.basis or (miss <= _USELESS_MISS and reduced.cost <= _USELESS_COST * full.cost):
            sampler.remark(
                f"The reduced model has {reduced.vectors} vectors and misses {100 * miss:.2g}% of "
                "the standard deviation; full solves correct it."
            )
            return reduced
        why = (
            f"the best reduced model misses {100 * miss:.2g}% of the standard deviation at "
            f"{reduced.cost / full.cost:.0%} of a full solve's cost"
        )
    sampler.remark(f"Warning: reduction does not pay here: {why}. Using the direct engine.")
    return None
