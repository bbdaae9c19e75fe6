"""The files of a checkpoint, as one process sees them. Needs no MPI. docs/reference/formats.md describes the format.

Panels are never changed, and count only once the state file names them. That file is replaced
atomically, so a kill or a full disk at any moment leaves the last save whole.
"""

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, ReadFailure
from ...files.atomic import in_memory, read_failure, sync_folder, write_via_memory
from ...files.encoding import require_version, to_json

FORMAT_VERSION = 4
STATE_NAME = "polfed-mpi-state.npz"
_BYTES_AT_ONCE = 8 << 20
_IF_IT_LASTS = "delete that file, and the solve goes back to an earlier save"


class PanelFile(NamedTuple):
    name: str
    columns: int
    crc32: int


class StateFile(NamedTuple):
    identity: dict[str, Any]
    panels: list[PanelFile]
    facts: dict[str, Any]  # numbers, tables and arrays

    @property
    def vector_bytes(self) -> int:
        return int(self.identity["size"] * np.dtype(self.identity["scalars"]).itemsize)


class Damage(InputError):
    """A file's bytes are not those that were saved."""


def read_state(folder: Path, name: str = STATE_NAME) -> StateFile | None:
    path = folder / name
    try:
        data = path.read_bytes()  # first, so that the system's errors cannot pass for damage
    except FileNotFoundError:
        return None
    except OSError as error:
        raise read_failure(path, error, _IF_IT_LASTS) from None
    try:
        with np.load(io.BytesIO(data)) as archive:
            if archive.zip.testzip():
                raise ValueError
            header = json.loads(archive["header"].tobytes())
            require_version(header["format_version"], FORMAT_VERSION, path)
            arrays = {name: archive[name] for name in header["arrays"]}
        return StateFile(
            header["identity"], [PanelFile(**panel) for panel in header["panels"]], header["facts"] | arrays
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise Damage(f"{path} is garbled or cut short") from None


def _version_for(state: StateFile) -> int:
    """The earliest that can hold it: an older release then goes on with it, or says that it cannot."""
    if "scheme" in state.facts.get("band", ()):
        return 4
    if state.identity.get("spectrum") or state.identity.get("interval") or "info" in state.facts:
        return 3
    return 2 if "band" in state.facts else 1


def encoded(state: StateFile) -> bytes:
    arrays = {name: value for name, value in state.facts.items() if isinstance(value, np.ndarray)}
    header = {
        "format_version": _version_for(state),
        "identity": state.identity,
        "panels": [panel._asdict() for panel in state.panels],
        "facts": {name: value for name, value in state.facts.items() if name not in arrays},
        "arrays": list(arrays),
    }
    members: dict[str, Any] = {"header": np.frombuffer(to_json(header).encode(), np.uint8), **arrays}
    return in_memory(lambda file: np.savez(file, **members))


def write_state(folder: Path, data: bytes, name: str = STATE_NAME) -> None:
    sync_folder(folder)  # after a power cut, the state must not name panels that are gone
    write_via_memory(folder / name, lambda file: file.write(data))


def as_stored(vectors: Array) -> memoryview:
    """Whole vectors one after another, as raw little-endian numbers."""
    return np.ascontiguousarray(vectors.T, vectors.dtype.newbyteorder("<")).data


class PanelWriter:
    def __init__(self, folder: Path, first_column: int) -> None:
        self.path = folder / f"panel-{first_column:06}-{secrets.token_hex(4)}.bin"
        self._columns = self._crc32 = 0

    def append(self, vectors: Array | None) -> None:
        assert vectors is not None
        data = as_stored(vectors)
        with self.path.open("ab") as file:
            file.write(data)
        self._columns += vectors.shape[1]
        self._crc32 = zlib.crc32(data, self._crc32)

    def flush(self) -> None:
        if self._columns:
            with self.path.open("r+b") as file:
                os.fsync(file.fileno())

    @property
    def panel(self) -> PanelFile:
        return PanelFile(self.path.name, self._columns, self._crc32)


def flaw_of(folder: Path, panel: PanelFile, vector_bytes: int) -> str | None:
    """Reads the whole file."""
    path, crc32 = folder / panel.name, 0
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size != panel.columns * vector_bytes:
                return f"{path} has the wrong length"
            while data := file.read(_BYTES_AT_ONCE):
                crc32 = zlib.crc32(data, crc32)
    except FileNotFoundError:
        return f"{path} is missing"
    except OSError as error:
        raise read_failure(path, error, _IF_IT_LASTS) from None
    return None if crc32 == panel.crc32 else f"{path} fails its checksum"


def read_panel(folder: Path, panel: PanelFile, size: int, dtype: np.dtype[Any], width: int) -> Iterator[Array]:
    """Blocks of up to `width` whole vectors. The last comes only if the file's checksum is right."""
    path, crc32 = folder / panel.name, 0
    try:
        with path.open("rb") as file:
            for first in range(0, panel.columns, width):
                rows = np.zeros((min(width, panel.columns - first), size), dtype.newbyteorder("<"))
                file.readinto(rows.data)
                crc32 = zlib.crc32(rows.data, crc32)
                if first + width >= panel.columns and crc32 != panel.crc32:
                    raise ReadFailure(f"{path} was sound a moment ago, and now fails its checksum; try again")
                yield rows.astype(dtype).T
    except OSError as error:
        raise read_failure(path, error, _IF_IT_LASTS) from None
