"""The levels that scipy's `which`, `sigma` and `mode` ask for, from a few solves for the nearest levels.

scipy ranks each level λ by w = (λ − zero) / (λ − sigma). Close the real line into a circle through infinity: w then
runs once around it, so every choice lies next to the pole or the zero of w, on one side of it or on both.
"""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...arrays import Array
from ...parallel.collective import concatenated, on_root
from ..request.choice import prefers_dense
from ..request.options import Options
from ..request.prepared import Prepared
from ..result import Eigenpairs
from ..solve import check_request, solve_prepared
from ..steps.nearest import first_of_nearest, next_to

WHICH = ("LM", "SM", "LA", "SA", "BE")
MODES = ("normal", "buckling", "cayley")
_FAR = sys.float_info.max
_ON_SIGMA = 1e-13  # relative to the energies: a level this near sigma counts as above it, however it is rounded
_ORTHOGONAL = 1e-12


class Levels(NamedTuple):
    values: Array
    vectors: Array  # whole

    def pick(self, indices: Array) -> "Levels":
        return Levels(self.values[indices], self.vectors[:, indices])


class Selector:
    """All methods are collective."""

    def __init__(self, prepared: Prepared, options: Options) -> None:
        self._prepared, self._options, self._k, self._size = prepared, options, options.nev, prepared.problem.size

    def select(self, sigma: float | None, which: str, mode: str) -> Levels:
        if (sigma is None and which == "SM") or (sigma is not None and (which, mode) == ("LM", "normal")):
            return self._whole(self._solve(self._k, sigma or 0.0))
        if sigma is None or (which, mode) == ("SM", "normal"):
            found = self._at_the_ends(which, sigma)
        elif which in ("LM", "SM"):
            found = self._by_magnitude(which, sigma, zero=0.0 if mode == "buckling" else -sigma)
        else:
            # w falls from +∞ above sigma, unless a negative sigma turns it over.
            found = self._by_value(which, sigma, upward=1 if mode == "normal" or sigma > 0 else -1)
        return found.pick(np.argsort(found.values, kind="stable"))

    def _at_the_ends(self, which: str, sigma: float | None) -> Levels:
        if which in ("SA", "LA"):
            return self._end(self._k, 1 if which == "LA" else -1)
        if which != "BE":
            return self._farthest_from(sigma or 0.0)
        pool = self._joined(self._end(self._k, -1), self._end(self._k, 1))
        return _from_both_ends(pool, np.argsort(pool.values), self._k)

    def _farthest_from(self, centre: float) -> Levels:
        """The other end is solved only if it can matter, since it may be far harder."""
        bounds, units = self._prepared.bounds(), self._prepared.units
        side = 1 if units.outward(bounds.middle) >= centre else -1
        pool = self._end(self._k, side)
        other_end = units.outward(bounds.padded_end(-side))
        if (side * (pool.values / 2 + other_end / 2 - centre)).min() < 0:
            pool = self._joined(pool, self._end(self._k, -side))
        ascending, spare = np.argsort(pool.values), len(pool.values) - self._k
        first = first_of_nearest(pool.values[ascending], spare, centre) if spare else 0
        return pool.pick(np.delete(ascending, slice(first, first + spare)))

    def _by_value(self, which: str, sigma: float, upward: int) -> Levels:
        cut = self._just_below(sigma)
        if which != "BE":
            return self._arc(cut, upward if which == "LA" else -upward)
        pool = self._joined(self._arc(cut, 1), self._arc(cut, -1))
        from_the_cut = np.lexsort((pool.values, pool.values < cut))
        return _from_both_ends(pool, from_the_cut[::-upward], self._k)

    def _by_magnitude(self, which: str, sigma: float, zero: float) -> Levels:
        cut = self._just_below(sigma if which == "LM" else zero)
        pool = self._joined(self._arc(cut, 1), self._arc(cut, -1))
        angles = np.arctan2(np.abs(pool.values - zero), np.abs(pool.values - sigma))  # they rise with |w|
        return pool.pick(np.argsort(-angles if which == "LM" else angles, kind="stable")[: self._k])

    def _just_below(self, energy: float) -> float:
        prepared = self._prepared
        size = prepared.walls.small if prepared.walls else prepared.bounds().magnitude
        return energy - max(_ON_SIGMA * size * prepared.units.unit, 2 * math.ulp(energy))

    def _arc(self, cut: float, side: int) -> Levels:
        """The k levels that follow the cut on this side. Where the spectrum ends, they go on from its other end."""
        beside = self._beside(cut, side)
        missing = self._k - len(beside.values)
        return self._joined(beside, self._end(missing, -side)) if missing else beside

    def _beside(self, cut: float, side: int) -> Levels:
        """A filter takes levels on both sides. Mostly half are on ours; if not, a direct method takes ours alone."""
        k, bounds = self._k, self._prepared.bounds()
        inner_cut = self._prepared.units.inward(cut)
        if side * (inner_cut - bounds.padded_end(side)) > 0:
            return Levels(np.empty(0), np.empty((self._size, 0)))
        ample = 2 * k + int(4 * math.sqrt(2 * k)) + 4  # four standard deviations of a fair split
        for nev in (ample, 4 * ample):
            if nev >= self._size or prefers_dense(self._size, nev):
                break
            pairs = self._solve(nev, cut)
            found, radius = self._whole(pairs), np.abs(pairs.values - cut).max()
            own, end = next_to(found.values, k, cut, side), self._prepared.units.outward(bounds.padded_end(side))
            if len(own) == k or side * (end - cut) < radius:
                return found.pick(own)
            if pairs.info["method"] in ("shift-invert", "dense"):
                break
        return self._whole(self._solve(k, cut, side))

    def _end(self, count: int, side: int) -> Levels:
        return self._whole(self._solve(count, side * _FAR))

    def _solve(self, nev: int, target: float, side: int = 0) -> Eigenpairs:
        options = replace(self._options, nev=nev, target=target, side=side)
        return solve_prepared(self._prepared, options, check_request(self._prepared.problem, options))

    def _whole(self, pairs: Eigenpairs) -> Levels:
        return Levels(pairs.values, concatenated(self._prepared.problem.comm, pairs.vectors))

    def _joined(self, first: Levels, second: Levels) -> Levels:
        new = on_root(self._prepared.problem.comm, partial(_not_in, first, second))
        return Levels(np.r_[first.values, new.values], np.hstack([first.vectors, new.vectors]))


def _not_in(first: Levels, second: Levels) -> Levels:
    """What the second solve adds to the first. Both may hold a level, or different copies of a degenerate one."""
    overlaps = first.vectors.conj().T @ second.vectors
    if np.abs(overlaps).max(initial=0.0) < _ORTHOGONAL:
        return second
    q, r, order = qr(second.vectors - first.vectors @ overlaps, mode="economic", pivoting=True)
    # If n unit vectors span one more direction than those at hand, one has at least 1/√n of its length there.
    count = int((np.abs(r.diagonal()) > 0.5 / math.sqrt(len(order))).sum())
    return Levels(second.values[order[:count]], q[:, :count])


def _from_both_ends(pool: Levels, ascending: Array, k: int) -> Levels:
    """An odd k takes one more from the high end."""
    return pool.pick(np.r_[ascending[: k // 2], ascending[k // 2 - k :]])
