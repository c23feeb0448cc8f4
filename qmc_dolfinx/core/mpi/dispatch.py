"""Shares tasks among the ranks as they become free. Rank 0 hands them out, and works too.

Rank 0 keeps a short queue of tasks on each other rank, and looks at its messages between tasks of
its own. A worker answers (rank, kind, content), where the kind is "done" with a result, "error", or
"stop" after a signal. The order None ends the round, and the worker confirms with "bye". No call
blocks, so rank 0 can store its work even if another rank has died.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from qmc_dolfinx.core.errors import InputError, RunError
from qmc_dolfinx.core.mpi.team import GRACE, Team, attempt, wait_until

# The most tasks that wait on one rank. That is about ten seconds of work.
_MAX_QUEUE = 64


class Supervisor:
    """The hooks by which a job follows the sampling and stops it. By default they do nothing.

    Only `stop_reason` is called on ranks other than 0.
    """

    def stop_reason(self) -> str | None:
        """Return why the work should stop now, or None."""
        return None

    def begin(self, label: str, samples: int, cost: float) -> None:
        """Note that a round of so many samples and nominal seconds starts."""

    def advance(self, samples: int, cost: float) -> None:
        """Note that a block is finished and recorded."""

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Wrap rank 0's work on a task of its own, during which the ledger does not change."""
        yield

    def end(self) -> None:
        """Note that the round is over."""

    def save(self) -> None:
        """Store the work, since the job is about to be aborted."""

    def say(self, remark: str) -> None:
        """Tell the user something now."""


class _Mailbox:
    """Messages sent and received without ever blocking."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._outgoing: deque[MPI.Request] = deque()
        self._incoming: list[MPI.Request] = []

    def send(self, rank: int, message: Any) -> None:
        self._outgoing.append(self._comm.isend(message, rank))

    def receive(self) -> list[Any]:
        # A first probe may only move messages along, and find none.
        while message := self._comm.improbe() or self._comm.improbe():
            self._incoming.append(message.irecv())
        tests = [(request, *request.test()) for request in self._incoming]
        self._incoming = [request for request, done, _ in tests if not done]
        self.is_idle()
        return [content for _, done, content in tests if done]

    def is_idle(self) -> bool:
        while self._outgoing and self._outgoing[0].Test():
            self._outgoing.popleft()
        return not self._outgoing and not self._incoming


def distribute[Task](
    team: Team,
    supervisor: Supervisor,
    tasks: Iterable[Task],
    count: int,
    compute: Callable[[Task], Any],
    accept: Callable[[Task, Any], None],
) -> str | None:
    """Compute rank 0's `count` tasks on any rank, and accept each result on rank 0.

    This is collective. It returns why it stopped early, or None if all tasks are done.
    """
    outcome: tuple[str | None, InputError | RunError | None] = None, None
    if team.is_root:
        outcome = _Dispatcher(team, supervisor, tasks, count, accept).run(compute)
    else:
        _work(team, supervisor, compute)
    reason, error = team.broadcast(outcome)
    team.raise_if(error)
    return reason


def _work(team: Team, supervisor: Supervisor, compute: Callable[[Any], Any]) -> None:
    """Compute the tasks that rank 0 sends, until it ends the round."""
    mailbox = _Mailbox(team.comm)
    queue = deque[Any]()
    error = None
    halted = False

    def has_orders() -> bool:
        nonlocal halted
        queue.extend(mailbox.receive())
        if not halted and (reason := supervisor.stop_reason()):
            halted = True
            mailbox.send(0, (team.rank, "stop", reason))
        return None in queue or (bool(queue) and not halted)

    while True:
        if not wait_until(has_orders, team.patience if error else float("inf")):
            team.abort(error)
        if None in queue:
            break
        task = queue.popleft()
        result, error = attempt(lambda: compute(task))  # noqa: B023
        halted = error is not None
        mailbox.send(
            0, (team.rank, "error", error) if error else (team.rank, "done", (task, result))
        )
    mailbox.send(0, (team.rank, "bye", None))
    wait_until(mailbox.is_idle)


class _Dispatcher[Task]:
    """Rank 0's side of a round. The others' queues keep them busy while it computes."""

    def __init__(
        self,
        team: Team,
        supervisor: Supervisor,
        tasks: Iterable[Task],
        count: int,
        accept: Callable[[Task, Any], None],
    ) -> None:
        self._team = team
        self._supervisor = supervisor
        self._accept = accept
        self._tasks = iter(tasks)
        self._unsent = count
        self._unfinished = count
        self._mailbox = _Mailbox(team.comm)
        self._queued = dict.fromkeys(range(1, team.size), 0)  # of the ranks still at work
        self._depth = dict.fromkeys(self._queued, 2)
        self._reason: str | None = None
        self._error: InputError | RunError | None = None

    def run(
        self, compute: Callable[[Task], Any]
    ) -> tuple[str | None, InputError | RunError | None]:
        """Run the round, and return why it stopped early and the first error, if any."""
        self._guarded(lambda: self._share(compute))
        for rank in self._queued:
            self._mailbox.send(rank, None)

        def all_left() -> bool:
            self._guarded(self._collect)
            return not self._queued and self._mailbox.is_idle()

        while not self._team.wait(all_left, GRACE):
            if self._error:
                attempt(self._supervisor.save)
                self._team.abort(self._error)
        return self._reason if self._unfinished else None, self._error

    def _share(self, compute: Callable[[Task], Any]) -> None:
        self._top_up(self._queued)
        while self._unsent and not self._halted():
            task = self._next()
            with self._supervisor.computing():
                result = compute(task)
            self._finish(task, result)
            self._top_up(self._collect())

        def settled() -> bool:
            self._collect()
            return not self._unfinished or self._halted()

        self._team.wait(settled)

    def _guarded(self, work: Callable[[], object]) -> None:
        """Run `work`, and keep its error for the end of the round."""
        error = attempt(work)[1]
        self._error = self._error or error

    def _halted(self) -> bool:
        self._reason = self._reason or self._supervisor.stop_reason()
        return bool(self._reason or self._error)

    def _next(self) -> Task:
        self._unsent -= 1
        return next(self._tasks)

    def _finish(self, task: Task, result: Any) -> None:
        self._unfinished -= 1
        self._accept(task, result)

    def _top_up(self, ranks: Iterable[int]) -> None:
        """Fill the queues of these ranks. The last task is left for rank 0 itself."""
        for rank in ranks:
            # Queues shrink toward the end, so that no slow rank is left holding much.
            depth = min(self._depth[rank], max(1, -(-self._unsent // self._team.size)))
            while self._queued[rank] < depth and self._unsent > 1 and not self._halted():
                self._queued[rank] += 1
                self._mailbox.send(rank, self._next())

    def _collect(self) -> set[int]:
        """Take in the messages, and return the ranks that have finished a task."""
        heard = set()
        for rank, kind, content in self._mailbox.receive() if self._team.size > 1 else []:
            if kind == "done":
                self._guarded(lambda: self._finish(*content))  # noqa: B023
                if rank in self._queued:
                    heard.add(rank)
                    self._queued[rank] -= 1
                    if not self._queued[rank]:  # it ran dry, perhaps because rank 0 is slow
                        self._depth[rank] = min(2 * self._depth[rank], _MAX_QUEUE)
            elif kind == "stop":
                self._reason = self._reason or content
            elif kind == "error":
                self._error = self._error or content
            else:
                del self._queued[rank]
        return heard
