"""Every method goes back from a damaged checkpoint, and none repeats a finished solve."""

import errno
import functools
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from floquet_reference import circuit_matrix, phases_of
from reference import chain, whole_vectors

import polfed_mpi as pm
from polfed_mpi.filtering import engine
from polfed_mpi.solvers.interval import slices
from polfed_mpi.solvers.methods.polfed import recipe
from polfed_mpi.solvers.systems.system import System
from polfed_mpi.storage.checkpoints import files as checkpoint_files
from polfed_mpi.storage.checkpoints import keeper, saves
from polfed_mpi.storage.checkpoints.checkpoint import FolderCheckpoint
from polfed_mpi.storage.checkpoints.files import STATE_NAME, read_state

SMALL, CHAIN, KICKED = pm.models.xxz(10, 3.0, 1), pm.models.xxz(12, 3.0, 1), pm.models.kicked_ising(8, 2.0, 1)
CASES = {  # the function, its arguments, and a number of saves that lies in the middle of the run
    "polfed": (pm.solve, SMALL, {"nev": 20, "target": 0.1, "block_size": 4}, 12),
    "band": (pm.solve, CHAIN, {"nev": 30, "target": 0.1, "method": "band", "block_size": 4}, 45),
    "interval": (pm.solve, SMALL, {"interval": (-1.5, 1.5), "method": "polfed", "block_size": 4}, 45),
    "moments": (pm.spectrum, SMALL, {"method": "moments"}, 3),
    "unitary": (pm.solve, KICKED, {"nev": 12, "target": 0.1, "method": "polfed", "block_size": 2}, 12),
}


@pytest.fixture(autouse=True)
def many_saves(monkeypatch):
    monkeypatch.setattr(keeper.Pace, "is_due", lambda *_: True)
    monkeypatch.setattr(checkpoint_files.os, "fsync", lambda _: None)
    monkeypatch.setattr(slices, "WIDEST_SLICE", 40)
    monkeypatch.setattr(engine, "_ENTRIES_AT_ONCE", 1e5)


@functools.cache
def matrix_of(model):
    return circuit_matrix(8, model.gates) if model is KICKED else chain(model.fields)


@functools.cache
def levels_of(model):
    return np.sort(phases_of(matrix_of(model))) if model is KICKED else np.linalg.eigvalsh(matrix_of(model))


def solve(case, folder, **more):
    function, model, options, _ = CASES[case]
    pairs, levels = function(model, checkpoint=folder, **options | more), levels_of(model)
    if "nev" in options:
        levels = np.sort(levels[np.argsort(np.abs(levels - 0.1))[: options["nev"]]])
    elif "interval" in options:
        levels = levels[np.abs(levels) <= 1.5]
    np.testing.assert_allclose(pairs.values, levels, rtol=0, atol=1e-9)
    if function is pm.solve:
        vectors, values = whole_vectors(pairs), np.exp(1j * levels) if model is KICKED else levels
        assert np.abs(matrix_of(model) @ vectors - vectors * values).max() < 1e-8
        assert np.allclose(np.linalg.norm(vectors, axis=0), 1)
    return pairs


def stop(case, folder, count=None):
    save, calls = FolderCheckpoint.save, itertools.count(1)

    def asking(checkpoint, *arguments):
        if next(calls) == (count or CASES[case][3]):
            checkpoint._stop.ask()
        return save(checkpoint, *arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(pm.Stopped):
        patch.setattr(FolderCheckpoint, "save", asking)
        solve(case, folder)
    return read_state(folder)


def harm(path, how):
    data = bytearray(path.read_bytes())
    data[len(data) // 16 * 8] ^= 1  # in a panel, the lowest bit of a number
    path.unlink() if how == "remove" else path.write_bytes(data if how == "flip" else data[:-8])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def vector_bytes_in(folder):
    return sum(path.stat().st_size for path in folder.glob("*.bin"))


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("case", "how"), list(zip(CASES, ["flip", "cut", "remove", "flip", "flip"], strict=True)))
def test_each_method_goes_back_and_keeps_its_result(case, how, comm, shared_path, recwarn, monkeypatch):
    latest = stop(case, shared_path)
    comm.Barrier()
    if comm.rank == 0:
        harm(shared_path / latest.panels[-1].name, how)
    pairs = solve(case, shared_path)
    assert pairs.info["resumes"] == 1 and 0 < pairs.info["resumed_matvecs"] < latest.facts["matvecs"]
    told = [str(each.message) for each in recwarn if "damaged" in str(each.message)]
    assert len(told) == (comm.rank == 0) and all(latest.panels[-1].name in each and "up to" in each for each in told)

    monkeypatch.delattr(System, "__init__")  # which every method starts with
    again = solve(case, shared_path, **{} if case != "band" else {"scratch": shared_path / "scratch"})
    assert np.array_equal(again.values, pairs.values) and np.array_equal(again.vectors, pairs.vectors)
    assert again.info["resumes"] == 2 and again.info["matvecs"] == pairs.info["matvecs"]
    assert again.info.keys() == pairs.info.keys() and again.basis == pairs.basis


@pytest.mark.parametrize("how", ["flip", "cut", "remove"])
def test_a_damaged_state_file_costs_nothing(how, tmp_path):
    latest = stop("polfed", tmp_path)
    harm(tmp_path / STATE_NAME, how)
    with pytest.warns(RuntimeWarning, match=f"damaged: .*{STATE_NAME}.* Lanczos step {latest.facts['steps']}"):
        assert solve("polfed", tmp_path).info["resumed_matvecs"] == latest.facts["matvecs"]


def test_a_fresh_start_destroys_nothing_that_was_only_hidden(tmp_path):
    folder, away = tmp_path / "saved", tmp_path / "away"
    latest = stop("polfed", folder)
    before, first = contents(folder), folder / latest.panels[0].name
    first.rename(away)
    with pytest.warns(RuntimeWarning, match="is missing. No save is sound: the solve starts afresh.* delete .*damaged"):
        assert stop("polfed", folder, 2).facts["steps"] < latest.facts["steps"]
    away.rename(first)
    stop("polfed", folder, 2)
    (aside,) = folder.glob("*damaged*")
    assert before[STATE_NAME] == (aside / STATE_NAME).read_bytes()
    shutil.copy(aside / STATE_NAME, folder)
    assert solve("polfed", folder).info["resumed_matvecs"] == latest.facts["matvecs"]


def test_deleting_what_was_set_aside_frees_its_room(tmp_path):
    latest = stop("polfed", tmp_path)
    harm(tmp_path / latest.panels[3].name, "flip")
    with pytest.warns(RuntimeWarning, match="Going back"):
        stop("polfed", tmp_path, 1)
    assert (tmp_path / latest.panels[-1].name).exists()
    shutil.rmtree(*tmp_path.glob("*damaged*"))
    assert {panel.name for panel in stop("polfed", tmp_path, 1).panels} == {
        path.name for path in tmp_path.glob("*.bin")
    }


@pytest.mark.parametrize("victim", ["*.npz", "*.bin"])
def test_a_damaged_checkpoint_of_the_first_release_starts_afresh(victim, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released" / "checkpoint-v1", tmp_path / "saved")
    harm(min(folder.glob(victim)), "cut")
    before = contents(folder)
    with pytest.warns(RuntimeWarning, match="starts afresh"):
        assert pm.solve(SMALL, 10, checkpoint=folder).info["resumes"] == 0
    assert all(data in [path.read_bytes() for path in folder.rglob(name)] for name, data in before.items())


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE, errno.EMFILE, errno.EACCES])
@pytest.mark.parametrize("ending", [".npz", ".bin"])
def test_a_passing_error_is_no_damage_and_changes_nothing(number, ending, tmp_path, monkeypatch):
    latest, working = stop("polfed", tmp_path, 3), Path.open
    before = contents(tmp_path)

    def failing(path, *arguments, **named):
        if path.suffix == ending:
            raise OSError(number, errno.errorcode[number])
        return working(path, *arguments, **named)

    with (
        monkeypatch.context() as patch,
        pytest.raises(pm.InputError, match=f"^cannot read .*{errno.errorcode[number]}"),
    ):
        patch.setattr(Path, "open", failing)
        solve("polfed", tmp_path)
    assert contents(tmp_path) == before and read_state(tmp_path).panels == latest.panels


def test_the_damaged_checkpoint_of_another_problem_is_left_alone(tmp_path):
    harm(tmp_path / stop("polfed", tmp_path, 3).panels[0].name, "flip")
    before = contents(tmp_path)
    with pytest.raises(pm.InputError, match="another problem"):
        pm.solve(pm.models.xxz(10, 3.0, 2), 20, 0.1, block_size=4, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_earlier_saves_take_little_room_and_give_it_up_on_a_full_disk(tmp_path, monkeypatch):
    latest = stop("band", tmp_path, 50)
    own = sum(panel.columns for panel in latest.panels) * latest.vector_bytes
    assert own < vector_bytes_in(tmp_path) <= own + 64 * latest.vector_bytes
    assert 2 < len(list(tmp_path.glob("*.npz"))) <= 18
    room, append = vector_bytes_in(tmp_path), checkpoint_files.PanelWriter.append

    def append_if_room(writer, vectors):
        if vector_bytes_in(tmp_path) + vectors.nbytes > room:
            raise OSError(errno.ENOSPC, "")
        append(writer, vectors)

    monkeypatch.setattr(checkpoint_files.PanelWriter, "append", append_if_room)
    assert stop("band", tmp_path, 1).facts["steps"] > latest.facts["steps"]


def test_restarts_keep_two_sets_of_vectors_and_damage_goes_back_across_one(tmp_path, monkeypatch):
    monkeypatch.setattr(recipe, "basis_capacity", lambda job, block_size: 60)
    monkeypatch.setattr(saves, "_SPARE_VECTORS", 0)
    sizes, add = [], saves.Saves.add
    monkeypatch.setattr(saves.Saves, "add", lambda *both: (sizes.append(vector_bytes_in(tmp_path)), add(*both)))
    latest = stop("polfed", tmp_path, 27)
    assert latest.facts["details"]["restarts"] >= 2 and 100 < max(sizes) / latest.vector_bytes <= 2 * 64 + 8
    harm(tmp_path / latest.panels[0].name, "flip")
    with pytest.warns(RuntimeWarning, match="Going back"):
        assert solve("polfed", tmp_path).info["resumes"] == 1


@pytest.mark.slow
def test_an_intervals_earlier_slices_are_not_written_again(tmp_path):
    pairs = solve("interval", tmp_path)
    panels = read_state(tmp_path).panels
    assert pairs.info["slices"] > 2 and len(panels) > 1 and sum(each.columns for each in panels) == len(pairs.values)


def test_a_functions_result_is_not_taken_for_anothers(tmp_path, monkeypatch):
    matrix = matrix_of(SMALL)
    pm.solve(lambda block: matrix @ block, 5, size=252, checkpoint=tmp_path)
    assert pm.solve(lambda block: matrix @ block, 5, size=252, checkpoint=tmp_path).info["resumes"] == 1
    monkeypatch.setattr(
        "polfed_mpi.storage.checkpoints.identity._SAME_FINGERPRINT", 1.0
    )  # as blind as beside a hard wall
    with pytest.raises(pm.InputError, match="eigenpairs of another problem"):
        pm.solve(lambda block: matrix @ block + 1e-7 * block, 5, size=252, checkpoint=tmp_path)
