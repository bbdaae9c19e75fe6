"""A file for h5py to read, which refuses the damage that would make HDF5 loop for ever.

HDF5 keeps text in "global heaps". It steps through a heap by the sizes of its entries, and a sector of zeros there is
an entry of size 0. Not even Ctrl-C ends that loop.
"""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .atomic import read_failure

_HEAP_START = b"GCOL\x01\0\0\0"
# An entry's number, which is 0 for free space, and its size. The heap's own size lies at the same place.
_HEADER = struct.Struct("<H6xQ")


class GuardedFile(io.FileIO):
    failure: OSError | None = None  # the system's own, which h5py may pass on as if it were damage, or swallow

    def readinto(self, buffer: Any) -> int:
        try:
            place = self.tell()
            count = self._read_fully(memoryview(buffer).cast("B"))
            if count >= _HEADER.size and memoryview(buffer)[: len(_HEAP_START)].tobytes() == _HEAP_START:
                self._check_heap(place)
        except OSError as error:
            # A copy: the traceback would keep HDF5's hold on this file for good, and it would crash at the exit.
            self.failure = OSError(*error.args) if error.errno else self.failure
            raise
        return count

    def _read_fully(self, view: memoryview) -> int:
        """The system may give fewer bytes than it has, and h5py would take that for the file's end."""
        count = 0
        while count < len(view) and (more := super().readinto(view[count:])):
            count += more
        return count

    def _check_heap(self, start: int) -> None:
        end, place = start + self._header_at(start)[1], start + _HEADER.size
        while place + _HEADER.size <= end:
            number, size = self._header_at(place)
            place += _HEADER.size + -(-size // 8) * 8 if number else size
            if not (number or size) or place > end:
                raise OSError("the text of its attributes is garbled")

    def _header_at(self, place: int) -> tuple[int, int]:
        return _HEADER.unpack(os.pread(self.fileno(), _HEADER.size, place).ljust(_HEADER.size, b"\0"))


@contextmanager
def guarded(path: Path) -> Iterator[GuardedFile]:
    """If the system refuses a read, that is the error, whatever the reader has made of it."""
    try:
        stream = GuardedFile(path)
    except OSError as error:
        raise read_failure(path, error) from None
    with stream:
        try:
            yield stream
        except Exception:
            if stream.failure is None:
                raise
        if stream.failure is not None:
            raise read_failure(path, stream.failure)
