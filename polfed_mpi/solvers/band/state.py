"""The band method's state between two strides, or once the eigenvectors are formed."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ...arrays import Array
from ...filtering.bounds import Bounds
from .design import Band


@dataclass
class BandState:
    """All but the vectors. Nothing here depends on the ranks, and the field names are part of the file format."""

    step_name: ClassVar[str] = "recurrence step"

    fingerprint: Array
    bounds: Bounds
    target: float
    band: Band
    steps: int
    stored: int  # vectors; the recurrence's terms follow them
    is_formed: bool  # they are eigenvectors, and no longer snapshots
    # For the report
    details: dict[str, Any]
    matvecs: int
    phase_seconds: dict[str, float]

    @property
    def block_size(self) -> int:
        return self.band.block_size
