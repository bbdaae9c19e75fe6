"""Some seconds of measurement on this process: the problem's spectrum, and how fast its steps run here."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...backends.interface import Backend
from ...errors import InputError
from ...filtering.bounds import Bounds, find_bounds
from ...filtering.density import measure_density, measure_window
from ...filtering.engine import Engine, EngineSettings, measure_with_engine
from ...filtering.kernel_stepper import KernelStepper, gains_from_wide_rows
from ...filtering.splitting import Hopping, measure_hopping
from ...models.circuits.evolution import aligned_zeros
from ...models.circuits.unitary_model import UnitaryModel
from ...models.hamiltonian import Hamiltonian, assemble
from ...models.model import Model
from ...models.operator_model import OperatorModel
from ...parallel.layout import RowLayout
from ...parallel.runtime import MPI
from ...solvers.methods.choice import choose_method, walls_come_first
from ...solvers.request import tuning
from ...solvers.request.costs import Outlook, Speeds, Workload
from ...solvers.request.options import Options
from ...solvers.request.tuning import Shape
from ...solvers.systems.scales import Units, survey
from ...solvers.systems.target import target_energy, target_within
from ...solvers.vectors.basis import KrylovBasis
from .ghosts import RowSample
from .sampled_spectrum import Staircase, sample_spectrum
from .stand_in import first_sites, middle_block, sweeps_over_memory, typical_rows, whole_hopping

_STAIRCASE_MOMENTS, _STAIRCASE_PROBES = 128, 16
_MOST_PROJECTED_ROWS = 1 << 18
# Rows that are read again have left the cache. Two busy cores at L = 22 moved 1.6 to 2.8 times the least possible.
_REREADING = 2.2
_SHORTEST_TIMING, _LONGEST_TIMING = 0.5, 10.0
_ENTRIES_PER_TIMED_SECOND = 6e10  # of the whole solve, so that timing costs about a sixth of a short one


@dataclass(frozen=True)
class Calibration:
    """Times are in seconds on one core, for the whole matrix."""

    sampled: bool  # the spectrum was estimated from some rows, not measured
    units: Units  # of the energies here
    bounds: Bounds
    staircase: Staircase | None  # only where more than one window is wanted, and not for phases
    has_walls: bool
    sigma: float  # these two as in Outlook
    density: float
    hopping: Hopping | None  # where the split recurrence may run
    prefers_wide: bool
    step: dict[bool, float]  # of the filter, for one vector, by whether the kernel's rows are wide
    step_bytes: dict[bool, float]  # likewise, between memory and cores, for a matrix far larger than the cache
    rows: RowSample | None  # not for a unitary operator, whose ranks take whole columns
    product: float  # with H, by the back end
    assembly: float
    projection: float  # of one block of four vectors, against one vector
    flop: float  # a real one

    def outlook(self, shape: Shape, memory: float) -> Outlook:
        speeds = Speeds(self.step[shape.wide], self.product, self.projection, self.flop)
        return Outlook(speeds, shape, self.sigma, self.density, memory)


def _seconds_for(work: Callable[[], object], duration: float) -> float:
    """The mean, not the best: a solve also meets the machine's slow spells."""
    work()
    started, calls = time.perf_counter(), 0
    while (spent := time.perf_counter() - started) < duration:
        work()
        calls += 1
    return spent / calls


class _Spectrum(NamedTuple):
    bounds: Bounds
    target: float
    radius: float  # rescaled, of the window
    staircase: Staircase | None = None


def _wants_one_window(options: Options) -> bool:
    return options.interval is None and not options.is_spectrum


def calibrate(model: Model, work: Workload) -> Calibration:
    """Measure the model's spectrum, and the speed of its steps on this process."""
    return _of_unitary(model, work) if isinstance(model, UnitaryModel) else _of_hermitian(model, work)


def _of_unitary(model: UnitaryModel, work: Workload) -> Calibration:
    """Time a unitary's product. Its phases are taken to be spread evenly."""
    part, backend, options = first_sites(model), work.backend, work.options
    evolution = part.evolution(symmetric=part.has_time_reversal, compiled=options.kernel == "compiled")
    vectors, steps = aligned_zeros(1, part.size), int(np.clip(2e7 / part.work(), 2, 200))
    vectors[...] = np.random.default_rng(0).standard_normal(part.size)
    seconds = _seconds_for(partial(evolution.advance, vectors, steps), _SHORTEST_TIMING)
    step, rows = seconds / steps * model.work() / part.work(), min(model.size, _MOST_PROJECTED_ROWS)
    return Calibration(
        sampled=part is not model,
        units=Units(),
        bounds=Bounds(-1.0, 1.0, padding=0.0),
        staircase=None,
        has_walls=False,
        sigma=0.0,
        density=model.size / math.tau,
        hopping=None,
        prefers_wide=False,
        step=dict.fromkeys((False, True), step),
        step_bytes=dict.fromkeys((False, True), 2 * 16.0 * model.size * sweeps_over_memory(model)),
        rows=None,
        product=step,
        assembly=0.0,
        projection=_time_projection(RowLayout.even(MPI.COMM_SELF, rows), backend) * model.size / rows,
        flop=_time_flop(),
    )


def _of_hermitian(model: Model, work: Workload) -> Calibration:
    started = time.perf_counter()
    block, is_whole = middle_block(model)
    count, backend, options = block.shape[0], work.backend, work.options
    layout = RowLayout.even(MPI.COMM_SELF, count)
    with ExitStack() as cleanup:
        part = assemble(layout, block, backend, model.is_complex)
        cleanup.callback(part.destroy)
        assembly, scale = time.perf_counter() - started, 1.0 if is_whole else model.nonzeros / part.entries()
        units, walls = survey(part)
        if units != Units():
            part = part.rescaled(*units)
            cleanup.callback(part.destroy)
        levels = tuning.design_levels(options, model.size, 4)
        if isinstance(model, OperatorModel) and not is_whole:
            spectrum = _estimated(model, options, levels, units)
        else:
            by_filter = not (walls and walls_come_first(work, choose_method(work, math.inf)))
            spectrum = _measured(part, options, levels, units, by_filter)
        hopping = measure_hopping(part, spectrum.bounds) if options.may_split and not options.is_spectrum else None
        if hopping and not is_whole:
            hopping = whole_hopping(model, block, hopping)
        compiled = options.kernel == "compiled"
        prefers_wide = compiled and not model.is_complex and gains_from_wide_rows(part)
        density = spectrum.staircase.peak_density if spectrum.staircase else levels / (2 * spectrum.radius)
        duration = _timing_seconds(model, options, density)
        steps = dict.fromkeys((False, True), _time_step(part, options, prefers_wide, duration))
        if compiled:  # the other width serves only unusual block sizes
            steps[not prefers_wide] = _time_step(part, options, not prefers_wide, _SHORTEST_TIMING)
        product = scale * _seconds_for(partial(part.apply, np.ones((count, 1))), 0.1)
    return Calibration(
        sampled=not is_whole,
        units=units,
        bounds=spectrum.bounds,
        staircase=spectrum.staircase,
        has_walls=walls is not None,
        sigma=float(spectrum.bounds.rescaled(spectrum.target)),
        density=density,
        hopping=hopping,
        prefers_wide=prefers_wide,
        step={wide: scale * seconds for wide, (seconds, _) in steps.items()},
        step_bytes={wide: _REREADING * least * model.size / count for wide, (_, least) in steps.items()},
        rows=RowSample((lambda rows: block[rows]) if is_whole else typical_rows(model), model.size, model.nonzeros),
        product=product,
        assembly=assembly * model.size / count,
        projection=_time_projection(layout, backend) * model.size / count,
        flop=_time_flop(),
    )


def _estimated(model: OperatorModel, options: Options, levels: float, units: Units) -> _Spectrum:
    """A symmetry sector is taken to have the ends and the shape of all sectors together."""
    plain = model.without_symmetries()

    def rows_at(indices: Array) -> sparse.csr_array:
        offset = np.full(len(indices), units.offset), (np.arange(len(indices)), indices)
        return (plain.rows_at(indices) - sparse.csr_array(offset, shape=(len(indices), plain.size))) / units.unit

    spectrum = replace(sample_spectrum(rows_at, plain.size), size=model.size)
    if spectrum.variance <= 1e-28 * spectrum.mean**2:
        raise InputError("H is a multiple of the identity, so there is nothing to plan")
    # The true ends lie a little further out.
    bounds = Bounds(spectrum.lowest, spectrum.highest, uncertainty=0.01 * (spectrum.highest - spectrum.lowest))
    if not _wants_one_window(options):
        staircase = Staircase.of(lambda energy: spectrum.levels_below(bounds.middle + bounds.scale * energy))
        return _Spectrum(bounds, bounds.middle, 1.0, staircase)
    target = spectrum.peak() if options.target == "dos-peak" else target_within(bounds, options, units)
    target = float(np.clip(target, bounds.lowest, bounds.highest))
    return _Spectrum(bounds, target, spectrum.radius_holding(target, levels) / bounds.scale)


def _measured(hamiltonian: Hamiltonian, options: Options, levels: float, units: Units, by_filter: bool) -> _Spectrum:
    bounds = find_bounds(hamiltonian)

    def whole(engine: Engine, bounds: Bounds) -> _Spectrum:
        density = measure_density(engine, _STAIRCASE_MOMENTS, _STAIRCASE_PROBES)
        staircase = Staircase.of(lambda energy: density.levels_within(energy - 1, 1))
        return _Spectrum(bounds, bounds.middle, 1.0, staircase)

    if not _wants_one_window(options):
        return measure_with_engine(hamiltonian, bounds, EngineSettings(), whole)
    target = target_energy(hamiltonian, bounds, options, units)
    if options.order or options.method in ("dense", "shift-invert") or not by_filter:
        return _Spectrum(bounds, target, 1.0)  # unused, and measuring it would refuse a crowded spectrum
    highest_order = tuning.highest_practical_order(hamiltonian.layout.size, levels)

    def window(engine: Engine, bounds: Bounds) -> _Spectrum:
        return _Spectrum(
            bounds, target, measure_window(engine, bounds.rescaled(target), levels, 4, highest_order).radius
        )

    return measure_with_engine(hamiltonian, bounds, EngineSettings(), window)


def _time_flop() -> float:
    square = np.ones((700, 700))
    return _seconds_for(partial(np.matmul, square, square.copy()), 0.2) / (2 * 700**3)


def _timing_seconds(model: Model, options: Options, density: float) -> float:
    """The filter's speed decides a long solve, and one slow second of a shared machine must not set it."""
    entries = tuning.products_per_density(options.nev, 4) * density * model.nonzeros
    return float(np.clip(entries / _ENTRIES_PER_TIMED_SECOND, _SHORTEST_TIMING, _LONGEST_TIMING))


def _time_step(part: Hamiltonian, options: Options, wide: bool, duration: float) -> tuple[float, float]:
    """The seconds for one vector, and the least bytes that its step moves."""
    reach = part.largest_row_sum() or 1.0
    settings = EngineSettings(1, options.kernel == "compiled", options.single, wide)
    engine = Engine(part, Bounds(-reach, reach), settings)
    try:
        stepper, steps = engine.stepper, np.tile([2.0, 0.0, -1.0], (int(np.clip(2e7 / part.entries(), 2, 200)), 1))
        vectors: Array = np.random.default_rng(0).random((part.layout.size, stepper.columns))
        stepper.load([vectors])
        seconds = _seconds_for(partial(stepper.advance, steps), duration) / len(steps) / stepper.columns
        if isinstance(stepper, KernelStepper):
            return seconds, stepper.bytes_per_step / stepper.columns
        return seconds, (12 * part.entries() + 24 * part.layout.size) * part.backend.scalar.itemsize / 8
    finally:
        engine.destroy()


def _time_projection(layout: RowLayout, backend: Backend) -> float:
    basis, block = KrylovBasis(layout, backend), np.ones((layout.size, 4)) / layout.size
    try:
        while basis.size < 32 or (basis.size * layout.size < 1e7 and basis.size < 256):
            basis.append(block)
        return _seconds_for(partial(basis.project_out, block), 0.2) / basis.size
    finally:
        basis.destroy()
