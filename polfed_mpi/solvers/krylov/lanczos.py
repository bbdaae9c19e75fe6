"""Step 4: the block Lanczos recurrence on the filter, or any operator whose norm is about 1."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...backends.interface import Operator
from ...filtering.bounds import SpectrumEscaped
from ...parallel.layout import RandomBlocks
from .basis import Basis, add_product
from .block_qr import fresh_block, next_block, orthonormalize_against
from .projection import Projection

_SKETCH_WIDTH = 4


class LanczosState(NamedTuple):
    projection: Projection
    block: Array  # the next to join the basis
    coupling: Array  # ties it to the basis's last columns
    steps: int = 0
    reorthogonalizations: int = 0
    follow_up: bool = False

    @classmethod
    def fresh(cls, basis: Basis, random: RandomBlocks, width: int) -> "LanczosState":
        block = fresh_block(basis, random, width)
        return cls(Projection(), block, np.zeros((block.shape[1], 0)))


class BlockLanczos:
    """Extends `basis`, whose present vectors are locked eigenvectors. All methods are collective.

    A new block is reorthogonalized only when its overlap with the basis exceeds `loss_limit`. The
    overlap is measured against a sketch, a few random combinations of all basis vectors.
    """

    def __init__(
        self,
        basis: Basis,
        operator: Operator,
        ceiling: float,
        state: LanczosState,
        random: RandomBlocks,
        loss_limit: float,
    ) -> None:
        self.projection, self.block, self.coupling, self.steps, self.reorthogonalizations, self.follow_up = state
        self.locked = basis.size - self.projection.size
        self._basis, self._operator, self._ceiling, self._random = basis, operator, ceiling, random
        self._loss_limit = loss_limit
        self._weights = np.random.default_rng(0)
        self._sketch = self._new_sketch()

    def _draw_weights(self, count: int) -> Array:
        return self._weights.standard_normal((count, _SKETCH_WIDTH)) / np.sqrt(_SKETCH_WIDTH)

    def _new_sketch(self) -> Array:
        sketch = np.zeros((self._basis.layout.local_size, _SKETCH_WIDTH), self._basis.scalar, order="F")
        self._basis.accumulate(sketch, 0, self._draw_weights(self._basis.size))
        return sketch

    def step(self) -> None:
        """If the filter is stopped, nothing has changed yet."""
        basis, layout, block = self._basis, self._basis.layout, self.block
        remainder = basis.multiply(self._operator, block)
        if not layout.norms(remainder).max() <= 1.01 * self._ceiling:
            raise SpectrumEscaped
        basis.accumulate(remainder, basis.size - self.coupling.shape[1], -self.coupling.conj().T)
        diagonal_block = layout.inner(block, remainder)
        add_product(remainder, block, -diagonal_block)
        self.projection.extend((diagonal_block + diagonal_block.conj().T) / 2, self.coupling)
        basis.append(block)
        self.steps += 1
        add_product(self._sketch, block, self._draw_weights(block.shape[1]))
        self.block, self.coupling = next_block(basis, self._random, remainder)
        if self.block.shape[1]:
            self._keep_orthogonal()

    def _keep_orthogonal(self) -> None:
        loss = np.linalg.norm(self._basis.layout.inner(self._sketch, self.block), axis=0).max()
        if self.follow_up or loss > self._loss_limit:
            self.block, correction = orthonormalize_against(self._basis, self.block)
            self.coupling = correction @ self.coupling
            self.reorthogonalizations += 1
            # The recurrence has two terms, so the next block would inherit the loss from the last.
            self.follow_up = not self.follow_up

    def keep(self, vectors: Array) -> None:
        """Replace the Lanczos vectors, in place, by these combinations of them."""
        self._basis.rotate(self.locked, vectors)
        self._basis.truncate(self.locked + vectors.shape[1])

    def restart(self, values: Array, vectors: Array) -> None:
        """Thick restart: go on from these Ritz pairs and the pending block."""
        self.keep(vectors)
        self.coupling = self.coupling @ vectors[len(vectors) - self.coupling.shape[1] :]
        self.projection = Projection(values)
        self._sketch = self._new_sketch()
        self.follow_up = False
