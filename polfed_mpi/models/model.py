"""What the solver needs to know of a Hamiltonian before it allocates anything."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel.node import require_free
from ..summary import html_table
from .likeness import Likeness
from .spaces.basis import Basis

_BYTES_PER_ENTRY = 12
NOT_WORTH_CHECKING = 1 << 26  # bytes


class Model(ABC):
    """A Hamiltonian, as the functions of `pm.models` return it. Pass it to `solve` or `spectrum`.

    A named model, or one from your own formula, holds only its recipe. Its matrix is built when it is needed, so you
    can ask for the size of a model that is far too large to solve. Members that are not described here are internal.

    Attributes:
        size: The number of rows of the matrix.
        basis: The `Basis`, which tells the state that each row stands for. It is None if the model has no spins or
            particles on sites, as for the Anderson model or a plain matrix.
        fields: The field or potential h_i on each site. It is empty if the model has none.
        name: The name by which the command line knows the model, or "custom" for your own formula.
        parameters: A named model's arguments, as a dict.
        operator: The terms of H as Python source, multiplied out. It is empty if H is not a formula in site operators.

    Example:
        >>> model = pm.models.xxz(L=2, fields=[1.0, 0.0], boundary="open")
        >>> model.operator
        '1*Sz(0) + 1*Sz(0)*Sz(1) + 0.5*Sp(0)*Sm(1) + 0.5*Sm(0)*Sp(1)'
        >>> model.to_scipy().toarray().tolist()
        [[0.25, 0.5], [0.5, -0.75]]
    """

    def __init__(self, size: int, nonzeros: int, is_complex: bool, fields: Array | None = None) -> None:
        self.size = size
        self.nonzeros = nonzeros
        self.is_complex = is_complex
        self.fields = np.empty(0) if fields is None else fields
        self.basis: Basis | None = None
        # What a result file records so that the model can be built again.
        self.name = "custom"
        self.parameters: dict[str, Any] = {}
        self.operator = ""  # a many-body model's terms, as Python source
        self.call = ""  # the arguments that a repr shows

    @abstractmethod
    def rows(self, start: int, stop: int) -> sparse.csr_array:
        """These rows, with sorted columns and no duplicates."""

    @abstractmethod
    def checksum(self) -> str:
        """Equal for equal matrices, so that ranks can tell whether they hold the same one."""

    def likeness(self) -> Likeness | None:
        """For models whose checksums differ: tells whether they differ by rounding alone."""
        return None

    def share_choices(self, comm: Any) -> None:  # noqa: B027
        """Whatever rounding could decide differently on each rank, all take from rank 0. Collective."""

    def to_scipy(self) -> sparse.csr_array:
        """The whole matrix, for use with other libraries. Under MPI, each rank that calls it builds all of it.

        Returns:
            A `scipy.sparse.csr_array` of `size` × `size`, whose rows are in the order of `basis`.

        Raises:
            InputError: If it would not fit in the free memory.
        """
        needed = _BYTES_PER_ENTRY * (1 + self.is_complex) * self.nonzeros
        if needed > NOT_WORTH_CHECKING:
            require_free(needed, f"the whole matrix of {self.size} rows")
        return self.rows(0, self.size)

    def __repr__(self) -> str:
        details = self.call or self.basis
        return f"<{self.name} model of {self.size} rows{f': {details}' if details else ''}>"

    def _repr_html_(self) -> str:
        return html_table(f"{self.name} model", self._facts())

    def _facts(self) -> dict[str, Any]:
        return {"rows": self.size, "entries": self.nonzeros or None, "basis": self.basis} | self.parameters
