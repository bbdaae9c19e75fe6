"""POLFED's options, its grids, and its recovery from bad plans."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from reference import assert_eigenpairs, chain, whole_vectors
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.filtering.bounds import find_bounds
from polfed_mpi.parallel.layout import RandomBlocks, RowLayout
from polfed_mpi.parallel.node import resident_bytes
from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.solvers.vectors.basis import KrylovBasis, block_qr

MODEL = pm.models.xxz(12, 3.0, 4)


@functools.cache
def reference():
    matrix = chain(MODEL.fields)
    return matrix, np.linalg.eigvalsh(matrix)


def solved(nev=60, method="polfed", residual=1e-10, **options):
    pairs = pm.solve(MODEL, nev, method=method, **options)
    matrix, levels = reference()
    assert_eigenpairs(pairs, matrix, nev, levels, residual=residual)
    return pairs


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.slow
def test_all_grids_give_the_result_of_one_rank(comm, threads):
    alone = pm.solve(MODEL, 30, method="polfed", comm=MPI.COMM_SELF)
    for grid in {1: ["1x1"], 2: ["2x1", "1x2"], 3: ["3x1", "1x3"], 4: ["2x2"]}[comm.size]:
        pairs = solved(30, grid=grid, threads=threads)
        assert pairs.info["grid"] == grid
        assert pairs.vectors.shape == (924 // comm.size, 30)
        np.testing.assert_allclose(pairs.values, alone.values, rtol=0, atol=1e-12)
        np.testing.assert_allclose(np.abs(np.sum(whole_vectors(pairs) * alone.vectors, axis=0)), 1, atol=1e-10)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "override",
    [
        {"cutoff": 0.17},
        {"cutoff": 0.9},
        {"order": 40},
        {"block_size": 1},
        {"block_size": 7},
        {"block_size": 24},
        {"kernel": "petsc"},
    ],
    ids=str,
)
def test_overrides(override):
    assert override.items() <= solved(**override).info.items()


def test_the_papers_cutoff_puts_nev_levels_above_it():
    from polfed_mpi.filtering.polynomial import FilterPolynomial

    info, levels = solved(150, cutoff=0.17).info, reference()[1]
    filtered = FilterPolynomial(0.0, info["order"])((levels - info["target"]) / (np.ptp(levels) / 2))
    assert (filtered >= 0.17).sum() == pytest.approx(150, rel=0.12)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["polfed", "krylov-schur"])
def test_a_window_with_too_few_levels_is_widened(method):
    assert solved(method=method, order=400).info["order"] < 400


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["polfed", "krylov-schur"])
@pytest.mark.parametrize("order", [None, 50])
def test_bounds_inside_the_spectrum_are_widened_about_the_same_middle(monkeypatch, method, order):
    def too_narrow(hamiltonian):
        true = find_bounds(hamiltonian)
        return replace(true, lowest=true.lowest + 1, highest=true.highest - 1)

    monkeypatch.setattr("polfed_mpi.solvers.systems.hermitian.find_bounds", too_narrow)
    solved(method=method, order=order)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.slow
def test_thick_restart(monkeypatch, precision):
    options = {"block_size": 4, "precision": precision, "residual": 1e-10 if precision == "double" else 1e-5}
    free = solved(200, **options).info
    sizes, append = [], KrylovBasis.append
    monkeypatch.setattr(KrylovBasis, "append", lambda basis, block: (append(basis, block), sizes.append(basis.size)))
    monkeypatch.setattr("polfed_mpi.solvers.methods.polfed.recipe.basis_capacity", lambda job, block_size: 310)
    capped = solved(200, **options).info
    assert max(sizes) <= 310 < free["lanczos_vectors"]
    assert capped["restarts"] > 0
    assert capped["matvecs"] < 1.5 * free["matvecs"]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["polfed", "krylov-schur"])
@pytest.mark.parametrize(("name", "W"), [("xxz", 0.0), ("xxz", 3.0), ("j1j2", 15.0)])
@pytest.mark.slow
def test_single_precision_keeps_the_eigenvalues(name, W, method):
    model = getattr(pm.models, name)(12, W, 1)
    pairs = pm.solve(model, 60, method=method, precision="single")
    matrix = chain(model.fields) if name == "xxz" else chain(model.fields, 0.55, 1.0)
    assert_eigenpairs(pairs, matrix, 60, tolerance=1e-9, residual=1e-5)
    assert pairs.residuals.max() > 1e-9  # so the filter did run in float32


def test_tolerances():
    assert solved(tol=1e-13, residual=1e-13).info["matvecs"] > solved().info["matvecs"]


def test_the_count_of_products_is_that_of_calls():
    matrix, calls = MODEL.to_scipy(), []
    pairs = pm.solve(lambda block: calls.append(block.shape[1]) or matrix @ block, 30, method="polfed", size=924)
    assert pairs.info["matvecs"] == pytest.approx(sum(calls), abs=10)


@pytest.mark.slow
def test_auto_takes_dense_only_for_small_matrices_or_most_of_the_spectrum():
    def method(L, nev, **options):
        return pm.solve(pm.models.xxz(L, 3.0), nev, **options).info["method"]

    assert [method(10, 5), method(13, 900), method(14, 20), method(10, 5, cutoff=0.3)] == [
        "dense",
        "dense",
        "polfed",
        "polfed",
    ]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("rows", [4, 50])
def test_block_qr_at_any_condition_number(comm, rows):
    layout = RowLayout.even(comm, rows)
    block = RandomBlocks(layout, 0).draw(4) @ np.vander(np.logspace(0, -15, 4))
    block[:, 3] = block[:, 1]
    q, r = block_qr(layout, block)
    np.testing.assert_allclose(layout.inner(q, q), np.eye(4), atol=1e-14)
    np.testing.assert_allclose(q @ r, block, atol=1e-14)


def test_handing_over_the_vectors_does_not_double_the_memory(comm):
    basis = KrylovBasis(RowLayout.even(comm, 100_000), BACKEND)
    for column in range(128):
        basis.append(np.full((100_000, 1), float(column)))
    before, chosen = resident_bytes(), np.r_[126:0:-2, 1:128:2]
    vectors = basis.release(chosen, real=True)
    assert resident_bytes() - before < vectors.nbytes / 4
    assert (vectors == chosen).all()


@pytest.mark.ranks(2)
def test_waste_is_warned_of(comm, recwarn):
    solved(10, grid="2x1")
    warnings = " ".join(str(warning.message) for warning in recwarn)
    assert ("too little work" in warnings) == (comm.rank == 0)
