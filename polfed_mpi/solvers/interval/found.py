"""The pairs of the finished slices, in memory or in the scratch folder. All collective."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ...arrays import Array
from ...errors import SolverError
from ...parallel.collective import on_root, summed
from ..band.scratch import new_store
from ..request.options import Options
from ..request.prepared import Prepared
from ..steps.job import Job, Pairs
from ..steps.ritz import measure_basis

CURE = "Use --scratch DIR, to keep them on a disk; or choose a narrower --interval. `spectrum` gives the levels alone."
_NEIGHBOURS = 2000  # an overlap is a residual over a distance, so vectors further back are orthogonal as they come
_SLIGHT = 1e-8  # overlaps whose squares are lost in rounding
_SAME_VECTOR = 0.25  # of a squared length


class Found:
    def __init__(self, prepared: Prepared, options: Options, expected: int) -> None:
        layout, scalar = prepared.hamiltonian.layout, prepared.hamiltonian.backend.scalar
        self._prepared, self._in_memory = prepared, not options.scratch
        self._vector_bytes = layout.size * scalar.itemsize
        self.values, self.residuals = np.empty((2, 0))
        fitting = max(prepared.memory.left(), 0) // self._vector_bytes if self._in_memory else layout.size
        self.store = new_store(layout, scalar, min(fitting, layout.size), max(expected, 1), options.scratch)

    def append(self, vectors: Array) -> None:
        total = self.store.size + vectors.shape[1]
        if self._in_memory:
            # The store cannot grow, even if more memory has come free since it was made.
            needed = vectors.shape[1] * self._vector_bytes if total <= self.store.capacity else np.inf
            if needed > self._prepared.memory.left():
                raise SolverError(f"the interval holds {total} pairs or more, whose vectors outgrow the memory. {CURE}")
        self.store.append(vectors)

    def add(self, job: Job, pairs: Pairs) -> None:
        """The next slice, made orthogonal to those before it."""
        first, (values, residuals, vectors) = self.store.size, pairs
        self.append(vectors)
        if first and len(values):
            with job.monitor.phase("joining slices"):
                start = max(first - _NEIGHBOURS, 0)
                self._orthogonalize(first, start, first)
                if job.is_unitary and start:  # around the circle, the first slice may be a neighbour too
                    self._orthogonalize(first, 0, min(start, _NEIGHBOURS))
                measured = measure_basis(job.hamiltonian, self.store, self.store.size, first, job.target)
            if not measured[1].max() <= job.residual_limit:
                raise SolverError("joining two slices raised a residual above the tolerance; try a smaller --tol")
            values, residuals = self._prepared.units.pairs_outward(*measured)
        self.values, self.residuals = np.r_[self.values, values], np.r_[self.residuals, residuals]

    def _orthogonalize(self, first: int, start: int, stop: int) -> None:
        """The vectors from `first` on, against those from start to stop."""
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
        if not self.store.size:
            return Pairs(self.values, self.residuals, np.empty((self.store.layout.local_size, 0)))
        order = np.argsort(self.values, kind="stable")  # measuring again may swap the copies of a level
        return Pairs(self.values[order], self.residuals[order], self.store.release(order))

    def close(self) -> None:
        self.store.close()


def _restoring_lengths(overlaps: Array) -> Array:
    identity = np.eye(overlaps.shape[1])
    return solve_triangular(cholesky(identity - overlaps.conj().T @ overlaps), identity)
