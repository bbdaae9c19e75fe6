"""The kinds of object that `solve` and `eigsh` take."""

import numpy as np
import pytest
from reference import METHODS, PETSc, assert_eigenpairs, chain, needs_petsc4py
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, eigsh

import polfed_mpi as pm
from polfed_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.ranks(1, 2, 3)
MATRIX = chain(np.random.default_rng(0).uniform(-2, 2, 10))
SPARSE = sparse.csr_array(MATRIX)


def petsc_matrix(matrix, kind="aij"):
    """With all rows but a few on the last rank, unlike our own layout."""
    pytest.importorskip("petsc4py")
    comm = MPI.COMM_WORLD
    rows = 5 if comm.rank < comm.size - 1 else len(matrix) - 5 * comm.rank
    own = sparse.csr_array(matrix[5 * comm.rank :][:rows].astype(PETSc.ScalarType))
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    mat = PETSc.Mat().createAIJ(((rows, None), (rows, None)), csr=csr)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat if kind == "aij" else mat.convert(kind)


def petsc_shell():
    class Wrapper:
        inner = petsc_matrix(MATRIX)

        def mult(self, _, vector, image):
            self.inner.mult(vector, image)

    return PETSc.Mat().createPython(Wrapper.inner.getSizes(), Wrapper()).setUp()


SOURCES = {
    "ndarray": lambda: MATRIX,
    "csr_array": lambda: SPARSE,
    "coo_matrix": lambda: sparse.coo_matrix(MATRIX),
    "lil_array": lambda: sparse.lil_array(MATRIX),
    "LinearOperator": lambda: aslinearoperator(SPARSE),
    "function": lambda: SPARSE.dot,
    "PETSc aij": lambda: petsc_matrix(MATRIX),
    "PETSc sbaij": lambda: petsc_matrix(MATRIX, "sbaij"),
    "PETSc dense": lambda: petsc_matrix(MATRIX, "dense"),
    "PETSc shell": petsc_shell,
}


@pytest.mark.parametrize("method", ["polfed", "dense"])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_matrix(kind, method):
    pairs = pm.solve(SOURCES[kind](), 12, method=method, size=252)
    assert_eigenpairs(pairs, MATRIX, 12)
    if method == "polfed":
        assert (pairs.info["kernel"] == "matrix-free") == (kind in ("LinearOperator", "function", "PETSc shell"))


@pytest.mark.parametrize("method", METHODS)
def test_the_callers_matrix_is_left_alone(method):
    mat, unsorted = petsc_matrix(MATRIX), SPARSE[:, ::-1][:, ::-1]
    before = mat.getValuesCSR()[2].copy(), unsorted.indices.copy()
    pm.solve(mat, 5, 0.3, method=method)
    pm.solve(unsorted, 5, 0.3, method=method)
    np.testing.assert_array_equal(mat.getValuesCSR()[2], before[0])
    np.testing.assert_array_equal(unsorted.indices, before[1])


def test_a_function_may_overwrite_its_argument():
    def in_place(block):
        block[:] = SPARSE @ block
        return block

    assert_eigenpairs(pm.solve(in_place, 5, size=252, method="polfed"), MATRIX, 5)


def test_each_rank_can_solve_a_problem_of_its_own(comm):
    model = pm.models.xxz(9, 2.0, comm.rank)
    assert_eigenpairs(pm.solve(model, 8, method="polfed", comm=MPI.COMM_SELF), chain(model.fields), 8)


@pytest.mark.ranks(2, 3)
def test_ranks_with_different_matrices_are_told(comm):
    own = MATRIX + comm.rank * np.eye(252)
    for source in (pm.models.xxz(10, 2.0, comm.rank), own, own.dot):
        with pytest.raises(pm.InputError, match="different Hamiltonians"):
            pm.solve(source, 5, size=252)


SKEWED = MATRIX + 1e-6 * np.eye(252, k=3)
WITH_NAN = np.where(np.eye(252) * np.arange(252) == 7, np.nan, MATRIX)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (lambda: MATRIX[:, :-1], {}, "not square: its shape is 252 × 251"),
        (lambda: np.ones(5), {}, "not square"),
        (lambda: np.zeros((0, 0)), {}, "is empty"),
        (lambda: SKEWED, {}, r"not Hermitian: entry \(\d+, \d+\)"),
        (lambda: np.triu(MATRIX), {}, "only one triangle"),
        (lambda: WITH_NAN, {}, r"entry \(7, 7\) is nan"),
        (lambda: np.array([["a"]]), {}, "not numbers"),
        (lambda: petsc_matrix(SKEWED), {}, "not Hermitian"),
        (lambda: petsc_matrix(WITH_NAN), {}, "NaN"),
        (lambda: aslinearoperator(SKEWED), {}, "not Hermitian"),
        (lambda: WITH_NAN.dot, {"size": 252}, "NaN"),
        (lambda: SPARSE.dot, {}, "pass size=N"),
        (lambda: lambda block: block[1:], {"size": 252}, "must return H @ block"),
        (lambda: SPARSE.dot, {"size": 252, "precision": "single"}, "needs a stored matrix"),
        (lambda: SPARSE, {"size": 9}, "size is 9"),
        (lambda: 3.5, {}, "object of type float"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.solve(source(), 1, **options)


@pytest.mark.parametrize(
    "arguments",
    [{"sigma": 0.3}, {"sigma": -50.0}, {"which": "SA"}, {"which": "LA"}, {"which": "SM"}, {"sigma": 0, "tol": 1e-6}],
    ids=str,
)
def test_eigsh_returns_what_scipy_returns(arguments):
    # From an unseeded start and with its usual 20 vectors, ARPACK now and then misses a level of "SM".
    thorough = {"tol": 0, "v0": np.random.default_rng(0).normal(size=252), "ncv": 250}
    expected_values, expected_vectors = eigsh(SPARSE, 7, **arguments | thorough)
    values, vectors = pm.eigsh(SPARSE, 7, **arguments)
    np.testing.assert_allclose(values, expected_values, rtol=0, atol=1e-10)
    np.testing.assert_allclose(np.abs(np.sum(vectors * expected_vectors, axis=0)), 1, atol=1e-9)
    assert (values.dtype, vectors.dtype, vectors.shape) == (expected_values.dtype, expected_vectors.dtype, (252, 7))
    np.testing.assert_array_equal(pm.eigsh(SPARSE, 7, return_eigenvectors=False, **arguments), values)


def test_eigsh_keeps_single_precision_types():
    values, vectors = pm.eigsh(SPARSE.astype(np.float32), sigma=0.1)
    assert (values.dtype, vectors.dtype, len(values)) == (np.float32, np.float32, 6)


@pytest.mark.parametrize("argument", [{"M": SPARSE}, {"Minv": SPARSE}], ids=lambda argument: next(iter(argument)))
def test_eigsh_refuses_by_name(argument):
    with pytest.raises(pm.InputError, match=f"cannot honour {next(iter(argument))}"):
        pm.eigsh(SPARSE, sigma=0.0, **argument)


@needs_petsc4py
@pytest.mark.ranks(1, 2)
def test_a_result_outlives_the_petsc_matrix_and_its_communicator(comm):
    mat = PETSc.Mat().createAIJ((40, 40), nnz=1, comm=comm.Dup())
    for row in range(*mat.getOwnershipRange()):
        mat[row, row] = row
    mat.assemble()
    pairs = pm.solve(mat, 3, 7.1)
    mat.destroy()
    assert abs(pairs.whole_vector(1)[7]) == pytest.approx(1)
