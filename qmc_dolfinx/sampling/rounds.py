"""Runs the terms that an estimator asks for, and keeps the estimates that it has reached."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qmc_dolfinx.lattice.points import PointSet
from qmc_dolfinx.models.hierarchy import Record, Work
from qmc_dolfinx.mpi.dispatch import Supervisor, distribute
from qmc_dolfinx.mpi.team import Team
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.result.risk import Risk, Sensitivity
from qmc_dolfinx.sampling.ledger import Block, Keeping, Ledger, Series, Sums
from qmc_dolfinx.sampling.options import Sampling
from qmc_dolfinx.sampling.point_sets import PointSets
from qmc_dolfinx.sampling.samples import kept_samples
from qmc_dolfinx.sampling.statistics import combine, finished_part
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.sampling.unseen import (
    FEW,
    effect_key,
    rare_event_warnings,
    unseen_by_events,
    unseen_in_tail,
    values_at,
)
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.events import POINTS
from qmc_dolfinx.support.mesh_record import Mesh
from qmc_dolfinx.support.questions import Questions

type Terms = Sequence[Term]
type _Task = tuple[int, int, Block, Keeping]  # the term, its segment, the block


class Stopped(Exception):
    """Raised on every rank when the work ends early; the message says why, and what to do."""


class Sampler:
    """Every rank runs the same estimator on its own sampler, but only rank 0's ledger is used.

    Methods are collective, except where they say otherwise.
    """

    def __init__(
        self, team: Team, sampling: Sampling, ledger: Ledger, supervisor: Supervisor
    ) -> None:
        self.team, self.sampling, self.ledger, self.supervisor = team, sampling, ledger, supervisor
        self.point_sets = PointSets(team, ledger, sampling)
        self.remarks: list[str] = []
        self.error_budget: dict[str, Floats] | None = None
        self.questions, self.risk = Questions(), Risk()
        self.needs_samples = False  # though no question does
        self.sensitivity: Sensitivity | None = None
        # Tallies of a field, (first column, end column, level): those asked for, and all to make
        self.needed_maps = self.maps = list[tuple[int, int, float]]()
        # The models whose engine is settled, and what the reduced model of each misses
        self.considered: dict[str, float] = {}
        self.finest_mesh: Callable[[], Mesh] | None = None
        # Spent beside the terms, as on training, and counted in every estimate
        self.other_solves, self.other_seconds = 0, 0.0
        self._reached: list[tuple[Estimate, Terms]] = []
        self.counted_singly: set[tuple[str, int, int]] = set()
        self._events_warned_of: set[str] = set()
        self._points_of: dict[tuple[str, int, str], PointSet] = {}
        self._under_way: list[tuple[Terms, list[PointSet]]] = []

    def remark(self, text: str) -> None:
        self.remarks.append(text)
        if self.team.is_root:
            self.supervisor.say(text)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """For work that no estimate rests on. Not collective."""
        before = self.other_solves, self.other_seconds, set(self.counted_singly)
        try:
            yield
        finally:
            self.other_solves, self.other_seconds, self.counted_singly = before

    def measure(self, terms: Terms) -> Estimate:
        """The estimate of a sum of terms that is not the study's answer."""
        point_sets = list(map(self.point_sets.of, terms))
        self._solve_at_events(terms)
        self._sample(terms, point_sets)
        return self.team.on_root(lambda: self._combine(terms, point_sets))

    def answer(self, *sums: Terms) -> Estimate:
        """Estimate the answer by each sum of terms. Of those with the same N the last is kept."""
        for last, terms in self._reached[-1:] if len(sums) == 1 else ():
            if terms == sums[0] and last.solves == self.other_solves + sum(t.solves for t in terms):
                return last
        self._under_way = [(terms, list(map(self.point_sets.of, terms))) for terms in sums]
        self._solve_at_events([term for terms in sums for term in terms])
        self._sample(
            [term for terms, _ in self._under_way for term in terms],
            [point_set for _, point_sets in self._under_way for point_set in point_sets],
        )
        estimates = self.team.on_root(lambda: [self._answer(*each) for each in self._under_way])
        for estimate, terms in zip(estimates, sums, strict=True):
            self._reached = _with(self._reached, estimate, terms)
        self._under_way = []
        self._warn_of_rare_events(sums[-1], estimates[-1])
        return estimates[-1]

    def so_far(self) -> list[tuple[Estimate, Terms]]:
        """On rank 0 alone: the estimates reached, and any that the unfinished round adds."""
        reached = self._reached
        for terms, point_sets in self._under_way:
            if part := finished_part(self.ledger, terms):
                estimate = self._answer(part, point_sets)
                whole = part == list(terms)
                if whole or not reached or (estimate.half_width < reached[-1][0].half_width).all():
                    reached = _with(reached, estimate, part)
        return reached

    def kept_samples(self) -> Iterator[tuple[Term, PointSet, Floats, Integers]]:
        """On rank 0 alone: each term of the last estimate, with what `kept_samples` gives."""
        for term in self.so_far()[-1][1]:
            yield (
                term,
                self._points_of[term.label, term.points, term.fine.key],
                *kept_samples(self.ledger, term),
            )

    def stored(self, key: str, make: Callable[[], Record]) -> Record:
        """What rank 0 makes, unless the ledger has it."""
        products = self.ledger.products
        return self.team.on_root(lambda: products.get(key) or products.setdefault(key, make()))

    def gather(
        self, label: str, keys: list[str], work: Work, solves: int, compute: Callable[[int], Record]
    ) -> None:
        """Compute the ledger's missing products. Each takes so many solves of `work.cost`."""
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
        products, keys = self.ledger.products, [f"{key} | {i}" for i in range(count)]
        if not self.team.on_root(lambda: key in products):
            self.gather("adapting the mesh", keys, work, 1, compute)

        def summary() -> Record:
            tasks = [products.pop(each) for each in keys]
            seconds = sum(task.pop("seconds") for task in tasks)
            return summarise(tasks) | {"seconds": seconds}

        found = self.stored(key, summary)
        self.other_solves += 2 * count
        self.other_seconds += found["seconds"]
        return found

    def run[Task](
        self,
        label: str,
        models: Iterable[Work],
        plan: Callable[[], tuple[Iterable[Task], int, int, float]],
        compute: Callable[[Task], Any],
        accept: Callable[[Task, Any, float], None],
    ) -> None:
        """One round of work, for which the models are built only if some of it is missing.

        On rank 0, `plan` gives the missing tasks with their number, samples and nominal cost,
        and `accept` takes each task, its result and the seconds since the last one.
        """
        tasks: Iterable[Task] = ()
        count, clock = 0, 0.0

        def start() -> tuple[int, float, str | None] | None:
            nonlocal tasks, count
            tasks, count, samples, cost = plan()
            return (samples, cost, self.supervisor.stop_reason()) if count else None

        def build() -> None:
            for model in models:
                model.build()

        def timed_accept(task: Task, result: Any) -> None:
            nonlocal clock
            last, clock = clock, time.monotonic()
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

    def _solve_at_events(self, terms: Terms) -> None:
        """Have the ledger hold each model's values on both sides of the events that matter to it.

        A correction's few samples are dear, so for it those are only the rare events.
        """
        for term in terms:
            events = enumerate(term.fine.events())
            chosen = [(i, e) for i, e in events if term.coarse is None or e.probability < 1 / FEW]
            for model in term.models if chosen else ():
                keys = [effect_key(i, model.key) for i, _ in chosen]
                compute = partial(values_at, model, [event for _, event in chosen])
                self.gather("rare events", keys, model, 3 * POINTS, compute)

    def _warn_of_rare_events(self, terms: Terms, estimate: Estimate) -> None:
        found = self.team.on_root(lambda: dict(rare_event_warnings(self.ledger, terms, estimate)))
        for event in [event for event in found if event not in self._events_warned_of]:
            self._events_warned_of.add(event)
            self.remark(found[event])

    def _sample(self, terms: Terms, point_sets: list[PointSet]) -> None:
        series: list[list[Series]] = []
        for term, point_set in zip(terms, point_sets, strict=True):
            self._points_of[term.label, term.points, term.fine.key] = point_set

        def missing() -> Iterator[_Task]:
            for i, term in enumerate(terms):
                for j, segment in enumerate(series[i]):
                    blocks = segment.missing(term.repeats, term.shifts)
                    yield from ((i, j, block, segment.keeping) for block in blocks)

        def plan() -> tuple[Iterable[_Task], int, int, float]:
            series.extend(map(self._series, terms))
            blocks, samples, cost = 0, 0, 0.0
            for term, segments in zip(terms, series, strict=True):
                for segment in segments:
                    more_blocks, points = segment.count_missing(term.repeats, term.shifts)
                    blocks, samples = blocks + more_blocks, samples + points
                    cost += points * term.sample_cost
            return missing(), blocks, samples, cost

        def compute(task: _Task) -> Sums:
            return terms[task[0]].compute(point_sets[task[0]], *task[2:])

        def accept(task: _Task, sums: Sums, seconds: float) -> None:
            i, j, block, _ = task
            series[i][j].add(block, *sums)
            series[i][j].seconds += seconds
            samples = block[3] - block[2]
            self.supervisor.advance(samples, samples * terms[i].sample_cost)

        label = f"N = {terms[0].points}" if len(terms) == 1 else f"{len(terms)} sets of points"
        self.run(label, [model for term in terms for model in term.models], plan, compute, accept)

    def _series(self, term: Term) -> list[Series]:
        found = []
        for key, (start, stop) in term.segments().items():
            needed, wanted = self._keeping(term, stop)
            if key not in self.ledger.series or not self.ledger.series[key].keeping.includes(
                needed
            ):
                self.ledger.series[key] = Series(
                    start, stop, term.block_size(stop - start), keeping=wanted
                )
            found.append(self.ledger.series[key])
            found[-1].extend(term.repeats, term.shifts)
        return found

    def _keeping(self, term: Term, stop: int) -> tuple[Keeping, Keeping]:
        """What stored work must have kept, or be done again; and what new work keeps."""
        stride, is_alone = term.stride(stop), term.coarse is None and term.keeps_samples
        beyond = [(i, i + 1, t) for i, t in self.questions.exceed if stride != 1]
        needed, wanted = (
            np.array((beyond + maps) * is_alone, dtype=float).reshape(-1, 3)
            for maps in (self.needed_maps, self.maps)
        )
        is_asked = bool(self.questions) or self.needs_samples
        return Keeping(stride * is_asked, needed), Keeping(stride, wanted)

    def _combine(
        self, terms: Terms, point_sets: list[PointSet], has_tails: bool = False
    ) -> Estimate:
        records = []
        for term, point_set in zip(terms, point_sets, strict=True):
            unseen = unseen_by_events(self.ledger, term, term.samples)
            if has_tails:
                unseen += unseen_in_tail(self.ledger, term, term.samples)
            record = point_set.record(term.repeats, term.shifts)
            records.append(record | ({"unseen": unseen} if unseen.any() else {}))
        return combine(self.ledger, terms, records)

    def _answer(self, terms: Terms, point_sets: list[PointSet]) -> Estimate:
        estimate = self._combine(terms, point_sets, has_tails=True)
        solves, seconds = estimate.solves + self.other_solves, estimate.seconds + self.other_seconds
        return replace(estimate, solves=solves, seconds=seconds)


def _with(
    reached: list[tuple[Estimate, Terms]], estimate: Estimate, terms: Terms
) -> list[tuple[Estimate, Terms]]:
    return [*(each for each in reached if each[0].points != estimate.points), (estimate, terms)]
