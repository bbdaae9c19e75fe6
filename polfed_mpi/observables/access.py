"""How observables get at eigenvectors, which may be shared among ranks and may lie on a disk.

A file holds one vector after another. So each way here reads long runs of rows, reads no byte twice, and gives the
memory back as it goes.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..parallel.collective import on_every_rank, summed
from ..parallel.grid import ProcessGrid
from ..parallel.layout import RowLayout
from ..parallel.mapped import forget_pages, prefetch
from ..parallel.node import require_free
from ..solvers.result import Eigenpairs
from .states import squared_norms

_ENTRIES_AT_ONCE = 1 << 21
RUN = 1 << 14  # rows: 128 KiB of each real vector, which a disk delivers almost as fast as a whole file
_TILE_WIDTH = 32
_NEGLIGIBLE_BYTES = 1 << 26  # asking the system for its free memory takes longer than a tiny observable
_STORED_NORM_SLACK = {"double": 1e-8, "single": 1e-4}


def require_memory(needed: float, purpose: str) -> None:
    """Refuses work that does not fit in memory, unless it is too small to ask."""
    if needed > _NEGLIGIBLE_BYTES:
        require_free(needed, purpose)


def strips(pairs: Eigenpairs, count: int | None = None) -> Iterator[tuple[slice, Array]]:
    """A run of this rank's rows at a time, of all vectors or the first `count`. Collective."""
    checks = pairs._source is not None and count is None
    norms = np.zeros(len(pairs.values))
    common_rows = max(np.diff(pairs._layout.offsets).min(), 1)
    for first in range(0, max(len(pairs.rows), 1), RUN):
        if first < common_rows:  # so that all ranks ask
            pairs._stop_if_asked()
        rows = slice(first, first + RUN)
        strip = pairs.vectors[rows, :count]
        prefetch(strip)
        if checks:
            norms += squared_norms(strip)
            if not (norms < 2).all():  # garbage would overflow before the ranks can refuse it together
                strip = np.zeros_like(strip)
        yield rows, strip
        forget_pages(pairs.vectors)
    if checks:
        _require_intact(pairs, 0, norms)


def batches(pairs: Eigenpairs, width: int) -> Iterator[tuple[slice, Array]]:
    """This rank's rows of a few vectors at a time. Collective."""
    count = len(pairs.values)
    for first in range(0, count, width):
        pairs._stop_if_asked()
        block = pairs.vectors[:, first : first + width]
        if pairs._source is not None:
            _require_intact(pairs, first, squared_norms(block))
        yield slice(first, min(first + width, count)), block
        forget_pages(pairs.vectors)


def _require_intact(pairs: Eigenpairs, first: int, own_norms: Array) -> None:
    """Refuses stored vectors whose length is not 1, which finds damage where there is no checksum. Collective."""
    norms = summed(pairs._layout.comm, own_norms)
    slack = _STORED_NORM_SLACK["single" if pairs.info.get("precision") == "single" else "double"]
    if len(bad := np.flatnonzero(~(np.abs(norms - 1) < slack))):
        length = norms[bad[0]] ** 0.5
        raise InputError(f"{pairs._source} is damaged: eigenvector {first + bad[0]} has length {length:.10g}, not 1")


def _probabilities(strip: Array) -> Iterator[Array]:
    for first in range(0, max(strip.shape[1], 1), _TILE_WIDTH):
        tile = strip[:, first : first + _TILE_WIDTH]
        yield tile.real**2 + tile.imag**2 if np.iscomplexobj(tile) else tile**2


def sum_over_rows(pairs: Eigenpairs, term: Callable[[Array], Array]) -> Array:
    """Σ term(|ψ|²) over the rows of each vector. Collective."""
    total = np.zeros(len(pairs.values))
    for _, strip in strips(pairs):
        total += np.concatenate([term(weights).sum(axis=0) for weights in _probabilities(strip)])
    return summed(pairs._layout.comm, total)


def averages(pairs: Eigenpairs, quantities: Callable[[range], Array]) -> Array:
    """Σ |ψ|² q for each vector and each q. `quantities` gives their values in some rows, a q a column. Collective."""
    total: Array | int = 0
    for rows, strip in strips(pairs):
        values = quantities(pairs.rows[rows])
        total = total + np.concatenate([weights.T @ values for weights in _probabilities(strip)])
    return summed(pairs._layout.comm, np.asarray(total))


def whole_vectors_at_once(size: int) -> int:
    """How many whole vectors each rank works on at a time."""
    return max(2, _ENTRIES_AT_ONCE // size)


def map_whole_vectors(pairs: Eigenpairs, function: Callable[[Array], Array], shape: tuple[int, ...] = ()) -> Array:
    """A real array of this shape for each vector. `function` gets a few whole ones, as columns. Collective."""
    layout, comm = pairs._layout, pairs._layout.comm
    results = np.zeros((len(pairs.values), *shape))
    batch = comm.size * whole_vectors_at_once(layout.size)
    if comm.size == 1:
        for columns, block in batches(pairs, batch):
            results[columns] = function(block)
        return results

    def fill(own: Array, whole: Array) -> None:
        if len(own):
            own[...] = function(whole)

    grid = ProcessGrid(layout, comm.size)
    try:
        for columns, block in batches(pairs, batch):
            whole = np.vstack(grid.to_filter(np.require(block, requirements="A")))
            share = RowLayout.even(comm, block.shape[1])
            on_every_rank(comm, partial(fill, results[columns][share.start : share.stop], whole))
    finally:
        grid.destroy()
    return summed(comm, results)
