"""SIMED, the baseline: Krylov–Schur on (H − shift)⁻¹, with a shift that moves on where one is not enough.

One Krylov–Schur run at the target settles an ordinary window. Gaps, crowded band edges, flat bands and hard walls take
more. An interval around the shift is then known to hold no level but those found. A short block Krylov run adds the
levels that converge, and the check for missing levels stretches the interval almost to the next one. The shift moves
to the interval's end, some thirty times nearer that level, until the interval covers the window.
"""

import math
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from ...arrays import Array
from ...backends.embedded import SuperluInverse
from ...backends.fill import Fill, estimate_fill
from ...errors import SolverError
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import on_root
from ...parallel.layout import RandomBlocks
from ..request.costs import COMPLEX_FLOPS, Cost, Outlook, Workload, krylov_vector_seconds
from ..steps.completeness import WIDEST_TIE, nothing_beyond
from ..steps.krylov_schur import append_eigenvectors, krylov_schur_bytes, pairs_to_ask, require_indexable_basis
from ..steps.ritz import measure_columns, nearest, next_to, rayleigh_ritz
from ..systems.system import Job, Pairs
from ..vectors.basis import KrylovBasis, fresh_block, next_block, orthonormalize_against

_FACTOR_FLOP, _FACTOR_ROW = 2e-10, 3e-6
_SOLVE_ENTRY, _SOLVE_ROW = 2e-9, 3e-7
_SOLVES_PER_PAIR, _OTHER_SOLVES = 3, 100
_MOST_ENTRIES_TO_GATHER = 5e7
_NUDGES = (0.0, 1e-11, -1e-9, 1e-7, -1e-5)  # relative to the energies at hand
_SINGULAR = 1e-14  # a level this near the shift, in the same unit, leaves the solves no digits
_NARROWEST_BLOCK, _WIDEST_BLOCK, _PROBES = 4, 64, 4
_FEWEST_STEPS, _FEWEST_VECTORS, _MOST_VECTORS, _VECTORS_PER_PAIR = 6, 96, 480, 4  # of one Krylov run
_MARGIN = 0.03  # between a limit and the Ritz values, over their range: the check then takes about 40 steps
_DYNAMIC_RANGE = 1e3  # levels this much farther from the shift than the nearest drown in its rounding errors
_SAFETY = 30  # the errors of locked vectors pass into later ones, so they aim this far below the tolerance
_KRYLOV_SCHUR_SAFETY = 20  # its tolerance is on the inverse, and ours on H
_RICH_SHARE = 0.06  # of a run's Ritz pairs: about a quarter of what converges in an ordinary window
_TIE_OVER_RESIDUAL, _NARROWEST_TIE = 100, 1e-12
_RETREATS = (0.0, 0.01, 0.1, 0.5)  # of the way back to the last shift, if H − shift is singular
_MOST_IDLE_ROUNDS = 200  # that find no level: at a factor of thirty each, enough to pass a wall of 1e150 on both sides
_MOST_STUCK_ROUNDS = 6  # that do not stretch the interval either


def solve_by_shift_invert(job: Job) -> Pairs:
    """Factorize at the target, try one Krylov–Schur run, and then move the shift for as long as need be. Collective."""
    job.system.store()
    job.aim()
    is_ordinary = not (job.system.walls or job.options.side)
    if is_ordinary:  # here too, as auto and an interval choose the method and nev late
        require_indexable_basis(job.workload)
    with closing(Factors(job)) as factors, closing(_ShiftedSearch(job, factors)) as search:
        search.factorize_at_target()
        if is_ordinary:
            search.try_one_run()
        search.cover_window()
        return search.pairs()


def fill_of(hamiltonian: Hamiltonian) -> Fill | None:
    """An estimate of the factors' size. None for a matrix too large to look at on one rank. Collective."""
    if hamiltonian.entries() > _MOST_ENTRIES_TO_GATHER:
        return None
    comm = hamiltonian.layout.comm
    parts = comm.gather(hamiltonian.local_rows().astype(bool))
    return on_root(comm, lambda: estimate_fill(sparse.vstack(parts, format="csr")))


def shift_invert_cost(work: Workload, outlook: Outlook) -> Cost:
    """The memory is without the factors. The time is infinite while their fill is not known."""
    memory, fill, size = int(work.matrix_bytes + krylov_schur_bytes(work)), outlook.fill, work.size
    if fill is None:
        return Cost(memory, serial_seconds=math.inf)
    factor = COMPLEX_FLOPS if work.problem.is_complex else 1
    solve = factor * _SOLVE_ENTRY * fill.entries + _SOLVE_ROW * size + krylov_vector_seconds(size)
    factorization = factor * _FACTOR_FLOP * fill.flops + _FACTOR_ROW * size
    return Cost(memory, serial_seconds=factorization + (_SOLVES_PER_PAIR * work.vectors + _OTHER_SOLVES) * solve)


class Factors:
    """(H − shift)⁻¹ at a shift that can move. All methods are collective."""

    def __init__(self, job: Job) -> None:
        matrix = job.hamiltonian.matrix
        self.inverse = SuperluInverse(matrix) if job.hamiltonian.backend.lacks_factorization else matrix.inverse()
        self.shift, self.norm = job.target, 0.0  # the norm is a rough one
        self.random = RandomBlocks(job.layout, 4)
        self._job = job

    def move_near(self, shift: float) -> None:
        """Factorize at the shift, or as near it as H − shift is safely invertible."""
        walls = self._job.system.walls
        unit = max(abs(shift), walls.small) if walls else self._job.bounds.magnitude or 1.0
        self.move_to((shift + nudge * unit for nudge in _NUDGES), _SINGULAR * unit)

    def move_to(self, shifts: Iterable[float], clearance: float = 0.0) -> None:
        """Factorize at the first of these that is further than `clearance` from any level."""
        job = self._job
        for shift in shifts:
            self.shift = job.details["shift"] = shift
            job.monitor.say("factorizing H − shift")
            job.count("factorizations")
            with job.monitor.phase("factorization"):
                facts = self.inverse.factorize(shift, job.memory)
                if facts is not None and (distance := self._distance_to_nearest_level()) > clearance:
                    self.norm = 1 / distance
                    job.details |= facts
                    return
        raise SolverError("H − shift stayed singular at several shifts near the target; use --method dense")

    def _distance_to_nearest_level(self) -> float:
        """Estimate that distance from two steps of inverse iteration; NaN if they overflow."""
        layout, vector = self._job.layout, self.random.draw(1)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for _ in range(2):
                vector = self.solve(vector / layout.norms(vector))
            return float(1 / layout.norms(vector)[0])

    def solve(self, block: Array) -> Array:
        if self._job.hamiltonian.stop_if_asked:
            self._job.hamiltonian.stop_if_asked()
        # PETSc numbers all entries of a block of right-hand sides.
        width = max(1, self._job.hamiltonian.backend.index_limit // self._job.layout.size)
        if block.shape[1] > width:
            return np.asfortranarray(np.hstack([self.solve(block[:, :width]), self.solve(block[:, width:])]))
        return self.inverse.multiply(block)

    def solve_refined(self, block: Array) -> Array:
        """Solve with one step of iterative refinement, which makes up for pivots chosen for sparsity."""
        image = self.solve(block)
        return image + self.solve(block - self._job.hamiltonian.apply(image) + self.shift * image)

    def close(self) -> None:
        self.inverse.destroy()


class _Ritz(NamedTuple):
    values: Array  # of the inverse, in descending magnitude
    vectors: Array
    converged: Array


class _ShiftedSearch:
    """The levels found so far, and the interval in which none is missing. All methods are collective."""

    def __init__(self, job: Job, factors: Factors) -> None:
        self._job, self._factors, self._basis = job, factors, KrylovBasis(job.layout, job.hamiltonian.backend)
        self._energies, self._residuals = np.empty((2, 0))  # of the basis
        self._covered: dict[int, float] = {}  # by side: the basis has all levels between these
        self._aim = job.target  # where the shift was meant to go
        self._width = _NARROWEST_BLOCK
        self._scale = job.system.walls.small if job.system.walls else job.bounds.half_width  # the unit of the tolerance

    def close(self) -> None:
        self._basis.destroy()

    def factorize_at_target(self) -> None:
        self._factors.move_near(self._job.target)
        self._aim = self._covered[-1] = self._covered[1] = self._factors.shift
        self._job.count("rounds")

    def cover_window(self) -> None:
        """Search and stretch the interval, round after round, until it covers the window."""
        job, basis = self._job, self._basis
        idle = stuck = 0
        while self._open_sides():
            job.count("rounds")
            size, covered = basis.size, dict(self._covered)
            self._round()
            idle = 0 if basis.size > size else idle + 1
            stuck = stuck + 1 if idle and covered == self._covered else 0
            if idle > _MOST_IDLE_ROUNDS or stuck > _MOST_STUCK_ROUNDS:
                raise SolverError(f"shift-invert does not converge. {self._factors.inverse.explain_inaccuracy()}")

    def pairs(self) -> Pairs:
        basis, chosen = self._basis, self._chosen()
        vectors = basis.release(chosen, basis.is_real()) if len(chosen) else np.empty((basis.layout.local_size, 0))
        return Pairs(self._energies[chosen], self._residuals[chosen], vectors)

    def try_one_run(self) -> None:
        """Run Krylov–Schur once for the whole window, and keep its accurate pairs."""
        job, basis, factors = self._job, self._basis, self._factors
        with job.monitor.phase("Krylov-Schur"):
            count, tolerance = pairs_to_ask(job.options.nev, 0), job.options.tolerance / _KRYLOV_SCHUR_SAFETY
            append_eigenvectors(factors.inverse, basis, factors.random, count, tolerance, factors.norm)
        if not basis.size:
            return
        with job.monitor.phase("Rayleigh-Ritz"):
            rayleigh_ritz(job, basis, [0, basis.size])
            energies, residuals = measure_columns(job, basis, 0, basis.size)
        accurate = residuals <= job.residual_limit
        basis.permute(np.argsort(~accurate, kind="stable"))
        basis.truncate(int(accurate.sum()))
        self._energies, self._residuals = energies[accurate], residuals[accurate]
        ends = {side: self._goal(side) for side in self._open_sides()}
        if basis.size >= job.options.nev and ends and self._is_clear_up_to(*ends.values()):
            self._covered |= ends

    def _round(self) -> None:
        """Search once. The shift stays while it yields many levels, as a factorization may cost more than they do."""
        size = self._basis.size
        with self._job.monitor.phase("Krylov-Schur"):
            others = self._search()
        new = np.sort(self._energies[size:])
        is_rich = len(new) >= max(self._width, _RICH_SHARE * len(others))
        # A block sees no more copies of a level than it has columns.
        spans = new[self._width - 1 :] - new[: max(len(new) - self._width + 1, 0)]
        needs_width = bool((spans < WIDEST_TIE * self._scale).any())
        if not is_rich or len(self._chosen()) == self._job.options.nev:
            stretched = [self._stretch(side, others) for side in self._open_sides()]
            if not is_rich and self._move_shift():
                self._width = _NARROWEST_BLOCK
                return
            needs_width |= not any(stretched)
        if needs_width:
            self._width = min(2 * self._width, _WIDEST_BLOCK)

    def _chosen(self) -> Array:
        """The indices of the levels found that belong to the window as it stands."""
        job, nev = self._job, self._job.options.nev
        if job.options.side:
            return next_to(self._energies, nev, job.target, job.options.side)
        return nearest(self._energies, nev, job.end * np.inf if job.end else job.target)

    def _goal(self, side: int) -> float:
        """How far the interval must reach on this side: to the window's edge, less a tie."""
        job, chosen = self._job, self._chosen()
        if side == -job.options.side:
            return job.target
        if len(chosen) < job.options.nev:
            return job.bounds.middle + 2 * side * job.bounds.scale
        worst = self._residuals[chosen].max()
        tie = np.clip(_TIE_OVER_RESIDUAL * worst, _NARROWEST_TIE * self._scale, WIDEST_TIE * self._scale)
        # A far target would round the levels' own digits away, so the nearer edge is taken from the level itself.
        lowest, highest = self._energies[chosen[[0, -1]]]
        edges = (highest, 2 * job.target - lowest) if side > 0 else (lowest, 2 * job.target - highest)
        return side * (max(side * edge for edge in edges) - tie)

    def _open_sides(self) -> list[int]:
        """The sides, −1 and 1, on which the interval does not yet cover the window."""
        if self._basis.size == self._basis.layout.size or self._goal(-1) >= self._goal(1):
            return []
        return [side for side in (-1, 1) if side * (self._goal(side) - self._covered[side]) > 0]

    def _move_shift(self) -> bool:
        """Move the shift to the open end of the interval that is nearer the target, unless it is there."""
        last, ends = self._factors.shift, {side: self._covered[side] for side in self._open_sides()}
        if not ends or (end := ends[min(ends, key=lambda side: side * (ends[side] - self._job.target))]) == self._aim:
            return False
        self._aim = end
        self._factors.move_to(end + retreat * (last - end) for retreat in _RETREATS)
        return True

    def _search(self) -> Array:
        """Locks the converged pairs that belong to the window as it stands. Returns the other Ritz values."""
        basis, locked = self._basis, self._basis.size
        ritz = self._krylov_run()
        with np.errstate(divide="ignore"):
            energies = self._factors.shift + 1 / ritz.values
        taken = np.flatnonzero(ritz.converged & (self._goal(-1) <= energies) & (energies <= self._goal(1)))
        taken = taken[: self._job.options.nev + _NARROWEST_BLOCK]
        basis.rotate(locked, ritz.vectors[:, taken])
        basis.truncate(locked + len(taken))
        if len(taken):
            taken = taken[np.argsort(energies[taken], kind="stable")][self._polish(locked)]
        return np.delete(ritz.values, taken)

    def _krylov_run(self) -> _Ritz:
        """Appends a block Krylov space of the inverse to the basis, with full orthogonalization."""
        basis, factors, locked = self._basis, self._factors, self._basis.size
        missing = self._job.options.nev - len(self._chosen())
        length = max(np.clip(_VECTORS_PER_PAIR * missing, _FEWEST_VECTORS, _MOST_VECTORS), _FEWEST_STEPS * self._width)
        projection = np.zeros((length + self._width,) * 2, basis.scalar)
        block, norm = fresh_block(basis, factors.random, self._width), 0.0
        while block.shape[1] and basis.size - locked < length:
            basis.append(block)
            image, size = factors.solve(block), basis.size - locked
            projection[:size, size - block.shape[1] : size] = basis.inner(locked, basis.size, image)
            remainder = basis.project_out(basis.project_out(image))
            norm = max(norm, np.abs(projection[:size, :size]).max(), basis.layout.norms(remainder).max())
            block, coupling = next_block(basis, factors.random, remainder / norm)
            if block.shape[1]:
                block = orthonormalize_against(basis, block)[0]
        judge = partial(self._ritz_pairs, projection[:size, :size], norm * coupling)
        return on_root(basis.layout.comm, judge)

    def _ritz_pairs(self, projection: Array, coupling: Array) -> _Ritz:
        values, vectors = eigh(projection if projection.imag.any() else projection.real, lower=False, driver="evd")
        order = np.argsort(-np.abs(values), kind="stable")
        values, vectors = values[order], vectors[:, order]
        residuals = np.linalg.norm(coupling @ vectors[len(values) - coupling.shape[1] :], axis=0)
        # After one more solve, the residual under H is that under the inverse over the value squared.
        aim = min(self._job.options.tolerance, WIDEST_TIE) * self._job.bounds.half_width / _SAFETY
        converged = residuals <= aim * values**2
        converged &= _DYNAMIC_RANGE * np.abs(values) > np.abs(values[0])
        for side in (values > 0, values < 0):
            converged[side] = np.logical_and.accumulate(converged[side])
        return _Ritz(values, vectors, converged)

    def _polish(self, locked: int) -> Array:
        """One more solve and Rayleigh–Ritz on H for the columns from `locked` on. Keeps and flags the accurate ones."""
        job, basis = self._job, self._basis
        block = self._factors.solve_refined(basis.columns(locked, basis.size))
        basis.truncate(locked)
        block = basis.project_out(basis.project_out(block))
        basis.append(block / basis.layout.norms(block))
        rayleigh_ritz(job, basis, [locked, basis.size], self._factors.shift)
        block = basis.columns(locked, basis.size)
        basis.truncate(locked)
        energies, residuals = job.system.measure(block, job.target)
        scales, tolerance = np.full(len(energies), self._scale), job.options.tolerance
        if job.system.walls:
            scales = np.clip(job.system.walls.felt_by(job.hamiltonian, block), self._scale, job.bounds.half_width)
            tolerance = min(tolerance, WIDEST_TIE / _SAFETY)
        accurate = residuals <= tolerance * scales
        basis.append(block[:, accurate])
        self._energies = np.r_[self._energies, energies[accurate]]
        self._residuals = np.r_[self._residuals, residuals[accurate]]
        self._scale = scales[accurate].max(initial=self._scale)
        return accurate

    def _stretch(self, side: int, others: Array) -> bool:
        """Moves this end of the interval to its goal, or else to a little short of the next level."""
        shift, goal = self._factors.shift, self._goal(side)
        next_value = (side * others).max(initial=0.0)
        safe_value = next_value + _MARGIN * np.ptp(np.r_[others, 0.0])
        ends = [goal] if side * (goal - shift) * next_value < 1 else []
        if side * (goal - shift) * safe_value > 1:
            ends.append(shift + side / safe_value)
        for end in ends:
            if side * (end - self._covered[side]) > 0 and self._is_clear_up_to(end):
                self._covered[side] = end
                return True
        return False

    def _is_clear_up_to(self, *ends: float) -> bool:
        """Whether the basis has every level between the shift and these energies, of which a side has one at most."""
        factors, limits = self._factors, [-np.inf, np.inf]
        for end in ends:
            limits[int(end > factors.shift)] = 1 / (end - factors.shift)
        with self._job.monitor.phase("completeness check"):
            return nothing_beyond(self._basis, factors.solve, limits, factors.random.draw(_PROBES))
