"""What a solve needs of the checkpoint that keeps its state."""

from collections.abc import Iterator
from typing import Protocol, TypeAlias

import numpy as np

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.layout import RandomBlocks, RowLayout
from .band.state import BandState
from .polfed.snapshot import Snapshot
from .vectors import Vectors

State: TypeAlias = Snapshot | BandState


class Checkpoint(Protocol):
    """All methods are collective."""

    def saved_snapshot(self, fingerprint: Array) -> State | None:
        """What an earlier run left, if it was for the operator with this fingerprint."""

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        """The snapshot's basis and then its pending block, a few columns at a time."""

    def is_due(self, basis: Vectors) -> bool: ...

    def save(self, snapshot: State, basis: Vectors, pending: Array, pending_joins: bool = True) -> str | None:
        """Returns a warning if this save or the one before it failed. The last good one then stands.

        `pending_joins` if the pending block will be the basis's next columns, and so need not be written again.
        """

    def last_save_failed(self) -> bool:
        """Waits for the disk, if need be."""


def fingerprint(hamiltonian: Hamiltonian) -> Array:
    """Tells operators apart, also those that have no entries to checksum. Collective."""
    probes = RandomBlocks(hamiltonian.layout, 5).draw(2)
    images = hamiltonian.apply(probes)
    unit = max(hamiltonian.layout.comm.allgather(np.abs(images).max(initial=0.0))) or 1.0  # squares could overflow
    return np.r_[unit * hamiltonian.layout.norms(images / unit), hamiltonian.layout.inner(probes, images).ravel()]
