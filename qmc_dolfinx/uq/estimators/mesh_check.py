"""The mesh check: about how far the user's own mesh moves each answer.

Adapted meshes are refined until their own error is small, against the gap between them and the
user's mesh or against what would matter. The last one then solves a few of the run's own samples
(carry.py). The check has a limit in nominal seconds, and what is not settled by then is reported as
not resolved. It changes no estimate.
"""

import json
from dataclasses import dataclass, field

import numpy as np

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import InputError, RunError
from qmc_dolfinx.core.models.with_mesh import AdaptedHierarchy, MeshModel
from qmc_dolfinx.results.risk import Arrival, Probability, Risk
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.arrivals import changes_of
from qmc_dolfinx.uq.estimators.budget import fits, values_at
from qmc_dolfinx.uq.estimators.carry import Carried, Carry, Samples
from qmc_dolfinx.uq.estimators.laws import size_range
from qmc_dolfinx.uq.estimators.time_error import more_exact
from qmc_dolfinx.uq.estimators.truncation import grid_error
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.summands import Summand

REMEDY = "For answers that cover the mesh, run it again with --total-rtol 0.02."
_MOST_NAMED = 6  # answers in one warning


@dataclass
class Findings:
    """How far the mesh moves each answer, in the result's order. NaN stands for not resolved."""

    means: list[float]
    probabilities: list[float] = field(default_factory=list)
    quantiles: list[float] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)
    parameters: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Answers:
    """What a run has answered, and the check is to judge."""

    means: Floats
    half_widths: Floats
    solves: int
    risk: Risk
    arrivals: list[Arrival]
    parameters: Floats  # (2, parameters): the posterior means and deviations


def checked(
    sampler: Sampler, model: MeshModel, summands: list[Summand], answers: Answers
) -> Findings:
    """Return the findings, from the checkpoint if it has them. This is collective."""
    own = model.variant(with_field=False)
    asked = fingerprint(repr(answers.risk), answers.means)
    key = f"mesh check | {own.key} | {summands[0].samples} samples | {asked}"
    products = sampler.ledger.products
    if not sampler.team.on_root(lambda: key in products):
        try:
            findings = _Check(sampler, own, summands, answers).run()
        except (InputError, RunError) as error:
            return _unchecked(sampler, own, answers, f"it failed: {error}")
        sampler.stored(key, lambda: {"json": json.dumps(vars(findings))})
    return Findings(**json.loads(sampler.team.on_root(lambda: products[key]["json"])))


def _cost_of_solve(model: MeshModel) -> float:
    """Return the nominal seconds of one solve. A posterior's sample takes several."""
    return model.cost / max(model.solves, 1)


def _seconds_for(solves: int, cost: float) -> float:
    """Return the nominal seconds that the check of a run with so many solves may take."""
    least, most = tuning.CHECK_SECONDS
    # Few ranks can share a check, so it must not grow with a run that many ranks share.
    seconds = min(tuning.CHECK_SHARE * solves * cost, most + tuning.CHECK_SOLVES * cost)
    # It grows in steps, so that a slightly longer run finds the same meshes in the checkpoint.
    return float(least * 2 ** (np.floor(2 * np.log2(max(seconds / least, 1))) / 2))


def _unchecked(sampler: Sampler, own: MeshModel, answers: Answers, why: str) -> Findings:
    """Return the findings of a check that could not be made, with the signs that need none."""
    risk = answers.risk
    warnings = [f"Warning: the mesh was not checked, since {why.rstrip('.')}. {REMEDY}"]
    return Findings(
        [np.nan] * len(answers.means),
        [np.nan] * len(risk.probabilities),
        [np.nan] * len(risk.quantiles),
        [np.nan] * len(answers.arrivals),
        [np.nan] * answers.parameters.shape[1],
        warnings + sampler.team.on_root(own.mesh.warnings),
    )


class _Check:
    """One check. Arrays have an entry for each functional."""

    def __init__(
        self, sampler: Sampler, own: MeshModel, summands: list[Summand], answers: Answers
    ) -> None:
        self._sampler = sampler
        self._own = own
        self._answers = answers
        risk = answers.risk
        marks = [(own.names.index(p.functional), p.threshold) for p in risk.probabilities]
        marks += [(own.names.index(q.functional), q.value) for q in risk.quantiles]
        self._beside_marks = 2 * min(len(marks), tuning.MOST_MARKS)
        self._carry = Carry(sampler, summands[0], own, marks)
        self._size_range = size_range(sampler, own) + 1e-300
        self._seconds = _seconds_for(answers.solves, _cost_of_solve(own))
        self._left = self._seconds
        self._is_tighter = self._has_error_in_time()

    def run(self) -> Findings:
        own = self._own
        hierarchy = own.adapted(self._sampler, np.ones(len(own.names)), seconds=self._seconds)
        found = self._refined(hierarchy)
        if found is None:
            why = "a finer one would take too long beside this run, or too much memory"
            return _unchecked(self._sampler, own, self._answers, why)
        index, doubt = found
        better = hierarchy.better(index)
        better = more_exact(better) if self._is_tighter else better
        doubt = doubt + grid_error(self._sampler, own)
        carried = self._carried(better, doubt)
        verdicts = _Verdicts()
        findings = self._sampler.team.on_root(lambda: self._judged(verdicts, carried, doubt))
        self._judge_arrivals(verdicts, findings, carried, better)
        findings.warnings = self._sampler.team.on_root(verdicts.warnings)
        return findings

    def _has_error_in_time(self) -> bool:
        """Say whether the integration in time matters, as it does to a flat peak or a late tail."""
        own = self._own
        if (exact := more_exact(own)).key == own.key:  # then there is nothing to tighten
            return False
        carried = self._carry.to(exact, 2, beside_marks=False)
        self._left -= 2 * (1 + tuning.DEARER) * own.cost
        changes = carried.before.weights @ np.abs(carried.after.values - carried.before.values)
        return bool((changes > tuning.SETTLED * tuning.ALARM * self._sizes(carried)).any())

    def _refined(self, hierarchy: AdaptedHierarchy) -> tuple[int, Floats] | None:
        """Return the last level, and how far off its better values may be, or None for no level."""
        sampler = self._sampler
        samples = self._carry.samples
        found = None
        wanted = tuning.SETTLED * self._alarms(samples, samples.size)
        for index in range(tuning.MOST_CHECKS):
            seconds = hierarchy.seconds(index)
            carrying = self._seconds_to_carry(hierarchy.better(index), tuning.FEWEST_CARRIED)
            allowed = self._left if index else tuning.FIRST_OVERRUN * self._seconds
            if seconds + carrying > allowed or not fits(sampler, hierarchy, index):
                break
            hierarchy.aim_at(wanted)
            residual = hierarchy.residual(index)
            self._left -= seconds + len(residual.y) * _cost_of_solve(self._own)
            gap = np.mean(residual.better_values - values_at(sampler, self._own, residual), axis=0)
            doubt = residual.error_of_better
            found = index, doubt
            alarms = self._alarms(samples, np.maximum(samples.size, np.abs(samples.mean + gap)))
            wanted = np.maximum(tuning.SETTLED * alarms, tuning.SETTLED_GAP * np.abs(gap))
            if (doubt <= wanted).all():
                break
        return found

    def _alarms(self, samples: Samples, sizes: Floats) -> Floats:
        """Return the errors that would matter, to each functional or to one of its chances."""
        alarms = tuning.ALARM * np.clip(sizes, *self._size_range)
        for item in self._answers.risk.probabilities:
            i = self._own.names.index(item.functional)
            allowed = _alarm_of(item, item.probability)
            least = tuning.SHARPEST_THRESHOLD * alarms[i]
            while alarms[i] > least and samples.within(i, item.threshold, alarms[i]) > allowed:
                alarms[i] /= 2
        return alarms

    def _seconds_to_carry(self, better: MeshModel, count: int) -> float:
        own = self._own
        count = count + self._beside_marks if own.is_random else 1
        factor = tuning.BETTER_COST * tuning.DEARER ** (self._is_tighter + own.is_weighted)
        passes = 1 + any(item.probability < 1 for item in self._answers.arrivals)
        return passes * count * (own.cost + factor * _cost_of_solve(better))

    def _carried(self, better: MeshModel, doubt: Floats) -> Carried:
        """Solve more samples on the better mesh while their scatter hides what it changes."""
        count = tuning.FEWEST_CARRIED
        if self._seconds_to_carry(better, 2 * count) <= self._left / 4:
            count *= 2
        while True:
            carried = self._carry.to(better, count)
            alarms = tuning.ALARM * self._sizes(carried)
            gaps = np.abs(carried.after.mean - carried.before.mean)
            wanted = np.max([tuning.SETTLED_GAP * gaps, tuning.QUIET_NOISE * alarms, doubt], axis=0)
            count *= 2
            is_spent = self._seconds_to_carry(better, count) > self._left
            if (2 * carried.noise <= wanted).all() or is_spent or count > tuning.MOST_CARRIED:
                return carried

    def _sizes(self, carried: Carried) -> Floats:
        return np.clip(np.maximum(carried.before.size, carried.after.size), *self._size_range)

    def _judged(self, verdicts: "_Verdicts", carried: Carried, doubt: Floats) -> Findings:
        answers = self._answers
        names = self._own.names
        sizes = self._sizes(carried)
        shifts = carried.after.mean - carried.before.mean
        doubt = doubt + tuning.NOISE_IN_DOUBT * carried.noise
        labels = [f"E[{name}]" for name in names]
        alarms = np.maximum(tuning.ALARM * sizes, tuning.LOST_IN_INTERVAL * answers.half_widths)
        findings = Findings(list(map(verdicts.add, labels, answers.means, shifts, doubt, alarms)))
        for item in answers.risk.probabilities:
            i = names.index(item.functional)
            shift = carried.of_probability(i, item.threshold)
            unsure = carried.after.within(i, item.threshold, doubt[i])
            findings.probabilities.append(verdicts.add_chance(item, shift, unsure))
        for each in answers.risk.quantiles:
            i = names.index(each.functional)
            before, after = (s.quantile(i, each.level) for s in (carried.before, carried.after))
            size = min(max(abs(before), abs(after), sizes[i]), self._size_range[1, i])
            alarm = max(tuning.ALARM * size, alarms[i])
            findings.quantiles.append(
                verdicts.add(each.label, each.value, after - before, doubt[i], alarm)
            )
        for name, (mean, deviation), shift in zip(
            self._own.parameters, answers.parameters.T, carried.parameters, strict=False
        ):
            alarm = max(tuning.ALARM * abs(mean), tuning.PARAMETER_ALARM * deviation)
            findings.parameters.append(verdicts.add(f"E[{name}]", mean, shift, 0.0, alarm))
        return findings

    def _judge_arrivals(
        self, verdicts: "_Verdicts", findings: Findings, carried: Carried, better: MeshModel
    ) -> None:
        own = self._own
        arrivals = self._answers.arrivals
        latest = carried.after.values.max(axis=0)[[own.names.index(a.functional) for a in arrivals]]
        if all(a.probability == 1 for a in arrivals) and (latest < own.curves.times[-1:]).all():
            findings.arrivals = [0.0] * len(arrivals)  # all samples arrive on both meshes
            return
        points = tuning.FEW_POINTS
        while points > 2 and points * tuning.FEW_SHIFTS * own.cost > self._seconds / 8:
            points //= 2
        changes = changes_of(self._sampler, own, better, points)
        for item, change in zip(self._answers.arrivals, changes, strict=True):
            # A change that its few samples cannot tell from none raises no alarm.
            alarm = max(_alarm_of(item, item.probability + change.shift), change.doubt)
            shift = np.clip(change.shift, -item.probability, 1 - item.probability)
            figure = verdicts.add(item.label, item.probability, shift, 0.0, alarm)
            # Less than half a sample's worth cannot be told from none.
            findings.arrivals.append(max(figure, own.is_random / (2 * points * tuning.FEW_SHIFTS)))


class _Verdicts:
    """Judges one answer after another, and words the warnings."""

    def __init__(self) -> None:
        self._moved: list[str] = []
        self._unresolved: list[str] = []

    def add(self, label: str, value: float, shift: float, doubt: float, alarm: float) -> float:
        """Return the figure for an answer that the better mesh moves by `shift` ± `doubt`."""
        gap = abs(shift)
        if gap > max(alarm, doubt):
            # Three digits, or as many as it takes to tell the two apart
            digits = max(3, 2 + int(np.log10(abs(value) / gap + 1)))
            self._moved.append(
                f"{label} from {value:.{digits}g} to about {value + shift:.{digits}g}"
            )
        elif gap + doubt > tuning.UNRESOLVED * alarm:
            # A doubt beyond the answer itself says only that the check's meshes are too coarse.
            amount = "more than its size" if gap + doubt > abs(value) > 0 else f"{gap + doubt:.2g}"
            self._unresolved.append(f"{label}, which may be off by {amount}")
            return np.nan
        return float(gap)

    def add_chance(self, item: Probability, shift: float, doubt: float) -> float:
        shift = float(np.clip(shift, -item.probability, 1 - item.probability))
        alarm = _alarm_of(item, item.probability + shift)
        return self.add(item.label, item.probability, shift, doubt, alarm)

    def warnings(self) -> list[str]:
        starts = "the mesh is too coarse. A finer one moves", "the mesh check did not settle for"
        return [
            f"Warning: {start} {'; '.join(items[:_MOST_NAMED])}"
            + f"; and {len(items) - _MOST_NAMED} more" * (len(items) > _MOST_NAMED)
            + f". {REMEDY}"
            for start, items in zip(starts, (self._moved, self._unresolved), strict=True)
            if items
        ]


def _alarm_of(item: Probability, better: float) -> float:
    """Return the change of a probability that matters. One within its interval does not."""
    size = max(item.probability, better)
    complement = 1 - min(item.probability, better)
    return max(tuning.ALARM * min(size, tuning.NEAR_CERTAIN * complement), item.half_width, 1e-12)
