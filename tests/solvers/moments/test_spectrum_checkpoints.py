"""Stopping a whole spectrum at every stage, and going on; and its command line."""

import functools
import itertools
import os
import signal

import numpy as np
import pytest
from floquet_reference import circuit_matrix, kicked_ising_matrix, phases_of
from launch import assert_refused, polfed, signalled
from reference import chain
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi.filtering import engine
from polfed_mpi.solvers.methods.moments import check, recipe, sources
from polfed_mpi.solvers.methods.moments.record import MomentRecord
from polfed_mpi.storage.checkpoints.files import read_state

MODEL = pm.models.xxz(10, 3.0, 1)


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(engine, "_ENTRIES_AT_ONCE", 1e5)
    monkeypatch.setattr(sources, "_WORK_AT_ONCE", 2e5)
    monkeypatch.setattr(check, "_NUMBERS_AT_ONCE", 5000)
    monkeypatch.setattr(recipe, "_BANDS_PER_CORE", 1)


@functools.cache
def case(name):
    """The operator, further arguments, and the exact values."""
    if name == "kicked":
        model = pm.models.kicked_ising(7, 2, seed=1)
        return model, {}, np.sort(phases_of(kicked_ising_matrix(7, 0.5, 0.5, model.fields)))
    if name == "brickwork":
        model = pm.models.brickwork(7, seed=1)
        return model, {}, np.sort(phases_of(circuit_matrix(7, model.gates)))
    matrix = chain(np.zeros(10), delta=0) if name == "clean" else chain(MODEL.fields)
    if name == "complex":
        matrix = matrix + 0.4j * (np.triu(matrix, 1) - np.tril(matrix, -1))
    source, more = (sparse.csr_array(matrix).__matmul__, {"size": len(matrix)}) if name == "function" else (matrix, {})
    return source, more, np.linalg.eigvalsh(matrix)


def stop_at(owner, name, call, folder, source=MODEL, when=lambda *_: True, **options):
    method, calls = getattr(owner, name), itertools.count(1)

    def signalling(*arguments):
        if when(*arguments) and next(calls) == call:
            os.kill(os.getpid(), signal.SIGUSR1)
        return method(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(pm.Stopped, match="holds the solve up to step"):
        patch.setattr(owner, name, signalling)
        pm.spectrum(source, method="moments", checkpoint=folder, **options)
    return read_state(folder).facts


def resumed(name, folder, **options):
    source, more, exact = case(name)
    result = pm.spectrum(source, method="moments", checkpoint=folder, **more, **options)
    assert result.info["resumes"] and np.abs(result.values - exact).max() < 1e-9
    return result.info


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ["real", "complex", "kicked", "brickwork"])
def test_a_stop_in_the_recurrence_loses_no_step(shared_path, name):
    facts = stop_at(MomentRecord, "append", 3, shared_path, case(name)[0])
    assert 0 < facts["steps"] < facts["goal"]
    info = resumed(name, shared_path)
    steps = info["moments"] // (1 if name == "brickwork" else 2)
    assert info["matvecs"] - facts["matvecs"] < 4 * (steps - facts["steps"]) + 12  # and a few to know the operator


def test_a_stop_among_the_bands_keeps_their_levels(tmp_path):
    facts = stop_at(recipe, "solve_band", 4, tmp_path, case("real")[0])
    assert facts["steps"] == facts["goal"] and 0 < len(facts["angles"]) < MODEL.size
    stop_at(recipe, "solve_band", 1, tmp_path, case("real")[0])
    assert np.isin(facts["angles"], read_state(tmp_path).facts["angles"]).all()
    resumed("real", tmp_path)


def test_a_stop_in_the_traces_of_a_function(tmp_path):
    source, more, _ = case("function")
    facts = stop_at(recipe, "more_traces", 5, tmp_path, source, **more)
    assert 0 < facts["traced"] < MODEL.size and not len(facts["open"])
    assert resumed("function", tmp_path)["matvecs"] - facts["matvecs"] < MODEL.size + 100 - facts["traced"]


@pytest.mark.parametrize("call", [1, 2])
def test_a_stop_after_columns_were_added(tmp_path, call):
    facts = stop_at(MomentRecord, "append", call, tmp_path, case("clean")[0], lambda _, moments: moments.shape[1] > 4)
    assert facts["block_size"] > 4 and bool(facts["steps"]) == (call > 1)
    assert resumed("clean", tmp_path)["block_size"] >= facts["block_size"]


def test_each_moment_is_written_once(tmp_path):
    stop_at(MomentRecord, "append", 4, tmp_path)
    *lasting, terms = read_state(tmp_path).panels
    stop_at(MomentRecord, "append", 2, tmp_path)
    assert read_state(tmp_path).panels[: len(lasting)] == lasting and lasting and terms.columns == 1 + 2 * 4


def test_another_request_is_refused(tmp_path):
    stop_at(MomentRecord, "append", 2, tmp_path)
    with pytest.raises(pm.InputError, match="made by spectrum"):
        pm.solve(MODEL, 10, checkpoint=tmp_path)
    for options, difference in [({"kernel": "petsc"}, "the kernel is compiled"), ({"tol": 1e-6}, "tol is")]:
        with pytest.raises(pm.InputError, match=difference):
            pm.spectrum(MODEL, checkpoint=tmp_path, **options)
    with pytest.raises(pm.InputError, match="Hamiltonian differs"):
        pm.spectrum(pm.models.xxz(10, 3.0, 2), checkpoint=tmp_path)


def test_the_time_limit(tmp_path):
    with pytest.raises(pm.Stopped, match="time limit"):
        pm.spectrum(MODEL, method="moments", checkpoint=tmp_path, time_limit=0)


@pytest.mark.slow
def test_a_kill_on_two_ranks_is_resumed_on_one(tmp_path):
    line = "spectrum -L 12 -W 3 --seed 1 --method moments --checkpoint saved --save-every 0 -o a.h5"
    killed = signalled(
        line, "SIGKILL", "polfed_mpi.solvers.methods.moments.recipe.transform_record", 2, ranks=2, cwd=tmp_path
    )
    assert killed.returncode and read_state(tmp_path / "saved").facts["steps"]
    finished = polfed(line, cwd=tmp_path)
    assert finished.returncode == 0 and "924 in" in finished.stdout and not (tmp_path / "saved").exists()
    result = pm.load(tmp_path / "a.h5")
    assert result.info["resumes"] == 1 and result.complete and 0 < result.residuals.max() < 1e-7
    assert np.abs(result.values - np.linalg.eigvalsh(chain(result.fields))).max() < 1e-8
    assert_refused(polfed(line, cwd=tmp_path), "a.h5", "--overwrite")
