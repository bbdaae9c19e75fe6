"""What rank 0 alone does for a checkpoint: it holds the lock, waits for the disk on a thread, and sets the pace."""

import shutil
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from ...errors import InputError, SolverError
from ...files.atomic import make_folder
from ...files.lock import FolderLock
from . import files
from .saves import Saves

_WORK_PER_SAVE = 50  # times as long as the last save held up the solve
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 900.0
_RETRY_SECONDS = 60.0
_ASSUMED_BYTES_PER_SECOND = 1e8


class Keeper:
    """Nothing here is collective. The other ranks never open theirs, and it then leaves the folder alone."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.saves = folder, Saves(folder)
        self._lock: FolderLock | None = None
        self._background = ThreadPoolExecutor(1)
        self._commit: Future[None] | None = None

    def open(self) -> int:
        """Takes the lock, and returns the bytes that are free on the disk."""
        make_folder(self._folder)
        try:
            self._lock = FolderLock(self._folder)
            return shutil.disk_usage(self._folder).free
        except OSError as error:
            raise InputError(f"cannot write in {self._folder}: {error.strerror}") from None

    def require_lock(self) -> None:
        assert self._lock is not None
        self._lock.require_held()

    def as_owner(self, work: Callable[[Saves], object]) -> object:
        """Does nothing if another job has taken the folder."""
        if self._lock is not None:
            with suppress(SolverError):
                self._lock.require_held()
                return work(self.saves)
        return None

    def begin_commit(self, writers: list[files.PanelWriter], state: files.StateFile, then: Callable[[], None]) -> None:
        """Flushes the panels and makes the state the latest, on a thread, so that the solve need not wait."""

        def commit() -> None:
            try:
                for writer in writers:
                    writer.flush()
                self.require_lock()
                self.saves.add(state)
                then()
            finally:
                self.as_owner(Saves.tidy)

        self._commit = self._background.submit(commit)

    @property
    def is_busy(self) -> bool:
        return self._commit is not None and not self._commit.done()

    def await_commit(self) -> None:
        """Raises what it raised."""
        if self._commit is not None:
            self._commit.result()

    def discard(self) -> None:
        self._background.shutdown()
        self.as_owner(Saves.clear)

    def close(self) -> None:
        self._background.shutdown()
        if self._lock is not None:
            self._lock.release()
            with suppress(OSError):
                self._folder.rmdir()  # if it is empty


class Pace:
    def __init__(self, fixed_pause: float | None) -> None:
        self._fixed_pause, self._next_save = fixed_pause, 0.0
        # A second's worth of the assumed rate, so that the first small saves count for little.
        self._bytes, self._seconds = _ASSUMED_BYTES_PER_SECOND, 1.0

    def is_due(self, disk_is_busy: bool) -> bool:
        return time.monotonic() >= self._next_save and not (disk_is_busy and self._fixed_pause is None)

    def note_save(self, seconds: float) -> None:
        self._pause(_WORK_PER_SAVE * seconds)

    def note_failure(self) -> None:
        self._pause(_RETRY_SECONDS)

    def _pause(self, seconds: float) -> None:
        automatic = min(max(seconds, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._next_save = time.monotonic() + (automatic if self._fixed_pause is None else self._fixed_pause)

    def note_speed(self, count: int, seconds: float) -> None:
        self._bytes += count
        self._seconds += seconds

    def seconds_to_write(self, count: int) -> float:
        return count * self._seconds / self._bytes
