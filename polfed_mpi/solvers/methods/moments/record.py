"""The state of a whole spectrum's run: the moments so far, the levels that are settled, and how that is saved."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ....arrays import Array
from ....parallel.layout import RowLayout
from ...systems.saving import Checkpoint, SavedState, Saver
from ...systems.system import Job
from .costs import first_degree
from .measure import Coordinates, Measure
from .settled import Levels, Settled
from .sources import Kind, MomentSource
from .survey import degree_for

_ROOM = 2  # pages cost nothing until they are written, and so a record that is continued need not move


@dataclass(kw_only=True)
class MomentState(SavedState):
    method: ClassVar[str] = "moments"
    step_name: ClassVar[str] = "step"

    block_size: int
    moment_count: int
    goal: int
    stalls: int
    open: Array  # the stretches of angle that are not settled
    angles: Array
    errors: Array
    amplitudes: Array
    traced: int
    traces: Array


class MomentRecord:
    """A checkpoint sees it as the vectors into which its numbers are cut, and so writes each number once."""

    def __init__(self, layout: RowLayout, coordinates: Coordinates, is_mirrored: bool) -> None:
        self.layout, self.coordinates, self._is_root = layout, coordinates, layout.comm.rank == 0
        self._table = np.empty((0, coordinates.count), float if is_mirrored else complex)
        self._row_length = coordinates.count * (1 if is_mirrored else 2)
        self.count = self.unchanged = 0

    def reserve(self, count: int) -> None:
        if self._is_root and count > len(self._table):
            table = np.empty((_ROOM * count, self.coordinates.count), self._table.dtype)
            table[: self.count] = self._table[: self.count]
            self._table = table

    def append(self, moments: Array) -> None:
        self.reserve(self.count + len(moments))
        if self._is_root:
            rows = self.coordinates.of(moments)
            self._table[self.count : self.count + len(rows)] = rows if np.iscomplexobj(self._table) else rows.real
        self.count += len(moments)

    def measure(self, most_moments: int | None = None) -> Measure:
        """The spectral measure of the moments so far, or of the first few. On rank 0."""
        return Measure(self._table[: self.count][:most_moments], self.coordinates)

    def first_two(self) -> Array:
        """The first two moments, as matrices. Collective."""
        return self.layout.comm.bcast(self.coordinates.matrices(self._table[:2].real) if self._is_root else None)

    @property
    def _numbers(self) -> Array:
        return self._table[: self.count].view(float).reshape(-1)

    @property
    def size(self) -> int:
        """The vectors that are full."""
        return self.count * self._row_length // self.layout.size

    def columns(self, start: int, stop: int) -> Array:
        """These vectors; zeros fill the one after the full ones. Collective."""
        if not self._is_root:
            return self.layout.scatter(None)
        whole = np.zeros((stop - start, self.layout.size))
        numbers = self._numbers[start * self.layout.size : stop * self.layout.size]
        whole.reshape(-1)[: len(numbers)] = numbers
        return self.layout.scatter(whole.T)

    def restore(self, count: int, saved: Iterator[Array]) -> Array:
        """Reads `count` moments from their vectors, and returns the vectors that follow. Collective."""
        self.reserve(count)
        self.count, first, rest = count, 0, []
        for block in saved:
            own, other = np.hsplit(block, [max(0, self.size + 1 - first)])
            if (whole := self.layout.gather(own.real)) is not None:
                numbers = self._numbers[first * self.layout.size :][: whole.size]
                numbers[:] = whole.T.reshape(-1)[: len(numbers)]
            first += block.shape[1]
            rest.append(other.copy())
        self.unchanged = self.size
        return np.hstack(rest)


class MomentRun:
    """The work on one start block, new or resumed. Rank 0 holds the moments and the levels. All collective."""

    def __init__(self, job: Job, source: MomentSource, block_size: int) -> None:
        self.job, self.source, self.block_size, self.comm = job, source, block_size, job.layout.comm
        self.kind = kind = Kind.of(job.workload)
        self.record = MomentRecord(job.layout, Coordinates(block_size, kind.has_imaginary), kind.is_mirrored)
        self.settled = Settled.nothing(kind.is_mirrored, block_size)
        self.goal = self.steps_for(first_degree(block_size))  # the step at which to look for levels next
        self.stalls = 0  # the looks in a row that should have sufficed
        self.peak_density = float(job.details.get("density", 0.0))  # of the smooth density, once that is known
        self.batches = 0  # of bands that have been solved
        self.traced, self.traces = 0, np.zeros(3)  # unit vectors, and their share of the traces
        self.saver = Saver(job.checkpoint, job.monitor, self.record, self._state, self._mark, pending_joins=False)
        saved, job.saved = job.saved, None
        if job.checkpoint and isinstance(saved, MomentState) and saved.steps:
            self._resume(job.checkpoint, saved)
        else:
            self.record.append(source.zeroth[None])

    def steps_for(self, degree: float) -> int:
        return math.ceil(degree / self.kind.moments_per_step)

    @property
    def planned_steps(self) -> int:
        return self.steps_for(degree_for(self.peak_density, self.block_size))

    def pause(self) -> None:
        """Save if that is due, and stop if asked to."""
        self.saver.save_if_due()
        if self.job.hamiltonian.stop_if_asked:
            self.job.hamiltonian.stop_if_asked()

    def _resume(self, checkpoint: Checkpoint, saved: MomentState) -> None:
        with self.job.monitor.phase("checkpoint"):
            terms = self.record.restore(saved.moment_count, checkpoint.saved_vectors(self.job.layout))
        self.source.restore(saved.steps, terms, self.record.first_two())
        levels = Levels(saved.angles, saved.errors, saved.amplitudes)
        self.settled = Settled(self.kind.is_mirrored, [(low, high) for low, high in saved.open], [levels])
        self.goal, self.stalls, self.traced, self.traces = saved.goal, saved.stalls, saved.traced, saved.traces
        self.saver.note_saved()

    def _mark(self) -> tuple[int, ...]:
        return self.source.steps, self.goal, self.batches, self.traced

    def _state(self) -> tuple[MomentState, Array]:
        record = self.record
        state = MomentState(
            **self.job.state_fields(),
            block_size=self.block_size,
            steps=self.source.steps,
            moment_count=record.count,
            goal=self.goal,
            stalls=self.stalls,
            open=np.reshape(self.settled.open, (-1, 2)),
            **self.settled.levels._asdict(),
            traced=self.traced,
            traces=self.traces,
        )
        return state, np.hstack([record.columns(record.size, record.size + 1), self.source.terms()])
