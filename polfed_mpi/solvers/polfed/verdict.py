"""A look at the Ritz pairs of the filter: has Lanczos finished, must it restart, or should it go on?"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..krylov.lanczos import BlockLanczos

# The check for missing levels runs off the kept vectors, and is the quicker the further they reach below the window.
_GOOD_ENOUGH = 0.01  # residual over distance below the window, at which a rough vector holds no wanted level
_SPARE_SHARE, _SPARE_VECTORS = 0.08, 32  # kept beyond the wanted ones at most, since each must be formed
_RESTART_SHARE = 0.45  # of the unwanted pairs survive a thick restart; about half is the usual compromise


class Verdict(NamedTuple):
    worst: float  # the largest residual among the wanted Ritz pairs
    values: Array = np.empty(0)  # if done: of the converged pairs; at a restart: of the kept ones
    vectors: Array = np.empty((0, 0))
    done: bool = False


class RitzPairs:
    """The eigenpairs of T in descending order. Those at or above `level` are wanted."""

    def __init__(self, lanczos: BlockLanczos, level_given: Callable[[Array], float]) -> None:
        self.values, self._vectors, self._residuals = lanczos.projection.ritz_pairs(lanczos.coupling)
        self.level = level_given(self.values)
        self.wanted = int((self.values >= self.level).sum())
        self.worst = float(self._residuals[: self.wanted].max(initial=0.0))

    def finish(self, accuracy: float) -> Verdict:
        """Keeps the converged pairs, and some rougher ones after them."""
        converged = _leading(self._residuals <= accuracy)
        rough = _leading((self._residuals <= _GOOD_ENOUGH * (self.level - self.values))[self.wanted :])
        kept = min(max(converged, self.wanted + rough), int((1 + _SPARE_SHARE) * self.wanted) + _SPARE_VECTORS)
        return Verdict(self.worst, self.values[: min(converged, kept)], self._vectors[:, :kept].copy(), done=True)

    def converged_values(self, accuracy: float) -> Array:
        return self.values[self._converged(accuracy)]

    def has_converged_down_to(self, value: float, accuracy: float) -> bool:
        return bool((self._residuals[self.values > value] <= accuracy).all())

    def finish_early(self, accuracy: float) -> Verdict:
        """Keeps the wanted pairs that have converged. The check will tell whether the others matter."""
        kept = self._converged(accuracy)
        return Verdict(self.worst, self.values[kept], self._vectors[:, kept], done=True)

    def _converged(self, accuracy: float) -> Array:
        return np.flatnonzero(self._residuals[: self.wanted] <= accuracy)

    def restart(self, missing: int, most: int) -> Verdict:
        """Keeps the wanted pairs, or the `missing` best ones, and a share of the rest: `most` in all."""
        needed = min(max(self.wanted, missing), most)
        kept = min(needed + int(_RESTART_SHARE * (len(self.values) - needed)), most)
        return Verdict(self.worst, self.values[:kept], self._vectors[:, :kept].copy())


def _leading(flags: Array) -> int:
    """How many flags are set before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())
