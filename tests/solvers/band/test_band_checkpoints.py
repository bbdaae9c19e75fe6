"""Stopping the band method at every stage, and going on."""

import functools
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from band_example import example
from launch import polfed, signal_at, signalled
from reference import assert_eigenpairs, assert_nearest
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi.solvers.methods.band.chebyshev import ChebyshevRecurrence
from polfed_mpi.solvers.methods.band.parts import Parts
from polfed_mpi.solvers.steps.lanczos import BlockLanczos
from polfed_mpi.storage.checkpoints.files import read_state

MODEL, NEV = pm.models.xxz(13, 3.0, 1), 60
STAGES = {
    "prefilter": (ChebyshevRecurrence, "filter", 3),
    "record": (ChebyshevRecurrence, "advance", 50),
    "small eigenproblems": (Parts, "solve", 1),
    "check": (ChebyshevRecurrence, "none_missing", 1),
}


def reference():
    _, matrix, levels = example()
    return matrix, NEV, levels


@functools.cache
def products_without_a_stop():
    return pm.solve(MODEL, NEV, method="band", block_size=4).info["matvecs"]


def stop_at(owner, name, call, folder, source=MODEL, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(pm.Stopped, match="holds the solve up to"):
        signal_at(patch, owner, name, call)
        pm.solve(source, NEV, checkpoint=folder, **{"method": "band", "block_size": 4} | options)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.slow
def test_no_stage_is_repeated(shared_path, stage):
    stop_at(*STAGES[stage], shared_path)
    assert read_state(shared_path).facts["is_formed"] == (stage in ("small eigenproblems", "check"))
    pairs = pm.solve(MODEL, NEV, checkpoint=shared_path, block_size=4)
    assert pairs.info["method"] == "band" and pairs.info["resumes"] == 1 and "finished_by" not in pairs.info
    assert_eigenpairs(pairs, *reference())
    # Measuring the vectors again, or sketching the snapshots again, takes a product each.
    assert pairs.info["matvecs"] < products_without_a_stop() + 500


def test_a_save_writes_only_what_is_new(tmp_path):
    stop_at(ChebyshevRecurrence, "advance", 50, tmp_path)
    *lasting, terms = read_state(tmp_path).panels
    stop_at(ChebyshevRecurrence, "advance", 20, tmp_path)
    later = read_state(tmp_path).panels
    assert later[: len(lasting)] == lasting and terms not in later
    assert sum(panel.columns for panel in later[len(lasting) :]) == 19 * 4 + terms.columns


def test_a_stop_after_polfed_has_taken_over(tmp_path):
    smooth, _, levels = reference()
    matrix = sparse.block_diag([smooth, -1.0 * sparse.identity(9)], "csr")
    stop_at(BlockLanczos, "step", 5, tmp_path, matrix, target=-1.01)
    pairs = pm.solve(matrix, NEV, -1.01, method="band", block_size=4, checkpoint=tmp_path)
    assert (pairs.info["method"], pairs.info["finished_by"], pairs.info["resumes"]) == ("band", "polfed", 1)
    assert_eigenpairs(pairs, matrix, NEV, np.sort(np.r_[levels, [-1.0] * 9]), -1.01)


def test_polfed_refuses_a_bands_checkpoint_and_leaves_it(tmp_path):
    stop_at(ChebyshevRecurrence, "advance", 10, tmp_path)
    before = read_state(tmp_path).panels
    with pytest.raises(pm.InputError, match="by the method band"):
        pm.solve(MODEL, NEV, method="polfed", block_size=4, checkpoint=tmp_path)
    assert read_state(tmp_path).panels == before


def test_a_released_checkpoint_goes_on_by_polfed(monkeypatch, tmp_path):
    monkeypatch.setattr("polfed_mpi.solvers.methods.choice._BAND_BREAK_EVEN", 1)
    folder = shutil.copytree(Path(__file__).parents[2] / "released" / "checkpoint-v1", tmp_path / "saved")
    info = pm.solve(pm.models.xxz(10, 3.0, 1), 10, checkpoint=folder).info
    assert (info["method"], info["resumes"]) == ("polfed", 1)


@pytest.mark.slow
def test_a_kill_on_two_ranks_is_resumed_on_one_with_scratch(tmp_path):
    line = f"solve -L 13 -W 3 --seed 1 --nev {NEV} --method band --checkpoint saved --save-every 0 -q -o a.h5"
    killed = signalled(
        line,
        "SIGKILL",
        "polfed_mpi.solvers.methods.band.chebyshev:ChebyshevRecurrence.advance",
        40,
        ranks=2,
        cwd=tmp_path,
    )
    assert killed.returncode and read_state(tmp_path / "saved").facts["stored"]
    finished = polfed(line, "--scratch", "s", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    with h5py.File(tmp_path / "a.h5") as result:
        levels = reference()[2]
        assert result.attrs["resumes"] == 1 and "finished_by" not in result.attrs
        assert_nearest(result["eigenvalues"][:], levels, (levels[0] + levels[-1]) / 2, NEV)
