"""A growing set of distributed vectors in panels, and the QR factorizations that keep it orthonormal. All collective.

One SLEPc BV for all vectors would overflow PETSc's 32-bit indices, and could not grow without a copy.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import get_blas_funcs, qr

from ...arrays import Array
from ...backends.interface import Backend, LinearMap, Panel
from ...parallel.collective import on_root, summed
from ...parallel.layout import RandomBlocks, RowLayout
from ...parallel.node import return_freed_memory

_LARGE_PANEL_BYTES = 1 << 20
_ROWS_AT_ONCE = 2040  # a power of two would map all columns to the same cache sets
_BREAKDOWN = 1e-14  # the filter's norm is about 1, so a direction this short is rounding noise
_SHORT = 1e-12  # a squared length below which normalizing would magnify a direction's overlap with the basis
_MOST_PASSES, _LITTLE_CANCELLED = 4, 0.7  # a pass of Gram–Schmidt that leaves this much of every direction was exact
PANEL_WIDTH = 32


def add_product(total: Array, block: Array, weights: Array) -> None:
    """total += block @ weights, with no temporary when `total` is in Fortran order."""
    if total.size and weights.size:
        (gemm,) = get_blas_funcs(("gemm",), (total,))
        if (result := gemm(1.0, block, weights, 1.0, total, overwrite_c=True)) is not total:
            total[:] = result


def _destroy(panel: Panel) -> None:
    is_large = panel.array.nbytes > _LARGE_PANEL_BYTES
    panel.destroy()
    if is_large:
        return_freed_memory()


class KrylovBasis:
    """Orthonormal vectors on the back end."""

    def __init__(self, layout: RowLayout, backend: Backend) -> None:
        self.layout, self.backend, self.scalar = layout, backend, backend.scalar
        self.size = 0
        self.unchanged = 0  # a checkpoint sets this, and whatever alters a column lowers it to that column
        self._width = max(1, min(PANEL_WIDTH, backend.index_limit // layout.size))
        self._panels: list[Panel] = []
        self._scratch: dict[tuple[int, int], Panel] = {}

    def _spans(self, start: int, stop: int) -> Iterator[tuple[Array, slice]]:
        """Views of the columns from start to stop, each with its place among them."""
        for index in range(start // self._width, -(-stop // self._width)):
            first = index * self._width
            low, high = max(start, first), min(stop, first + self._width)
            yield self._panels[index].array[:, low - first : high - first], slice(low - start, high - start)

    def _staged(self, block: Array, slot: int = 0) -> Panel:
        key = block.shape[1], slot
        if key not in self._scratch:
            self._scratch[key] = self.backend.panel(self.layout, block.shape[1])
        self._scratch[key].array[:] = block
        return self._scratch[key]

    def append(self, block: Array) -> None:
        start, self.size = self.size, self.size + block.shape[1]
        while len(self._panels) * self._width < self.size:
            self._panels.append(self.backend.panel(self.layout, self._width))
        for view, place in self._spans(start, self.size):
            view[:] = block[:, place]

    def truncate(self, size: int) -> None:
        self.size, self.unchanged = size, min(self.unchanged, size)
        while (len(self._panels) - 1) * self._width >= size:
            _destroy(self._panels.pop())

    def columns(self, start: int, stop: int) -> Array:
        block = np.empty((self.layout.local_size, stop - start), self.scalar, order="F")
        for view, place in self._spans(start, stop):
            block[:, place] = view
        return block

    def multiply(self, shell: LinearMap, block: Array) -> Array:
        """shell × block, as one block product."""
        image = self._staged(block, slot=1)
        self._staged(block).multiply(shell, image)
        return image.array.copy(order="F")

    def project_out(self, block: Array) -> Array:
        """The block less its components along the basis: one pass of Gram–Schmidt, a panel at a time."""
        staged = self._staged(block)
        for index, panel in enumerate(self._panels):
            panel.project_out_of(staged, min(self._width, self.size - index * self._width))
        return staged.array.copy(order="F")

    def inner(self, start: int, stop: int, block: Array) -> Array:
        """Inner products of the columns from start to stop with the block."""
        local = np.vstack([(block.conj().T @ view).conj().T for view, _ in self._spans(start, stop)])
        return summed(self.layout.comm, local)

    def accumulate(self, total: Array, start: int, weights: Array) -> None:
        """total += (the columns from start on) × weights."""
        for view, place in self._spans(start, start + len(weights)):
            add_product(total, view, weights[place])

    def add_to_columns(self, start: int, block: Array, weights: Array) -> None:
        """The columns from start on += block × weights."""
        self.unchanged = min(self.unchanged, start)
        for view, place in self._spans(start, start + weights.shape[1]):
            add_product(view, block, weights[:, place])

    def rotate(self, start: int, weights: Array) -> None:
        """Overwrite the columns from start on with their product with `weights`, a few rows at a time."""
        self.unchanged = min(self.unchanged, start)
        sources = list(self._spans(start, start + weights.shape[0]))
        targets = list(self._spans(start, start + weights.shape[1]))
        transposed = np.ascontiguousarray(weights.T, self.scalar)
        buffer = np.empty((len(weights), min(_ROWS_AT_ONCE, self.layout.local_size)), self.scalar)
        for first in range(0, self.layout.local_size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            old = buffer[:, : self.layout.local_size - first]
            for view, place in sources:
                old[place] = view[rows].T
            new = transposed @ old
            for view, place in targets:
                view[rows] = new[place].T

    def permute(self, order: Array) -> None:
        """Column i becomes the old column order[i], by swaps in place."""
        self.unchanged = 0
        columns = [view[:, i] for view, _ in self._spans(0, len(order)) for i in range(view.shape[1])]
        placed = np.zeros(len(order), bool)
        for first in range(len(order)):
            here = first
            while not placed[here] and order[here] != first:
                there = order[here]
                columns[here][:], columns[there][:] = columns[there].copy(), columns[here].copy()
                placed[here], here = True, there
            placed[here] = True

    def release(self, chosen: Array, real: bool) -> Array:
        """Move the chosen columns into one array. Panels go as it fills, so memory does not double."""
        vectors = np.empty((self.layout.local_size, len(chosen)), float if real else self.scalar, order="F")
        self.truncate(int(chosen.max()) + 1)
        while self._panels:
            first = (len(self._panels) - 1) * self._width
            for place in np.flatnonzero((chosen >= first) & (chosen < self.size)):
                column = self._panels[-1].array[:, chosen[place] - first]
                vectors[:, place] = column.real if real else column
            self.truncate(first)
        return vectors

    def is_real(self) -> bool:
        local = self.scalar.kind != "c" or not any(view.imag.any() for view, _ in self._spans(0, self.size))
        return all(self.layout.comm.allgather(local))

    def destroy(self) -> None:
        self.truncate(0)
        while self._scratch:
            _destroy(self._scratch.popitem()[1])


def block_qr(layout: RowLayout, block: Array) -> tuple[Array, Array]:
    """Householder QR on each rank, then of the stacked R factors: stable at any condition number."""
    if len(block):
        q, r = qr(block, mode="economic", check_finite=False)
    else:
        q, r = block[:, :0], block
    if layout.comm.size == 1:
        return q, r
    factors = layout.comm.gather(r)
    shares = None
    if layout.comm.rank == 0:
        q_of_stack, r = qr(np.vstack(factors), mode="economic", check_finite=False)
        shares = [(rows, r) for rows in np.split(q_of_stack, np.cumsum([len(f) for f in factors])[:-1])]
    rows, r = layout.comm.scatter(shares)
    return (rows.T @ q.T).T, r


def orthonormalize_against(basis: KrylovBasis, q: Array) -> tuple[Array, Array]:
    """Q and R with Q R = q less its components along the basis, for columns q of about unit length."""
    total = np.eye(q.shape[1])
    for _ in range(_MOST_PASSES):
        q, r = block_qr(basis.layout, basis.project_out(q))
        total = r @ total
        if np.linalg.svd(r, compute_uv=False).min() > _LITTLE_CANCELLED:
            break
    return q, total


def fresh_block(basis: KrylovBasis, random: RandomBlocks, width: int) -> Array:
    """Random orthonormal directions outside the basis; fewer than `width` if the space runs out."""
    width = min(width, basis.layout.size - basis.size)
    return orthonormalize_against(basis, block_qr(basis.layout, random.draw(width))[0])[0]


def next_block(basis: KrylovBasis, random: RandomBlocks, remainder: Array) -> tuple[Array, Array]:
    """Q and B with Q B = remainder. Where it has lost rank, Q gets fresh directions and B zero rows."""
    layout = basis.layout
    width = min(remainder.shape[1], layout.size - basis.size)
    if width == 0:
        return remainder[:, :0], np.zeros((0, remainder.shape[1]))
    gram = layout.inner(remainder, remainder)
    squares = np.linalg.eigvalsh(gram)
    if width == len(gram) and squares[0] > max(squares[-1] / 100, _SHORT):
        # The usual case. At a condition number below 10, Cholesky QR is as exact, and much cheaper.
        r = np.linalg.cholesky(gram).conj().T
        return (np.linalg.inv(r).T @ remainder.T).T, r
    if width == len(gram) and squares[0] > _SHORT:
        return block_qr(layout, remainder)
    # Some direction is short, so remove its overlap with the basis first.
    q, r = block_qr(layout, basis.project_out(basis.project_out(remainder)))
    left, lengths, right = on_root(layout.comm, lambda: np.linalg.svd(r))
    q, coupling = (q @ left)[:, :width], (lengths[:, None] * right)[:width]
    lost = lengths[:width] < _BREAKDOWN
    coupling[lost] = 0
    if lost.any():
        q[:, lost] = random.draw(int(lost.sum())) / np.sqrt(layout.size)
    q, correction = orthonormalize_against(basis, q)
    return q, correction @ coupling
