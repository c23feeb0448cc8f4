"""Signals that ask a job to stop are noted, so that it can store its work first."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_ECHO = 2.0  # seconds within which a launcher may pass the same Ctrl-C on again


class StopRequest:
    """Remembers the first signal that asks for a stop. A second Ctrl-C ends the process at once."""

    def __init__(self) -> None:
        self.signal: signal.Signals | None = None
        self.at_once: Callable[[], None] = lambda: None  # called within the first signal's handler
        self._since = 0.0
        self._numbers: list[signal.Signals] = []

    def listen(self, numbers: Iterable[signal.Signals] = _SIGNALS) -> None:
        for number in numbers:
            signal.signal(number, self._note)
            self._numbers.append(number)

    def finish(self) -> None:
        """Ignore SIGTERM from now on, as the process is about to end.

        Python drops its handlers as it exits. A launcher that ends the other ranks once the first
        has gone would then turn their clean stop into a death by SIGTERM.
        """
        if signal.SIGTERM in self._numbers:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)

    def _note(self, number: int, _: object) -> None:
        if self.signal is None:
            self.signal = signal.Signals(number)
            self._since = time.monotonic()
            self.at_once()
        elif number == signal.SIGINT and time.monotonic() > self._since + _ECHO:
            os._exit(3)  # the user insists; the last checkpoint is whole


@contextmanager
def deferred_signals() -> Iterator[StopRequest]:
    """Hold the signals back, and then deliver the first to the program's own handler."""
    request = StopRequest()
    if threading.current_thread() is not threading.main_thread():
        yield request
        return
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    request.listen(number for number in _SIGNALS if handlers[number] != signal.SIG_IGN)
    try:
        yield request
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if request.signal is not None:
        signal.raise_signal(request.signal)
