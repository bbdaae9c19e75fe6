"""How the rows of vectors are shared among ranks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from .collective import Comm, summed


@dataclass(frozen=True)
class RowLayout:
    """Rank r owns rows offsets[r] to offsets[r + 1]. A "block" is these rows of a few vectors."""

    comm: Comm
    offsets: Array
    keeps_alive: object = None  # whatever owns the communicator

    @classmethod
    def even(cls, comm: Comm, size: int) -> "RowLayout":
        """Shares the rows as equally as possible, as PETSc does."""
        ranks = np.arange(comm.size + 1)
        return cls(comm, ranks * (size // comm.size) + np.minimum(ranks, size % comm.size))

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def start(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def stop(self) -> int:
        return int(self.offsets[self.comm.rank + 1])

    @property
    def local_size(self) -> int:
        return self.stop - self.start

    def inner(self, left: Array, right: Array) -> Array:
        """The matrix of inner products between two blocks. Collective."""
        return summed(self.comm, left.conj().T @ right)

    def column_dots(self, left: Array, right: Array) -> Array:
        """Real parts of the inner products of matching columns. Collective."""
        return summed(self.comm, np.einsum("ij,ij->j", left.conj(), right).real)

    def norms(self, block: Array) -> Array:
        """The Euclidean norm of each column. Collective."""
        return np.sqrt(self.column_dots(block, block))

    def gather(self, block: Array) -> Array | None:
        """The whole vectors on rank 0, as the columns of an array; None elsewhere. Collective."""
        if self.comm.size == 1:
            return block
        whole = np.empty((self.size, block.shape[1]), block.dtype, order="F") if self.comm.rank == 0 else None
        for column in range(block.shape[1]):
            into = None if whole is None else (whole[:, column], np.diff(self.offsets))
            self.comm.Gatherv(np.ascontiguousarray(block[:, column]), into)
        return whole

    def scatter(self, whole: Array | None) -> Array:
        """The inverse of `gather`. Collective."""
        if whole is not None and self.comm.size == 1:
            return whole
        columns, dtype = self.comm.bcast(None if whole is None else (whole.shape[1], whole.dtype))
        block = np.empty((self.local_size, columns), dtype, order="F")
        for column in range(columns):
            source = None if whole is None else (np.ascontiguousarray(whole[:, column]), np.diff(self.offsets))
            self.comm.Scatterv(source, block[:, column])
        return block


class RandomBlocks:
    """A stream of real Gaussian blocks that is the same on any number of ranks."""

    def __init__(self, layout: RowLayout, seed: int, drawn: int = 0) -> None:
        self._layout, self._seed, self.drawn = layout, seed, drawn

    def draw(self, columns: int) -> Array:
        """This rank's rows of the next block."""
        bits = np.random.PCG64(np.random.SeedSequence(self._seed, spawn_key=(self.drawn,)))
        self.drawn += 1
        # One draw a number, unlike numpy's normal sampler, so a rank can skip to its own rows.
        bits.advance(self._layout.start * columns)
        uniform = np.random.Generator(bits).random((self._layout.local_size, columns))
        return np.asfortranarray(ndtri(np.maximum(uniform, 2.0**-54)))
