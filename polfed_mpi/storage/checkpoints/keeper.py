"""The part of a checkpoint that rank 0 alone plays: the folder's lock, and a thread that waits for the disk."""

import shutil
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from ...errors import InputError, SolverError
from ...files.atomic import make_folder
from ...files.lock import FolderLock
from . import files
from .saves import Saves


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
