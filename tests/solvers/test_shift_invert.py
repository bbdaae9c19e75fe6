"""The failures of MUMPS."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import polfed
from reference import PETSc, assert_eigenpairs, assert_nearest, chain, free_fermion_levels, needs_mumps
from under_test import needs_petsc

import polfed_mpi as pm
from polfed_mpi.solvers.methods import shift_invert

pytest.importorskip("petsc4py")
mumps = pytest.importorskip("polfed_mpi.backends.petsc.mumps")
pytestmark = [needs_petsc, needs_mumps, pytest.mark.ranks(1, 2)]
MODEL = pm.models.xxz(12, 0.5, 1)


@pytest.mark.slow
def test_too_little_workspace_is_retried():
    starved = "-st_mat_mumps_icntl_23 0 -st_mat_mumps_icntl_14 1 -st_mat_mumps_cntl_1 0.5"
    pairs = pm.solve(pm.models.xxz(13, 0.5, 1, delta=0.0), 10, method="shift-invert", petsc_options=starved)
    assert pairs.info["workspace_retries"] > 0
    assert_eigenpairs(pairs, chain(pairs.fields, delta=0.0), 10)


def test_factors_beyond_the_memory_are_refused_with_their_size():
    with pytest.raises(pm.InputError, match=r"error -19\), and estimates that it needs \d+.* MiB.*--method polfed"):
        pm.solve(pm.models.xxz(15, 1.0), 10, method="shift-invert", petsc_options="-st_mat_mumps_icntl_23 1")


def test_a_failed_allocation_is_explained():
    assert "lacks memory for the factors (error -13), and estimates that it needs 2 GiB" in str(
        mumps.explain(-13, 2 << 30)
    )


@pytest.mark.parametrize("offset", [0.0, 1e-13, 1e-10])
def test_a_shift_on_a_level_moves_but_the_target_stays(offset):
    matrix = np.diag(np.arange(-100.0, 101))
    pairs = pm.solve(matrix, 9, 7 + offset, method="shift-invert")
    assert_eigenpairs(pairs, matrix, 9, target=7 + offset)
    assert pairs.info["target"] == 7 + offset
    assert offset or pairs.info["shift"] != 7


def test_there_is_just_one_factorization_even_with_later_searches(monkeypatch):
    verdicts = iter([False])
    monkeypatch.setattr(shift_invert, "nothing_beyond", lambda *arguments: next(verdicts, True))
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatCholFctrNum")
    before = event.getPerfInfo()["count"]
    pairs = pm.solve(MODEL, 10, method="shift-invert")
    assert pairs.info["rounds"] > 1
    assert event.getPerfInfo()["count"] == before + 1


@pytest.mark.slow
def test_options_reach_slepc_and_mumps_and_do_not_linger():
    pairs = pm.solve(MODEL, 10, method="shift-invert", petsc_options="-st_mat_mumps_icntl_7 6")
    assert pairs.info["ordering"] == "QAMD"
    assert not PETSc.Options().hasName("st_mat_mumps_icntl_7")
    sloppy = pm.solve(MODEL, 100, method="shift-invert", petsc_options="-eps_tol 1e-4 -eps_ncv 130 -eps_mpd 130")
    assert sloppy.info["rounds"] > 1 == pairs.info["rounds"]
    assert_eigenpairs(sloppy, chain(MODEL.fields), 100)


def test_a_misspelt_petsc_value_is_bad_input():
    with pytest.raises(pm.InputError, match="nonesuch"):
        pm.solve(MODEL, 10, method="shift-invert", petsc_options="-eps_type nonesuch")


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "-st_mat_mumps_icntl_35 2 -st_mat_mumps_cntl_7 1e-15"])
def test_nested_dissection_and_low_rank_blocks(comm, tmp_path, options):
    if comm.size > 1:
        pytest.skip("starts a program of its own, in which nothing has loaded PETSc yet")
    line = "solve -L 15 -W 3 --delta 0 --boundary open --nev 5 --target 0.3 --method shift-invert -o a.h5"
    assert polfed(line, f"--petsc-options={options}", cwd=tmp_path).returncode == 0
    has_twin = "/petscdir/petsc3" in PETSc.__file__ and any(Path("/usr/lib").glob("*/libdmumps_ptscotch*"))
    with h5py.File(tmp_path / "a.h5") as result:
        assert_nearest(result["eigenvalues"][:], free_fermion_levels(result["fields"][:]), 0.3, 5)
        assert options or not has_twin or result.attrs["ordering"] in ("SCOTCH", "METIS")
