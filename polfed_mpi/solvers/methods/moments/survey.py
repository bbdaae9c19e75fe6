"""Which bands a record of moments can resolve, what to take from their answers, and what to do next. Needs no MPI."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ....arrays import Array
from .bands import TRUSTED, WINDOW_NODES, AngleBand, RitzValues, reach_for
from .check import MISFIT, Crowd, crowds_in, is_faint, misfit, most_crowds, sums_agree, with_hidden_copies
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
WIDEST_BLOCK = 64  # that is chosen unasked: a band then has 3000 vectors
_FIRST_GROWTH = 0.05  # of the degree, and twice that after each look that leaves doubtful levels
_LONG_DEGREE = 100_000  # from here on looks cost little, so the growth starts at half that and stays within it
_MOST_STALLS = 4  # before more columns are tried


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
        """The indices of the nodes in open stretches, with this many more on each side."""
        measure, is_open = self.measure, np.zeros(self.measure.stored_nodes, bool)
        for low, high in self.settled.open:
            is_open[measure.stored_as(measure.nodes_around(low, high, margin))] = True
        return np.flatnonzero(is_open)

    def wanted_degree(self) -> float:
        return float(np.quantile(self._needs[self._open_nodes()], _SHARE_PLANNED_FOR)) if self.settled.open else 0.0

    def densest_stretch(self) -> Cluster:
        """The open stretch with the most levels beyond its share. Crowds do not count: they need no length."""
        measure, clusters, reach = self.measure, [], _CROWD_BLURS * self.measure.blur
        crowds = [(self.settled.reduced(crowd.angle), crowd.weight) for crowd in self.crowds()]
        for low, high in self.settled.open:
            density = self._density[measure.stored_as(measure.nodes_around(low, high, 0))]
            in_crowds = sum(weight for angle, weight in crowds if low - reach < angle < high + reach)
            levels = max(density.sum() * measure.spacing - in_crowds, 0.0)
            clusters.append(Cluster((low + high) / 2, levels, levels / (len(density) * measure.spacing)))
        return max(clusters, key=lambda cluster: cluster.levels * cluster.density)

    def bands(self, way: Pass, overload: float) -> list[AngleBand]:
        """Bands that cover the open stretches, but for those that need over `overload` times the present degree."""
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
        """The arguments of `solve_band` for this band."""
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
        """Open again the stretches around the nodes where the levels do not give the measure back."""
        measure = self.measure
        nodes = np.flatnonzero(~(misfit <= MISFIT))
        for run in np.split(nodes, np.flatnonzero(np.diff(nodes) > self._reach // 4) + 1) if len(nodes) else ():
            low, high = run[0] * measure.spacing - 2 * measure.blur, run[-1] * measure.spacing + 2 * measure.blur
            self.settled.reopen(low, high, _CLEARANCE * measure.spacing)


class Longer(NamedTuple):
    degree: float
    stalls: int
    least_degree: float = 0.0  # that the open stretches will need in the end


class Wider(NamedTuple):
    columns: int  # may exceed WIDEST_BLOCK
    cause: str
    angle: float | None = None
    instead: Longer | None = None  # which may do as well


class Complete(NamedTuple):
    levels: Levels
    misfit: float
    inferred: int  # copies that the traces gave


def _wider(survey: Survey, levels: float, cause: str, angle: float | None = None) -> Wider:
    """A block for about this many levels in one place, with columns to spare."""
    size = survey.measure.coordinates.block_size
    columns = max(2 * size, 8 * math.ceil((levels + 2 * math.sqrt(2 * levels / size) + 1) / 8))
    return Wider(min(columns, WIDEST_BLOCK) if max(size, levels) < WIDEST_BLOCK else columns, cause, angle)


def _for_crowd(survey: Survey, crowd: Crowd) -> Wider:
    return _wider(survey, crowd.weight, f"about {crowd.weight:.0f} levels are equal or nearly so", crowd.angle)


def next_for_crowds(survey: Survey, trace_count: int) -> Wider | None:
    """More columns, if there are more crowds than the traces can tell the multiplicity of."""
    crowds = sorted(survey.crowds(), key=lambda crowd: -crowd.weight)
    size, accepted = survey.measure.coordinates.block_size, crowds_in(survey.settled.levels, survey.measure.spacing)
    split = [crowd for crowd in accepted if crowd.weight > 3 * size and not crowd.is_within(survey.tolerance)]
    left = [*split, *crowds[most_crowds(trace_count) :]]
    return _for_crowd(survey, max(left, key=lambda crowd: crowd.weight)) if left else None


def next_for_open_stretches(survey: Survey, stalls: int) -> Longer | Wider:
    """A longer record or a wider block. `stalls` counts the looks in a row that should have sufficed."""
    measure, cluster = survey.measure, survey.densest_stretch()
    wanted, most = survey.wanted_degree(), 2 * measure.degree
    for_cluster = degree_for(cluster.density, measure.coordinates.block_size)
    if cluster.levels >= WIDEST_BLOCK and for_cluster > (1 + _FIRST_GROWTH) * measure.degree:
        return Longer(min(max(wanted, for_cluster), most), 0, for_cluster)  # too many levels for more columns to help
    doubled = 2.0 ** (stalls - 1)
    growth = 1 + _FIRST_GROWTH * (doubled if measure.degree < _LONG_DEGREE else min(doubled / 2, 1))
    longer = Longer(min(max(wanted, growth * measure.degree), most), stalls)
    if stalls < _MOST_STALLS:
        return longer
    if crowds := survey.open_crowds():
        lightest = min(crowds, key=lambda crowd: crowd.weight)
        is_one_level = lightest.weight >= WIDEST_BLOCK and lightest.is_within(survey.tolerance)
        return longer if is_one_level else _for_crowd(survey, lightest)  # then it is a neighbour that is too near
    unresolved = cluster.levels * (1 - measure.degree / max(for_cluster, measure.degree))
    wider = _wider(survey, min(unresolved, WIDEST_BLOCK - 1), "some levels stay doubtful", cluster.angle)
    return wider._replace(instead=longer)


def check_settled(survey: Survey, traces: Array) -> Complete | Wider | None:
    """The completeness check. None if it has opened stretches again."""
    levels: Levels | None = survey.settled.levels
    assert levels is not None
    misfits = misfit(survey.measure, levels)
    if not misfits.max() <= MISFIT:
        survey.reopen_misfits(misfits)
        return None
    seen, crowds = len(levels.angles), survey.crowds()
    if crowds and seen < traces[0]:
        levels = with_hidden_copies(levels, crowds, traces)
    if levels is not None and sums_agree(levels, traces) and levels.errors.max() <= survey.tolerance:
        return Complete(levels, float(misfits.max()), len(levels.angles) - seen)
    if crowds:
        return _for_crowd(survey, min(crowds, key=lambda crowd: crowd.weight))
    return _wider(survey, 0, f"the {seen} levels found do not give the count {traces[0]:.0f} and the traces")
