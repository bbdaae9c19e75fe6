"""Results and shards: the system's errors are not damage, and damage does not hang HDF5."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import run

import polfed_mpi as pm
from polfed_mpi.files import hdf5, lock
from polfed_mpi.storage.shards import ShardWriter, read_shards

NUMBERS = [errno.EIO, errno.ESTALE, errno.EMFILE, errno.EACCES]


@pytest.fixture
def study(tmp_path):
    (tmp_path / "shards").mkdir()
    ShardWriter(tmp_path, 0).add("{}", {"index": 0, "eigenvalues": np.ones(900)})
    return tmp_path


@pytest.mark.parametrize("kind", ["shard", "result"])
def test_an_error_at_any_read_is_reported_as_the_systems(kind, study, monkeypatch):
    pm.solve(pm.models.xxz(6, 1.0), 4).save(study / "a.h5")
    working, reads, failing = hdf5.GuardedFile._read_fully, [], -1

    def read():
        reads.clear()
        return read_shards(study, ["eigenvalues"]) if kind == "shard" else pm.load(study / "a.h5")

    def read_or_fail(file, view):
        reads.append(len(view))
        if len(reads) == failing:
            raise OSError(number, os.strerror(number))
        return working(file, view)

    monkeypatch.setattr(hdf5.GuardedFile, "_read_fully", read_or_fail)
    read()
    assert len(reads) > 8
    for failing in range(1, len(reads) + 1):
        number = NUMBERS[failing % 4]
        with pytest.raises(pm.InputError, match=f"^cannot read .*h5: {os.strerror(number)}"):
            read()


def test_python_ends_cleanly_after_a_failed_read(tmp_path):
    pm.solve(pm.models.xxz(6, 1.0), 4).save(tmp_path / "a.h5")
    script = """
import errno, sys
import polfed_mpi as pm
from polfed_mpi.files.hdf5 import GuardedFile

def fail(*_):
    raise OSError(errno.EIO, "")

GuardedFile._read_fully = fail
try:
    pm.load("a.h5")
except pm.InputError:
    sys.exit(2)
"""
    assert run(sys.executable, "-c", script, cwd=tmp_path).returncode == 2


@pytest.mark.parametrize("number", NUMBERS)
@pytest.mark.parametrize(("owner", "name"), [(hdf5, "GuardedFile"), (Path, "iterdir")])
def test_a_shard_or_folder_that_will_not_open_is_neither_damaged_nor_empty(owner, name, number, study, monkeypatch):
    def refuse(_):
        raise OSError(number, os.strerror(number))

    with monkeypatch.context() as patch, pytest.raises(pm.InputError, match=f"^cannot read .*{os.strerror(number)}"):
        patch.setattr(owner, name, refuse)
        read_shards(study)


def test_a_lock_that_cannot_be_read_is_neither_free_nor_lost(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ESTALE, "stale")

    monkeypatch.setattr(lock.fcntl, "flock", lambda *_: None)  # as between nodes that share no locks
    held = lock.FolderLock(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", refuse)
        with pytest.raises(pm.InputError, match="stale"):
            pm.solve(pm.models.xxz(6, 1.0), 4, checkpoint=tmp_path)
        with pytest.raises(pm.SolverError, match=r"cannot read .*lock: stale"):
            held.require_held()
    held.require_held()
    held.release()


@pytest.mark.timeout(30, method="thread")
def test_zeros_in_a_shards_text_are_damage(study):
    (path,) = (study / "shards").iterdir()
    data = bytearray(path.read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 512] = bytes(512)
    path.write_bytes(data)
    with pytest.raises(pm.InputError, match="is damaged"):
        read_shards(study)
