"""What the solver needs to know of a Hamiltonian before it allocates anything."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel.node import require_free
from ..summary import html_table
from .basis import Basis
from .likeness import Likeness

_BYTES_PER_ENTRY = 12
_NOT_WORTH_CHECKING = 1 << 26  # bytes


class Model(ABC):
    """A Hermitian matrix that can produce any range of its rows."""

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
        """The whole matrix, on this rank."""
        needed = _BYTES_PER_ENTRY * (1 + self.is_complex) * self.nonzeros
        if needed > _NOT_WORTH_CHECKING:
            require_free(needed, f"the whole matrix of {self.size} rows")
        return self.rows(0, self.size)

    def __repr__(self) -> str:
        return f"<{self.name} model with {self.size} rows>"

    def _repr_html_(self) -> str:
        facts = {"rows": self.size, "entries": self.nonzeros or None, "basis": self.basis}
        return html_table(f"{self.name} model", facts | self.parameters)
