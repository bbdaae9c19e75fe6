"""A study's folder: its plan, and shards of many realizations each. Needs no MPI. See docs/studies.md."""

import json
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from .atomic import make_folder, write_atomically, write_via_memory
from .encoding import require_version

FORMAT_VERSION = 1
_SHARD_BYTES = 32 << 20
_POINT_FACTS = {"realizations": int, "size": int, "nev": int, "method": str}
_LATER_POINT_FACTS = {"complex": bool, "arguments": dict}  # release 0.1.0 did not write them
Record = dict[str, Any]  # one realization: a number or an array for each dataset


def point_key(parameters: dict[str, Any]) -> str:
    """The name of one point of the parameter grid. W = 2 and W = 2.0 are the same point, with the same disorder."""
    return json.dumps({name: key_value(value) for name, value in parameters.items()}, sort_keys=True)


def key_value(value: Any) -> Any:
    """A parameter's value as it stands in the name of a point."""
    if isinstance(value, list):
        return [key_value(member) for member in value]
    if isinstance(value, str):
        return value.replace("\u00a0", " ").replace("\u2212", "-")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_plan(folder: Path) -> dict[str, Any] | None:
    path = folder / "study.json"
    try:
        plan = json.loads(path.read_bytes())  # from bytes, json tells UTF-16 and byte-order marks apart
        require_version(_entry(plan, "format_version", int), FORMAT_VERSION, path)
        _check_plan(plan)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}); delete it, and run the same sweep again") from None
    return dict(plan)


def _entry(table: Any, name: str, kind: Any) -> Any:
    if not isinstance(table, dict) or name not in table:
        raise ValueError(f"it lacks {name}")
    if not isinstance(table[name], kind):
        raise ValueError(f"{name} cannot be {json.dumps(table[name])}")
    return table[name]


def _check_plan(plan: dict[str, Any]) -> None:
    identity, grid, points = (_entry(plan, name, dict) for name in ("identity", "grid", "points"))
    _entry(identity, "model", str)
    if not all(isinstance(name, str) for name in _entry(identity, "observables", list)):
        raise ValueError("observables must be names")
    for name in grid:
        _entry(grid, name, list)
    if "files read" in plan:
        _entry(plan, "files read", dict)
    if not points:
        raise ValueError("it has no points")
    for key, facts in points.items():
        if not isinstance(json.loads(key), dict):
            raise ValueError(f"{key} names no point")
        for name, kind in _POINT_FACTS.items():
            _entry(facts, name, kind)
        _entry(facts, "spins", int if "entropy" in identity["observables"] else int | None)
        for name, kind in _LATER_POINT_FACTS.items():
            if name in facts:
                _entry(facts, name, kind)


def write_plan(folder: Path, plan: dict[str, Any]) -> None:
    make_folder(folder)
    make_folder(folder / "shards")
    text = json.dumps({"format_version": FORMAT_VERSION} | plan, indent=1)
    write_atomically(folder / "study.json", partial(Path.write_text, data=text, encoding="utf-8"), overwrite=True)


class ShardWriter:
    """Rewrites its shard whole at each save, since a kill can ruin an HDF5 file that is being appended to."""

    def __init__(self, folder: Path, save_every: float, before_saving: Callable[[], None] = lambda: None) -> None:
        self._folder, self._save_every, self._before_saving = folder / "shards", save_every, before_saving
        self._record_bytes: dict[str, int] = {}  # in memory; all records of a point are alike
        self._begin_shard()

    def _begin_shard(self) -> None:
        self._path = self._folder / f"{secrets.token_hex(8)}.h5"
        self._records: dict[str, list[Record]] = defaultdict(list)
        self._failures: dict[str, dict[int, str]] = defaultdict(dict)
        self._convergence: dict[str, Array] = {}
        self._bytes, self._saved_at, self._unsaved = 0, time.monotonic(), False

    def add(self, key: str, record: Record, convergence: Array | None = None) -> None:
        self._records[key].append(record)
        if convergence is not None:
            self._convergence[key] = convergence
        if key not in self._record_bytes:
            self._record_bytes[key] = sum(getattr(value, "nbytes", 0) + 150 for value in record.values())
        self._bytes += self._record_bytes[key]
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
        with h5py.File(image, "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            for number, key in enumerate({**self._records, **self._failures}):
                group, records = file.create_group(f"point{number}"), self._records.get(key, [])
                group.attrs["parameters"] = key
                group["failures"] = json.dumps(self._failures.get(key, {}))
                for name in records[0] if records else ():
                    group.create_dataset(name, data=np.array([record[name] for record in records]), fletcher32=True)
                if key in self._convergence:
                    group["convergence"] = self._convergence[key]


@dataclass
class PointData:
    """What the shards hold for one point: datasets with a row for each realization, in order of index."""

    datasets: dict[str, Array] = field(default_factory=lambda: {"index": np.empty(0, int)})
    failures: dict[int, str] = field(default_factory=dict)  # those that no later attempt has made good
    convergence: Array | None = None


def read_shards(folder: Path, names: Iterable[str] = ()) -> dict[str, PointData]:
    """The indices and the named datasets of every point."""
    parts: dict[str, list[dict[str, Array]]] = defaultdict(list)
    points: dict[str, PointData] = defaultdict(PointData)
    for key, datasets, failures, convergence in _groups(folder, ["index", *names]):
        points[key].failures |= failures
        if convergence is not None:
            points[key].convergence = convergence
        if datasets:
            parts[key].append(datasets)
    for key, pieces in parts.items():
        # Two jobs may have done the same realization; it counts once.
        done, rows = np.unique(np.concatenate([piece["index"] for piece in pieces]), return_index=True)
        point = points[key]
        point.datasets = {name: np.concatenate([piece[name] for piece in pieces])[rows] for name in pieces[0]}
        point.failures = {index: reason for index, reason in point.failures.items() if index not in done}
    return points


def _groups(folder: Path, names: list[str]) -> Iterator[tuple[str, dict[str, Array], dict[int, str], Array | None]]:
    for path in sorted((folder / "shards").glob("[!.]*.h5")):
        try:
            with h5py.File(path, "r", locking=False) as file:
                require_version(file.attrs["format_version"], FORMAT_VERSION, path)
                for group in file.values():
                    failures = {int(index): reason for index, reason in json.loads(group["failures"][()]).items()}
                    datasets = {name: group[name][:] for name in names if name in group}
                    convergence = group["convergence"][:] if "convergence" in group else None
                    yield group.attrs["parameters"], datasets, failures, convergence
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{path} is damaged ({error}); delete it, and run the sweep again to replace it") from None
