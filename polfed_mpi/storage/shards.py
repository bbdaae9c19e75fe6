"""A study's shards: HDF5 files of many realizations each. Needs no MPI. See docs/reference/formats.md."""

import json
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files.atomic import read_failure, write_via_memory
from ..files.encoding import require_version
from ..files.hdf5 import CHECKED_FORMAT, guarded, read_array, verify_attributes, write_arrays, write_attributes
from .study_plan import FORMAT_VERSION, point_key, read_plan

_SHARD_BYTES = 32 << 20
_ENTRY_BYTES = 150  # what Python takes for an entry of a record, beside its numbers
Reduction = Callable[[Array], Array]
Record = dict[str, Any]  # one realization, or observables added to it: a number or an array for each dataset


class ShardWriter:
    """Rewrites its shard whole at each save, since a kill can ruin an HDF5 file that is being appended to."""

    def __init__(self, folder: Path, save_every: float, before_saving: Callable[[], None] = lambda: None) -> None:
        self._folder, self._save_every, self._before_saving = folder / "shards", save_every, before_saving
        self._record_bytes: dict[tuple[str, int], int] = {}  # in memory; a point's records of one length are alike
        self._begin_shard()

    def _begin_shard(self) -> None:
        self._path = self._folder / f"{secrets.token_hex(8)}.h5"
        self._records: dict[str, list[Record]] = defaultdict(list)
        self._failures: dict[str, dict[int, str]] = defaultdict(dict)
        self._convergence: dict[str, Array] = {}
        self._bytes, self._saved_at, self._unsaved = 0, time.monotonic(), False

    def add(self, key: str, record: Record, convergence: Array | None = None) -> None:
        """Adds a record, and saves if that is due."""
        self._records[key].append(record)
        if convergence is not None:
            self._convergence[key] = convergence
        if (kind := (key, len(record))) not in self._record_bytes:
            self._record_bytes[kind] = sum(getattr(value, "nbytes", 0) + _ENTRY_BYTES for value in record.values())
        self._bytes += self._record_bytes[kind]
        self._unsaved = True
        if self._bytes > _SHARD_BYTES:
            self.save()
            self._begin_shard()
        elif time.monotonic() - self._saved_at >= self._save_every:
            self.save()

    def add_failure(self, key: str, index: int, reason: str) -> None:
        self._failures[key][index], self._unsaved = reason, True
        self.save()

    def save(self) -> None:
        if self._unsaved:
            self._before_saving()
            write_via_memory(self._path, self._write)
        self._saved_at, self._unsaved = time.monotonic(), False

    def _write(self, image: BinaryIO) -> None:
        with h5py.File(image, "w", libver=CHECKED_FORMAT) as file:
            file.attrs["format_version"] = FORMAT_VERSION
            for key in {**self._records, **self._failures}:
                for place, datasets in enumerate(_stacked(self._records.get(key, []))):
                    group = file.create_group(f"point{len(file)}")
                    write_attributes(group, {"parameters": key})
                    datasets["failures"] = np.array(json.dumps({} if place else self._failures.get(key, {})))
                    if key in self._convergence and not place:
                        datasets["convergence"] = self._convergence[key]
                    write_arrays(
                        group,
                        {name: rows.astype("S") if rows.dtype.kind == "U" else rows for name, rows in datasets.items()},
                    )


def _stacked(records: list[Record]) -> list[dict[str, Array]]:
    """One table for each set of records with the same datasets and shapes; an empty one if there are no records."""
    alike: dict[tuple[Any, ...], list[Record]] = defaultdict(list)
    for record in records:
        alike[(*record, *[getattr(value, "shape", ()) for value in record.values()])].append(record)
    return [{name: np.array([each[name] for each in same]) for name in same[0]} for same in alike.values()] or [{}]


@dataclass
class PointData:
    """What the shards hold for one point: datasets with a row for each realization, in order of index.

    If the rows of a dataset differ in shape, it is an array of objects, one array for each realization.
    """

    datasets: dict[str, Array] = field(default_factory=lambda: {"index": np.empty(0, int)})
    failures: dict[int, str] = field(default_factory=dict)  # those that no later attempt has made good
    convergence: Array | None = None
    # For each dataset that was read or looked for: which rows have it. The others hold NaN, or "" for text.
    has: dict[str, Array] = field(default_factory=dict)


class _Piece(NamedTuple):
    """One HDF5 group."""

    names: set[str]  # of all its datasets
    datasets: dict[str, Array]  # those that were asked for


def read_shards(
    folder: Path, names: Iterable[str] = (), looked_for: Iterable[str] = (), reduce: Reduction = np.asarray
) -> dict[str, PointData]:
    """The indices and the named datasets of every point. Of those `looked_for`, only which realizations have them.

    `reduce` shrinks the rows of the named datasets as they are read, for those that would not fit in memory.
    """
    names = list(dict.fromkeys(["index", *names]))
    all_names = list(dict.fromkeys([*names, *looked_for, "eigenvalues"]))
    implied = (read_plan(folder) or {}).get("implied")
    pieces: dict[str, list[_Piece]] = defaultdict(list)
    points: dict[str, PointData] = defaultdict(PointData)
    for stored_key, piece, failures, convergence in _groups(folder, names, all_names, reduce):
        key = point_key(implied | json.loads(stored_key)) if implied else stored_key
        points[key].failures |= failures
        if convergence is not None:
            points[key].convergence = convergence
        if piece.datasets:
            pieces[key].append(piece)
    for key, parts in pieces.items():
        _fill(points[key], parts, names, all_names)
    return points


def _fill(point: PointData, pieces: list[_Piece], names: list[str], looked_for: list[str]) -> None:
    """Joins a point's pieces. A realization that two jobs did counts once, and as far as can be from one solve."""
    pieces = sorted(pieces, key=lambda piece: ("eigenvalues" not in piece.names, -len(piece.names)))
    if not (solved := [piece.datasets["index"] for piece in pieces if "eigenvalues" in piece.names]):
        return
    done = np.unique(np.concatenate(solved))
    point.failures = {index: reason for index, reason in point.failures.items() if index not in done}
    for name in looked_for:
        holders = [piece.datasets for piece in pieces if name in piece.names]
        point.has[name] = np.isin(done, np.concatenate([done[:0], *(holder["index"] for holder in holders)]))
        if name in names:
            point.datasets[name] = _merged(done, holders, name)


def _merged(done: Array, holders: list[dict[str, Array]], name: str) -> Array:
    """A row for each index in `done`, from the first holder that has it."""
    if not holders:
        return np.full(len(done), "" if name == "method" else np.nan)
    stored, first = np.unique(np.concatenate([holder["index"] for holder in holders]), return_index=True)
    if len({holder[name].shape[1:] for holder in holders}) == 1:
        rows = np.concatenate([holder[name] for holder in holders])
    else:
        rows = np.fromiter((row for holder in holders for row in holder[name]), object)
    rows = rows[first[np.isin(stored, done)]]
    rows = rows.astype(str) if rows.dtype.kind == "S" else rows
    if len(rows) == len(done):
        return rows
    is_text = rows.dtype.kind == "U"
    padded = np.full(
        (len(done), *rows.shape[1:]), "" if is_text else np.nan, np.result_type(rows, "U1" if is_text else float)
    )
    padded[np.isin(done, stored)] = rows
    return padded


def _shards_in(folder: Path) -> list[Path]:
    """The shards' paths. Unlike a glob, it does not take a folder that cannot be read for an empty one."""
    try:
        return sorted(path for path in folder.iterdir() if path.suffix == ".h5" and not path.name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise read_failure(folder, error) from None


def _groups(
    folder: Path, names: list[str], looked_for: list[str], reduce: Reduction
) -> Iterator[tuple[str, _Piece, dict[int, str], Array | None]]:
    """Yields each group of each shard: its point, datasets, failures and convergence."""
    for path in _shards_in(folder / "shards"):
        try:
            with guarded(path) as stream, h5py.File(stream, "r") as file:
                require_version(file.attrs["format_version"], FORMAT_VERSION, path)
                for group in map(file.__getitem__, file):
                    verify_attributes(group)
                    reasons = json.loads(read_array(group["failures"]).item())
                    failures = {int(index): reason for index, reason in reasons.items()}
                    held = {name for name in looked_for if name in group}
                    datasets = {name: read_array(group[name]) for name in names if name in held}
                    piece = _Piece(
                        held, {name: rows if name == "index" else reduce(rows) for name, rows in datasets.items()}
                    )
                    convergence = read_array(group["convergence"]) if "convergence" in group else None
                    yield group.attrs["parameters"], piece, failures, convergence
        except InputError:
            raise
        except (OSError, LookupError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{path} is damaged ({error}); delete it, and run the sweep again to replace it") from None
