"""Steps 1 to 3 of the band method on the circle: powers of U take the place of Chebyshev polynomials.

With δ the phase less the target, the snapshots sample exp(inδ), and the small eigenproblems are those of sin δ.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.fft import dct, dst, fft, fftfreq, fftshift

from ...arrays import Array
from ..band.design import Band, polish_order, zone_around
from ..request.options import Options

_SHORTEST_PERIOD = 4  # steps between samples; then the zone stays where sin δ is steep
_GUARD_SHARE = 0.85  # of a Hermitian band's. Products with U are cheap, so the dense steps weigh more.
_CHECK_GROWTH = 11.5  # the logarithm of the gain that the check's filter needs
_MOST_PADDING = 1.02
_NOISE = 16  # a product with U rounds like this many Chebyshev steps


class Arc(Band):
    """The zone is |δ| < π / stride. `shift` and `zone` are 0."""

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
        record = self.block_size * (self.prefilter_order + self.snapshots * self.stride)
        return record + check + nev + 2 * spare * self.density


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


def design_arc(
    options: Options, block_size: int, is_symmetric: bool, radius: float, levels_within: Callable[[float, float], float]
) -> Arc | None:
    """For a window of this radius. None where the density is too steep, or the zone too much of the circle."""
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
