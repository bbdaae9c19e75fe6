"""From a running Lanczos search to a snapshot, and back. Both collective."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...parallel.collective import on_root
from ..krylov.basis import Basis
from ..krylov.lanczos import BlockLanczos, LanczosState
from ..krylov.projection import Projection
from ..resumable import Checkpoint
from .filtered import FilteredSearch
from .snapshot import Snapshot


def snapshot_of(search: FilteredSearch, lanczos: BlockLanczos, width: int) -> Snapshot:
    job = search.job
    rows, columns, values = lanczos.projection.entries()
    return Snapshot(
        **job.state_fields(),
        target=job.target,
        order=search.polynomial.order,
        block_size=search.block_size,
        expected_vectors=search.expected_vectors,
        window_is_resolved=search.window_is_resolved,
        searches=search.searches,
        found=search.found,
        draws=search.random.drawn,
        width=width,
        steps=lanczos.steps,
        reorthogonalizations=lanczos.reorthogonalizations,
        follow_up=lanczos.follow_up,
        projection_size=lanczos.projection.size,
        projection_rows=rows,
        projection_columns=columns,
        projection_values=values,
        coupling=lanczos.coupling,
    )


def restore(saved: Snapshot, checkpoint: Checkpoint, basis: Basis, capacity: int) -> LanczosState:
    """Fills the empty basis. If memory is now too short for it, a thick restart shrinks it as it is read."""
    if basis.scalar.kind != "c":  # a complex PETSc saves even a real H's numbers as complex
        saved = replace(saved, projection_values=saved.projection_values.real, coupling=saved.coupling.real)
    entries = saved.projection_rows, saved.projection_columns, saved.projection_values
    projection, coupling = Projection.from_entries(saved.projection_size, *entries), saved.coupling
    locked, saved_size = len(saved.found), len(saved.found) + projection.size
    combinations = None
    if saved_size > capacity:
        kept = capacity - locked - 4 * saved.width
        values, combinations = on_root(basis.layout.comm, lambda: _leading_pairs(projection, coupling, kept))
        coupling = coupling @ combinations[projection.size - coupling.shape[1] :]
        projection = Projection(values)

    pending, first = [np.empty((basis.layout.local_size, 0), basis.scalar)], 0
    for block in checkpoint.saved_vectors(basis.layout):
        cuts = np.clip([locked - first, saved_size - first], 0, block.shape[1])
        locked_part, lanczos_part, pending_part = np.split(block, cuts, axis=1)
        basis.append(locked_part)
        if combinations is None:
            basis.append(lanczos_part)
        elif lanczos_part.shape[1]:
            while basis.size < locked + projection.size:
                basis.append(np.zeros((basis.layout.local_size, 1)))
            row = max(first - locked, 0)
            basis.add_to_columns(locked, lanczos_part, combinations[row : row + lanczos_part.shape[1]])
        pending.append(pending_part.copy())
        first += block.shape[1]
    basis.unchanged = first if combinations is None else locked
    block = np.asfortranarray(np.hstack(pending))
    return LanczosState(projection, block, coupling, saved.steps, saved.reorthogonalizations, saved.follow_up)


def _leading_pairs(projection: Projection, coupling: Array, count: int) -> tuple[Array, Array]:
    values, vectors, _ = projection.ritz_pairs(coupling)
    return values[:count], vectors[:, :count].copy()
