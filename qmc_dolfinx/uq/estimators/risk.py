"""Samples for all the probabilities and quantiles of a run, until they meet their tolerance.

near_threshold.py answers one question from given samples. This module decides how many cheap
samples and how many corrections all the questions need, and adds their mesh errors.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from qmc_dolfinx.core.records.questions import Questions
from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.results.risk import Distribution, Probability, Quantile, Risk, is_known
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.engines import Engines
from qmc_dolfinx.uq.estimators.near_threshold import Assessment, NearThreshold, Question
from qmc_dolfinx.uq.estimators.single_level import check_affordable, with_summand_doubled
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.summands import Summand

# A result holds the distributions of at most so many functionals, to keep it small.
_MOST_CURVES = 12


class RiskEstimator:
    """Answers the questions of a run. Its methods are collective unless they say otherwise."""

    def __init__(self, sampler: Sampler, engines: Engines) -> None:
        self._sampler = sampler
        self._engines = engines
        self.questions = _questions(sampler.wanted.questions)
        self._answers = Risk()
        self.mesh_errors: list[float | None] = [None] * len(self.questions)
        self._found: list[Assessment] = []
        self._has_warned = False

    def settle(
        self, summands: list[Summand], target: Callable[[float], float] | None
    ) -> list[Summand]:
        """Return the summands, grown until each probability p has the half-width `target(p)`.

        Without a target only the corrections grow, until they add little to the intervals.
        """
        sampler = self._sampler
        while self.questions:
            near = self.near(summands)
            share = 1.0 if len(summands) == 1 else tuning.CHEAP_SHARE
            alone = sampler.team.on_root(lambda: [near[q.index].alone(q) for q in self.questions])  # noqa: B023
            self._publish(summands, alone if len(summands) == 1 else self._found)
            if noisy := self._with_noisy_weights(summands, near, alone, target):
                summands = with_summand_doubled(sampler, summands, noisy)
                continue
            is_narrow_enough = not self._is_too_wide(alone, target, share)
            if is_narrow_enough and self._correct(summands, near, target):
                sampler.answer(summands)  # with the solves near the thresholds counted
                break
            try:
                grown = with_summand_doubled(sampler, summands, 0)
            except Stopped:  # the best answer so far is still worth having
                with suppress(Stopped):
                    self._correct(summands, near, None)
                raise
            summands = self._engines.after_doubling(grown, summands, 2.0)
            self._found = []
        return summands

    def near(self, summands: list[Summand]) -> dict[int, NearThreshold]:
        """Return the samples of each functional that has a question, by the functional's index."""
        estimate = self._sampler.answer(summands)
        indices = {question.index for question in self.questions}
        return {index: NearThreshold(self._sampler, summands, estimate, index) for index in indices}

    def set_mesh_errors(
        self, summands: list[Summand], error_near: Callable[[NearThreshold, Question], float]
    ) -> None:
        """Set each answer's mesh error, given its functional's error near the threshold."""
        near = self.near(summands) if self.questions else {}
        self.mesh_errors = [
            near[q.index].effect_of(q, error_near(near[q.index], q)) for q in self.questions
        ]
        self._publish(summands, self._found)

    def value_of(self, number: int) -> float:
        """Return the latest answer to one of the `questions`, or one half before there is any."""
        return self._found[number].value if self._found else 0.5

    def withdraw(self, summands: list[Summand], is_affected: np.ndarray) -> None:
        """Make the mesh error unknown for the answers of some functionals."""
        pairs = zip(self.questions, self.mesh_errors, strict=True)
        self.mesh_errors = [np.nan if is_affected[q.index] else error for q, error in pairs]
        self._publish(summands, self._found)

    def so_far(self, summands: Sequence[Summand], estimate: Estimate, *, is_finished: bool) -> Risk:
        """Return the answers that have been reached. Only rank 0 may call this.

        A run that was stopped still answers from its samples, if those need no correction.
        """
        sampler = self._sampler
        if is_finished or len(summands) > 1 or not _has_samples(sampler, summands):
            return self._answers
        questions = _questions(sampler.wanted.questions)
        found = [NearThreshold(sampler, summands, estimate, q.index).alone(q) for q in questions]
        return _records(summands[0].fine.names, questions, found, [None] * len(found))

    def distributions(self, summands: Sequence[Summand], estimate: Estimate) -> list[Distribution]:
        """Return the distributions of the functionals with questions, and of the first few others.

        Only rank 0 may call this.
        """
        if not _has_samples(self._sampler, summands):
            return []
        names = summands[0].fine.names
        asked = [question.index for question in self.questions]
        indices = [*dict.fromkeys([*asked, *range(len(names))])][:_MOST_CURVES]
        return [
            NearThreshold(self._sampler, summands, estimate, i).distribution(names[i])
            for i in indices
        ]

    def _with_noisy_weights(
        self,
        summands: list[Summand],
        near: dict[int, NearThreshold],
        found: list[Assessment],
        target: Callable[[float], float] | None,
    ) -> int:
        """Return a difference whose weights take too much of some target, or else 0.

        Each mesh has its own posterior, and only more samples of that difference can tell it.
        """
        work = [summand.samples * summand.sample_cost for summand in summands]
        for question, own in zip(self.questions, found, strict=True):
            if target and question.threshold is not None and summands[0].fine.is_weighted:
                variances = near[question.index].variances_of_weights(question.threshold)
                if 2 * np.sqrt(variances.sum()) > tuning.WEIGHTS_SHARE * target(own.value):
                    return int(np.argmax(variances / work))
        return 0

    def _is_too_wide(
        self, found: list[Assessment], target: Callable[[float], float] | None, share: float
    ) -> bool:
        """Say whether the cheap samples alone take more than this share of some target."""
        if target is None:
            return False
        asked = [a for q, a in zip(self.questions, found, strict=True) if q.level is None]
        if not self._has_warned and any(not target(each.value) for each in asked):
            self._has_warned = True
            self._sampler.remark(
                "Warning: no sample has passed a threshold yet, and rtol cannot be met until some "
                "do. If a bound on its probability is enough, give --tol too."
            )
        return any(each.own_half_width > share * target(each.value) for each in asked)

    def _correct(
        self,
        summands: list[Summand],
        near: dict[int, NearThreshold],
        target: Callable[[float], float] | None,
    ) -> bool:
        """Solve near the thresholds. Return False if more cheap samples are needed instead."""
        if len(summands) > 1:
            each = tuning.PILOT_SAMPLES + tuning.FIRST_CHOICES
            solves = each * len(self.questions) * (len(summands) - 1)
            check_affordable(self._sampler, summands, solves)
        self._found = [near[q.index].corrected(q) for q in self.questions]
        return all(
            self._correct_further(i, summands, near[q.index], target if q.level is None else None)
            for i, q in enumerate(self.questions)
        )

    def _correct_further(
        self,
        i: int,
        summands: list[Summand],
        near: NearThreshold,
        target: Callable[[float], float] | None,
    ) -> bool:
        """Double question i's solves until its interval is narrow. Say whether that succeeded.

        Without a target, it is enough that the corrections add little to the interval, or have
        taken about as many solves as the mean's.
        """
        question = self.questions[i]
        of_mean = sum(summand.solves for summand in summands[1:])
        enough = np.clip(of_mean / 2, *tuning.UNASKED_SOLVES)
        while True:
            self._publish(summands, self._found)
            found = self._found[i]
            unasked = tuning.UNASKED_WIDENING * found.own_half_width
            wanted = target(found.value) if target else unasked
            is_spent = question.solves >= near.kept() or len(summands) == 1
            if found.half_width <= wanted:
                return True
            if not target and (is_spent or question.solves >= enough):
                return True
            if is_spent or found.own_half_width > tuning.EXHAUSTED_SHARE * wanted:
                return False
            try:
                check_affordable(self._sampler, summands, more=question.solves)
            except Stopped:
                if target:
                    raise
                return True
            question.solves *= 2
            self._found[i] = near.corrected(question)

    def _publish(self, summands: list[Summand], found: list[Assessment]) -> None:
        """Keep these answers as the ones that a checkpoint or a stopped run reports."""
        self._answers = _records(summands[0].fine.names, self.questions, found, self.mesh_errors)


def _has_samples(sampler: Sampler, summands: Sequence[Summand]) -> bool:
    return sampler.ledger.series[next(iter(summands[0].segments()))].samples is not None


def _questions(asked: Questions) -> list[Question]:
    return [Question(i, threshold=t) for i, t in asked.exceed] + [
        Question(i, level=p) for i, p in asked.quantiles
    ]


def _records(
    names: Sequence[str],
    questions: list[Question],
    found: list[Assessment],
    mesh_errors: Sequence[float | None],
) -> Risk:
    """Return the answers as a result holds them. A known mesh error widens each interval."""
    risk = Risk()
    for question, own, error in zip(questions, found, mesh_errors, strict=False):
        name = names[question.index]
        more = (error or 0.0) if is_known(error) else 0.0
        if question.threshold is not None:
            risk.probabilities.append(
                Probability(name, question.threshold, own.value, own.half_width + more, error)
            )
        elif question.level is not None:
            risk.quantiles.append(
                Quantile(name, question.level, own.value, own.low - more, own.high + more, error)
            )
    return risk
