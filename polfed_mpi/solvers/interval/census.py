"""About how many levels lie between two energies. Energies are in the user's units."""

import math
from typing import Protocol

from ...filtering.bounds import Bounds
from ...filtering.density import DensityOfStates, measure_density
from ...filtering.engine import Engine, measure_with_engine
from ..engines import engine_settings
from ..options import Options
from ..prepared import Prepared

_FIRST_MOMENTS, _MOST_MOMENTS, _PROBES = 64, 4096, 8


class Census(Protocol):
    def __call__(self, low: float, high: float) -> float: ...


def take_census(prepared: Prepared, options: Options, low: float, high: float) -> Census:
    """Looks ever more finely, until the count between these two energies settles. Collective."""

    def refined(engine: Engine, bounds: Bounds) -> Census:
        moments, before = _FIRST_MOMENTS, math.inf
        while True:
            census = _counting(prepared, bounds, measure_density(engine, moments, _PROBES))
            count = census(low, high)
            if abs(count - before) <= 1 + math.sqrt(count) or moments >= min(_MOST_MOMENTS, engine.layout.size):
                return census
            moments, before = 4 * moments, count

    with prepared.monitor.phase("density of states"):
        settings = engine_settings(prepared.hamiltonian, options)[0]
        return measure_with_engine(prepared.hamiltonian, prepared.bounds(), settings, refined)


def _counting(prepared: Prepared, bounds: Bounds, density: DensityOfStates) -> Census:
    units = prepared.units

    def census(low: float, high: float) -> float:
        low, high = (bounds.rescaled(units.inward(energy)) for energy in (low, high))
        return max(density.levels_within((low + high) / 2, (high - low) / 2), 0.0)

    return census
