"""What a solve needs of the checkpoint that keeps its state."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Protocol, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import Stopped
from ..models.hamiltonian import Hamiltonian
from ..parallel.layout import RandomBlocks, RowLayout
from .band.state import BandState
from .moments.state import MomentState
from .monitor import Monitor
from .polfed.snapshot import Snapshot
from .steps.vectors import Vectors

State: TypeAlias = Snapshot | BandState | MomentState


class Checkpoint(Protocol):
    """All methods are collective."""

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        """The snapshot's basis and then its pending block, a few columns at a time."""

    def is_due(self, basis: Vectors) -> bool: ...

    def save(self, snapshot: State, basis: Vectors, pending: Array, pending_joins: bool = True) -> str | None:
        """Returns a warning if this save or the one before it failed. The last good one then stands.

        `pending_joins` if the pending block will be the basis's next columns, and so need not be written again.
        """

    def last_save_failed(self) -> bool:
        """Waits for the disk, if need be."""


class Saver:
    """Saves a method's run when that is due, and never twice at one point. Without a checkpoint it does nothing.

    `state` returns the state and the pending block. `mark` returns what changes whenever they do. All collective.
    """

    def __init__(
        self, checkpoint: Checkpoint | None, monitor: Monitor, basis: Vectors, state: Callable[[], tuple[State, Array]],
        mark: Callable[[], Hashable], *, pending_joins: bool,
    ) -> None:  # fmt: skip
        self._checkpoint, self._monitor, self._basis, self._pending_joins = checkpoint, monitor, basis, pending_joins
        self._state, self._mark = state, mark
        self._saved: Hashable = None

    def note_saved(self) -> None:
        """The run has just been read from the checkpoint."""
        self._saved = self._mark()

    def save_if_due(self) -> None:
        if self._checkpoint and self._checkpoint.is_due(self._basis):
            self.save()

    def save(self) -> None:
        if not self._checkpoint or self._saved == self._mark():
            return
        with self._monitor.phase("checkpoint"):
            state, pending = self._state()
            if trouble := self._checkpoint.save(state, self._basis, pending, self._pending_joins):
                self._monitor.warn(trouble)  # the run may yet finish in time, or the disk be cleared
        self.note_saved()

    @contextmanager
    def saving_on_stop(self) -> Iterator[None]:
        try:
            yield
        except Stopped:
            if self._checkpoint and self._checkpoint.last_save_failed():
                self._saved = None  # the disk may have been cleared since
            self.save()
            raise


def fingerprint(hamiltonian: Hamiltonian) -> Array:
    """Tells operators apart, also those that have no entries to checksum. Collective."""
    probes = RandomBlocks(hamiltonian.layout, 5).draw(2)
    images = hamiltonian.apply(probes)
    unit = max(hamiltonian.layout.comm.allgather(np.abs(images).max(initial=0.0))) or 1.0  # squares could overflow
    return np.r_[unit * hamiltonian.layout.norms(images / unit), hamiltonian.layout.inner(probes, images).ravel()]
