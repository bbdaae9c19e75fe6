"""The snapshots, and then the eigenvectors that overwrite them: in memory, or in a file of each rank."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ...arrays import Array
from ...parallel.collective import on_every_rank, summed
from ...parallel.layout import RowLayout

T = TypeVar("T")
_ALL = slice(None)
_BYTES_AT_ONCE = 16 << 20


class Store(ABC):
    """This rank's rows of `size` vectors. `read` and `write` have a vector a row, and alone are not collective."""

    rows_at_once: int  # for a pass over all vectors

    def __init__(self, layout: RowLayout, scalar: np.dtype[Any], capacity: int) -> None:
        self.layout, self.scalar, self.capacity = layout, scalar, capacity
        self.size = 0
        self.unchanged = 0  # a checkpoint sets this, and whatever alters a column lowers it to that column
        self._vector_bytes = layout.local_size * scalar.itemsize

    @abstractmethod
    def read(self, start: int, stop: int, rows: slice = _ALL) -> Array:
        """Perhaps a view."""

    @abstractmethod
    def write(self, start: int, vectors: Array, rows: slice = _ALL) -> None: ...

    @abstractmethod
    def _hand_over(self, start: int, stop: int) -> Array:
        """As `read`, but for good. The room of the other vectors is given back."""

    @abstractmethod
    def truncate(self, size: int) -> None:
        """Give back the room of the later vectors."""

    def together(self, work: Callable[[], T]) -> T:
        """A disk may fail under one rank alone."""
        return on_every_rank(self.layout.comm, work)

    def append(self, block: Array) -> None:
        self.together(lambda: self.write(self.size, block.T if self.scalar.kind == "c" else block.T.real))
        self.size += block.shape[1]

    def columns(self, start: int, stop: int) -> Array:
        return self.together(lambda: self.read(start, stop).T)

    def clear(self, columns: Array) -> None:
        """Make these vectors zero."""
        zero, self.unchanged = np.zeros((1, self.layout.local_size)), int(columns.min(initial=self.unchanged))
        self.together(lambda: [self.write(column, zero) for column in columns])

    def spans(self) -> Iterator[tuple[int, int]]:
        """A few whole vectors at a time, alike on every rank."""
        width = max(4, _BYTES_AT_ONCE * self.layout.comm.size // (self.layout.size * self.scalar.itemsize))
        return ((start, min(start + width, self.size)) for start in range(0, self.size, width))

    def row_chunks(self) -> Iterator[slice]:
        end = self.layout.local_size
        return (slice(first, min(first + self.rows_at_once, end)) for first in range(0, end, self.rows_at_once))

    def project_out(self, block: Array) -> Array:
        """The block less its components along the vectors, which are orthonormal or zero."""
        rest = np.array(block.T, np.result_type(block, self.scalar), order="C")
        for span in self.spans():
            vectors = self.columns(*span)
            rest -= summed(self.layout.comm, (rest.conj() @ vectors).conj()) @ vectors.T
        return rest.T

    def inner(self, start: int, stop: int, block: Array) -> Array:
        """Inner products of the vectors from start to stop with the block."""
        return summed(self.layout.comm, (block.conj().T @ self.columns(start, stop)).conj().T)

    def rotate(self, start: int, weights: Array) -> None:
        """Overwrite the vectors from start on with their product with the square `weights`."""
        self.unchanged = min(self.unchanged, start)

        def by_rows() -> None:
            for rows in self.row_chunks():
                self.write(start, weights.T @ self.read(start, start + len(weights), rows), rows)

        self.together(by_rows)

    def release(self, chosen: Array) -> Array:
        """The chosen vectors as the columns of one array. They move in place, and mostly not at all."""
        first = int(chosen.min(initial=self.size))

        def gather() -> Array:
            holds, place_of = np.arange(self.size), np.arange(self.size)
            for here, wanted in enumerate(chosen, first):
                if (there := place_of[wanted]) != here:
                    displaced = self.read(here, here + 1).copy()
                    self.write(here, self.read(there, there + 1))
                    self.write(there, displaced)
                    holds[there], place_of[holds[here]] = holds[here], there
            return self._hand_over(first, first + len(chosen)).T

        return self.together(gather)

    def close(self) -> None:  # noqa: B027
        """What `release` returned stays valid. Not collective."""


class MemoryStore(Store):
    """Pages are taken only as they are written, so the capacity costs nothing until it is used."""

    rows_at_once = 488  # a chunk stays in the cache; a power of two would map all vectors to the same cache sets

    def __init__(self, layout: RowLayout, scalar: np.dtype[Any], capacity: int) -> None:
        super().__init__(layout, scalar, capacity)
        self._memory = mmap.mmap(-1, capacity * self._vector_bytes + 1, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with suppress(AttributeError, OSError):
            self._memory.madvise(mmap.MADV_HUGEPAGE)
        self._vectors = np.frombuffer(self._memory, scalar, capacity * layout.local_size).reshape(
            capacity, layout.local_size
        )

    def read(self, start: int, stop: int, rows: slice = _ALL) -> Array:
        return self._vectors[start:stop, rows]

    def write(self, start: int, vectors: Array, rows: slice = _ALL) -> None:
        self._vectors[start : start + len(vectors), rows] = vectors

    def columns(self, start: int, stop: int) -> Array:
        return self.read(start, stop).T

    def truncate(self, size: int) -> None:
        self.size, self.unchanged = size, min(self.unchanged, size)
        self._give_back(size * self._vector_bytes, len(self._memory))

    def _hand_over(self, start: int, stop: int) -> Array:
        self.truncate(stop)
        self._give_back(0, start * self._vector_bytes)
        return self.read(start, stop)

    def _give_back(self, start: int, stop: int) -> None:
        start, stop = start + -start % mmap.PAGESIZE, stop - stop % mmap.PAGESIZE
        if start < stop:
            self._memory.madvise(mmap.MADV_DONTNEED, start, stop - start)

    def close(self) -> None:
        del self._vectors, self._memory
