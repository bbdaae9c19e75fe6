"""When to save a checkpoint, and how long a save would take. Needs no MPI."""

import time

_WORK_PER_SAVE = 50  # times as long as the last save held up the solve
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 900.0
_RETRY_SECONDS = 60.0
_ASSUMED_BYTES_PER_SECOND = 1e8


class Pace:
    def __init__(self, fixed_pause: float | None) -> None:
        self._fixed_pause, self._next_save = fixed_pause, 0.0
        # A second's worth of the assumed rate, so that the first small saves count for little.
        self._bytes, self._seconds = _ASSUMED_BYTES_PER_SECOND, 1.0

    def is_due(self, disk_is_busy: bool) -> bool:
        return time.monotonic() >= self._next_save and not (disk_is_busy and self._fixed_pause is None)

    def note_save(self, seconds: float) -> None:
        self._pause(_WORK_PER_SAVE * seconds)

    def note_failure(self) -> None:
        self._pause(_RETRY_SECONDS)

    def _pause(self, seconds: float) -> None:
        automatic = min(max(seconds, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._next_save = time.monotonic() + (automatic if self._fixed_pause is None else self._fixed_pause)

    def note_speed(self, count: int, seconds: float) -> None:
        self._bytes += count
        self._seconds += seconds

    def seconds_to_write(self, count: int) -> float:
        return count * self._seconds / self._bytes
