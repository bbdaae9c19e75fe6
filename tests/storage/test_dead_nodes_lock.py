"""Locks on a file server, which may keep the flock of a node that has died, or enforce it on readers."""

import errno
import fcntl
import json
from pathlib import Path

import pytest

import polfed_mpi as pm
from polfed_mpi.files import lock


@pytest.fixture(autouse=True)
def quick_locks(monkeypatch):
    for name, seconds in (("_BEAT_SECONDS", 0.02), ("_DYING_SECONDS", 0.1)):
        monkeypatch.setattr(lock, name, seconds)


def test_a_held_flock_without_a_heartbeat_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.2)
    path = tmp_path / lock.LOCK_NAME
    path.write_text(json.dumps({"host": "elsewhere", "pid": 1, "token": "a", "beats": 7}))
    with path.open() as stale:
        fcntl.flock(stale, fcntl.LOCK_EX)
        held = lock.FolderLock(tmp_path)
    held.require_held()
    with pytest.raises(pm.InputError, match="in use"):
        lock.FolderLock(tmp_path)
    held.release()


def test_a_held_flock_with_a_heartbeat_is_respected(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lock.socket, "gethostname", lambda: "elsewhere")
        held = lock.FolderLock(tmp_path)
    with pytest.raises(pm.InputError, match="on elsewhere"):
        lock.FolderLock(tmp_path)
    held.require_held()
    held.release()


def test_on_smb_where_only_the_locking_descriptor_can_read(tmp_path, monkeypatch):
    def read_unless_locked(path):
        with path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PermissionError(errno.EACCES, "Permission denied") from None
            return file.read()

    monkeypatch.setattr(Path, "read_bytes", read_unless_locked)
    held = lock.FolderLock(tmp_path)
    with pytest.raises(pm.InputError, match="in use"):
        lock.FolderLock(tmp_path)
    held.require_held()
    held.release()
    assert not list(tmp_path.iterdir())
