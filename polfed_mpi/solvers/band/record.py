"""Steps 2 and 3: filter a random block into the band, then run the bare recurrence and keep snapshots of it."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...filtering.bounds import SpectrumEscaped
from ...filtering.engine import Engine
from ...filtering.polynomial import FilterPolynomial
from ...parallel.collective import summed
from ...parallel.layout import RandomBlocks, RowLayout
from ..krylov.block_qr import block_qr
from .design import Band
from .store import Store

_START_SEED, _SKETCH_SEED = 8, 9
_ENTRIES_PER_ROW = 4  # of H, in the sketch; one alone would confuse states that are localized on a few rows
_GROWTH = 1.1  # of a norm, beyond what Chebyshev polynomials and their rounding can do on [−1, 1]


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
        self.taken: list[Array] = []  # for each snapshot: (V or its image, column, sum)

    def take(self, block: Array, image: Array) -> None:
        """Collective."""
        self.taken.append(self.of(block, image))

    def of(self, block: Array, image: Array) -> Array:
        """Collective."""
        both = np.empty((len(block), 2 * block.shape[1]), np.result_type(block, image))
        np.concatenate([block, image], axis=1, out=both)
        sums = summed(self._comm, self._matrix @ both.view(float)).view(both.dtype)
        return sums[self._own.start : self._own.stop].T.reshape(2, block.shape[1], -1).copy()


class Record(ABC):
    """A stride or two at a time. If that is stopped, nothing has changed yet. All methods are collective."""

    def __init__(self, band: Band, store: Store, sketch: Sketch) -> None:
        self.store, self.sketch, self.band, self.coefficients = store, sketch, band, band.prefilter()
        self.steps = 0  # those of the prefilter first
        self.terms: list[Array] = []  # of the recurrence; while filtering, the last is the sum so far

    @property
    def snapshots(self) -> int:
        return self.store.size // self.band.block_size

    def start(self) -> None:
        layout = self.store.layout
        block = RandomBlocks(layout, _START_SEED).draw(self.band.block_size) / np.sqrt(layout.size)
        self._start_from(np.ascontiguousarray(block, self.store.scalar))

    def take_up(self, steps: int, terms: Array) -> None:
        """From a checkpoint, whose snapshots are in the store."""
        width, self.steps = self.band.block_size, steps
        self._restore([np.ascontiguousarray(term) for term in np.hsplit(terms, terms.shape[1] // width)])
        for first in range(0, self.store.size, width):
            self._sketch_again(np.ascontiguousarray(self.store.columns(first, first + width)))

    def saved_terms(self) -> list[Array]:
        return self.terms

    def _restore(self, terms: list[Array]) -> None:
        self.terms = terms

    def advance(self) -> None:
        if self.steps < self.band.prefilter_order:
            self._filter()
        else:
            self._record()

    @abstractmethod
    def _start_from(self, block: Array) -> None: ...

    @abstractmethod
    def _filter(self) -> None: ...

    @abstractmethod
    def _record(self) -> None: ...

    @abstractmethod
    def _sketch_again(self, snapshot: Array) -> None: ...

    def _orthonormal(self, block: Array) -> Array:
        return np.ascontiguousarray(block_qr(self.store.layout, block)[0])

    def _require_bounded(self, block: Array, length: float) -> None:
        flat = block.ravel(order="K")
        squares = summed(self.store.layout.comm, np.array([np.vdot(flat, flat).real]))[0]
        if not squares <= (_GROWTH * length) ** 2 * block.shape[1]:
            raise SpectrumEscaped


class ChebyshevRecord(Record):
    """Its terms are the current and the previous."""

    def __init__(self, engine: Engine, sigma: float, band: Band, store: Store, sketch: Sketch) -> None:
        super().__init__(band, store, sketch)
        self._engine, self._sigma = engine, sigma
        self._polish = FilterPolynomial(sigma, band.polish).recurrence if band.polish else None

    def _start_from(self, block: Array) -> None:
        self.terms = [block, np.zeros_like(block), self.coefficients[0] * block]

    def _filter(self) -> None:
        weights = self.coefficients[self.steps + 1 :][: self.band.stride]
        steps = self.band.chebyshev_steps(self.steps, len(weights))
        current, previous, more = self._engine.series(steps, weights, *self.terms[:2])
        self._require_bounded(current, 2.0)  # the start's columns have only roughly unit length
        self.terms, self.steps = [current, previous, self.terms[2] + more], self.steps + len(weights)
        if self.steps == self.band.prefilter_order:
            start = self._orthonormal(self.terms[2])
            self.terms = [start, np.zeros_like(start)]

    def _record(self) -> None:
        snapshot = self.terms[0] if self._polish is None else self._engine.recur(self._polish, self.terms[0])[0]
        image = self._shifted(snapshot)
        steps = self.band.chebyshev_steps(self.steps - self.band.prefilter_order, self.band.stride)
        following = self._engine.recur(steps, *self.terms)
        self._require_bounded(following[0], 1.0)
        self.store.append(snapshot)
        self.sketch.take(snapshot, image)
        self.terms, self.steps = following, self.steps + len(steps)

    def _sketch_again(self, snapshot: Array) -> None:
        self.sketch.take(snapshot, self._shifted(snapshot))

    def _shifted(self, block: Array) -> Array:
        return self._engine.recur(np.array([[1.0, -self._sigma, 0.0]]), block)[0]
