"""The loop of the methods on a fixed function of H: search, Rayleigh–Ritz, check, and search again until complete."""

from typing import Protocol

import numpy as np

from ...errors import MethodUnsuited
from ...parallel.layout import RandomBlocks
from ..krylov.basis import Basis
from .candidates import WIDEST_TIE, Candidates, Probing, distances_of, is_accurate, none_missing
from .job import OTHER_METHOD, Job, Pairs
from .nearest import nearest
from .ritz import measure_basis, rayleigh_ritz, undo_rayleigh_ritz

_MOST_ROUNDS = 40  # each may double the block, so only a search that makes no headway gets this far
_MOST_IDLE_ROUNDS = 2  # in a row, that bring no level nearer than those at hand
_PROBE_SEED = 3
_MIXTURE = 0.02  # a residual under U; any --tol is smaller


class Search(Probing, Protocol):
    """Finds the eigenvectors of such a function."""

    def extend(self, basis: Basis) -> list[int]:
        """Add eigenvectors to the basis. Returns the boundaries of groups of columns that H does not mix.

        Columns after the last boundary lie outside the window, and only speed up the check.
        """

    def explain_inaccuracy(self) -> str: ...


def find_window(job: Job, search: Search) -> Pairs:
    """Search, keep the nev nearest pairs, and search again for as long as a nearer level may be missing. Collective."""
    layout = job.hamiltonian.layout
    first_round = job.details.get("rounds", 1)
    basis, random = Basis(layout, job.hamiltonian.backend), RandomBlocks(layout, _PROBE_SEED, drawn=first_round - 1)
    progress = _Progress(job)
    try:
        for round_number in range(first_round, _MOST_ROUNDS + 1):
            job.details["rounds"] = round_number
            groups = search.extend(basis)
            if groups[-1] < job.options.nev:
                continue
            with job.monitor.phase("Rayleigh-Ritz"):
                found = _nearest_pairs(job, basis, groups)
            if job.is_unitary and found.residuals.max() > _MIXTURE:
                # Two flat bands at ±δ part only once over half their copies are found, and U has no shift-invert.
                undo_rayleigh_ritz(basis, found.groups, found.rotations)
                continue
            progress.note(found)
            with job.monitor.phase("completeness check"):
                complete = none_missing(job, search, basis, found, random, is_gaining=not progress.idle_rounds)
            if complete:
                _require_accurate(job, search, found)
                return Pairs(found.energies, found.residuals, basis.release(found.columns, basis.is_real()))
            if progress.idle_rounds == _MOST_IDLE_ROUNDS:
                break
            job.monitor.say("the window may lack a level, as when levels are degenerate: searching again")
            undo_rayleigh_ritz(basis, found.groups, found.rotations)
    finally:
        basis.destroy()
    raise MethodUnsuited(
        f"levels near the target may be still missing after {job.details['rounds']} searches, as some are highly "
        f"degenerate or nearly so. {OTHER_METHOD}"
    )


class _Progress:
    """Counts the searches in a row that only add copies, or levels too close together to tell which is nearer."""

    def __init__(self, job: Job) -> None:
        self._job, self.idle_rounds = job, 0
        self._distances = np.full(job.options.nev, np.inf)

    def note(self, found: Candidates) -> None:
        distances = np.sort(distances_of(self._job, found.energies, found.residuals))
        gained = (distances < self._distances - WIDEST_TIE * self._job.bounds.half_width).any()
        self._distances, self.idle_rounds = distances, 0 if gained else self.idle_rounds + 1


def _nearest_pairs(job: Job, basis: Basis, groups: list[int]) -> Candidates:
    """Rayleigh–Ritz in each group, or in all of them as one if that leaves a wanted pair inaccurate."""
    found = _ritz_candidates(job, basis, groups)
    if len(groups) == 2 or is_accurate(job, found):
        return found
    undo_rayleigh_ritz(basis, groups, found.rotations)
    return _ritz_candidates(job, basis, [0, groups[-1]])


def _ritz_candidates(job: Job, basis: Basis, groups: list[int]) -> Candidates:
    rotations = rayleigh_ritz(job.hamiltonian, basis, groups, job.target)
    energies, residuals = measure_basis(job.hamiltonian, basis, groups[-1], target=job.target)
    offsets = np.copysign(distances_of(job, energies, residuals), energies - job.target)
    chosen = nearest(offsets, job.options.nev, job.end * np.inf if job.end else 0.0)
    columns = chosen[np.argsort(energies[chosen], kind="stable")]
    accurate = energies[residuals <= job.residual_limit]
    return Candidates(columns, energies[columns], residuals[columns], accurate, groups, rotations)


def _require_accurate(job: Job, search: Search, found: Candidates) -> None:
    if not is_accurate(job, found):
        raise MethodUnsuited(
            f"the worst residual is {found.residuals.max() / job.bounds.half_width:.2g} of the half-width, "
            f"above the tolerance {job.options.tolerance:g}. {search.explain_inaccuracy()}"
        )
