"""Files that appear whole or not at all. Needs no MPI."""

import errno
import io
import os
import secrets
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError, ReadFailure, SolverError
from ..units import format_bytes

PASSING_ERRORS = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EMFILE, errno.ENFILE)


def check_writable(path: Path, overwrite: bool, expected_bytes: int = 0, switch: str = "--overwrite") -> None:
    """Refuses now what would otherwise fail after the work is done."""
    try:
        if path.is_dir():
            raise InputError(f"the output {path} is a folder; name a file")
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is not a regular file")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists already; choose another name, or add {switch}")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        trial = draft_path(path)
        trial.touch(exist_ok=False)
        trial.unlink()
        free = shutil.disk_usage(trial.parent).free
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if expected_bytes > free:
        raise InputError(f"{path} will take {format_bytes(expected_bytes)}, and its disk has {format_bytes(free)} free")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"{folder} is a file; name a folder") from None
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def remove_outdated(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise SolverError(f"cannot remove the outdated {path}: {error.strerror}") from None


def sync_folder(folder: Path) -> None:
    """Makes new names last through a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def draft_path(path: Path, owner: Path | None = None) -> Path:
    """A name in the same folder, so that renaming it is atomic.

    It is new, unless the job holds the locked folder `owner`: the next such job then finds what a kill has left.
    """
    mark = f"{zlib.crc32(os.fsencode(owner.resolve())):08x}" if owner else secrets.token_hex(4)
    return path.resolve().with_name(f".{path.name[:100]}.{mark}.partial")


def spare_path(path: Path) -> Path:
    """A new name like `path`, for a result that cannot take that one."""
    return path.with_name(f"{path.stem[:100]}-{secrets.token_hex(4)}{path.suffix}")


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    """Gives the finished draft its name, or a spare one if another job has taken that."""
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    destination = path.resolve()
    if overwrite or _claim(draft, destination):
        draft.replace(destination)
        draft.unlink(missing_ok=True)  # renaming one link to a file onto another leaves both
        return
    spare = spare_path(destination)
    draft.replace(spare)
    raise SolverError(f"{path} appeared while this job ran, and is left alone; this result is in {spare}")


def _claim(draft: Path, destination: Path) -> bool:
    """Takes the name for the draft, and tells whether it was free."""
    try:
        os.link(draft, destination)  # unlike a rename, it fails if the name is taken
    except OSError:  # taken, or a file system without hard links
        return not destination.exists()
    return True


def read_failure(path: Path, error: OSError, if_it_lasts: str = "") -> ReadFailure:
    advice = ". That need not mean damage, so try again" * (error.errno in PASSING_ERRORS)
    if if_it_lasts and error.errno == errno.EIO:
        advice += f"; if it lasts, {if_it_lasts}"
    return ReadFailure(f"cannot read {path}: {error.strerror}{advice}")


def write_failure(path: Path, error: Exception) -> SolverError:
    number = getattr(error, "errno", None)
    return SolverError(f"cannot write {path}: {os.strerror(number) if number else error}")


def write_atomically(path: Path, write: Callable[[Path], object], overwrite: bool) -> None:
    """Has `write` fill a draft, which then takes the name `path`."""
    draft = draft_path(path)
    try:
        write(draft)
        publish(draft, path, overwrite)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def in_memory(fill: Callable[[BinaryIO], object]) -> bytes:
    """The bytes that `fill` writes. On a failed write HDF5 can crash, and zipfile and matplotlib print tracebacks."""
    file = io.BytesIO()
    fill(file)
    return file.getvalue()  # a view caught in a traceback's cycle makes Python 3.13's collector complain


def write_via_memory(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """Replaces the file atomically with what `fill` writes into memory."""
    write_atomically(path, lambda draft: draft.write_bytes(in_memory(fill)), overwrite=True)
