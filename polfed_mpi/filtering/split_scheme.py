"""The poles of the split recurrence, and how accurate they make it. docs/explanation/split.md has the derivation.

With H̃ − sigma = d + K and d diagonal, a mode that turns by the angle ω at each step obeys

    (d + scale(ω) K) u = energy(ω) u.

So it is an eigenvector of H to the extent that the hopping's scale is 1. Nothing here touches H.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array

# The cotangents of all poles but the outermost, up to a common factor. These ratios come from minimizing the slope
# at a fixed error, and hardly change with that error.
_PATTERNS = ((), (1.0,), (1.0, -1.0), (1.0, -0.82, 2.45))
_FACTORS = np.geomspace(0.9, 30, 24)
# The mean of 1 / (1 − s tan ω) over these s is cos ω, to rounding for all the angles that are fitted.
_COSINE_POINTS = 1j * np.cos(np.pi * (np.arange(16) + 0.5) / 16)
_WIDEST_ANGLE = 0.25  # of a band
_CLEARANCE = 0.5  # a band's widest angle, over that of the innermost pole
_INTERPOLATION_SHARE = 0.1  # of the error that is allowed
_LEAST_ERROR = 2e-14  # that rounding in the residues allows
_SLOWER = 1.02


@dataclass(frozen=True)
class Scheme:
    """Energies are in units of H̃, and count from sigma. The field names are part of the checkpoint's format."""

    poles: tuple[float, ...]  # angles; the first is the outermost
    residues: tuple[float, ...]
    bound: float  # the recurrence is stable if this exceeds the norm of K
    taps: int  # a snapshot interpolates the odd colour from so many times

    @property
    def weights(self) -> Array:
        return self.bound * np.abs(self.residues)

    @property
    def offset(self) -> float:
        """What the recurrence adds to the diagonal, so that the angle 0 has the energy 0."""
        return float(self.weights @ (1 / np.tan(self.poles)))

    @property
    def noise_gain(self) -> float:
        """A step's rounding noise over that of a Chebyshev step. Poles near the band magnify it. Measured."""
        return 0.5 / math.sqrt(np.prod(np.sin(self.poles)))

    def _to_poles(self, angles: Any) -> Array:
        return np.array(self.poles) - np.asarray(angles)[..., None]

    def energy(self, angles: Any) -> Any:
        return (1 / np.tan(self._to_poles(angles))) @ self.weights - self.offset

    def slope(self, angles: Any = 0.0) -> Any:
        """The derivative of the energy. It takes the place of the spectrum's half-width in every count of steps."""
        return np.sin(self._to_poles(angles)) ** -2.0 @ self.weights

    def angle(self, energies: Any) -> Any:
        """The inverse of `energy`, within a band."""
        angles = np.asarray(energies) / self.slope()
        for _ in range(4):
            angles = angles - (self.energy(angles) - energies) / self.slope(angles)
        return angles

    def reach(self, radius: float) -> float:
        """The widest angle of the energies within this radius."""
        return float(np.abs(self.angle(np.array([-radius, radius]))).max())

    def hopping_scale(self, angles: Any) -> Any:
        return (1 / np.sin(self._to_poles(angles))) @ np.array(self.residues)

    def error(self, radius: float) -> float:
        """The largest residual of a mode within this radius, over the length of K times that mode."""
        angles = self.angle(np.linspace(-radius, radius, 33))
        return float(np.abs(self.hopping_scale(angles) - 1).max())

    def midpoint_weights(self) -> Array:
        """Lagrange's weights for the time 0, from the odd times around it."""
        times = np.arange(1 - self.taps, self.taps, 2)
        return np.array([math.prod(other / (other - time) for other in times if other != time) for time in times])

    def direct_form(self) -> tuple[float, Array]:
        """The kernel's frame, and for each pole the three factors that _split.h describes.

        A row's equation is multiplied by Π sin(ω_j − ω), which leaves polynomials in the step exp(−iω). The kernel
        holds ψ times exp(i n frame), where the frame's angle makes the first factor of K ψ real, and so free.
        """
        turns, count = np.exp(1j * np.array(self.poles)), len(self.poles)
        sines, cosines = np.c_[turns, -1 / turns] / 2j, np.c_[turns, 1 / turns] / 2
        others = np.array([functools.reduce(np.convolve, np.delete(sines, j, 0), np.ones(1)) for j in range(count)])
        slopes, of_hopping = np.convolve(others[0], sines[0]), np.array(self.residues) @ others
        offsets = self.offset * slopes - self.weights @ np.array([*map(np.convolve, others, cosines)])
        frame = float(np.angle(of_hopping[0])) / max(count - 1, 1)
        powers = (count - 2 * np.arange(count))[:, None] - np.array([0, 0, 1])
        factors = np.c_[slopes[:-1], offsets[:-1], of_hopping] * np.exp(-1j * frame * powers)
        return frame, factors / factors[0, 2].real


def _fit(inner: Array, reach: float) -> tuple[Array, Array, float]:
    """The poles and residues that make the hopping's scale 1 at Chebyshev's nodes in |ω| < reach.

    `inner` has the cotangents of all poles but the first, whose place is fitted too. Solving for the residues would
    lose all digits in a narrow window, so they come from Lagrange's formula. Third comes the factor C of the error,
    which is about C reach^(k + 1) for k poles.
    """
    count, points = len(inner) + 1, _COSINE_POINTS
    tangents = np.tan(reach * np.cos(np.pi * (np.arange(count + 1) + 0.5) / (count + 1)))
    measure = 1 / np.prod(1 - points[:, None] * tangents, axis=1) / len(points)
    with_inner = measure * np.prod(points[:, None] - inner, axis=1)
    cotangents = np.r_[(with_inner @ points / with_inner.sum()).real, inner]
    poles, residues = np.pi / 2 - np.arctan(cotangents), np.empty(count)
    for j, own in enumerate(cotangents):
        others = np.delete(cotangents, j)
        share = measure @ np.prod((points[:, None] - others) / (own - others), axis=1)
        residues[j] = share.real * np.prod(1 - own * tangents) * np.sin(poles[j])
    return poles, residues, abs(with_inner @ points**2 - cotangents[0] * with_inner @ points) / 2**count


@functools.cache
def _families() -> tuple[list[Array], Array, Array, Array, Array]:
    """Every choice of inner poles, with its number of poles, slope for a bound of 1, error factor and widest angle."""
    choices = [factor * np.array(pattern) for pattern in _PATTERNS for factor in (_FACTORS if pattern else [1.0])]
    facts = []
    for poles, residues, error_factor in (_fit(inner, 0.0) for inner in choices):
        widest = min(_WIDEST_ANGLE, _CLEARANCE * np.minimum(poles, np.pi - poles).min())
        facts.append((len(poles), np.abs(residues) @ np.sin(poles) ** -2.0, error_factor, widest))
    counts, slopes, error_factors, widest_angles = np.transpose(facts)
    return choices, counts, slopes, error_factors, widest_angles


def cheapest_scheme(norm: float, radius: float, support: float, error: float, step_costs: Array) -> Scheme:
    """The scheme with the least cost whose `error` within `radius` is at most the given one.

    `norm` is a bound on that of K, and `support` the half-width of the band. The cost is the slope times the entry
    of `step_costs` for 1, 2, 3 or 4 poles. A bound above `norm` makes all angles smaller, so any error can be met.
    """
    choices, counts, unit_slopes, error_factors, widest_angles = _families()
    error = max(error, _LEAST_ERROR)
    accurate = radius * (error_factors / error) ** (1 / (counts + 1))
    slopes = np.max([norm * unit_slopes, accurate, support / widest_angles], axis=0)
    best = int(np.argmin(slopes * step_costs[counts.astype(int) - 1]))
    bound = max(norm, float(slopes[best] / unit_slopes[best]))
    reach = radius / slopes[best]
    while True:
        poles, residues, _ = _fit(choices[best], reach)
        taps = 2 * max(1, math.ceil(math.log(_INTERPOLATION_SHARE * error / 0.5) / math.log(reach) / 2))
        scheme = Scheme(tuple(poles.tolist()), tuple(residues.tolist()), bound, taps)
        # One snapshot must be complete before the next begins.
        if scheme.error(radius) <= error and 2 * taps * scheme.reach(support) <= np.pi:
            return scheme
        bound *= _SLOWER
        reach = scheme.reach(radius) / _SLOWER
