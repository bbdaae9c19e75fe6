"""POLFED's state between two Lanczos steps, and what a solve needs of the checkpoint that keeps it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...arrays import Array
from ...filtering.bounds import Bounds
from ...models.hamiltonian import Hamiltonian
from ...parallel.layout import RandomBlocks, RowLayout
from ..krylov.basis import Basis


@dataclass
class Snapshot:
    """All but the vectors. Nothing here depends on the ranks, and the field names are part of the file format."""

    fingerprint: Array
    bounds: Bounds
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
    steps: int
    reorthogonalizations: int
    follow_up: bool
    projection_size: int
    projection_rows: Array
    projection_columns: Array
    projection_values: Array
    coupling: Array
    # For the report
    details: dict[str, Any]
    matvecs: int
    phase_seconds: dict[str, float]


class Checkpoint(Protocol):
    """All methods are collective."""

    def saved_snapshot(self, fingerprint: Array) -> Snapshot | None:
        """What an earlier run left, if it was for the operator with this fingerprint."""

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        """The snapshot's basis and then its pending block, a few columns at a time."""

    def is_due(self, basis: Basis) -> bool: ...

    def save(self, snapshot: Snapshot, basis: Basis, pending: Array) -> str | None:
        """Returns a warning if this save or the one before it failed. The last good one then stands."""

    def last_save_failed(self) -> bool:
        """Waits for the disk, if need be."""


def fingerprint(hamiltonian: Hamiltonian) -> Array:
    """Tells operators apart, also those that have no entries to checksum. Collective."""
    probes = RandomBlocks(hamiltonian.layout, 5).draw(2)
    images = hamiltonian.apply(probes)
    unit = max(hamiltonian.layout.comm.allgather(np.abs(images).max(initial=0.0))) or 1.0  # squares could overflow
    return np.r_[unit * hamiltonian.layout.norms(images / unit), hamiltonian.layout.inner(probes, images).ravel()]
