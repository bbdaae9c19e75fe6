"""What a solve returns."""

import os
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import results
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
from ..validation import flag, shown
from .report import describe_values, report_lines

_SUMMARY_LINES = ("target", "interval", "method", "worst residual", "worst error estimate", "time")


class Limits(NamedTuple):
    """What a job's observables must heed. Both are collective."""

    stop_if_asked: Callable[[], None]
    memory: MemoryBudget


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """Levels in ascending order with their eigenvectors, as `solve`, `spectrum` and `load` return them.

    The functions of `polfed_mpi.observables` take this object. Under MPI each rank holds all levels, but only some
    rows of the eigenvectors. A method that is called collective must then be called by every rank.

    These keys of `info` can be relied on. The others describe the method that ran, and the reference on file formats
    lists them.

    - `model`, `model_parameters`, `size`: the model's name, its arguments, and its number of rows.
    - `nev`, `tol`, `precision`, `options`: the number of levels, their accuracy, and the arguments of the call.
    - `target`: the target as a number; absent from a whole spectrum. With an interval it is the middle, and
      `interval` has the ends.
    - `spectrum_min`, `spectrum_max`: the lowest and the highest level of H, estimated unless all were found.
    - `values_are`: `"phases"` for a unitary operator, and otherwise absent.
    - `method`, `backend`, `ranks`, `threads`, `versions`: what ran. Files of release 0.1.0 lack `backend`.
    - `recurrence`: `"chebyshev"` or `"split"`, where a filter ran on a Hermitian H.
    - `matvecs`, `total_seconds`, `phase_seconds`, `peak_memory_bytes`: the products of H with a vector, the wall time
      in all and by step, and the peak memory of all ranks together.

    Attributes:
        values: The energies, or a unitary operator's phases in (−π, π].
        residuals: For each pair, ‖Hu − Eu‖ in the units of H. Some true level lies within this distance of E. From
            `spectrum`, an estimate of each level's error.
        vectors: The eigenvectors, of unit length: `vectors[:, i]` belongs to `values[i]`. Under MPI, only this
            rank's `rows` of them. There are no columns if only levels were found or stored.
        fields: The model's on-site fields; empty if it has none.
        info: A dictionary of what was asked, chosen and spent. `save` writes it as the file's attributes.
        observables: A dictionary of arrays by name, which `save` writes and `load` reads. Add your own to it.

    Example:
        >>> H = pm.models.xxz(L=10, W=3.0, seed=1)
        >>> pairs = pm.solve(H, nev=4)
        >>> energy, vector = pairs.values[0], pairs.whole_vector(0)
        >>> np.allclose(H.to_scipy() @ vector, energy * vector)
        True
        >>> pairs.info["method"], pairs.info["size"]
        ('dense', 252)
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
        """The many-body states that the rows of the eigenvectors stand for; None for a plain matrix."""
        return self._basis

    @property
    def model(self) -> Model | None:
        """The built-in model that was solved, made again from its name and parameters in `info`.

        It is None for a model or matrix of your own, since nothing in a result file is ever run as code.

        Raises:
            InputError: The parameters give another matrix than the one that was solved.
        """
        name = self.info.get("model")
        if name not in NAMED_MODELS:
            return None
        model: Model = build_model(name, self.info.get("model_parameters", {}))
        checksum = self.info.get("matrix_checksum")  # a small study spares itself one
        if checksum and model.checksum() != checksum and not _differs_by_rounding(model, self.info):
            raise InputError(
                f"the model {name} with these parameters no longer gives the matrix that was solved; "
                "has a file that it reads changed?"
            )
        return model

    @property
    def rows(self) -> range:
        """The rows of the eigenvectors that this rank holds: all of them without MPI."""
        return range(self._layout.start, self._layout.stop)

    @property
    def complete(self) -> bool:
        """Whether the check for missing levels passed. It has if a solve returns, as one that fails it raises."""
        return bool(self.info["complete"])

    def whole_vector(self, index: int) -> Array:
        """Return one eigenvector with all its rows, on every rank. Collective.

        Args:
            index: The place of its level in `values`.

        Returns:
            A copy of the vector.

        Raises:
            InputError: The result has no such eigenvector.
        """
        self._require_vectors()
        self._stop_if_asked()
        try:
            own_rows = self.vectors[:, index]
        except (IndexError, OverflowError, TypeError, ValueError):
            raise InputError(f"there is no eigenvector {shown(index)} among these {len(self.values)}") from None
        return np.array(concatenated(self._layout.comm, own_rows))

    def save(self, path: str | os.PathLike[str], *, vectors: bool = True, overwrite: bool = False) -> None:
        """Write the result to an HDF5 file, which `load` reads. Collective.

        The file appears whole or not at all.

        Args:
            path: The file's name.
            vectors: Whether to store the eigenvectors, which take nearly all the room.
            overwrite: Whether to replace a file of that name.

        Raises:
            InputError: The file exists, or its folder is missing or too full.
            SolverError: The writing failed.

        Example:
            >>> pairs = pm.solve(pm.models.xxz(L=10, W=3.0, seed=1), nev=4)
            >>> pairs.observables["entropy"] = pm.observables.entropy(pairs)
            >>> pairs.save("levels.h5", vectors=False)
            >>> pm.load("levels.h5").observables["entropy"].shape
            (4,)
        """
        self._require_all_ranks()
        results.save(path, self._contents(vectors), overwrite)

    def report(self) -> str:
        """Return a few lines on what was found, by which method, how accurately, and at what cost.

        To read them, call `print(pairs.report())`.
        """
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

    def _contents(self, vectors: bool = True) -> results.Contents:
        """What a result file holds of these pairs."""
        stored = self.vectors if flag("vectors", vectors) and self._has_vectors else None
        return results.Contents(
            self.values, self.residuals, stored, self.fields, self.info, self._layout, self._basis, self.observables,
            self._stop_if_asked,
        )  # fmt: skip

    def _stop_if_asked(self) -> None:
        """Raises `Stopped` on all ranks if the job must end. Collective."""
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
    """Whether the model is the solved one but for rounding, as when another processor solved it."""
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
