"""Times the phases of a solve, and tells the user how it is going."""

import os
import select
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

from ..units import format_seconds
from ..validation import flag
from .launcher import launched_rank, stderr_reaches_terminal

_LOG_INTERVAL_SECONDS = 30.0


def _has_stderr() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _launcher_lost_its_reader() -> bool:
    """Open MPI's mpirun ends the job at the tenth line that it cannot pass on, as after `2>&1 | head`."""
    stream = Path(f"/proc/{os.getppid()}/fd/2")
    with suppress(OSError):
        if launched_rank() is not None and stream.is_fifo():
            with os.fdopen(os.open(stream, os.O_WRONLY | os.O_NONBLOCK), "wb") as pipe:
                watch = select.poll()
                watch.register(pipe, select.POLLERR)
                return bool(watch.poll(0))
    return False


class Monitor:
    """Shows nothing but warnings unless `verbose`. Only rank 0 speaks."""

    def __init__(self, rank: int, verbose: bool, warns: bool = True) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._phase_started = time.perf_counter()
        self._warns, self._verbose = warns and rank == 0, flag("progress", verbose) and rank == 0
        self._phase_stack = ["other"]
        self._on_terminal = self._verbose and _has_stderr() and stderr_reaches_terminal()
        self._bar: tqdm | None = None
        self._task_started = self._last_logged = 0.0
        self._label = self._unit = ""
        self._done_before = 0

    def _charge(self) -> None:
        now = time.perf_counter()
        self._seconds[self._phase_stack[-1]] += now - self._phase_started
        self._phase_started = now

    def seconds_by_phase(self) -> dict[str, float]:
        self._charge()
        return dict(self._seconds)

    def add_earlier(self, seconds_by_phase: dict[str, float]) -> None:
        for name, seconds in seconds_by_phase.items():
            self._seconds[name] += seconds

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time inside an inner phase counts for that phase alone."""
        self._charge()
        self._phase_stack.append(name)
        try:
            yield
        finally:
            self._charge()
            self._phase_stack.pop()

    def say(self, text: str) -> None:
        if self._verbose and _has_stderr() and not _launcher_lost_its_reader():
            with suppress(OSError):  # a closed pipe or a full disk must not cost the solve
                tqdm.write(text, sys.stderr)

    def warn(self, text: str) -> None:
        if self._verbose:
            self.say(f"warning: {text}")
        elif self._warns:
            warnings.warn(text, RuntimeWarning, stacklevel=2)

    @contextmanager
    def task(self, label: str, unit: str = "vectors", done_before: int = 0) -> Iterator[None]:
        """A stretch of work on which `progress` reports."""
        self._label, self._unit, self._done_before = label, unit, done_before
        self._task_started = self._last_logged = time.perf_counter()
        if self._on_terminal:
            layout = "{desc} {percentage:3.0f}%|{bar}| {n}/~{total} {unit}, {elapsed} gone, {remaining} left"
            self._bar = tqdm(
                desc=label,
                initial=done_before,
                total=done_before + 1,
                unit=unit,
                leave=False,
                ncols=80,
                nrows=24,
                bar_format=layout,
                smoothing=0.05,
            )
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def progress(self, done: int, expected: int) -> None:
        expected = expected if done <= expected else int(1.02 * done) + 1
        now = time.perf_counter()
        if self._bar is not None:
            self._bar.total = expected
            self._bar.update(done - self._bar.n)
        elif self._verbose and now - self._last_logged >= _LOG_INTERVAL_SECONDS:
            self._last_logged, gone = now, now - self._task_started
            left = format_seconds(gone * (expected - done) / max(done - self._done_before, 1))
            self.say(
                f"{self._label}: {done} of about {expected} {self._unit}, {format_seconds(gone)} gone, {left} left"
            )
