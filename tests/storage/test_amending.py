"""polfed-mpi measure, and what kills, full disks and other jobs do to the file."""

import errno
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import assert_refused, polfed, run

import polfed_mpi as pm
from polfed_mpi.models import Sz
from polfed_mpi.storage import amending
from polfed_mpi.storage.amending import add_observables

RELEASED = Path(__file__).parents[1] / "released" / "result-v1.h5"
MINE = """
import polfed_mpi as pm

def staggered(pairs):
    return pm.observables.sz(pairs) @ [1, -1, 1, -1, 1, -1, 1, -1]

def broken(pairs):
    return 1 / 0
"""


@pytest.fixture
def path(tmp_path):
    return shutil.copyfile(RELEASED, tmp_path / "out.h5")


def contents(path):
    with h5py.File(path) as file:
        found = {name: repr(value) for name, value in file.attrs.items()}
        file.visititems(lambda name, each: found.update({name: each[()].tobytes()} if hasattr(each, "shape") else {}))
    return found


@pytest.mark.slow
def test_measure_adds_to_a_released_file_on_several_ranks(path, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    line = "measure out.h5 --observables sz,entropy_sites0_2,matrix_elements_Sz0,mine.py:staggered"
    finished = polfed(line, ranks=2, cwd=tmp_path)
    assert finished.returncode == 0 and finished.stdout.count("there already") == 1, finished.stderr
    assert contents(RELEASED).items() < contents(path).items()
    pairs = pm.load(path)
    stored = pairs.observables
    np.testing.assert_allclose(stored["entropy_sites0_2"], pm.observables.entropy(pairs, sites=[0, 2]))
    np.testing.assert_allclose(stored["matrix_elements_Sz0"], pm.observables.matrix_elements(pairs, Sz(0)), atol=1e-14)
    np.testing.assert_allclose(stored["staggered"], stored["sz"] @ (-1) ** np.arange(8))
    assert not list(tmp_path.glob(".*"))


def test_an_observable_that_fails_does_not_cost_the_solve(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    finished = polfed("solve -L 8 -W 2 --nev 3 -q --observables mine.py:broken,ipr -o out.h5", cwd=tmp_path)
    assert_refused(finished, "mine.py, line 8: ZeroDivisionError", "polfed-mpi measure", status=1)
    (spare,) = tmp_path.glob("*.h5")
    pairs = pm.load(spare)
    assert spare.name != "out.h5" and np.allclose(pairs.observables["ipr"], pm.observables.ipr(pairs))


# Each child dies at one system call: before it, or with half of the appended bytes written.
KILLS = """
import os, shutil, signal, sys, numpy as np, polfed_mpi as pm
from pathlib import Path
from polfed_mpi.storage.amending import add_observables

def fatal(name, real):
    def call(*arguments):
        global left
        if not (left := left - 1):
            if name == "pwrite" and len(arguments[1]) > 4096:
                real(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
            os.kill(os.getpid(), signal.SIGKILL)
        return real(*arguments)
    return call

for left in range(1, 100):
    path = shutil.copyfile("out.h5", Path(f"killed-{left:02}.h5"))
    if not os.fork():
        for name in ("pwrite", "fsync", "ftruncate", "close"):
            setattr(os, name, fatal(name, getattr(os, name)))
        add_observables(path, pm.load(path), {"new": np.arange(5000.0)}, "")
        os._exit(0)
    if os.wait()[1] != signal.SIGKILL:
        break
"""


@pytest.mark.slow
def test_a_kill_at_any_write_leaves_the_old_file_or_the_new(path, tmp_path):
    finished = run(sys.executable, "-c", KILLS, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    old, outcomes = contents(path), []
    new = old | {"observables/new": np.arange(5000.0).tobytes()}
    for killed in sorted(tmp_path.glob("killed-*.h5")):
        outcomes.append([old, new].index(contents(killed)))
        add_observables(killed, pm.load(killed), {"new": np.arange(5000.0)}, "")
        assert contents(killed) == new
    assert outcomes == sorted(outcomes) and outcomes.count(0) >= 5 and outcomes.count(1) >= 3
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
def test_many_jobs_at_once_lose_nothing(path):
    def add(number):
        add_observables(path, pm.load(path), {f"n{number}": np.full(6, number)}, "")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(12)))
    assert all(pm.load(path).observables[f"n{number}"][5] == number for number in range(12))


def test_hdf5_can_still_change_the_file_and_users_additions_stay(path):
    for turn in range(3):
        with h5py.File(path, "r+") as file:
            file[f"notes/{turn}"], file.attrs[f"note {turn}"] = np.arange(3), "é" * 3000
            file["observables"].attrs["by"], file[f"observables/note {turn}"] = "me", np.bytes_("text")
            del file["observables/sz"]
        before = contents(path)
        add_observables(
            path,
            pm.load(path),
            {"sz": np.ones(6), "entropy": np.full(6, turn + 1j), "one": np.array(1.0)},
            "the command",
        )
        added = {"observables/sz": np.ones(6).tobytes(), "observables/entropy": np.full(6, turn + 1j).tobytes()}
        assert contents(path) == before | added | {"observables/one": np.ones(1).tobytes()}
    with h5py.File(path) as file:
        assert file["observables"].attrs["by"] == "me" and file["observables/sz"].attrs["command"] == "the command"


def test_a_full_disk_or_a_bad_write_leaves_every_byte(path, monkeypatch):
    def full(descriptor, end, tail):
        os.pwrite(descriptor, tail[:99], end)
        raise OSError(errno.ENOSPC, "full")

    def garbled(descriptor, end, tail):
        os.pwrite(descriptor, tail.replace(np.float64(np.pi).tobytes(), bytes(8)), end)

    for append, message in ((full, "No space left"), (garbled, "does not read back")):
        monkeypatch.setattr(amending, "_append", append)
        with pytest.raises(pm.SolverError, match=message):
            add_observables(path, pm.load(path), {"new": np.full(6, np.pi)}, "")
        assert path.read_bytes() == RELEASED.read_bytes()


def test_a_result_that_took_the_name_is_left_alone(path):
    pairs = pm.load(path)
    pm.solve(pm.models.xxz(8, 3.0, 2), 6).save(path, overwrite=True)
    with pytest.raises(pm.SolverError, match="another result took the name"):
        add_observables(path, pairs, {"new": np.ones(6)}, "")


def test_a_reader_is_no_obstacle_but_a_writer_and_another_layout_are(path):
    with h5py.File(path, locking=True) as reader:
        add_observables(path, pm.load(path), {"new": np.ones(6)}, "")
        assert reader["observables/sz"].shape == (6, 8)
    with h5py.File(path, "r+", locking=True), pytest.raises(pm.InputError, match="open for writing"):
        amending.check_amendable(path)
    h5py.File(path, "w", libver="latest").close()
    with pytest.raises(pm.InputError, match="Make a copy"):
        amending.check_amendable(path)


def test_jobs_on_hard_links_in_other_folders_take_turns(path, tmp_path):
    (tmp_path / "backup").mkdir()
    names = [path, tmp_path / "other.h5", tmp_path / "backup" / "out.h5"]
    for name in names[1:]:
        os.link(path, name)
    pairs = pm.load(path)

    def add(number):
        add_observables(names[number % 3], pairs, {f"n{number}": np.full(6, number)}, "")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(add, range(24)))
    stored = pm.load(path).observables
    assert [stored[f"n{number}"][5] for number in range(24)] == list(range(24))


def test_hard_links_need_a_file_system_with_locks(path, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "")

    monkeypatch.setattr(amending.fcntl, "flock", no_locks)
    amending.check_amendable(path)
    os.link(path, tmp_path / "other.h5")
    with pytest.raises(pm.InputError, match="measure a copy"):
        amending.check_amendable(path)


def test_a_job_that_no_lock_keeps_out_loses_nothing(path, tmp_path, monkeypatch):
    def meanwhile(*arguments):
        monkeypatch.setattr(amending, "_lay_out", lay_out)
        laid_out = lay_out(*arguments)
        add_observables(tmp_path / "other.h5", pairs, {"theirs": np.ones(6)}, "")
        return laid_out

    pairs, lay_out = pm.load(path), amending._lay_out
    os.link(path, tmp_path / "other.h5")
    monkeypatch.setattr(amending.fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(amending, "_lay_out", meanwhile)
    with pytest.raises(pm.SolverError, match="without taking its turn"):
        add_observables(path, pairs, {"ours": np.zeros(6)}, "")
    assert pm.load(path).observables["theirs"].sum() == 6


def test_on_smb_where_a_shared_lock_forbids_writing(path, monkeypatch):
    def flock(descriptor, operation):
        is_shared[descriptor] = bool(operation & amending.fcntl.LOCK_SH)

    def pwrite(descriptor, data, place, write=os.pwrite):
        if is_shared[descriptor]:
            raise PermissionError(errno.EACCES, "")
        return write(descriptor, data, place)

    is_shared = {}
    monkeypatch.setattr(amending.fcntl, "flock", flock)
    monkeypatch.setattr(os, "pwrite", pwrite)
    add_observables(path, pm.load(path), {"new": np.ones(6)}, "")
    assert pm.load(path).observables["new"].sum() == 6
