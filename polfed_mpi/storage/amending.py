"""Adds observables to a result file, so that a kill at any moment leaves the old file or the new one.

A copy could be too large for the disk, and HDF5's own changes are many writes, between which the file is broken.
So no stored byte is changed but in the superblock, the first 96. A new root group, with links to the old datasets and
the new ones, goes after the end of the file, where readers do not look. One write to the superblock then makes it the
root.
"""

import fcntl
import io
import os
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError, SolverError
from ..files.atomic import write_failure
from ..files.hdf5 import (
    CHECKED_FORMAT,
    SUPERBLOCK_BYTES,
    SUPERBLOCK_START,
    file_end,
    with_root,
    write_arrays,
    write_attributes,
)
from ..files.lock import FolderLock
from ..solvers.result import Eigenpairs
from .loading import identity

_PATIENCE_SECONDS = 120.0  # another job holds the lock only while it writes


def check_amendable(path: Path) -> None:
    """Refuses now what would otherwise fail after the work is done."""
    try:
        with _locked(path):
            pass
    except OSError as error:
        raise InputError(str(write_failure(path, error))) from None


def add_observables(path: Path, pairs: Eigenpairs, observables: Mapping[str, Array], command: str) -> None:
    """Stores them in the file from which `pairs` came, in place of any of the same names. For one rank."""
    try:
        try:
            _amend(path, pairs, observables, command, alone=False)
        except PermissionError:  # on SMB a shared lock forbids writing, even to its owner
            _amend(path, pairs, observables, command, alone=True)
    except OSError as error:
        raise SolverError(f"{write_failure(path, error)}; it keeps all that it held") from None


def _amend(path: Path, pairs: Eigenpairs, observables: Mapping[str, Array], command: str, alone: bool) -> None:
    """Under the locks: appends the new root, reads it back, and switches to it."""
    with _locked(path, alone) as (descriptor, lock):
        old = os.pread(descriptor, SUPERBLOCK_BYTES, 0)
        end = file_end(old)

        def require_own_turn() -> None:
            lock.require_held()
            if os.pread(descriptor, SUPERBLOCK_BYTES, 0) != old:
                raise SolverError(f"another job changed {path} without taking its turn; run the command again")

        with h5py.File(_Overlay(descriptor, end), "r") as file:
            if identity(file["eigenvalues"][()], file["residuals"][()]) != identity(pairs.values, pairs.residuals):
                raise SolverError(f"another result took the name {path} while this job ran, and is left alone")
            attributes = _attributes_of(file)
        tail, root = _lay_out(_Overlay(descriptor, end), attributes, observables, command)
        new = with_root(old, root, end + len(tail))
        require_own_turn()
        try:
            _append(descriptor, end, tail)
            _verify(_Overlay(descriptor, end + len(tail), new), attributes, observables)
        except OSError:
            require_own_turn()
            os.ftruncate(descriptor, end)
            raise
        require_own_turn()
        os.pwrite(descriptor, new, 0)  # within one sector, so that neither a kill nor a power cut can split it
        os.fsync(descriptor)


@contextmanager
def _locked(path: Path, alone: bool = False) -> Iterator[tuple[int, FolderLock]]:
    """Keeps out other jobs like this one, and programs that write with HDF5. Unless `alone`, readers may stay."""
    lock = _wait_for_lock(path.resolve())
    try:
        with path.open("r+b", buffering=0) as file:
            # A job that knows the file by another name has another lock file.
            _lock_descriptor(file.fileno(), path, alone or os.fstat(file.fileno()).st_nlink > 1)
            if file.read(len(SUPERBLOCK_START)) != SUPERBLOCK_START:
                raise InputError(
                    f"another program has rewritten {path} in a layout that cannot be added to safely. "
                    "Make a copy that can, with pm.load(FILE).save(COPY)"
                )
            yield file.fileno(), lock
    finally:
        lock.release()


def _lock_descriptor(descriptor: int, path: Path, alone: bool) -> None:
    """Takes the lock that HDF5's readers take, or if `alone` waits for that of its writers."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            return
        except (BlockingIOError, PermissionError):
            if not alone or time.monotonic() > deadline:
                raise InputError(
                    f"another program has {path} open{' for writing' * (not alone)}; close it there"
                ) from None
            time.sleep(0.02)
        except OSError:  # a file system without locks
            if alone:
                raise InputError(
                    f"{path} has several names (hard links), and its file system has no locks to keep their users "
                    "apart; measure a copy of it"
                ) from None
            return


def _wait_for_lock(path: Path) -> FolderLock:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(InputError):  # after some seconds of waiting
            return FolderLock(path.parent, f".{path.name[:100]}.lock")
    raise SolverError(f"another job has been writing to {path} for {_PATIENCE_SECONDS:.0f} s; is it suspended?")


def _attributes_of(file: Any) -> dict[str, dict[str, tuple[Any, Any]]]:
    """The attributes' values and types, for the two groups that are made anew."""
    return {
        group: {name: (value, file[group].attrs.get_id(name).dtype) for name, value in file[group].attrs.items()}
        for group in ("/", "observables")
        if group in file
    }


def _lay_out(
    overlay: "_Overlay", attributes: dict[str, Any], observables: Mapping[str, Array], command: str
) -> tuple[bytes, int]:
    """The bytes to append, and the address of the new root among them.

    The attributes come from an earlier opening: HDF5 would put new text beside any old text that it had read.
    """
    with h5py.File(overlay, "r+", libver=CHECKED_FORMAT) as file:
        members = {name: _link(file, name) for name in file if name != "observables"}
        earlier = {name: _link(file["observables"], name) for name in file.get("observables", ())}
        root = file.create_group(secrets.token_hex(8))
        measured = root.create_group("observables")
        root.update(members)
        measured.update({name: link for name, link in earlier.items() if name not in observables})
        write_arrays(measured, observables)
        for name in observables:
            write_attributes(measured[name], {"command": command})
        for group, old_name in ((root, "/"), (measured, "observables")):
            for name, (value, kind) in attributes.get(old_name, {}).items():
                group.attrs.create(name, value, dtype=kind)
        address = h5py.h5o.get_info(root.id).addr
    return overlay.beyond_file(), address


def _link(group: Any, name: str) -> Any:
    link = group.get(name, getlink=True)
    return group[name] if isinstance(link, h5py.HardLink) else link


def _append(descriptor: int, end: int, tail: bytes) -> None:
    os.ftruncate(descriptor, end)  # what a killed job left
    written = 0
    while written < len(tail):
        written += os.pwrite(descriptor, memoryview(tail)[written:], end + written)
    os.fsync(descriptor)


def _verify(overlay: "_Overlay", attributes: dict[str, Any], observables: Mapping[str, Array]) -> None:
    """Reads the file as it is about to be, in case some version of HDF5 put anything new among the old bytes."""
    with suppress(OSError, KeyError, RuntimeError, ValueError), h5py.File(overlay, "r") as file:
        found = _attributes_of(file)
        has_attributes = all(repr(found[group]) == repr(attributes[group]) for group in attributes)
        if has_attributes and all(
            np.array_equal(file["observables"][name], values, equal_nan=True) for name, values in observables.items()
        ):
            return
    raise OSError("what was written does not read back")


class _Overlay(io.RawIOBase):
    """The first `length` bytes of a file, as HDF5 may read and change them. The changes stay in memory."""

    def __init__(self, descriptor: int, length: int, start: bytes = b"") -> None:
        self._descriptor, self._stored, self._length, self._position = descriptor, length, length, 0
        self._changes = [(0, start)]

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._length)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._length = self._position if size is None else size
        return self._length

    def write(self, data: Any) -> int:
        change = bytes(data)
        self._changes.append((self._position, change))
        self._position += len(change)
        self._length = max(self._length, self._position)
        return len(change)

    def readinto(self, buffer: Any) -> int:
        view, first = memoryview(buffer).cast("B"), self._position
        view[:] = bytes(len(view))
        filled = 0
        while (wanted := min(len(view), self._stored - first) - filled) > 0:
            if not (part := os.pread(self._descriptor, wanted, first + filled)):
                break
            view[filled : filled + len(part)] = part
            filled += len(part)
        for offset, change in self._changes:
            low, high = max(first, offset), min(first + len(view), offset + len(change))
            if low < high:
                view[low - first : high - first] = change[low - offset : high - offset]
        self._position += len(view)
        return len(view)

    def beyond_file(self) -> bytes:
        self.seek(self._stored)
        return self.read(self._length - self._stored)
