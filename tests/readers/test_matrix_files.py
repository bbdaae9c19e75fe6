"""Matrix files written by scipy and PETSc, and ours read by them."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pytest
from reference import COMPLEX_BUILD, PETSc, assert_eigenpairs, chain
from scipy import sparse
from scipy.io import mmread, mmwrite

import polfed_mpi as pm
from polfed_mpi.models.matrix_model import as_model, read_matrix
from polfed_mpi.storage.export import export_matrix

RANDOM = np.random.default_rng(0)
HALF = np.triu(RANDOM.integers(-4, 5, (9, 9)) * (RANDOM.random((9, 9)) < 0.5), 1)
MATRICES = {
    "integer": HALF + HALF.T + np.eye(9, dtype=int),
    "real": (HALF + HALF.T) / 7 + np.diag(RANDOM.normal(size=9)),
    "complex": (1 + 2j) / 7 * HALF + (1 - 2j) / 7 * HALF.T + np.eye(9),
    "pattern": ((HALF + HALF.T) != 0).astype(float),
}


def read(path):
    return read_matrix(str(path)).to_scipy().toarray()


@pytest.mark.parametrize("spelling", [bytes.lower, bytes.upper, gzip.compress])
@pytest.mark.parametrize("general", [True, False])
@pytest.mark.parametrize(
    ("layout", "field"), [(layout, field) for layout in ("coordinate", "array") for field in MATRICES][:-1]
)
def test_matrix_market(tmp_path, layout, field, general, spelling):
    matrix, text = MATRICES[field], io.BytesIO()
    symmetry = "general" if general else "hermitian" if field == "complex" else "symmetric"
    mmwrite(text, matrix if layout == "array" else sparse.coo_array(matrix), field=field, symmetry=symmetry)
    (tmp_path / "H").write_bytes(spelling(text.getvalue()))
    np.testing.assert_allclose(read(tmp_path / "H"), matrix, rtol=1e-15)


def test_a_long_file_names_the_right_line(tmp_path):
    lines = [f"{row} {row} {row}.5\n" for row in range(1, 30001)]
    opening = "%%MatrixMarket matrix coordinate real general\n30000 30000 30000\n"
    lines[15000] = "15001 15001 1.50015D4\n"
    (tmp_path / "H").write_text(opening + "".join(lines))
    np.testing.assert_array_equal(read_matrix(str(tmp_path / "H")).to_scipy().diagonal(), np.arange(1, 30001) + 0.5)
    (tmp_path / "H").write_text(opening + "".join(lines).replace("25000 25000", "25000 30001"))
    with pytest.raises(pm.InputError, match="line 25002: the index 30001"):
        read(tmp_path / "H")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_npz(tmp_path, layout):
    sparse.save_npz(tmp_path / "H.npz", sparse.csr_matrix(MATRICES["complex"]).asformat(layout))
    np.testing.assert_array_equal(read(tmp_path / "H.npz"), MATRICES["complex"])


@pytest.mark.parametrize("with_vector", [False, True])
@pytest.mark.parametrize("storage", ["aij", "dense"])
def test_petscs_own_binary_files(tmp_path, storage, with_vector):
    pytest.importorskip("petsc4py")
    matrix = MATRICES["complex" if COMPLEX_BUILD else "real"]
    mat = PETSc.Mat().createDense(9, array=matrix.copy()).convert(storage)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "H"), "w")
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    mat.view(viewer)
    if with_vector:
        mat.createVecRight().view(viewer)
    viewer.destroy()
    np.testing.assert_array_equal(read(tmp_path / "H"), matrix)


@pytest.mark.parametrize("field", ["real", "complex"])
def test_exports_open_in_scipy_petsc_and_here(tmp_path, field):
    matrix = MATRICES[field]
    for name in ("H.mtx", "H.MTX.gz", "H.npz", "H.petsc"):
        export_matrix(as_model(matrix), tmp_path / name, overwrite=False)
        np.testing.assert_array_equal(read(tmp_path / name), matrix)
    np.testing.assert_array_equal(as_model(tmp_path / "H.npz").to_scipy().toarray(), matrix)
    np.testing.assert_array_equal(mmread(tmp_path / "H.mtx").toarray(), matrix)
    np.testing.assert_array_equal(sparse.load_npz(tmp_path / "H.npz").toarray(), matrix)
    if PETSc and (field == "complex") == COMPLEX_BUILD and np.dtype(PETSc.IntType).itemsize == 4:
        loaded = PETSc.Mat().load(PETSc.Viewer().createBinary(str(tmp_path / "H.petsc")))
        np.testing.assert_array_equal(loaded.convert("dense").getDenseArray(), matrix)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("name", ["H.mtx.gz", "H.npz", "H.petsc"])
def test_a_file_solves_on_any_rank_count(comm, shared_path, name):
    model = pm.models.j1j2(9, 2.0, 1)
    if comm.rank == 0:
        export_matrix(model, shared_path / name, overwrite=False)
    assert_eigenpairs(pm.solve(shared_path / name, 10, method="polfed"), chain(model.fields, 0.55, 1.0), 10)
    with pytest.raises(pm.InputError, match=r"cannot read .*absent: No such file"):
        pm.solve(shared_path / "absent")


@pytest.mark.parametrize("name", ["H.mtx.gz", "H.npz", "H.petsc"])
def test_every_truncation_is_noticed(tmp_path, name):
    export_matrix(as_model(MATRICES["real"]), tmp_path / name, overwrite=False)
    whole = (tmp_path / name).read_bytes()
    for length in range(0, len(whole), 7):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(pm.InputError, match=name):
            read(tmp_path / name)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "H.npz", format="csr", shape=(1, 1), data=np.array([Tripwire()]), indices=[0], indptr=[0, 1])
    (tmp_path / "H.pkl").write_bytes(pickle.dumps(Tripwire()))
    for name in ("H.npz", "H.pkl"):
        with pytest.raises(pm.InputError, match=name):
            read(tmp_path / name)


def test_damaged_or_huge_binary_headers(tmp_path):
    np.savez(tmp_path / "index.npz", format="csr", shape=(1, 1), data=[1.0], indices=[10**8], indptr=[0, 1])
    np.savez(tmp_path / "rows.npz", format="coo", shape=(10**14, 10**14), data=[1.0], row=[0], col=[0])
    np.savez(tmp_path / "dense.npz", H=np.eye(2))
    with zipfile.ZipFile(tmp_path / "entries.npz", "w") as archive, archive.open("format.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    np.array([1211216, 10**13, 10**13, 5], ">i8").tofile(tmp_path / "rows.petsc")
    (tmp_path / "index.petsc").write_bytes(np.array([1211216, 1, 1, 1, 1, 5], ">i4").tobytes() + bytes(8))
    for name, message in {
        "index.npz": "damaged",
        "index.petsc": "damaged",
        "dense.npz": "save_npz",
        "rows.npz": "of memory",
        "entries.npz": "of memory",
        "rows.petsc": "of memory",
    }.items():
        with pytest.raises(pm.InputError, match=f"{name}.*{message}"):
            read(tmp_path / name)


def write_petsc(path, matrix, scalar, index=">i4", dense=False, with_vector=False):
    stored = sparse.csr_array(matrix)
    integers = [1211216, *matrix.shape, *([-1] if dense else [stored.nnz, *np.diff(stored.indptr), *stored.indices])]
    parts = [np.array(integers, index), (matrix if dense else stored.data).astype(scalar)]
    parts += [np.array([1211214, len(matrix)], index), np.ones(len(matrix), scalar)] * with_vector
    path.write_bytes(b"".join(part.tobytes() for part in parts))
    return path


@pytest.mark.parametrize("with_vector", [False, True])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c8", ">c16"])
def test_petsc_files_of_every_build(tmp_path, scalar, index, dense, with_vector):
    matrix = MATRICES["complex" if "c" in scalar else "real"]
    path = write_petsc(tmp_path / "H", matrix, scalar, index, dense, with_vector)
    np.testing.assert_array_equal(read(path), matrix.astype(scalar))


def hopping(diagonal, links):
    links = np.resize(links, len(diagonal) - 1)
    return np.diag(diagonal) + np.diag(links, 1) + np.diag(links, -1)


@pytest.mark.parametrize(
    "matrix",
    [
        MATRICES["real"],
        MATRICES["integer"],
        MATRICES["pattern"],
        pm.models.xxz(8).to_scipy().toarray(),
        hopping(np.full(9, 2.0), -1),
        hopping(np.zeros(9), 0.3),
        np.diag(np.arange(40.0)),
    ],
)
def test_real_entries_in_single_complex_are_not_taken_for_doubles(tmp_path, matrix):
    np.testing.assert_array_equal(read(write_petsc(tmp_path / "H", matrix, ">f8")), matrix)
    with pytest.raises(pm.InputError, match="single-precision complex"):
        read(write_petsc(tmp_path / "H", matrix, ">c8"))


@pytest.mark.parametrize(
    "matrix",
    [
        hopping(np.zeros(40), 0.5 ** np.arange(39)),
        hopping(np.full(9, 2.0 * 64**2), -(64**2)),
        hopping([1e6, 0, 0, 0, 1e8], 1),
        hopping(np.arange(99) / 1024, 0.125),
        hopping(np.arange(2**20, 2**20 + 9), 1),
        MATRICES["real"].astype(np.float32).astype(float),
        np.zeros((3, 3)),
    ],
)
def test_round_doubles_stay_doubles(tmp_path, matrix):
    np.testing.assert_array_equal(read(write_petsc(tmp_path / "H", matrix, ">f8")), matrix)


@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
def test_unsigned_entries(tmp_path, layout):
    matrix = np.abs(MATRICES["integer"]).astype(np.uint32)
    mmwrite(tmp_path / "H.mtx", layout(matrix), field="unsigned-integer")
    np.testing.assert_array_equal(read(tmp_path / "H.mtx"), matrix)


@pytest.mark.parametrize("block", [1, 3])
def test_the_triangle_of_an_sbaij_matrix_is_named_with_a_cure_that_works(tmp_path, block):
    pytest.importorskip("petsc4py")
    matrix, mat = MATRICES["real"], PETSc.Mat().createSBAIJ(9, block, nnz=9 // block)
    for row, column in zip(*np.nonzero(np.triu(matrix)), strict=True):
        mat[row, column] = matrix[row, column]
    mat.assemble()
    for name, written in (("half", mat), ("whole", mat.convert("aij", PETSc.Mat()))):
        viewer = PETSc.Viewer().createBinary(str(tmp_path / name), "w")
        written.view(viewer)
        viewer.destroy()
    with pytest.raises(pm.InputError, match=r"only the upper triangle.*SBAIJ.*convert"):
        read(tmp_path / "half")
    np.testing.assert_array_equal(read(tmp_path / "whole"), matrix)
