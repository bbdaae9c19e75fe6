"""Applies polynomials of H̃ to distributed blocks, on a process grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ..arrays import Array
from ..models.hamiltonian import FunctionHamiltonian, Hamiltonian
from ..parallel.collective import summed
from ..parallel.grid import ProcessGrid
from ..parallel.runtime import MPI
from .bounds import Bounds, SpectrumEscaped
from .kernel import BlockFormat
from .kernel_stepper import KernelStepper
from .plain_steppers import FunctionStepper, PlainStepper, Term

T = TypeVar("T")
_ENTRIES_AT_ONCE = 1.5e8  # about a tenth of a second in C, after which Python sees signals again
_CALLS_BETWEEN_MEETINGS = 10  # agreeing on a stop makes column groups wait for each other


class Stepper(Protocol):
    """Holds the current and previous terms of a recurrence, for up to `columns` vectors."""

    columns: int

    def twin(self) -> "Stepper":
        """One for more columns, which shares the matrix. It must be loaded first."""

    def load(self, current: list[Array], previous: list[Array] | None = None) -> None:
        """Start from these terms, each in a piece for each rank of the row part. The previous is zero by default."""

    def advance(self, steps: Array) -> None:
        """For each row (a, b, c): next = (a H̃ + b) current + c previous."""

    def overlaps(self) -> tuple[float, float]:
        """This rank's share of ⟨current, current⟩ and Re ⟨current, previous⟩, summed over the vectors."""

    def advance_and_sum(self, steps: Array, weights: Array) -> None:
        """As `advance`, and add each new term with its weight to a total, which `load` clears."""

    def unload(self, term: Term = "current") -> list[Array]: ...


@dataclass(frozen=True)
class EngineSettings:
    column_groups: int = 1
    compiled: bool = True
    single: bool = False
    wide: bool = False
    threads: int = 1


class Engine:
    """All methods are collective."""

    def __init__(self, hamiltonian: Hamiltonian, bounds: Bounds, settings: EngineSettings) -> None:
        self.layout = hamiltonian.layout
        self._hamiltonian = hamiltonian
        self.grid = ProcessGrid(self.layout, settings.column_groups)
        cores = self.grid.row_parts * settings.threads
        self.steps_at_once = max(1, int(_ENTRIES_AT_ONCE * cores / hamiltonian.entries()))
        self._steps_between_stops = self.steps_at_once * (_CALLS_BETWEEN_MEETINGS if settings.column_groups > 1 else 1)
        self.stepper: Stepper
        if isinstance(hamiltonian, FunctionHamiltonian):
            self.stepper = FunctionStepper(hamiltonian, bounds)
        elif settings.compiled:
            form = BlockFormat(settings.single, settings.wide, hamiltonian.is_complex)
            self.stepper = KernelStepper(hamiltonian, bounds, self.grid, form, settings.threads)
        else:
            self.stepper = PlainStepper(hamiltonian, bounds)

    def _load_in_turn(self, terms: list[list[Array]], width: int) -> Iterator[slice | None]:
        """Every rank takes as many turns, so that all can stop together. None is a turn with no columns."""
        for first in range(0, math.ceil(width / self.grid.column_groups), self.stepper.columns):
            columns = slice(first, first + self.stepper.columns) if first < terms[0][0].shape[1] else None
            if columns:
                self.stepper.load(*([piece[:, columns] for piece in pieces] for pieces in terms))
            yield columns

    def _stop_if_asked(self, step: int) -> None:
        if self._hamiltonian.stop_if_asked and step % self._steps_between_stops == 0:
            self._hamiltonian.stop_if_asked()

    def apply(self, steps: Array, block: Array) -> Array:
        """The polynomial whose recurrence is `steps`, times the block."""
        width = block.shape[1]
        if np.iscomplexobj(block) and not self._hamiltonian.is_complex:
            # A real H on a complex build: the vectors normally stay real, and cost no more.
            if self.layout.comm.allreduce(bool(block.imag.any()), MPI.LOR):
                parts = self.apply(steps, np.hstack([block.real, block.imag]))
                return parts[:, :width] + 1j * parts[:, width:]
            block = block.real
        return np.asfortranarray(self._run(steps, [block], ["current"])[0], self._hamiltonian.backend.scalar)

    def recur(self, steps: Array, *terms: Array) -> list[Array]:
        """The current and previous terms after `steps`, from the current one and perhaps the previous."""
        return self._run(steps, terms, ["current", "previous"])

    def series(self, steps: Array, weights: Array, *terms: Array) -> list[Array]:
        """As `recur`, and third the sum of the terms that the steps make, each with its weight."""
        return self._run(steps, terms, ["current", "previous", "total"], weights)

    def _run(
        self, steps: Array, blocks: Sequence[Array], wanted: list[Term], weights: Array | None = None
    ) -> list[Array]:
        """For a real H the blocks are real."""
        width, scalar = blocks[0].shape[1], complex if self._hamiltonian.is_complex else float
        terms = [self.grid.to_filter(block) for block in blocks]
        results = {term: [np.empty_like(piece, scalar) for piece in terms[0]] for term in wanted}
        for columns in self._load_in_turn(terms, width):
            for first in range(0, len(steps), self.steps_at_once):
                self._stop_if_asked(first)
                stretch = slice(first, first + self.steps_at_once)
                if columns and weights is None:
                    self.stepper.advance(steps[stretch])
                elif columns and weights is not None:
                    self.stepper.advance_and_sum(steps[stretch], weights[stretch])
            for term in wanted if columns else ():
                for result, piece in zip(results[term], self.stepper.unload(term), strict=True):
                    result[:, columns] = piece
        self._hamiltonian.products += len(steps) * width
        return [self.grid.from_filter(results[term], width) for term in wanted]

    def moments(self, block: Array, count: int) -> Array:
        """Σ z† T_n(H̃) z over the block's vectors, for n < count, which is even. A product gives two of them."""
        first_step, later_step = np.array([[1.0, 0.0, 0.0]]), np.array([[2.0, 0.0, -1.0]])
        overlaps = np.zeros((count // 2 + 1, 2))
        with np.errstate(over="ignore", invalid="ignore"):  # the caller looks for growth
            for columns in self._load_in_turn([self.grid.to_filter(block)], block.shape[1]):
                for n in range(len(overlaps)):
                    self._stop_if_asked(n)
                    if columns and n:
                        self.stepper.advance(first_step if n == 1 else later_step)
                    if columns:
                        overlaps[n] += self.stepper.overlaps()
            squares, neighbours = summed(self.layout.comm, overlaps).T
            self._hamiltonian.products += count // 2 * block.shape[1]
            return np.column_stack([2 * squares[:-1] - squares[0], 2 * neighbours[1:] - neighbours[1]]).ravel()

    def destroy(self) -> None:
        self.grid.destroy()


def measure_with_engine(
    hamiltonian: Hamiltonian, bounds: Bounds, settings: EngineSettings, measure: Callable[[Engine, Bounds], T]
) -> T:
    """Tries again with wider bounds for as long as a level lies outside them. Collective."""
    while True:
        engine = Engine(hamiltonian, bounds, settings)
        try:
            return measure(engine, bounds)
        except SpectrumEscaped:
            bounds = bounds.widened()
        finally:
            engine.destroy()
