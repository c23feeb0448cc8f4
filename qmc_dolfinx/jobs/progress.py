"""Progress on standard error: a bar on a terminal, and sparse plain lines in a batch log."""

import sys
import time
from datetime import timedelta

from tqdm import tqdm

from qmc_dolfinx.core.mpi.launcher import launcher_has_terminal

# In a log, the first line comes after so many seconds, so that a short run prints none.
_FIRST_LINE = 5.0
# A round runs for so many seconds before its speed is trusted for the time left.
_SETTLING = 2.0
# The gaps between lines double up to so many seconds, so that a long job's log stays short.
_LONGEST_GAP = 600.0


class Progress:
    """Shows each round's progress, as a share of its nominal cost.

    So the time left holds even when samples differ in cost. The methods are those of `Supervisor`.
    """

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._born = time.monotonic()
        self._next_line = self._born + _FIRST_LINE

    def begin(self, label: str, samples: int, cost: float) -> None:
        self._label = label
        self._cost = cost
        self._start = time.monotonic()
        self._cost_done = 0.0
        self._next_line = max(self._next_line, self._start + _SETTLING)
        if sys.stderr.isatty() or launcher_has_terminal():
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            self._bar = tqdm(
                desc=self._label,
                total=cost * (1 + 1e-9),
                bar_format=layout,
                ncols=None if sys.stderr.isatty() else 79,
                leave=False,
                smoothing=0.05,
            )

    def advance(self, samples: int, cost: float) -> None:
        self._cost_done += cost
        if self._bar is not None:
            self._bar.update(cost)
        elif (now := time.monotonic()) >= self._next_line:
            self._next_line = now + min(now - self._born, _LONGEST_GAP)
            share = self._cost_done / self._cost
            left = timedelta(seconds=round((now - self._start) * (1 / share - 1)))
            print(f"{self._label}: {share:.0%} done, {left} left", file=sys.stderr, flush=True)

    def end(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
