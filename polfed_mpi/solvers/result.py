"""What a solve returns."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.basis import SpinBasis
from ..parallel.collective import concatenated
from ..parallel.layout import RowLayout
from ..parallel.runtime import MPI
from .report import describe_values, report_lines


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """Eigenpairs in ascending order: those nearest a target, those in an interval, or all levels.

    values:    the energies, or a unitary's phases, on every rank
    residuals: ‖Hu − Eu‖ for each, measured on H; from `spectrum`, an estimate of each level's error
    vectors:   this rank's `rows` of the eigenvectors, one vector a column; no columns if there are only levels
    fields:    the model's on-site fields, if it has any
    info:      what was asked, chosen and spent; the attributes of a result file
    """

    values: Array
    residuals: Array
    vectors: Array
    fields: Array
    info: dict[str, Any]
    _layout: RowLayout
    _basis: SpinBasis | None

    @property
    def rows(self) -> range:
        """The rows of the eigenvectors that this rank holds."""
        return range(self._layout.start, self._layout.stop)

    @property
    def complete(self) -> bool:
        """Whether the check for missing levels passed. A solve that fails it raises SolverError."""
        return bool(self.info["complete"])

    def whole_vector(self, index: int) -> Array:
        """All rows of one eigenvector, on every rank. Collective."""
        self._require_vectors()
        return np.array(concatenated(self._layout.comm, self.vectors[:, index]))

    def report(self) -> str:
        """A few lines on how the solve went."""
        lines = report_lines(self.values, self.residuals, self._has_vectors, self.info)
        return "\n".join(f"{name:<22}{text}" for name, text in lines.items())

    def __repr__(self) -> str:
        return f"<Eigenpairs: {describe_values(self.values, self.info, 6)}{', no vectors' * (not self._has_vectors)}>"

    def __copy__(self) -> "Eigenpairs":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Eigenpairs":
        """The copy is shared among the same ranks."""
        return replace(self, **{name: deepcopy(part, memo) for name, part in vars(self).items() if name != "_layout"})

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be pickled, so this rank's place in it stands in."""
        comm = self._layout.comm
        on_all_ranks = comm.on_all_ranks if isinstance(comm, _AbsentRanks) else _is_world(comm)
        return vars(self) | {"_layout": (self._layout.offsets, comm.rank, on_all_ranks)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        offsets, rank, on_all_ranks = state["_layout"]
        ranks, world = len(offsets) - 1, MPI.COMM_WORLD
        comm: Any = MPI.COMM_SELF
        if ranks > 1:
            is_back = on_all_ranks and (world.rank, world.size) == (rank, ranks)
            comm = world if is_back else _AbsentRanks(rank, ranks, on_all_ranks)
        vars(self).update(state, _layout=RowLayout(comm, offsets))

    @property
    def _has_vectors(self) -> bool:
        """An empty window has all of its none."""
        return bool(self.vectors.shape[1] == len(self.values))

    def _require_vectors(self) -> None:
        if not self._has_vectors:
            raise InputError("this result has levels and no eigenvectors; pm.solve finds both")
        if isinstance(comm := self._layout.comm, _AbsentRanks):
            raise InputError(
                f"these Eigenpairs were pickled on rank {comm.rank} of {comm.size}, and hold only its rows of the "
                "vectors; compute observables or whole_vector before pickling, or unpickle each share on its own rank"
            )


def _is_world(comm: Any) -> bool:
    return comm.size > 1 and MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT)


@dataclass(frozen=True)
class _AbsentRanks:
    """Stands for the communicator of one rank's share that was unpickled elsewhere."""

    rank: int
    size: int
    on_all_ranks: bool
