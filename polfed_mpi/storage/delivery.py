"""From a finished solve to its result file, so that no failure on the way costs more than it must. All collective."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..arrays import Array
from ..errors import PolfedError, SolverError, Stopped
from ..files.atomic import check_writable, draft_path, remove_outdated, spare_path
from ..files.results import Contents, write_result
from ..observables.by_name import Observable, stored_name
from ..observables.measuring import Measurer
from ..parallel.collective import Comm, on_root
from ..solvers.result import Eigenpairs
from .checkpoints.checkpoint import FolderCheckpoint


@dataclass
class Delivery:
    """Where and how a job writes its result."""

    output: Path
    overwrite: bool
    command: str
    vectors: bool
    checkpoint: FolderCheckpoint | None

    @property
    def _draft(self) -> Path:
        return draft_path(self.output, self.checkpoint.folder if self.checkpoint else None)

    def prepare(self, comm: Comm, file_bytes: int) -> None:
        """Before the solve: removes a draft that a kill has left, and checks that the result can be written."""
        on_root(comm, lambda: remove_outdated(self._draft))
        on_root(comm, lambda: check_writable(self.output, self.overwrite, file_bytes))

    def write(self, pairs: Eigenpairs, measured: Mapping[str, Array]) -> None:
        """Writes the result, and then discards the checkpoint."""
        checkpoint = self.checkpoint
        if checkpoint and self.vectors:
            checkpoint.make_room()
        if not (checkpoint and checkpoint.holds_result):  # a stop would lose more than it gains
            pairs = replace(pairs, _limits=None)
        try:
            write_result(self.output, self._contents(pairs, measured, self.vectors), self.overwrite, self._draft)
        except SolverError as error:
            raise SolverError(f"{error}{self._resume_advice()}") from None
        if checkpoint:
            checkpoint.discard()

    def _contents(self, pairs: Eigenpairs, measured: Mapping[str, Array], vectors: bool) -> Contents:
        return pairs._contents(vectors)._replace(info=pairs.info | {"command": self.command}, observables=measured)

    def _resume_advice(self) -> str:
        if self.checkpoint and self.checkpoint.holds_result:
            return f". {self.checkpoint.folder} holds the finished solve, so the same command goes on from there"
        return ""

    def measure_and_write(self, measurer: Measurer, measures: Mapping[str, Observable]) -> None:
        """Measures and writes. If an observable fails, the rest is saved under a spare name."""
        pairs, comm, failures = measurer.pairs, measurer.pairs._layout.comm, []
        measured: dict[str, Array] = {}
        # Under another name, so that a script does not take it for the whole result.
        spare = on_root(comm, partial(spare_path, self.output))

        def write_spare(vectors: bool) -> None:
            write_result(spare, self._contents(replace(pairs, _limits=None), measured, vectors), overwrite=True)

        for name, observable in measures.items():
            if not (self.checkpoint and self.checkpoint.holds_result):  # a kill then leaves at least this much
                with suppress(SolverError):
                    write_spare(vectors=False)
            try:
                measured[stored_name(name)] = measurer.measure(name, observable)
            except Stopped:
                raise
            except PolfedError as error:
                failures.append(str(error))
        if not failures:
            self.write(pairs, measured)
            with suppress(SolverError):
                on_root(comm, partial(remove_outdated, spare))
            return
        try:
            write_spare(vectors=True)
            rescue = (
                f"The rest is in {spare}, with the eigenvectors, so that polfed-mpi measure can add what is missing"
            )
        except SolverError as error:
            rescue = f"Then: {error}"
        raise SolverError(". ".join([*failures, rescue]) + self._resume_advice())
