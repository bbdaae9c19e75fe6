"""Step 1: the ends of the spectrum, and the map of H onto [−1, 1]."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..arrays import Array
from ..errors import SolverError
from ..models.hamiltonian import Hamiltonian
from ..parallel.collective import on_root
from ..parallel.layout import RandomBlocks

_ACCURACY = 1e-9  # of an end's residual, in standard deviations of the spectrum
_ROUNDING = 1e-14
_FIRST_LOOK = 8
_MOST_STEPS = 2000  # a crowded end is then known to about 1e-5 of the width


class SpectrumEscaped(Exception):
    """A Chebyshev polynomial grew, so a level lies outside the padded bounds."""


@dataclass(frozen=True)
class Bounds:
    lowest: float
    highest: float
    uncertainty: float = 0.0
    # Lanczos bounds lie inside the spectrum. The same padding on both sides leaves the middle alone.
    padding: float = 0.002

    @property
    def middle(self) -> float:
        return (self.lowest + self.highest) / 2

    @property
    def magnitude(self) -> float:
        return max(abs(self.lowest), abs(self.highest))

    @property
    def half_width(self) -> float:
        """The unit of tolerances. A multiple of the identity has no width, so its size stands in."""
        half_width = (self.highest - self.lowest) / 2
        return half_width if half_width > 1e-14 * self.magnitude else self.magnitude or 1.0

    @property
    def scale(self) -> float:
        """H̃ = (H − middle) / scale."""
        return self.half_width * (1 + self.padding) + self.uncertainty

    def rescaled(self, energy: Any) -> Any:
        return np.clip((energy - self.middle) / self.scale, -1.0, 1.0)

    def padded_end(self, end: int) -> float:
        """The energy that maps to `end`, which is −1 or 1."""
        return self.middle + end * self.scale

    def widened(self) -> "Bounds":
        if self.padding > 4:
            raise SolverError("the filter grows however far the spectral bounds are padded: is H Hermitian?")
        return replace(self, padding=8 * self.padding)


def find_bounds(hamiltonian: Hamiltonian, accuracy: float = _ACCURACY) -> Bounds:
    """Both ends from one Lanczos run. It needs no basis, as lost orthogonality only repeats levels. Collective."""
    layout = hamiltonian.layout
    current = RandomBlocks(layout, 1).draw(1)
    current /= layout.norms(current)
    previous, next_look = np.zeros_like(current), _FIRST_LOOK
    centres: list[float] = []
    links = [0.0]
    ends = [_End(0.0, np.inf)] * 2
    while True:
        image = hamiltonian.apply(current) - links[-1] * previous
        centres.append(float(layout.column_dots(current, image)[0]))
        image -= centres[-1] * current
        links.append(float(layout.norms(image)[0]))
        mean, spread = centres[0], links[1]
        if spread <= _ROUNDING * abs(mean):
            return Bounds(mean, mean)
        tolerance = max(accuracy * spread, _ROUNDING * abs(mean))
        if len(centres) == next_look or links[-1] <= tolerance:
            latest = on_root(layout.comm, partial(_ritz_ends, np.array(centres) - mean, np.array(links[1:])))
            # A copy of a converged end spoils its residual for a while, so the first good one stands.
            ends = [old if old.residual <= tolerance else new for old, new in zip(ends, latest, strict=True)]
            worst = max(end.residual for end in ends)
            if worst <= tolerance or len(centres) >= _MOST_STEPS:
                return Bounds(mean + ends[0].value, mean + ends[1].value, max(worst, tolerance))
            next_look = min(len(centres) + max(_FIRST_LOOK, len(centres) // 8), _MOST_STEPS)
        current, previous = image / links[-1], current


class _End(NamedTuple):
    value: float
    residual: float


def _ritz_ends(centres: Array, links: Array) -> list[_End]:
    if len(centres) == 1:
        return [_End(centres[0], links[0])] * 2
    unit, ends = links.max(), []
    for index in (0, len(centres) - 1):
        values, vectors = eigh_tridiagonal(centres / unit, links[:-1] / unit, select="i", select_range=(index, index))
        ends.append(_End(float(unit * values[0]), float(links[-1] * abs(vectors[-1, 0]))))
    return ends
