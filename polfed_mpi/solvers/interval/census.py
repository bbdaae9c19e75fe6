"""About how many levels lie between two energies. Energies are in the user's units."""

import math
from collections.abc import Callable
from functools import partial

from ...filtering.bounds import Bounds
from ...filtering.density import DensityOfStates, measure_density
from ...filtering.engine import Engine, measure_with_engine
from ...models.circuits.propagator import Propagator
from ..circle.density import measure_phases
from ..request.options import Options
from ..request.prepared import Prepared
from ..steps.engines import engine_settings

_FIRST_MOMENTS, _MOST_MOMENTS, _PROBES = 64, 4096, 8

Census = Callable[[float, float], float]


def take_census(prepared: Prepared, options: Options, low: float, high: float) -> Census:
    """Looks ever more finely, until the count between these two energies settles. Collective."""

    def settled(look: Callable[[int], Census]) -> Census:
        moments, before = _FIRST_MOMENTS, math.inf
        while True:
            census = look(moments)
            count = census(low, high)
            if abs(count - before) <= 1 + math.sqrt(count) or moments >= min(_MOST_MOMENTS, prepared.problem.size):
                return census
            moments, before = 4 * moments, count

    def on_an_engine(engine: Engine, bounds: Bounds) -> Census:
        return settled(lambda moments: _counting(prepared, bounds, measure_density(engine, moments, _PROBES)))

    operator = prepared.hamiltonian
    with prepared.monitor.phase("density of states"):
        if isinstance(operator, Propagator):
            return settled(lambda moments: partial(_between, measure_phases(operator, 0.0, moments, _PROBES // 2)))
        return measure_with_engine(operator, prepared.bounds(), engine_settings(operator, options)[0], on_an_engine)


def _between(density: DensityOfStates, low: float, high: float) -> float:
    return max(density.levels_within((low + high) / 2, (high - low) / 2), 0.0)


def _counting(prepared: Prepared, bounds: Bounds, density: DensityOfStates) -> Census:
    units = prepared.units

    return lambda low, high: _between(density, bounds.rescaled(units.inward(low)), bounds.rescaled(units.inward(high)))
