"""Splits the ranks into groups that share each solve.

A group's first rank is its *leader*. Only the leaders run the estimator. A leader broadcasts an
*order* when its model needs a solve, and all ranks of the group then pass it to `obey`.
"""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

from mpi4py import MPI

from qmc_dolfinx.core.errors import InputError, SampleError, as_reportable
from qmc_dolfinx.core.mpi.signals import StopRequest
from qmc_dolfinx.core.mpi.team import Team, attempt


class Group:
    """This rank's group. Creating it is collective on the whole team."""

    def __init__(self, whole: Team, size: int, stop: StopRequest) -> None:
        if whole.size % size:
            whole.raise_if(
                InputError(
                    f"ranks_per_solve = {size} does not divide the {whole.size} rank(s) of this "
                    f"job: start it with mpirun -n {size}, or a multiple of that"
                )
            )
        self._whole = whole
        self._stop = stop
        self._cleanup = ExitStack()
        self.team = self._split(whole.rank // size)
        self.leaders = self._split(whole.rank % size)  # on the others, a team that nothing uses
        # A shared model sets this on every rank, before the run. No order may be None.
        self.obey: Callable[[Any], Any] = lambda order: None

    def at_end(self, action: Callable[[], object]) -> None:
        """Have the group run a collective action when the job ends."""
        self._cleanup.callback(action)

    def run[T](self, lead: Callable[[Team], T]) -> T:
        """Run `lead` on the team of leaders, and return its result on every rank."""
        with self._cleanup:
            outcome = attempt(lambda: lead(self.leaders)) if self.team.is_root else (None, None)
            while (order := self.team.broadcast(None)) is not None:
                attempt(partial(self._carry_out, order))  # the leader has the same error
            result, error = self.team.broadcast(outcome)
        self._whole.raise_if(error)
        return cast(T, result)

    def order(self, order: Any) -> Any:
        """Have all ranks of the group obey an order, and return the result.

        The leader calls this.
        """
        return self._carry_out(self.team.broadcast(order))

    def _carry_out(self, order: Any) -> Any:
        """Obey an order, and then tell the whole group of any signal that one rank has had."""
        try:
            result = self.obey(order)
        except Exception as error:
            if not isinstance(error, SampleError) and not getattr(error, "is_shared", False):
                self.team.abort(as_reportable(error))  # the others wait within PETSc
            raise
        if number := self.team.comm.allreduce(int(self._stop.signal or 0), MPI.MAX):
            self._stop.signal = self._stop.signal or signal.Signals(number)
        return result

    def _split(self, colour: int) -> Team:
        comm = cast(MPI.Intracomm, self._whole.comm.Split(colour, self._whole.rank))
        self._cleanup.callback(comm.Free)
        return self._cleanup.enter_context(Team(comm))
