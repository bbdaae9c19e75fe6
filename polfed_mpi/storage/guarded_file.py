"""A file for h5py to read, which refuses the damage that would make HDF5 loop for ever.

HDF5 keeps text in "global heaps". It steps through a heap by the sizes of its entries, and a sector of zeros there is
an entry of size 0. Not even Ctrl-C ends that loop.
"""

import io
import os
import struct
from typing import Any

_HEAP_START = b"GCOL\x01\0\0\0"
# An entry's number, which is 0 for free space, and its size. The heap's own size lies at the same place.
_HEADER = struct.Struct("<H6xQ")


class GuardedFile(io.FileIO):
    def readinto(self, buffer: Any) -> int:
        place = self.tell()
        count = super().readinto(buffer)
        if count >= _HEADER.size and memoryview(buffer)[: len(_HEAP_START)].tobytes() == _HEAP_START:
            self._check_heap(place)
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
