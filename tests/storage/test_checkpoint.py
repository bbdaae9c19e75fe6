"""Stopping and resuming within one program. test_checkpoint_commands.py uses real signals and kills."""

import errno
import functools
import json
import os
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from reference import assert_eigenpairs, chain
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.files import lock
from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.parallel.stop import StopRequest
from polfed_mpi.solvers.methods.polfed import recipe
from polfed_mpi.solvers.steps.lanczos import BlockLanczos
from polfed_mpi.storage.checkpoints import files as checkpoint_files
from polfed_mpi.storage.checkpoints import keeper
from polfed_mpi.storage.checkpoints.checkpoint import FolderCheckpoint
from polfed_mpi.units import parse_seconds

MODEL = pm.models.xxz(12, 3.0, 4)
STATE = checkpoint_files.STATE_NAME


@functools.cache
def reference(W=3.0):
    matrix = chain(pm.models.xxz(12, W, 4).fields, delta=W / 3)
    return matrix, np.linalg.eigvalsh(matrix)


@pytest.fixture(autouse=True)
def save_at_every_third_step(monkeypatch):
    """Counted in steps, so that no outcome depends on the speed of the machine or its disk."""

    def is_due(pace, disk_is_busy):
        pace.steps = getattr(pace, "steps", -1) + 1
        return pace.steps % 3 == 0

    monkeypatch.setattr(keeper.Pace, "is_due", is_due)


def stopped_after(steps, folder, model=MODEL, nev=60, comm=MPI.COMM_WORLD, **options):
    """The last rank alone hears a signal after this many Lanczos steps. Returns the pairs if the solve ends first."""
    taken, step, check = [], BlockLanczos.step, StopRequest.check

    def hear(request, group):
        if len(taken) >= steps and comm.rank == comm.size - 1:
            request._note(15, None)
        check(request, group)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BlockLanczos, "step", lambda lanczos: taken.append(step(lanczos)))
        patch.setattr(StopRequest, "check", hear)
        try:
            return pm.solve(model, nev, checkpoint=folder, comm=comm, **options)
        except pm.Stopped as cause:
            assert "SIGTERM" in str(cause)


def assert_right(pairs, nev=60, W=3.0, **tolerances):
    matrix, levels = reference(W)
    assert_eigenpairs(pairs, matrix, nev, levels, **tolerances)


def saved(folder):
    return checkpoint_files.read_state(folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.ranks(1, 2, 3)
def test_a_solve_resumes_on_other_ranks_and_grids_and_repeats_no_step(comm, shared_path):
    folder = shared_path / "saved"
    assert stopped_after(9, folder, grid=(1, comm.size), block_size=4) is None
    if comm.rank == 0:
        assert stopped_after(9, folder, comm=MPI.COMM_SELF, kernel="petsc", block_size=4) is None
    comm.Barrier()
    assert stopped_after(9, folder, grid=(comm.size, 1), block_size=4) is None
    assert saved(folder).facts["steps"] == 27
    pairs, straight = pm.solve(MODEL, 60, checkpoint=folder, block_size=4), pm.solve(MODEL, 60, block_size=4)
    assert_right(pairs)
    assert pairs.info["resumes"] == 3 and pairs.info["resumed_matvecs"] > 27 * 4 * pairs.info["order"]
    assert abs(pairs.info["lanczos_vectors"] - straight.info["lanczos_vectors"]) <= 12
    assert pairs.info["matvecs"] == pytest.approx(straight.info["matvecs"], rel=0.1)


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("case", ["restarts", "degenerate", "widened", "single"])
def test_stops_at_random_steps_leave_the_answer_alone(case, shared_path, monkeypatch):
    W, options = {"degenerate": (0.0, {"block_size": 2}), "widened": (3.0, {"order": 300})}.get(case, (3.0, {}))
    if case == "restarts":
        monkeypatch.setattr(recipe, "basis_capacity", lambda job, block_size: 75 + 8 * block_size + 24)
    if case == "single":
        options["precision"] = "single"
    source, pairs = np.random.default_rng(1), None
    for _ in range(100):
        steps = source.integers(1, 60 if case == "degenerate" else 20)
        if pairs := stopped_after(steps, shared_path / "saved", pm.models.xxz(12, W, 4, delta=W / 3), **options):
            break
    assert_right(pairs, W=W, residual=1e-5 if case == "single" else 1e-10)
    assert pairs.info["resumes"] >= 2
    assert pairs.info.get("restarts") or case != "restarts"
    assert pairs.info["rounds"] > 1 or case not in ("degenerate", "widened")


@pytest.mark.ranks(1, 2)
def test_a_basis_that_no_longer_fits_is_shrunk_as_it_is_read(shared_path, monkeypatch):
    stopped_after(45, shared_path / "saved", block_size=4)
    monkeypatch.setattr(recipe, "basis_capacity", lambda job, block_size: 135)
    stopped_after(1, shared_path / "saved", block_size=4)
    assert saved(shared_path / "saved").facts["projection_size"] <= 135
    assert_right(pm.solve(MODEL, 60, checkpoint=shared_path / "saved", block_size=4))


def test_a_finished_solve_leaves_a_checkpoint_that_needs_no_more_steps(tmp_path, monkeypatch):
    first = pm.solve(MODEL, 60, checkpoint=tmp_path)
    monkeypatch.delattr(BlockLanczos, "step")
    np.testing.assert_allclose(pm.solve(MODEL, 60, checkpoint=tmp_path).values, first.values, rtol=0, atol=1e-13)


def test_a_panel_is_written_once(tmp_path):
    stopped_after(10, tmp_path)
    before = {name: data for name, data in contents(tmp_path).items() if name.endswith(".bin")}
    stopped_after(10, tmp_path)
    after = contents(tmp_path)
    assert before.items() < after.items()
    assert sum(len(after[name]) for name in after if name.endswith(".bin")) == 21 * 4 * 924 * BACKEND.scalar.itemsize


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        ({"model": pm.models.xxz(12, 3.0, 5)}, "Hamiltonian differs"),
        ({"model": pm.models.xxz(10, 3.0, 4)}, "size is 924 there and 252 here"),
        ({"nev": 61}, "nev is 60 there"),
        ({"target": 0.1}, "target is middle there and 0.1 here"),
        ({"tol": 1e-12}, "tol is"),
        ({"order": 20}, "order is not given there"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(change, phrase, comm, shared_path):
    stopped_after(2, shared_path)
    comm.Barrier()
    before = contents(shared_path)
    comm.Barrier()
    with pytest.raises(pm.InputError, match=f"another problem.*{phrase}"):
        stopped_after(2, shared_path, **change)
    comm.Barrier()
    assert contents(shared_path) == before


def test_functions_have_no_checksum_and_are_still_told_apart(tmp_path):
    matrix = MODEL.to_scipy()
    stopped_after(5, tmp_path, lambda block: matrix @ block, size=924)
    with pytest.raises(pm.InputError, match="another problem"):
        pm.solve(lambda block: matrix @ block + 1e-8 * block, 60, size=924, checkpoint=tmp_path)
    assert_right(pm.solve(lambda block: matrix @ block, 60, size=924, checkpoint=tmp_path))


def test_no_damage_to_the_state_file_changes_what_is_read(tmp_path):
    stopped_after(3, tmp_path)
    good, whole, refused = saved(tmp_path), (tmp_path / STATE).read_bytes(), 0
    source = np.random.default_rng(0)
    for at in source.integers(len(whole), size=400):
        flipped = whole[:at] + bytes([whole[at] ^ 1 << source.integers(8)]) + whole[at + 1 :]
        (tmp_path / STATE).write_bytes(flipped if at % 8 else whole[:at])
        try:
            np.testing.assert_equal(saved(tmp_path), good)
        except checkpoint_files.Damage:
            refused += 1
    assert refused > 300


def test_a_later_format_is_refused_and_not_taken_for_damage(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint_files, "_version_for", lambda state: checkpoint_files.FORMAT_VERSION + 1)
        stopped_after(1, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(pm.InputError, match="format version 5, and this polfed-mpi reads up to 4; upgrade"):
        pm.solve(MODEL, 60, checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.fixture(params=["append", "flush", "state"])
def disk(request, monkeypatch):
    """Fails one part of each save midway, if `is_full_at` the Lanczos step that is being saved."""
    owner, name = (np, "savez") if request.param == "state" else (checkpoint_files.PanelWriter, request.param)
    working, save = getattr(owner, name), FolderCheckpoint.save
    disk = SimpleNamespace(is_full_at=lambda snapshot: False, is_full=False, failures=0)

    def fail_midway(*arguments, **named):
        working(*arguments, **named)
        if disk.is_full:
            raise OSError(errno.ENOSPC, "")

    def save_after_deciding(checkpoint, snapshot, *rest):
        checkpoint._keeper._background.submit(int).result()  # the save before must not see the change
        disk.is_full = disk.is_full_at(snapshot)
        disk.failures += disk.is_full
        return save(checkpoint, snapshot, *rest)

    monkeypatch.setattr(owner, name, fail_midway)
    monkeypatch.setattr(FolderCheckpoint, "save", save_after_deciding)
    monkeypatch.setattr(recipe, "basis_capacity", lambda job, block_size: 140)
    return disk


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore:cannot write")
def test_a_full_disk_leaves_the_last_good_checkpoint(disk, comm, shared_path):
    stopped_after(10, shared_path, block_size=4)
    comm.Barrier()
    before = contents(shared_path)
    comm.Barrier()
    disk.is_full_at = lambda snapshot: True
    with pytest.raises(pm.SolverError, match=r"SIGTERM, but cannot write.*No space left.*up to Lanczos step 10"):
        stopped_after(5, shared_path, block_size=4)
    comm.Barrier()
    assert contents(shared_path) == before


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore:cannot write")
@pytest.mark.parametrize("steps", [36, 40], ids=["during the step that failed to save", "later"])
def test_a_stop_saves_all_once_the_disk_is_cleared(steps, disk, shared_path):
    """The one failed save is the first after a thick restart, when no panel on the disk is still valid."""
    disk.is_full_at = lambda snapshot: "restarts" in snapshot.details and not disk.failures
    assert stopped_after(steps, shared_path, block_size=4) is None
    assert disk.failures == 1 and saved(shared_path).facts["steps"] == steps
    pairs = pm.solve(MODEL, 60, checkpoint=shared_path, block_size=4)
    assert_right(pairs)
    assert pairs.info["rounds"] == 1


def test_a_busy_disk_does_not_hold_up_the_solve_and_a_stop_waits_for_it(tmp_path, monkeypatch):
    disk_is_free, flush, step = threading.Event(), checkpoint_files.PanelWriter.flush, BlockLanczos.step
    waits = []

    def slow_flush(writer):
        waits.append(disk_is_free.wait(60))
        flush(writer)

    def step_and_free_the_disk(lanczos):
        if lanczos.steps == 12:
            disk_is_free.set()
        step(lanczos)

    monkeypatch.setattr(keeper.Pace, "is_due", lambda pace, disk_is_busy: not disk_is_busy)
    monkeypatch.setattr(checkpoint_files.PanelWriter, "flush", slow_flush)
    monkeypatch.setattr(BlockLanczos, "step", step_and_free_the_disk)
    stopped_after(12, tmp_path)
    assert waits == [True, True] and saved(tmp_path).facts["steps"] == 12


def test_a_disk_too_small_is_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(1, 1, 50_000))
    with pytest.raises(pm.InputError, match=r"will take over .* has 48\.8 KiB free"):
        pm.solve(MODEL, 60, checkpoint=tmp_path / "saved")
    assert not list(tmp_path.iterdir())


def test_litter_is_removed_and_other_files_stay(tmp_path):
    stopped_after(1, tmp_path)
    for name in ("notes.txt", "panel-1.bin", "panel-000004-0123abcd.bin", f".{STATE}.0123abcd.partial"):
        (tmp_path / name).write_text("x")
    stopped_after(1, tmp_path)
    others = {name for name in contents(tmp_path) if not name.startswith("polfed-mpi-state-")}
    assert others == {"notes.txt", "panel-1.bin", STATE, *(panel.name for panel in saved(tmp_path).panels)}


@pytest.fixture
def quick_locks(monkeypatch):
    for name, seconds in (("_BEAT_SECONDS", 0.02), ("_DYING_SECONDS", 0.1)):
        monkeypatch.setattr(lock, name, seconds)


@pytest.mark.parametrize("flock", ["works", "keeps to one node", "is missing"])
def test_a_folder_in_use_is_refused(flock, tmp_path, monkeypatch, quick_locks):
    def missing(*_):
        raise OSError(errno.ENOSYS, "")

    if flock != "works":
        monkeypatch.setattr(lock.fcntl, "flock", missing if flock == "is missing" else lambda *_: None)
    with monkeypatch.context() as patch:
        if flock == "keeps to one node":
            patch.setattr(lock.socket, "gethostname", lambda: "elsewhere")
        held = lock.FolderLock(tmp_path)
    with pytest.raises(pm.InputError, match=f"in use by a running job .process {os.getpid()}"):
        pm.solve(MODEL, 60, checkpoint=tmp_path)
    held.require_held()
    held.release()
    lock.FolderLock(tmp_path).release()


def test_a_silent_job_on_another_node_loses_its_lock(tmp_path, monkeypatch, quick_locks):
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.2)
    (tmp_path / lock.LOCK_NAME).write_text(json.dumps({"host": "elsewhere", "pid": 1, "token": "a", "beats": 7}))
    held = lock.FolderLock(tmp_path)
    held.require_held()
    (tmp_path / lock.LOCK_NAME).unlink()
    (tmp_path / lock.LOCK_NAME).write_text(json.dumps({"token": "b"}))
    with pytest.raises(pm.SolverError, match="taken over"):
        held.require_held()
    held.release()
    assert (tmp_path / lock.LOCK_NAME).exists()


def test_the_time_limit_works_outside_the_main_thread_too(tmp_path):
    raised = []

    def work():
        with pytest.raises(pm.Stopped, match="time limit; nothing is saved yet") as caught:
            pm.solve(MODEL, 60, checkpoint=tmp_path, time_limit=0)
        raised.append(caught)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert raised


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"method": "shift-invert"}, "only band and polfed"),
        ({"target": "median"}, "only band and polfed"),
        ({"checkpoint": None, "time_limit": 5}, "needs a checkpoint"),
        ({"checkpoint": True}, "must name a folder"),
        ({"checkpoint": __file__}, "is a file"),
        ({"time_limit": "soon"}, "cannot read 'soon'"),
    ],
)
def test_wrong_requests_are_refused(options, phrase, tmp_path):
    with pytest.raises(pm.InputError, match=phrase):
        pm.solve(MODEL, 60, **{"checkpoint": tmp_path} | options)


def test_durations_are_read_as_slurm_reads_them():
    texts = ["90", "2:30", "23:30:00", "2-12", "1-0:30", "1-01:01:01", "90s", "1.5 h", "100:00:00"]
    assert list(map(parse_seconds, texts)) == [5400, 150, 84600, 216000, 88200, 90061, 90, 5400, 360000]
    for text in ("", "0", "-5", "1:2:3:4", "1.5", "0s", "²"):
        with pytest.raises(pm.InputError):
            parse_seconds(text)
