"""The band method's recurrence for any Hermitian operator: Chebyshev polynomials of H̃."""

import math
from typing import Any

import numpy as np

from ....arrays import Array
from ....filtering.polynomial import FilterPolynomial, choose_order
from ....parallel.layout import RandomBlocks
from ...request.costs import Workload
from ...request.options import Options
from ...steps.completeness import Candidates, none_missing
from ...systems.system import Filter, Filters
from ...vectors.store import Store
from .design import Band, LevelsWithin, polish_order, window_levels, zone_around
from .recurrence import Recurrence

_CHECK_CUTOFF = 0.15  # the filter's value where the vectors end: just above its side lobes
_PROBE_SEED = 10
_SHORTEST_STRIDE = 3


class ChebyshevRecurrence(Recurrence):
    """Its terms are the current polynomial times the start, and the previous."""

    @classmethod
    def suits(cls, work: Workload) -> bool:
        return not work.problem.is_unitary and work.options.recurrence != "split"

    @classmethod
    def design(
        cls, work: Workload, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
    ) -> Band | None:
        return design_band(work.options, block_size, sigma, radius, levels_within)

    @classmethod
    def saved_band(cls, work: Workload, fields: dict[str, Any]) -> Band:
        return Band(**fields)

    def __init__(self, filters: Filters, band: Band) -> None:
        super().__init__(filters, band)
        self._engine = filters.engine
        self._polish = FilterPolynomial(filters.sigma, band.polish).recurrence if band.polish else None

    def start(self, block: Array) -> None:
        self.terms = [block, np.zeros_like(block), self.coefficients[0] * block]

    def filter(self) -> None:
        weights = self.coefficients[self.steps + 1 :][: self.band.stride]
        steps = self.band.chebyshev_steps(self.steps, len(weights))
        current, previous, more = self._engine.series(steps, weights, *self.terms[:2])
        self._require_bounded(current, 2.0)  # the start's columns have only roughly unit length
        self.terms, self.steps = [current, previous, self.terms[2] + more], self.steps + len(weights)
        if self.steps == self.band.prefilter_order:
            start = self._orthonormal(self.terms[2])
            self.terms = [start, np.zeros_like(start)]

    def advance(self) -> list[tuple[Array, Array]]:
        snapshot = self._polished(self.terms[0])
        sketch = self.sketch_of(snapshot)
        steps = self.band.chebyshev_steps(self.steps - self.band.prefilter_order, self.band.stride)
        following = self._engine.recur(steps, *self.terms)
        self._require_bounded(following[0], 1.0)
        self.terms, self.steps = following, self.steps + len(steps)
        return [(snapshot, sketch)]

    def _polished(self, block: Array) -> Array:
        return block if self._polish is None else self._engine.recur(self._polish, block)[0]

    def sketch_of(self, snapshot: Array) -> Array:
        shifted = self._engine.recur(np.array([[1.0, -self.filters.sigma, 0.0]]), snapshot)[0]
        return self.sketch.of(snapshot, shifted)

    def none_missing(self, store: Store, found: Candidates, covered: float) -> bool:
        """POLFED's check, with a filter that falls to its side lobes where the vectors at hand end."""
        filters = self.filters
        if (reach := filters.rescaled_radius(covered)) <= 0:
            return True
        check = Filter(filters, FilterPolynomial(filters.sigma, choose_order(filters.sigma, reach, _CHECK_CUTOFF)))
        probes = RandomBlocks(store.layout, _PROBE_SEED).draw(filters.probe_count)
        return none_missing(filters.job, check, store, found, probes)


def design_band(
    options: Options, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
) -> Band | None:
    """The band around a window. None where the spectrum ends, or is too steep, within it."""
    if abs(sigma) + radius >= 1:
        return None
    centre, sine = math.acos(sigma), math.sqrt(1 - sigma**2)
    half_angle = max(abs(math.acos(sigma + side * radius) - centre) for side in (-1, 1))
    zone = zone_around(options, block_size, half_angle, lambda at, near: _levels_near(levels_within, centre + at, near))
    longest_stride = int(np.pi / 2 / zone.half_width)
    if zone.is_steep or not 1.5 * zone.support < centre < np.pi - 1.5 * zone.support:
        return None
    if longest_stride < _SHORTEST_STRIDE:
        return None

    shift, stride, number = _centred_zone(sigma, longest_stride)
    stretch = sine / (1 + abs(shift)) / math.sin((number + 0.5) * np.pi / stride)  # of angles, by the shift
    steps = zone.oversampling * np.pi * zone.peak / stretch / block_size
    return Band(
        block_size=block_size,
        shift=shift,
        stride=stride,
        zone=number,
        snapshots=Band.longer_record(0.99 * steps / stride),
        radius=radius,
        guard=zone.guard * sine,
        beta=zone.beta,
        skirt=stretch * zone.skirt,
        box=stretch * (zone.support - zone.skirt),
        polish=polish_order(options, steps, stride),
        density=window_levels(options.nev) / (2 * radius),
    )


def _levels_near(levels_within: LevelsWithin, angle: float, half_width: float) -> float:
    high, low = np.cos(np.clip([angle - half_width, angle + half_width], 0, np.pi))
    return levels_within((high + low) / 2, (high - low) / 2)


def _centred_zone(sigma: float, longest_stride: int) -> tuple[float, int, int]:
    """The least shift that puts sigma in the middle of a zone, with that zone's stride and number."""
    choices = []
    for stride in (longest_stride, longest_stride - 1):
        below = math.floor(math.acos(sigma) * stride / np.pi - 0.5)
        for zone in {max(below, 0), min(below + 1, stride - 1)}:
            middle = math.cos((zone + 0.5) * np.pi / stride)
            choices.append(((sigma - middle) / (1 + math.copysign(1, sigma - middle) * middle), stride, zone))
    return min(choices, key=lambda choice: abs(choice[0]))
