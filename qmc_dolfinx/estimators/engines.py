"""The terms that estimate one model's mean: itself, or a reduced model and its correction.

`auto` chooses between them from nominal costs, and so in the same way on any machine.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import MeshModel, with_mesh
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats

_HARD_MISS, _USELESS_MISS, _USELESS_COST = 0.1, 0.3, 0.25
_FIRST_POINTS, _FIRST_REDUCED_POINTS, _MOST_FIRST_CORRECTIONS = 16, 64, 256
_SHAPING = ("points", "tol", "rtol", "total_tol")
_PAYS = 2.0  # times the cost of training, that the direct engine must have before it
_LONG, _FAR_DEARER = 30.0, 12.0  # nominal seconds, and times that cost, for a hint
# Above this, `auto` stays direct. The memory at hand must not decide, or the ranks on a node would
# change the answer's bits. It is half of what a small workstation has.
_MOST_TRAINING_BYTES = 8e9


def first_terms(sampler: Sampler, model: Model, label: str) -> list[Term]:
    """Collective: the first, smallest terms of a sequence. It may train a reduced model."""
    sampling = sampler.sampling
    direct = Term(label, model, None, _FIRST_POINTS, sampling.shifts, sampling.repeats)
    solves = sum(sampling.points or [2 * _FIRST_POINTS]) * sampling.shifts * sampling.repeats
    solves *= 16 if sampling.sensitivity else 1
    if sampling.engine == "reduced":
        limit = min(solves if sampling.points else np.inf, sampling.max_solves or np.inf)
        return _reduced(sampler, direct, limit) or [direct]
    return reconsidered(sampler, [direct], 0, _PAYS * solves * model.cost) or [direct]


def reconsidered(
    sampler: Sampler, terms: Sequence[Term], index: int, cost: float
) -> list[Term] | None:
    """Collective: a reduced model and its correction in place of the terms up to this one, if that
    is better than spending so many nominal seconds on them.
    """
    term, sampling = terms[index], sampler.sampling
    if not isinstance(model := term.fine, MeshModel) or model.key in sampler.considered:
        return None
    if sampling.ranks_per_solve > 1:
        return None
    from qmc_dolfinx.reduced.training import (  # needs DOLFINx
        FEWEST_SOLVES,
        MOST_SOLVES,
        training_bytes,
        training_cost,
    )

    if training_bytes(model) > _MOST_TRAINING_BYTES and sampling.engine != "reduced":
        return None
    # What was hard to reduce on one level will take the longest training on the next.
    is_hard = max(sampler.considered.values(), default=0.0) > _HARD_MISS
    training = training_cost(model, MOST_SOLVES if is_hard else FEWEST_SOLVES)
    if sampling.engine == "direct":
        if cost > max(_LONG, _FAR_DEARER * training) and not sampler.considered:
            sampler.considered[model.key] = 0.0
            sampler.remark("This run is long, and --engine auto would probably be much faster.")
        return None
    if cost < _PAYS * training:
        return None
    direct = Term(term.label, model, None, _FIRST_POINTS, sampling.shifts, sampling.repeats)
    return _reduced(sampler, direct, sampling.max_solves or np.inf)


def with_auto(
    sampler: Sampler, grown: list[Term], before: Sequence[Term], shortfall: float
) -> tuple[list[Term], int]:
    """Terms of which one was just doubled, as the error is `shortfall` times too large; or better
    ones. Also how many of the first were replaced.
    """
    index = next(i for i, term in enumerate(grown) if term != before[i])
    cost = sum(term.samples * term.sample_cost for term in grown[: index + 1] if term.solves)
    better = reconsidered(sampler, grown, index, cost * min(shortfall, 1e3))
    return (grown, 0) if better is None else ([*better, *grown[index + 1 :]], index + 1)


def _reduced(sampler: Sampler, direct: Term, most_solves: float) -> list[Term] | None:
    sampling, full = sampler.sampling, with_mesh(direct.fine, "the reduced engine")
    from qmc_dolfinx.reduced import training  # needs DOLFINx

    sampler.considered[full.key] = 0.0
    fewest = training.FEWEST_SOLVES + training.FEWEST_CORRECTIONS * sampling.repeats
    if sampler.team.on_root(full.is_certain):
        why = "no sample changes the solution"
    elif not full.has_one_mesh:
        why = "each sample has a mesh of its own"
    elif most_solves - sampler.other_solves < 2 * fewest and not sampling.basis:
        why = f"training and correction would save little of the {most_solves:g} solves asked for"
    else:
        name = "for " + ", ".join(
            f"{k} {v}" for k, v in sampling.request().items() if k in _SHAPING
        )
        aim = training.Aim(
            name,
            partial(_half_widths, sampler, training.convergence_power(full)),
            uses=16 if sampling.sensitivity else 1,
            is_only_means=not (sampler.questions or sampling.sensitivity),
        )
        reduced, miss, corrections = training.train(sampler, full, aim)
        sampler.considered[full.key] = miss
        if sampling.basis or (miss <= _USELESS_MISS and reduced.cost <= _USELESS_COST * full.cost):
            mesh = f" of {full.label}" * bool(sampling.total_tol)
            sampler.remark(
                f"The reduced model{mesh} has {reduced.vectors} vectors and misses "
                f"{100 * miss:.2g}% of the standard deviation; full solves correct it."
            )
            main = replace(
                direct, label=f"{direct.label}, reduced", fine=reduced, points=_FIRST_REDUCED_POINTS
            )
            return [main, _first_correction(direct, reduced, corrections)]
        why = (
            f"the best reduced model misses {100 * miss:.2g}% of the standard deviation at "
            f"{reduced.cost / full.cost:.0%} of a full solve's cost"
        )
    warning = "Warning: reduction" if sampling.engine == "reduced" else "Reduction"
    sampler.remark(f"{warning} does not pay here: {why}. Using the direct engine.")
    return None


def _first_correction(direct: Term, reduced: Model, expected: int | None) -> Term:
    """Not far below what training expects, since a few solves can agree by chance."""
    term = replace(direct, label=f"{direct.label}, correction", coarse=reduced, auxiliary=True)
    if expected is None:
        return replace(term, points=4)
    term = replace(term, points=2, shifts=min(8, direct.shifts))
    while term.points * term.shifts < np.clip(expected / 2, 16, _MOST_FIRST_CORRECTIONS):
        term = term.doubled(direct.shifts)
    return term


def _half_widths(sampler: Sampler, power: float, means: Floats, deviations: Floats) -> Floats:
    """About what the run asks of each functional's mean, or what its other answers amount to."""
    sampling = sampler.sampling
    if sampling.points:
        samples = max(sampling.points) * sampling.shifts * sampling.repeats
        wanted = deviations * min(16 / samples, 1.0) ** (1 / power)
    else:
        wanted = np.maximum(sampling.target(means), sampling.total_tol or 0.0)
        of_probability = sampling.total_tol or float(sampling.target(np.array(0.05)))
        for index, _ in sampler.questions.exceed:
            wanted[index] = min(wanted[index], of_probability * deviations[index])
    # An index feels an error twice, and its corrections take about eight solves each.
    of_indices = (sampling.index_target if sampling.is_adaptive else 0.03) / 6
    return np.minimum(wanted, deviations * (of_indices if sampling.sensitivity else 0.05))
