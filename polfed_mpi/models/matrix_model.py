"""A matrix in memory or in a file, as a Model."""

import hashlib
import os
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..errors import InputError
from ..parallel.node import require_free
from ..readers.matrix_files import read_entries
from ..validation import require_square
from .foreign import as_matrix, is_matrix
from .likeness import Likeness, likeness
from .model import NOT_WORTH_CHECKING, Model
from .probes import unitary_hint

_ROUNDING = 1e-13  # asymmetry, relative to the largest entry, that is put down to rounding
_SINGLE_ROUNDING = 1e-5  # the same for float32 and complex64
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 64, 12


class MatrixModel(Model):
    """Checks a scipy or numpy matrix. Messages count rows from `first_index`, as its file does."""

    def __init__(self, matrix: Any, name: str = "the matrix", *, fields: Array | None = None, first_index: int = 0):
        check_matrix(matrix, name)
        self._name, self._first_index = name, first_index
        # A copy: the caller's matrix must not be sorted or changed.
        held = sparse.csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=True))
        held.sum_duplicates()
        self._require_finite(held)
        held = self._hermitian_part(held, _SINGLE_ROUNDING if is_single(matrix.dtype) else _ROUNDING)
        if held.dtype.kind == "c" and not held.data.imag.any():
            held = sparse.csr_array((held.data.real.copy(), held.indices, held.indptr), shape=held.shape)
        self._matrix = held
        size = held.shape[0]
        super().__init__(size, held.nnz + size - np.count_nonzero(held.diagonal()), held.dtype.kind == "c", fields)
        self.name = "matrix"

    def _position(self, row: int, column: int) -> str:
        return f"({row + self._first_index}, {column + self._first_index})"

    def _require_finite(self, matrix: sparse.csr_array) -> None:
        bad = np.flatnonzero(~np.isfinite(matrix.data))
        if len(bad):
            position = self._position(*_coordinates(matrix, bad[0]))
            raise InputError(f"{self._name} holds NaN or infinity: entry {position} is {matrix.data[bad[0]]}")

    def _hermitian_part(self, matrix: sparse.csr_array, rounding: float) -> sparse.csr_array:
        """The mean of the matrix and its adjoint, which may differ only by rounding."""
        asymmetry = sparse.csr_array(matrix - matrix.conj().T)
        if not asymmetry.nnz:
            return matrix
        worst = np.abs(asymmetry.data).argmax()
        if abs(asymmetry.data[worst]) > rounding * np.abs(matrix.data).max():
            row, column = _coordinates(asymmetry, worst)
            one_triangle = not (sparse.triu(matrix, 1).nnz and sparse.tril(matrix, -1).nnz) and row != column
            raise InputError(
                f"{self._name} is not Hermitian: entry {self._position(row, column)} is {matrix[row, column]}"
                + ("" if row == column else f" and entry {self._position(column, row)} is {matrix[column, row]}")
                + ("; only one triangle is stored" if one_triangle else "")
                + unitary_hint(matrix.__matmul__, matrix.shape[0])
            )
        return sparse.csr_array((matrix + matrix.conj().T) / 2)

    def checksum(self) -> str:
        digest = hashlib.sha256()
        for part in (self._matrix.indptr.astype(np.int64), self._matrix.indices.astype(np.int64), self._matrix.data):
            digest.update(part.data)
        return digest.hexdigest()

    def likeness(self) -> Likeness:
        places = hashlib.sha256()
        for part in (self._matrix.indptr, self._matrix.indices):
            places.update(part.astype(np.int64).data)
        return likeness(places.digest(), self._matrix.data)

    def rows(self, start: int, stop: int) -> sparse.csr_array:
        return with_stored_diagonal(self._matrix[start:stop], start)


def check_matrix(matrix: Any, name: str) -> None:
    """Refuses a scipy or numpy matrix unless it is square, holds numbers, and leaves room in memory for a copy."""
    require_square(matrix.shape, name)
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {matrix.dtype} entries, not numbers")
    # An empty sparse matrix, or a broadcast array, takes no memory until it is copied.
    rows, entries = int(matrix.shape[0]), int(matrix.size if isinstance(matrix, np.ndarray) else matrix.nnz)
    if (needed := _BYTES_PER_ROW * rows + _BYTES_PER_ENTRY * entries) > NOT_WORTH_CHECKING:
        require_free(needed, f"a copy of {name}, with its {rows} rows,")


def is_single(dtype: Any) -> bool:
    return dtype in (np.float32, np.complex64)


def with_stored_diagonal(rows: sparse.csr_array, start: int) -> sparse.csr_array:
    """The rows with their zeros on the diagonal stored too, which PETSc needs to shift a matrix in place."""
    entries, own = rows.tocoo(), np.arange(rows.shape[0])
    where = np.concatenate([entries.row, own]), np.concatenate([entries.col, own + start])
    return sparse.csr_array((np.concatenate([entries.data, np.zeros(len(own))]), where), shape=rows.shape)


def _coordinates(matrix: sparse.csr_array, entry: Any) -> tuple[int, int]:
    """The row and the column of a stored entry."""
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])


def as_model(source: Any) -> Model:
    """A model, a matrix in memory or a matrix file, as a Model on this rank."""
    if isinstance(source, Model):
        return source
    if isinstance(source, str | os.PathLike):
        return read_matrix(os.fspath(source))
    if is_matrix(matrix := as_matrix(source)):
        return MatrixModel(matrix)
    raise InputError(f"expected a model or a stored matrix, and got the type {type(source).__name__}")


def read_matrix(path: str) -> MatrixModel:
    """The model of a matrix file."""
    matrix, first_index = read_entries(path)
    model = MatrixModel(matrix, f"the matrix in {path}", first_index=first_index)
    model.parameters = {"matrix": path}
    return model
