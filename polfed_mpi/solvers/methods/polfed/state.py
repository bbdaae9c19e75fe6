"""POLFED's state between two Lanczos steps, and the way back from it to a running recurrence."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ....arrays import Array
from ....parallel.collective import on_root
from ...steps.lanczos import BlockLanczos, LanczosState, Projection
from ...systems.saving import Checkpoint, SavedState
from ...vectors.basis import KrylovBasis
from .search import FilteredSearch


@dataclass(kw_only=True)
class PolfedState(SavedState):
    method: ClassVar[str] = "polfed"
    step_name: ClassVar[str] = "Lanczos step"

    target: float
    # The search
    order: int
    block_size: int
    expected_vectors: int
    window_is_resolved: bool
    searches: int
    found: Array
    draws: int
    # Its Lanczos run
    width: int
    reorthogonalizations: int
    follow_up: bool
    projection_size: int
    projection_rows: Array
    projection_columns: Array
    projection_values: Array
    coupling: Array

    @property
    def round(self) -> int:
        """The format keeps this and the next with the report."""
        return int(self.details.get("rounds", 1))

    @property
    def tightening(self) -> float:
        return float(self.details.get("tightening", 1.0))


def state_of(search: FilteredSearch, lanczos: BlockLanczos, width: int) -> PolfedState:
    job = search.job
    rows, columns, values = lanczos.projection.entries()
    return PolfedState(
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


def restore_lanczos(saved: PolfedState, checkpoint: Checkpoint, basis: KrylovBasis, capacity: int) -> LanczosState:
    """Fill the empty basis. If memory is now too short for it, a thick restart shrinks it as it is read. Collective."""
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
