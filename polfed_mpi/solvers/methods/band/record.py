"""The band method's state: the snapshots with their sketches, or the eigenvectors that replace them."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from ....arrays import Array
from ....parallel.layout import RandomBlocks
from ...systems.saving import Checkpoint, SavedState, Saver
from ...vectors.store import Store
from .recurrence import Recurrence

_START_SEED = 8


@dataclass(kw_only=True)
class BandState(SavedState):
    """Between two strides, or once the eigenvectors are formed."""

    method: ClassVar[str] = "band"
    step_name: ClassVar[str] = "recurrence step"

    target: float
    band: dict[str, Any]  # the fields of a Band
    stored: int  # vectors; the recurrence's terms follow them
    is_formed: bool  # they are eigenvectors, and no longer snapshots


class BandRecord:
    """Starts a recurrence or resumes it, holds what it yields, and saves that when it is due. All collective."""

    def __init__(self, recurrence: Recurrence, store: Store) -> None:
        self.recurrence, self.store, self.band = recurrence, store, recurrence.band
        self.job = job = recurrence.filters.job
        self.sketches: list[Array] = []  # one for each snapshot
        self.is_formed = False
        self.saver = Saver(job.checkpoint, job.monitor, store, self._state, self._mark, pending_joins=False)
        if job.checkpoint and isinstance(job.saved, BandState):
            with job.monitor.phase("checkpoint"):
                self._resume(job.checkpoint, job.saved)
            job.saved = None
        else:
            block = RandomBlocks(job.layout, _START_SEED).draw(self.band.block_size) / np.sqrt(job.layout.size)
            recurrence.start(np.ascontiguousarray(block, store.scalar))

    @property
    def snapshots(self) -> int:
        return self.store.size // self.band.block_size

    @property
    def most_snapshots(self) -> int:
        return self.store.capacity // (self.band.together * self.band.block_size) * self.band.together

    def add(self, snapshots: list[tuple[Array, Array]]) -> None:
        for snapshot, sketch in snapshots:
            self.store.append(snapshot)
            self.sketches.append(sketch)

    def finish(self) -> None:
        """Free all but the store, whose snapshots are about to become eigenvectors."""
        self.recurrence.finish()
        self.sketches, self.is_formed = [], True

    def _resume(self, checkpoint: Checkpoint, saved: BandState) -> None:
        store, recurrence, width = self.store, self.recurrence, self.band.block_size
        pending = [np.empty((store.layout.local_size, 0), store.scalar)]
        for block in checkpoint.saved_vectors(store.layout):
            stored, rest = np.hsplit(block if store.scalar.kind == "c" else block.real, [saved.stored - store.size])
            store.append(stored)
            pending.append(rest.copy())
        store.unchanged, recurrence.steps, self.is_formed = store.size, saved.steps, saved.is_formed
        if saved.is_formed:
            recurrence.finish()
        else:
            terms = np.hstack(pending)
            recurrence.restore([np.ascontiguousarray(term) for term in np.hsplit(terms, terms.shape[1] // width)])
            for first in range(0, store.size, width):
                self.sketches.append(recurrence.sketch_of(np.ascontiguousarray(store.columns(first, first + width))))
        self.saver.note_saved()

    def _mark(self) -> tuple[int, bool]:
        return self.recurrence.steps, self.is_formed

    def _state(self) -> tuple[BandState, Array]:
        state = BandState(
            **self.job.state_fields(),
            steps=self.recurrence.steps,
            target=self.job.target,
            band=asdict(self.band),
            stored=self.store.size,
            is_formed=self.is_formed,
        )
        return state, np.hstack([np.empty((self.store.layout.local_size, 0)), *self.recurrence.save()])
