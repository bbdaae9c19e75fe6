"""eigsh as a stand-in for scipy's: its choices of levels, its inputs and its exceptions."""

import pickle

import numpy as np
import pytest
from awkward import chain, scipy_choice
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import linalg

import polfed_mpi as pm

ONSITE = np.random.default_rng(2).uniform(-1, 1, 1400)
SMALL = chain(ONSITE[:60] + 3.5)  # positive definite, as buckling needs in scipy
WHICH = ["LM", "SM", "LA", "SA", "BE"]


def assert_pairs(matrix, pairs, wanted, tolerance=1e-9):
    values, vectors = pairs
    np.testing.assert_allclose(values, wanted, rtol=0, atol=tolerance)
    assert np.abs(matrix @ vectors - vectors * values).max() < tolerance
    assert np.abs(vectors.conj().T @ vectors - np.eye(len(values))).max() < tolerance


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("mode", ["normal", "buckling", "cayley"])
@pytest.mark.parametrize("sigma", [None, 3.3, 5.7, -2.0])
def test_the_levels_are_those_of_scipy(sigma, mode, which):
    arguments = {"k": 5, "sigma": sigma, "which": which, "mode": mode, "v0": np.cos(np.arange(60.0)), "ncv": 59}
    assert_pairs(SMALL, pm.eigsh(SMALL, **arguments), np.sort(linalg.eigsh(SMALL, **arguments)[0]))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.slow
def test_beyond_the_reach_of_dense(sigma, which):
    matrix = chain(ONSITE)
    levels = eigvalsh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))
    assert_pairs(matrix, pm.eigsh(matrix, 5, sigma=sigma, which=which), scipy_choice(levels, 5, which, sigma, "normal"))


@pytest.mark.parametrize(("sigma", "first"), [(1e-3, 1000), (0.0, 0), (0.9986, 1397)])
@pytest.mark.slow
def test_one_side_of_sigma_beside_a_flat_band_and_past_the_end(sigma, first):
    levels = np.r_[np.zeros(1000), np.linspace(0.75, 1, 400)]
    matrix, wanted = sparse.diags(levels), np.sort(np.roll(levels, -first)[:5])
    assert_pairs(matrix, pm.eigsh(matrix, 5, sigma=sigma, which="LA"), wanted)


@pytest.mark.parametrize("which", ["LM", "BE"])
def test_two_ends_that_meet_in_one_level_give_orthogonal_vectors(which):
    matrix = sparse.diags(np.r_[-3.0, np.zeros(1300), 2.0])
    assert_pairs(matrix, pm.eigsh(matrix, 6, which=which), [-3, 0, 0, 0, 0, 2])


def test_the_end_that_cannot_matter_is_not_solved():
    levels, columns = np.r_[np.logspace(-12, -1, 1500), 1, 2, 3], []
    matrix = linalg.LinearOperator((1503, 1503), lambda vector: columns.append(1) or levels * vector, dtype=float)
    np.testing.assert_allclose(pm.eigsh(matrix, 3)[0], [1, 2, 3])
    assert len(columns) < 5000


class OnlyVectors(linalg.LinearOperator):
    def _matvec(self, vector):
        assert vector.ndim == 1
        return SMALL @ vector


class Duck:
    shape, dtype = SMALL.shape, SMALL.dtype

    def matvec(self, vector):
        assert vector.ndim == 1
        return SMALL @ vector


@pytest.mark.parametrize(
    "source",
    [
        OnlyVectors(float, SMALL.shape),
        linalg.LinearOperator(SMALL.shape, Duck().matvec),
        0.5 * OnlyVectors(float, SMALL.shape) + linalg.aslinearoperator(SMALL / 2),
        Duck(),
        SMALL.toarray().tolist(),
        sparse.lil_matrix(SMALL),
    ],
    ids=lambda source: type(source).__name__,
)
def test_what_scipy_takes(source):
    assert_pairs(SMALL, pm.eigsh(source, 4, which="SA"), np.linalg.eigvalsh(SMALL.toarray())[:4])


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, linalg.aslinearoperator])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_is_hermitian_up_to_its_own_rounding(dtype, wrap):
    random = np.random.default_rng(0)
    factor = (
        random.normal(size=(40, 40)) + (1j * random.normal(size=(40, 40)) if dtype is np.complex64 else 0)
    ).astype(dtype)
    matrix = (factor * ONSITE[:40].astype(np.float32)) @ factor.conj().T / 40
    assert (matrix != matrix.conj().T).any()
    values, vectors = pairs = pm.eigsh(wrap(matrix), 3, which="LA")
    assert (values.dtype, vectors.dtype) == (np.float32, dtype)
    assert_pairs(matrix, pairs, np.linalg.eigvalsh(matrix)[-3:], tolerance=1e-5)
    matrix[0, 1] += 0.01
    with pytest.raises(pm.InputError, match="not Hermitian"):
        pm.eigsh(wrap(matrix), 3)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_whole_numbers_give_doubles(dtype):
    values = pm.eigsh(np.ones((9, 9), dtype), 1, return_eigenvectors=False)
    assert values.dtype == float and values == pytest.approx([9])


def test_hints_for_arpack_change_nothing():
    inverse = linalg.aslinearoperator(np.linalg.inv(SMALL.toarray() - 3 * np.eye(60)))
    hinted = pm.eigsh(SMALL, 3, sigma=np.array(3), v0=np.ones(60), ncv=9, maxiter=1, rng=5, OPinv=inverse, tol=1e-16)
    np.testing.assert_array_equal(hinted[0], pm.eigsh(SMALL, 3, sigma=3)[0])


@pytest.mark.parametrize("which", WHICH)
def test_k_may_reach_the_size(which):
    levels = np.linalg.eigvalsh(SMALL.toarray())
    for k in (59, 60):
        wanted = scipy_choice(levels, k, which, 3.3, "normal")
        assert_pairs(SMALL, pm.eigsh(SMALL, k, sigma=3.3, which=which), wanted)


def test_k_beyond_the_size_is_treated_as_in_scipy():
    with pytest.warns(RuntimeWarning, match="all 3 levels"):
        assert list(pm.eigsh(np.diag([3.0, 1, 2]))[0]) == [1, 2, 3]
    for kind in (TypeError, pm.InputError):
        with pytest.raises(kind, match="only 60 levels"):
            pm.eigsh(SMALL, 61)


@pytest.mark.parametrize(
    "arguments", [{"k": 0}, {"which": "LR"}, {"sigma": 1.0, "mode": "odd"}, {"OPinv": SMALL}, {"sigma": 1j}], ids=str
)
def test_bad_arguments_are_value_errors(arguments):
    with pytest.raises(ValueError, match=list(arguments)[-1]):
        pm.eigsh(SMALL, **arguments)


def test_a_failure_is_also_scipys_exception(monkeypatch):
    def fail(*arguments):
        raise pm.SolverError("the reason")

    monkeypatch.setattr("polfed_mpi.solvers.eigsh.find_pairs", fail)
    with pytest.raises(linalg.ArpackNoConvergence, match="the reason") as caught:
        pm.eigsh(SMALL)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, pm.SolverError) and error.eigenvectors.shape == (60, 0)


def test_a_unitary_model_is_refused():
    with pytest.raises(pm.InputError, match="phases of a unitary"):
        pm.eigsh(pm.models.kicked_ising(4, W=2.0, seed=1), k=3)
