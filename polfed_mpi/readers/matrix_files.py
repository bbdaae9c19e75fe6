"""Reads a matrix file. Its first bytes tell the format, whatever its name."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..parallel.node import require_free
from .matrix_market import has_banner, read_matrix_market
from .matrix_size import loading_bytes, require_square
from .number_tables import read_rows, rectangle
from .text_files import reading

PETSC_MATRIX_MARK, _PETSC_VECTOR_MARK = 1211216, 1211214


def read_entries(path: str) -> tuple[Any, int]:
    """The matrix, and the index from which its file counts rows."""
    with reading(path):
        with Path(path).open("rb") as file:
            head = file.read(8)
        first_index = 0
        if head.startswith(b"PK"):
            matrix = _read_npz(path)
        elif index_bytes := next((n for n in (4, 8) if head[:n] == PETSC_MATRIX_MARK.to_bytes(n, "big")), 0):
            matrix = _read_petsc(path, index_bytes)
        elif head.startswith((b"\x80", b"\x93NUMPY", b"\x89HDF", b"MATLAB")):
            raise InputError(
                f"{path} is not Matrix Market, scipy .npz or PETSc binary; scipy.sparse.save_npz writes one"
            )
        else:
            matrix, first_index = read_matrix_market(path) if has_banner(path) else _read_table(path), 1
    return matrix, first_index


def _read_table(path: str) -> Any:
    table = rectangle(read_rows(path))
    require_square(table.shape, f"{path} has no %%MatrixMarket banner, and as a table of entries it")
    return table


def _read_npz(path: str) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            if "format.npy" not in archive.namelist():
                raise InputError(f"{path} holds no sparse matrix; write it with scipy.sparse.save_npz")
            longest = max(_declared_length(archive, name) for name in archive.namelist())
        require_free(loading_bytes(0, longest), f"{path}: an array of {longest} entries")
        with np.load(path, allow_pickle=False) as arrays:
            shape = tuple(map(int, arrays["shape"]))
        require_square(shape, f"the matrix in {path}")
        require_free(loading_bytes(shape[0], longest), f"{path}: a matrix of {shape[0]} rows")
        matrix = sparse.load_npz(path)  # never unpickles
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # scipy's routines trust the indices
    except InputError:
        raise
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated, damaged or holds more than numbers: {error}") from None
    return matrix


def _declared_length(archive: zipfile.ZipFile, name: str) -> int:
    with archive.open(name) as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        return math.prod(
            (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(member)[0]
        )


def _read_petsc(path: str, index_bytes: int) -> Any:
    """MatLoad knows only its own build's scalar and index types, and misreads the others."""
    index, length = np.dtype(f">i{index_bytes}"), Path(path).stat().st_size
    if length < 4 * index_bytes:
        raise InputError(f"{path} is truncated")
    _, size, columns, nonzeros = map(int, np.fromfile(path, index, 4))
    require_square((size, columns), f"the matrix in {path}")
    is_dense = nonzeros == -1
    nonzeros = size * size if is_dense else nonzeros
    if min(size, nonzeros) < 0:
        raise InputError(f"{path} is damaged: its header holds a negative size")
    require_free(loading_bytes(size, nonzeros), f"{path}: a matrix of {size} rows and {nonzeros} entries")
    values_at = index_bytes * (4 if is_dense else 4 + size + nonzeros)
    for scalar in (np.dtype(">f8"), np.dtype(">c16")):
        end = values_at + nonzeros * scalar.itemsize
        if end == length or (end + index_bytes <= length and _starts_object(path, index, end)):
            break
    else:
        raise InputError(f"{path} is truncated or damaged: {length} bytes do not match its {nonzeros} entries")
    values = np.fromfile(path, scalar, nonzeros, offset=values_at).astype(scalar.newbyteorder("="))
    if is_dense:
        return values.reshape(size, size)
    row_lengths, indices = np.split(
        np.fromfile(path, index, size + nonzeros, offset=4 * index_bytes).astype(int), [size]
    )
    if row_lengths.min() < 0 or row_lengths.sum() != nonzeros or not ((indices >= 0) & (indices < size)).all():
        raise InputError(f"{path} is damaged: its indices do not fit a matrix of {size} rows")
    return sparse.csr_array((values, indices, np.r_[0, np.cumsum(row_lengths)]), shape=(size, size))


def _starts_object(path: str, index: np.dtype[Any], offset: int) -> bool:
    """Files often hold a right-hand side after the matrix."""
    return int(np.fromfile(path, index, 1, offset=offset)[0]) in (PETSC_MATRIX_MARK, _PETSC_VECTOR_MARK)
