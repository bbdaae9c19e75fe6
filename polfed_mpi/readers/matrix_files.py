"""Reads a matrix file. Its first bytes tell the format, whatever its name."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..parallel.node import require_free
from ..validation import require_square
from .matrix_market import has_banner, read_matrix_market
from .number_tables import bare_name, is_index_name, read_table, rectangle
from .numpy_files import array_header, is_npy, read_npy
from .petsc_binary import petsc_index_bytes, read_petsc
from .text_files import is_number, reading

_COORDINATES = ({"i", "j"}, {"row", "col"}, {"row", "column"}, {"rows", "cols"})


def read_entries(path: str) -> tuple[Any, int]:
    """The matrix, and the index from which its file counts rows."""
    with reading(path):
        with Path(path).open("rb") as file:
            head = file.read(8)
        first_index = 0
        if head.startswith(b"PK"):
            matrix = _read_npz(path)
        elif index_bytes := petsc_index_bytes(head):
            matrix = read_petsc(path, index_bytes, partial(_check_size, path))
        elif is_npy(path):
            matrix = read_npy(path, lambda shape: _check_size(path, shape, math.prod(shape)))
        elif head.startswith((b"\x80", b"\x89HDF", b"MATLAB")):
            raise InputError(
                f"{path} is not Matrix Market, scipy .npz, numpy .npy or PETSc binary; scipy.sparse.save_npz writes one"
            )
        else:
            matrix, first_index = read_matrix_market(path, _check_size) if has_banner(path) else _read_table(path), 1
    return matrix, first_index


def loading_bytes(size: int, nonzeros: int) -> int:
    """A generous peak for reading and checking a matrix on one rank."""
    return 64 * size + 100 * nonzeros


def _check_size(where: str, shape: tuple[int, ...], entries: int) -> None:
    """Refuses a matrix that is not square or cannot fit, by what its file declares."""
    require_square(shape, f"{where}: the matrix")
    require_free(loading_bytes(shape[0], entries), f"{where}: a matrix of {shape[0]} rows and {entries} entries")


def _read_table(path: str) -> Any:
    """A square table of numbers, without its column names and its index."""
    table = read_table(path)
    names = table.header.names if table.header else []
    if table.header and len(names) in (3, 4) and any(pair <= set(map(bare_name, names)) for pair in _COORDINATES):
        raise InputError(
            f"{table.header.where}: the header {', '.join(names)} is that of a list of entries, not of a square "
            "table; write it as Matrix Market, as scipy.io.mmwrite does"
        )
    labels = [line.cells[0] for line in table.lines]
    is_labelled = len(names) == len(labels) + 1 and sorted(labels) == sorted(names[1:])
    if is_labelled and table.header and is_number(names[0]):  # the first column of H repeats its first row
        raise InputError(f"{table.header.where} looks like the matrix's first row, but is marked as a comment")
    if table.header and (is_labelled or (is_index_name(names[0]) and (table.header.is_certain or not names[0]))):
        entries = rectangle(table.rows(range(1, len(names))))
        if is_labelled and len(set(labels)) == len(labels):  # the rows may have been sorted
            entries = entries[[labels.index(name) for name in names[1:]]]
    else:
        entries = rectangle(table.rows())
        if len(entries) == entries.shape[1] + 1 > 2 and (entries[0] == np.arange(entries.shape[1])).all():
            entries = entries[1:]  # pandas' names for the columns
    require_square(entries.shape, f"{path} has no %%MatrixMarket banner, and as a table of entries it")
    return entries


def _read_npz(path: str) -> Any:
    """A matrix of scipy.sparse.save_npz, whose sizes are checked before it is unpacked."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "format.npy" not in archive.namelist():
                raise InputError(f"{path} holds no sparse matrix; write it with scipy.sparse.save_npz")
            longest = max(_declared_length(archive, name) for name in archive.namelist())
        require_free(loading_bytes(0, longest), f"{path}: an array of {longest} entries")
        with np.load(path, allow_pickle=False) as arrays:
            shape = tuple(map(int, arrays["shape"]))
        _check_size(path, shape, longest)
        matrix = sparse.load_npz(path)  # never unpickles
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # scipy's routines trust the indices
    except InputError:
        raise
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated, damaged or holds more than numbers: {error}") from None
    return matrix


def _declared_length(archive: zipfile.ZipFile, name: str) -> int:
    """The number of entries that an array in the archive claims to have."""
    with archive.open(name) as member:
        return math.prod(array_header(member)[0])
