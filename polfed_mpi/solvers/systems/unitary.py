"""A unitary operator as the methods use it. docs/explanation/unitary.md explains it.

A level is a phase, taken within π of the target until the result is made, and the unit of tolerances is 1. With δ
the phase less the target, x = sin(δ/2) stands for H̃. POLFED's filters around x = 0 are even, and
T_2m(x) = (−1)^m cos mδ, so they are sums of powers of U and U†.
"""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, eigh, solve_triangular

from ...arrays import Array
from ...errors import InputError, MethodUnsuited, PolfedError, SolverError
from ...filtering.bounds import Bounds
from ...filtering.density import DensityOfStates
from ...filtering.engine import Engine
from ...filtering.polynomial import FilterPolynomial
from ...models.circuits.propagator import Propagator
from ...models.problem import Problem
from ...parallel.collective import on_every_rank, on_root, summed
from ...parallel.layout import RandomBlocks
from ..request import tuning
from ..request.options import Options
from ..vectors.store import Vectors, blocks_of
from .lapack import Tridiagonalized, cayley
from .system import Aim, Census, Filters, Job, Pairs, Reduction, System

_ROUNDING = 1e-12  # a phase this near −π is π, so that the copies of a level there stay together
_LACKS_ADJOINT = "POLFED needs products with U†, which this operator lacks: give it as a LinearOperator with rmatvec"
_CAYLEY_GAIN = 32  # for each row: the norm of the Hermitian matrix that stands for a unitary one, at most
_DENSITY_SEED, _CENSUS_PROBES, _COLUMNS_AT_ONCE = 2, 4, 16


class UnitarySystem(System):
    """A unitary operator, which has neither a scale nor ends. Time reversal gives it a symmetric form."""

    has_rough_dense_levels = True
    hamiltonian: Propagator

    def bounds(self) -> Bounds:
        return _bounds_around(0.0)

    def aim(self, options: Options, bounds: Bounds | None = None) -> Aim:
        phase = target_phase(options)
        return Aim(_bounds_around(phase), phase, 0, options)

    def widened(self, bounds: Bounds) -> Bounds:
        raise SolverError("powers of the operator grow, so it is not unitary") from None

    def explain(self, error: PolfedError) -> PolfedError:
        """U has no inverse to shift."""
        return type(error)(str(error).replace("--method shift-invert", "--method dense"))

    def filters(self, job: Job) -> Filters:
        return PowerFilters(job)

    def census(self, options: Options, settle: Callable[[Callable[[int], Census]], Census]) -> Census:
        return settle(lambda moments: measure_phases(self.hamiltonian, 0.0, moments, _CENSUS_PROBES).levels_between)

    def reduce(self, options: Options) -> Reduction:
        comm, operator, target = self.problem.comm, self.hamiltonian, target_phase(options)

        def on_first_rank() -> tuple[Tridiagonalized, Array]:
            tangent, centre = cayley(operator.dense, target, operator.is_symmetric)
            reduced = Tridiagonalized(tangent)
            return reduced, near(target, np.exp(1j * (centre + 2 * np.arctan(reduced.levels))))

        reduced, phases = on_every_rank(comm, lambda: on_first_rank() if comm.rank == 0 else (None, None))
        return Reduction(reduced, comm.bcast(phases), math.ulp(1.0) * _CAYLEY_GAIN * (self.problem.size + 10))

    def measure(self, block: Array, target: float) -> Array:
        """The phases φ, taken within π of the target, and ‖Uu − exp(iφ)u‖."""
        layout, image = self.hamiltonian.layout, self.hamiltonian.apply(block)
        phases = near(target, summed(layout.comm, np.einsum("ij,ij->j", block.conj(), image)))
        for column, eigenvalue in enumerate(np.where(layout.norms(block) > 0, np.exp(1j * phases), np.nan)):
            image[:, column] -= eigenvalue * block[:, column]
        return np.array([phases, layout.norms(image)])

    def ritz_rotation(self, basis: Vectors, start: int, stop: int, target: float) -> Array:
        projected, gram = (np.zeros((stop - start,) * 2, scalar) for scalar in (complex, basis.scalar))
        for block, place in blocks_of(basis, start, stop):
            gram[: place.stop, place] = basis.inner(start, start + place.stop, block)
            projected[:, place] = basis.inner(start, stop, self.hamiltonian.apply(block))
        return on_root(self.problem.comm, partial(_eigenvectors, projected, gram, target))

    def without_levels(self, probes: Array, levels: list[float], window: tuple[float, float]) -> Array:
        """The factors sin(φ − level) keep real probes real. One whose other root lies in the window is left out."""
        for phase in levels:
            at_ends = np.sin(np.subtract(window, phase))
            if at_ends.prod() > 0 and window[1] - window[0] < np.pi:
                probes = cosine_series(self.hamiltonian, phase, np.array([0, -1j]), probes) / np.abs(at_ends).min()
        return probes

    def for_user(self, job: Job, pairs: Pairs) -> Pairs:
        """Phases ascending in (−π, π], and eigenvectors of the user's U in place of its symmetric form's."""
        operator, phases = self.hamiltonian, wrapped(pairs.values)
        order, count = np.argsort(phases, kind="stable"), pairs.vectors.shape[1]
        phases, residuals = phases[order], np.hypot(pairs.residuals, np.sin(phases - pairs.values))[order]
        if not count or (not operator.is_symmetric and (order == np.arange(count)).all()):
            return Pairs(phases, residuals, pairs.vectors.astype(complex, copy=False))
        purpose = f"returning {count} complex eigenvectors"
        store = self.room(job.options).new_store(operator.layout, np.dtype(complex), count, purpose)
        with closing(store), job.monitor.phase("forming vectors"):
            for columns in np.split(order, range(_COLUMNS_AT_ONCE, count, _COLUMNS_AT_ONCE)):
                store.append(operator.to_users_frame(pairs.vectors[:, columns]))
            return Pairs(phases, residuals, store.release(np.arange(count)))

    def describe(self, job: Job, values: Array) -> dict[str, Any]:
        ends = {"target": float(wrapped(np.array(job.target))), "spectrum_min": -np.pi, "spectrum_max": np.pi}
        return ends | {"values_are": "phases", "time_reversal": self.hamiltonian.is_symmetric}


def propagator_of(job: Job) -> Propagator:
    assert isinstance(job.hamiltonian, Propagator)
    return job.hamiltonian


def _eigenvectors(projected: Array, gram: Array, target: float) -> Array:
    """The Ritz vectors, from V†UV and the upper triangle of V†V. Real V belong to a symmetric U, and stay real."""
    whitening = solve_triangular(cholesky(gram), np.eye(len(gram)))
    whitened = whitening.conj().T @ projected @ whitening
    tangent = cayley(lambda: np.array(whitened, complex, order="F"), target, not np.iscomplexobj(gram))[0]
    return whitening @ eigh(tangent, overwrite_a=True, driver="evd")[1]


class PowerFilters(Filters):
    """Filters that are sums of powers of U and U†."""

    def __init__(self, job: Job) -> None:
        ranks, self._operator = job.layout.comm.size, propagator_of(job)
        super().__init__(job, job.details["block_size"] if job.saved else tuning.unitary_block_size(job.options, ranks))
        if self.block_size < ranks:
            job.monitor.warn(f"too little work: {ranks} ranks share {self.block_size} column(s)")
        job.details |= {"block_size": self.block_size, "grid": f"1x{ranks}", "kernel": self._operator.kernel}
        self.engine = cast(Engine, _EvenMoments(self._operator, job.target))

    def rescaled(self, levels: Any) -> Any:
        return np.sin((levels - self.job.target) / 2)

    def rescaled_radius(self, radius: float) -> float:
        return math.sin(min(radius, np.pi) / 2)

    def apply(self, polynomial: FilterPolynomial, block: Array) -> Array:
        if not self._operator.has_adjoint:
            raise MethodUnsuited(f"the band method cannot finish this solve, and {_LACKS_ADJOINT}")
        terms = polynomial.order // 2
        return cosine_series(self._operator, self.job.target, np.r_[1, np.full(terms, 2)] / (2 * terms + 1), block)

    def density(self, moments: int) -> DensityOfStates:
        return measure_phases(self._operator, self.job.target, moments, self.probe_count)


class _EvenMoments:
    """Stands for an engine where the density is measured. It shows the mean of the densities at δ and −δ."""

    def __init__(self, operator: Propagator, target: float) -> None:
        self.layout, self._operator, self._target = operator.layout, operator, target

    def moments(self, block: Array, count: int) -> Array:
        moments = np.zeros(count)
        moments[::2] = _traces(self._operator, self._target, block, count // 2).real
        moments[2::4] *= -1
        return moments


class DensityOfPhases(DensityOfStates):
    """A density of states whose argument is the phase less the target."""

    def _levels_above(self, x: float) -> float:
        n = np.arange(1, len(self._damped))
        return float(2 * ((self._damped[1:] / n) @ np.exp(-1j * n * x)).imag - self._damped[0].real * x) / (2 * np.pi)


def _traces(operator: Propagator, target: float, block: Array, count: int) -> Array:
    """Σ z† (exp(−i target) U)^m z over the block's real vectors, for m < count. Collective."""
    if operator.is_symmetric:
        moments = operator.moments(block, count // 2)[1][: count - 1]
    else:
        moments = operator.moments(block, count - 1, block)[1]
    first = operator.layout.column_dots(block, block).sum()
    return np.r_[first, np.trace(moments, axis1=1, axis2=2)] * turns(target, np.arange(count))


def measure_phases(operator: Propagator, target: float, moments: int, probes: int) -> DensityOfPhases:
    """The density of phases around the target, from the moments Tr U^m of a few random vectors. Collective."""
    measured = _traces(operator, target, RandomBlocks(operator.layout, _DENSITY_SEED).draw(probes), moments)
    return DensityOfPhases(measured * operator.layout.size / measured[0].real)


def check_unitary_options(problem: Problem, options: Options) -> None:
    """Refuse the options that have no meaning for a unitary operator."""
    ranks = problem.comm.size
    phase = "give the target as a phase"
    reasons = {
        "an energy density": options.energy_density is not None and f"its levels have no ends, so {phase}",
        f"the target {options.target}": options.target in ("dos-peak", "median") and phase,
        "the method shift-invert": options.method == "shift-invert" and "U is never stored; use band, polfed or dense",
        "single precision": options.single and "its kernel works in double precision",
        "the PETSc back end": options.backend == "petsc" and "it runs on its own kernel",
        "a PETSc option": options.petsc_options.strip() and "it runs on its own kernel",
        "a grid of row parts": options.grid and options.grid[0] > 1 and f"ranks take whole columns, as in 1x{ranks}",
    }
    for name, reason in reasons.items():
        if reason:
            raise InputError(f"{name} does not apply to a unitary operator: {reason}")
    if not problem.has_adjoint and (options.method in ("polfed", "krylov-schur") or options.order or options.cutoff):
        raise InputError(_LACKS_ADJOINT)


def target_phase(options: Options) -> float:
    """The requested target as a phase; the middle is 0. A slice of an interval keeps its turn of the circle."""
    if options.target is None or isinstance(options.target, str):
        return 0.0
    return options.target if options.within else math.remainder(options.target, math.tau)


def _bounds_around(target: float) -> Bounds:
    """Bounds that make 1 the unit of tolerances, and the target the origin."""
    return Bounds(target - 1, target + 1, padding=0.0)


def near(target: float, eigenvalues: Array) -> Array:
    """The phases of these complex numbers, within π of the target."""
    return target + np.angle(eigenvalues * np.exp(-1j * target))


def wrapped(phases: Array) -> Array:
    """The same phases in (−π, π]."""
    phases = phases - 2 * np.pi * np.round(phases / (2 * np.pi))
    return np.where(phases < _ROUNDING - np.pi, np.pi, np.minimum(phases, np.pi))


def turns(target: float, steps: ArrayLike) -> Array:
    """exp(−i target steps). The product of the two would lose digits in double precision."""
    return np.exp(-1j * (np.longdouble(target) * np.asarray(steps))).astype(complex)


def cosine_series(operator: Propagator, target: float, coefficients: Array, block: Array) -> Array:
    """Σ Re(coefficients[m] exp(im(φ − target))) times the block. For a symmetric U that is real. Collective."""
    weights = coefficients[1:] * turns(target, np.arange(1, len(coefficients)))
    total = operator.series(block, weights)[1]
    if operator.is_symmetric:
        return np.asfortranarray(coefficients[0].real * block + total.real)
    return np.asfortranarray(
        coefficients[0].real * block + (total + operator.series(block, weights.conj(), True)[1]) / 2
    )
