"""Result files in HDF5. Rank 0 writes, with plain serial h5py. docs/reference/formats.md describes the format."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from ..arrays import Array, as_numbers
from ..errors import InputError, SolverError
from ..models.basis import Basis
from ..models.spaces.description import describe_basis, row_meaning
from ..parallel.collective import on_every_rank, on_root
from ..parallel.layout import RowLayout
from ..parallel.mapped import forget_pages
from .atomic import check_writable, draft_path, in_memory, publish, spare_path, write_failure
from .encoding import as_path, to_json

FORMAT_VERSION = 1
OWN_ATTRIBUTES = ("format_version", "basis", "row_meaning")  # the others are a result's `info`
_BYTES_AT_ONCE = 16 << 20
_ALIGNMENT = 16  # BLAS can then work on mapped vectors where they lie
_LARGEST_ATTRIBUTE_BYTES = 1 << 15  # HDF5 limits arrays, but not text


class Contents(NamedTuple):
    """What goes into a result file. The fields are those of `Eigenpairs`."""

    values: Array
    residuals: Array
    vectors: Array | None  # this rank's rows
    fields: Array
    info: Mapping[str, Any]
    layout: RowLayout
    basis: Basis | None
    observables: Mapping[str, Array]
    stop_if_asked: Callable[[], None]


def result_bytes(size: int, nev: int, vectors: bool, is_complex: bool) -> int:
    """About how large the file is, without observables."""
    return 16 * nev + 65536 + (8 * size * (nev * (1 + is_complex) + 1) if vectors else 0)


def save(name: Any, result: Contents, overwrite: bool) -> None:
    """Checks the user's file name and observables, and the room on the disk, and then writes. Collective."""
    path, comm, vectors = as_path(name), result.layout.comm, result.vectors
    observables = on_every_rank(comm, lambda: dict(map(_checked_observable, result.observables.items())))
    expected = result_bytes(result.layout.size, len(result.values), vectors is not None, np.iscomplexobj(vectors))
    expected += sum(values.nbytes for values in observables.values())
    on_root(comm, lambda: check_writable(path, overwrite, expected, "overwrite=True"))
    write_result(path, result._replace(observables=observables), overwrite)


def _checked_observable(entry: tuple[Any, Any]) -> tuple[str, Array]:
    name, values = entry
    if not isinstance(name, str) or name in ("", ".") or "/" in name or not name.isprintable():
        raise InputError(f"an observable cannot be stored under the name {name!r}; use plain text without a /")
    return name, as_numbers(values, f"the observable {name}")


def write_result(path: Path, result: Contents, overwrite: bool, draft: Path | None = None) -> None:
    """Writes the file. If only the eigenvectors fail, the rest is saved before the error is raised. Collective."""
    try:
        _Writer(path, result, draft).write(overwrite)
    except _CannotWrite as failure:
        if result.vectors is not None:
            # Under another name, so that a script does not take it for the whole result.
            spare = on_root(result.layout.comm, partial(spare_path, path))
            with suppress(_CannotWrite):
                _Writer(spare, result._replace(vectors=None)).write(overwrite=False)
                raise SolverError(f"{failure}; saved the eigenvalues, without the eigenvectors, in {spare}") from None
        raise SolverError(str(failure)) from None


class _CannotWrite(SolverError):
    pass


class _Writer:
    """HDF5 lays the file out in memory, since a failed write can crash it. The vectors then go to their place."""

    def __init__(self, path: Path, result: Contents, draft: Path | None = None) -> None:
        self._path, self._result, self._layout = path, result, result.layout
        self._draft = draft or draft_path(path)
        self._vectors_offset = 0

    def _step(self, work: Callable[[], object]) -> None:
        """One step on rank 0. A failure reaches every rank, so that none waits to send its rows."""

        def guarded() -> None:
            try:
                work()
            except OSError as error:
                raise _CannotWrite(str(write_failure(self._path, error))) from None

        on_root(self._layout.comm, guarded)

    def write(self, overwrite: bool) -> None:
        try:
            self._step(lambda: self._draft.write_bytes(in_memory(self._lay_out)))
            if (vectors := self._result.vectors) is not None:
                width = max(1, _BYTES_AT_ONCE // (self._layout.size * vectors.itemsize))
                for first in range(0, vectors.shape[1], width):
                    self._result.stop_if_asked()
                    panel = self._layout.gather(vectors[:, first : first + width])
                    self._step(partial(self._put_vectors, first, panel, vectors.dtype))
                    forget_pages(vectors)
            self._step(partial(publish, self._draft, self._path, overwrite))
        finally:
            if self._layout.comm.rank == 0:
                self._draft.unlink(missing_ok=True)

    def _lay_out(self, image: BinaryIO) -> None:
        """Writes all but the numbers of the eigenvectors."""
        result = self._result
        facts = {"command": "", **result.info, "format_version": FORMAT_VERSION, "size": self._layout.size}
        if result.basis is not None:
            facts |= {"basis": describe_basis(result.basis), "row_meaning": row_meaning(result.basis)}
        # storage/amending.py relies on the earliest layout.
        with h5py.File(image, "w", libver="earliest", alignment_interval=_ALIGNMENT) as file:
            for name, value in facts.items():
                if value is not None:
                    file.attrs[name] = attribute(value)
            store(file, {"eigenvalues": result.values, "residuals": result.residuals, "fields": result.fields})
            store(file, {f"observables/{name}": values for name, values in result.observables.items()})
            if result.vectors is not None:
                self._reserve_vectors(file, result.vectors)

    def _reserve_vectors(self, file: Any, vectors: Array) -> None:
        size, basis = self._layout.size, self._result.basis
        if basis is not None:
            states = file.create_dataset("basis_states", (size,), np.uint64)
            for first in range(0, size, 1 << 18):
                states[first : first + (1 << 18)] = basis.states(first, min(first + (1 << 18), size))
        dataset = file.create_dataset("eigenvectors", (vectors.shape[1], size), vectors.dtype)
        # The first write gives it a place. That must come last, so that the image ends where the vectors begin.
        if dataset.size:
            dataset[0, 0] = 0
            self._vectors_offset = dataset.id.get_offset()

    def _put_vectors(self, first: int, panel: Any, scalar: Any) -> None:
        rows = np.ascontiguousarray(panel.T, scalar)
        with self._draft.open("r+b") as file:
            file.seek(self._vectors_offset + first * rows[0].nbytes)
            file.write(rows.data)


def store(group: Any, arrays: Mapping[str, Array]) -> None:
    """With checksums, which HDF5 has for all but single numbers and empty arrays."""
    for name, values in arrays.items():
        group.create_dataset(name, data=values, fletcher32=bool(np.ndim(values) and np.size(values)))


def attribute(value: Any) -> Any:
    if isinstance(value, dict) or (isinstance(value, list | tuple | np.ndarray) and not _is_small_array(value)):
        return to_json(value)
    # File names need not be valid UTF-8, but HDF5's strings must.
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _is_small_array(value: Any) -> bool:
    with suppress(InputError):
        return as_numbers(value, "").nbytes <= _LARGEST_ATTRIBUTE_BYTES
    return False
