"""Result files in HDF5. Rank 0 writes, with plain serial h5py. docs/reference/formats.md describes the format."""

import io
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..arrays import Array, as_numbers
from ..errors import InputError, SolverError
from ..models.basis import Basis
from ..models.spaces.description import describe_basis, row_meaning
from ..parallel.collective import on_every_rank, on_root
from ..parallel.layout import RowLayout
from ..parallel.mapped import forget_pages
from ..validation import flag
from .atomic import check_writable, draft_path, publish, spare_path, write_failure
from .encoding import as_path
from .hdf5 import (
    CHECKED_FORMAT,
    CHECKSUM,
    SUPERBLOCK_BYTES,
    TEXT_CHECKSUMS,
    crc32,
    crc32_of_rows,
    file_end,
    with_root,
    write_arrays,
    write_attributes,
)

FORMAT_VERSION = 1
OWN_ATTRIBUTES = ("format_version", "basis", "row_meaning", TEXT_CHECKSUMS)  # the others are a result's `info`
STATES_AT_ONCE = 1 << 18
_BYTES_AT_ONCE = 16 << 20
_ALIGNMENT = 16  # BLAS can then work on mapped vectors where they lie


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
    is_complex = vectors is not None and np.iscomplexobj(vectors)
    expected = result_bytes(result.layout.size, len(result.values), vectors is not None, is_complex)
    expected += sum(values.nbytes for values in observables.values())
    on_root(comm, lambda: check_writable(path, flag("overwrite", overwrite), expected, "overwrite=True"))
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
    """HDF5 lays the file out in memory, since a failed write can crash it. The vectors go straight to their place."""

    def __init__(self, path: Path, result: Contents, draft: Path | None = None) -> None:
        self._path, self._result, self._layout = path, result, result.layout
        self._draft = draft or draft_path(path)
        self._image, self._open_file = io.BytesIO(), ExitStack()
        self._root: Any = None
        self._vectors_at, self._checksum = 0, 0

    def write(self, overwrite: bool) -> None:
        """Writes a draft, and gives it its name. Collective."""
        try:
            self._step(self._lay_out)
            if (vectors := self._result.vectors) is not None:
                width = max(1, _BYTES_AT_ONCE // (self._layout.size * vectors.itemsize))
                for first in range(0, vectors.shape[1], width):
                    self._result.stop_if_asked()
                    panel = self._layout.gather(vectors[:, first : first + width])
                    self._step(partial(self._put_vectors, first, panel, vectors.dtype))
                    forget_pages(vectors)
            self._step(self._put_image)
            self._step(partial(publish, self._draft, self._path, overwrite))
        finally:
            self._open_file.close()
            if self._layout.comm.rank == 0:
                self._draft.unlink(missing_ok=True)

    def _step(self, work: Callable[[], object]) -> None:
        """One step on rank 0. A failure reaches every rank, so that none waits to send its rows."""

        def guarded() -> None:
            try:
                work()
            except OSError as error:
                raise _CannotWrite(str(write_failure(self._path, error))) from None

        on_root(self._layout.comm, guarded)

    def _lay_out(self) -> None:
        """Begins the draft, and puts all but the numbers of the eigenvectors into the image."""
        self._draft.write_bytes(b"")
        result = self._result
        facts = {"command": "", **result.info, "format_version": FORMAT_VERSION, "size": self._layout.size}
        if result.basis is not None:
            facts |= {"basis": describe_basis(result.basis), "row_meaning": row_meaning(result.basis)}
        # Observables can be added only under the earliest superblock. Its own root has no checksums, and is replaced.
        h5py.File(self._image, "w", libver="earliest").close()
        file = h5py.File(self._image, "r+", libver=CHECKED_FORMAT, alignment_interval=_ALIGNMENT)
        root = self._root = self._open_file.enter_context(file).create_group("root")
        write_attributes(root, facts)
        write_arrays(root, {"eigenvalues": result.values, "residuals": result.residuals, "fields": result.fields})
        write_arrays(root, {f"observables/{name}": values for name, values in result.observables.items()})
        if result.vectors is None:
            return
        if result.basis is not None:
            _write_states(root, result.basis)
        dataset = root.create_dataset(
            "eigenvectors", (result.vectors.shape[1], self._layout.size), result.vectors.dtype
        )
        dataset.attrs[CHECKSUM] = 0
        # The first write gives it a place. That must come last, so that the image ends where the vectors begin.
        file.flush()
        if dataset.size:
            dataset[0, 0] = 0
            self._vectors_at = dataset.id.get_offset()

    def _put_vectors(self, first: int, panel: Any, scalar: Any) -> None:
        rows = np.ascontiguousarray(panel.T, scalar)
        self._checksum += crc32_of_rows(rows, first)
        self._put(self._vectors_at + first * rows[0].nbytes, rows.data)

    def _put_image(self) -> None:
        """Finishes the image, and writes it in front of the vectors."""
        if self._result.vectors is not None:
            self._root["eigenvectors"].attrs.modify(CHECKSUM, self._checksum)
        address = h5py.h5o.get_info(self._root.id).addr
        self._open_file.close()
        image = self._image.getvalue()
        superblock = image[:SUPERBLOCK_BYTES]
        self._put(0, memoryview(image)[: self._vectors_at or None])
        self._put(0, with_root(superblock, address, file_end(superblock)))
        if self._draft.stat().st_size != file_end(superblock):
            raise OSError(f"HDF5 {h5py.version.hdf5_version} has laid the file out in an unknown way")

    def _put(self, place: int, data: bytes | memoryview) -> None:
        with self._draft.open("r+b") as file:
            file.seek(place)
            file.write(data)


def _write_states(root: Any, basis: Basis) -> None:
    dataset, checksum = root.create_dataset("basis_states", (basis.size,), np.uint64), 0
    for first in range(0, basis.size, STATES_AT_ONCE):
        states = basis.states(first, min(first + STATES_AT_ONCE, basis.size))
        dataset[first : first + STATES_AT_ONCE], checksum = states, crc32(states, checksum)
    dataset.attrs[CHECKSUM] = checksum
