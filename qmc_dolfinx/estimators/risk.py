"""Probabilities and quantiles: sampled to a tolerance, and with their mesh errors."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from qmc_dolfinx.estimators.engines import with_auto
from qmc_dolfinx.estimators.near_threshold import FIRST_SOLVES, Assessment, NearThreshold, Question
from qmc_dolfinx.estimators.single_level import check_affordable, with_term_doubled
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.result.risk import Distribution, Probability, Quantile, Risk, is_known
from qmc_dolfinx.sampling.rounds import Sampler, Stopped
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.questions import Questions

_OWN_SHARE = 0.8  # of a half-width, that the cheap samples may take if they are corrected
# Solves near a threshold where no tolerance asks for more: as for the mean, within these bounds
_UNASKED = 64, 512
_MOST_CURVES = 12


class RiskEstimator:
    """Collective, for the sampler's questions. It leaves its answers in the sampler."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.questions = sampler, _questions(sampler.questions)
        self.mesh_errors: list[float | None] = [None] * len(self.questions)
        self._found: list[Assessment] = []
        self._has_warned = False

    def settle(self, terms: list[Term], target: Callable[[float], float] | None) -> list[Term]:
        """The terms, grown until each probability's half-width meets its target.

        Without one, only the corrections grow, until they add little to the intervals.
        """
        sampler = self._sampler
        while self.questions:
            near = self.near(terms)
            share = 1.0 if len(terms) == 1 else _OWN_SHARE
            alone = sampler.team.on_root(lambda: [near[q.index].alone(q) for q in self.questions])  # noqa: B023
            self._publish(terms, alone if len(terms) == 1 else self._found)
            if not self._is_too_wide(alone, target, share) and self._correct(terms, near, target):
                sampler.answer(terms)  # with the solves near the thresholds counted
                break
            try:
                grown = with_term_doubled(sampler, terms, 0)
            except Stopped:  # the best answer so far is still worth having
                with suppress(Stopped):
                    self._correct(terms, near, None)
                raise
            terms, _ = with_auto(sampler, grown, terms, 2.0)
            self._found = []
        return terms

    def near(self, terms: list[Term]) -> dict[int, NearThreshold]:
        estimate, indices = (
            self._sampler.answer(terms),
            {question.index for question in self.questions},
        )
        return {index: NearThreshold(self._sampler, terms, estimate, index) for index in indices}

    def set_mesh_errors(
        self, terms: list[Term], error_near: Callable[[NearThreshold, Question], float]
    ) -> None:
        """From the error of each question's functional near its threshold."""
        near = self.near(terms) if self.questions else {}
        self.mesh_errors = [
            near[q.index].effect_of(q, error_near(near[q.index], q)) for q in self.questions
        ]
        self._publish(terms, self._found)

    def _is_too_wide(
        self, found: list[Assessment], target: Callable[[float], float] | None, share: float
    ) -> bool:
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
        terms: list[Term],
        near: dict[int, NearThreshold],
        target: Callable[[float], float] | None,
    ) -> bool:
        """False if it takes more cheap samples."""
        if len(terms) > 1:
            check_affordable(
                self._sampler, terms, FIRST_SOLVES * len(self.questions) * (len(terms) - 1)
            )
        enough = np.clip(sum(term.solves for term in terms[1:]) / 2, *_UNASKED)
        self._found = [near[q.index].corrected(q) for q in self.questions]
        for i, question in enumerate(self.questions):
            while True:
                self._publish(terms, self._found)
                found, is_asked = self._found[i], target is not None and question.level is None
                wanted = target(found.value) if target and is_asked else 1.3 * found.own_half_width
                is_spent = question.solves >= near[question.index].kept() or len(terms) == 1
                if found.half_width <= wanted or (
                    not is_asked and (is_spent or question.solves >= enough)
                ):
                    break
                if is_spent or found.own_half_width > 0.95 * wanted:
                    return False
                try:
                    check_affordable(self._sampler, terms, more=question.solves)
                except Stopped:
                    if is_asked:
                        raise
                    break
                question.solves *= 2
                self._found[i] = near[question.index].corrected(question)
        return True

    def _publish(self, terms: list[Term], found: list[Assessment]) -> None:
        self._sampler.risk = _records(terms[0].fine.names, self.questions, found, self.mesh_errors)


def risk_so_far(
    sampler: Sampler, terms: Sequence[Term], estimate: Estimate, *, is_finished: bool
) -> Risk:
    """On rank 0 alone. A run that was stopped still answers from its samples, if they are exact."""
    if is_finished or len(terms) > 1 or not _has_samples(sampler, terms):
        return sampler.risk
    questions = _questions(sampler.questions)
    found = [NearThreshold(sampler, terms, estimate, q.index).alone(q) for q in questions]
    return _records(terms[0].fine.names, questions, found, [None] * len(found))


def distributions_of(
    sampler: Sampler, terms: Sequence[Term], estimate: Estimate
) -> list[Distribution]:
    """On rank 0 alone: of the functionals with questions, and then of the first few."""
    names, asked = (
        terms[0].fine.names,
        [question.index for question in _questions(sampler.questions)],
    )
    indices = (
        [*dict.fromkeys([*asked, *range(len(names))])][:_MOST_CURVES]
        if _has_samples(sampler, terms)
        else []
    )
    return [NearThreshold(sampler, terms, estimate, i).distribution(names[i]) for i in indices]


def _has_samples(sampler: Sampler, terms: Sequence[Term]) -> bool:
    return sampler.ledger.series[next(iter(terms[0].segments()))].samples is not None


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
    risk = Risk()
    for question, own, error in zip(questions, found, mesh_errors, strict=False):
        name, more = names[question.index], (error or 0.0) if is_known(error) else 0.0
        if question.threshold is not None:
            risk.probabilities.append(
                Probability(name, question.threshold, own.value, own.half_width + more, error)
            )
        elif question.level is not None:
            risk.quantiles.append(
                Quantile(name, question.level, own.value, own.low - more, own.high + more, error)
            )
    return risk
