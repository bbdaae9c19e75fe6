"""The method dense: LAPACK on rank 0."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...filtering.bounds import Bounds
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import on_every_rank
from ..request.footprint import dense_bytes
from ..request.options import Options
from ..request.prepared import Prepared
from ..steps.job import Job, Pairs, is_blurred
from ..steps.nearest import first_of_nearest, next_to
from ..steps.ritz import measure
from .lapack import Tridiagonalized, require_accurate

_COLUMNS_AT_ONCE = 64


def solve_dense(prepared: Prepared, options: Options) -> tuple[Job, Pairs]:
    """The whole spectrum comes first, so the job has exact bounds. Collective."""
    prepared.require_room("dense", options)
    hamiltonian, comm = prepared.hamiltonian, prepared.problem.comm
    with prepared.monitor.phase("LAPACK"):
        reduced = reduce_on_root(hamiltonian)
        levels = comm.bcast(reduced and reduced.levels)
        job = prepared.job(options, Bounds(float(levels[0]), float(levels[-1])))
        first, count = _window(job, levels) if options.within is None else _interval(prepared, options.within, levels)
        whole = on_every_rank(comm, lambda: reduced.vectors(first, count) if reduced else None)
        reduced = None
        return job, _checked(job, levels[first : first + count].copy(), hamiltonian.layout.scatter(whole))


def reduce_on_root(hamiltonian: Hamiltonian) -> Tridiagonalized | None:
    matrix = _gather(hamiltonian)
    return on_every_rank(hamiltonian.layout.comm, lambda: None if matrix is None else Tridiagonalized(matrix))


def _window(job: Job, levels: Array) -> tuple[int, int]:
    """The index of the first wanted level, and how many there are."""
    nev = job.options.nev
    if job.options.side:
        chosen = next_to(levels, nev, job.target, job.options.side)
        return int(chosen.min(initial=len(levels))), len(chosen)
    if job.options.target == "median":
        job.target = float(np.median(levels))
        return first_of_nearest(levels, nev, None), nev
    return first_of_nearest(levels, nev, job.target), nev


def _interval(prepared: Prepared, within: tuple[float, float], levels: Array) -> tuple[int, int]:
    """As `_window`."""
    low, high = map(prepared.units.inward, within)
    first = int(levels.searchsorted(low))
    count = int(levels.searchsorted(high, "right")) - first
    require_room_for_vectors(prepared, count)
    return first, count


def require_room_for_vectors(prepared: Prepared, count: int) -> None:
    """For an interval, whose levels are counted only after the reduction. Collective."""
    size, backend = prepared.problem.size, prepared.hamiltonian.backend
    needed = dense_bytes(size, count, backend) - dense_bytes(size, 0, backend)
    prepared.memory.require_on_one_rank(needed, f"forming {count} eigenvectors by dense", "Use --method band.")


def _checked(job: Job, values: Array, vectors: Array) -> Pairs:
    residuals = np.zeros(len(values))
    for first in range(0, len(values), _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        energies, least = measure(job.hamiltonian, vectors[:, columns])
        residuals[columns] = np.hypot(least, energies - values[columns])  # for the values that are reported
    require_accurate(residuals, job.bounds.half_width, job.options.tolerance)
    pairs = Pairs(values, residuals, vectors)
    if is_blurred(job, pairs):
        job.monitor.warn("the largest entries of H blur these levels; --method shift-invert resolves them")
    return pairs


def _gather(hamiltonian: Hamiltonian) -> Array | None:
    layout = hamiltonian.layout
    if hamiltonian.is_stored:
        parts = layout.comm.gather(hamiltonian.local_rows())
        return None if parts is None else sparse.vstack(parts).toarray(order="F")
    matrix = (
        np.empty((layout.size,) * 2, complex if hamiltonian.is_complex else float, "F")
        if layout.comm.rank == 0
        else None
    )
    for first in range(0, layout.size, _COLUMNS_AT_ONCE):
        width = min(_COLUMNS_AT_ONCE, layout.size - first)
        columns = layout.gather(hamiltonian.apply(np.eye(layout.local_size, width, layout.start - first)))
        if matrix is not None and columns is not None:
            matrix[:, first : first + width] = columns if hamiltonian.is_complex else columns.real
    return matrix
