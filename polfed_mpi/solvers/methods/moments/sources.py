"""Where the moments come from: Chebyshev polynomials of a Hermitian operator, or powers of a unitary one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ....arrays import Array
from ....filtering.block_moments import ChebyshevMoments
from ....models.circuits.propagator import Propagator
from ....models.hamiltonian import FunctionHamiltonian
from ...request import tuning
from ...request.costs import Workload
from ...request.options import NARROWEST_BLOCK
from ...request.tuning import Shape
from ...systems.hermitian import engine_settings, start_engine
from ...systems.system import Job
from ...systems.unitary import wrapped

_ROUNDING = 4e-16  # of an energy, relative to the largest
_WORK_AT_ONCE, _NUMBERS_AT_ONCE = 2e9, 1 << 19


class MomentSource(Protocol):
    """Gives the moments of a start block, in order. All methods are collective."""

    steps: int
    steps_at_once: int  # under a second's worth

    @property
    def zeroth(self) -> Array: ...

    def advance(self, count: int) -> Array:
        """Takes all these steps, or none if it is stopped."""

    def terms(self) -> Array: ...

    def restore(self, steps: int, terms: Array, first_two: Array) -> None: ...


class Kind(NamedTuple):
    """All else that differs between the two."""

    is_mirrored: bool  # each level has a twin at −θ
    has_imaginary: bool  # in the residues
    moments_per_step: int
    trace_count: int  # of the powers 0, 1, 2, how many traces check the levels

    @classmethod
    def of(cls, work: Workload) -> "Kind":
        if not work.problem.is_unitary:
            return cls(True, work.problem.is_complex, 2, 3)
        # Tr U would take as many products as all the moments, so only the count checks phases.
        return cls(False, work.has_complex_vectors, 1 if work.has_complex_vectors else 2, 1)


def first_shape(job: Job) -> Shape:
    splits_only_columns = isinstance(job.hamiltonian, FunctionHamiltonian | Propagator)
    return tuning.spectrum_shape(job.options, job.layout.comm.size, splits_only_columns)


@contextmanager
def open_source(job: Job, start: Array) -> Iterator[MomentSource]:
    """The moments of this start block. Collective."""
    hamiltonian, ranks, block_size = job.hamiltonian, job.layout.comm.size, start.shape[1]
    if isinstance(hamiltonian, Propagator):
        job.details |= {"grid": f"1x{ranks}", "kernel": hamiltonian.kernel}
        yield _PowerMoments(hamiltonian, start)
        return
    groups = first_shape(job).column_groups
    grid = job.options.grid or (ranks // groups, groups)
    settings, _ = engine_settings(hamiltonian, replace(job.options, grid=grid, block_size=block_size))
    engine = start_engine(job, replace(settings, wide=block_size > NARROWEST_BLOCK * groups))
    try:
        yield ChebyshevMoments(hamiltonian, engine, start)
    finally:
        engine.destroy()


def eigenvalues(job: Job, angles: Array, errors: Array) -> tuple[Array, Array]:
    """The energies or phases at these angles, and their errors."""
    if isinstance(job.hamiltonian, Propagator):
        phases = wrapped(angles)
        return phases, errors + np.abs(np.sin(phases - angles))
    bounds = job.bounds
    return bounds.middle + bounds.scale * np.cos(angles), bounds.scale * errors + _ROUNDING * bounds.magnitude


class _PowerMoments:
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

    def restore(self, steps: int, terms: Array, first_two: Array) -> None:
        self.steps, self._block = steps, terms
