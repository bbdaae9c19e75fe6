"""Turns the requested target into an energy, and the requested tolerance into one that rounding allows."""

import math
from dataclasses import replace

import numpy as np

from ...filtering.bounds import Bounds
from ...filtering.density import measure_density
from ...filtering.engine import Engine, EngineSettings, measure_with_engine
from ...models.hamiltonian import FunctionHamiltonian, Hamiltonian
from ..request.options import Options
from .scales import Units
from .system import ImpossibleRequest

# Fixed, so that every method and grid finds the same peak.
_PEAK_MOMENTS, _PEAK_PROBES = 48, 32
# At an end, the usual padding would keep the filter's peak and the shift needlessly far from the levels.
_END_PADDING = 1e-5
_NOISE_GAIN = 100  # a residual over the error of one product with H, which a filter repeats many times
_LOOSEST_TOLERANCE = 1e-3
_PLAIN = Units()


def target_energy(hamiltonian: Hamiltonian, bounds: Bounds, options: Options, units: Units = _PLAIN) -> float:
    """The requested target, in the system's units. Collective."""
    if options.target == "dos-peak":
        return _density_peak(hamiltonian, bounds)
    return target_within(bounds, options, units)


def target_within(bounds: Bounds, options: Options, units: Units = _PLAIN) -> float:
    """As `target_energy`, for the targets that depend only on the ends of the spectrum. Not collective."""
    if options.energy_density is not None:
        return bounds.lowest + options.energy_density * (bounds.highest - bounds.lowest)
    if options.target is None or isinstance(options.target, str):
        return bounds.middle
    target = units.inward(options.target)
    slack = bounds.uncertainty + 1e-9 * bounds.half_width + 2 * np.spacing(abs(units.offset)) / units.unit
    if not options.clamp_target and not bounds.lowest - slack <= target <= bounds.highest + slack:
        raise ImpossibleRequest(
            f"the target {options.target:.10g} lies outside the spectrum [{units.outward(bounds.lowest):.10g}, "
            f"{units.outward(bounds.highest):.10g}]; --energy-density 0 or 1 aims at an end"
        )
    # Beyond an end, the nearest levels are the same as at that end. The true end may lie `uncertainty` further out.
    return float(np.clip(target, bounds.lowest - bounds.uncertainty, bounds.highest + bounds.uncertainty))


def end_aimed_at(bounds: Bounds, options: Options, units: Units) -> int:
    """−1 if the lowest levels are wanted, wherever they lie, 1 if the highest, and otherwise 0."""
    if bounds.lowest == bounds.highest:
        return 0
    if options.energy_density is not None:
        return (options.energy_density == 1) - (options.energy_density == 0)
    if options.target is None or isinstance(options.target, str):
        return 0
    target = units.inward(options.target)
    return int(target > bounds.highest + bounds.uncertainty) - int(target < bounds.lowest - bounds.uncertainty)


def tight_bounds(bounds: Bounds) -> Bounds:
    """The bounds for a target at an end."""
    return replace(bounds, padding=_END_PADDING)


def attainable_tolerance(bounds: Bounds, options: Options, noise: float) -> float:
    """The tolerance asked for; or a looser one, if it was left to us and H's own products are not that accurate."""
    rounding = max(math.ulp(1.0), noise) * bounds.magnitude / bounds.half_width
    is_ours = options.tol is None or options.clamp_target
    if is_ours and options.tolerance < _NOISE_GAIN * rounding <= _LOOSEST_TOLERANCE:
        return _NOISE_GAIN * rounding
    if options.tolerance < 4 * rounding:
        cause = (
            f"the operator's products are good to only {noise:.0e}"
            if noise
            else f"the spectrum is {2 * bounds.half_width:.3g} wide and lies near {bounds.middle:.3g}"
        )
        cure = "Compute them in double precision" if noise else "Subtract that constant from H"
        raise ImpossibleRequest(
            f"{cause}, so rounding alone exceeds the tolerance. {cure}, or use a --tol above {40 * rounding:.0e}."
        )
    return options.tolerance


def _density_peak(hamiltonian: Hamiltonian, bounds: Bounds) -> float:
    """The energy at which the levels are densest."""

    def peak(engine: Engine, bounds: Bounds) -> float:
        density = measure_density(engine, _PEAK_MOMENTS, _PEAK_PROBES)
        return bounds.middle + bounds.scale * density.peak(bounds.rescaled(bounds.highest))

    column_groups = hamiltonian.layout.comm.size if isinstance(hamiltonian, FunctionHamiltonian) else 1
    return measure_with_engine(hamiltonian, bounds, EngineSettings(column_groups, hamiltonian.is_stored), peak)
