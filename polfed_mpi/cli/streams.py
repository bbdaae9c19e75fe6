"""Standard output and error that may close or fill up without ending the work."""

import errno
import io
import os
import select
import sys
from contextlib import suppress
from typing import Any

_READER_LEFT = (errno.EPIPE, errno.ECONNRESET, errno.EBADF)


class _Outlet(io.FileIO):
    """A stream that discards all output after a failed write."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            while (written := super().write(data)) is None:  # a pipe that someone made non-blocking
                select.select([], [self], [])
            return written
        except OSError as error:
            self.failure = error
            _discard(self.fileno())  # also what C libraries print
            return len(data)


def _discard(descriptor: int) -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    if nowhere != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)


class Streams:
    """Replaces sys.stdout and sys.stderr, unless the calling program has its own there."""

    def __init__(self) -> None:
        self._output = self._replace("stdout", 1)
        self._replace("stderr", 2)

    @staticmethod
    def _replace(name: str, descriptor: int) -> _Outlet | None:
        stream = getattr(sys, name)
        if stream is not getattr(sys, f"__{name}__"):
            return None
        if stream is None:  # closed from the start: the next file opened would get its number, and its text
            _discard(descriptor)
        outlet = _Outlet(descriptor, "w", closefd=False)
        encoding, errors = getattr(stream, "encoding", "utf-8"), "backslashreplace"
        setattr(sys, name, io.TextIOWrapper(io.BufferedWriter(outlet), encoding, errors, line_buffering=True))
        return outlet

    def lost_output(self) -> str | None:
        """Why standard output could not be written, unless only because nobody reads it."""
        with suppress(ValueError):  # a user's model may have closed it
            sys.stdout.flush()
        failure = self._output and self._output.failure
        return (
            f"cannot write to standard output: {failure.strerror}"
            if failure and failure.errno not in _READER_LEFT
            else None
        )
