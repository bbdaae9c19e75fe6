"""A solve's checkpoint folder: when and what it saves, and what a failed save means."""

import errno
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends.choice import choose_backend
from ...errors import InputError, PolfedError, SolverError, Stopped
from ...files.atomic import write_failure
from ...models.problem import Problem
from ...parallel.collective import on_root
from ...parallel.layout import RowLayout
from ...parallel.stop import StopRequest
from ...solvers.request.options import Options
from ...solvers.result import Eigenpairs
from ...solvers.systems.saving import Finished, SavedState
from ...solvers.vectors.store import Columns
from ...units import format_bytes
from . import files, states
from .identity import identity_of, require_same_operator, require_same_request
from .keeper import Keeper, Pace
from .panels import Eigenvectors, columns_held, gathered, scattered
from .saves import Recovery, Saves

_SPECTRUM_VECTORS = 20  # the room that its blocks, moments and levels take at least


@contextmanager
def open_checkpoint(
    folder: Path, problem: Problem, options: Options, stop: StopRequest, save_every: float | None = None,
    needs_vectors: bool = True,
) -> Iterator["FolderCheckpoint"]:  # fmt: skip
    """Holds the folder's lock. A finished solve is saved with its eigenvectors if it `needs_vectors`. Collective."""
    checkpoint = FolderCheckpoint(folder, problem, options, stop, save_every, needs_vectors)
    try:
        checkpoint.open()
        yield checkpoint
    except Stopped as cause:
        raise checkpoint.explain(cause) from None
    finally:
        checkpoint.close()


class FolderCheckpoint:
    """Saves a solve in a folder, and gives it back. Methods are collective, unless they say otherwise."""

    def __init__(
        self, folder: Path, problem: Problem, options: Options, stop: StopRequest, save_every: float | None,
        needs_vectors: bool,
    ) -> None:  # fmt: skip
        self.folder, self._comm, self._stop, self._pace = folder, problem.comm, stop, Pace(save_every)
        self._identity, self._keeper = identity_of(problem, options), Keeper(folder)
        self._needs_vectors = needs_vectors and not self._identity["spectrum"]
        self._fingerprint: Array = np.empty(0)
        self._result: Eigenvectors | None = None
        self.measured: dict[str, Array] = {}
        self._scalar = self._stored_scalar = choose_backend(options.backend, problem.is_complex).scalar
        if problem.has_time_reversal and not self._identity["spectrum"]:  # its eigenvectors are real
            self._scalar = self._stored_scalar = np.dtype(float)
        self._least_vectors = (
            0 if options.interval else _SPECTRUM_VECTORS if self._identity["spectrum"] else options.nev
        )
        self._state: files.StateFile | None = None  # on the disk for certain
        self._unflushed: files.StateFile | None = None
        self._reused_columns = 0  # of the first, that the latest save left as they were
        self._trouble: str | None = None  # with the latest save
        self._has_advanced = False

    @property
    def _vector_bytes(self) -> int:
        return int(self._identity["size"] * self._stored_scalar.itemsize)

    def open(self) -> None:
        on_root(self._comm, self._open_on_root)

    def _open_on_root(self) -> None:
        """Take the lock, and refuse what can be refused before the matrix is assembled."""
        free = self._keeper.open()
        if state := self._keeper.saves.newest():
            require_same_request(self.folder, state.identity, self._identity)
        elif (least := self._least_vectors * self._vector_bytes) > free:
            raise InputError(
                f"the checkpoint will take over {format_bytes(least)}, and the disk of {self.folder} has "
                f"{format_bytes(free)} free"
            )

    def saved_state(self, fingerprint: Array) -> SavedState | Finished | None:
        self._fingerprint = fingerprint
        recovery: Recovery = on_root(self._comm, partial(self._keeper.saves.recover, self._suits))
        self._state = recovery.state
        if recovery.damage:
            outcome = f"Going back: {self._contents()}" if self._state else "No save is sound: the solve starts afresh"
            self._warn(f"the checkpoint is damaged: {recovery.damage}. {outcome}. {recovery.set_aside}".rstrip(". "))
        if self._state is None:
            return None
        # A real H has real vectors on any back end, but a complex PETSc stores them as complex.
        self._stored_scalar, facts = np.dtype(self._state.identity["scalars"]), self._state.facts
        if states.is_finished(facts):
            self._scalar, self.measured = self._stored_scalar, states.observables_in(facts)
        return states.state_in(facts)

    def _suits(self, state: files.StateFile) -> bool:
        """Whether this run can go on from the save. Raises if it belongs to another problem. On rank 0."""
        require_same_request(self.folder, state.identity, self._identity)
        require_same_operator(self.folder, state, self._identity, self._fingerprint)
        lacks_vectors = states.is_finished(state.facts) and state.facts["columns"] < len(state.facts["values"])
        return not (lacks_vectors and self._needs_vectors)

    def _warn(self, text: str) -> None:
        """Warn on rank 0, even in a sweep, whose solves are otherwise silent. Not collective."""
        if self._comm.rank == 0:
            warnings.warn(text, RuntimeWarning, stacklevel=2)

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        return scattered(self.folder, self._panels(), layout, self._stored_scalar, self._scalar)

    def _panels(self) -> list[files.PanelFile]:
        return self._state.panels if self._state else []

    def _valid_panels(self, basis: Columns) -> tuple[list[files.PanelFile], int]:
        """The saved panels whose columns have not changed since, and the number of those columns."""
        ends = np.cumsum([0, *(panel.columns for panel in self._panels())])
        count = int(np.searchsorted(ends, basis.unchanged, side="right")) - 1
        return self._panels()[:count], int(ends[count])

    def is_due(self, basis: Columns) -> bool:
        unsaved = max(0, basis.size - basis.unchanged)
        if self._comm.rank == 0:  # which alone knows the disk's speed
            self._stop.saving_seconds = 2 * self._pace.seconds_to_write(unsaved * self._vector_bytes)
        return bool(self._comm.bcast(self._pace.is_due(self._keeper.is_busy)))

    def save(self, state: SavedState, basis: Columns, pending: Array, pending_joins: bool = True) -> str | None:
        return self._save(asdict(state), basis, pending, pending_joins)

    def _save(self, facts: dict[str, Any], basis: Columns, pending: Array, pending_joins: bool) -> str | None:
        """Write the columns that have changed, and begin to commit a state that names them."""
        started = time.monotonic()
        earlier_trouble = self._settle()
        if self._trouble:  # what the failed save wrote is gone
            basis.unchanged = min(basis.unchanged, self._reused_columns)
        panels, first = self._valid_panels(basis)
        self._reused_columns = first
        end = basis.size + pending.shape[1]
        # A pending block that the next save replaces has a file of its own, so that the basis's files can stay.
        cuts = sorted({first, max(first, min(basis.unchanged, end)), end if pending_joins else basis.size, end})
        try:
            writers = self._write_panels(basis, pending, cuts, replaced=self._panels()[len(panels) :])
        except SolverError as error:
            self._keeper.as_owner(Saves.tidy)
            self._trouble = str(error)
            if self._has_made_room():
                return self._save(facts, basis, pending, pending_joins)
            self._pace.note_failure()
            return f"{self._trouble}; {self._contents()}"
        panels += self._comm.bcast([writer.panel for writer in writers])
        identity = self._identity | {"scalars": self._stored_scalar.name}
        self._unflushed = files.StateFile(identity, panels, {"fingerprint": self._fingerprint} | facts)
        basis.unchanged, self._stop.saving_seconds = end if pending_joins else basis.size, 0.0
        if self._comm.rank == 0:
            written = sum(writer.panel.columns for writer in writers) * self._vector_bytes
            self._keeper.begin_commit(
                writers, self._unflushed, lambda: self._pace.note_speed(written, time.monotonic() - started)
            )
        self._pace.note_save(time.monotonic() - started)
        return earlier_trouble and f"{earlier_trouble}; {self._contents()}"

    def _write_panels(
        self, basis: Columns, pending: Array, cuts: list[int], replaced: list[files.PanelFile]
    ) -> list[files.PanelWriter]:
        """A file for the columns between each two cuts. They count for nothing until a state names them."""
        writers = [files.PanelWriter(self.folder, start) for start in cuts[:-1]]
        self._on_root(self._keeper.require_lock)
        self._keeper.as_owner(lambda saves: saves.before_replacing(replaced))
        for writer, span in zip(writers, pairwise(cuts), strict=True):
            for whole in gathered(basis, pending, *span, self._stored_scalar):
                self._on_root(partial(writer.append, whole))
        return writers

    def _has_made_room(self) -> bool:
        """Drop the earlier saves if the disk is full, and say whether there were any. The next one matters more."""
        is_full = str(self._trouble).endswith(tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT))))
        return bool(self._comm.bcast(is_full and self._keeper.as_owner(Saves.make_room)))

    def make_room(self) -> None:
        """Drop the earlier saves, before the eigenvectors are written once more as the result."""
        self._settle()
        if self.holds_result:
            self._keeper.as_owner(Saves.make_room)

    @property
    def holds_result(self) -> bool:
        """Whether the latest save is the finished solve. Not collective."""
        return self._state is not None and states.is_finished(self._state.facts)

    def save_result(self, pairs: Eigenpairs, only_if_due: bool = False) -> None:
        if self._result is None:
            self._result = self._take_eigenvectors(pairs)
        vectors, basis = self._result.array, self._result
        if only_if_due and not self.is_due(basis):
            return
        kind = vectors.shape[1], bool(np.iscomplexobj(vectors))
        finished = Finished(pairs.values, pairs.residuals, *kind, pairs.info)
        self._save(states.facts_of(finished, self.measured), basis, vectors[:, :0], True)
        if self.last_save_failed():
            self._warn(f"{self._trouble}; {self._contents()}")

    def _take_eigenvectors(self, pairs: Eigenpairs) -> Eigenvectors:
        self._settle()
        result = Eigenvectors(pairs._layout, pairs.vectors if self._needs_vectors else pairs.vectors[:, :0])
        if self.holds_result and self._state and self._state.facts["columns"] == result.size:
            result.unchanged = result.size
        elif result.array.dtype == self._stored_scalar:
            result.unchanged = columns_held(self._panels(), result, self._stored_scalar)
        else:  # as for a unitary, whose search is real and whose eigenvectors are not
            self._stored_scalar = result.array.dtype
        self._reused_columns = result.unchanged
        return result

    def last_save_failed(self) -> bool:
        self._settle()
        return self._trouble is not None

    def _settle(self) -> str | None:
        """Waits for the last save to reach the disk, and returns why if it did not."""
        state, self._unflushed = self._unflushed, None
        if state is None:
            return None
        try:
            self._on_root(self._keeper.await_commit)
            self._state, self._trouble, self._has_advanced = state, None, True
        except SolverError as error:
            self._trouble = str(error)
            self._has_made_room()
        return self._trouble

    def _on_root(self, work: Callable[[], object]) -> None:
        def guarded() -> None:
            try:
                work()
            except OSError as error:
                raise write_failure(self.folder, error) from None

        on_root(self._comm, guarded)

    def _contents(self) -> str:
        return f"{self.folder} holds {states.in_words(self._state.facts)}" if self._state else "nothing is saved yet"

    def explain(self, cause: Stopped) -> PolfedError:
        """The error for a stop, which says what the folder holds."""
        self._settle()
        if self._trouble:  # not a Stopped, or a script would requeue the job for ever
            return SolverError(f"{cause}, but {self._trouble}; {self._contents()}")
        idle = ", and this run got no further" if self._state and not self._has_advanced else ""
        return Stopped(f"{cause}; {self._contents()}{idle}. Run the same command to go on.")

    def discard(self) -> None:
        """Delete all saves, once the result is safe. Not collective."""
        self._keeper.discard()

    def close(self) -> None:
        """Wait for the disk, and release the folder. Not collective."""
        self._keeper.close()
