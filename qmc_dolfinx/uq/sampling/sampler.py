"""The sampler, which stands between the estimators and the ranks.

An estimator describes its answer as a sum of summands, and asks the sampler for their estimate. The
sampler finds which blocks of points the ledger lacks, shares those among the ranks, and combines
the sums. It remembers the answers reached, so that a stopped run still has a result.
"""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.lattice.points import PointSet
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.limits import Limit, Method, downgrade
from qmc_dolfinx.core.models.with_mesh import Record, Work
from qmc_dolfinx.core.mpi.dispatch import Supervisor, distribute
from qmc_dolfinx.core.mpi.team import Team
from qmc_dolfinx.core.records.events import POINTS, Ladder
from qmc_dolfinx.core.records.questions import Questions
from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.uq.sampling import probes
from qmc_dolfinx.uq.sampling.ledger import Block, Ledger, Retention, Series, Sums
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.point_sets import PointSets
from qmc_dolfinx.uq.sampling.samples import kept_samples, kept_weights
from qmc_dolfinx.uq.sampling.stale import check_unchanged
from qmc_dolfinx.uq.sampling.statistics import combine, finished_part
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.unseen import (
    FEW,
    effect_key,
    rare_event_warnings,
    unseen_by_events,
    unseen_in_tail,
    values_at,
)

type Summands = Sequence[Summand]
type _Task = tuple[int, int, Block, Retention]  # summand, segment, block, what to keep


class Stopped(Exception):
    """Raised on every rank when the work ends early; the message says why, and what to do."""


@dataclass(frozen=True)
class Wanted:
    """What a run needs of its samples besides their means."""

    questions: Questions = field(default_factory=Questions)  # probabilities and quantiles
    samples: bool = False  # whether the values themselves are needed, though no question is asked
    # The levels whose exceedance is mapped: those that stored work must have, and all of new work
    needed_levels: Sequence[float] = ()
    levels: Sequence[float] = ()


class Sampler:
    """Does the work that estimators ask for, on all ranks, and gives them the results.

    Work that the ledger already has is not repeated. Every rank runs the same estimator with its
    own sampler, but only rank 0's ledger is used. Methods are collective unless they say otherwise.
    """

    def __init__(
        self,
        team: Team,
        sampling: Sampling,
        ledger: Ledger,
        supervisor: Supervisor,
        wanted: Wanted,
    ) -> None:
        self.team = team
        self.sampling = sampling
        self.ledger = ledger
        self.supervisor = supervisor
        self.wanted = wanted
        self.point_sets = PointSets(team, ledger, sampling, has_jumps=bool(wanted.questions))
        self.remarks: list[str] = []
        self.cautions: list[str] = []
        self._other_solves = 0
        self._other_seconds = 0.0
        self._counted: set[Hashable] = set()
        self._reached: list[tuple[Estimate, Summands]] = []
        self._events_warned_of: set[str] = set()
        self._ladders: dict[Hashable, list[Ladder]] = {}
        self._inherited = set(ledger.series)  # from an earlier run, and not yet verified
        self._points_of: dict[tuple[str, int, str], PointSet] = {}
        self._under_way: list[tuple[Summands, list[PointSet]]] = []

    @property
    def other_solves(self) -> int:
        """The solves that were spent outside the summands, as on training."""
        return self._other_solves

    def count(self, solves: int, seconds: float) -> None:
        """Charge work outside the summands to every later estimate. It is not collective."""
        self._other_solves += solves
        self._other_seconds += seconds

    def count_once(self, tasks: set[Hashable], solves: int, seconds: float) -> None:
        """Charge so much for each of these tasks that has not been charged before."""
        new = tasks - self._counted
        self._counted |= new
        self.count(len(new) * solves, len(new) * seconds)

    def remark(self, text: str) -> None:
        """Add a remark for the user to the result, and print it on rank 0, unless it was made."""
        if text in self.remarks:
            return
        self.remarks.append(text)
        if self.team.is_root:
            self.supervisor.say(text)

    def caution(self, text: str) -> None:
        """Add a remark that says why the answer must not be taken as it stands."""
        if text not in self.cautions:
            self.cautions.append(text)
        self.remark(text)

    def may_use(self, method: Method, limits: Iterable[Limit] = ()) -> bool:
        """Say whether these limits and the options' allow a method. If not, tell the user."""
        sampling = self.sampling
        remark = downgrade([*limits, *sampling.limits], method, is_asked=method in sampling.methods)
        if remark:
            self.remark(remark)
        return remark is None

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Do not charge the work in this context to any estimate. It is not collective."""
        before = self._other_solves, self._other_seconds, set(self._counted)
        try:
            yield
        finally:
            self._other_solves, self._other_seconds, self._counted = before

    def measure(self, summands: Summands) -> Estimate:
        """Return the estimate of a sum that is not the study's answer, such as an error."""
        point_sets = list(map(self.point_sets.of, summands))
        self._solve_at_events(summands)
        self._sample(summands, point_sets)
        return self.team.on_root(lambda: self._combine(summands, point_sets))

    def answer(self, *sums: Summands) -> Estimate:
        """Estimate the study's answer by each of these sums, and return the last estimate.

        The result lists one estimate for each number of points, so a new one replaces an old one
        with as many points.
        """
        if len(sums) == 1 and self._is_last_answer(sums[0]):
            return self._reached[-1][0]
        self._under_way = [(summands, list(map(self.point_sets.of, summands))) for summands in sums]
        self._solve_at_events([summand for summands in sums for summand in summands])
        self._sample(
            [summand for summands, _ in self._under_way for summand in summands],
            [point_set for _, point_sets in self._under_way for point_set in point_sets],
        )
        for summands, point_sets in self._under_way:
            self._probe(summands, point_sets[0])
        estimates = self.team.on_root(lambda: [self._answer(*each) for each in self._under_way])
        for estimate, summands in zip(estimates, sums, strict=True):
            self._reached = _replacing_same_size(self._reached, estimate, summands)
        self._under_way = []
        self._warn_of_rare_events(sums[-1], estimates[-1])
        return estimates[-1]

    def so_far(self) -> list[tuple[Estimate, Summands]]:
        """Return the answers reached, each with its summands. Only rank 0 may call this.

        The finished shifts of an interrupted round count too, if they give a narrower interval.
        """
        reached = self._reached
        for summands, point_sets in self._under_way:
            if part := finished_part(self.ledger, summands):
                estimate = self._answer(part, point_sets)
                whole = part == list(summands)
                if whole or not reached or (estimate.half_width < reached[-1][0].half_width).all():
                    reached = _replacing_same_size(reached, estimate, part)
        return reached

    def kept_samples(self) -> Iterator[tuple[Summand, PointSet, Floats, Integers, Floats]]:
        """Yield each summand of the last answer with its points, and its kept values, their numbers
        and their weights.

        Only rank 0 may call this. `samples.kept_samples` describes the arrays.
        """
        for summand in self.so_far()[-1][1]:
            yield (
                summand,
                self._points_of[summand.label, summand.points, summand.fine.key],
                *kept_samples(self.ledger, summand),
                kept_weights(self.ledger, summand),
            )

    def stored(self, key: str, make: Callable[[], Record]) -> Record:
        """Return the ledger's product under this key. Rank 0 makes it if it is missing."""
        products = self.ledger.products
        return self.team.on_root(lambda: products.get(key) or products.setdefault(key, make()))

    def gather(
        self, label: str, keys: list[str], work: Work, solves: int, compute: Callable[[int], Record]
    ) -> None:
        """Have the ledger hold `compute(i)` under `keys[i]`, with the missing ones shared out.

        Each task takes so many `solves` of `work`. The `label` is shown beside the progress.
        """
        products = self.ledger.products

        def plan() -> tuple[Iterable[int], int, int, float]:
            missing = [i for i, key in enumerate(keys) if key not in products]
            return missing, len(missing), solves * len(missing), solves * len(missing) * work.cost

        def accept(task: int, product: Record, seconds: float) -> None:
            products[keys[task]] = product | {"seconds": seconds}
            self.supervisor.advance(solves, solves * work.cost)

        self.run(label, [work], plan, compute, accept)

    def surveyed(
        self,
        key: str,
        work: Work,
        count: int,
        compute: Callable[[int], Record],
        summarise: Callable[[list[Record]], Record],
    ) -> Record:
        """Share out tasks and store their summary, as `WorkSharing.surveyed` describes."""
        products = self.ledger.products
        keys = [f"{key} | {i}" for i in range(count)]
        if not self.team.on_root(lambda: key in products):
            self.gather("adapting the mesh", keys, work, 1, compute)

        def summary() -> Record:
            tasks = [products.pop(each) for each in keys]
            seconds = sum(task.pop("seconds") for task in tasks)
            return summarise(tasks) | {"seconds": seconds}

        found = self.stored(key, summary)
        self.count(2 * count, found["seconds"])
        return found

    def run[Task](
        self,
        label: str,
        models: Iterable[Work],
        plan: Callable[[], tuple[Iterable[Task], int, int, float]],
        compute: Callable[[Task], Any],
        accept: Callable[[Task, Any, float], None],
    ) -> None:
        """Share one round of tasks among the ranks. Raise Stopped if it is interrupted.

        `plan` runs on rank 0, and returns the missing tasks, their number, their samples and their
        nominal seconds. If there are any, all ranks build the `models`. Then `compute` runs a task
        on some rank, and `accept` takes the task, its result and the seconds since the last result
        on rank 0.
        """
        tasks: Iterable[Task] = ()
        count = 0
        clock = 0.0

        def start() -> tuple[int, float, str | None] | None:
            nonlocal tasks, count
            tasks, count, samples, cost = plan()
            return (samples, cost, self.supervisor.stop_reason()) if count else None

        def build() -> None:
            for model in models:
                model.build()

        def timed_accept(task: Task, result: Any) -> None:
            nonlocal clock
            last = clock
            clock = time.monotonic()
            accept(task, result, clock - last)

        if (work := self.team.on_root(start)) is None:
            return
        samples, cost, reason = work
        if reason is None:
            self.team.on_all(build)
            self.team.on_root(lambda: self.supervisor.begin(label, samples, cost))
            clock = time.monotonic()
            try:
                reason = distribute(self.team, self.supervisor, tasks, count, compute, timed_accept)
            finally:
                if self.team.is_root:
                    self.supervisor.end()
        if reason:
            raise Stopped(reason)

    def _is_last_answer(self, summands: Summands) -> bool:
        """Say whether the last estimate is of these summands, and no solve was counted since."""
        if not self._reached:
            return False
        estimate, own = self._reached[-1]
        solves = self._other_solves + sum(summand.solves for summand in own)
        return own == summands and estimate.solves == solves

    def _solve_at_events(self, summands: Summands) -> None:
        """Have the ledger hold each model's values on both sides of its events (see unseen.py).

        The samples of a difference are few and dear, so for it only the rare events are solved.
        """
        for summand in summands:
            events = enumerate(summand.fine.events())
            chosen = [
                (i, e) for i, e in events if summand.coarse is None or e.probability < 1 / FEW
            ]
            for model in summand.models if chosen else ():
                keys = [effect_key(i, model.key) for i, _ in chosen]
                compute = partial(values_at, model, [event for _, event in chosen])
                # An event has typical points, points just inside it, and points just outside.
                self.gather("rare events", keys, model, 3 * POINTS, compute)

    def _probe(self, summands: Summands, point_set: PointSet) -> None:
        """Have the ledger hold the values on the ladders of an answer (see probes.py)."""
        first = summands[0]
        model = _first_full(summands)
        key = _probed(summands)
        if model is None or first.samples < probes.FEWEST_PROBED or key in self._ladders:
            return
        ladders = self.team.on_root(
            lambda: probes.ladders_for(self.ledger, first, point_set, model)
        )
        self._ladders[key] = ladders = list({probes.key_of(e, model): e for e in ladders}.values())
        keys = [probes.key_of(ladder, model) for ladder in ladders]
        rungs = max((len(ladder.y) for ladder in ladders), default=0)
        self.gather("rare inputs", keys, model, rungs, partial(probes.values_on, model, ladders))

    def _hidden(self, summands: Summands) -> list[probes.Hidden]:
        """Return what the ladders show an answer's samples to have missed. For rank 0 only."""
        model = _first_full(summands)
        ladders = self._ladders.get(_probed(summands))
        return (
            list(probes.hidden_from(self.ledger, summands[0], model, ladders))
            if model and ladders
            else []
        )

    def _warn_of_rare_events(self, summands: Summands, estimate: Estimate) -> None:
        def warnings() -> dict[str, str]:
            of_events = dict(rare_event_warnings(self.ledger, summands, estimate))
            names = summands[0].fine.names
            return of_events or dict(probes.warnings(self._hidden(summands), names, estimate))

        found = self.team.on_root(warnings)
        for event in [event for event in found if event not in self._events_warned_of]:
            self._events_warned_of.add(event)
            self.remark(found[event])

    def _sample(self, summands: Summands, point_sets: list[PointSet]) -> None:
        """Compute every block of these summands that the ledger lacks."""
        series: list[list[Series]] = []
        for summand, point_set in zip(summands, point_sets, strict=True):
            self._points_of[summand.label, summand.points, summand.fine.key] = point_set

            if summand.fine.is_opaque:
                self.team.on_root(partial(self._verify, summand, point_set))

        def missing() -> Iterator[_Task]:
            for i, summand in enumerate(summands):
                for j, segment in enumerate(series[i]):
                    blocks = segment.missing(summand.repeats, summand.shifts)
                    yield from ((i, j, block, segment.keeping) for block in blocks)

        def plan() -> tuple[Iterable[_Task], int, int, float]:
            series.extend(map(self._series, summands))
            blocks = 0
            samples = 0
            cost = 0.0
            for summand, segments in zip(summands, series, strict=True):
                for segment in segments:
                    more_blocks, points = segment.count_missing(summand.repeats, summand.shifts)
                    blocks += more_blocks
                    samples += points
                    cost += points * summand.sample_cost
            return missing(), blocks, samples, cost

        def compute(task: _Task) -> Sums:
            i, _, block, retention = task
            return summands[i].compute(point_sets[i], block, retention)

        def accept(task: _Task, sums: Sums, seconds: float) -> None:
            i, j, block, _ = task
            series[i][j].add(block, *sums)
            series[i][j].seconds += seconds
            samples = block[3] - block[2]
            self.supervisor.advance(samples, samples * summands[i].sample_cost)

        # Under a tolerance more rounds may follow, so the label must not promise the end.
        label = "this round of samples" if self.sampling.is_adaptive else "sampling"
        self.run(
            label,
            [model for summand in summands for model in summand.models],
            plan,
            compute,
            accept,
        )

    def _verify(self, summand: Summand, point_set: PointSet) -> None:
        """Raise StaleWork if the summand's stored samples came from other code. For rank 0 only."""
        keys = [key for key in summand.segments() if key in self._inherited]
        self._inherited.difference_update(keys)
        check_unchanged(self.ledger.series_of(keys), summand, point_set)

    def _series(self, summand: Summand) -> list[Series]:
        """Return the ledger's series for each segment of the summand.

        A series is started afresh if it is missing, or did not keep what this run needs.
        """
        found = []
        for key, (start, stop) in summand.segments().items():
            needed, wanted = self._retention(summand, stop)
            series = self.ledger.series.get(key)
            if series is None or not series.keeping.includes(needed):
                series = Series(start, stop, summand.block_size(stop - start), keeping=wanted)
                self.ledger.series[key] = series
            found.append(series)
            series.extend(summand.repeats, summand.shifts)
        return found

    def _retention(self, summand: Summand, stop: int) -> tuple[Retention, Retention]:
        """Return what stored work must have kept, and what new work keeps, for one segment.

        Where not every sample is kept, the exceedances of each threshold are counted instead.
        """
        stride = summand.stride(stop)
        is_tallied = summand.coarse is None and summand.keeps_samples
        beyond = [(i, i + 1, t) for i, t in self.wanted.questions.exceed if stride != 1]
        maps = summand.fine.outputs[Output.MAPS]

        def tallies(levels: Sequence[float]) -> Floats:
            """Return rows of a first column, an end column and the level to exceed."""
            of_maps = [(maps.start, maps.stop, level) for level in levels if maps.stop > maps.start]
            return np.array([*beyond, *of_maps] if is_tallied else [], dtype=float).reshape(-1, 3)

        is_asked = bool(self.wanted.questions) or self.wanted.samples
        needed = Retention(stride * is_asked, tallies(self.wanted.needed_levels))
        return needed, Retention(stride, tallies(self.wanted.levels), summand.curve_stride(stop))

    def _combine(
        self, summands: Summands, point_sets: list[PointSet], has_tails: bool = False
    ) -> Estimate:
        """Return the estimate of finished summands, with the error that no sample has shown.

        That allows for rare events always, and for tails and ladders if `has_tails` is set.
        """
        records = []
        for summand, point_set in zip(summands, point_sets, strict=True):
            unseen = unseen_by_events(self.ledger, summand, summand.samples)
            if has_tails:
                unseen += unseen_in_tail(self.ledger, summand, summand.samples)
            if has_tails and summand is summands[0]:
                # The ladders may lead into the same part, as may an event or the fitted tail.
                unseen = np.max([unseen, *(each.error for each in self._hidden(summands))], axis=0)
            record = point_set.record(summand.repeats, summand.shifts)
            records.append(record | ({"unseen": unseen} if unseen.any() else {}))
        return combine(self.ledger, summands, records)

    def _answer(self, summands: Summands, point_sets: list[PointSet]) -> Estimate:
        estimate = self._combine(summands, point_sets, has_tails=True)
        solves = estimate.solves + self._other_solves
        seconds = estimate.seconds + self._other_seconds
        return replace(estimate, solves=solves, seconds=seconds)


def _first_full(summands: Summands) -> Model | None:
    """Return the cheapest model that is not a reduced one, which far inputs would mislead."""
    return next((summand.fine for summand in summands if summand.fine.solves), None)


def _probed(summands: Summands) -> Hashable:
    """Return what the ladders of an answer depend on."""
    return summands[0].stream, summands[0].fine.key


def _replacing_same_size(
    reached: list[tuple[Estimate, Summands]], estimate: Estimate, summands: Summands
) -> list[tuple[Estimate, Summands]]:
    """Return the answers with a new one last, and without any that has as many points."""
    return [*(each for each in reached if each[0].points != estimate.points), (estimate, summands)]
