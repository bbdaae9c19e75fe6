"""PETSc's binary matrix files. MatLoad knows only its own build's scalar and index types, and misreads the others."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..errors import InputError

PETSC_MATRIX_MARK, _PETSC_VECTOR_MARK = 1211216, 1211214
# The file does not name its scalars; its length tells their size. Eight bytes may also be two single floats.
_SCALARS = (np.dtype(">f4"), np.dtype(">f8"), np.dtype(">c16"))
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-13, 1e-5
_USUAL_HOPPINGS = (1, 0.5, 0.25)
_UNUSUAL_SPAN = 2**16  # between the largest and the smallest entry


def petsc_index_bytes(head: bytes) -> int:
    """The width of the indices in a file that starts so, or 0 if it is no PETSc matrix."""
    return next((width for width in (4, 8) if head[:width] == PETSC_MATRIX_MARK.to_bytes(width, "big")), 0)


def read_petsc(path: str, index_bytes: int, check_size: Callable[[tuple[int, int], int], None]) -> Any:
    """The first matrix of a file. `check_size` gets its shape and its number of entries before they are read."""
    index, length = np.dtype(f">i{index_bytes}"), Path(path).stat().st_size
    if length < 4 * index_bytes:
        raise InputError(f"{path} is truncated")
    _, size, columns, nonzeros = map(int, np.fromfile(path, index, 4))
    is_dense = nonzeros == -1
    nonzeros = size * size if is_dense else nonzeros
    if min(size, nonzeros) < 0:
        raise InputError(f"{path} is damaged: its header holds a negative size")
    check_size((size, columns), nonzeros)
    values_at = index_bytes * (4 if is_dense else 4 + size + nonzeros)
    for scalar in _SCALARS:
        end = values_at + nonzeros * scalar.itemsize
        if end == length or (end + index_bytes <= length and _starts_object(path, index, end)):
            break
    else:
        raise InputError(f"{path} is truncated or damaged: {length} bytes do not match its {nonzeros} entries")
    structure = None if is_dense else _structure(path, index, size, nonzeros)

    def matrix_of(stored: Array) -> Any:
        values = stored.astype(stored.dtype.newbyteorder("="))
        if structure is None:
            return values.reshape(size, size)
        return sparse.csr_array((values, *structure), shape=(size, size), copy=True)

    stored = np.fromfile(path, scalar, nonzeros, offset=values_at)
    matrix = _double_or_single_complex(path, stored, matrix_of) if scalar.itemsize == 8 else matrix_of(stored)
    if not is_dense and _is_upper_triangle(matrix):
        raise InputError(
            f"{path} holds only the upper triangle, as PETSc writes an SBAIJ matrix, and does not say whether the rest "
            'is its transpose or its adjoint; write mat.convert("aij") in its place (in C, MatConvert to MATAIJ)'
        )
    return matrix


def _is_upper_triangle(matrix: sparse.csr_array) -> bool:
    """Whether there are entries above the diagonal blocks, of any one size, and none are stored below them."""
    rows, columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
    block = 1 + (rows - columns).max(initial=0)
    sides, sizes = columns // block - rows // block, np.abs(matrix.data)
    return bool((sides >= 0).all() and sizes[sides > 0].max(initial=0) > _DOUBLE_ROUNDING * sizes.max(initial=0))


def _starts_object(path: str, index: np.dtype[Any], offset: int) -> bool:
    """Files often hold a right-hand side after the matrix."""
    return int(np.fromfile(path, index, 1, offset=offset)[0]) in (PETSC_MATRIX_MARK, _PETSC_VECTOR_MARK)


def _structure(path: str, index: np.dtype[Any], size: int, nonzeros: int) -> tuple[Array, Array]:
    """The columns of the entries, and where each row starts among them."""
    integers = np.fromfile(path, index, size + nonzeros, offset=4 * index.itemsize).astype(int)
    row_lengths, columns = np.split(integers, [size])
    if row_lengths.min() < 0 or row_lengths.sum() != nonzeros or not ((columns >= 0) & (columns < size)).all():
        raise InputError(f"{path} is damaged: its indices do not fit a matrix of {size} rows")
    return columns, np.r_[0, np.cumsum(row_lengths)]


def _double_or_single_complex(path: str, doubles: Array, matrix_of: Callable[[Array], Any]) -> Any:
    """The reading that is Hermitian. Without imaginary parts both are, and only the look of the numbers tells."""
    singles = doubles.view(">c8")
    with np.errstate(all="ignore"):  # the wrong reading holds any bits, NaN among them
        if not _mirrors(matrix_of(doubles), 1, _DOUBLE_ROUNDING):
            parts = (singles.real, 1), (singles.imag, -1)
            is_hermitian = all(_mirrors(matrix_of(part), sign, _SINGLE_ROUNDING) for part, sign in parts)
            # Doubles that differ only by rounding have equal first halves, so the second halves must speak.
            return matrix_of(singles if is_hermitian and doubles.view(">u4")[1::2].any() else doubles)
        if not singles.imag.any() and _look_single(doubles[doubles != 0]):
            largest = np.abs(doubles).argmax()
            raise InputError(
                f"{path} seems to hold real entries as single-precision complex numbers, which a PETSc file cannot "
                f"tell from doubles: its largest entry is {singles[largest].real:.7g} if so, and "
                f"{doubles[largest]:.7g} if not; save the matrix as Matrix Market or .npz"
            )
    return matrix_of(doubles)


def _mirrors(matrix: Any, sign: int, rounding: float) -> bool:
    """Whether the transpose is `sign` times the matrix."""
    return bool(abs(matrix - sign * matrix.T).max() <= rounding * abs(matrix).max())


def _look_single(doubles: Array) -> bool:
    """For doubles whose second halves are empty, as those of round numbers are too."""
    if not len(doubles):
        return False
    sizes, counts = np.unique(np.abs(doubles), return_counts=True)
    sizes = sizes.astype(">f8")
    singles = sizes.view(">f4")[::2]
    fill_the_first_half = ((sizes.view(">u4")[::2] & 0b111 != 0) & (sizes * 4 % 1 != 0)).any()
    commonest = singles[counts == counts.max()][-1]
    are_quarters = not (singles * 4 % 1).any() and sizes[-1] > _UNUSUAL_SPAN * sizes[0]
    return bool(fill_the_first_half or commonest in _USUAL_HOPPINGS or are_quarters)
