"""The smooth count of levels below each energy. Energies are rescaled to [−1, 1]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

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
        """In levels per unit of the angle arccos(energy)."""
        return float(np.max(np.diff(self.counts) / -np.diff(_ANGLES)))
