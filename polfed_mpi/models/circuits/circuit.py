"""A list of gates, as a model."""

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...validation import whole_number
from ..likeness import Likeness, likeness
from ..spaces.basis import Basis
from .evolution import Evolution, numpy_evolution
from .gate_kernel import CompiledEvolution
from .gates import Gate, adjoint, checked_gates
from .passes import CHUNK_SITES
from .time_reversal import SymmetricForm, symmetric_form
from .unitary_model import LAPACKS_ROUNDING, MAX_SITES, UnitaryModel, rounded


def circuit(L: int, gates: Iterable[tuple[ArrayLike, Any]]) -> UnitaryModel:
    """One period of your own circuit on L spins ½, from its gates.

    A gate is a unitary 2 × 2 matrix on one site, or a 4 × 4 one on any two. Index 0 is down and 1 is up, so σz is
    `np.diag([-1, 1])`. A gate's first site is bit 0 of its indices, so `np.kron(B, A)` on the sites (i, j) applies A
    to i and B to j.

    Args:
        L: The number of sites, which count from 0.
        gates: A list of (matrix, sites), in the order in which they act.

    Returns:
        The unitary model, for `solve` or `spectrum`. Its rows are all 2^L states.

    Raises:
        InputError: If a gate is not unitary to about 11 digits. The message names it.

    Example:
        >>> flip = np.array([[0, 1], [1, 0]])
        >>> U = pm.models.circuit(2, [(flip, (1,))])
        >>> (U @ [1, 0, 0, 0]).real.tolist()  # from both down to site 1 up, which is row 2
        [0.0, 0.0, 1.0, 0.0]
    """
    L = whole_number("L", L, 1, MAX_SITES)
    return Circuit(L, checked_gates(gates, L))


class Circuit(UnitaryModel):
    """The product of checked gates on L spins ½, of which the first acts first."""

    def __init__(self, L: int, gates: list[Gate], fields: Array | None = None) -> None:
        super().__init__(1 << L, fields)
        self.L, self.gates, self.basis = L, gates, Basis(L)
        self.name, self.parameters = "circuit", {"L": L}

    @cached_property
    def _symmetric(self) -> SymmetricForm | None:
        return symmetric_form(self.gates)

    @property
    def has_time_reversal(self) -> bool:
        return self._symmetric is not None

    def evolution(
        self, *, symmetric: bool = False, inverse: bool = False, compiled: bool = True, threads: int = 1
    ) -> Evolution:
        gates = self._symmetric.gates if symmetric and self._symmetric else self.gates
        return self._evolution_of(adjoint(gates) if inverse else gates, compiled, threads)

    def frame(self, *, compiled: bool = True, threads: int = 1) -> Evolution:
        return self._evolution_of(self._symmetric.frame if self._symmetric else [], compiled, threads)

    def _evolution_of(self, gates: list[Gate], compiled: bool, threads: int) -> Evolution:
        return (
            CompiledEvolution(self.L, gates, threads) if compiled and self.L >= CHUNK_SITES else numpy_evolution(gates)
        )

    def work(self) -> float:
        return float(self.size * (2 + sum(len(gate.matrix) ** 2 // 4 for gate in self.gates if not gate.is_diagonal)))

    def checksum(self) -> str:
        digest = hashlib.sha256(f"circuit {self.L}".encode())
        for gate in self.gates:
            digest.update(str(gate.sites).encode() + rounded(gate.matrix))
        return digest.hexdigest()

    def likeness(self) -> Likeness:
        entries = np.concatenate([np.empty(0), *(gate.matrix.ravel() for gate in self.gates)])
        return likeness(f"circuit {self.L} {[gate.sites for gate in self.gates]}", entries, 1.0, LAPACKS_ROUNDING)

    def share_choices(self, comm: Any) -> None:
        """A square root's sign, or an angle that does not matter to U, would give the ranks different S."""
        self._symmetric = comm.bcast(self._symmetric if comm.rank == 0 else None)
