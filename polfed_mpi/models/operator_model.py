"""A Hamiltonian that is written in the operator algebra, as a Model."""

import hashlib
import json
from typing import Any

from scipy import sparse

from ..arrays import Array
from .algebra.assembly import Assembly
from .algebra.terms import Terms, describe_terms, summarize_terms
from .likeness import Likeness, likeness_of_formula
from .model import Model
from .spaces.basis import Basis
from .spaces.description import describe_basis


class OperatorModel(Model):
    """A sum of terms on a basis, for which they have passed `hamiltonian_terms`."""

    def __init__(self, terms: Terms, basis: Basis, fields: Array | None) -> None:
        self._terms, self._assembly = terms, Assembly(terms, basis, is_hermitian=True)
        super().__init__(basis.size, self._assembly.entries, self._assembly.is_complex, fields)
        self.basis: Basis = basis
        self.operator = describe_terms({word: value for word, value in terms.items() if value}, basis.site)
        self._is_plain_spin_half = basis == Basis(basis.L, basis.nup)  # these keep the records of release 0.1.0
        self.parameters = {"L": basis.L, "nup": basis.nup} if self._is_plain_spin_half else describe_basis(basis)

    def _space(self) -> str:
        """The basis as text, for checksums."""
        if self._is_plain_spin_half:
            return f"{self.basis.L} {self.basis.nup}"
        return json.dumps(describe_basis(self.basis), sort_keys=True)

    def checksum(self) -> str:
        return hashlib.sha256(f"{self._space()} {self.operator}".encode()).hexdigest()

    def likeness(self, operator: str | None = None) -> Likeness:
        """The likeness of this model, or of other terms on the same space."""
        return likeness_of_formula(self._space(), operator or self.operator)

    def rows(self, start: int, stop: int) -> sparse.csr_array:
        return self._assembly.rows(start, stop)

    def rows_at(self, indices: Array) -> sparse.csr_array:
        return self._assembly.rows_at(indices)

    def without_symmetries(self) -> "OperatorModel":
        """All sectors together. Its rows can be sampled without listing any states."""
        return OperatorModel(self._terms, self.basis.plain, self.fields) if self.basis.symmetries else self

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"H": summarize_terms(self._terms, self.basis.site)}
