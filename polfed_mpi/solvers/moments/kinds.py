"""All that differs between a Hermitian operator's spectrum and a unitary one's."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...filtering.block_moments import ChebyshevMoments
from ...filtering.engine import Engine, EngineSettings
from ...models.circuits.propagator import Propagator
from ...models.hamiltonian import FunctionHamiltonian
from ..circle.phases import wrapped
from ..steps.engines import engine_settings, kernel_name
from ..steps.job import Job
from .found import Levels
from .options import NARROWEST_BLOCK

_MOST_COLUMNS_FOR_RANKS = 32
_ROUNDING = 4e-16  # of an energy, relative to the largest
_WORK_AT_ONCE, _NUMBERS_AT_ONCE = 2e9, 1 << 19


class Recurrence(Protocol):
    """Gives the moments of a start block, in order. All methods are collective."""

    steps: int
    steps_at_once: int  # under a second's worth

    @property
    def zeroth(self) -> Array: ...

    def advance(self, count: int) -> Array:
        """Takes all these steps, or none if it is stopped."""

    def terms(self) -> Array: ...

    def take_up(self, steps: int, terms: Array, first_two: Array) -> None: ...


class Kind(Protocol):
    is_mirrored: bool
    has_imaginary: bool  # in the residues
    moments_per_step: int
    trace_count: int  # of the powers 0, 1, 2, how many traces check the levels
    shares_columns: bool  # the ranks cannot split the rows of a product

    def recurrence(self, start: Array) -> AbstractContextManager[Recurrence]: ...

    def values(self, levels: Levels) -> tuple[Array, Array]:
        """The eigenvalues and their errors."""


def first_block_size(job: Job, kind: Kind) -> int:
    """Wider blocks cost more in the bands, so they are only for ranks that would else have no column."""
    options = job.options
    groups = job.hamiltonian.layout.comm.size if kind.shares_columns else options.grid[1] if options.grid else 1
    if options.block_size or not kind.shares_columns:
        return options.block_size or min(NARROWEST_BLOCK * groups, _MOST_COLUMNS_FOR_RANKS)
    return min(-(-NARROWEST_BLOCK // groups) * groups, _MOST_COLUMNS_FOR_RANKS)


class Energies:
    is_mirrored, moments_per_step, trace_count = True, 2, 3

    def __init__(self, job: Job) -> None:
        self._job, self.has_imaginary = job, job.hamiltonian.is_complex
        self.shares_columns = isinstance(job.hamiltonian, FunctionHamiltonian)

    def _settings(self, block_size: int) -> EngineSettings:
        """Row parts, unless the operator or the user wants column groups: those must meet after every step."""
        job, ranks = self._job, self._job.hamiltonian.layout.comm.size
        grid = job.options.grid or ((1, ranks) if self.shares_columns else (ranks, 1))
        settings, _ = engine_settings(job.hamiltonian, replace(job.options, grid=grid, block_size=block_size))
        job.details |= {"grid": "{}x{}".format(*grid), "kernel": kernel_name(job.hamiltonian, settings)}
        return replace(settings, wide=block_size > NARROWEST_BLOCK * settings.column_groups)

    @contextmanager
    def recurrence(self, start: Array) -> Iterator[Recurrence]:
        job = self._job
        with job.monitor.phase("kernel set-up"):
            engine = Engine(job.hamiltonian, job.bounds, self._settings(start.shape[1]))
        try:
            yield ChebyshevMoments(job.hamiltonian, engine, start)
        finally:
            engine.destroy()

    def values(self, levels: Levels) -> tuple[Array, Array]:
        bounds = self._job.bounds
        errors = bounds.scale * levels.errors + _ROUNDING * bounds.magnitude
        return bounds.middle + bounds.scale * np.cos(levels.angles), errors


class Phases:
    """Tr U would take as many products as all the moments, so only the count checks these."""

    is_mirrored, trace_count, shares_columns = False, 1, True

    def __init__(self, job: Job) -> None:
        self._propagator = job.unitary
        self.has_imaginary = not self._propagator.is_symmetric
        self.moments_per_step = 2 if self._propagator.is_symmetric else 1
        job.details |= {"grid": f"1x{self._propagator.layout.comm.size}", "kernel": self._propagator.kernel}

    @contextmanager
    def recurrence(self, start: Array) -> Iterator[Recurrence]:
        yield _Powers(self._propagator, start)

    def values(self, levels: Levels) -> tuple[Array, Array]:
        phases = wrapped(levels.angles)
        return phases, levels.errors + np.abs(np.sin(phases - levels.angles))


class _Powers:
    """The moments X† Uⁿ X. If U is symmetric, (UᵐX)ᵀ (UⁿX) is moment m + n, so a step gives two."""

    def __init__(self, propagator: Propagator, start: Array) -> None:
        self._propagator, self._block, self.steps = propagator, start, 0
        self._start = None if propagator.is_symmetric else start
        self.zeroth, width = propagator.layout.inner(start, start), start.shape[1]
        by_work = _WORK_AT_ONCE * min(width, propagator.layout.comm.size) / (width * propagator.entries())
        self.steps_at_once = max(1, min(int(by_work), _NUMBERS_AT_ONCE // width**2))

    def advance(self, count: int) -> Array:
        """Rounded gates change the norm a little at every step, which would pass for a width of the levels."""
        block, moments = self._propagator.moments(self._block, count, self._start)
        drift = math.log(self._squared_norm(block) / self._squared_norm(self._block)) / 2
        self._block, self.steps = block * math.exp(-drift), self.steps + count
        return moments * np.exp(-drift * np.arange(1, len(moments) + 1) / count)[:, None, None]

    def _squared_norm(self, block: Array) -> float:
        return float(self._propagator.layout.comm.allreduce(np.sum(block.real**2 + block.imag**2)))

    def terms(self) -> Array:
        return self._block

    def take_up(self, steps: int, terms: Array, first_two: Array) -> None:
        self.steps, self._block = steps, terms
