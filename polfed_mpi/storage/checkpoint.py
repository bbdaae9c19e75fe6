"""A solve's checkpoint folder: whose it is, and the vectors' way to and from rank 0."""

import math
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.choice import choose_backend
from ..errors import InputError, PolfedError, SolverError, Stopped
from ..filtering.bounds import Bounds
from ..models.problem import Problem
from ..parallel.collective import on_root
from ..parallel.layout import RowLayout
from ..parallel.stop import StopRequest
from ..solvers.band.design import Band
from ..solvers.band.state import BandState
from ..solvers.moments.options import SpectrumOptions
from ..solvers.moments.state import MomentState
from ..solvers.options import Options
from ..solvers.polfed.snapshot import Snapshot
from ..solvers.resumable import State
from ..solvers.vectors import Vectors
from ..units import format_bytes
from . import checkpoint_files as files
from .atomic import make_folder, write_failure
from .lock import FolderLock
from .pacing import Pace

_BYTES_AT_ONCE = 8 << 20
_SPECTRUM_VECTORS = 20  # the room that its blocks, moments and levels take at least


def _identity(problem: Problem, options: Options) -> dict[str, Any]:
    """What must stay the same for a solve to go on. The ranks, grid, threads and memory may change."""
    is_spectrum = isinstance(options, SpectrumOptions)
    asked = ("nev", "target", "energy_density", "precision", "order", "cutoff", "block_size")
    return {
        # The two kernels round H̃ differently, and moments feel even that.
        "spectrum": options.kernel if is_spectrum else None,
        "interval": options.interval and list(options.interval),
        "size": problem.size,
        "matrix_checksum": problem.checksum,
        "tol": options.tolerance,
        **{name: getattr(options, name) for name in asked},
    }


@contextmanager
def open_checkpoint(
    folder: Path, problem: Problem, options: Options, stop: StopRequest, save_every: float | None = None
) -> Iterator["FolderCheckpoint"]:
    """Holds the folder's lock. Collective."""
    checkpoint = FolderCheckpoint(folder, problem, options, stop, save_every)
    try:
        checkpoint.open()
        yield checkpoint
    except Stopped as cause:
        raise checkpoint.explain(cause) from None
    finally:
        checkpoint.close()


class FolderCheckpoint:
    """Methods are collective, unless they say otherwise."""

    def __init__(
        self, folder: Path, problem: Problem, options: Options, stop: StopRequest, save_every: float | None
    ) -> None:
        self._folder, self._comm, self._stop, self._pace = folder, problem.comm, stop, Pace(save_every)
        self._identity = _identity(problem, options)
        self._scalar = self._stored_scalar = choose_backend(options.backend, problem.is_complex).scalar
        if problem.has_time_reversal and not self._identity["spectrum"]:  # its eigenvectors are real
            self._scalar = self._stored_scalar = np.dtype(float)
        self._least_vectors = (
            0 if options.interval else _SPECTRUM_VECTORS if self._identity["spectrum"] else options.nev
        )
        self._lock: FolderLock | None = None
        self._state: files.State | None = None  # on the disk for certain
        self._unflushed: files.State | None = None
        self._reused_columns = 0  # of the first, that the latest save left as they were
        self._background = ThreadPoolExecutor(1)
        self._flush: Future[None] | None = None
        self._trouble: str | None = None  # with the latest save
        self._has_advanced = False

    @property
    def _vector_bytes(self) -> int:
        return int(self._identity["size"] * self._stored_scalar.itemsize)

    @property
    def _width(self) -> int:
        return max(1, _BYTES_AT_ONCE // self._vector_bytes)

    def open(self) -> None:
        self._state, self._stored_scalar = on_root(self._comm, lambda: (self._open_on_root(), self._stored_scalar))
        self._identity["scalars"] = self._stored_scalar.name

    def _open_on_root(self) -> files.State | None:
        make_folder(self._folder)
        try:
            self._lock = FolderLock(self._folder)
            free = shutil.disk_usage(self._folder).free
        except OSError as error:
            raise InputError(f"cannot write in {self._folder}: {error.strerror}") from None
        state = files.read_state(self._folder)
        if state is not None:
            self._require_same_problem(state.identity)
            # A real H has real vectors on any back end, but a complex PETSc stores them as complex.
            self._stored_scalar = np.dtype(state.identity["scalars"])
            files.require_panels(self._folder, state.panels, self._vector_bytes)
        elif (least := self._least_vectors * self._vector_bytes) > free:
            raise InputError(
                f"the checkpoint will take over {format_bytes(least)}, and the disk of {self._folder} has "
                f"{format_bytes(free)} free"
            )
        files.remove_unused(self._folder)
        return state

    def _require_same_problem(self, saved: dict[str, Any]) -> None:
        for name, here in self._identity.items():
            if (there := saved.get(name)) != here:
                if name == "matrix_checksum":
                    raise self._another_problem("its Hamiltonian differs")
                if name == "spectrum" and None in (there, here):
                    raise self._another_problem(f"it was made by {'spectrum' if there else 'solve'}")
                name = "the kernel" if name == "spectrum" else name
                there, here = ("not given" if value is None else value for value in (there, here))
                raise self._another_problem(f"{name} is {there} there and {here} here")

    def _another_problem(self, difference: str) -> InputError:
        return InputError(
            f"{self._folder} holds the checkpoint of another problem: {difference}. "
            "Choose another folder, or delete it."
        )

    def saved_snapshot(self, fingerprint: Array) -> State | None:
        if self._state is None:
            return None
        facts = self._state.facts
        if np.abs(facts["fingerprint"] - fingerprint).max() > 1e-11 * np.abs(fingerprint).max():
            raise self._another_problem("its Hamiltonian differs")
        fields: dict[str, Any] = facts | {"bounds": Bounds(**facts["bounds"])}
        if "band" in fields:
            fields["band"] = Band(**fields["band"])
        return _kind_of(facts)(**fields)

    def saved_vectors(self, layout: RowLayout) -> Iterator[Array]:
        for panel in self._panels():
            blocks = files.read_panel(self._folder, panel, layout.size, self._stored_scalar, self._width)
            for _ in range(math.ceil(panel.columns / self._width)):
                read: list[Array] = []
                on_root(self._comm, partial(_take_next, blocks, read))
                yield _as_scalars(layout.scatter(read[0] if read else None), self._scalar)

    def _panels(self) -> list[files.PanelFile]:
        return self._state.panels if self._state else []

    def _valid_panels(self, basis: Vectors) -> tuple[list[files.PanelFile], int]:
        """Those that hold only columns which have not changed since, and the number of these."""
        ends = np.cumsum([0, *(panel.columns for panel in self._panels())])
        count = int(np.searchsorted(ends, basis.unchanged, side="right")) - 1
        return self._panels()[:count], int(ends[count])

    def is_due(self, basis: Vectors) -> bool:
        unsaved = max(0, basis.size - basis.unchanged)
        if self._comm.rank == 0:  # which alone knows the disk's speed
            self._stop.saving_seconds = 2 * self._pace.seconds_to_write(unsaved * self._vector_bytes)
        disk_is_busy = self._flush is not None and not self._flush.done()
        return bool(self._comm.bcast(self._pace.is_due(disk_is_busy)))

    def save(self, snapshot: State, basis: Vectors, pending: Array, pending_joins: bool = True) -> str | None:
        started = time.monotonic()
        earlier_trouble = self._settle()
        if self._trouble:  # what the failed save wrote is gone
            basis.unchanged = min(basis.unchanged, self._reused_columns)
        panels, first = self._valid_panels(basis)
        self._reused_columns = first
        end = basis.size + pending.shape[1]
        # A pending block that the next save replaces has a file of its own, so that the basis's files can stay.
        cuts = sorted({first, max(first, min(basis.unchanged, end)), end if pending_joins else basis.size, end})
        writers = [files.PanelWriter(self._folder, start) for start in cuts[:-1]]
        try:
            self._on_root(self._require_lock)
            for writer, span in zip(writers, pairwise(cuts), strict=True):
                for block in self._blocks(*span, basis, pending):
                    self._on_root(partial(writer.append, basis.layout.gather(_as_scalars(block, self._stored_scalar))))
        except SolverError as error:
            self._tidy()
            self._pace.note_failure()
            self._trouble = str(error)
            return f"{self._trouble}; {self._contents()}"
        panels += self._comm.bcast([writer.panel for writer in writers])
        self._unflushed = files.State(self._identity, panels, asdict(snapshot))
        basis.unchanged, self._stop.saving_seconds = end if pending_joins else basis.size, 0.0
        if self._comm.rank == 0:
            self._flush = self._background.submit(self._commit, writers, self._unflushed, started)
        self._pace.note_save(time.monotonic() - started)
        return earlier_trouble and f"{earlier_trouble}; {self._contents()}"

    def last_save_failed(self) -> bool:
        self._settle()
        return self._trouble is not None

    def _blocks(self, first: int, end: int, basis: Vectors, pending: Array) -> Iterator[Array]:
        stop = min(end, basis.size)
        for start in range(first, stop, self._width):
            yield basis.columns(start, min(start + self._width, stop))
        for start in range(max(0, first - basis.size), end - basis.size, self._width):
            yield pending[:, start : min(start + self._width, end - basis.size)]

    def _commit(self, writers: list[files.PanelWriter], state: files.State, started: float) -> None:
        """On a thread of rank 0, so that the solve does not wait for the disk."""
        try:
            for writer in writers:
                writer.flush()
            self._require_lock()
            files.write_state(self._folder, state)
            columns = sum(writer.panel.columns for writer in writers)
            self._pace.note_speed(columns * self._vector_bytes, time.monotonic() - started)
        finally:
            self._tidy()

    def _settle(self) -> str | None:
        """Waits for the last save to reach the disk, and returns why if it did not."""
        state, self._unflushed = self._unflushed, None
        if state is None:
            return None
        try:
            self._on_root(lambda: self._flush and self._flush.result())
            self._state, self._trouble, self._has_advanced = state, None, True
        except SolverError as error:
            self._trouble = str(error)
        return self._trouble

    def _on_root(self, work: Callable[[], object]) -> None:
        def guarded() -> None:
            try:
                work()
            except OSError as error:
                raise write_failure(self._folder, error) from None

        on_root(self._comm, guarded)

    def _require_lock(self) -> None:
        assert self._lock is not None
        self._lock.require_held()

    def _tidy(self, everything: bool = False) -> None:
        """Not collective. Leaves the folder alone if another job has taken it."""
        if self._lock is not None:
            with suppress(SolverError, InputError, OSError):
                self._lock.require_held()
                if everything:
                    (self._folder / files.STATE_NAME).unlink(missing_ok=True)
                files.remove_unused(self._folder)

    def _contents(self) -> str:
        if self._state is None:
            return "nothing is saved yet"
        kind = _kind_of(self._state.facts)
        return f"{self._folder} holds the solve up to {kind.step_name} {self._state.facts['steps']}"

    def explain(self, cause: Stopped) -> PolfedError:
        self._settle()
        if self._trouble:  # not a Stopped, or a script would requeue the job for ever
            return SolverError(f"{cause}, but {self._trouble}; {self._contents()}")
        idle = ", and this run got no further" if self._state and not self._has_advanced else ""
        return Stopped(f"{cause}; {self._contents()}{idle}. Run the same command to go on.")

    def discard(self) -> None:
        """Once the result is safe. Not collective."""
        self._background.shutdown()
        self._tidy(everything=True)

    def close(self) -> None:
        """Not collective."""
        self._background.shutdown()
        if self._lock is not None:
            self._lock.release()
            with suppress(OSError):
                self._folder.rmdir()  # if it is empty


def _kind_of(facts: dict[str, Any]) -> type[State]:
    return BandState if "band" in facts else MomentState if "moment_count" in facts else Snapshot


def _as_scalars(block: Array, scalar: np.dtype[Any]) -> Array:
    return (block if scalar.kind == "c" else block.real).astype(scalar, copy=False)


def _take_next(blocks: Iterator[Array], read: list[Array]) -> None:
    """Returns nothing, as `on_root` would send it to every rank."""
    read.append(next(blocks))
