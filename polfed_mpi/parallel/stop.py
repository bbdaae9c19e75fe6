"""Turns SIGTERM, SIGUSR1 and a time limit into a stop at a point that all ranks agree on. Starts no MPI."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from ..errors import Stopped

SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_TIME_IS_UP = 1000  # in place of a signal's number


class StopRequest:
    """Notes a signal or the approach of a time limit, until `check` acts on it."""

    def __init__(self, time_limit: float | None = None, spent: float = 0.0) -> None:
        self._signal = 0
        self._deadline = math.inf
        self.saving_seconds = 0.0  # what a stop would now take, as the checkpoint predicts
        if time_limit is not None:
            # The margin is for the launcher's start and for shutting down.
            self._deadline = time.monotonic() + time_limit - spent - min(0.1 * time_limit, 120.0)

    @classmethod
    def for_this_process(cls, time_limit: float | None) -> "StopRequest":
        """Counts from the start of Python, and listens until its end: a signal may come twice, or during the exit."""
        request = cls(time_limit, max(0.0, time.time() - psutil.Process().create_time()))
        request.listen_from_now_on()
        return request

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handles the signals inside a `with` block, and then restores the caller's handlers."""
        # Only the main thread may set handlers. Elsewhere the time limit still works.
        heard = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._note) for number in heard}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def listen_from_now_on(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    def ask(self) -> None:
        """Asks for a stop, as SIGTERM does. Any thread may call this."""
        self._signal = self._signal or signal.SIGTERM

    def _note(self, number: int, _: Any) -> None:
        self._signal = number

    def check(self, comm: Any) -> None:
        """Raises Stopped on every rank if any has a reason. Collective."""
        cause = self._signal or _TIME_IS_UP * (time.monotonic() + self.saving_seconds > self._deadline)
        if cause := comm.allreduce(cause, max) if comm.size > 1 else cause:
            raise Stopped(f"stopped by {'the time limit' if cause == _TIME_IS_UP else signal.Signals(cause).name}")
