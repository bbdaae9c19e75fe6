"""One checkpoint for all slices: the finished vectors come first, and the running slice sees only its own."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, cast

import numpy as np

from ...arrays import Array
from ...parallel.layout import RowLayout
from ..resumable import Checkpoint, State
from ..steps.vectors import Vectors
from .found import Found
from .slices import Slice

_KEY = "sweep"  # in a state's details. It and the names under it are part of the checkpoint's format.


class SliceCheckpoint:
    """All methods are collective."""

    def __init__(self, whole: Checkpoint, found: Found, piece: Slice, slices: int) -> None:
        self._whole, self._found = whole, found
        self.piece, self.slices = piece, slices  # the running one, and how many came before it
        self._own_vectors: Iterator[Array] = iter(())

    @staticmethod
    def slice_in(saved: State) -> tuple[Slice, int]:
        return Slice(*saved.details[_KEY]["slice"]), saved.details[_KEY]["slices"]

    def take_up(self, saved: State) -> None:
        """Reads the finished slices back, and takes them out of the state."""
        sweep, found = saved.details.pop(_KEY), self._found
        found.values, found.residuals = np.array(sweep["values"]), np.array(sweep["residuals"])
        self._own_vectors = self._whole.saved_vectors(found.store.layout)
        while (missing := len(found.values) - found.store.size) > 0:
            finished, own = np.hsplit(next(self._own_vectors), [missing])
            found.append(finished)
            if own.shape[1]:
                self._own_vectors = chain([own], self._own_vectors)
        found.store.unchanged = found.store.size

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        return self._own_vectors

    def _joined(self, basis: Vectors) -> Vectors:
        return cast(Vectors, _Joined(self._found.store, basis))

    def is_due(self, basis: Vectors) -> bool:
        return self._whole.is_due(self._joined(basis))

    def save(self, snapshot: State, basis: Vectors, pending: Array, pending_joins: bool = True) -> str | None:
        sweep: dict[str, Any] = {"slice": list(self.piece), "slices": self.slices}
        sweep |= {"values": self._found.values, "residuals": self._found.residuals}
        snapshot = replace(snapshot, details=snapshot.details | {_KEY: sweep})
        return self._whole.save(snapshot, self._joined(basis), pending, pending_joins)

    def last_save_failed(self) -> bool:
        return self._whole.last_save_failed()


class _Joined:
    """Two sets of vectors as one, as far as a checkpoint looks at them."""

    def __init__(self, front: Vectors, back: Vectors) -> None:
        self._front, self._back = front, back
        self.layout, self.size = back.layout, front.size + back.size

    @property
    def unchanged(self) -> int:
        return self._front.unchanged + (self._back.unchanged if self._front.unchanged == self._front.size else 0)

    @unchanged.setter
    def unchanged(self, count: int) -> None:
        self._front.unchanged, self._back.unchanged = min(count, self._front.size), max(count - self._front.size, 0)

    def columns(self, start: int, stop: int) -> Array:
        cut = self._front.size
        parts = [self._front.columns(start, min(stop, cut))] if start < cut else []
        return np.hstack(parts + ([self._back.columns(max(start - cut, 0), stop - cut)] if stop > cut else []))
