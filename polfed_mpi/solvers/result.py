"""What a solve returns."""

import os
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.basis import Basis
from ..models.likeness import are_alike
from ..models.model import Model
from ..models.operator_model import OperatorModel
from ..models.registry import NAMED_MODELS, build_model
from ..parallel import serial
from ..parallel.collective import concatenated
from ..parallel.layout import RowLayout
from ..parallel.node import require_free
from ..parallel.resources import MemoryBudget
from ..summary import html_table
from ..units import format_bytes
from .report import describe_values, report_lines

_SUMMARY_LINES = ("target", "interval", "method", "worst residual", "worst error estimate", "time")


class Limits(NamedTuple):
    """What a job's observables must heed. Both are collective."""

    stop_if_asked: Callable[[], None]
    memory: MemoryBudget


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """Eigenpairs in ascending order: those nearest a target, those in an interval, or all levels.

    values:    the energies, or a unitary's phases, on every rank
    residuals: ‖Hu − Eu‖ for each, measured on H; from `spectrum`, an estimate of each level's error
    vectors:   this rank's `rows` of the eigenvectors, one vector a column; no columns if there are only levels
    fields:    the model's on-site fields, if it has any
    info:      what was asked, chosen and spent; the attributes of a result file
    observables: arrays by name, which `save` writes and `load` reads
    """

    values: Array
    residuals: Array
    vectors: Array
    fields: Array
    info: dict[str, Any]
    _layout: RowLayout
    _basis: Basis | None
    observables: dict[str, Array] = field(default_factory=dict)
    _source: Path | None = None  # the file that it was loaded from
    _limits: Limits | None = None

    @property
    def basis(self) -> Basis | None:
        """What the rows of the eigenvectors mean; None for a plain matrix."""
        return self._basis

    @property
    def model(self) -> Model | None:
        """A named model, built again from `info`. None for a user's own model or matrix, whose code is never run."""
        name = self.info.get("model")
        if name not in NAMED_MODELS:
            return None
        model: Model = build_model(name, self.info.get("model_parameters", {}))
        if model.checksum() != self.info.get("matrix_checksum") and not _differs_by_rounding(model, self.info):
            raise InputError(
                f"the model {name} with these parameters no longer gives the matrix that was solved; "
                "has a file that it reads changed?"
            )
        return model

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
        self._stop_if_asked()
        return np.array(concatenated(self._layout.comm, self.vectors[:, index]))

    def save(self, path: str | os.PathLike[str], *, vectors: bool = True, overwrite: bool = False) -> None:
        """Writes a result file, which `pm.load` reads. It appears whole or not at all. Collective.

        pairs.observables["entropy"] = pm.observables.entropy(pairs)
        pairs.save("out.h5")
        """
        # The one call into a later layer: storage is built on this class.
        import_module("..storage.results", __package__).save(self, path, vectors, overwrite)

    def report(self) -> str:
        """A few lines on how the solve went."""
        lines = report_lines(self.values, self.residuals, self.info)
        return "\n".join(f"{name:<22}{text}" for name, text in lines.items())

    def __repr__(self) -> str:
        return f"<Eigenpairs: {describe_values(self.values, self.info, 6)}{', no vectors' * (not self._has_vectors)}>"

    def _repr_html_(self) -> str:
        lines = report_lines(self.values, self.residuals, self.info)
        parameters = ", ".join(f"{name}={value}" for name, value in self.info.get("model_parameters", {}).items())
        stored = format_bytes(self._layout.size * self.vectors.shape[1] * self.vectors.itemsize)
        facts = {
            "model": f"{self.info['model']}({parameters})" if "model" in self.info else None,
            "basis": self._basis,
            "vectors": f"{self._layout.size} rows, {self.vectors.dtype}, {stored}" if self._has_vectors else "none",
            "observables": ", ".join(map(str, self.observables)) or None,
            "file": self._source,
        }
        facts |= {name: lines.get(name) for name in _SUMMARY_LINES}
        return html_table(f"Eigenpairs: {describe_values(self.values, self.info, 6)}", facts)

    def __copy__(self) -> "Eigenpairs":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Eigenpairs":
        """The copy is shared among the same ranks."""
        self._require_room_for_copy()
        own = {name: part for name, part in vars(self).items() if name not in ("_layout", "_limits")}
        return replace(self, **deepcopy(own, memo))

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be pickled, so this rank's place in it stands in."""
        self._require_room_for_copy()
        comm = self._layout.comm
        on_all_ranks = comm.on_all_ranks if isinstance(comm, _AbsentRanks) else _is_world(comm)
        return vars(self) | {"_layout": (self._layout.offsets, comm.rank, on_all_ranks), "_limits": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        offsets, rank, on_all_ranks = state["_layout"]
        ranks = len(offsets) - 1
        comm: Any = serial.COMM_SELF
        if ranks > 1:
            from ..parallel.runtime import MPI

            is_back = on_all_ranks and (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size) == (rank, ranks)
            comm = MPI.COMM_WORLD if is_back else _AbsentRanks(rank, ranks, on_all_ranks)
        vars(self).update({"observables": {}} | state, _layout=RowLayout(comm, offsets))

    def _stop_if_asked(self) -> None:
        """Collective."""
        if self._limits is not None:
            self._limits.stop_if_asked()

    def _require_room_for_copy(self) -> None:
        if self._source is not None:
            require_free(self.vectors.nbytes, f"a copy or a pickle of the eigenvectors in {self._source}")

    @property
    def _has_vectors(self) -> bool:
        """An empty window has all of its none."""
        return bool(self.vectors.shape[1] == len(self.values))

    def _require_vectors(self) -> None:
        if not self._has_vectors and self._source is not None:
            raise InputError(f"{self._source} holds no eigenvectors; polfed-mpi solve stores them only with --vectors")
        if not self._has_vectors:
            raise InputError("this result has levels and no eigenvectors; pm.solve finds both")
        self._require_all_ranks()

    def _require_all_ranks(self) -> None:
        if isinstance(comm := self._layout.comm, _AbsentRanks):
            raise InputError(
                f"these Eigenpairs were pickled on rank {comm.rank} of {comm.size}, and hold only its rows of the "
                "vectors; compute observables or whole_vector before pickling, or unpickle each share on its own rank"
            )


def _differs_by_rounding(model: Model, info: dict[str, Any]) -> bool:
    """As when another processor solved it."""
    with suppress(LookupError, TypeError, ValueError):  # a file may hold anything
        stored = info.get("matrix_likeness")
        if stored is None and isinstance(model, OperatorModel) and info["operator"]:  # release 0.1.0
            stored = model.likeness(info["operator"])
        own = model.likeness()
        return bool(own and stored and are_alike(own, stored))
    return False


def _is_world(comm: Any) -> bool:
    if comm.size == 1:
        return False
    from ..parallel.runtime import MPI  # not at the top, since a loaded result starts no MPI

    return MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT)


@dataclass(frozen=True)
class _AbsentRanks:
    """Stands for the communicator of one rank's share that was unpickled elsewhere."""

    rank: int
    size: int
    on_all_ranks: bool
