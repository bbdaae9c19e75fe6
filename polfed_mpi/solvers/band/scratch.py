"""A store on disk. Its file has no name, so not even a kill leaves litter."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, ScratchFailure
from ...parallel.collective import on_every_rank, ranks_on_this_node
from ...parallel.layout import RowLayout
from ...parallel.mapped import mapped_array
from ...parallel.node import reserve_room
from ...parallel.runtime import Comm
from ...units import format_bytes
from .store import MemoryStore, Store

CHUNK_BYTES = 48 << 20  # of a pass over all vectors; more would mean fewer, longer reads
_FEWEST_ROWS_AT_ONCE = 512


def require_scratch(folder: str, needed: float, comm: Comm) -> None:
    """`needed` is for all ranks. Those on one node are taken to share a disk. Collective."""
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
                f"the snapshots need about {format_bytes(on_node)} in {folder}, and its disk has {format_bytes(free)} "
                "free. Choose another --scratch, or ask for fewer pairs with --nev."
            )

    on_every_rank(comm, check)


def new_store(layout: RowLayout, scalar: np.dtype[Any], capacity: int, expected: int, folder: str | None) -> Store:
    """In the scratch folder, if there is one. Collective."""
    return DiskStore(layout, scalar, capacity, expected, folder) if folder else MemoryStore(layout, scalar, capacity)


class DiskStore(Store):
    def __init__(self, layout: RowLayout, scalar: np.dtype[Any], capacity: int, expected: int, folder: str) -> None:
        """Reserves the room of the `expected` vectors, so that a disk that fills up fails now and not hours on."""
        super().__init__(layout, scalar, capacity)
        self._folder = folder
        self.rows_at_once = max(_FEWEST_ROWS_AT_ONCE, CHUNK_BYTES // (expected * scalar.itemsize)) // 16 * 16 - 8
        require_scratch(folder, expected * layout.size * scalar.itemsize, layout.comm)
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
