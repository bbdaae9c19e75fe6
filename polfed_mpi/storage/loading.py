"""Reads a result file back. It starts no MPI, and takes nothing in the file for code."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files.atomic import read_failure
from ..files.encoding import as_path, require_version
from ..files.hdf5 import CHECKSUM, ChecksumError, crc32, crc32_of_rows, guarded, read_array, verify_attributes
from ..files.results import FORMAT_VERSION, OWN_ATTRIBUTES, STATES_AT_ONCE
from ..models.basis import MAX_SITES, Basis
from ..models.spaces.description import described_basis
from ..parallel import serial
from ..parallel.collective import Comm, on_every_rank
from ..parallel.layout import RowLayout
from ..parallel.mapped import mapped_array
from ..parallel.node import require_free
from ..solvers.result import Eigenpairs
from ..validation import as_communicator

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ENTRIES_AT_ONCE = 1 << 19
_UNVERIFIED = ". If you have no copy, or changed it on purpose, pm.load(FILE, verify=False) skips the checksums"
_PLAIN_TEXT = ("command", "model", "operator")  # never JSON, however they look
_RELEASED_SPIN_MODELS = ("bond-xxz", "custom", "ising", "j1j2", "power-law", "quantum-sun", "quasiperiodic", "xxz")


def load(path: str | os.PathLike[str], *, comm: Comm | None = None, verify: bool = True) -> Eigenpairs:
    """Reads a result file, as `Eigenpairs.save` and the commands `solve` and `spectrum` write it.

    The whole file is read once, to check it for damage. The eigenvectors then stay on the disk and are read as they are
    used, so a file may be larger than the memory. Loading starts neither MPI nor PETSc, and runs no code that the file
    names.

    Args:
        path: The file's name.
        comm: An MPI communicator whose ranks are to share the rows of the eigenvectors, as in `solve`. Every rank
            must then make the call. By default this process has all rows, and works alone.
        verify: Whether to compare the file with its checksums. False opens a large file at once, and gives the levels
            of one whose eigenvectors are damaged.

    Returns:
        The `Eigenpairs`, with the stored observables in `observables`. `vectors` is read-only, and has no columns
        if the file holds only levels.

    Raises:
        InputError: If the file cannot be read, is damaged, is no result, or has the format of a later release.

    Example:
        >>> pm.solve(pm.models.xxz(8, W=3.0, seed=1), nev=5).save("chain.h5")
        >>> pairs = pm.load("chain.h5")
        >>> pairs.vectors.shape
        (70, 5)
        >>> pm.observables.entropy(pairs, sites=[0, 2, 5]).shape
        (5,)
    """
    file, comm = as_path(path), serial.COMM_SELF if comm is None else as_communicator(comm)
    whole, difference = on_every_rank(comm, lambda: _read(file, verify, comm))
    if len(set(comm.allgather(identity(whole.values, whole.residuals)))) > 1:
        raise InputError(f"the ranks see different results under the name {file}")
    if sum(comm.allgather(difference)):
        raise InputError(f"{file} is damaged: its eigenvectors fail their checksum{_UNVERIFIED}")
    layout = RowLayout.even(comm, whole._layout.size)
    return replace(whole, vectors=whole.vectors[layout.start : layout.stop], _layout=layout)


def identity(values: Array, residuals: Array) -> bytes:
    """A digest that is equal for one result, whatever observables it has gained."""
    return hashlib.sha256(values.tobytes() + residuals.tobytes()).digest()


def _read(path: Path, verify: bool, comm: Comm) -> tuple[Eigenpairs, int]:
    """The whole result, and this rank's `_checksum_difference`."""
    with _opened(path) as (stream, file):
        _require_result(file, path)
        if verify:
            verify_attributes(file)
        info = {name: _decoded(name, value) for name, value in file.attrs.items()}
        values, residuals, fields = (_array(file, name, verify) for name in ("eigenvalues", "residuals", "fields"))
        _require(values.ndim == 1 and values.shape == residuals.shape, "it has not one residual for each eigenvalue")
        _require(np.isfinite(values).all() and (np.diff(values) >= 0).all(), "its eigenvalues do not ascend")
        size = info["size"]
        _require(isinstance(size, int) and size >= len(values), f"its size is {size!r}")
        try:
            basis = described_basis(info["basis"]) if "basis" in info else _released_basis(file, info)
        except InputError as error:
            raise ValueError(error) from None
        _require(basis is None or basis.size == size, f"its basis has not {size} states")
        pairs = Eigenpairs(
            values, residuals, _vectors(stream, file, len(values), size), fields,
            {name: value for name, value in info.items() if name not in OWN_ATTRIBUTES},
            RowLayout.even(serial.COMM_SELF, size), basis, _observables(file, verify), path,
        )  # fmt: skip
        pairs.report(), pairs._repr_html_()  # these trip over attributes of the wrong type
        return pairs, _checksum_difference(file, comm) if verify else 0


def _checksum_difference(file: Any, comm: Comm) -> int:
    """Reads this rank's share of the eigenvectors. The ranks' answers add up to 0 if those are intact."""
    if comm.rank == 0 and "basis_states" in file and CHECKSUM in (states := _dataset(file, "basis_states")).attrs:
        runs = (states[first : first + STATES_AT_ONCE] for first in range(0, len(states), STATES_AT_ONCE))
        if reduce(lambda before, run: crc32(run, before), runs, 0) != states.attrs[CHECKSUM]:
            raise ChecksumError("basis_states")
    if "eigenvectors" not in file or CHECKSUM not in (vectors := _dataset(file, "eigenvectors")).attrs:
        return 0
    share, width = RowLayout.even(comm, len(vectors)), max(1, _ENTRIES_AT_ONCE // vectors.shape[1])
    firsts = range(share.start, share.stop, width)
    found = sum(crc32_of_rows(vectors[first : min(first + width, share.stop)], first) for first in firsts)
    return found - int(vectors.attrs[CHECKSUM]) * (comm.rank == 0)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, Any]]:
    """Opens the file once, for HDF5 and for the map of the vectors. Turns what goes wrong into `InputError`."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, and a result is a file; pm.load_study reads a study's folder")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
    except OSError as error:
        raise read_failure(path, error) from None
    with guarded(path) as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield stream, file
        except InputError:
            raise
        # HDF5 reports damage as any of these, and so does arithmetic on a fact of the wrong type.
        except (OSError, LookupError, RuntimeError, ValueError, TypeError, AttributeError, OverflowError) as error:
            if stream.failure is not None:
                raise
            start = os.pread(stream.fileno(), len(_HDF5_SIGNATURE), 0)
            if start != _HDF5_SIGNATURE:
                reason = "it is not in HDF5" if start else "it is empty"
                raise InputError(f"{path} is not a result of polfed-mpi: {reason}") from None
            cause = f"it lacks {error}" if isinstance(error, KeyError) and " " not in str(error) else error
            cause = "it is cut short, as by a copy that did not finish" if "truncated file" in str(error) else cause
            raise InputError(f"{path} is damaged: {cause}{_UNVERIFIED * isinstance(error, ChecksumError)}") from None


def _require(holds: Any, complaint: str) -> None:
    if not holds:
        raise ValueError(complaint)


def _require_result(file: Any, path: Path) -> None:
    """Refuses an HDF5 file of another kind, or of a later format."""
    if "format_version" not in file.attrs:
        raise InputError(f"{path} is not a result of polfed-mpi: it is in HDF5, but has no format_version")
    is_other = "method" not in file.attrs and "eigenvalues" not in file
    if is_other and all(name.startswith("point") for name in file):  # shards count their versions apart
        raise InputError(
            f"{path} is not a result of polfed-mpi: it is a shard of a study, whose folder pm.load_study reads"
        )
    require_version(_decoded("format_version", file.attrs["format_version"]), FORMAT_VERSION, path)
    if is_other:
        raise InputError(f"{path} is not a result of polfed-mpi: it has no eigenvalues")


def _decoded(name: str, value: Any) -> Any:
    """An attribute as it was in `info`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str) and value.startswith(("{", "[")) and name not in _PLAIN_TEXT:
        with suppress(ValueError):
            return json.loads(value)
    return value


def _member(group: Any, name: str) -> Any:
    """A group or dataset. Refuses links and external storage, which could show the contents of any other file."""
    link = group.get(name, getlink=True)
    _require(link is not None, f"it lacks {name}")
    _require(isinstance(link, h5py.HardLink), f"its {name} is a link, which is not followed")
    member = group[name]
    if isinstance(member, h5py.Dataset):
        _require(not member.is_virtual and not member.external, f"its {name} is kept in another file")
    return member


def _dataset(group: Any, name: str) -> Any:
    dataset = _member(group, name)
    _require(_holds_numbers(dataset), f"its {name} is no array of numbers")
    return dataset


def _holds_numbers(member: Any) -> bool:
    return isinstance(member, h5py.Dataset) and member.dtype.kind in "biufc"


def _array(group: Any, name: str, verify: bool) -> Array:
    dataset = _dataset(group, name)
    require_free(dataset.nbytes, f"reading {name}")
    if verify:
        verify_attributes(dataset)
    return read_array(dataset, verify)


def _observables(file: Any, verify: bool) -> dict[str, Array]:
    """The stored observables, without any notes that users have put among them."""
    group = _member(file, "observables") if "observables" in file else {}
    return {name: _array(group, name, verify) for name in group if _holds_numbers(_member(group, name))}


def _vectors(stream: BinaryIO, file: Any, count: int, size: int) -> Array:
    """One vector a column, as a view of the file."""
    if "eigenvectors" not in file:
        return np.empty((size, 0))
    dataset = _dataset(file, "eigenvectors")
    _require(dataset.shape == (count, size), f"its eigenvectors have the shape {dataset.shape}, not {count, size}")
    scalar, offset = np.dtype(complex if dataset.dtype.kind == "c" else float), dataset.id.get_offset()
    if offset is None or dataset.dtype != scalar:
        require_free(dataset.nbytes + count * size * scalar.itemsize, "reading compressed or converted eigenvectors")
        return np.asarray(dataset[()], scalar).T
    _require(offset + dataset.nbytes <= os.fstat(stream.fileno()).st_size, "it ends within its eigenvectors")
    try:
        return mapped_array(stream.fileno(), (count, size), scalar, offset, writable=False).T
    except OSError as error:
        raise InputError(
            f"cannot map the eigenvectors of {stream.name}: {error.strerror}. "
            "Lift any limit on virtual memory (ulimit -v), or move the file to a file system that has mmap"
        ) from None


def _released_basis(file: Any, info: dict[str, Any]) -> Basis | None:
    """Infers the basis in a file of release 0.1.0, which stored no description and knew only spins ½."""
    size, parameters = info["size"], info.get("model_parameters", {})
    is_ours = info.get("model") in _RELEASED_SPIN_MODELS and "L" in parameters
    if "basis_states" in file:
        last = int(_dataset(file, "basis_states")[size - 1])  # its highest site is up, unless all are down
        L, nup = last.bit_length() or (parameters["L"] if is_ours else None), last.bit_count()
    elif is_ours:
        L, nup = parameters["L"], parameters.get("nup")
    else:
        return None
    if L is None:
        return None
    _require(isinstance(L, int) and 0 < L <= MAX_SITES, f"its L is {L!r}")
    return Basis(L, None if size == 2**L else L // 2 if nup is None else nup)
