"""The band, its prefilter, and how long to record it. docs/explanation/band.md explains the numbers.

Energies are rescaled, and a level's angle is θ = arccos x. Nothing here touches H.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.fft import dct, next_fast_len
from scipy.special import i0e

from ....arrays import Array
from ...request.options import Options

_WIDEST_GUARD = 800  # levels; the small eigenproblems then have some 3000 rows
_STEEPEST = 2.0  # the band's highest density over the window's mean, beyond which POLFED is cheaper
_POLISH_GAIN = 0.43  # POLFED's filter of order K shrinks broad noise in a residual by this times K
_CHECK_LEVELS = 62.0  # the check takes this many columns' worth of ρ, over the levels that it sees on a side
LevelsWithin = Callable[[float, float], float]  # the number of levels within some distance of a place


class _Margins(NamedTuple):
    oversampling: float  # recorded columns for each level of the band
    beta: float  # of the Kaiser window; it leaves about exp(−beta) outside the band
    skirt: float  # the Kaiser window's half-width, in guards; a wider one is shorter, but weakens the outer levels
    noise_gain: float  # the worst residual, over the rounding noise in the record


_MARGINS = {"double": _Margins(1.27, 32.0, 4.4, 300.0), "single": _Margins(1.33, 12.0, 2.4, 5.0)}
ZONE_GUARDS, _SUPPORT_GUARDS = 1.5, 2.0  # beyond the window; the levels between the two fold back, very faintly
CORE_GUARDS = 1.3  # a part's own width. Its cost is the cube of the whole width, so about one guard is best.
_SKETCH_ROWS_PER_COLUMN = 3
MOST_OF_THE_SPACE = 0.7  # more snapshots than this would be dependent even with their rounding noise


@dataclass(frozen=True)
class Band:
    """The recurrence runs on x = (H̃ − shift) / (1 + |shift|). Field names are part of the checkpoint's format."""

    recurrence: ClassVar[str] = "chebyshev"
    together: ClassVar[int] = 1  # snapshots that are taken at once, after as many strides
    spare_guards: ClassVar[float] = 1.0  # how far beyond the window rough pairs are taken, for the check
    residual_gain: ClassVar[float] = 1.0  # a true residual, over that under the operator which the sketch sees

    block_size: int
    shift: float  # puts the window in the middle of a zone
    stride: int  # steps from one snapshot to the next
    zone: int  # the band's angles are those from zone to zone + 1, in units of π / stride
    snapshots: int  # expected
    radius: float  # of the window, in H̃
    guard: float  # in H̃: how far beyond its own levels a part must reach
    beta: float
    skirt: float  # the prefilter is a box of angles, smoothed over this half-width
    box: float
    polish: int  # the order of a short filter against the noise in each snapshot, or 0
    density: float  # the paper's ρ̃

    @property
    def prefilter_order(self) -> int:
        return math.ceil(self.beta / self.skirt)

    @property
    def resolving_order(self) -> int:
        """The order of a polynomial of H̃ that just resolves the zone."""
        return self.stride

    @property
    def sketch_height(self) -> int:
        """The sums that the widest part needs: one that reaches to both ends of the zone."""
        share = (CORE_GUARDS + 2 * ZONE_GUARDS) * self.guard / (2 * self.radius + 2 * ZONE_GUARDS * self.guard)
        return math.ceil(_SKETCH_ROWS_PER_COLUMN * min(share, 1) * self.snapshots * self.block_size)

    def window(self, order: int) -> Array:
        """The prefilter's Fourier coefficients around its centre, from the 0th on."""
        n = np.arange(order + 1)
        root = self.beta * np.sqrt(1 - (n / order) ** 2)
        return i0e(root) * np.exp(root - self.beta) * np.sinc(n * self.box / np.pi)

    def prefilter(self) -> Array:
        """The Chebyshev coefficients."""
        n = np.arange(self.prefilter_order + 1)
        coefficients = (2 - (n == 0)) * np.cos(n * (self.zone + 0.5) * np.pi / self.stride) * self.window(n[-1])
        return coefficients / np.abs(coefficients).sum()

    def chebyshev_steps(self, done: int, count: int) -> Array:
        """Rows (a, b, c) that lead from T_done(x) on."""
        slope = 1 / (1 + abs(self.shift))
        steps = np.tile([2 * slope, -2 * slope * self.shift, -1.0], (count, 1))
        if done == 0:
            steps[0] = slope, -slope * self.shift, 0.0
        return steps

    def bin_energies(self, snapshots: int) -> Array:
        """Where in H̃ each bin of the snapshots' cosine transform peaks."""
        phases = (np.arange(snapshots) + 0.5) / snapshots
        angles = (self.zone + (1 - phases if self.zone % 2 else phases)) * np.pi / self.stride
        return self.shift + (1 + abs(self.shift)) * np.cos(angles)

    def to_bins(self, snapshots: Array) -> Array:
        """The first axis counts snapshots, and then bins; the last but one, columns. May overwrite its argument."""
        return dct(snapshots, 3, axis=0, overwrite_x=True)

    @classmethod
    def longer_record(cls, snapshots: float) -> int:
        """The first count from this one up whose transform is quick."""
        return cls.together * int(next_fast_len(math.ceil(snapshots / cls.together)))

    def own_residuals(self, offsets: Any) -> Any:
        """At these offsets from sigma, a bound on the residual that the recurrence leaves however long the record."""
        return 0.0

    @property
    def worst_own_residual(self) -> float:
        """The largest of those within the window."""
        return 0.0

    @property
    def _record_products(self) -> float:
        return self.block_size * (self.prefilter_order + self.snapshots * self.stride)

    def products(self, nev: int) -> float:
        """The products with H that the recurrence and the check are expected to take."""
        on_snapshots = self.block_size * self.snapshots * (self.polish + 1)
        seen = math.sqrt(self.guard * (self.guard + 2 * self.radius))
        return self._record_products + on_snapshots + _CHECK_LEVELS / 4 * max(self.block_size, 4) / seen + nev

    def effort(self, nev: int) -> float:
        """Their time, in products of the plain kernel."""
        return self.products(nev)


def guard_levels(block_size: int, precision: str) -> float:
    return min(_spare_columns(block_size, precision) / (_MARGINS[precision].oversampling - 1), _WIDEST_GUARD)


def _spare_columns(block_size: int, precision: str) -> float:
    """By how many a guard's columns must outnumber its levels, to cancel all that lies beyond it. Measured."""
    return 10 + (4.3 if precision == "double" else 2.9) * block_size


def _oversampling(block_size: int, precision: str) -> float:
    return 1 + _spare_columns(block_size, precision) / guard_levels(block_size, precision)


def window_levels(nev: int) -> float:
    """The levels to plan for: the density is only an estimate, and levels may be as irregular as Poisson's."""
    return nev + 2.5 * math.sqrt(nev) + 2


def zone_levels(nev: int, block_size: int, precision: str) -> float:
    return window_levels(nev) + 2 * ZONE_GUARDS * guard_levels(block_size, precision)


def expected_columns(nev: int, block_size: int, precision: str) -> int:
    """The vectors recorded where the density is flat."""
    return math.ceil(1.03 * _oversampling(block_size, precision) * zone_levels(nev, block_size, precision))


class Zone(NamedTuple):
    """The stretch of angles that a record must resolve. Its densities are levels per unit of angle."""

    half_width: float
    support: float  # the prefilter's half-width
    guard: float
    skirt: float
    beta: float
    mean: float  # in the window
    peak: float
    oversampling: float

    @property
    def is_steep(self) -> bool:
        return self.peak > _STEEPEST * self.mean


def zone_around(
    options: Options, block_size: int, half_angle: float, levels_near: LevelsWithin,
    guard_share: float = 1.0,
) -> Zone:  # fmt: skip
    """The zone for a window of this half-width. `levels_near` takes angles from the window's centre."""
    margins, levels = _MARGINS[options.precision], guard_share * guard_levels(block_size, options.precision)
    mean = window_levels(options.nev) / (2 * half_angle)
    reach = half_angle + levels / mean
    peak = max(mean, *(levels_near(at * reach, reach / 8) / (reach / 4) for at in np.linspace(-1, 1, 9)))
    guard = levels / peak
    support = half_angle + _SUPPORT_GUARDS * guard
    return Zone(
        half_width=half_angle + ZONE_GUARDS * guard,
        support=support,
        guard=guard,
        skirt=min(margins.skirt * guard, support),
        beta=margins.beta + max(0.0, math.log(1e-10 / options.tolerance)),
        mean=mean,
        peak=peak,
        oversampling=_oversampling(block_size, options.precision),
    )


def polish_order(options: Options, steps: float, stride: int) -> int:
    """The order of a short filter against the rounding noise of so many steps, or 0 if none is needed."""
    rounding = float(np.finfo(np.float32 if options.single else float).eps) / 2
    noise = _MARGINS[options.precision].noise_gain * rounding * math.sqrt(steps)
    order = min(math.ceil(noise / options.tolerance / _POLISH_GAIN), stride // 2)
    return order if noise > options.tolerance and order > 1 else 0
