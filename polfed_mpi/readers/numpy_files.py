"""Arrays as numpy.save writes them. Nothing is unpickled, and the header is checked before anything is allocated."""

import math
import tokenize
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .text_files import reading

_MARK = np.lib.format.MAGIC_PREFIX


def is_npy(path: str) -> bool:
    """Whether a file starts as numpy.save starts one."""
    with reading(path):
        if not Path(path).is_file():  # a look into a pipe would use up its text
            return False
        with Path(path).open("rb") as file:
            return file.read(len(_MARK)) == _MARK


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type. ValueError if it is damaged."""
    old = np.lib.format.read_magic(file) == (1, 0)
    try:
        return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    except (SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError("its header cannot be parsed") from None


def read_npy(path: str, check_shape: Callable[[tuple[int, ...]], None]) -> Array:
    """The array of a file. `check_shape` may refuse it before it is read."""
    with reading(path), Path(path).open("rb") as file:
        try:
            shape, is_fortran, scalar = array_header(file)
        except ValueError:
            raise InputError(f"{path} is truncated or damaged: its .npy header cannot be read") from None
        if scalar.kind not in "biufc":
            hint = "; a sparse matrix is saved by scipy.sparse.save_npz" * (scalar.kind == "O" and not shape)
            raise InputError(f"{path} holds entries of the type {scalar}, not plain numbers{hint}")
        length, needed = Path(path).stat().st_size - file.tell(), math.prod(shape) * scalar.itemsize
        if length != needed or min(shape, default=0) < 0:
            fault = "is truncated or damaged" if length <= needed else "is damaged, or holds more than one array"
            raise InputError(f"{path} {fault}: {length} bytes of data do not match the shape {shape} of {scalar}")
        check_shape(shape)
        entries = np.fromfile(file, scalar, math.prod(shape))
    return entries.astype(scalar.newbyteorder("="), copy=False).reshape(shape, order="F" if is_fortran else "C")
