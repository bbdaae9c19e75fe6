"""Spectra unlike a spin chain's: gaps, clusters, zero modes, many decades."""

import functools

import numpy as np
import pytest
from reference import METHODS, assert_eigenpairs, needs_mumps, needs_real
from scipy import sparse
from scipy.sparse.csgraph import laplacian

import polfed_mpi as pm
from polfed_mpi.models import Sm, Sp, Sz


def path(size):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size))


def graph(size, seed):
    random = np.random.default_rng(seed)
    links = sparse.csr_array((np.ones(3 * size), random.integers(size, size=(2, 3 * size))), shape=(size, size))
    return laplacian(links + links.T)


def star(size):
    links = sparse.csr_array((np.ones(size - 1), (np.zeros(size - 1, int), np.arange(1, size))), shape=(size, size))
    return laplacian(links + links.T)


def diagonal(*parts):
    return sparse.diags(np.random.default_rng(0).permutation(np.concatenate(parts)))


def rectangular_hopping():
    hops = sparse.random(300, 200, 0.03, random_state=1)
    return sparse.bmat([[None, hops], [hops.T, None]])


GAPPED = diagonal(np.linspace(-3, -1, 300), np.linspace(1.5, 4, 400))
CASES = {
    "graph, zero modes": (sparse.block_diag([graph(60, seed) for seed in range(9)]), 20, 0.0),
    "graph, interior": (graph(700, 1), 30, 6.0),
    "grid with degeneracies": (sparse.kronsum(path(24), path(24)), 40, 4.0),
    "star, inside its multiplet": (star(400), 10, 1.0),
    "stiffness, lowest": (path(600), 10, 2 - 2 * np.cos(np.pi / 601)),
    "stiffness squared, lowest": (path(300) @ path(300), 10, 1e-7),
    "stiffness squared, interior": (path(500) @ path(500), 20, 3.0),
    "diagonal": (diagonal(np.arange(800.0)), 25, 333.3),
    "identity": (sparse.identity(3000), 10, 1.0),
    "zero": (sparse.csr_array((500, 500)), 3, 0.0),
    "two levels": (diagonal(np.zeros(30), np.ones(300)), 40, 0.1),
    "middle of a gap": (GAPPED, 20, 0.25),
    "side of a gap": (GAPPED, 20, -0.3),
    "cluster": (diagonal(np.linspace(-1, 1, 500), 0.3 + 1e-9 * np.arange(12)), 30, 0.3),
    "chiral zero modes, some": (rectangular_hopping(), 10, 0.0),
    "zero modes in a continuum": (diagonal(np.zeros(1400), np.linspace(-1, 1.1, 200)), 10, 0.0),
    "chiral zero modes, all": (rectangular_hopping(), 130, 0.0),
    "an outlier": (diagonal(np.linspace(0, 1, 400), [100.0]), 20, 0.5),
    "decades, top": (diagonal(np.logspace(-8, 0, 600)), 15, 0.4),
    "large entries": (1e12 * graph(400, 2), 10, 5e12),
    "small entries": (1e-12 * graph(400, 2), 10, 5e-12),
    "far from zero": (graph(400, 2) + 1e4 * sparse.identity(400), 10, 1e4 + 5),
}
# Smaller or rougher spectra go from the band method to POLFED.
SUIT_A_BAND = {
    "large graph": (graph(1500, 1), 30, 6.0),
    "long stiffness squared": (path(1500) @ path(1500), 20, 3.0),
    "long diagonal, far from zero": (diagonal(1e9 + np.arange(2500.0)), 25, 1e9 + 1133.3),
}
CASES |= SUIT_A_BAND


@functools.cache
def levels_of(case):
    return np.ones(3000) if case == "identity" else np.linalg.eigvalsh(CASES[case][0].toarray())


@pytest.mark.parametrize(
    "method",
    [
        "polfed",
        pytest.param("dense", marks=pytest.mark.slow),
        pytest.param("band", marks=pytest.mark.slow),
        pytest.param("krylov-schur", marks=pytest.mark.slow),
        pytest.param("shift-invert", marks=[needs_mumps, pytest.mark.slow]),
    ],
)
@pytest.mark.parametrize("case", CASES)
def test_the_right_levels(case, method):
    matrix, nev, target = CASES[case]
    levels = levels_of(case)
    if case == "identity" and method == "dense":
        matrix, levels = sparse.identity(300), levels[:300]
    pairs = pm.solve(matrix, nev, target, method=method)
    assert_eigenpairs(pairs, matrix, nev, levels, target, tolerance=1e-10 * (np.ptp(levels) or 1))
    if method == "band" and case in SUIT_A_BAND:
        assert "snapshots" in pairs.info and "finished_by" not in pairs.info


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("case", ["graph, zero modes", "identity", "side of a gap", "chiral zero modes, all"])
def test_the_right_levels_in_parallel(case):
    test_the_right_levels(case, "polfed")


def crowded(name):
    """A matrix, its exact levels, and a target among levels that no practical filter resolves."""
    if name == "stiffness":
        return path(4000) @ path(4000), (2 * np.sin(np.pi * np.arange(1, 4001) / 8002)) ** 4, 1e-9
    levels, target = (
        (np.logspace(-12, 0, 1200), 1e-10) if name == "decades" else (np.r_[np.linspace(0, 1, 1200), 1e7], 0.5)
    )
    return diagonal(levels), levels, target


@pytest.mark.slow
def test_at_the_limit_of_the_filter_the_levels_are_right_or_refused():
    """Which of the two depends on how far SLEPc's version takes the bounds."""
    matrix, levels, target = crowded("stiffness")
    try:
        pairs = pm.solve(matrix, 10, target, method="polfed")
    except pm.SolverError as error:
        assert "--method shift-invert" in str(error)
    else:
        assert_eigenpairs(pairs, matrix, 10, levels, target, tolerance=1e-14 * levels[-1])


@pytest.mark.parametrize("name", ["decades", "outlier"])
@pytest.mark.slow
def test_polfed_points_crowded_levels_to_shift_invert(name):
    matrix, _, target = crowded(name)
    with pytest.raises(pm.SolverError, match=r"impractical.*--method shift-invert"):
        pm.solve(matrix, 10, target, method="polfed")


@needs_mumps
@pytest.mark.parametrize("name", ["decades", "stiffness", "outlier"])
def test_shift_invert_solves_crowded_levels(name):
    matrix, levels, target = crowded(name)
    pairs = pm.solve(matrix, 10, target, method="shift-invert")
    assert_eigenpairs(pairs, matrix, 10, levels, target, tolerance=1e-14 * levels[-1])


def flux_ring(L=10):
    hops = sum(0.5 * np.exp(0.3j) * Sp(i) * Sm((i + 1) % L) + 0.2j * Sp(i) * Sm((i + 2) % L) for i in range(L))
    return pm.models.spin_model(hops + hops.adjoint() + sum(np.sin(i * i) * Sz(i) for i in range(L)), L, L // 2)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("method", METHODS)
def test_complex_hermitian(method):
    model = flux_ring()
    assert_eigenpairs(pm.solve(model, 30, method=method), model.to_scipy(), 30)


def test_complex_in_single_precision_and_matrix_free():
    matrix = flux_ring().to_scipy()
    assert_eigenpairs(pm.solve(matrix, 30, precision="single"), matrix, 30, tolerance=1e-9, residual=1e-5)
    assert_eigenpairs(pm.solve(matrix.dot, 30, size=252, method="polfed"), matrix, 30)


@pytest.mark.parametrize("method", METHODS)
def test_a_real_matrix_has_real_vectors_on_any_build(method):
    assert pm.solve(graph(200, 1).astype(complex), 5, method=method).vectors.dtype == float


@needs_real
@pytest.mark.ranks(1, 2)
def test_a_real_petsc_never_drops_an_imaginary_part():
    pytest.importorskip("petsc4py")
    matrix = flux_ring().to_scipy()
    for source in (flux_ring(), matrix, matrix.toarray(), matrix.dot, matrix.real + 1e-30j * matrix.imag):
        with pytest.raises(pm.InputError, match="built for real numbers"):
            pm.solve(source, 5, size=252, backend="petsc")
        assert pm.solve(source, 5, size=252).info["backend"] == "embedded"
