"""Some seconds of measurement on this process: the problem's spectrum, and how fast its steps run here."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..backends.choice import choose_backend
from ..backends.interface import Backend
from ..errors import InputError
from ..filtering.bounds import Bounds, find_bounds
from ..filtering.density import measure_window
from ..filtering.engine import Engine, EngineSettings, measure_with_engine
from ..filtering.kernel_stepper import gains_from_wide_rows
from ..models.hamiltonian import Hamiltonian, assemble
from ..models.model import Model
from ..models.spin_model import SpinModel
from ..parallel.layout import RowLayout
from ..parallel.runtime import MPI
from ..solvers import tuning
from ..solvers.krylov.basis import Basis
from ..solvers.options import Options
from ..solvers.target import target_energy, target_within
from .sampled_spectrum import sample_spectrum

_MOST_ROWS = 400_000  # their blocks have left the cache, so a larger matrix runs little slower
_MOST_ENTRIES = 8e6
_SHORTEST_TIMING, _LONGEST_TIMING = 0.5, 10.0
_ENTRIES_PER_TIMED_SECOND = 6e10  # of the whole solve, so that timing costs about a sixth of a short one


@dataclass(frozen=True)
class Calibration:
    """Times are in seconds on one core, for the whole matrix."""

    sampled: bool  # the spectrum was estimated from some rows, not measured
    bounds: Bounds
    target: float
    levels_per_radius: tuple[float, float]  # a number of levels, and the rescaled radius that holds them
    prefers_wide: bool
    step: dict[bool, float]  # of the filter, for one vector, by whether the kernel's rows are wide
    product: float  # with H, by the back end
    assembly: float
    projection: float  # of one block of four vectors, against one vector
    flop: float


def _seconds_for(work: Callable[[], object], duration: float) -> float:
    """The mean, not the best: a solve also meets the machine's slow spells."""
    work()
    started, calls = time.perf_counter(), 0
    while (spent := time.perf_counter() - started) < duration:
        work()
        calls += 1
    return spent / calls


def calibrate(model: Model, options: Options) -> Calibration:
    count = min(model.size, _MOST_ROWS, int(_MOST_ENTRIES * model.size / model.nonzeros))
    count = count if isinstance(model, SpinModel) else model.size  # other matrices have no typical rows
    first, started = (model.size - count) // 2, time.perf_counter()
    rows = model.rows(first, first + count)
    layout = RowLayout.even(MPI.COMM_SELF, count)
    backend = choose_backend(options.backend, model.is_complex)
    part = assemble(layout, sparse.csr_array(rows[:, first : first + count]), backend, model.is_complex)
    try:
        assembly, scale = time.perf_counter() - started, model.nonzeros / part.entries()
        levels = tuning.design_levels(options, model.size, 4)
        if isinstance(model, SpinModel) and count < model.size:
            bounds, target, radius = _estimate_window(model, options, levels)
        else:
            bounds, target, radius = _measure_window(part, options, levels)
        compiled = options.kernel == "compiled"
        prefers_wide = compiled and not model.is_complex and gains_from_wide_rows(part)
        duration = _timing_seconds(model, options, density=levels / (2 * radius))
        steps = dict.fromkeys((False, True), scale * _time_step(part, options, prefers_wide, duration))
        if compiled:  # the other width serves only unusual block sizes
            steps[not prefers_wide] = scale * _time_step(part, options, not prefers_wide, _SHORTEST_TIMING)
        product = scale * _seconds_for(partial(part.apply, np.ones((count, 1))), 0.1)
    finally:
        part.destroy()
    square = np.ones((700, 700), backend.scalar)
    return Calibration(
        sampled=count < model.size,
        bounds=bounds,
        target=target,
        levels_per_radius=(levels, radius),
        prefers_wide=prefers_wide,
        step=steps,
        product=product,
        assembly=assembly * model.size / count,
        projection=_time_projection(layout, backend) * model.size / count,
        flop=_seconds_for(partial(np.matmul, square, square.copy()), 0.2) / (2 * 700**3),
    )


def _estimate_window(model: SpinModel, options: Options, levels: float) -> tuple[Bounds, float, float]:
    spectrum = sample_spectrum(model.rows_at, model.size)
    if spectrum.variance <= 1e-28 * spectrum.mean**2:
        raise InputError("H is a multiple of the identity, so there is nothing to plan")
    # The true ends lie a little further out.
    bounds = Bounds(spectrum.lowest, spectrum.highest, uncertainty=0.01 * (spectrum.highest - spectrum.lowest))
    target = spectrum.peak() if options.target == "dos-peak" else target_within(bounds, options)
    target = float(np.clip(target, bounds.lowest, bounds.highest))
    return bounds, target, spectrum.radius_holding(target, levels) / bounds.scale


def _measure_window(hamiltonian: Hamiltonian, options: Options, levels: float) -> tuple[Bounds, float, float]:
    bounds = find_bounds(hamiltonian)
    target = target_energy(hamiltonian, bounds, options)
    if options.order or options.method in ("dense", "shift-invert"):
        return bounds, target, 1.0  # unused, and measuring it would refuse a crowded spectrum
    highest_order = tuning.highest_practical_order(hamiltonian.layout.size, levels)

    def window(engine: Engine, bounds: Bounds) -> tuple[Bounds, float, float]:
        return bounds, target, measure_window(engine, bounds.rescaled(target), levels, 4, highest_order).radius

    return measure_with_engine(hamiltonian, bounds, EngineSettings(), window)


def _timing_seconds(model: Model, options: Options, density: float) -> float:
    """The filter's speed decides a long solve, and one slow second of a shared machine must not set it."""
    entries = tuning.products_per_density(options.nev, 4) * density * model.nonzeros
    return float(np.clip(entries / _ENTRIES_PER_TIMED_SECOND, _SHORTEST_TIMING, _LONGEST_TIMING))


def _time_step(part: Hamiltonian, options: Options, wide: bool, duration: float) -> float:
    reach = part.largest_row_sum() or 1.0
    settings = EngineSettings(1, options.kernel == "compiled", options.single, wide)
    engine = Engine(part, Bounds(-reach, reach), settings)
    try:
        stepper, steps = engine.stepper, np.tile([2.0, 0.0, -1.0], (int(np.clip(2e7 / part.entries(), 2, 200)), 1))
        vectors: Array = np.random.default_rng(0).random((part.layout.size, stepper.columns))
        stepper.load([vectors])
        return _seconds_for(partial(stepper.advance, steps), duration) / len(steps) / stepper.columns
    finally:
        engine.destroy()


def _time_projection(layout: RowLayout, backend: Backend) -> float:
    basis, block = Basis(layout, backend), np.ones((layout.size, 4)) / layout.size
    try:
        while basis.size < 32 or (basis.size * layout.size < 1e7 and basis.size < 256):
            basis.append(block)
        return _seconds_for(partial(basis.project_out, block), 0.2) / basis.size
    finally:
        basis.destroy()
