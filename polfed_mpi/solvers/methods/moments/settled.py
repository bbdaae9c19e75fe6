"""The levels accepted so far, and the stretches of angle that are still open. Needs no MPI."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....arrays import Array

Stretch = tuple[float, float]
TURN = 2 * np.pi
_CUT = -3.0  # where the circle of phases is opened: not at π or another angle that a symmetry may single out


class Levels(NamedTuple):
    angles: Array
    errors: Array
    amplitudes: Array  # a row X†u for each

    def only(self, which: Array) -> "Levels":
        return Levels(*(array[which] for array in self))

    @property
    def weights(self) -> Array:
        """|X†u|², which is about the block size."""
        return np.linalg.norm(self.amplitudes, axis=1) ** 2


def joined(parts: list[Levels]) -> Levels:
    """These levels together, in ascending order."""
    levels = Levels(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    return levels.only(np.argsort(levels.angles, kind="stable"))


def without(stretches: list[Stretch], low: float, high: float) -> list[Stretch]:
    """The stretches, less the one from low to high."""
    sides = (side for start, end in stretches for side in ((start, min(end, low)), (max(start, high), end)))
    return [(start, end) for start, end in sides if start < end]


def clear_of(angles: Array, end: float, step: float) -> float:
    """`end`, moved the way of `step` until no angle is within about that distance."""
    while len(near := angles[np.abs(angles - end) < 0.99 * abs(step)]):
        end = float(near.max() if step > 0 else near.min()) + step
    return end


@dataclass
class Settled:
    """Each angle is settled once, by one band. Stretches end away from all levels, so none is lost or doubled."""

    is_mirrored: bool
    open: list[Stretch]  # ascending
    _parts: list[Levels]

    @classmethod
    def nothing(cls, is_mirrored: bool, block_size: int) -> "Settled":
        whole = (0.0, np.pi) if is_mirrored else (_CUT, _CUT + TURN)
        return cls(is_mirrored, [whole], [Levels(np.empty(0), np.empty(0), np.empty((0, block_size)))])

    @property
    def levels(self) -> Levels:
        if len(self._parts) > 1:
            self._parts = [joined(self._parts)]
        return self._parts[0]

    @property
    def _turns(self) -> tuple[float, ...]:
        return (0.0,) if self.is_mirrored else (-TURN, 0.0, TURN)

    def reduced(self, angle: float) -> float:
        """The same point of the circle, within the stretches' range."""
        return angle if self.is_mirrored else (angle - _CUT) % TURN + _CUT

    def settle(self, low: float, high: float, levels: Levels) -> None:
        """Take the levels in open stretches between low and high, and close those. `levels` has all that lie there."""
        for turn in self._turns:
            angles = levels.angles + turn
            is_open = np.searchsorted(np.ravel(self.open), angles, side="right") % 2 == 1
            is_taken = is_open & (low <= levels.angles) & (levels.angles < high)
            if is_taken.any():
                self._parts.append(levels._replace(angles=angles).only(is_taken))
            self.open = without(self.open, low + turn, high + turn)

    def reopen(self, low: float, high: float, clearance: float) -> None:
        """Forget the levels in this stretch."""
        first, last = Settled.nothing(self.is_mirrored, 0).open[0]
        for turn in self._turns:
            angles = self.levels.angles
            start = max(first, clear_of(angles, low + turn, -clearance))
            end = min(last, clear_of(angles, high + turn, clearance))
            if start < end:
                self._parts = [self.levels.only((angles < start) | (angles >= end))]
                self.open = sorted([*without(self.open, start, end), (start, end)])
