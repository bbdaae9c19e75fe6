"""Rayleigh–Ritz on the operator itself, and which of the levels are "the nev nearest the target"."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ..systems.system import Job
from ..vectors.store import Vectors, blocks_of


def rayleigh_ritz(job: Job, basis: Vectors, groups: Sequence[int], shift: float | None = None) -> list[Array]:
    """Diagonalize H within each group of columns, in place. Returns the rotations. Collective.

    This parts the levels at σ ± δ that a filter cannot tell apart. H is taken less the shift, or else the target.
    """
    rotations = []
    for start, stop in pairwise(groups):
        rotations.append(job.system.ritz_rotation(basis, start, stop, job.target if shift is None else shift))
        basis.rotate(start, rotations[-1])
    return rotations


def undo_rayleigh_ritz(basis: Vectors, groups: Sequence[int], rotations: Sequence[Array]) -> None:
    for start, rotation in zip(groups, rotations, strict=False):
        basis.rotate(start, np.linalg.inv(rotation))


def measure_columns(job: Job, basis: Vectors, start: int, stop: int) -> Array:
    """Two rows: the levels of these columns, and their residuals. Collective."""
    return np.hstack([job.system.measure(block, job.target) for block, _ in blocks_of(basis, start, stop)])


def first_of_nearest(levels: Array, nev: int, target: float | None) -> int:
    """Where the nev nearest start among ascending levels; without a target, the nev that are central by index.

    A window gains by moving up one level if the target lies above the midpoint of the level that it drops and the
    one that it takes. No distance is formed, so a target may be far away, or infinite. A tie goes to the lower level.
    """
    if target is None:
        return (len(levels) - nev) // 2
    return int(np.searchsorted(levels[: len(levels) - nev] / 2 + levels[nev:] / 2, target))


def nearest(energies: Array, nev: int, target: float) -> Array:
    """The indices of the nev nearest, or of all if there are fewer, in ascending order of energy."""
    ascending, nev = np.argsort(energies, kind="stable"), min(nev, len(energies))
    first = first_of_nearest(energies[ascending], nev, target)
    return ascending[first : first + nev]


def next_to(energies: Array, nev: int, target: float, side: int) -> Array:
    """As `nearest`, among the levels on one side: at or above the target if `side` is 1, and below it if −1."""
    own = np.flatnonzero((energies >= target) == (side > 0))
    return own[nearest(energies[own], nev, target)]
