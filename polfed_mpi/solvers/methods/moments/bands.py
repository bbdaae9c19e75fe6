"""Rayleigh–Ritz in one band of angles, on vectors that are never formed. Needs no MPI.

Across the band x runs from −1 to 1. Its vectors are w(x) cas(π t x) times the start block, for a Kaiser window w,
cas = cos + sin, and half-integers t. All their inner products are sums over the nodes of the measure's quadrature.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import get_lapack_funcs, solve_triangular

from ....arrays import Array
from .measure import Coordinates

_KAISER_BETA = 20.0  # the squared window is 7e-15 beyond the band
WINDOW_NODES = 14  # of a band's reach, that pay for the window: 2β/π, and one to spare
TRUSTED = 0.7  # beyond this x the window has taken too many digits
_SEEN = 0.8
# A value's error over the noise in it, where that is measured and where it is the rank threshold.
_PER_MEASURED_NOISE, _PER_THRESHOLD = 40.0, 0.2
_GAP = 0.25  # from a trusted level to those that the band represents badly


class AngleBand(NamedTuple):
    """The nodes less than `reach` from the node `centre`."""

    centre: int
    reach: int
    threshold: float  # the share of a vector that must be new for it to count

    @property
    def nodes(self) -> Array:
        return self.centre + np.arange(1 - self.reach, self.reach)


class RitzValues(NamedTuple):
    """Ascending. The first three are in units of x."""

    places: Array
    errors: Array
    residuals: Array
    amplitudes: Array  # a row X†u for each


def reach_for(block_size: int) -> int:
    """A band's half-width in nodes. Wider ones waste less of the recurrence on the window, and cost more a level."""
    return WINDOW_NODES + 2 * round(56 * (4 / block_size) ** 0.4)


def _window(x: Array) -> Array:
    root = _KAISER_BETA * np.sqrt(1 - x**2)
    return np.sinh(root) / root * (_KAISER_BETA / math.sinh(_KAISER_BETA))


def _fourier_sums(table: Array, half_turns: Array) -> Array:
    """Σ table(x) exp(iπ t x) for t = half_turns / 2. An FFT has exact phases, where π t x would lose three digits."""
    reach = (len(table) + 1) // 2
    padded = np.zeros((4 * reach, table.shape[1]))
    padded[np.arange(1 - reach, reach)] = table
    return fft.ifft(padded, axis=0, norm="forward")[half_turns]


def _inner_products(table: Array, coordinates: Coordinates, count: int) -> Array:
    """A block Toeplitz matrix plus a block Hankel one, as cas a cas b = cos(a − b) + sin(a + b)."""
    sums = _fourier_sums(table, 2 * np.arange(1 - count, count))
    cosines, sines = (sliding_window_view(coordinates.matrices(part), count, 0) for part in (sums.real, sums.imag))
    size = coordinates.block_size
    products = np.empty((count, size, count, size), cosines.dtype)
    np.add(cosines[::-1], sines, out=products.transpose(0, 1, 3, 2))
    return products.reshape(count * size, -1)


def solve_band(band: AngleBand, weights: Array, coordinates: Coordinates, count: int, least_scale: float) -> RitzValues:
    """Find a band's Ritz values from the weights of its nodes. `count`, the number of t, is even.

    Rounding is taken to be relative to the band's own weight, or to `least_scale` if that is larger.
    """
    x = np.arange(1 - band.reach, band.reach)[:, None] / band.reach
    windowed = _window(x) ** 2 * weights
    gram, first, second = (_inner_products(x**power * windowed, coordinates, count) for power in range(3))
    threshold = band.threshold * max(gram.diagonal().real.max(), least_scale)
    if gram.diagonal().real.max() <= threshold:  # LAPACK would take the first pivot all the same
        return RitzValues(np.empty(0), np.empty(0), np.empty(0), np.empty((0, coordinates.block_size), gram.dtype))
    pivoted_cholesky, reduce = get_lapack_funcs(("pstrf", "hegst" if coordinates.has_imaginary else "sygst"), (gram,))
    factor, pivots, rank, _ = pivoted_cholesky(gram.conj().T, tol=threshold, lower=1, overwrite_a=1)
    chosen, factor = pivots[:rank] - 1, np.asfortranarray(factor[:rank, :rank])
    first, second = (matrix.take(chosen, 0).take(chosen, 1) for matrix in (first, second))
    places, rotation = np.linalg.eigh(reduce(first.conj().T, factor, lower=1, overwrite_a=1)[0])
    is_seen = np.abs(places) < _SEEN
    places = places[is_seen]
    combinations = solve_triangular(factor, rotation[:, is_seen], lower=True, trans="C", check_finite=False)

    squares = np.abs(np.einsum("ij,ij->j", combinations.conj(), second @ combinations).real - places**2)
    # Noise in the inner products reaches a value through its combination's squared length. An accurate level's
    # squared residual is nothing but such noise, so the typical one measures it.
    gains = np.linalg.norm(combinations, axis=0) ** 2
    measured = np.median(squares / gains) if len(places) else 0.0
    noise = _PER_MEASURED_NOISE * measured + _PER_THRESHOLD * threshold

    sums = _fourier_sums(windowed, np.arange(1 - count, count, 2))
    with_start = coordinates.matrices(sums.real + sums.imag).reshape(-1, coordinates.block_size)[chosen]
    amplitudes = combinations.T @ with_start.conj() / _window(places)[:, None]
    return RitzValues(places, squares / _GAP + noise * gains, np.sqrt(squares), amplitudes)
