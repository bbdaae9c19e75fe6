"""The files of a checkpoint, as one process sees them. Needs no MPI. docs/checkpoints.md describes the format.

Panels are never changed, and count only once the state file names them. That file is replaced
atomically, so a kill or a full disk at any moment leaves the last save whole.
"""

import json
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .atomic import sync_folder, write_via_memory
from .encoding import require_version, to_json

FORMAT_VERSION = 3
STATE_NAME = "polfed-mpi-state.npz"
_OWN_LITTER = re.compile(rf"panel-\d+-[0-9a-f]{{8}}\.bin|\.{re.escape(STATE_NAME)}\.[0-9a-f]{{8}}\.partial")


class PanelFile(NamedTuple):
    name: str
    columns: int
    crc32: int


class State(NamedTuple):
    identity: dict[str, Any]
    panels: list[PanelFile]
    facts: dict[str, Any]  # numbers, tables and arrays


def damaged(path: Path, how: str) -> InputError:
    return InputError(
        f"the checkpoint is damaged: {path} {how}. Restore that file, or delete the folder to start anew."
    )


def read_state(folder: Path) -> State | None:
    path = folder / STATE_NAME
    try:
        with path.open("rb") as file, np.load(file) as archive:
            if archive.zip.testzip():
                raise damaged(path, "fails its checksum")
            header = json.loads(archive["header"].tobytes())
            if header["format_version"] not in range(1, FORMAT_VERSION):
                require_version(header["format_version"], FORMAT_VERSION, path)
            arrays = {name: archive[name] for name in header["arrays"]}
        return State(header["identity"], [PanelFile(**panel) for panel in header["panels"]], header["facts"] | arrays)
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise damaged(path, "is unreadable or fails its checksum") from None


def _version_for(state: State) -> int:
    """The earliest that can hold it: an older release then goes on with it, or says that it cannot."""
    if state.identity.get("spectrum") or state.identity.get("interval"):
        return FORMAT_VERSION
    return 2 if "band" in state.facts else 1


def write_state(folder: Path, state: State) -> None:
    arrays = {name: value for name, value in state.facts.items() if isinstance(value, np.ndarray)}
    header = {
        "format_version": _version_for(state),
        "identity": state.identity,
        "panels": [panel._asdict() for panel in state.panels],
        "facts": {name: value for name, value in state.facts.items() if name not in arrays},
        "arrays": list(arrays),
    }
    members: dict[str, Any] = {"header": np.frombuffer(to_json(header).encode(), np.uint8), **arrays}
    sync_folder(folder)  # after a power cut, the state must not name panels that are gone
    write_via_memory(folder / STATE_NAME, lambda file: np.savez(file, **members))


def remove_unused(folder: Path) -> None:
    """Panels that the state file does not name, and drafts of it. Other people's files stay."""
    state = read_state(folder)
    used = {panel.name for panel in state.panels} if state else set()
    with suppress(OSError):
        unused = [path for path in folder.iterdir() if _OWN_LITTER.fullmatch(path.name) and path.name not in used]
        if unused:
            sync_folder(folder)  # the old state must be gone for good before its panels are
        for path in unused:
            path.unlink()


class PanelWriter:
    """Whole vectors one after another, as raw little-endian numbers."""

    def __init__(self, folder: Path, first_column: int) -> None:
        self.path = folder / f"panel-{first_column:06}-{secrets.token_hex(4)}.bin"
        self._columns = self._crc32 = 0

    def append(self, vectors: Array | None) -> None:
        assert vectors is not None
        data = np.ascontiguousarray(vectors.T, vectors.dtype.newbyteorder("<")).data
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


def require_panels(folder: Path, panels: list[PanelFile], vector_bytes: int) -> None:
    """The quick part of the check, made before the matrix is assembled."""
    for panel in panels:
        path = folder / panel.name
        if not path.is_file():
            raise damaged(path, "is missing")
        if path.stat().st_size != panel.columns * vector_bytes:
            raise damaged(path, "has the wrong length, so it cannot match its checksum")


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
                    raise damaged(path, "fails its checksum")
                yield rows.astype(dtype).T
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
