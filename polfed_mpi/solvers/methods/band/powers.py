"""The band method's recurrence for a unitary operator: powers of U. It needs no products with U†.

With δ the phase less the target, the snapshots sample exp(inδ), and the small eigenproblems are those of sin δ.
"""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.fft import dct, dst, fft, fftfreq, fftshift

from ....arrays import Array
from ....parallel.layout import RandomBlocks
from ...request.costs import Workload
from ...request.options import Options
from ...steps.completeness import Candidates, least_weight, tie_width
from ...systems.system import Filters, Job
from ...systems.unitary import cosine_series, propagator_of, turns
from ...vectors.store import Store, Vectors
from .design import Band, LevelsWithin, polish_order, zone_around
from .recurrence import Recurrence

_SHORTEST_PERIOD = 4  # steps between samples; then the zone stays where sin δ is steep
_GUARD_SHARE = 0.85  # of a Hermitian band's. Products with U are cheap, so the dense steps weigh more.
_CHECK_GROWTH = 11.5  # the logarithm of the gain that the check's filter needs
_MOST_PADDING = 1.02
_NOISE = 16  # a product with U rounds like this many Chebyshev steps
_SEED = 10
_MARGIN = 4  # by which the probes' weight should fall below the bound
_HIGHEST_PEAK = 9.0  # the logarithm of a filter's largest value, which magnifies the errors of the vectors
_SPARE_ROUNDS, _LEAST_FALL = 4, 10


class Arc(Band):
    """The zone is |δ| < π / stride. `shift` and `zone` are 0."""

    recurrence: ClassVar[str] = "powers"
    spare_guards: ClassVar[float] = 0.4  # a longer check costs less than forming more vectors
    residual_gain: ClassVar[float] = 2.0  # U − 1 magnifies broad noise twice as much as sin δ does

    @property
    def prefilter_order(self) -> int:
        return 2 * super().prefilter_order

    def prefilter(self) -> Array:
        """The coefficients of exp(inδ)."""
        half = self.window(self.prefilter_order // 2)
        coefficients = np.r_[half[:0:-1], half]
        return coefficients / np.abs(coefficients).sum()

    def bin_energies(self, snapshots: int) -> Array:
        return np.sin(2 * np.pi * fftshift(fftfreq(snapshots)) / self.stride)

    def to_bins(self, snapshots: Array) -> Array:
        return fftshift(fft(snapshots, axis=0, overwrite_x=True), axes=0)

    @classmethod
    def longer_record(cls, snapshots: float) -> int:
        """Products are not spent on a quick transform, unless a few will do."""
        quick = super().longer_record(snapshots)
        return quick if quick <= _MOST_PADDING * snapshots else cls.together * math.ceil(snapshots / cls.together)

    def products(self, nev: int) -> float:
        spare = self.spare_guards * self.guard
        check = max(self.block_size, 4) * _CHECK_GROWTH / math.sqrt(spare * (spare + 2 * self.radius))
        return self._record_products + check + nev + 2 * spare * self.density


class RealArc(Arc):
    """With time reversal, U^−n x is the conjugate of U^n x for a real x. So the zone is |δ| < π / (2 stride).

    The real and the imaginary part after 1, 3, 5, … strides are a snapshot each.
    """

    together: ClassVar[int] = 2

    @property
    def prefilter_order(self) -> int:
        return super().prefilter_order // 2

    def prefilter(self) -> Array:
        """The coefficients of cos nδ."""
        coefficients = (2 - (np.arange(self.prefilter_order + 1) == 0)) * self.window(self.prefilter_order)
        return coefficients / np.abs(coefficients).sum()

    def bin_energies(self, snapshots: int) -> Array:
        return np.sin(np.pi * ((np.arange(snapshots) + 0.5) / snapshots - 0.5) / self.stride)

    def to_bins(self, snapshots: Array) -> Array:
        even, odd = dct(snapshots[::2], 4, axis=0), dst(snapshots[1::2], 4, axis=0)
        np.subtract(even, odd, out=snapshots[len(even) - 1 :: -1])
        np.add(even, odd, out=snapshots[len(even) :])
        return snapshots


class PowerRecurrence(Recurrence):
    """Its one term is exp(inδ) times the start. With time reversal the snapshots are real, and so is what is saved."""

    @classmethod
    def suits(cls, work: Workload) -> bool:
        return work.problem.is_unitary

    @classmethod
    def design(
        cls, work: Workload, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
    ) -> Band | None:
        return design_arc(work.options, block_size, work.problem.has_time_reversal, radius, levels_within)

    @classmethod
    def saved_band(cls, work: Workload, fields: dict[str, Any]) -> Band:
        return (RealArc if work.problem.has_time_reversal else Arc)(**fields)

    def __init__(self, filters: Filters, band: Band) -> None:
        super().__init__(filters, band)
        self._operator, self._target = propagator_of(filters.job), filters.job.target
        self._is_real = self._operator.is_symmetric

    def start(self, block: Array) -> None:
        self.terms = [block, self.coefficients[0] * block]

    def filter(self) -> None:
        weights = self.coefficients[self.steps + 1 :][: self.band.together * self.band.stride]
        current, more = self._series(self.terms[0], weights)
        self._require_bounded(current, 2.0)
        terms = [current, self.terms[1] + more]
        if self.steps + len(weights) == self.band.prefilter_order:
            # The samples lie at odd multiples of the stride, and each is taken a few steps after the term.
            lead = self.band.stride - 1 - (self.band.polish + 1) // 2 if self._is_real else 0
            terms = [self._power(self._orthonormal(terms[1].real if self._is_real else terms[1]), lead)]
        self.terms, self.steps = terms, self.steps + len(weights)

    def advance(self) -> list[tuple[Array, Array]]:
        period, polish = self.band.together * self.band.stride, self.band.polish
        term, before = self._series(self.terms[0], np.full(polish, 1 / polish)) if polish else (None, self.terms[0])
        middle = self._power(before, 1)
        after = self._power(middle, 1)
        following = self._power(after, period - 2) if term is None else self._power(term, period - polish)
        self._require_bounded(following, 1.0)
        after -= before
        sums = self.sketch.of(middle, after)
        sums[1] *= -0.5j
        self.terms, self.steps = [following], self.steps + period
        if self._is_real:
            return [(part(middle), part(sums).copy()) for part in (np.real, np.imag)]
        # U keeps an eigenvector and its residual as they are, and from this one the sketch can be taken again.
        return [(before, sums)]

    def sketch_of(self, snapshot: Array) -> Array:
        image = self._power(snapshot, 1)
        if self._is_real:
            return self.sketch.of(snapshot, image.imag)
        return self.sketch.of(image, (self._power(image, 1) - snapshot) * -0.5j)

    def save(self) -> list[Array]:
        return [part for term in self.terms for part in ((term.real, term.imag) if self._is_real else (term,))]

    def restore(self, blocks: list[Array]) -> None:
        if self._is_real:
            blocks = [real + 1j * imaginary for real, imaginary in zip(blocks[::2], blocks[1::2], strict=True)]
        self.terms = blocks

    def none_missing(self, store: Store, found: Candidates, covered: float) -> bool:
        job = self.filters.job
        radius = abs(found.energies - job.target).max() - tie_width(job, found.residuals.max())
        return radius <= 0 or none_within(job, store, radius, covered, self.filters.probe_count)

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


def design_arc(
    options: Options, block_size: int, is_symmetric: bool, radius: float, levels_within: LevelsWithin
) -> Arc | None:
    """The band around a window. None where the density is too steep, or the zone too much of the circle."""
    kind = RealArc if is_symmetric else Arc
    zone = zone_around(options, block_size, radius, levels_within, _GUARD_SHARE)
    stride = int(np.pi / kind.together / zone.half_width)
    if zone.is_steep or kind.together * stride < _SHORTEST_PERIOD:
        return None
    steps = zone.oversampling * 2 * np.pi * zone.peak / kind.together / block_size
    polish = polish_order(options, _NOISE * steps, stride)
    return kind(
        block_size=block_size,
        shift=0.0,
        stride=stride,
        zone=0,
        snapshots=kind.longer_record(0.99 * steps / stride),
        radius=math.sin(radius),
        guard=zone.guard,
        beta=zone.beta,
        skirt=zone.skirt,
        box=zone.support - zone.skirt,
        polish=polish and polish | 1,
        density=zone.mean,
    )


def none_within(job: Job, basis: Vectors, radius: float, covered: float, probe_count: int) -> bool:
    """Whether the basis holds every phase within `radius` of the target. It has most up to `covered`. Collective.

    Gaussian probes pass a filter of magnitude at least 1 within the radius, and are projected off the basis.
    A missing eigenvector would keep its χ² weight in them, so the answer is yes once less than that is left.
    """
    operator, layout, covered = propagator_of(job), basis.layout, min(covered, np.pi / 2)
    if covered <= radius:
        return False
    probes = RandomBlocks(layout, _SEED).draw(probe_count)
    if not operator.is_symmetric:  # a complex probe counts for two
        probes = probes[:, : probe_count // 2] + 1j * probes[:, -(probe_count // 2) :]
        probe_count -= probe_count % 2
    weight, too_small = float(probe_count * layout.size), least_weight(probe_count)
    gain = math.sqrt(_MARGIN * weight / too_small)
    at_edge, at_centre = _growth(radius, covered), _growth(0.0, covered)
    rounds = math.ceil(math.acosh(gain) * (at_centre / at_edge - 1) / _HIGHEST_PEAK) or 1
    degree = math.ceil(math.acosh(gain ** (1 / rounds)) / at_edge)
    if rounds * degree > layout.size:  # POLFED would be quicker
        return False
    coefficients = _dolph(degree, covered) / math.cosh(degree * at_edge)
    for round_number in range(rounds + _SPARE_ROUNDS):
        with job.monitor.phase("filter"):
            if operator.is_symmetric:
                probes = cosine_series(operator, job.target, coefficients * (2 - (np.arange(degree + 1) == 0)), probes)
            else:  # the same filter times U^degree
                weights = np.r_[coefficients[:0:-1], coefficients] * turns(job.target, np.arange(2 * degree + 1))
                probes = weights[0] * probes + operator.series(probes, weights[1:])[1]
        probes = basis.project_out(probes)
        before, weight = weight, float(layout.column_dots(probes, probes).sum())
        if weight < too_small or (round_number >= rounds and not weight < before / _LEAST_FALL):
            break
    return weight < too_small


def _growth(offset: float, covered: float) -> float:
    """At this offset from the target, the filter is cosh(degree × growth)."""
    return 2 * math.acosh(math.cos(offset / 2) / math.cos(covered / 2))


def _dolph(degree: int, covered: float) -> Array:
    """The Fourier coefficients of T_2degree(cos(δ/2) / cos(covered/2)), which is at most 1 beyond `covered`."""
    x = np.cos(np.pi * np.arange(degree + 1) / (2 * degree + 1)) / math.cos(covered / 2)
    values = np.cos(2 * degree * np.arccos(x.astype(complex))).real
    return np.fft.irfft(values, 2 * degree + 1)[: degree + 1]
