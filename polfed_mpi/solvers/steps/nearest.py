"""Which levels are "the nev nearest the target". Every method decides it here."""

import numpy as np

from ...arrays import Array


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
