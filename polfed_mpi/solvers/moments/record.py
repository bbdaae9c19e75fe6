"""The moments taken so far. Rank 0 alone holds them."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...parallel.layout import RowLayout
from .measure import Coordinates, Measure

_ROOM = 2  # pages cost nothing until they are written, and so a record that is continued need not move


class Record:
    """A checkpoint sees it as the vectors into which its numbers are cut, and so writes each number once."""

    def __init__(self, layout: RowLayout, coordinates: Coordinates, is_mirrored: bool) -> None:
        self.layout, self.coordinates, self._is_root = layout, coordinates, layout.comm.rank == 0
        self._table = np.empty((0, coordinates.count), float if is_mirrored else complex)
        self._row_length = coordinates.count * (1 if is_mirrored else 2)
        self.count = self.unchanged = 0

    def reserve(self, count: int) -> None:
        if self._is_root and count > len(self._table):
            table = np.empty((_ROOM * count, self.coordinates.count), self._table.dtype)
            table[: self.count] = self._table[: self.count]
            self._table = table

    def append(self, moments: Array) -> None:
        self.reserve(self.count + len(moments))
        if self._is_root:
            rows = self.coordinates.of(moments)
            self._table[self.count : self.count + len(rows)] = rows if np.iscomplexobj(self._table) else rows.real
        self.count += len(moments)

    def measure(self, most_moments: int | None = None) -> Measure:
        """On rank 0."""
        return Measure(self._table[: self.count][:most_moments], self.coordinates)

    def first_two(self) -> Array:
        """As matrices. Collective."""
        return self.layout.comm.bcast(self.coordinates.matrices(self._table[:2].real) if self._is_root else None)

    @property
    def _numbers(self) -> Array:
        return self._table[: self.count].view(float).reshape(-1)

    @property
    def size(self) -> int:
        """The vectors that are full."""
        return self.count * self._row_length // self.layout.size

    def columns(self, start: int, stop: int) -> Array:
        """Zeros fill the one after the full ones. Collective."""
        if not self._is_root:
            return self.layout.scatter(None)
        whole = np.zeros((stop - start, self.layout.size))
        numbers = self._numbers[start * self.layout.size : stop * self.layout.size]
        whole.reshape(-1)[: len(numbers)] = numbers
        return self.layout.scatter(whole.T)

    def take_up(self, count: int, saved: Iterator[Array]) -> Array:
        """Reads `count` moments from their vectors, and returns the vectors that follow. Collective."""
        self.reserve(count)
        self.count, first, rest = count, 0, []
        for block in saved:
            own, other = np.hsplit(block, [max(0, self.size + 1 - first)])
            if (whole := self.layout.gather(own.real)) is not None:
                numbers = self._numbers[first * self.layout.size :][: whole.size]
                numbers[:] = whole.T.reshape(-1)[: len(numbers)]
            first += block.shape[1]
            rest.append(other.copy())
        self.unchanged = self.size
        return np.hstack(rest)
