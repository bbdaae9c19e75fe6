"""Which slice to solve next, and how much of the interval its levels settle. Energies are in the user's units."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, only on use

from ...arrays import Array
from ...errors import SolverError
from ...parallel.node import return_freed_memory
from ..methods.choice import METHOD_TABLE, choose_method
from ..request.options import Options
from ..steps.completeness import WIDEST_TIE
from ..steps.lanczos import MOST_PAIRS
from ..systems.system import Census, System

_COMFORT = 0.6  # of the pairs that just fit: a search with no room to spare keeps restarting
_LOOSE_TIE = 1e-7  # half-widths: how well levels are known in single precision
_SEAM_TIES = 8  # the least gap for a seam
_SEAM_SHARE, _SEAM_GAPS = 0.03, 8  # the last gaps of a slice, of which the seam takes the widest
WIDEST_SLICE = 3000  # pairs; beyond it the dense steps, which grow as its square, outweigh a second run of products
NARROWEST_SLICE = 24
_FIRST_MOMENTS, _MOST_MOMENTS = 64, 4096


def padded(levels: float) -> int:
    """The pairs to ask for: the count is only an estimate, and a level beyond the slice must show where it ends."""
    return math.ceil(levels + 3 * math.sqrt(levels) + 6)


class Slice(NamedTuple):
    """The nev pairs nearest the middle of start and stop. All levels below `start` have been found."""

    start: float
    stop: float
    nev: int


class Slicer:
    """Cuts an interval into slices. The methods that plan one are collective."""

    def __init__(self, system: System, options: Options) -> None:
        assert options.interval is not None
        self._system, self._options, self._size = system, options, system.problem.size
        bounds = system.bounds()
        self._lowest, self._highest = map(system.units.outward, (bounds.lowest, bounds.highest))
        (low, high), longest = options.interval, math.inf
        if system.problem.is_unitary:  # the circle has no ends, and is gone round once at most
            self._lowest, self._highest, longest = -math.inf, math.inf, math.tau
            low, high = (math.remainder(low, math.tau) + step for step in (0, min(high - low, math.tau)))
        self.low = low - self._tie(low)
        self.high = min(high + self._tie(high), self.low + longest)
        self._fewest, self._most = 1, MOST_PAIRS  # what earlier slices have taught
        self._on_disk = self._fitting(True) >= self._fitting(False)

    def _tie(self, energy: float) -> float:
        """Levels this near the energy cannot be told from it."""
        system, scale, rounding = self._system, self._system.bounds().half_width, 0.0
        if walls := system.walls:
            scale, rounding = min(max(abs(system.units.inward(energy)), walls.small), scale), walls.rounding
        share = max(_LOOSE_TIE if self._options.tolerance > _LOOSE_TIE else WIDEST_TIE, system.problem.noise)
        return max(share * scale, rounding) * system.units.unit + 4 * math.ulp(
            min(max(energy, self._lowest), self._highest)
        )

    @cached_property
    def census(self) -> Census:
        with self._system.monitor.phase("density of states"):
            return self._system.census(self._options.for_slice(min(self._size, 100)), self._settled_census)

    def _settled_census(self, census_from: Callable[[int], Census]) -> Census:
        """Take ever more moments, until the interval's count of levels settles."""
        moments, before = _FIRST_MOMENTS, math.inf
        while True:
            census = census_from(moments)
            count = census(self.low, self.high)
            if abs(count - before) <= 1 + math.sqrt(count) or moments >= min(_MOST_MOMENTS, self._size):
                return census
            moments, before = 4 * moments, count

    def _end(self, piece: Slice) -> int:
        """−1 or 1 if it holds that end of the spectrum, and so asks for the lowest or the highest levels."""
        return -1 if piece.start <= self._lowest else int(piece.stop >= self._highest)

    def options_for(self, piece: Slice) -> Options:
        middle, rest = piece.start / 2 + piece.stop / 2, (piece.start, self.high)
        return self._options.for_slice(piece.nev, middle, self._end(piece), rest, on_disk=self._on_disk)

    def method_for(self, piece: Slice) -> str:
        return choose_method(self._system.workload(self.options_for(piece)), self._system.memory.left())

    def starting_at(self, start: float) -> Slice:
        """The next slice: all the rest if it can be, or else one of a few equal shares."""
        if self.method_for(whole := Slice(start, self.high, 1)) == "dense":
            return whole
        levels = self.census(start, self.high)
        if self.method_for(whole := whole._replace(nev=min(padded(levels), self._size))) == "dense":
            return whole
        fitting = self._fitting(self._on_disk)
        most = max(min(int(_COMFORT * fitting), WIDEST_SLICE, self._most), NARROWEST_SLICE)
        if whole.nev <= most:
            return whole._replace(nev=max(whole.nev, min(self._fewest, fitting)))
        levels /= math.ceil(levels / _largest(lambda count: padded(count) <= most, most))
        return self._slice(start, self._holding(start, levels), max(padded(levels), min(self._fewest, fitting)))

    def _slice(self, start: float, stop: float, nev: int) -> Slice:
        """A slice with every level takes all the rest, so that its phases fall on the right turn."""
        return Slice(start, stop, nev) if nev < self._size else Slice(start, self.high, self._size)

    def _holding(self, start: float, levels: float) -> float:
        low, high = max(start, self._lowest), min(self.high, self._highest)
        if not self.census(start, low) < levels < self.census(start, high):
            return high if self.census(start, high) <= levels else low
        share = scipy.optimize.brentq(lambda share: self.census(start, low + share * (high - low)) - levels, 0, 1)
        return float(low + share * (high - low))

    def _fitting(self, on_disk: bool) -> int:
        """The most pairs of one slice that fit in the memory now left."""
        return_freed_memory()
        system, options = self._system, partial(self._options.for_slice, on_disk=on_disk)
        # In memory, POLFED takes over from a band that does not fit.
        method = "band" if options(1).scratch else "polfed" if self._options.method in ("auto", "band") else None
        left, needed = system.memory.left(), METHOD_TABLE[method or self._options.method].work_bytes
        return _largest(lambda nev: needed(system.workload(options(nev))) <= left, min(self._size, self._most))

    def smaller_than(self, piece: Slice) -> Slice:
        """A slice in place of one that did not fit."""
        self._most = piece.nev // 2
        return self.starting_at(piece.start)

    def after_too_few(self, piece: Slice) -> Slice:
        """The census missed a crowd of levels: ask for more pairs, or else for a narrower stretch."""
        if (nev := min(2 * piece.nev, self._fitting(self._on_disk))) > piece.nev:
            self._fewest = min(piece.nev, WIDEST_SLICE)
            return self._slice(piece.start, piece.stop, nev)
        stop = piece.start / 2 + min(piece.stop, self._highest) / 2
        if self._end(piece) < 0 or stop - piece.start <= _SEAM_TIES * self._tie(stop):
            raise SolverError(
                f"a level near {max(stop, self._lowest):.10g} has more than the {piece.nev} copies that fit in memory "
                "at once. Give the job more memory, or choose an interval without it."
            )
        return piece._replace(stop=stop)

    def seam(self, piece: Slice, values: Array) -> float | None:
        """The energy up to which these, the levels that the slice gave, settle the interval; None if not at all."""
        if len(values) == self._size:
            return self.high
        middle, end = piece.start / 2 + piece.stop / 2, self._end(piece)
        left = -np.inf if end < 0 else values[0] if end else min(values[0], middle - (values[-1] - middle))
        right = np.inf if end > 0 else values[-1] if end else max(values[-1], middle + (middle - values[0]))
        ends_on_a_level = right == values[-1]
        left, right = left + self._tie(left), right - self._tie(right)
        if left > piece.start or right <= piece.start:
            return None
        if right >= self.high:
            return self.high
        points = np.r_[piece.start, values[(piece.start < values) & (values < right)], right]
        gaps = np.diff(points)
        wide = np.flatnonzero(gaps > _SEAM_TIES * self._tie(right))
        if wide.any():  # other than the first, which would keep no level
            last = wide[wide >= min(max(len(gaps) - max(_SEAM_GAPS, _SEAM_SHARE * len(gaps)), 1), wide[-1])]
            return float(points[last[gaps[last].argmax()] :][:2].mean())
        return float(points[:2].mean()) if len(wide) and not ends_on_a_level else None


def _largest(holds: Callable[[int], bool], most: int) -> int:
    """The largest number from 1 to `most` for which this holds, or 0."""
    return bisect_right(range(1, most + 1), False, key=lambda number: not holds(number))
