"""The sizes in H that floating point must cope with: a huge offset, a huge or tiny unit, and hard walls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import summed
from ...parallel.layout import RandomBlocks

_PROBES, _PROBE_SEED = 4, 6
_PLAIN_EXPONENT = 60  # entries within 2^±60 stay as they are: their fourth powers are far from overflow
_LARGE_OFFSET = 1e3  # standard deviations of the spectrum; a smaller offset costs under three of the spare digits
_ROUNDING = 1e-14  # a spectrum narrower than this, relative to its offset, is a single level
_WALL = 1e6  # rows this much larger than the rest put double precision's rounding above the default tolerance
_SMALL_SHARE = 0.01  # of the rows, whose size stands for "the rest"
_LOWEST_EXPONENT, _EXPONENTS = -1074, 2100  # those of a double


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
    row_sizes: Array  # of this rank's rows, and no less than that

    def felt_by(self, hamiltonian: Hamiltonian, vectors: Array) -> Array:
        """For each unit vector, the size of the rows that it lives on. Collective."""
        return hamiltonian.layout.norms(self.row_sizes[:, None] * vectors)


def survey(hamiltonian: Hamiltonian, units: Units | None = None) -> tuple[Units, Walls | None]:
    """From one product with a few random vectors. Units that are given are kept. Collective."""
    layout = hamiltonian.layout
    probes = RandomBlocks(layout, _PROBE_SEED).draw(_PROBES)
    with np.errstate(over="ignore", invalid="ignore"):
        images = hamiltonian.apply(probes)
    largest = np.max(layout.comm.allgather(np.abs(images).max(initial=0.0)))
    if not largest < np.finfo(float).max / 4:
        raise InputError("the entries of H are too large: its products overflow. Divide H by a constant.")
    units = units or _units(hamiltonian, probes, images, largest)
    row_sizes = np.abs(images - units.offset * probes).mean(axis=1) / units.unit
    return units, _walls(hamiltonian, row_sizes)


def _units(hamiltonian: Hamiltonian, probes: Array, images: Array, largest: float) -> Units:
    layout, exponent = hamiltonian.layout, int(np.frexp(largest)[1])
    unit = 1.0 if abs(exponent) <= _PLAIN_EXPONENT else 2.0**exponent
    images, weight = images / unit, layout.column_dots(probes, probes).sum()
    mean = layout.column_dots(probes, images).sum() / weight
    spread = np.linalg.norm(layout.norms(images - mean * probes)) / np.sqrt(weight)
    # A matrix-free product has lost its digits before an offset could be taken from it.
    is_offset = hamiltonian.is_stored and _LARGE_OFFSET * spread < abs(mean) < spread / _ROUNDING
    return Units(float(mean * unit) if is_offset else 0.0, unit)


def _walls(hamiltonian: Hamiltonian, row_sizes: Array) -> Walls | None:
    exponents = np.frexp(row_sizes[row_sizes > 0])[1] - _LOWEST_EXPONENT
    up_to = np.cumsum(summed(hamiltonian.layout.comm, np.bincount(exponents, minlength=_EXPONENTS)))
    small, large = np.searchsorted(up_to, [_SMALL_SHARE * up_to[-1], up_to[-1]]) + _LOWEST_EXPONENT
    return Walls(2.0**small, np.maximum(row_sizes, 2.0**small)) if large - small >= int(np.log2(_WALL)) else None
