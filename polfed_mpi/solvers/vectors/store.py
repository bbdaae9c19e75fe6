"""A store of distributed vectors, in memory or in a file of each rank, and what others ask of any set of vectors.

A store's file has no name, so not even a kill leaves litter.
"""

import errno
import mmap
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ...arrays import Array
from ...errors import InputError, ScratchFailure
from ...parallel.collective import on_every_rank, ranks_on_this_node, summed
from ...parallel.layout import RowLayout
from ...parallel.mapped import mapped_array
from ...parallel.node import is_in_memory, reserve_room
from ...parallel.resources import MemoryBudget
from ...parallel.runtime import Comm
from ...units import format_bytes

_FEWEST_ROWS_AT_ONCE = 512
_ALL = slice(None)
_BYTES_AT_ONCE = 16 << 20
T = TypeVar("T")
CHUNK_BYTES = 48 << 20  # of a pass over all vectors; more would mean fewer, longer reads
_COLUMNS_AT_ONCE = 16


class Columns(Protocol):
    """Distributed vectors, as far as a checkpoint looks at them."""

    layout: RowLayout
    unchanged: int  # a checkpoint sets this, and whatever alters a column lowers it to that column

    @property
    def size(self) -> int: ...

    def columns(self, start: int, stop: int) -> Array: ...


class Vectors(Columns, Protocol):
    """A Krylov basis or a store, as the shared steps use it. The methods are collective."""

    scalar: np.dtype[Any]

    def project_out(self, block: Array) -> Array: ...

    def inner(self, start: int, stop: int, block: Array) -> Array: ...

    def rotate(self, start: int, weights: Array) -> None: ...


def blocks_of(vectors: Columns, start: int, stop: int) -> Iterator[tuple[Array, slice]]:
    """A few columns at a time, with their place among those from start on."""
    for first, end in pairwise([*range(start, stop, _COLUMNS_AT_ONCE), stop]):
        yield vectors.columns(first, end), slice(first - start, end - start)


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
        """These vectors, one a row. The result may be a view."""

    @abstractmethod
    def write(self, start: int, vectors: Array, rows: slice = _ALL) -> None: ...

    @abstractmethod
    def _hand_over(self, start: int, stop: int) -> Array:
        """As `read`, but for good. The room of the other vectors is given back."""

    @abstractmethod
    def truncate(self, size: int) -> None:
        """Give back the room of the later vectors."""

    def together(self, work: Callable[[], T]) -> T:
        """Run work on every rank, and raise its error on all: a disk may fail under one rank alone."""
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
    """Keeps this rank's rows in memory. Pages are taken as they are written, so spare capacity costs nothing."""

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


class DiskStore(Store):
    """Keeps this rank's rows in a file of the scratch folder."""

    def __init__(self, layout: RowLayout, scalar: np.dtype[Any], capacity: int, expected: int, folder: str) -> None:
        """Reserves the room of the `expected` vectors, so that a disk that fills up fails now and not hours on."""
        super().__init__(layout, scalar, capacity)
        self._folder = folder
        self.rows_at_once = max(_FEWEST_ROWS_AT_ONCE, CHUNK_BYTES // (expected * scalar.itemsize)) // 16 * 16 - 8
        self.together(lambda: self._open(expected * self._vector_bytes))

    def _open(self, reserved: int) -> None:
        with self._explained("reserve room"):
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            try:
                reserve_room(self._file.fileno(), reserved)
            except OSError:
                self._file.close()
                raise

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ScratchFailure(
                f"cannot {action} in the scratch folder {self._folder}: {error.strerror}. "
                "Free some room there, or choose another --scratch."
            ) from None

    def _transfer(self, move: Any, start: int, vectors: Array, rows: slice) -> None:
        first_row, descriptor = rows.indices(self.layout.local_size)[0], self._file.fileno()
        offset = start * self._vector_bytes + first_row * self.scalar.itemsize
        if not vectors.size:
            return
        is_whole = vectors.shape[1] == self.layout.local_size
        for index, piece in enumerate(vectors.reshape(1, -1) if is_whole else vectors):
            left, position = piece.view(np.uint8).data, offset + index * self._vector_bytes
            while left:
                if not (moved := move(descriptor, [left], position)):
                    raise OSError(errno.EIO, "the file ends too soon")
                left, position = left[moved:], position + moved

    def read(self, start: int, stop: int, rows: slice = slice(None)) -> Array:
        vectors = np.empty((stop - start, len(range(self.layout.local_size)[rows])), self.scalar)
        with self._explained("read"):
            self._transfer(os.preadv, start, vectors, rows)
        return vectors

    def write(self, start: int, vectors: Array, rows: slice = slice(None)) -> None:
        with self._explained("write"):
            self._transfer(os.pwritev, start, np.ascontiguousarray(vectors, self.scalar), rows)

    def truncate(self, size: int) -> None:
        self.size, self.unchanged = size, min(self.unchanged, size)
        self.together(lambda: self._shorten(size))

    def _shorten(self, size: int) -> None:
        with self._explained("write"):
            self._file.truncate(size * self._vector_bytes)

    def _hand_over(self, start: int, stop: int) -> Array:
        self._shorten(stop)
        with self._explained("map the eigenvectors"):
            return mapped_array(self._file.fileno(), (stop, self.layout.local_size), self.scalar)[start:]

    def close(self) -> None:
        self._file.close()


class VectorRoom(NamedTuple):
    """Where a solve keeps its vectors: in the scratch folder if there is one, and else in memory. All collective."""

    comm: Comm
    memory: MemoryBudget
    scratch: str | None

    @property
    def takes_memory(self) -> bool:
        """A scratch folder does so too if it lies on tmpfs."""
        return not self.scratch or any(self.comm.allgather(is_in_memory(self.scratch)))

    def require(self, needed: float, purpose: str, cure: str, beside: float = 0.0) -> None:
        """Refuse vectors of `needed` bytes that do not fit where they would go, with `beside` more bytes in memory."""
        if self.scratch:
            _require_free_room(self.scratch, needed, self.comm)
        if not self.takes_memory:
            needed = 0
        elif self.scratch:
            cure = f"The scratch folder {self.scratch} is on tmpfs, whose files take memory: choose one on a disk."
        else:
            cure += " Or use --scratch DIR, to keep the vectors on a disk."
        if needed + beside:
            self.memory.require(needed + beside, purpose, cure)

    def new_store(
        self, layout: RowLayout, scalar: np.dtype[Any], expected: int, purpose: str, capacity: int | None = None
    ) -> Store:
        """An empty store with room for the expected number of vectors, which may grow to the capacity."""
        self.require(expected * layout.size * scalar.itemsize, purpose, "Give the job more memory.")
        capacity = expected if capacity is None else capacity
        if self.scratch:
            return DiskStore(layout, scalar, capacity, max(expected, 1), self.scratch)
        return MemoryStore(layout, scalar, capacity)


def _require_free_room(folder: str, needed: float, comm: Comm) -> None:
    """Refuse a folder that lacks `needed` bytes for all ranks. Those on one node are taken to share a disk."""
    on_node = needed * ranks_on_this_node(comm) / comm.size

    def check() -> None:
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            free = shutil.disk_usage(folder).free
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {folder} as the scratch folder: {reason}") from None
        if on_node > free:
            raise InputError(
                f"the vectors need about {format_bytes(on_node)} in {folder}, and its disk has {format_bytes(free)} "
                "free. Choose another --scratch, or ask for fewer pairs with --nev."
            )

    on_every_rank(comm, check)
