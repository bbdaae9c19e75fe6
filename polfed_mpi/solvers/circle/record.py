"""Steps 2 and 3 of the band method on the circle. All methods are collective."""

import numpy as np

from ...arrays import Array
from ..band.design import Band
from ..band.record import Record, Sketch
from ..band.store import Store
from ..steps.job import Job
from .phases import turns


class PowerRecord(Record):
    """Its one term is exp(inδ) times the start. With time reversal the store is real, and so are the saved terms."""

    def __init__(self, job: Job, band: Band, store: Store, sketch: Sketch) -> None:
        super().__init__(band, store, sketch)
        self._operator, self._target, self._is_real = job.unitary, job.target, job.unitary.is_symmetric

    def _start_from(self, block: Array) -> None:
        self.terms = [block, self.coefficients[0] * block]

    def saved_terms(self) -> list[Array]:
        return [part for term in self.terms for part in ((term.real, term.imag) if self._is_real else (term,))]

    def _restore(self, terms: list[Array]) -> None:
        self.terms = [re + 1j * im for re, im in zip(terms[::2], terms[1::2], strict=True)] if self._is_real else terms

    def _power(self, block: Array, steps: int) -> Array:
        if not steps:
            return block
        image = self._operator.power(block, steps)
        image *= turns(self._target, steps)
        return image

    def _series(self, block: Array, weights: Array) -> tuple[Array, Array]:
        factors = turns(self._target, 1 + np.arange(len(weights)))
        last, total = self._operator.series(block, weights * factors)
        return last * factors[-1], total

    def _filter(self) -> None:
        weights = self.coefficients[self.steps + 1 :][: self.band.together * self.band.stride]
        current, more = self._series(self.terms[0], weights)
        self._require_bounded(current, 2.0)
        terms = [current, self.terms[1] + more]
        if self.steps + len(weights) == self.band.prefilter_order:
            # The samples lie at odd multiples of the stride, and each is taken a few steps after the term.
            lead = self.band.stride - 1 - (self.band.polish + 1) // 2 if self._is_real else 0
            terms = [self._power(self._orthonormal(terms[1].real if self._is_real else terms[1]), lead)]
        self.terms, self.steps = terms, self.steps + len(weights)

    def _record(self) -> None:
        period, polish = self.band.together * self.band.stride, self.band.polish
        term, before = self._series(self.terms[0], np.full(polish, 1 / polish)) if polish else (None, self.terms[0])
        middle = self._power(before, 1)
        after = self._power(middle, 1)
        following = self._power(after, period - 2) if term is None else self._power(term, period - polish)
        self._require_bounded(following, 1.0)
        after -= before
        sums = self.sketch.of(middle, after)
        sums[1] *= -0.5j
        if self._is_real:
            for part in (np.real, np.imag):
                self.store.append(part(middle))
                self.sketch.taken.append(part(sums).copy())
        else:  # U keeps an eigenvector and its residual as they are, and from this one the sketch can be taken again
            self.store.append(before)
            self.sketch.taken.append(sums)
        self.terms, self.steps = [following], self.steps + period

    def _sketch_again(self, snapshot: Array) -> None:
        image = self._power(snapshot, 1)
        if self._is_real:
            self.sketch.take(snapshot, image.imag)
        else:
            self.sketch.take(image, (self._power(image, 1) - snapshot) * -0.5j)
