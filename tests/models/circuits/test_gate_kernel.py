"""Random circuits on every path of the kernel, against Kronecker products and index arithmetic."""

import ctypes
import platform
from pathlib import Path

import numpy as np
import pytest
from floquet_reference import SIGMA_X, circuit_matrix, haar
from launch import run

from polfed_mpi.models import circuit, kicked_ising
from polfed_mpi.models.circuits import gate_kernel, passes
from polfed_mpi.models.circuits.evolution import aligned_zeros
from polfed_mpi.parallel.compiled import paths_of

PATHS = paths_of(gate_kernel._library())


def random_gates(random, L, count):
    def phases(size):
        return np.diag(np.exp(1j * random.uniform(0, 7, size)))

    nearly_a_flip = 1e-9 * np.eye(2) + 1j * SIGMA_X
    makers = [
        lambda: haar(random, 2), lambda: phases(2), lambda: SIGMA_X, lambda: nearly_a_flip,
        lambda: haar(random, 4), lambda: phases(4), lambda: np.eye(4)[[0, 3, 2, 1]],
    ]  # fmt: skip
    matrices = [makers[kind]() for kind in random.choice(7, count, p=random.dirichlet(np.ones(7)))]
    return [(matrix, tuple(random.choice(L, len(matrix) // 2, replace=False))) for matrix in matrices]


def one_by_one(gates, vectors):
    states = np.arange(vectors.shape[1])
    for matrix, sites in gates:
        rows = sum((states >> site & 1) << bit for bit, site in enumerate(sites))
        others = states & ~sum(1 << site for site in sites)
        sources = [others | sum((k >> bit & 1) << site for bit, site in enumerate(sites)) for k in range(len(matrix))]
        vectors = sum(matrix[rows, k] * vectors[:, source] for k, source in enumerate(sources))
    return vectors


def assert_evolves(L, gates, count=1, **how):
    random = np.random.default_rng(0)
    powers, weights = [random.normal(size=(count, 2 * 2**L)).view(complex)], random.normal(size=6).view(complex)
    for _ in weights:
        powers.append(one_by_one(gates, powers[-1]))
    model, vectors = circuit(L, gates), powers[0].copy()
    total = model.evolution(**how).series(vectors, weights)
    np.testing.assert_allclose(total, np.tensordot(weights, powers[1:], 1), rtol=0, atol=1e-12)
    np.testing.assert_allclose(vectors, powers[3], rtol=0, atol=1e-12)
    inverse = model.evolution(inverse=True, **how)
    for steps, left in ((0, 3), (1, 2), (2, 0)):
        inverse.advance(vectors, steps)
        np.testing.assert_allclose(vectors, powers[left], rtol=0, atol=1e-12)


def assert_random_circuits_evolve(**how):
    random = np.random.default_rng(1)
    for L in (6, 7, 9, 10):
        for count in (1, 5, 30):
            assert_evolves(L, random_gates(random, L, count), **how)
        assert_evolves(L, kicked_ising(L, g=random.uniform(-3, 3, L), J=0.7).gates, **how)
    assert_evolves(6, [(haar(random, 4), sites) for sites in ((0, 1), (2, 0), (1, 5), (4, 3), (1, 0))], **how)


@pytest.mark.parametrize("L", [2, 5, 6])
def test_the_order_of_gates_and_of_their_bits(L):
    gates = random_gates(np.random.default_rng(L), L, 25)
    np.testing.assert_allclose(circuit(L, gates) @ np.eye(2**L), circuit_matrix(L, gates), rtol=0, atol=1e-13)


def test_the_numpy_path():
    assert_random_circuits_evolve(compiled=False)


@pytest.mark.parametrize("path", PATHS)
def test_every_instruction_set_on_many_small_tiles(monkeypatch, path):
    monkeypatch.setenv("POLFED_MPI_SIMD", path)
    for name, sites in {"PAGE_SITES": 2, "_FIRST_CACHE_SITES": 6, "_SECOND_CACHE_SITES": 8}.items():
        monkeypatch.setattr(passes, name, sites)
    assert kicked_ising(6, 1).evolution().name == path
    assert_random_circuits_evolve()


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("size", "left", "right", "threads"), [(5, 1, 1, 1), (4500, 7, 3, 2), (0, 2, 2, 1)])
def test_overlaps(monkeypatch, path, size, left, right, threads):
    monkeypatch.setenv("POLFED_MPI_SIMD", path)
    terms = gate_kernel.padded_zeros(left + right, size)
    overlaps = gate_kernel.overlaps_of(terms[:left], terms[left:], threads)
    terms[:, :size] = np.random.default_rng(0).normal(size=(left + right, 2 * size)).view(complex)
    np.testing.assert_allclose(overlaps(), terms[:left] @ terms[left:].T, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("L", "count", "threads"), [(16, 1, 1), (13, 3, 2), (13, 1, 3)])
def test_threads_and_the_real_tiles(L, count, threads):
    gates = random_gates(np.random.default_rng(L), L, 6) + kicked_ising(L, 2).gates[2 * L - 3 :]
    assert_evolves(L, gates, count, threads=threads)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64" or "avx512" in PATHS, reason="for x86 without AVX-512")
def test_the_avx512_code_on_narrower_registers(monkeypatch, tmp_path):
    source, library = Path(gate_kernel.__file__).with_name("_gates.c"), tmp_path / "emulated.so"
    built = run("cc", "-O1", "-shared", "-fPIC", "-DPOLFED_EMULATE_AVX512", source, "-o", library)
    assert built.returncode == 0, built.stderr
    monkeypatch.setattr(gate_kernel, "_library", lambda: ctypes.CDLL(library))
    monkeypatch.setattr(gate_kernel, "path_for", lambda _: "avx512")
    assert_random_circuits_evolve()


@pytest.mark.parametrize("g", [0.4, np.pi / 2, np.pi / 2 - 2e-4])
def test_the_length_lasts_for_many_periods(g):
    vectors = aligned_zeros(1, 2**8)
    vectors[0, 5] = 1
    kicked_ising(8, g=g, J=0.9).evolution().advance(vectors, 20000)
    assert abs(np.linalg.norm(vectors) - 1) < 1e-10
