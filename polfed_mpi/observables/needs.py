"""About how much memory a named observable takes beside the eigenvectors, summed over ranks."""

from collections.abc import Iterable
from typing import NamedTuple

from ..models.basis import Basis
from ..models.problem import Problem
from ..parallel.resources import MemoryBudget
from ..solvers.request.options import Options
from .access import RUN, whole_vectors_at_once
from .by_name import is_built_in
from .schmidt import CACHED_ENTRIES

_FORM_BYTES, _SECTOR_FORM_BYTES = 56, 140  # for each state without symmetries, while a Schmidt form is built
_OPERATOR_BYTES = 90  # for each row
_NOT_WORTH_CHECKING = 1 << 24
_CURE = "Give the job more memory, or use fewer ranks with more --threads."
_LATER = " Or store --vectors, and run polfed-mpi measure on them."


class Sizes(NamedTuple):
    """What an observable's memory depends on."""

    basis: Basis | None
    rows: int
    vectors: int
    is_complex: bool
    ranks: int

    @property
    def itemsize(self) -> int:
        return 16 if self.is_complex else 8


def working_bytes(name: str, sizes: Sizes) -> int:
    """The observable's memory; 0 where it is slight, or as for a user's own cannot be known."""
    basis, count = sizes.basis, sizes.vectors
    if basis is None or not is_built_in(name):
        return 0
    if name.startswith(("entropy", "renyi", "entanglement", "mutual")):
        return sizes.ranks * _entanglement_bytes(name, basis, sizes)
    if name in ("szsz", "correlations"):
        return sizes.ranks * 8 * basis.L**2 * (2 * min(RUN, -(-sizes.rows // sizes.ranks)) + 4 * count)
    if name.startswith(("expectation", "matrix_elements")):
        elements = 3 * 16 * count**2 * sizes.ranks * name.startswith("matrix")
        return elements + (_OPERATOR_BYTES + 4 * sizes.itemsize) * sizes.rows
    return 0


def _entanglement_bytes(name: str, basis: Basis, sizes: Sizes) -> int:
    """The memory of an entropy or spectrum on one rank, which takes whole vectors."""
    states = basis.plain.size
    whole = min(whole_vectors_at_once(sizes.rows), max(1, -(-sizes.vectors // sizes.ranks)))
    copies = (2 if sizes.ranks == 1 else 4) * whole * sizes.rows * sizes.itemsize
    kept_forms = 0 if "_" in name or basis.symmetries else 8 * min(CACHED_ENTRIES, basis.L * states)  # of all cuts
    spectra = 16 * sizes.vectors * int(states**0.5) * name.startswith("entanglement")
    return states * (_SECTOR_FORM_BYTES if basis.symmetries else _FORM_BYTES) + copies + kept_forms + spectra


def require_room(names: Iterable[str], sizes: Sizes, memory: MemoryBudget, vectors_to_come: bool = False) -> None:
    """Refuses any observable that does not fit in memory. Collective."""
    vectors = sizes.rows * sizes.vectors * sizes.itemsize * vectors_to_come
    for name in names:
        if (needed := working_bytes(name, sizes)) > _NOT_WORTH_CHECKING:
            purpose = f"the observable {name}" + ", with the eigenvectors," * bool(vectors)
            memory.require(vectors + needed, purpose, _CURE + _LATER * vectors_to_come)


def require_room_after(problem: Problem, options: Options, names: Iterable[str]) -> None:
    """Refuses before a solve what cannot fit after it. An interval's levels are not yet counted. Collective."""
    count = 0 if options.interval else min(options.nev, problem.size)
    sizes = Sizes(problem.basis, problem.size, count, problem.is_complex, problem.comm.size)
    require_room(names, sizes, MemoryBudget(problem.comm, options.max_memory), vectors_to_come=not options.scratch)
