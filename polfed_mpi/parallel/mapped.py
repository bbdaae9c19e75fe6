"""Arrays that live in a file, and take memory only while they are read. Needs no MPI."""

import math
import mmap
from typing import Any

import numpy as np

from ..arrays import Array


class _SharedMapping(mmap.mmap):
    """Its pages can be dropped at any time, as the file holds all that they do."""


def mapped_array(
    descriptor: int, shape: tuple[int, ...], scalar: np.dtype[Any], offset: int = 0, writable: bool = True
) -> Array:
    """Maps an open file, from byte `offset` on, as an array. The array stays valid after the file is closed."""
    if not (length := math.prod(shape) * scalar.itemsize):
        return np.empty(shape, scalar)
    access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
    return np.ndarray(shape, scalar, _SharedMapping(descriptor, offset + length, access=access), offset)


def _mapping_of(array: Array) -> _SharedMapping | None:
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _SharedMapping) else None


def prefetch(columns: Array) -> None:
    """Has the system read just these rows of mapped columns. A page fault would read far around each."""
    mapping = _mapping_of(columns)
    if mapping is None or not columns.size or columns.strides[0] != columns.itemsize:
        return
    first = columns.ctypes.data - np.frombuffer(mapping, np.uint8, 1).ctypes.data
    for column in range(columns.shape[1]):
        start = first + column * columns.strides[1]
        slack = start % mmap.PAGESIZE
        mapping.madvise(mmap.MADV_WILLNEED, start - slack, slack + len(columns) * columns.itemsize)


def forget_pages(array: Array) -> None:
    """Gives back the memory that reading an array took, if the array is mapped."""
    if (mapping := _mapping_of(array)) is not None:
        mapping.madvise(mmap.MADV_DONTNEED)
