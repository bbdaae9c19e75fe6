"""The density of phases, from the moments Tr U^m of a few random vectors."""

import numpy as np

from ...arrays import Array
from ...filtering.density import DensityOfStates
from ...models.circuits.propagator import Propagator
from ...parallel.layout import RandomBlocks
from .phases import turns

_SEED = 2


class DensityOfPhases(DensityOfStates):
    """Its argument is the phase less the target."""

    def _levels_above(self, x: float) -> float:
        n = np.arange(1, len(self._damped))
        return float(2 * ((self._damped[1:] / n) @ np.exp(-1j * n * x)).imag - self._damped[0].real * x) / (2 * np.pi)


def traces(operator: Propagator, target: float, block: Array, count: int) -> Array:
    """Σ z† (exp(−i target) U)^m z over the block's real vectors, for m < count. Collective."""
    if operator.is_symmetric:
        moments = operator.moments(block, count // 2)[1][: count - 1]
    else:
        moments = operator.moments(block, count - 1, block)[1]
    first = operator.layout.column_dots(block, block).sum()
    return np.r_[first, np.trace(moments, axis1=1, axis2=2)] * turns(target, np.arange(count))


def measure_phases(operator: Propagator, target: float, moments: int, probes: int) -> DensityOfPhases:
    """Collective."""
    measured = traces(operator, target, RandomBlocks(operator.layout, _SEED).draw(probes), moments)
    return DensityOfPhases(measured * operator.layout.size / measured[0].real)
