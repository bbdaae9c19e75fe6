"""Sizes beyond dense diagonalization, against exact results and published values."""

import numpy as np
import pytest
from reference import PETSc, assert_nearest, free_fermion_levels, needs_mumps, needs_real
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.backends.choice import choose_backend
from polfed_mpi.filtering.bounds import find_bounds
from polfed_mpi.models.problem import as_problem


@pytest.mark.slow
@needs_real
@pytest.mark.ranks(2)
def test_the_open_xx_chain_at_18_sites_against_free_fermions():
    model = pm.models.xxz(18, 1.0, 2, delta=0.0, boundary="open")
    levels = free_fermion_levels(model.fields)
    assert_nearest(pm.solve(model, 300).values, levels, (levels[0] + levels[-1]) / 2, 300)


def levels_below(model, shift):
    """By Sylvester's law of inertia."""
    pytest.importorskip("petsc4py")
    mat = as_problem(model).build(choose_backend("petsc", False)).matrix.mat
    mat.shift(-shift)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(mat.comm)
    pc.setOperators(mat)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    for control, value in ((13, 1), (24, 1), (14, 200)):
        pc.getFactorMatrix().setMumpsIcntl(control, value)
    pc.setUp()
    below, at, _ = pc.getFactorMatrix().getInertia()
    pc.destroy()
    mat.destroy()
    assert at == 0
    return below


@needs_real
@needs_mumps
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("name", "L", "W"), [pytest.param("xxz", 16, 3.0, marks=pytest.mark.slow), ("j1j2", 14, 15.0), ("xxz", 14, 0.5)]
)
@pytest.mark.slow
def test_level_counts_against_mumps_inertia(name, L, W):
    model = getattr(pm.models, name)(L, W, 1)
    pairs = pm.solve(model, 200, method="polfed")
    target = pairs.info["target"]
    radius = np.abs(pairs.values - target).max() + 1e-8
    assert levels_below(model, target + radius) - levels_below(model, target - radius) == 200


@pytest.mark.parametrize(
    ("L", "boundary", "ground_energy"),
    [
        (16, "periodic", -7.1422963606167773),  # HPhi's gallery
        (20, "periodic", -35.61754611950579 / 4),  # VarBench
        pytest.param(20, "open", -34.72989333759587 / 4, marks=pytest.mark.slow),
    ],
)
def test_bounds_of_the_clean_heisenberg_chain(L, boundary, ground_energy):
    bounds = find_bounds(as_problem(pm.models.xxz(L, boundary=boundary)).build(BACKEND))
    assert bounds.lowest == pytest.approx(ground_energy, abs=1e-11)
    assert bounds.highest == pytest.approx((L - (boundary == "open")) / 4, abs=1e-11)
