"""The way of distributed vectors to and from a checkpoint's panels, which rank 0 alone touches. All collective."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...parallel.collective import on_root
from ...parallel.layout import RowLayout
from ...parallel.mapped import forget_pages
from ...solvers.vectors.store import Columns
from .files import PanelFile, as_stored, read_panel

_BYTES_AT_ONCE = 8 << 20


@dataclass
class Eigenvectors:
    """A result's array as `Columns`."""

    layout: RowLayout
    array: Array
    unchanged: int = 0

    @property
    def size(self) -> int:
        return int(self.array.shape[1])

    def columns(self, start: int, stop: int) -> Array:
        forget_pages(self.array)
        return self.array[:, start:stop]


def _width(layout: RowLayout, stored: np.dtype[Any]) -> int:
    return max(1, _BYTES_AT_ONCE // (layout.size * stored.itemsize))


def _as_scalars(block: Array, scalar: np.dtype[Any]) -> Array:
    return (block if scalar.kind == "c" else block.real).astype(scalar, copy=False)


def gathered(basis: Columns, pending: Array, first: int, end: int, stored: np.dtype[Any]) -> Iterator[Array | None]:
    """These columns of the basis and the pending block after it, a few at a time: whole on rank 0, None elsewhere."""
    layout, stop, width = basis.layout, min(end, basis.size), _width(basis.layout, stored)
    for start in range(first, stop, width):
        yield layout.gather(_as_scalars(basis.columns(start, min(start + width, stop)), stored))
    for start in range(max(0, first - basis.size), end - basis.size, width):
        yield layout.gather(_as_scalars(pending[:, start : min(start + width, end - basis.size)], stored))


def scattered(
    folder: Path, panels: list[PanelFile], layout: RowLayout, stored: np.dtype[Any], scalar: np.dtype[Any]
) -> Iterator[Array]:
    width = _width(layout, stored)
    for panel in panels:
        blocks = read_panel(folder, panel, layout.size, stored, width)
        for _ in range(math.ceil(panel.columns / width)):
            read: list[Array] = []
            on_root(layout.comm, partial(_take_next, blocks, read))
            yield _as_scalars(layout.scatter(read[0] if read else None), scalar)


def _take_next(blocks: Iterator[Array], read: list[Array]) -> None:
    """Returns nothing, as `on_root` would send it to every rank."""
    read.append(next(blocks))


def columns_held(panels: list[PanelFile], vectors: Columns, stored: np.dtype[Any]) -> int:
    """The leading vectors that these panels hold already, as they do an interval's earlier slices."""
    first = 0
    for panel in panels:
        crc32, end = 0, first + panel.columns
        if end > vectors.size:
            break
        for whole in gathered(vectors, np.empty((0, 0)), first, end, stored):
            crc32 = crc32 if whole is None else zlib.crc32(as_stored(whole), crc32)
        if not vectors.layout.comm.bcast(crc32 == panel.crc32):
            break
        first = end
    return first
