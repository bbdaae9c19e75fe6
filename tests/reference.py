"""Matrices and spectra built without the package, from Kronecker products and LAPACK."""

import functools
import itertools

import numpy as np
import pytest
from scipy import sparse

try:
    from petsc4py import PETSc
except ImportError:  # as after a plain pip install
    PETSc = None

COMPLEX_BUILD = PETSc is not None and np.dtype(PETSc.ScalarType).kind == "c"
needs_petsc4py = pytest.mark.skipif(PETSc is None, reason="needs petsc4py")
needs_real = pytest.mark.skipif(COMPLEX_BUILD, reason="needs a real build of PETSc")
needs_mumps = pytest.mark.skipif(
    PETSc is not None and not PETSc.Sys.hasExternalPackage("mumps"), reason="this PETSc lacks MUMPS"
)
METHODS = ["polfed", "krylov-schur", pytest.param("shift-invert", marks=needs_mumps), "dense"]

# Index 0 is down and 1 is up.
SPIN = {
    "x": np.array([[0, 0.5], [0.5, 0]]),
    "y": np.array([[0, 0.5j], [-0.5j, 0]]),
    "z": np.array([[-0.5, 0], [0, 0.5]]),
    "p": np.array([[0, 0], [1.0, 0]]),
    "m": np.array([[0, 1.0], [0, 0]]),
}


@functools.cache
def spin(kind, site, L):
    """Site 0 is the lowest bit, so it is the last factor."""
    return sparse.kron(sparse.kron(sparse.identity(2 ** (L - 1 - site)), SPIN[kind]), sparse.identity(2**site), "csr")


def sector_states(L, nup):
    return [state for state in range(2**L) if nup is None or state.bit_count() == nup]


def restricted(matrix, L, nup):
    states = sector_states(L, nup)
    return np.real_if_close(sparse.csr_matrix(matrix)[states][:, states].toarray())


def zeeman(fields):
    return sum(h * spin("z", site, len(fields)) for site, h in enumerate(fields))


def xxz_on_bonds(bonds, delta, fields, nup):
    L, matrix = len(fields), zeeman(fields)
    for (i, j, coupling), (kind, weight) in itertools.product(bonds, (("x", 1), ("y", 1), ("z", delta))):
        matrix = matrix + coupling * weight * spin(kind, i, L) @ spin(kind, j, L)
    return restricted(matrix, L, nup)


def chain(fields, delta=1.0, j2=0.0, boundary="periodic", nup="half"):
    L = len(fields)
    bonds = [
        (i, (i + distance) % L, coupling)
        for distance, coupling in ((1, 1.0), (2, j2))
        for i in range(L)
        if boundary == "periodic" or i + distance < L
    ]
    return xxz_on_bonds(bonds, delta, fields, L // 2 if nup == "half" else nup)


def free_fermion_levels(fields):
    """The open XX chain at half filling, by the Jordan–Wigner transformation."""
    L = len(fields)
    orbitals = np.linalg.eigvalsh(np.diag(fields) + 0.5 * (np.eye(L, k=1) + np.eye(L, k=-1)))
    return np.sort([sum(filled) for filled in itertools.combinations(orbitals, L // 2)]) - sum(fields) / 2


def assert_nearest(values, levels, target, nev, tolerance=1e-10):
    """`values` are nev consecutive levels, and no level is nearer the target. Ties may go either way."""
    assert len(values) == nev
    windows = np.lib.stride_tricks.sliding_window_view(levels, nev)
    matching = np.flatnonzero(np.abs(windows[:, 0] - values[0]) <= tolerance)
    assert any(np.abs(windows[first] - values).max() <= tolerance for first in matching)
    nearest = np.sort(np.abs(levels - target))[:nev]
    np.testing.assert_allclose(np.sort(np.abs(values - target)), nearest, rtol=0, atol=tolerance)


def whole_vectors(pairs):
    return np.column_stack([pairs.whole_vector(index) for index in range(len(pairs.values))])


def assert_eigenpairs(pairs, matrix, nev, levels=None, target=None, tolerance=1e-10, residual=1e-10):
    """Checks values, vectors and reported residuals against an independent matrix."""
    if levels is None:
        levels = np.linalg.eigvalsh(matrix.toarray() if sparse.issparse(matrix) else matrix)
    half_width = np.ptp(levels) / 2 or abs(levels[0]) or 1.0
    assert_nearest(pairs.values, levels, (levels[0] + levels[-1]) / 2 if target is None else target, nev, tolerance)
    vectors = whole_vectors(pairs)
    residuals = np.linalg.norm(matrix @ vectors - vectors * pairs.values, axis=0)
    assert residuals.max() <= residual * half_width
    np.testing.assert_allclose(pairs.residuals, residuals, rtol=1e-3, atol=1e-13 * np.abs(levels).max() + 1e-300)
    assert np.abs(vectors.conj().T @ vectors - np.eye(nev)).max() < 1e-9
    assert pairs.complete
