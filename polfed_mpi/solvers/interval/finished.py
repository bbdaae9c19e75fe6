"""The pairs of the finished slices, and the one checkpoint that they share with the running slice. All collective."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ...arrays import Array
from ...errors import SolverError
from ...parallel.collective import on_root, summed
from ...parallel.layout import RowLayout
from ..request.options import Options
from ..steps.ritz import measure_columns
from ..systems.saving import Checkpoint, SavedState
from ..systems.system import Job, Pairs, System
from ..vectors.store import Columns
from .slices import Slice

_NEIGHBOURS = 2000  # an overlap is a residual over a distance, so vectors further back are orthogonal as they come
_SLIGHT = 1e-8  # overlaps whose squares are lost in rounding
_SAME_VECTOR = 0.25  # of a squared length
_KEY = "sweep"  # in a state's details. It and the names under it are part of the checkpoint's format.
_CURE = "Use --scratch DIR, to keep them on a disk; or choose a narrower --interval. `spectrum` gives the levels alone."


class FinishedSlices:
    """Holds their vectors, in memory or in the scratch folder. `expected` is about their final number, or 0."""

    def __init__(self, system: System, options: Options, expected: float) -> None:
        layout, scalar, room = system.hamiltonian.layout, system.hamiltonian.backend.scalar, system.room(options)
        self._system, self._in_memory = system, not options.scratch
        self._vector_bytes = layout.size * scalar.itemsize
        self.values, self.residuals = np.empty((2, 0))
        least, purpose = (
            max(int(expected - math.sqrt(expected)), 0),
            f"keeping the interval's {expected:.0f} or so eigenvectors",
        )
        if self._in_memory and least:
            system.memory.require(least * self._vector_bytes, purpose, _CURE)
        fitting = max(system.memory.left(), 0) // self._vector_bytes if self._in_memory else layout.size
        self.store = room.new_store(layout, scalar, least, purpose, capacity=min(fitting, layout.size))

    def append(self, vectors: Array) -> None:
        """Add vectors to the store, or give up if they outgrow the memory."""
        total = self.store.size + vectors.shape[1]
        if self._in_memory:
            # The store cannot grow, even if more memory has come free since it was made.
            needed = vectors.shape[1] * self._vector_bytes if total <= self.store.capacity else np.inf
            if needed > self._system.memory.left():
                raise SolverError(
                    f"the interval holds {total} pairs or more, whose vectors outgrow the memory. {_CURE}"
                )
        self.store.append(vectors)

    def add(self, job: Job, pairs: Pairs) -> None:
        """Add the next slice, made orthogonal to those before it."""
        first, (values, residuals, vectors) = self.store.size, pairs
        self.append(vectors)
        if first and len(values):
            with job.monitor.phase("joining slices"):
                start = max(first - _NEIGHBOURS, 0)
                self._orthogonalize(first, start, first)
                if (
                    self._system.problem.is_unitary and start
                ):  # around the circle, the first slice may be a neighbour too
                    self._orthogonalize(first, 0, min(start, _NEIGHBOURS))
                measured = measure_columns(job, self.store, first, self.store.size)
            if not measured[1].max() <= job.residual_limit:
                raise SolverError("joining two slices raised a residual above the tolerance; try a smaller --tol")
            values, residuals = self._system.units.pairs_outward(*measured)
        self.values, self.residuals = np.r_[self.values, values], np.r_[self.residuals, residuals]

    def _orthogonalize(self, first: int, start: int, stop: int) -> None:
        """Orthogonalize the vectors from `first` on against those from start to stop."""
        store = self.store

        def overlaps_here() -> Array:
            total = np.zeros((stop - start, store.size - first), store.scalar)
            for rows in store.row_chunks():
                total += store.read(start, stop, rows).conj() @ store.read(first, store.size, rows).T
            return total

        def subtract() -> None:
            for rows in store.row_chunks():
                store.write(
                    first, store.read(first, store.size, rows) - overlaps.T @ store.read(start, stop, rows), rows
                )

        overlaps = summed(store.layout.comm, store.together(overlaps_here))
        if (np.abs(overlaps) ** 2).sum() > _SAME_VECTOR:
            raise SolverError("the levels are too inaccurate to tell two slices apart; use a smaller --tol")
        store.together(subtract)
        if np.abs(overlaps).max() > _SLIGHT:
            store.rotate(first, on_root(store.layout.comm, lambda: _restoring_lengths(overlaps)))

    def release(self) -> Pairs:
        """Hand over all pairs, in ascending order."""
        if not self.store.size:
            return Pairs(self.values, self.residuals, np.empty((self.store.layout.local_size, 0)))
        order = np.argsort(self.values, kind="stable")  # measuring again may swap the copies of a level
        return Pairs(self.values[order], self.residuals[order], self.store.release(order))

    def close(self) -> None:
        self.store.close()


def _restoring_lengths(overlaps: Array) -> Array:
    """The triangle that makes vectors orthonormal again, once these overlaps are taken from them."""
    identity = np.eye(overlaps.shape[1])
    return solve_triangular(cholesky(identity - overlaps.conj().T @ overlaps), identity)


class SliceCheckpoint:
    """Puts the finished vectors first, and shows the running slice only its own."""

    def __init__(self, whole: Checkpoint, finished: FinishedSlices, piece: Slice, slices: int) -> None:
        self._whole, self._finished = whole, finished
        self.piece, self.slices = piece, slices  # the running one, and how many came before it
        self._own_vectors: Iterator[Array] = iter(())

    @staticmethod
    def slice_in(saved: SavedState) -> tuple[Slice, int]:
        """The running slice of a saved state, and how many came before it."""
        return Slice(*saved.details[_KEY]["slice"]), saved.details[_KEY]["slices"]

    def resume(self, saved: SavedState) -> None:
        """Reads the finished slices back, and takes them out of the state."""
        sweep, earlier = saved.details.pop(_KEY), self._finished
        earlier.values, earlier.residuals = np.array(sweep["values"]), np.array(sweep["residuals"])
        self._own_vectors = self._whole.saved_vectors(earlier.store.layout)
        while (missing := len(earlier.values) - earlier.store.size) > 0:
            finished, own = np.hsplit(next(self._own_vectors), [missing])
            earlier.append(finished)
            if own.shape[1]:
                self._own_vectors = chain([own], self._own_vectors)
        earlier.store.unchanged = earlier.store.size

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        return self._own_vectors

    def _joined(self, basis: Columns) -> Columns:
        return _Joined(self._finished.store, basis)

    def is_due(self, basis: Columns) -> bool:
        return self._whole.is_due(self._joined(basis))

    def save(self, state: SavedState, basis: Columns, pending: Array, pending_joins: bool = True) -> str | None:
        sweep: dict[str, Any] = {"slice": list(self.piece), "slices": self.slices}
        sweep |= {"values": self._finished.values, "residuals": self._finished.residuals}
        state = replace(state, details=state.details | {_KEY: sweep})
        return self._whole.save(state, self._joined(basis), pending, pending_joins)

    def last_save_failed(self) -> bool:
        return self._whole.last_save_failed()


class _Joined:
    """Two sets of vectors as one, as far as a checkpoint looks at them."""

    def __init__(self, front: Columns, back: Columns) -> None:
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
