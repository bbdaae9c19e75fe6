"""The distributed unitary that the solvers work on."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ...arrays import Array
from ...backends.interface import Backend, FunctionOperator
from ...parallel.collective import summed
from ...parallel.grid import ProcessGrid
from ...parallel.layout import RowLayout
from ..hamiltonian import Hamiltonian
from .evolution import Evolution, aligned_zeros
from .gate_kernel import overlaps_of, padded_zeros
from .unitary_model import UnitaryModel

_WORK_BETWEEN_STOPS = 1e9  # in entries of a sparse matrix: about a tenth of a second for the kernel
_NUMBERS_AT_ONCE = 1 << 20  # in the copies that a wide block needs


class Propagator(Hamiltonian):
    """U, or with time reversal its symmetric form S. All methods are collective.

    Blocks are shared out by rows, as everywhere. For a product the ranks regroup them, and take whole columns each.
    No method changes its arguments, so a stop loses only the call that it ends.
    """

    def __init__(self, model: UnitaryModel, layout: RowLayout, backend: Backend, is_symmetric: bool) -> None:
        super().__init__(FunctionOperator(layout, self._multiply), backend, True)
        self.is_symmetric, self.has_adjoint = is_symmetric, model.has_adjoint
        self._model, self._grid, self._work = model, ProcessGrid(layout, layout.comm.size), model.work()
        self._compiled, self._threads = True, 1
        self._made: dict[str, Evolution] = {}

    def use(self, *, compiled: bool, threads: int) -> None:
        """Choose the kernel and its threads. Not collective."""
        self._compiled, self._threads = compiled, threads
        self._made.clear()

    def _evolution(self, which: Literal["forward", "backward", "frame"] = "forward") -> Evolution:
        if which not in self._made:
            how: dict[str, Any] = {"compiled": self._compiled, "threads": self._threads}
            if which == "frame":
                self._made[which] = self._model.frame(**how)
            else:
                self._made[which] = self._model.evolution(
                    symmetric=self.is_symmetric, inverse=which == "backward", **how
                )
        return self._made[which]

    @property
    def kernel(self) -> str:
        """The name of the path that applies U. Not collective."""
        return self._evolution().name

    def entries(self) -> float:
        return self._work

    def power(self, block: Array, steps: int, adjoint: bool = False) -> Array:
        """U^steps times the block. `adjoint` puts U† in place of U."""
        vectors = self._own_columns(block)
        for stretch in self._stretches(steps, block.shape[1]):
            self._evolution("backward" if adjoint else "forward").advance(vectors, len(stretch))
        return self._own_rows(vectors, block.shape[1])

    def series(self, block: Array, weights: Array, adjoint: bool = False) -> tuple[Array, Array]:
        """U^n times the block, and Σ weights[k] U^(k + 1) times it, for n weights."""
        vectors = self._own_columns(block)
        total, evolution = np.zeros_like(vectors), self._evolution("backward" if adjoint else "forward")
        for stretch in self._stretches(len(weights), block.shape[1]):
            total += evolution.series(vectors, weights[stretch.start : stretch.stop])
        return self._own_rows(vectors, block.shape[1]), self._own_rows(total, block.shape[1])

    def moments(self, block: Array, steps: int, start: Array | None = None) -> tuple[Array, Array]:
        """U^steps times the block X, and the matrices start† U^k X for k = 1 to steps.

        Without `start` they are Xᵀ U^k X for k = 1 to 2 steps, which needs a symmetric U.
        """
        assert start is not None or self.is_symmetric
        first = block if start is None else start.conj()
        (rows, width), vectors = block.shape, self._own_columns(block)
        moments: list[Array] = []
        terms = padded_zeros(first.shape[1] + width, rows)
        earlier, later = np.split(terms, [first.shape[1]])
        earlier[:, :rows] = first.T
        if start is None:  # the two places take turns, and each new term meets both the one before and itself
            turns = [(place, overlaps_of(terms, place, self._threads)) for place in (later, earlier)]
        else:
            turns = [(later, overlaps_of(earlier, later, self._threads))] * 2
        for stretch in self._stretches(steps, width):
            for step in stretch:
                self._evolution().advance(vectors, 1)
                place, overlaps = turns[step % 2]
                place[:, :rows] = self._own_rows(vectors, width).T
                found = overlaps().reshape(-1, len(earlier), width)
                moments.extend(found[::-1] if step % 2 else found)
        return self._own_rows(vectors, width), summed(self.layout.comm, np.reshape(moments, (-1, len(earlier), width)))

    def to_users_frame(self, block: Array) -> Array:
        """Eigenvectors of this operator, as those of the user's U."""
        return self._once(self._evolution("frame"), block) if self.is_symmetric else np.asfortranarray(block, complex)

    def dense(self) -> Array:
        """The whole matrix, on this rank. Not collective."""
        vectors = np.eye(self.layout.size, dtype=complex)
        width = max(1, _NUMBERS_AT_ONCE // self.layout.size)
        for first in range(0, len(vectors), width):
            self._evolution().advance(vectors[first : first + width], 1)
        return vectors.T

    def destroy(self) -> None:
        self._grid.destroy()

    def _multiply(self, block: Array) -> Array:
        return self._once(self._evolution(), block)

    def _once(self, evolution: Evolution, block: Array) -> Array:
        image = np.empty(block.shape, complex, order="F")
        width = max(1, _NUMBERS_AT_ONCE // self.layout.size) * self.layout.comm.size
        for first in range(0, block.shape[1], width):
            columns = block[:, first : first + width]
            vectors = self._own_columns(columns)
            evolution.advance(vectors, 1)
            image[:, first : first + width] = self._own_rows(vectors, columns.shape[1])
        return image

    def _stretches(self, steps: int, width: int) -> Iterator[range]:
        """Cut the steps into stretches, the same on every rank, so that all can stop together."""
        columns = max(1, math.ceil(width / self.layout.comm.size))
        at_once = max(1, int(_WORK_BETWEEN_STOPS / (self._work * columns)))
        for first in range(0, steps, at_once):
            if self.stop_if_asked:
                self.stop_if_asked()
            yield range(first, min(first + at_once, steps))
        self.products += steps * width

    def _own_columns(self, block: Array) -> Array:
        """A copy of this rank's share of the vectors, whole, as rows."""
        pieces = self._grid.to_filter(block)
        vectors = aligned_zeros(pieces[0].shape[1], self.layout.size)
        return np.concatenate([piece.T for piece in pieces], axis=1, out=vectors)

    def _own_rows(self, vectors: Array, width: int) -> Array:
        if self.layout.comm.size == 1:
            return vectors.T
        return self._grid.from_filter(np.split(vectors.T, self.layout.offsets[1:-1]), width)
