"""Step 3: the filter P, a truncated Chebyshev series of a delta function at sigma."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

LOWEST_ORDER = 2


class FilterPolynomial:
    """P(x) = (1/D) Σ_{n ≤ order} (2 − δ_n0) T_n(sigma) T_n(x), with P(sigma) = 1, on [−1, 1]."""

    def __init__(self, sigma: float, order: int) -> None:
        self.sigma, self.order = sigma, order
        self._angle = float(np.arccos(sigma))

    def _at_angle(self, angle: ArrayLike) -> Array:
        def dirichlet(offset: Array) -> Array:
            turns = (offset / (2 * np.pi) + 0.5) % 1 - 0.5
            return np.sinc((2 * self.order + 1) * turns) / np.sinc(turns)

        angle = np.asarray(angle)
        norm = 1 + dirichlet(np.array(2 * self._angle))
        return (dirichlet(angle - self._angle) + dirichlet(angle + self._angle)) / norm

    def __call__(self, x: ArrayLike) -> Array:
        return self._at_angle(np.arccos(np.clip(x, -1, 1)))

    @cached_property
    def _main_lobe(self) -> tuple[Array, Array, float]:
        """Points across the lobe around sigma, P at them, and the highest value outside it."""
        span = 6 * np.pi / self.order
        angles = np.linspace(max(0.0, self._angle - span), min(np.pi, self._angle + span), 40001)
        values = self._at_angle(angles)
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        first = max(dips[angles[dips] < self._angle], default=0)
        last = min(dips[angles[dips] > self._angle], default=len(angles) - 1)
        outside = np.r_[values[:first], values[last + 1 :]]
        return np.cos(angles[first : last + 1]), values[first : last + 1], float(outside.max(initial=-np.inf))

    @property
    def side_lobe(self) -> float:
        return self._main_lobe[2]

    @property
    def ceiling(self) -> float:
        """The largest value, which near an edge exceeds 1."""
        return max(float(self._main_lobe[1].max()), self.side_lobe)

    def lowest_within(self, radius: float) -> float:
        """The least value within `radius` of sigma; −inf if that reaches beyond the main lobe."""
        points = self._main_lobe[0]
        left, right = max(self.sigma - radius, -1.0), min(self.sigma + radius, 1.0)
        if left < points[-1] or right > points[0]:
            return -np.inf
        return float(self([left, right]).min())

    def reach(self, value: float) -> float:
        """A radius around sigma outside which P is below `value`."""
        points, values, side_lobe = self._main_lobe
        if value <= side_lobe:
            return np.inf
        above = np.flatnonzero(values >= min(value, values.max()))
        ends = points[[max(above[0] - 1, 0), min(above[-1] + 1, len(points) - 1)]]
        return float(np.abs(ends - self.sigma).max())

    @cached_property
    def recurrence(self) -> Array:
        """Rows (a, b, c) of Clenshaw's recurrence  next = (a x + b) current + c previous,  from 1 to P(x).

        In the Chebyshev basis each step would add a multiple of the input, a third stream through memory.
        We use the polynomials orthonormal under (x − sigma)² times Chebyshev's weight instead. By the
        Christoffel–Darboux identity only the top two of them appear in P, so the input enters just once.
        """
        K = self.order
        t = np.sqrt(2) * np.cos(np.arange(K + 3) * self._angle)  # orthonormal Chebyshev values at sigma
        t[0] = 1.0
        sums = np.cumsum(t**2)
        chebyshev_links = np.r_[np.sqrt(0.5), np.full(K + 1, 0.5)]
        # The Jacobi matrix of the new basis, from one QR step with shift sigma on Chebyshev's.
        centres = np.diff(chebyshev_links * t[:-1] * t[1:] / sums[:-1])[:K]
        links = chebyshev_links[1:] * np.sqrt(sums[:-2] * sums[2:]) / sums[1:-1]
        norm = 0.5 * np.sqrt(2 / sums[1]) / sums[K]
        top, below_top = (
            norm * t[K] * np.sqrt(sums[K + 1] / sums[K]),
            -norm * t[K + 1] * np.sqrt(sums[K - 1] / sums[K]),
        )
        steps = np.column_stack([1 / links[:K], -centres / links[:K], -links[:K] / links[1:]])[::-1].copy()
        steps[0] = top * steps[0, 0], top * steps[0, 1] + below_top, 0.0
        steps[1, 2] *= top
        return steps


def choose_order(sigma: float, radius: float, cutoff: float) -> int:
    """The highest order at which P ≥ cutoff within `radius` of sigma."""

    def covers(order: int) -> bool:
        return FilterPolynomial(sigma, order).lowest_within(radius) >= cutoff

    low, high = LOWEST_ORDER, 2 * LOWEST_ORDER
    while covers(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if covers(middle) else (low, middle)
    return low
