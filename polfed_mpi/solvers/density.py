"""The smooth density of states, from a few moments of random vectors. All collective."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..filtering.bounds import Bounds
from ..filtering.density import jackson_factors, measure_density
from ..filtering.engine import Engine, measure_with_engine
from ..models.circuits.propagator import Propagator
from ..models.problem import Problem, require_indexable
from ..parallel.layout import RandomBlocks
from ..parallel.monitor import Monitor
from ..parallel.resources import MemoryBudget
from ..validation import whole_number
from .driver import assemble_operator, prepare_system
from .methods.choice import check_options
from .request.costs import Workload
from .request.options import Options
from .systems.hermitian import engine_settings
from .systems.system import System

_PADDING = 0.04  # room for the outermost levels' blur
_RANDOM_NUMBERS = 1e6  # in all probes together: about 2% of noise at the default resolution, or less
_FEWEST_PROBES, _MOST_PROBES = 4, 256
_SEED = 15


def smooth_density(
    problem: Problem, options: Options, moments: int, points: int, probes: int | None
) -> tuple[Array, Array]:
    """The centres of `points` equal bins, and the mean density in each."""
    moments, points = whole_number("moments", moments, 4, 10**5), whole_number("points", points, 2, 10**5)
    if probes is None:
        probes = min(_FEWEST_PROBES * math.ceil(_RANDOM_NUMBERS / _FEWEST_PROBES / problem.size), _MOST_PROBES)
    probes = whole_number("probes", probes, 1, 10**5)
    comm, memory = problem.comm, MemoryBudget(problem.comm, options.max_memory)
    work = Workload(problem, replace(options, nev=1), comm.size)
    check_options(work)
    require_indexable(problem, backend := work.backend)
    needed = 4 * work.matrix_bytes + 3 * (16 if problem.is_complex else backend.scalar.itemsize) * problem.size * probes
    memory.require(needed, f"the density of {problem.size} rows", "Use fewer probes, or give the job more memory.")
    monitor = Monitor(comm.rank, verbose=False)
    with assemble_operator(problem, options, monitor) as hamiltonian:
        if isinstance(hamiltonian, Propagator):
            return _of_phases(hamiltonian, moments, points, probes)
        with prepare_system(problem, hamiltonian, options, monitor) as system:
            return _of_energies(system, options, moments, points, probes)


def _bin_centres(points: int) -> Array:
    return (2 * np.arange(points) + 1) / points - 1


def _of_energies(system: System, options: Options, moments: int, points: int, probes: int) -> tuple[Array, Array]:
    bounds, (offset, unit) = system.bounds(), system.units
    if bounds.lowest == bounds.highest:
        raise InputError(f"all levels are equal to {system.units.outward(bounds.lowest):.10g}, so they have no density")

    def measure(engine: Engine, bounds: Bounds) -> tuple[Array, Array]:
        density, centres = measure_density(engine, moments + moments % 2, probes), _bin_centres(points)
        counts = np.maximum([density.levels_within(centre, 1 / points) for centre in centres], 0)
        return (bounds.middle + bounds.scale * centres) * unit + offset, counts * points / (2 * bounds.scale * unit)

    settings, _ = engine_settings(system.hamiltonian, replace(options, block_size=min(probes, _MOST_PROBES)))
    return measure_with_engine(system.hamiltonian, replace(bounds, padding=_PADDING), settings, measure)


def _of_phases(propagator: Propagator, moments: int, points: int, probes: int) -> tuple[Array, Array]:
    layout, traces = propagator.layout, np.zeros(moments, complex)
    random, width = RandomBlocks(layout, _SEED), max(_FEWEST_PROBES, layout.comm.size)
    vectors = random.draw(probes)
    for first in range(0, probes, width):
        block = vectors[:, first : first + width]
        traces[0] += layout.column_dots(block, block).sum()
        traces[1:] += np.trace(propagator.moments(block, moments - 1, block)[1], axis1=1, axis2=2)
    # The sinc averages over a bin.
    series = traces / traces[0] * jackson_factors(moments) * np.sinc(np.arange(moments) / points)
    phases = np.pi * _bin_centres(points)
    shape = 2 * np.polynomial.polynomial.polyval(np.exp(-1j * phases), series).real - 1
    return phases, np.maximum(shape, 0) * layout.size / (2 * np.pi)
