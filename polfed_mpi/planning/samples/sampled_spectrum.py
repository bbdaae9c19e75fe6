"""The smooth count of levels below each energy; and a many-body model's, from a few of its rows. Needs no PETSc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, only on use
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.special import betainc

from ...arrays import Array

_ANGLES = np.linspace(np.pi, 0, 1025)
_ENERGIES = np.cos(_ANGLES)


@dataclass(frozen=True)
class Staircase:
    counts: Array  # at _ENERGIES

    @classmethod
    def of(cls, levels_below: Callable[[float], float]) -> "Staircase":
        return cls(np.maximum.accumulate([levels_below(energy) for energy in _ENERGIES]))

    def levels_below(self, energy: float) -> float:
        return float(np.interp(energy, _ENERGIES, self.counts))

    def energy_above(self, levels: float) -> float:
        return float(np.interp(levels, self.counts, _ENERGIES))

    @property
    def peak_density(self) -> float:
        """The highest density, in levels per unit of the angle arccos(energy)."""
        return float(np.max(np.diff(self.counts) / -np.diff(_ANGLES)))


RowsAt = Callable[[Array], sparse.csr_array]
_SAMPLED_ROWS = 20_000
# Many small subspaces first, as each moves the state by only one hop.
_SUBSPACES = (1000,) * 24 + (4000, 4000, 16000, 16000)


@dataclass(frozen=True)
class SampledSpectrum:
    """A beta distribution with H's ends, mean and variance: Gaussian in the bulk, but with no tails beyond the ends."""

    size: int
    lowest: float
    highest: float
    mean: float
    variance: float

    def _shape(self) -> tuple[float, float]:
        below, above = self.mean - self.lowest, self.highest - self.mean
        sharpness = max(below * above / self.variance - 1, 0.1)
        return sharpness * below / (below + above), sharpness * above / (below + above)

    def peak(self) -> float:
        a, b = self._shape()
        return self.lowest + (self.highest - self.lowest) * (a - 1) / (a + b - 2) if min(a, b) > 1 else self.mean

    def levels_below(self, energy: float) -> float:
        place = np.clip((energy - self.lowest) / (self.highest - self.lowest), 0, 1)
        return float(self.size * betainc(*self._shape(), place))

    def radius_holding(self, target: float, levels: float) -> float:
        width = self.highest - self.lowest

        def excess(radius: float) -> float:
            return self.levels_below(target + radius) - self.levels_below(target - radius) - levels

        return width if excess(width) <= 0 else float(scipy.optimize.brentq(excess, 0, width, xtol=1e-300, rtol=1e-6))


def sample_spectrum(rows_at: RowsAt, size: int) -> SampledSpectrum:
    indices = np.unique(np.random.default_rng(0).integers(size, size=_SAMPLED_ROWS))
    rows = rows_at(indices).tocoo()
    diagonal = np.zeros(len(indices))
    on_diagonal = rows.col == indices[rows.row]
    diagonal[rows.row[on_diagonal]] = rows.data[on_diagonal].real
    variance = diagonal.var() + (np.abs(rows.data[~on_diagonal]) ** 2).sum() / len(indices)
    order = indices[np.argsort(diagonal)]
    lowest, highest = _extreme_level(rows_at, order[:200], "SA"), _extreme_level(rows_at, order[-200:], "LA")
    return SampledSpectrum(size, lowest, highest, float(diagonal.mean()), float(variance))


def _extreme_level(rows_at: RowsAt, chosen: Array, which: str) -> float:
    """Selected configuration interaction: diagonalize among a few states, then keep those that matter most."""
    for count in _SUBSPACES:
        chosen = np.unique(chosen)
        rows = rows_at(chosen)
        reached, columns = np.unique(np.r_[chosen, rows.indices], return_inverse=True)
        own = columns[: len(chosen)]
        rows = sparse.csr_array((rows.data, columns[len(chosen) :], rows.indptr), shape=(len(chosen), len(reached)))
        # The shift keeps ARPACK off a zero matrix, where no chosen state meets another.
        shift = float(np.abs(rows.data).max(initial=0.0)) or 1.0
        start = np.random.default_rng(0).random(len(chosen))
        values, vectors = eigsh(rows[:, own] + shift * sparse.identity(len(own)), 1, which=which, tol=1e-4, v0=start)
        weights = (
            np.abs(rows.T @ vectors[:, 0].conj()) / np.sqrt(2 * rows.nnz / len(chosen)) / _typical_entry(rows, own)
        )
        weights[own] = np.abs(vectors[:, 0])
        chosen = reached[np.argsort(-weights)[:count]]
    return float(values[0] - shift)


def _typical_entry(rows: sparse.csr_array, own: Array) -> float:
    outside = np.abs(rows.data[~np.isin(rows.indices, own)])
    return float(outside.mean()) if outside.any() else 1.0
