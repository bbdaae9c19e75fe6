"""What observables take for vectors, models, operators and sites."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi import models, observables


@pytest.fixture(scope="module")
def pairs():
    return pm.solve(models.xxz(6, 1.0, 1, nup=2), 3)


def test_a_model_cannot_override_the_basis_of_the_pairs(pairs):
    for other in (models.xxz(6, nup=4), models.xxz(15, nup=1)):
        assert other.size == 15
        for function in (observables.sz, observables.entropy, observables.densities):
            with pytest.raises(pm.InputError, match="know their basis"):
                function(pairs, model=other)
    np.testing.assert_allclose(observables.sz(pairs, model=models.j1j2(6, nup=2)).sum(axis=1), -1)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda matrix: SimpleNamespace(tocsr=lambda: sparse.csr_matrix(matrix)),
        lambda matrix: SimpleNamespace(full=lambda: matrix),
        lambda matrix: SimpleNamespace(to_matrix=lambda: matrix),
    ],
    ids=["QuSpin", "QuTiP", "Qiskit"],
)
def test_operators_and_kets_of_other_libraries(pairs, disguise):
    operator, vectors = np.random.default_rng(0).normal(size=(15, 15)), pairs.vectors
    expected = vectors.T @ operator @ vectors
    np.testing.assert_allclose(observables.matrix_elements(pairs, disguise(operator)), expected, atol=1e-13)
    assert observables.expectation(disguise(vectors[:, 1:2]), disguise(operator)) == pytest.approx([expected[1, 1]])


def test_a_list_of_kets_and_a_bra():
    vectors = np.array([[1, 1j], [1, -1j]]) / 2**0.5
    pauli_y = np.array([[0, -1j], [1j, 0]])
    kets = [SimpleNamespace(full=lambda vector=vector: vector[:, None]) for vector in vectors]
    assert observables.expectation(kets, pauli_y) == pytest.approx([1, -1])
    bra = SimpleNamespace(full=lambda: vectors[:1].conj(), isbra=True)
    assert observables.expectation(bra, pauli_y) == pytest.approx([1])


def test_sites_in_any_collection_but_a_dict(pairs):
    expected = observables.entropy(pairs, sites=[0, 2, 4])
    for sites in ({4, 0, 2}, range(0, 6, 2), iter([2, 0, 4]), np.array([4, 2, 0], np.uint8)):
        np.testing.assert_array_equal(observables.entropy(pairs, sites=sites), expected)
    for sites in ({0: False, 2: True}, [True, False], [10**400], "02"):
        with pytest.raises(pm.InputError, match="site"):
            observables.entropy(pairs, sites=sites)


@pytest.mark.parametrize("index", [3, 1.5, 10**400])
def test_a_vector_that_is_not_there(pairs, index):
    with pytest.raises(pm.InputError, match="no eigenvector"):
        pairs.whole_vector(index)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("adjoint", "imaginary"), [(1, 0), (1, 1j), (0, 0), (0, 1j)])
def test_a_matrix_free_operator(adjoint, imaginary):
    pairs = pm.solve(models.xxz(6, W=1.0), nev=5)
    one, other = np.random.default_rng(0).normal(size=(2, 20, 20))
    matrix = one + imaginary * other + adjoint * (one + imaginary * other).conj().T
    operator = SimpleNamespace(shape=(20, 20), dtype=matrix.dtype, matvec=matrix.dot)
    vectors = np.vstack(pairs._layout.comm.allgather(pairs.vectors))
    expected = vectors.T @ matrix @ vectors
    np.testing.assert_allclose(observables.matrix_elements(pairs, operator), expected, atol=1e-12)
    means = observables.expectation(pairs, operator)
    np.testing.assert_allclose(means, expected.diagonal(), atol=1e-12)
    assert np.isrealobj(means) == bool(adjoint)
