"""A study's plan, study.json, and the names of its points. Needs no MPI. See docs/reference/formats.md."""

import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.atomic import make_folder, read_failure, write_atomically
from ..files.encoding import require_version

FORMAT_VERSION = 2  # of the plan and the shards alike
_POINT_FACTS: dict[str, Any] = {"realizations": int, "size": int, "nev": int, "method": str}
# Release 0.1.0 did not write these.
_LATER_POINT_FACTS: dict[str, Any] = {"complex": bool, "arguments": dict, "values_are": str, "basis": dict | None}
_LATER_PARTS = ("files read", "implied", "own observables")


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


def sort_key(values: Iterable[Any]) -> list[tuple[bool, Any]]:
    """Orders points by the values of their parameters, with numbers before all else."""
    return [(False, value) if isinstance(value, int | float) else (True, str(value)) for value in values]


def read_plan(folder: Path) -> dict[str, Any] | None:
    """The contents of study.json, with what version 1 left unsaid; None if the folder has no such file."""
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
        raise read_failure(path, error) from None
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}); delete it, and run the same sweep again") from None
    for facts in plan["points"].values():
        facts.setdefault("values_are", "energies")
        facts.setdefault("basis", None)
    return dict(plan)


def _entry(table: Any, name: str, kind: Any) -> Any:
    if not isinstance(table, dict) or name not in table:
        raise ValueError(f"it lacks {name}")
    if not isinstance(table[name], kind):
        raise ValueError(f"{name} cannot be {json.dumps(table[name])}")
    return table[name]


def _check_plan(plan: dict[str, Any]) -> None:
    """Raises `ValueError` if a part of the plan is missing or of the wrong type."""
    identity, grid, points = (_entry(plan, name, dict) for name in ("identity", "grid", "points"))
    _entry(identity, "model", str)
    if not all(isinstance(name, str) for name in _entry(identity, "observables", list)):
        raise ValueError("observables must be names")
    for name in grid:
        _entry(grid, name, list)
    for name in filter(plan.__contains__, _LATER_PARTS):
        _entry(plan, name, dict)
    for name in plan.get("own observables", ()):
        _entry(plan["own observables"], name, dict)
    if not points:
        raise ValueError("it has no points")
    for key, facts in points.items():
        if not isinstance(json.loads(key), dict):
            raise ValueError(f"{key} names no point")
        for name, kind in _POINT_FACTS.items():
            _entry(facts, name, kind)
        _entry(facts, "spins", int if "entropy" in identity["observables"] and not facts.get("basis") else int | None)
        for name, kind in _LATER_POINT_FACTS.items():
            if name in facts:
                _entry(facts, name, kind)


def write_plan(folder: Path, plan: dict[str, Any]) -> None:
    make_folder(folder)
    make_folder(folder / "shards")
    text = json.dumps({"format_version": FORMAT_VERSION} | plan, indent=1)
    write_atomically(folder / "study.json", partial(Path.write_text, data=text, encoding="utf-8"), overwrite=True)
