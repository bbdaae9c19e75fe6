"""HDF5 files in which damage shows, wherever it is.

From version 1.8 of its format, HDF5 has checksums on groups, on the headers of datasets, and on the attributes that
lie in those. It has none on text, and its Fletcher-32 of arrays passes a block of zeros. So arrays and text get a
CRC-32 here, as an attribute. What a user adds or deletes with HDF5 does not count as damage.
"""

import io
import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, as_numbers
from ..errors import InputError
from .atomic import read_failure
from .encoding import as_text, to_json

CHECKED_FORMAT = ("v108", "v108")  # h5py's `libver`
CHECKSUM, TEXT_CHECKSUMS = "crc32", "text_crc32"
SUPERBLOCK_BYTES = 96
# Version 0 of the superblock, in the HDF5 File Format Specification.
SUPERBLOCK_START = b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08"  # the signature, versions 0, and addresses of 8 bytes
_END_AT, _ROOT_AT = 40, 64
_ADDRESS = struct.Struct("<Q")
_ROOT_ENTRY = struct.Struct("<Q24x")  # the zeros say that nothing about the group is cached here
_LARGEST_ATTRIBUTE_BYTES = 1 << 15  # HDF5 limits arrays, but not text
_HEAP_START = b"GCOL\x01\0\0\0"
# An entry's number, which is 0 for free space, and its size. The heap's own size lies at the same place.
_HEADER = struct.Struct("<H6xQ")


class ChecksumError(ValueError):
    """A part of a file fails its checksum."""

    def __init__(self, part: str) -> None:
        super().__init__(f"its {part} fails its checksum")


def crc32(values: Array, start: int = 0) -> int:
    """The CRC-32 of an array's bytes, in the order of its rows."""
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data, start)


def crc32_of_rows(rows: Array, first: int) -> int:
    """A checksum that can be added up in parts: the sum of each row's CRC-32, started from that row's number."""
    return sum(crc32(row, number) for number, row in enumerate(rows, first))


def write_arrays(group: Any, arrays: Mapping[str, Array]) -> None:
    """Stores each with its checksum. Fletcher-32 is for other programs; HDF5 has none for single numbers."""
    for name, values in arrays.items():
        dataset = group.create_dataset(name, data=values, fletcher32=bool(np.ndim(values) and np.size(values)))
        dataset.attrs[CHECKSUM] = crc32(np.asarray(values))


def read_array(dataset: Any, verify: bool = True) -> Array:
    """Reads a dataset whole, and raises `ChecksumError` if it has a checksum that fails."""
    try:
        values = np.asarray(dataset[()], dataset.dtype)
    except OSError:
        if dataset.fletcher32:
            raise ValueError(*ChecksumError(dataset.name[1:]).args) from None  # HDF5's own, which cannot be skipped
        raise
    if verify and CHECKSUM in dataset.attrs and dataset.attrs[CHECKSUM] != crc32(values):
        raise ChecksumError(dataset.name[1:])
    return values


def write_attributes(member: Any, facts: Mapping[str, Any]) -> None:
    """Stores numbers, small arrays and text as they are, and all else as JSON, with checksums of the text."""
    checksums = {}
    for name, fact in facts.items():
        if (name := _valid_text(as_text(name))) and fact is not None:
            member.attrs[name] = value = _attribute(fact)
            if isinstance(value, str):
                checksums[name] = zlib.crc32(value.encode())
    member.attrs[TEXT_CHECKSUMS] = np.bytes_(json.dumps(checksums))  # bytes lie in the header, and text does not


def verify_attributes(member: Any) -> None:
    """Raises `ChecksumError` if the text of an attribute is not what `write_attributes` stored."""
    attributes = member.attrs
    for name, expected in json.loads(attributes[TEXT_CHECKSUMS]).items() if TEXT_CHECKSUMS in attributes else ():
        if name in attributes and zlib.crc32(str(attributes[name]).encode(errors="surrogateescape")) != expected:
            raise ChecksumError(f"attribute {name}")


def _attribute(value: Any) -> Any:
    """A value in a form that HDF5 can hold."""
    if isinstance(value, str | bytes | os.PathLike):
        return _valid_text(os.fsdecode(value))
    if isinstance(value, int | float | complex | list | tuple | np.ndarray | np.generic):
        with suppress(InputError):
            if (numbers := as_numbers(value, "")).nbytes <= _LARGEST_ATTRIBUTE_BYTES:
                return numbers
    return to_json(value)


def _valid_text(text: str) -> str:
    """File names need not be valid UTF-8, but HDF5's strings must, and they end at a NUL."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")


def file_end(superblock: bytes) -> int:
    """Where HDF5 takes the file to end."""
    return int(_ADDRESS.unpack_from(superblock, _END_AT)[0])


def with_root(superblock: bytes, root: int, end: int) -> bytes:
    """The superblock of a file that ends at `end`, and has the group at the address `root` as its root."""
    changed = bytearray(superblock)
    _ADDRESS.pack_into(changed, _END_AT, end)
    _ROOT_ENTRY.pack_into(changed, _ROOT_AT, root)
    return bytes(changed)


class GuardedFile(io.FileIO):
    """A file for h5py to read, which refuses the damage that would make HDF5 loop for ever.

    HDF5 keeps text in "global heaps". It steps through a heap by the sizes of its entries, and a sector of zeros there
    is an entry of size 0. Not even Ctrl-C ends that loop.
    """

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
        """Fills the view. The system may give fewer bytes than it has, which h5py would take for the file's end."""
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
    """Opens a `GuardedFile`. If the system refuses a read, that is the error, whatever the reader has made of it."""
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
