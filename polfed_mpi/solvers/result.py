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
from ..units import format_bytes, format_seconds


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """The nev eigenpairs nearest the target, in ascending order of energy.

    values:    the energies, on every rank
    residuals: ‖Hu − Eu‖ for each, measured on H
    vectors:   this rank's `rows` of the eigenvectors, one vector a column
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
        self._require_all_rows()
        return np.array(concatenated(self._layout.comm, self.vectors[:, index]))

    def report(self) -> str:
        """A few lines on how the solve went."""
        info = self.info
        lowest, highest = info["spectrum_min"], info["spectrum_max"]
        half_width = (highest - lowest) / 2
        lines = {
            "levels": f"{len(self.values)} in [{self.values[0]:.10g}, {self.values[-1]:.10g}], complete",
            "target": f"{info['target']:.10g} in the spectrum [{lowest:.10g}, {highest:.10g}]",
            "method": f"{info['method']} on {info['ranks']} rank(s) × {info['threads']} thread(s)",
        }
        if "backend" in info:
            lines["method"] += f", {info['backend']} back end"
        if "finished_by" in info:
            lines["method"] += f"; {info['finished_by']} took over"
        if "order" in info:
            lines["filter"] = f"order {info['order']}" + (f", cut-off {info['cutoff']:.2f}" if "cutoff" in info else "")
            if "snapshots" in info:
                lines["filter"] += f", {info['snapshots']} snapshot vectors"
            lines["filter"] += f", block size {info['block_size']}, grid {info['grid']}"
            lines["filter"] += f", {info['kernel']} kernel, {info['precision']} precision"
        if "ordering" in info:
            lines["factors"] = f"{info.get('factorizer', 'MUMPS')} with the {info['ordering']} ordering"
            lines["factors"] += f", at {info['shift']:.10g}"
        lines["products"] = f"{info['matvecs']} with H"
        if info.get("density"):
            lines["products"] += f" ({info['matvecs'] / info['density']:.2f} × the density of states)"
        if info.get("restarts"):
            lines["products"] += f", {info['restarts']} thick restart(s)"
        if info.get("resumes"):
            lines["resumed"] = f"{info['resumes']} time(s); the products and times include the earlier runs"
        lines["worst residual"] = f"{self.residuals.max():.1e}"
        if half_width:
            lines["worst residual"] += f" ({self.residuals.max() / half_width:.1e} of the half-width)"
        lines["time"] = format_seconds(info["total_seconds"])
        for phase, seconds in sorted(info["phase_seconds"].items(), key=lambda item: -item[1]):
            lines[f"  {phase}"] = f"{format_seconds(seconds):>9} {seconds / info['total_seconds']:4.0%}"
        lines["peak memory"] = f"{format_bytes(info['peak_memory_bytes'])} over all ranks"
        return "\n".join(f"{name:<22}{text}" for name, text in lines.items())

    def __repr__(self) -> str:
        return f"<Eigenpairs: {len(self.values)} levels in [{self.values[0]:.6g}, {self.values[-1]:.6g}]>"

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

    def _require_all_rows(self) -> None:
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
