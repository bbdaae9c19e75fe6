"""A Hermitian operator as the methods use it: its units, its bounds, and the kernel for its polynomials."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from ...arrays import Array
from ...errors import InputError
from ...filtering import kernel
from ...filtering.bounds import Bounds, find_bounds
from ...filtering.density import DensityOfStates, measure_density
from ...filtering.engine import Engine, EngineSettings, measure_with_engine
from ...filtering.kernel_stepper import gains_from_wide_rows
from ...filtering.polynomial import FilterPolynomial
from ...filtering.splitting import Hopping, measure_hopping
from ...models.hamiltonian import FunctionHamiltonian, Hamiltonian
from ...models.matrix_free import store
from ...models.problem import Problem
from ...parallel.collective import on_every_rank, on_root
from ...parallel.grid import keeps_ghosts_on_nodes, ranks_on_nodes
from ...parallel.monitor import Monitor
from ...parallel.resources import MemoryBudget
from ..request import tuning
from ..request.options import Options
from ..vectors.store import Vectors, blocks_of
from .lapack import Tridiagonalized
from .scales import Units, survey
from .system import Aim, Census, Filters, Job, Reduction, System
from .target import attainable_tolerance, end_aimed_at, target_energy, tight_bounds

_DENSITY_PROBES, _GATHERED_COLUMNS = 8, 64


class HermitianSystem(System):
    """Works on (H − offset) / unit. `units` are those of an earlier run, or None to choose them."""

    def __init__(
        self, problem: Problem, hamiltonian: Hamiltonian, monitor: Monitor, memory: MemoryBudget, units: Units | None
    ) -> None:
        super().__init__(problem, hamiltonian, monitor, memory)
        self._bounds: Bounds | None = None
        self._hoppings: dict[Bounds, Hopping] = {}
        self._noise = problem.noise
        with monitor.phase("assembly"):
            if units and units.offset and not hamiltonian.is_stored:  # the earlier run had stored it
                self._read_off_entries()
            self._rescale(units)

    def _replace_hamiltonian(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        self.callback(hamiltonian.destroy)

    def _read_off_entries(self) -> None:
        with self.monitor.task("storing the operator", "columns"):
            self._replace_hamiltonian(store(self.hamiltonian, self.memory, self.monitor.progress))
        self._noise = 0.0

    def _rescale(self, units: Units | None = None) -> None:
        """Look for walls, and remove the offset and the unit that H still has."""
        more, self.walls = survey(self.hamiltonian, units)
        if more != Units():
            self._replace_hamiltonian(self.hamiltonian.rescaled(*more))
            self.units, self._bounds = Units(self.units.outward(more.offset), self.units.unit * more.unit), None

    def store(self) -> None:
        """The products of a stored H are exact, and its offset can be removed."""
        if not self.hamiltonian.is_stored:
            with self.monitor.phase("assembly"):
                self._read_off_entries()
                self._rescale()

    def bounds(self) -> Bounds:
        if self._bounds is None:
            with self.monitor.phase("bounds"):
                self._bounds = find_bounds(self.hamiltonian)
        return self._bounds

    def hopping(self, bounds: Bounds) -> Hopping | None:
        """A function is never split, even once it is stored: a resumed solve would start from the function again."""
        if self.problem.nonzeros and bounds not in self._hoppings:
            with self.monitor.phase("bounds"):
                self._hoppings[bounds] = measure_hopping(self.hamiltonian, bounds)
        return self._hoppings.get(bounds)

    def aim(self, options: Options, bounds: Bounds | None = None) -> Aim:
        bounds = bounds or self.bounds()
        if (tolerance := attainable_tolerance(bounds, options, self._noise)) > options.tolerance:
            if not options.clamp_target:  # eigsh promises no more than rounding allows
                self.monitor.warn(f"rounding in the products with H limits the tolerance to {tolerance:.0e}")
            options = replace(options, tol=tolerance)
        with self.monitor.phase("bounds"):
            target = target_energy(self.hamiltonian, bounds, options, self.units)
        if end := end_aimed_at(bounds, options, self.units):
            bounds = tight_bounds(bounds)
            target = bounds.padded_end(end)
        return Aim(bounds, target, end, options)

    def widened(self, bounds: Bounds) -> Bounds:
        return bounds.widened()

    def filters(self, job: Job) -> Filters:
        return ChebyshevFilters(job)

    def census(self, options: Options, settle: Callable[[Callable[[int], Census]], Census]) -> Census:
        def count(engine: Engine, bounds: Bounds, moments: int) -> Census:
            density, inward = measure_density(engine, moments, _DENSITY_PROBES), self.units.inward
            return lambda low, high: density.levels_between(bounds.rescaled(inward(low)), bounds.rescaled(inward(high)))

        settings, _ = engine_settings(self.hamiltonian, options)
        return measure_with_engine(self.hamiltonian, self.bounds(), settings, lambda *on: settle(partial(count, *on)))

    def reduce(self, options: Options) -> Reduction:
        comm, matrix = self.problem.comm, _gather(self.hamiltonian)
        reduced = on_every_rank(comm, lambda: None if matrix is None else Tridiagonalized(matrix))
        rounding = math.ulp(1.0) * (16 + 4 * math.sqrt(self.problem.size))  # LAPACK's errors grow slowly with the size
        return Reduction(reduced, comm.bcast(reduced and reduced.levels), rounding)

    def measure(self, block: Array, target: float) -> Array:
        return measure_energies(self.hamiltonian, block)

    def ritz_rotation(self, basis: Vectors, start: int, stop: int, target: float) -> Array:
        shifted, gram = np.zeros((2, stop - start, stop - start), basis.scalar)
        for block, place in blocks_of(basis, start, stop):
            upper, end = (slice(place.stop), place), start + place.stop
            gram[upper] = basis.inner(start, end, block)
            image = self.hamiltonian.apply(block)
            image -= target * block
            shifted[upper] = basis.inner(start, end, image if basis.scalar.kind == "c" else image.real)
        return on_root(self.problem.comm, partial(_eigenvectors, shifted, gram))

    def without_levels(self, probes: Array, levels: list[float], window: tuple[float, float]) -> Array:
        for level in levels:
            probes = self.hamiltonian.apply(probes) - level * probes
        # Between two of its roots, the product's magnitude is log-concave, so it is least at an end.
        return probes / np.abs(np.subtract.outer(window, levels)).prod(axis=1).min()

    def describe(self, job: Job, values: Array) -> dict[str, Any]:
        """The levels found may show an end better than the bounds do."""
        outward = self.units.outward
        lowest, highest = (
            values.min(initial=outward(job.bounds.lowest)),
            values.max(initial=outward(job.bounds.highest)),
        )
        target = (outward(job.target), highest, lowest)[job.end]
        energies = {"target": target, "spectrum_min": lowest, "spectrum_max": highest}
        if "shift" in job.details:
            energies["shift"] = outward(job.details["shift"])
        return {name: float(energy) for name, energy in energies.items()}


def measure_energies(hamiltonian: Hamiltonian, block: Array) -> Array:
    """Two rows: the energies E of the vectors u, and ‖Hu − Eu‖. Collective."""
    layout, image = hamiltonian.layout, hamiltonian.apply(block)
    energies = layout.column_dots(block, image) / layout.column_dots(block, block)
    for column, energy in enumerate(energies):
        image[:, column] -= energy * block[:, column]
    return np.array([energies, layout.norms(image)])


def _eigenvectors(shifted: Array, gram: Array) -> Array:
    if not (shifted.imag.any() or gram.imag.any()):
        shifted, gram = shifted.real, gram.real
    return eigh(shifted, gram, lower=False, overwrite_a=True, overwrite_b=True)[1]


def _gather(hamiltonian: Hamiltonian) -> Array | None:
    """The dense matrix on rank 0, and None elsewhere."""
    layout = hamiltonian.layout
    if hamiltonian.is_stored:
        parts = layout.comm.gather(hamiltonian.local_rows())
        return None if parts is None else sparse.vstack(parts).toarray(order="F")
    matrix = (
        np.empty((layout.size,) * 2, complex if hamiltonian.is_complex else float, "F")
        if layout.comm.rank == 0
        else None
    )
    for first in range(0, layout.size, _GATHERED_COLUMNS):
        width = min(_GATHERED_COLUMNS, layout.size - first)
        columns = layout.gather(hamiltonian.apply(np.eye(layout.local_size, width, layout.start - first)))
        if matrix is not None and columns is not None:
            matrix[:, first : first + width] = columns if hamiltonian.is_complex else columns.real
    return matrix


class ChebyshevFilters(Filters):
    """Filters on an engine, which has its own copy of the matrix."""

    def __init__(self, job: Job) -> None:
        # A recurrence keeps its block size, so on other ranks the grid has to suit that.
        options = replace(job.options, block_size=job.details["block_size"]) if job.saved else job.options
        self.settings, block_size = engine_settings(job.hamiltonian, options)
        super().__init__(job, block_size)
        _warn_of_waste(job, self.settings, block_size)
        self.engine = start_engine(job, self.settings)
        job.details["block_size"] = block_size
        job.details.setdefault("recurrence", "chebyshev")

    def rescaled(self, levels: Any) -> Any:
        return self.job.bounds.rescaled(levels)

    def rescaled_radius(self, radius: float) -> float:
        return radius / self.job.bounds.scale

    def apply(self, polynomial: FilterPolynomial, block: Array) -> Array:
        return self.engine.apply(polynomial.recurrence, block)

    def density(self, moments: int) -> DensityOfStates:
        return measure_density(self.engine, moments, max(self.block_size, _DENSITY_PROBES))

    def destroy(self) -> None:
        self.engine.destroy()


def engine_settings(hamiltonian: Hamiltonian, options: Options) -> tuple[EngineSettings, int]:
    """How to run the filter, and the block size. Collective."""
    compiled = hamiltonian.is_stored and options.kernel == "compiled"
    if options.single and not compiled:
        raise InputError("single precision needs a stored matrix, and this operator is matrix-free")
    splits = "both" if compiled else "columns" if isinstance(hamiltonian, FunctionHamiltonian) else "rows"
    prefers_wide = compiled and not hamiltonian.is_complex and gains_from_wide_rows(hamiltonian)
    layout = hamiltonian.layout
    shape = tuning.choose_shape(options, layout.size, ranks_on_nodes(layout.comm), splits, prefers_wide)
    return EngineSettings(shape.column_groups, compiled, options.single, shape.wide, options.threads), shape.block_size


def start_engine(job: Job, settings: EngineSettings) -> Engine:
    """Set up the job's engine, and note its grid and kernel for the report. Collective."""
    hamiltonian, groups = job.hamiltonian, settings.column_groups
    name = kernel.chosen_path() if settings.compiled else "petsc" if hamiltonian.is_stored else "matrix-free"
    job.details |= {"grid": f"{job.layout.comm.size // groups}x{groups}", "kernel": name}
    with job.monitor.phase("kernel set-up"):
        return Engine(hamiltonian, job.bounds, settings)


def _warn_of_waste(job: Job, settings: EngineSettings, block_size: int) -> None:
    """Warn if the ranks and threads are too many for the work, or badly placed."""
    layout = job.layout
    on_nodes = ranks_on_nodes(layout.comm)
    cores_on_rows = layout.comm.size // settings.column_groups * settings.threads
    cores = layout.comm.size * settings.threads
    needed_rows = (
        tuning.FEWEST_ROWS_PER_CORE * cores_on_rows if cores_on_rows > 1 else tuning.FEWEST_ROWS_PER_RANK * cores
    )
    if cores > 1 and layout.size < needed_rows:
        job.monitor.warn(f"too little work: {layout.size} rows for {cores} cores; fewer would cost fewer CPU hours")
    elif block_size < settings.column_groups:
        job.monitor.warn(f"too little work: {settings.column_groups} column groups share {block_size} column(s)")
    elif settings.column_groups > len(on_nodes) and block_size > tuning.widest_block(job.options.nev):
        job.monitor.warn(
            f"too little work: a block of {block_size} is wasteful for nev = {job.options.nev}; "
            "use fewer ranks, with --threads"
        )
    if not keeps_ghosts_on_nodes(layout.comm.size // settings.column_groups, on_nodes):
        nodes, splits_columns = len(on_nodes), settings.compiled and job.options.method != "krylov-schur"
        cure = f"give each node as many ranks, and use {nodes} column groups and {nodes} columns or more"
        job.monitor.warn(
            "ghost rows cross the network at every step, which is slow; "
            + (cure if splits_columns else "one node may be faster")
        )
    if settings.threads > 1 and not (settings.compiled and kernel.has_threads()):
        job.monitor.warn("the filter runs on one thread a rank: only the kernel, built with OpenMP, has threads")
