"""Chooses the engine for a model's mean: direct solves, or a reduced model with a correction.

The direct engine is the one summand E[G]. The reduced engine is E[G_r] + E[G − G_r], with many
cheap samples of the reduced model G_r and a few of the difference, so it stays unbiased. `auto`
decides from nominal costs and never from a clock, and so decides alike on every machine.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.limits import Method, downgrade
from qmc_dolfinx.core.models.with_mesh import MeshModel, with_mesh
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.tolerances import total_for_chance
from qmc_dolfinx.uq.sampling.options import TARGETS
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.summands import Summand

if TYPE_CHECKING:
    from qmc_dolfinx.uq.training import Trained

_SHAPING = ("points", *TARGETS)  # the options that a reduced model is sized for


class Engines:
    """Chooses engines during one run. Its methods are collective, and may train a reduced model."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._sampling = sampler.sampling
        # By its key, each model whose engine is settled, and the share of the standard deviation
        # that its reduced model misses, or 0 if it has none
        self._misses: dict[str, float] = {}
        self._rough: set[str] = set()  # the keys of the rougher models that were split off

    def first_summands(self, model: Model, label: str) -> list[Summand]:
        """Return the summands with which sampling of the model's mean starts."""
        sampling = self._sampling
        direct = self._direct(model, label)
        points = sum(sampling.points or [2 * tuning.FIRST_POINTS])
        solves = points * sampling.shifts * sampling.repeats * self._uses
        if not self._may_reduce(model):
            return [direct]
        if sampling.engine == "reduced":
            limit = min(solves if sampling.points else np.inf, sampling.max_solves or np.inf)
            return self._reduced(direct, limit) or [direct]
        return self._reconsidered(direct, tuning.TRAINING_PAYS * solves * model.cost) or [direct]

    def after_doubling(
        self, grown: list[Summand], before: Sequence[Summand], shortfall: float
    ) -> list[Summand]:
        """Return `grown`, or cheaper summands with the same sum.

        `grown` differs from `before` in one summand, which was doubled because the error is
        `shortfall` times too large. A reduced model may replace it and all summands before it.
        """
        index = next(i for i, summand in enumerate(grown) if summand != before[i])
        if index == 0 and (split := self._split(grown[0], shortfall)):
            return [*split, *grown[1:]]
        cost = sum(each.samples * each.sample_cost for each in grown[: index + 1] if each.solves)
        better = self._reconsidered(grown[index], cost * min(shortfall, 1e3))
        return grown if better is None else [*better, *grown[index + 1 :]]

    def _split(self, summand: Summand, shortfall: float) -> list[Summand] | None:
        """Return a reduced model's mean as that of a rougher one plus the rest, if that pays.

        Most of a lattice's error comes from what the rougher model has too, at a fraction of the
        cost.
        """
        sampling = self._sampling
        model = summand.fine
        is_only_means = not (
            self._sampler.wanted.questions or sampling.sensitivity or sampling.fields
        )
        ahead = summand.samples * model.cost * np.sqrt(shortfall)
        is_reduced = not model.solves
        if not is_reduced or not is_only_means or sampling.is_total or ahead < tuning.SPLIT_SECONDS:
            return None
        if summand.fine.key in self._rough or (rougher := model.rougher()) is None:
            return None
        self._rough.add(rougher.key)
        points = max(summand.points // tuning.SPLIT_SAVING, 2)
        difference = replace(
            summand, label=f"{summand.label}, the rest", coarse=rougher, points=points
        )
        return [
            replace(summand, label=f"{summand.label} roughly", fine=rougher),
            replace(difference, auxiliary=True),
        ]

    @property
    def _uses(self) -> int:
        """How many times the mean's samples the whole run takes."""
        return tuning.SENSITIVITY_USES if self._sampling.sensitivity else 1

    def _direct(self, model: Model, label: str) -> Summand:
        sampling = self._sampling
        summand = Summand(
            label, model, None, tuning.FIRST_POINTS, sampling.shifts, sampling.repeats
        )
        return summand.with_effective_samples()

    def _may_reduce(self, model: Model) -> bool:
        """Say whether the reduced engine can serve. If not, tell a user who has left it open."""
        if self._sampling.engine == "direct":  # then the answer only decides on a hint
            return not downgrade([*model.limits(), *self._sampling.limits], Method.REDUCED)
        return self._sampler.may_use(Method.REDUCED, model.limits())

    def _reconsidered(self, summand: Summand, cost: float) -> list[Summand] | None:
        """Return the reduced engine's summands for the finer model of this summand.

        Return None unless they beat spending `cost` nominal seconds on direct solves.
        """
        sampling = self._sampling
        model = summand.fine
        if not isinstance(model, MeshModel) or model.key in self._misses:
            return None
        if not (model.is_random and self._may_reduce(model)):
            return None
        from qmc_dolfinx.uq import training  # it needs DOLFINx, which a function does not

        is_too_large = training.training_bytes(model) > tuning.MOST_TRAINING_BYTES
        if is_too_large and sampling.engine != "reduced":
            return None
        # What was hard to reduce on one level will take the longest training on the next.
        is_hard = max(self._misses.values(), default=0.0) > tuning.HARD_MISS
        training_cost = training.expected_cost(model, is_hard=is_hard)
        if sampling.engine == "direct":
            is_long = cost > max(tuning.HINT_SECONDS, tuning.HINT_TRAININGS * training_cost)
            if is_long and not self._misses:
                self._misses[model.key] = 0.0
                self._sampler.remark(
                    "This run is long, and --engine auto would probably be much faster."
                )
            return None
        if cost < tuning.TRAINING_PAYS * training_cost:
            return None
        return self._reduced(self._direct(model, summand.label), sampling.max_solves or np.inf)

    def _reduced(self, direct: Summand, most_solves: float) -> list[Summand] | None:
        """Train a reduced model, and return its summand and that of its correction.

        If reduction does not pay, tell the user why and return None.
        """
        full = with_mesh(direct.fine)
        self._misses[full.key] = 0.0
        if why := self._why_not_to_train(full, most_solves):
            self._decline(why)
            return None
        reduced, miss, corrections = self._train(full)
        self._misses[full.key] = miss
        is_useful = miss <= tuning.USELESS_MISS and reduced.cost <= tuning.USELESS_COST * full.cost
        if not (is_useful or self._sampling.basis):
            self._decline(
                f"the best reduced model misses {100 * miss:.2g}% of the standard deviation at "
                f"{reduced.cost / full.cost:.0%} of a full solve's cost"
            )
            return None
        mesh = f" of {full.label}" if self._sampling.is_total else ""
        self._sampler.remark(
            f"The reduced model{mesh} has {reduced.vectors} vectors and misses "
            f"{100 * miss:.2g}% of the standard deviation; full solves correct it."
        )
        label = f"{direct.label}, reduced"
        main = replace(direct, label=label, fine=reduced, points=tuning.FIRST_REDUCED_POINTS)
        return [main, _first_correction(direct, reduced, corrections)]

    def _why_not_to_train(self, full: MeshModel, most_solves: float) -> str | None:
        """Return a reason, in words for the user, if training cannot pay. Otherwise return None."""
        from qmc_dolfinx.uq import training

        if self._sampler.team.on_root(full.mesh.is_deterministic):
            return "no sample changes the solution"
        fewest = training.fewest_solves(self._sampling.repeats)
        if most_solves - self._sampler.other_solves < 2 * fewest and not self._sampling.basis:
            return (
                f"training and correction would save little of the {most_solves:g} solves asked for"
            )
        return None

    def _decline(self, why: str) -> None:
        start = "Warning: reduction" if self._sampling.engine == "reduced" else "Reduction"
        self._sampler.remark(f"{start} does not pay here: {why}. Using the direct engine.")

    def _train(self, full: MeshModel) -> "Trained":
        from qmc_dolfinx.uq import training

        sampling = self._sampling
        asked = [f"{key} {value}" for key, value in sampling.request().items() if key in _SHAPING]
        aim = training.Aim(
            "for " + ", ".join(asked),
            partial(self._half_widths, training.convergence_power(full)),
            uses=self._uses,
            is_only_means=not (self._sampler.wanted.questions or sampling.sensitivity),
        )
        return training.train(self._sampler, full, aim)

    def _half_widths(self, power: float, means: Floats, deviations: Floats) -> Floats:
        """Return about the half-width of each mean that the run's requests amount to.

        The samples that a lattice needs grow as the inverse of its error to the `power`.
        """
        sampling = self._sampling
        if sampling.points:
            samples = max(sampling.points) * sampling.shifts * sampling.repeats
            wanted = deviations * min(tuning.FIRST_POINTS / samples, 1.0) ** (1 / power)
        else:
            wanted = np.maximum(sampling.target(means), sampling.total_target(np.abs(means)))
            probability = np.array(tuning.TYPICAL_PROBABILITY)
            of_probability = float(sampling.target(probability)) or total_for_chance(
                sampling, tuning.TYPICAL_PROBABILITY
            )
            for index, _ in self._sampler.wanted.questions.exceed:
                wanted[index] = min(wanted[index], of_probability * deviations[index])
        share = tuning.LOOSEST_AIM
        if sampling.sensitivity:
            of_indices = (
                sampling.index_target if sampling.is_adaptive else tuning.TYPICAL_INDEX_ERROR
            )
            share = of_indices / tuning.INDEX_AMPLIFICATION
        return np.minimum(wanted, deviations * share)


def _first_correction(direct: Summand, reduced: Model, expected: int | None) -> Summand:
    """Return the summand E[G − G_r], with not far fewer samples than training `expected` to need.

    With fewer, the shifts could agree by chance. Release 0.1.0 stored no such number.
    """
    summand = replace(direct, label=f"{direct.label}, correction", coarse=reduced, auxiliary=True)
    if expected is None:
        return replace(summand, points=4)
    summand = replace(summand, points=2, shifts=min(tuning.CORRECTION_SHIFTS, direct.shifts))
    while summand.points * summand.shifts < np.clip(expected / 2, *tuning.FIRST_CORRECTIONS):
        summand = summand.doubled(direct.shifts)
    return summand
