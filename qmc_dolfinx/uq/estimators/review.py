"""Reviews an answer once its sampling is done: the effect of the mesh, and the laws.

A total tolerance has already bounded the mesh error. Otherwise the review makes the error budget if
it was asked for, or else the mesh check. A broken law then withdraws what was claimed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.limits import Method
from qmc_dolfinx.core.models.with_mesh import MeshModel
from qmc_dolfinx.results.estimates import Estimate, bias_of
from qmc_dolfinx.results.posterior import UpdatedParameter
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.risk import Arrival, Probability, Quantile
from qmc_dolfinx.uq.estimators import laws, tuning
from qmc_dolfinx.uq.estimators.arrivals import Change, chances_of, changes_of
from qmc_dolfinx.uq.estimators.budget import ErrorBudget
from qmc_dolfinx.uq.estimators.levels import AdaptedLevels
from qmc_dolfinx.uq.estimators.mesh_check import REMEDY, Answers, Findings, checked
from qmc_dolfinx.uq.estimators.multilevel import Multilevel
from qmc_dolfinx.uq.estimators.risk import RiskEstimator
from qmc_dolfinx.uq.estimators.tolerances import LEAST_SIZE
from qmc_dolfinx.uq.posterior.conditioning import Conditioning
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.summands import Summand


class Review:
    """Holds what has been found so far, so that a stopped run can report it."""

    def __init__(self, sampler: Sampler, risk: RiskEstimator) -> None:
        self._sampler = sampler
        self._risk = risk
        self._budget: dict[str, Floats] | None = None
        self._findings: Findings | None = None
        self._mass_balance: dict[str, float] = {}
        self._of_arrivals: Sequence[Change] = ()

    def run(
        self,
        model: MeshModel,
        summands: list[Summand],
        multilevel: Multilevel | None,
        conditioning: Conditioning | None,
    ) -> None:
        """Review the answer, or raise Stopped if its claim cannot stand. This is collective."""
        sampler = self._sampler
        estimate = sampler.answer(summands)
        finest = summands[-1].fine
        finest = finest if isinstance(finest, MeshModel) else model
        self._mass_balance = laws.mass_balance(sampler, finest)
        with sampler.uncounted():
            if multilevel:
                self._after_levels(multilevel, summands)
            elif sampler.sampling.error_budget:
                self._make_budget(model, summands)
            elif sampler.sampling.wants_mesh_check and sampler.may_use(Method.MESH_CHECK):
                self._check(model, summands, estimate, conditioning)
        sampler.answer(summands)
        errors = estimate.half_width + (np.nan_to_num(bias_of(self._budget)) if self._budget else 0)
        for breach in laws.breaches(sampler, finest, estimate.mean, errors):
            self._withdraw(summands, breach)

    @property
    def has_checked_mesh(self) -> bool:
        return self._findings is not None

    def applied_to(self, result: Result) -> Result:
        """Return the result with what the review has found."""
        arrivals = result.arrivals
        if self._of_arrivals:
            arrivals = list(map(_with_change, arrivals, self._of_arrivals))
        result = replace(
            result,
            error_budget=self._budget or result.error_budget,
            mass_balance=self._mass_balance,
            arrivals=arrivals,
            not_arrived={item.functional: 1 - item.probability for item in arrivals},
        )
        if (found := self._findings) is None:
            return result
        posterior = result.posterior
        return replace(
            result,
            mesh_check=np.array(found.means),
            probabilities=_with_checks(result.probabilities, found.probabilities),
            quantiles=_with_checks(result.quantiles, found.quantiles),
            arrivals=_with_checks(arrivals, found.arrivals),
            posterior=posterior
            and replace(posterior, parameters=_with_checks(posterior.parameters, found.parameters)),
        )

    def _after_levels(self, multilevel: Multilevel, summands: list[Summand]) -> None:
        self._budget = multilevel.error_budget
        first = summands[0].fine
        for name, size in zip(first.names, multilevel.other_sizes, strict=True):
            if size > 2 * LEAST_SIZE:
                self._sampler.remark(
                    f"The mean of {name!r} is near 0, so its tolerance is relative to {size:.2g}."
                )
        if first.curves.arrivals:
            # The chances were counted on the cheapest level, so they move to the best one's.
            better = cast(AdaptedLevels, multilevel.levels).better()
            self._of_arrivals = changes_of(self._sampler, cast(MeshModel, first), better)

    def _make_budget(self, model: MeshModel, summands: list[Summand]) -> None:
        budget = ErrorBudget(self._sampler, model, summands)
        self._budget = budget.errors
        self._risk.set_mesh_errors(summands, budget.error_near)
        if budget.better:
            self._of_arrivals = [
                Change(0.0, tuning.BUDGET_OF_CHANCES * abs(shift) + doubt)
                for shift, doubt in changes_of(self._sampler, model, budget.better)
            ]
        self._withdraw_arrivals(summands, np.isnan(budget.errors["mesh"]))

    def _check(
        self,
        model: MeshModel,
        summands: list[Summand],
        estimate: Estimate,
        conditioning: Conditioning | None,
    ) -> None:
        sampler = self._sampler

        def answers() -> Answers:
            updated = conditioning.summary(summands).parameters if conditioning else []
            return Answers(
                estimate.mean,
                estimate.half_width,
                estimate.solves,
                self._risk.so_far(summands, estimate, is_finished=True),
                chances_of(sampler.ledger, summands[0]),
                np.reshape([(each.mean, each.std) for each in updated], (-1, 2)).T,
            )

        model = conditioning.model_for_check() if conditioning else model
        self._findings = checked(sampler, model, summands, sampler.team.on_root(answers))
        for warning in self._findings.warnings:
            if warning not in sampler.remarks:  # as a sign of a coarse mesh may be
                sampler.caution(warning)

    def _withdraw(self, summands: list[Summand], breach: laws.Breach) -> None:
        """Take back the mesh errors that a broken law disproves, and tell the user."""
        if self._budget:
            unknown = np.where(breach.is_affected, np.nan, self._budget["mesh"])
            self._budget = self._budget | {"mesh": unknown}
            self._risk.withdraw(summands, breach.is_affected)
            self._withdraw_arrivals(summands, breach.is_affected)
        if self._sampler.sampling.is_total:
            raise Stopped(f"{breach.text}. No error is claimed; please report this study.")
        self._sampler.caution(f"Warning: {breach.text}. {REMEDY}")

    def _withdraw_arrivals(self, summands: list[Summand], is_affected: np.ndarray) -> None:
        names = summands[0].fine.names
        pairs = zip(summands[0].fine.curves.arrivals, self._of_arrivals, strict=False)
        self._of_arrivals = [
            change._replace(doubt=np.nan) if is_affected[names.index(name)] else change
            for name, change in pairs
        ]


def _with_change(item: Arrival, change: Change) -> Arrival:
    """Return the chance moved by the change, with an interval that covers the change's doubt."""
    return replace(
        item,
        probability=float(np.clip(item.probability + change.shift, 0.0, 1.0)),
        half_width=item.half_width + float(np.nan_to_num(change.doubt)),
        mesh_error=change.doubt,
    )


def _with_checks[T: (Arrival, Probability, Quantile, UpdatedParameter)](
    items: list[T], checks: list[float]
) -> list[T]:
    return [replace(item, mesh_check=check) for item, check in zip(items, checks, strict=True)]
