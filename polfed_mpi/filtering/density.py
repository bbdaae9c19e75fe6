"""Step 2: the density of states, from Chebyshev moments of a few random vectors."""

from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, only on use
from numpy.polynomial.chebyshev import chebval

from ..arrays import Array
from ..errors import MethodUnsuited
from ..parallel.layout import RandomBlocks
from .bounds import SpectrumEscaped
from .engine import Engine


def jackson_factors(count: int) -> Array:
    """Moments damped by these give a density that is nowhere negative."""
    n, angle = np.arange(count), np.pi / (count + 1)
    return ((count - n + 1) * np.cos(angle * n) + np.sin(angle * n) / np.tan(angle)) / (count + 1)


class DensityOfStates:
    """Smoothed over about π / (number of moments) in arccos x. Energies are rescaled."""

    def __init__(self, moments: Array) -> None:
        self._damped = moments * jackson_factors(len(moments))
        self.resolution = np.pi / len(moments)

    def _levels_above(self, x: float) -> float:
        angle, n = np.arccos(np.clip(x, -1, 1)), np.arange(1, len(self._damped))
        return float(self._damped[0] * angle + 2 * (self._damped[1:] / n) @ np.sin(n * angle)) / np.pi

    def levels_within(self, sigma: float, radius: float) -> float:
        return self._levels_above(sigma - radius) - self._levels_above(sigma + radius)

    def levels_between(self, low: float, high: float) -> float:
        return max(self.levels_within((low + high) / 2, (high - low) / 2), 0.0)

    def radius_holding(self, sigma: float, levels: float) -> float:
        if self.levels_within(sigma, 2.0) <= levels:
            return 2.0

        def excess(radius: float) -> float:
            return self.levels_within(sigma, radius) - levels

        return float(scipy.optimize.brentq(excess, 0, 2, xtol=1e-300, rtol=1e-6))

    def peak(self, reach: float) -> float:
        x = np.linspace(-reach, reach, 2001)
        return float(x[np.argmax((2 * chebval(x, self._damped) - self._damped[0]) / np.sqrt(1 - x**2))])


def measure_density(engine: Engine, moments: int, probes: int) -> DensityOfStates:
    """Estimate the density of states from so many moments of so many random vectors. Collective."""
    measured = engine.moments(RandomBlocks(engine.layout, 2).draw(probes), moments)
    if not np.abs(measured).max() <= 1.01 * measured[0]:
        raise SpectrumEscaped
    return DensityOfStates(measured * engine.layout.size / measured[0])


class Window(NamedTuple):
    radius: float
    density: float  # the paper's ρ̃: levels per unit of rescaled energy
    resolved: bool = True  # or else it holds a spike of levels, equal or too close to tell apart


def measure_window(engine: Engine, sigma: float, levels: float, probes: int, highest_order: float) -> Window:
    """The window around sigma that holds `levels` levels. Collective.

    The resolution is refined until it nears the window's width, so that gaps and clusters show.
    """
    moments = 128
    while True:
        density = measure_density(engine, moments, probes)
        radius = density.radius_holding(sigma, levels)
        order = 2 / _angle(sigma, radius)
        if order <= min(2 * moments, highest_order):
            return Window(radius, levels / (2 * radius))
        if order > highest_order:
            blur = 4 * density.resolution * np.sqrt(1 - sigma**2) + 8 * density.resolution**2
            near, wider, far, farther = (density.levels_within(sigma, factor * blur) for factor in (1, 2, 4, 8))
            shoulder = (wider - near) / (2 * blur)
            # Levels that thicken toward the target are a crowd. Below this share, it is the spike's own blur.
            thickens = wider - near > max(0.005 * near, (farther - far) / 2)
            if near > 0.9 * wider and not thickens and shoulder < highest_order * levels / 4:
                # A spike that does not resolve may be one degenerate level, which only needs isolating.
                return Window(min(blur, levels / (2 * max(shoulder, 1e-300))), shoulder, resolved=False)
            if near < 0.6 * wider or moments > highest_order:
                raise MethodUnsuited(impractical_order(order))
        moments = min(4 * moments, max(2 * moments, 2 * int(0.3 * order)))


def impractical_order(order: float | None = None) -> str:
    needed = "an order that" if order is None else f"an order above {order:.2g}, which"
    return (
        "the levels near the target are too close together, for the width of the spectrum: the filter needs "
        f"{needed} is impractical. Use --method shift-invert, or force an order with --order."
    )


def _angle(sigma: float, radius: float) -> float:
    """The window's larger half-width in arccos x, the scale that Chebyshev polynomials resolve."""
    ends = np.arccos(np.clip([sigma - radius, sigma + radius], -1, 1))
    return max(float(np.abs(ends - np.arccos(sigma)).max()), 1e-16)
