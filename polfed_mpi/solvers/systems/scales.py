"""The sizes in H that floating point must cope with: a huge offset, a huge or tiny unit, and hard walls."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import summed
from ...parallel.layout import RandomBlocks
from ...parallel.runtime import Comm

_PROBES, _PROBE_SEED = 4, 6
_PLAIN_EXPONENT = 60  # entries within 2^±60 stay as they are: their fourth powers are far from overflow
_LARGE_OFFSET = 1e3  # standard deviations of the spectrum; a smaller offset costs under three of the spare digits
_ROUNDING = 1e-14  # a spectrum narrower than this, relative to its offset, is a single level
_WALL = 1e6  # rows this much larger than the rest put double precision's rounding above the default tolerance
_SMALL_SHARE = 0.01  # of the rows, whose size stands for "the rest"
_LOWEST_EXPONENT, _EXPONENTS = -1074, 2100  # those of a double
ROUNDED_LEVEL = 1e-13  # relative to the entries that a level feels: how far rounding alone may move it
_TYPICAL_SHARE = 0.9  # of the couplings, whose size stands for all; a few may be walls themselves
_MARGIN = 10  # by which a matrix that counts as plain without a survey stays clear of the limits


class Units(NamedTuple):
    """The solvers work on (H − offset) / unit. The unit is a power of two, so dividing by it is exact."""

    offset: float = 0.0
    unit: float = 1.0

    def inward(self, energy: float) -> float:
        return (float(energy) - self.offset) / self.unit  # Python's floats overflow to infinity without a warning

    def outward(self, energy: float) -> float:
        return energy * self.unit + self.offset

    def pairs_outward(self, energies: Array, residuals: Array) -> tuple[Array, Array]:
        """Adding the offset rounds the energies, which adds to their residuals."""
        rounded = energies * self.unit + self.offset
        return rounded, np.hypot(residuals * self.unit, (rounded - self.offset) - energies * self.unit)


@dataclass(frozen=True)
class Walls:
    """Some rows of H dwarf the others, so the spectrum's width says nothing about the accuracy that a level needs."""

    small: float  # the size of the small rows
    rounding: float  # that the couplings leave in any level, however near zero it lies
    row_sizes: Array  # of this rank's rows, and no less than `small`

    def felt_by(self, hamiltonian: Hamiltonian, vectors: Array) -> Array:
        """For each unit vector, the size of the rows that it lives on. Collective."""
        return hamiltonian.layout.norms(self.row_sizes[:, None] * vectors)


def survey(hamiltonian: Hamiltonian, units: Units | None = None) -> tuple[Units, Walls | None]:
    """Find the units and the walls from products with a few random vectors. Given units are kept. Collective."""
    layout = hamiltonian.layout
    probes = RandomBlocks(layout, _PROBE_SEED).draw(_PROBES)
    with np.errstate(over="ignore", invalid="ignore"):
        images = hamiltonian.apply(probes)
    largest = np.max(layout.comm.allgather(np.abs(images).max(initial=0.0)))
    if not largest < np.finfo(float).max / 4:
        raise InputError("the entries of H are too large: its products overflow. Divide H by a constant.")
    units = units or _units(hamiltonian, probes, images, largest)
    return units, _walls(hamiltonian, probes, (images - units.offset * probes) / units.unit, units.unit)


def _units(hamiltonian: Hamiltonian, probes: Array, images: Array, largest: float) -> Units:
    """The offset and the unit to remove, from the images of random vectors."""
    layout, exponent = hamiltonian.layout, int(np.frexp(largest)[1])
    unit = 1.0 if abs(exponent) <= _PLAIN_EXPONENT else 2.0**exponent
    images, weight = images / unit, layout.column_dots(probes, probes).sum()
    mean = layout.column_dots(probes, images).sum() / weight
    spread = np.linalg.norm(layout.norms(images - mean * probes)) / np.sqrt(weight)
    # A matrix-free product has lost its digits before an offset could be taken from it.
    is_offset = hamiltonian.is_stored and _LARGE_OFFSET * spread < abs(mean) < spread / _ROUNDING
    return Units(float(mean * unit) if is_offset else 0.0, unit)


def _walls(hamiltonian: Hamiltonian, probes: Array, images: Array, unit: float) -> Walls | None:
    """The walls, if some rows dwarf the rest. Rows that hold only rounding, beside H's couplings, count as empty."""
    comm, row_sizes = hamiltonian.layout.comm, np.abs(images).mean(axis=1)
    small, large = _quantiles(comm, row_sizes, _SMALL_SHARE, 1.0)
    if large <= _WALL / 2 * small:
        return None
    (typical,) = _quantiles(comm, _couplings(hamiltonian, probes) / unit, _TYPICAL_SHARE)
    rounding = ROUNDED_LEVEL * (typical or _quantiles(comm, row_sizes, 0.5)[0])
    if rounding < ROUNDED_LEVEL**2 * large and 1 / _WALL < large * unit < _WALL:
        # Even the couplings are rounding, as in an eigenbasis; unless a wall of one height meets tiny units.
        heights = ((images * probes).real.sum(axis=1) / (probes**2).sum(axis=1))[row_sizes > large / _WALL]
        ends = np.concatenate(comm.allgather(np.quantile(heights, [0, 1]) if len(heights) else []))
        if np.ptp(ends) > large / _WALL:
            typical, rounding = large, ROUNDED_LEVEL * large
    (small,) = _quantiles(comm, row_sizes[row_sizes > rounding], _SMALL_SHARE)
    return Walls(small, ROUNDED_LEVEL * typical, np.maximum(row_sizes, small)) if large > _WALL / 2 * small else None


def _couplings(hamiltonian: Hamiltonian, probes: Array) -> Array:
    """The size of each row without its diagonal entry. That drops out exactly in the rows where a probe is zero."""
    is_zero = probes < 0
    return np.abs(hamiltonian.apply(np.where(is_zero, 0.0, probes)) * is_zero).max(axis=1)


def _quantiles(comm: Comm, sizes: Array, *shares: float) -> list[float]:
    """The powers of two below which these shares of all ranks' positive sizes lie; zeros if there are none."""
    exponents = np.frexp(sizes[sizes > 0])[1] - _LOWEST_EXPONENT
    up_to = np.cumsum(summed(comm, np.bincount(exponents, minlength=_EXPONENTS)))
    places = np.searchsorted(up_to, np.multiply(shares, up_to[-1])) + _LOWEST_EXPONENT
    return [math.ldexp(bool(up_to[-1]), int(place)) for place in places]


def is_plain(matrix: Array) -> bool:
    """Whether a dense matrix is sure to have no offset, unit or walls that `survey` would act on. Not collective."""
    sizes = np.abs(matrix).max(axis=0)
    largest, diagonal = sizes.max(), matrix.diagonal().real
    if not _MARGIN * 2.0**-_PLAIN_EXPONENT < largest < 2.0**_PLAIN_EXPONENT / _MARGIN / len(matrix):
        return False
    mean, flat = diagonal.sum() / len(matrix), matrix.ravel(order="K")
    variance = np.vdot(flat, flat).real / len(matrix) - mean**2
    small_rows = np.count_nonzero((sizes > 0) & (sizes < _MARGIN**2 / _WALL * largest))
    return bool(mean**2 < (_LARGE_OFFSET / _MARGIN) ** 2 * variance and small_rows < _SMALL_SHARE * len(matrix))
