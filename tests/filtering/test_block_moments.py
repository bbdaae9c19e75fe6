"""The block moments on every path, against the sum over eigenvectors."""

import functools

import numpy as np
import pytest
from reference import chain

from polfed_mpi.backends.choice import choose_backend
from polfed_mpi.filtering import kernel, packing
from polfed_mpi.filtering.block_moments import ChebyshevMoments
from polfed_mpi.filtering.bounds import Bounds, SpectrumEscaped
from polfed_mpi.filtering.engine import Engine, EngineSettings
from polfed_mpi.models.problem import as_problem


@functools.cache
def example(kind):
    random = np.random.default_rng(5)
    matrix = chain(random.uniform(-2, 2, 9))
    if kind == "complex":
        upper = np.triu(matrix, 1) * np.exp(1j * random.normal(size=matrix.shape))
        matrix = upper + upper.conj().T + np.diag(matrix.diagonal())
    return matrix, *np.linalg.eigh(matrix)


@pytest.fixture(autouse=True)
def several_tiles(monkeypatch):
    monkeypatch.setattr(packing, "_FEWEST_SLICES_IN_TILE", 5)


def measured(kind, columns, *, matrix_free=False, shrink=1.0, **settings):
    """Returns the moments, taken in uneven stretches with a change of hands, and their exact values."""
    matrix, levels, vectors = example(kind)
    problem = as_problem(matrix.__matmul__, size=len(matrix)) if matrix_free else as_problem(matrix)
    hamiltonian = problem.build(choose_backend("auto", kind == "complex"))
    bounds, layout = Bounds(shrink * levels[0], shrink * levels[-1]), hamiltonian.layout
    start = np.random.default_rng(0).normal(size=(len(levels), columns))
    engine = Engine(hamiltonian, bounds, EngineSettings(**settings))
    try:
        first = ChebyshevMoments(hamiltonian, engine, start[layout.start : layout.stop])
        moments = np.concatenate([first.zeroth[None], first.advance(1), first.advance(4)])
        terms = first.terms()
        second = ChebyshevMoments(hamiltonian, engine, start[layout.start : layout.stop])
        second.restore(first.steps, terms, moments[:2])
        moments = np.concatenate([moments, second.advance(7)])
        assert hamiltonian.products == 12 * columns
    finally:
        engine.destroy()
        hamiltonian.destroy()
    amplitudes, angles = start.T @ vectors, np.arccos(bounds.rescaled(levels))
    return moments, np.einsum("in,kn,jn->kij", amplitudes, np.cos(np.outer(range(25), angles)), amplitudes.conj())


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("path", kernel.available_paths())
def test_moments_on_every_instruction_set(monkeypatch, path, kind):
    monkeypatch.setenv("POLFED_MPI_SIMD", path)
    for columns, wide in [(4, False), (3, False), (8, True), (6, True)]:
        np.testing.assert_allclose(*measured(kind, columns, wide=wide), rtol=0, atol=1e-11)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_moments_on_every_grid_and_without_the_kernel(comm, kind):
    ways = [{"threads": 2}, {"column_groups": comm.size}, {"compiled": False}]
    for way in [*ways, {"matrix_free": True, "column_groups": comm.size}]:
        for columns in (2, 4, 11):
            np.testing.assert_allclose(*measured(kind, columns, **way), rtol=0, atol=1e-11)


def test_threads_do_not_change_a_bit_of_the_moments():
    alone = measured("real", 4)[0]
    assert all(np.array_equal(measured("real", 4, threads=threads)[0], alone) for threads in (2, 3))


def test_a_level_outside_the_bounds_is_noticed():
    with pytest.raises(SpectrumEscaped):
        measured("real", 4, shrink=0.7)
