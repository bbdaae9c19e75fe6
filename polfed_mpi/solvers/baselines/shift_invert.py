"""SIMED, the baseline: Krylov–Schur on (H − shift)⁻¹, with a shift that moves on where one is not enough.

One Krylov–Schur run at the target settles an ordinary window. Gaps, crowded band edges, flat bands and hard walls take
more. An interval around the shift is then known to hold no level but those found. A short block Krylov run adds the
levels that converge, and the check for missing levels stretches the interval almost to the next one. The shift moves
to the interval's end, some thirty times nearer that level, until the interval covers the window.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...arrays import Array
from ...errors import SolverError
from ...parallel.collective import on_root
from ..krylov.basis import Basis
from ..krylov.block_qr import fresh_block, next_block, orthonormalize_against
from ..steps.candidates import WIDEST_TIE
from ..steps.completeness import nothing_beyond
from ..steps.job import Job, Pairs
from ..steps.nearest import nearest, next_to
from ..steps.ritz import measure, measure_basis, rayleigh_ritz
from .eigenvectors import append_eigenvectors, pairs_to_ask, require_indexable_basis
from .factors import Factors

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


class _Ritz(NamedTuple):
    values: Array  # of the inverse, in descending magnitude
    vectors: Array
    converged: Array


def solve_shift_invert(job: Job) -> Pairs:
    """Collective."""
    if not (job.walls or job.options.side):  # here too, as auto and an interval choose the method and nev late
        require_indexable_basis(job.hamiltonian.layout.size, job.options.nev, job.hamiltonian.backend)
    factors, basis = Factors(job), Basis(job.hamiltonian.layout, job.hamiltonian.backend)
    try:
        factors.move_near(job.target)
        return _Slicer(job, factors, basis).solve()
    finally:
        basis.destroy()
        factors.inverse.destroy()


class _Slicer:
    def __init__(self, job: Job, factors: Factors, basis: Basis) -> None:
        self._job, self._factors, self._basis = job, factors, basis
        self._energies, self._residuals = np.empty((2, 0))  # of the basis
        self._covered = {-1: factors.shift, 1: factors.shift}  # by side: the basis has all levels between these
        self._aim = factors.shift  # where the shift was meant to go
        self._width = _NARROWEST_BLOCK
        self._scale = job.walls.small if job.walls else job.bounds.half_width  # the unit of the tolerance

    def solve(self) -> Pairs:
        job, basis = self._job, self._basis
        job.details["rounds"] = 1
        if not (job.walls or job.options.side):
            self._try_one_run()
        idle = stuck = 0
        while self._open_sides():
            job.details["rounds"] += 1
            size, covered = basis.size, dict(self._covered)
            self._round()
            idle = 0 if basis.size > size else idle + 1
            stuck = stuck + 1 if idle and covered == self._covered else 0
            if idle > _MOST_IDLE_ROUNDS or stuck > _MOST_STUCK_ROUNDS:
                raise SolverError(f"shift-invert does not converge. {self._factors.inverse.explain_inaccuracy()}")
        chosen = self._chosen()
        vectors = basis.release(chosen, basis.is_real()) if len(chosen) else np.empty((basis.layout.local_size, 0))
        return Pairs(self._energies[chosen], self._residuals[chosen], vectors)

    def _try_one_run(self) -> None:
        job, basis, factors = self._job, self._basis, self._factors
        with job.monitor.phase("Krylov-Schur"):
            count, tolerance = pairs_to_ask(job.options.nev, 0), job.options.tolerance / _KRYLOV_SCHUR_SAFETY
            append_eigenvectors(factors.inverse, basis, factors.random, count, tolerance, factors.norm)
        if not basis.size:
            return
        with job.monitor.phase("Rayleigh-Ritz"):
            rayleigh_ritz(job.hamiltonian, basis, [0, basis.size], job.target)
            energies, residuals = measure_basis(job.hamiltonian, basis, basis.size)
        accurate = residuals <= job.residual_limit
        basis.permute(np.argsort(~accurate, kind="stable"))
        basis.truncate(int(accurate.sum()))
        self._energies, self._residuals = energies[accurate], residuals[accurate]
        ends = {side: self._goal(side) for side in self._open_sides()}
        if basis.size >= job.options.nev and ends and self._is_clear_up_to(*ends.values()):
            self._covered |= ends

    def _round(self) -> None:
        """The shift stays for as long as it yields many levels, since a factorization may cost more than they do."""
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
        if self._basis.size == self._basis.layout.size or self._goal(-1) >= self._goal(1):
            return []
        return [side for side in (-1, 1) if side * (self._goal(side) - self._covered[side]) > 0]

    def _move_shift(self) -> bool:
        """To the open end of the interval that is nearer the target, unless it is there."""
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
        rayleigh_ritz(job.hamiltonian, basis, [locked, basis.size], self._factors.shift)
        block = basis.columns(locked, basis.size)
        basis.truncate(locked)
        energies, residuals = measure(job.hamiltonian, block)
        scales, tolerance = np.full(len(energies), self._scale), job.options.tolerance
        if job.walls:
            scales = np.clip(job.walls.felt_by(job.hamiltonian, block), self._scale, job.bounds.half_width)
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
