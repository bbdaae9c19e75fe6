"""What a checkpoint keeps of a whole spectrum's run."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ...arrays import Array
from ...filtering.bounds import Bounds


@dataclass
class MomentState:
    """All but the moments and the recurrence's terms. The field names are part of the file format."""

    step_name: ClassVar[str] = "step"
    target: ClassVar[float] = 0.0  # which the other states have, and this method does not use

    fingerprint: Array
    bounds: Bounds
    block_size: int
    steps: int
    moment_count: int
    goal: int  # the step at which to look for levels next
    stalls: int
    open: Array  # the stretches of angle that are not settled
    angles: Array
    errors: Array
    amplitudes: Array
    traced: int  # unit vectors
    traces: Array
    # For the report
    details: dict[str, Any]
    matvecs: int
    phase_seconds: dict[str, float]
