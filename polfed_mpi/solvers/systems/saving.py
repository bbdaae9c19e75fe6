"""What a solve asks of the checkpoint that keeps its state. All collective."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ...arrays import Array
from ...errors import Stopped
from ...filtering.bounds import Bounds
from ...models.hamiltonian import Hamiltonian
from ...parallel.layout import RandomBlocks, RowLayout
from ...parallel.monitor import Monitor
from ..vectors.store import Columns
from .scales import Units


@dataclass(kw_only=True)
class SavedState:
    """A method's state without its vectors. It does not depend on the ranks, and its field names are in the format."""

    method: ClassVar[str]  # that goes on from it
    step_name: ClassVar[str]

    bounds: Bounds
    steps: int
    details: dict[str, Any]  # the report so far, and the keys of `Saving.header`
    matvecs: int
    phase_seconds: dict[str, float]

    @property
    def units(self) -> Units:
        return Units(*self.details.get("units", ()))


@dataclass
class Finished:
    """A result that has passed its checks, without its eigenvectors. The field names are part of the file format."""

    values: Array
    residuals: Array
    columns: int  # the eigenvectors that are saved: all or none
    are_complex: bool
    info: dict[str, Any]


class Checkpoint(Protocol):
    """Takes a state with its basis and a pending block, and gives them back."""

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        """The saved basis and then its pending block, a few columns at a time."""

    def is_due(self, basis: Columns) -> bool: ...

    def save(self, state: SavedState, basis: Columns, pending: Array, pending_joins: bool = True) -> str | None:
        """Returns a warning if this save or the one before it failed. The last good one then stands.

        `pending_joins` if the pending block will be the basis's next columns, and so need not be written again.
        """

    def last_save_failed(self) -> bool:
        """Waits for the disk, if need be."""


class Saving(NamedTuple):
    """A solve's checkpoint, what it held at the start, and the count of earlier runs for the report."""

    checkpoint: Checkpoint
    saved: SavedState | None
    resumes: int = 0
    resumed_matvecs: int = 0

    @property
    def report(self) -> dict[str, int]:
        return {"resumes": self.resumes, "resumed_matvecs": self.resumed_matvecs}

    def header(self, units: Units) -> dict[str, Any]:
        """What the format keeps among a state's details, beside the method's own report."""
        return self.report | {"units": list(units)}


class Saver:
    """Saves a method's run when that is due, and never twice at one point. Without a checkpoint it does nothing.

    `state` returns the state and the pending block. `mark` returns what changes whenever they do.
    """

    def __init__(
        self, checkpoint: Checkpoint | None, monitor: Monitor, basis: Columns,
        state: Callable[[], tuple[SavedState, Array]], mark: Callable[[], Hashable], *, pending_joins: bool,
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
        """Save before a stop passes on."""
        try:
            yield
        except Stopped:
            if self._checkpoint and self._checkpoint.last_save_failed():
                self._saved = None  # the disk may have been cleared since
            self.save()
            raise


def fingerprint(hamiltonian: Hamiltonian) -> Array:
    """A few numbers that tell operators apart, also those that have no entries to checksum."""
    probes = RandomBlocks(hamiltonian.layout, 5).draw(2)
    images = hamiltonian.apply(probes)
    unit = max(hamiltonian.layout.comm.allgather(np.abs(images).max(initial=0.0))) or 1.0  # squares could overflow
    return np.r_[unit * hamiltonian.layout.norms(images / unit), hamiltonian.layout.inner(probes, images).ravel()]
