"""Keeps two jobs out of one folder, and lets the next job in at once after a kill. Needs no MPI.

flock tells whether a job on this node lives. Cluster file systems may keep such locks to one node, or
lack them, so the owner also counts up in the lock file, and a job elsewhere watches that heartbeat.
"""

import fcntl
import json
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, SolverError

LOCK_NAME = "polfed-mpi.lock"
_BEAT_SECONDS = 2.0
_SILENCE_SECONDS = 45.0  # after which a job on another node counts as dead
_DYING_SECONDS = 3.0  # ranks outlive a killed launcher by a second or two
_RECORD_BYTES = 512  # a fixed length, so that a heartbeat needs no new space on a full disk


class FolderLock:
    """Takes the lock, or raises `InputError` if a living job has it."""

    def __init__(self, folder: Path, name: str = LOCK_NAME) -> None:
        self._path = folder / name
        self._owner = {"host": socket.gethostname(), "pid": os.getpid(), "token": secrets.token_hex(8)}
        self._released = threading.Event()
        self._descriptor = -1
        self._descriptor, has_flock = self._open_locked()
        try:
            earlier = self._read()
            if earlier and not (has_flock and earlier.get("host") == self._owner["host"]):
                self._await_silence(earlier)
            self._write(0)
        except BaseException:
            os.close(self._descriptor)
            raise
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _open_locked(self) -> tuple[int, bool]:
        """As `_try_to_lock`, but it takes over from a dead node, and raises if a living job has the lock."""
        if opened := self._try_to_lock():
            return opened
        owner = self._read()
        if owner and owner.get("host") != self._owner["host"]:
            # An NFS server keeps a dead node's flock for minutes. A new file has none.
            self._await_silence(owner)
            if self._read() == owner:
                self._path.unlink(missing_ok=True)
            if opened := self._try_to_lock():
                return opened
        raise self._in_use(self._read())

    def _try_to_lock(self) -> tuple[int, bool] | None:
        """The open file, and whether its file system has flock. None if another holds that."""
        deadline = time.monotonic() + _DYING_SECONDS
        while time.monotonic() < deadline:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.fstat(descriptor).st_nlink:  # or else its owner removed it meanwhile
                    return descriptor, True
            except (BlockingIOError, PermissionError):  # the second on SMB
                time.sleep(0.1)
            except OSError:
                return descriptor, False
            os.close(descriptor)
        return None

    def _await_silence(self, earlier: dict[str, Any]) -> None:
        """Waits until the earlier owner counts as dead. Raises if its heart still beats."""
        deadline = time.monotonic() + _SILENCE_SECONDS
        while time.monotonic() < deadline and (now := self._read()):
            if now != earlier:
                raise self._in_use(now)
            time.sleep(_BEAT_SECONDS / 4)

    def _in_use(self, owner: dict[str, Any]) -> InputError:
        who = f" (process {owner.get('pid')} on {owner.get('host')})" if owner else ""
        return InputError(f"{self._path.parent} is in use by a running job{who}; wait for it, or choose another folder")

    def _read(self) -> dict[str, Any]:
        """The owner's record, or an empty one. A read that fails raises, so as not to pass for a free lock."""
        try:
            return dict(json.loads(self._read_bytes()))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return {}

    def _read_bytes(self) -> bytes:
        try:
            return self._path.read_bytes()  # opened anew, as NFS shows others' writes only then
        except PermissionError:  # on SMB, only the descriptor that holds the flock can read
            is_own = self._descriptor >= 0 and os.path.samestat(os.fstat(self._descriptor), self._path.stat())
            return os.pread(self._descriptor, _RECORD_BYTES, 0) if is_own else b""

    def _write(self, beats: int) -> None:
        os.pwrite(self._descriptor, json.dumps(self._owner | {"beats": beats}).ljust(_RECORD_BYTES).encode(), 0)
        os.fsync(self._descriptor)

    def _is_ours(self) -> bool:
        return self._read().get("token") == self._owner["token"]

    def _beat(self) -> None:
        beats = 0
        while not self._released.wait(_BEAT_SECONDS):
            beats += 1
            with suppress(OSError):
                if self._is_ours():
                    self._write(beats)

    def require_held(self) -> None:
        """Raises if the lock is lost, as when this job was suspended for long and taken for dead."""
        try:
            is_ours = self._is_ours()
        except OSError as error:
            raise SolverError(f"cannot read {self._path}: {error.strerror}") from None
        if not is_ours:
            raise SolverError(f"{self._path.parent} was removed, or taken over by another job")

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_ours():
                self._path.unlink()
        os.close(self._descriptor)
