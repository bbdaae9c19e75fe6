"""POLFED's state between two Lanczos steps."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ...arrays import Array
from ...filtering.bounds import Bounds


@dataclass
class Snapshot:
    """All but the vectors. Nothing here depends on the ranks, and the field names are part of the file format."""

    step_name: ClassVar[str] = "Lanczos step"

    fingerprint: Array
    bounds: Bounds
    target: float
    # The search
    order: int
    block_size: int
    expected_vectors: int
    window_is_resolved: bool
    searches: int
    found: Array
    draws: int
    # Its Lanczos run
    width: int
    steps: int
    reorthogonalizations: int
    follow_up: bool
    projection_size: int
    projection_rows: Array
    projection_columns: Array
    projection_values: Array
    coupling: Array
    # For the report
    details: dict[str, Any]
    matvecs: int
    phase_seconds: dict[str, float]
