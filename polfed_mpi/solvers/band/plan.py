"""Whether a band suits a job, by its density of states and its memory. All collective."""

import math

import numpy as np

from ..request.costs import PATIENCE
from ..request.tuning import highest_practical_order
from ..steps.job import Job
from . import design
from .design import Band
from .footprint import working_bytes
from .step import Step

_FIRST_MOMENTS, _DENSITY_ROUNDS = 64, 3
_SMOOTH = 0.25  # a finer look at the density may change the window's radius by this share
_LONGEST = 1.7  # the record may grow to this many times its expected length


def plan_band(step: Step) -> Band | None:
    """None where the method would do poorly: at an end, a gap or a spike, or with too few levels or too little room."""
    job, block_size, sigma = step.job, step.block_size, step.filters.sigma
    options, size = job.options, job.hamiltonian.layout.size
    if job.end or not design.has_room_in(size, design.expected_columns(options.nev, block_size, options.precision)):
        return None
    levels, zone = design.window_levels(options.nev), design.zone_levels(options.nev, block_size, options.precision)
    moments, last_radius = _FIRST_MOMENTS, None
    with job.monitor.phase("density of states"):
        for _ in range(_DENSITY_ROUNDS):
            density = step.density(moments)
            radius = density.radius_holding(sigma, levels)
            band = step.design(radius, density)
            if band is None or not _is_affordable(job, band, highest_practical_order(size, zone)):
                return None
            # The density is then blurred over about half the zone.
            if moments >= 1.6 * band.stride and abs(radius / (last_radius or radius) - 1) < _SMOOTH:
                return band if band.snapshots * block_size <= capacity_for(job, band) else None
            moments, last_radius = max(2 * band.stride, 2 * moments), radius
    return None


def _is_affordable(job: Job, band: Band, highest_stride: float) -> bool:
    """A band's cost is known beforehand, so it gets none of the patience that the budget has with POLFED."""
    products, vectors = band.products(job.options.nev), band.snapshots * band.block_size
    return band.stride <= highest_stride and job.budget.covers(PATIENCE * products, PATIENCE * vectors)


def capacity_for(job: Job, band: Band) -> int:
    """The most snapshot columns that fit."""
    layout, options, scalar = job.hamiltonian.layout, job.options, scalar_of(job)
    work = working_bytes(layout.size, options, band.block_size, layout.comm.size, scalar.kind == "c")
    left = job.memory.left() * (1.0 if options.max_memory else 0.9) - work
    fitting = math.inf if options.scratch and left > 0 else left / (layout.size * scalar.itemsize)
    return int(min(fitting, _LONGEST * band.snapshots * band.block_size, design.MOST_OF_THE_SPACE * layout.size))


def scalar_of(job: Job) -> np.dtype:
    """A symmetric unitary operator has real eigenvectors, and so a real back end."""
    return job.hamiltonian.backend.scalar if job.hamiltonian.is_complex else np.dtype(float)
