"""Which bands a record of moments can resolve, and what to take from their answers. Needs no MPI."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ....arrays import Array
from .bands import TRUSTED, WINDOW_NODES, AngleBand, RitzValues, reach_for
from .check import MISFIT, Crowd, crowds_in, is_faint
from .measure import Coordinates, Measure
from .settled import Levels, Settled, Stretch, clear_of, without

MARGIN = 1.25  # vectors for each level, at which nearly all levels of a band are accurate
_FLAT_MARGIN = 1.15  # more for phases: all their bands are full, and a second try at one costs more than that
_SPIKE = 2.0  # of the density that the record can resolve: what is above may be one degenerate level
_SHARE_PLANNED_FOR = 0.8  # of the open stretches; the estimate for the rest is mostly noise
_ROUNDING = 2e-15  # of an angle, from H̃'s entries and the arithmetic that follows
_WIDEST_GUARD, _OVERLAP = 0.1, 0.02  # of a band's half-width; the second is between neighbouring cores
_CROWD_BLURS = 5  # how far a heavy crowd shows in the density
# These three are in units of the nodes' spacing.
_CLEARANCE = 0.02  # between a level and the end of a stretch
_GUARD = 1.5  # around a doubtful level
_LARGEST_ERROR = 1e-4  # more would show as a misfit


class Cluster(NamedTuple):
    angle: float
    levels: float
    density: float


class Pass(NamedTuple):
    """One way to cover the open stretches with bands."""

    core: float  # a band answers for this x first, and further only where its neighbour cannot
    widening: float
    threshold: float


# What a first pass leaves is mostly a level that rounding noise has met by chance, so another band gets it.
PASSES = (Pass(0.5, 1.0, 5e-14), Pass(0.3, 0.9, 1e-13), Pass(0.15, 1.3, 2e-14))


def degree_for(density: Any, block_size: int) -> Any:
    """The degree that resolves this many levels per unit of angle."""
    reach = reach_for(block_size)
    return 2 * np.pi * MARGIN * density / block_size * reach / (reach - WINDOW_NODES)


class Survey:
    """One look at the record as it stands."""

    def __init__(self, measure: Measure, settled: Settled, size: int, tolerance: float) -> None:
        self.measure, self.settled, self._size, self.tolerance = measure, settled, size, tolerance
        self._block_size = measure.coordinates.block_size
        self._reach = reach_for(self._block_size)
        self.largest_error = min(tolerance, _LARGEST_ERROR * measure.spacing)
        self._crowds_seen: list[Crowd] = []
        self._density = measure.density(size)
        capped = np.minimum(self._density, _SPIKE * self._block_size * measure.degree / (2 * np.pi))
        mode = "mirror" if measure.is_mirrored else "wrap"
        self._needs = degree_for(uniform_filter1d(capped, int(2 * TRUSTED * self._reach), mode=mode), self._block_size)
        if not measure.is_mirrored:
            self._needs *= _FLAT_MARGIN
        self._held: Array = np.empty(0, int)  # the nodes whose weights a band may ask for
        self._weights: Array = np.empty(0)

    def _open_nodes(self, margin: int = 1) -> Array:
        """Their indices, with this many more on each side."""
        measure, is_open = self.measure, np.zeros(self.measure.stored_nodes, bool)
        for low, high in self.settled.open:
            is_open[measure.stored_as(measure.nodes_around(low, high, margin))] = True
        return np.flatnonzero(is_open)

    def wanted_degree(self) -> float:
        return float(np.quantile(self._needs[self._open_nodes()], _SHARE_PLANNED_FOR)) if self.settled.open else 0.0

    def densest_stretch(self) -> Cluster:
        """Of the open ones, that with the most levels beyond its share. Crowds do not count: they need no length."""
        measure, clusters, reach = self.measure, [], _CROWD_BLURS * self.measure.blur
        crowds = [(self.settled.reduced(crowd.angle), crowd.weight) for crowd in self.crowds()]
        for low, high in self.settled.open:
            density = self._density[measure.stored_as(measure.nodes_around(low, high, 0))]
            in_crowds = sum(weight for angle, weight in crowds if low - reach < angle < high + reach)
            levels = max(density.sum() * measure.spacing - in_crowds, 0.0)
            clusters.append(Cluster((low + high) / 2, levels, levels / (len(density) * measure.spacing)))
        return max(clusters, key=lambda cluster: cluster.levels * cluster.density)

    def bands(self, way: Pass, overload: float) -> list[AngleBand]:
        """Over the open stretches, but for those that need more than `overload` times the present degree."""
        measure, reach = self.measure, round(way.widening * self._reach)
        width, left, bands = 2 * way.core * reach * measure.spacing, list(self.settled.open), []
        while left:
            low = left[0][0]
            high = max(min(end, low + width) for start, end in left if start < low + width)
            left = without(left, low, low + width)
            centre = round((low + high) / 2 / measure.spacing)
            if self._needs[measure.stored_as(np.array(centre))] <= overload * measure.degree:
                bands.append(AngleBand(centre, reach, way.threshold))
        return bands

    def arguments(self, band: AngleBand) -> tuple[AngleBand, Array, Coordinates, int, float]:
        """For `solve_band`."""
        measure = self.measure
        if not len(self._held):
            self._held = self._open_nodes(math.ceil(2 * max(way.widening for way in PASSES) * self._reach))
            self._weights = measure.weights(self._held)
        weights = self._weights[np.searchsorted(self._held, measure.stored_as(band.nodes))]
        count = int(band.reach * measure.degree * measure.spacing / np.pi - WINDOW_NODES + 1) // 2 * 2
        # Rounding in the moments, which are sums over all rows, falls on sparse bands as much as on full ones.
        least_scale = max(1.0, 0.01 * self._size * math.sqrt(band.reach * measure.spacing))
        return band, weights, measure.coordinates, count, least_scale

    def take(self, way: Pass, answers: list[tuple[AngleBand, RitzValues]]) -> None:
        """Settles all stretches that are clear of doubtful levels: first in the bands' cores, then beyond them."""
        judged = [(band, *self._judge(band, values)) for band, values in answers]
        spacing = self.measure.spacing
        for extent in (way.core + _OVERLAP, TRUSTED):
            for band, good, doubtful in judged:
                centre, half_width = band.centre * spacing, extent * band.reach * spacing
                trusted = [(centre - half_width, centre + half_width)]
                for stretch in doubtful:
                    trusted = without(trusted, *stretch)
                for low, high in trusted:
                    low = clear_of(good.angles, low, _CLEARANCE * spacing)
                    high = clear_of(good.angles, high, -_CLEARANCE * spacing)
                    if low < high:
                        self.settled.settle(low, high, good)

    def _judge(self, band: AngleBand, values: RitzValues) -> tuple[Levels, list[Stretch]]:
        """The accurate levels, and the stretches around the doubtful ones. The rest is rounding noise."""
        spacing = self.measure.spacing
        unit = band.reach * spacing
        angles, residuals = (band.centre + band.reach * values.places) * spacing, unit * values.residuals
        levels = Levels(angles, unit * values.errors + _ROUNDING, values.amplitudes)
        is_real = (levels.errors <= self.largest_error) | ~is_faint(levels)
        levels, residuals = levels.only(is_real), residuals[is_real]
        # A squared residual over the gap bounds the error, and levels that are not resolved narrow the gap.
        rough = levels.angles[levels.errors > self.largest_error]
        gaps = np.maximum(np.abs(levels.angles[:, None] - rough).min(axis=1, initial=np.inf), _GUARD * spacing)
        levels = levels._replace(errors=levels.errors + residuals**2 / gaps)
        is_good = (levels.errors <= self.largest_error) & ~is_faint(levels)
        for crowd in crowds_in(levels, spacing):
            if abs(crowd.angle - band.centre * spacing) < TRUSTED * unit:
                others = [other for other in self._crowds_seen if abs(crowd.angle - other.angle) > spacing]
                self._crowds_seen = [*others, crowd]
            if crowd.spread < 2 * levels.errors[crowd.members].max() and not crowd.is_within(self.tolerance / 2):
                is_good[crowd.members] = False  # its copies may well be equal, and another band will show that
        guards = np.clip(2 * residuals, _GUARD * spacing, _WIDEST_GUARD * unit)
        return levels.only(is_good), [(at - guard, at + guard) for at, guard in np.c_[levels.angles, guards][~is_good]]

    def open_crowds(self) -> list[Crowd]:
        ends = np.ravel(self.settled.open)
        return [crowd for crowd in self._crowds_seen if np.searchsorted(ends, self.settled.reduced(crowd.angle)) % 2]

    def crowds(self) -> list[Crowd]:
        return crowds_in(self.settled.levels, self.measure.spacing) + self.open_crowds()

    def reopen_misfits(self, misfit: Array) -> None:
        measure = self.measure
        nodes = np.flatnonzero(~(misfit <= MISFIT))
        for run in np.split(nodes, np.flatnonzero(np.diff(nodes) > self._reach // 4) + 1) if len(nodes) else ():
            low, high = run[0] * measure.spacing - 2 * measure.blur, run[-1] * measure.spacing + 2 * measure.blur
            self.settled.reopen(low, high, _CLEARANCE * measure.spacing)
