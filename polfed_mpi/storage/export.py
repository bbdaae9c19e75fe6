"""Writes a matrix for other programs."""

import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import mmwrite

from ..errors import InputError
from ..files.atomic import check_writable, in_memory, write_atomically
from ..models.model import Model
from ..parallel.node import require_free
from ..readers.matrix_files import loading_bytes
from ..readers.petsc_binary import PETSC_MATRIX_MARK


def _write_matrix_market(matrix: sparse.csr_array, path: Path, compressed: bool = False) -> None:
    with gzip.open(path, "wb", compresslevel=4) if compressed else path.open("wb") as file:
        mmwrite(file, matrix, symmetry="hermitian" if matrix.dtype.kind == "c" else "symmetric")


def _write_npz(matrix: sparse.csr_array, path: Path) -> None:
    path.write_bytes(in_memory(lambda file: sparse.save_npz(file, matrix)))


def _write_npy(matrix: sparse.csr_array, path: Path) -> None:
    size = matrix.shape[0]
    require_free(size**2 * matrix.dtype.itemsize, f"a dense matrix of {size} rows (.npz would be sparse)")
    with path.open("wb") as file:
        dense = matrix.toarray(order="C")
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(dense))
        file.write(dense.data)  # numpy's own writing would not say why a disk refuses


def _write_petsc(matrix: sparse.csr_array, path: Path) -> None:
    """PETSc's usual layout: big-endian, with 32-bit indices. Its own viewer would need a matching build."""
    if matrix.nnz >= 2**31:
        raise InputError(f"{matrix.nnz} entries are too many for PETSc's 32-bit format; export to .npz")
    with path.open("wb") as file:
        for indices in ([PETSC_MATRIX_MARK, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices):
            file.write(np.asarray(indices, ">i4").data)
        file.write(matrix.data.astype(matrix.dtype.newbyteorder(">")).data)


WRITERS: dict[str, Callable[[sparse.csr_array, Path], None]] = {
    ".mtx": _write_matrix_market,
    ".mtx.gz": partial(_write_matrix_market, compressed=True),
    ".npz": _write_npz,
    ".npy": _write_npy,
    ".petsc": _write_petsc,
    ".dat": _write_petsc,
    ".bin": _write_petsc,
}


def export_matrix(model: Model, path: Path, overwrite: bool) -> None:
    """Writes the model's matrix, in the format that the ending of `path` names."""
    write = next((write for ending, write in WRITERS.items() if path.name.lower().endswith(ending)), None)
    if write is None:
        raise InputError(f"cannot tell the format from the name {path}: end it in one of {', '.join(WRITERS)}")
    check_writable(path, overwrite)
    require_free(loading_bytes(model.size, model.nonzeros) / 2, f"exporting a matrix of {model.size} rows")
    write_atomically(path, partial(write, model.to_scipy()), overwrite)
