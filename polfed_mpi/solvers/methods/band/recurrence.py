"""What the band method asks of a recurrence, and the sketch that a recurrence takes of its snapshots."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....filtering.bounds import SpectrumEscaped
from ....parallel.collective import summed
from ....parallel.layout import RowLayout
from ...request.costs import Workload
from ...steps.completeness import Candidates
from ...systems.system import Filters
from ...vectors.basis import block_qr
from ...vectors.store import Store
from .design import Band, LevelsWithin

_SKETCH_SEED = 9
_ENTRIES_PER_ROW = 4  # of H, in the sketch; one alone would confuse states that are localized on a few rows
_GROWTH = 1.1  # of a norm, beyond what a stable recurrence and its rounding can do


class Sketch:
    """A few random sums over the rows of each snapshot V, and of (H̃ − sigma) V. The ranks share out these sums."""

    def __init__(self, layout: RowLayout, height: int) -> None:
        self._comm, rows = layout.comm, layout.local_size
        stripe = -(-height // _ENTRIES_PER_ROW)
        random = np.random.default_rng([_SKETCH_SEED, layout.start])
        places = random.integers(stripe, size=(rows, _ENTRIES_PER_ROW)) + stripe * np.arange(_ENTRIES_PER_ROW)
        signs = random.choice([-1.0, 1.0], places.size) / np.sqrt(_ENTRIES_PER_ROW)
        starts = _ENTRIES_PER_ROW * np.arange(rows + 1)
        self._matrix = sparse.csc_array((signs, places.ravel(), starts), shape=(stripe * _ENTRIES_PER_ROW, rows))
        self._own = RowLayout.even(self._comm, self._matrix.shape[0])

    def of(self, block: Array, image: Array) -> Array:
        """This rank's share of the sums, by (block or image, column, sum). Collective."""
        both = np.empty((len(block), 2 * block.shape[1]), np.result_type(block, image))
        np.concatenate([block, image], axis=1, out=both)
        sums = summed(self._comm, self._matrix @ both.view(float)).view(both.dtype)
        return sums[self._own.start : self._own.stop].T.reshape(2, block.shape[1], -1).copy()


class Recurrence(ABC):
    """Filters a random block into a band, and then evolves it so that its snapshots span the band's eigenvectors.

    The class methods need no operator, so that `plan` can ask them too. The others are collective. If `filter` or
    `advance` is stopped, `steps` and `save` still agree.
    """

    @classmethod
    @abstractmethod
    def suits(cls, work: Workload) -> bool:
        """Whether it can run on this operator, and the request allows it."""

    @classmethod
    @abstractmethod
    def design(
        cls, work: Workload, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
    ) -> Band | None:
        """The band for a window of this radius around sigma, which also tells the cost. None if it would do poorly."""

    @classmethod
    @abstractmethod
    def saved_band(cls, work: Workload, fields: dict[str, Any]) -> Band:
        """The band whose fields a checkpoint has kept."""

    def __init__(self, filters: Filters, band: Band) -> None:
        self.filters, self.band, self.coefficients = filters, band, band.prefilter()
        self.sketch = Sketch(filters.job.layout, band.sketch_height)
        self.steps = 0  # those of the prefilter first
        self.terms: list[Array] = []  # while filtering, the last is the sum so far

    @abstractmethod
    def start(self, block: Array) -> None:
        """Begin with this random block."""

    @abstractmethod
    def filter(self) -> None:
        """Take the next stride of the prefilter. After the last, the terms are those that the record starts from."""

    @abstractmethod
    def advance(self) -> list[tuple[Array, Array]]:
        """Take the next `band.together` strides, and return their snapshots, each with its sketch."""

    @abstractmethod
    def sketch_of(self, snapshot: Array) -> Array:
        """The sketch of a snapshot that was saved without it."""

    def save(self) -> list[Array]:
        """The blocks that a checkpoint must keep, in the snapshots' scalar type."""
        return self.terms

    def restore(self, blocks: list[Array]) -> None:
        """Go on from what `save` returned."""
        self.terms = blocks

    def finish(self) -> None:
        """Free the state, once the record is complete."""
        self.terms = []

    @abstractmethod
    def none_missing(self, store: Store, found: Candidates, covered: float) -> bool:
        """The completeness check. The store holds most levels up to the distance `covered` from the target."""

    def _orthonormal(self, block: Array) -> Array:
        return np.ascontiguousarray(block_qr(self.filters.job.layout, block)[0])

    def _require_bounded(self, block: Array, length: float) -> None:
        """Raise SpectrumEscaped if the columns have grown beyond about this length."""
        flat = block.ravel(order="K")
        squares = summed(self.filters.job.layout.comm, np.array([np.vdot(flat, flat).real]))[0]
        if not squares <= (_GROWTH * length) ** 2 * block.shape[1]:
            raise SpectrumEscaped
