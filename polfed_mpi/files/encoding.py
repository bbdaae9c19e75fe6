"""What the stored formats share: their versions, and JSON."""

import json
import os
from collections.abc import Mapping, Set, ValuesView
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..validation import shown

_MOST_BITS = 14_000  # Python neither writes nor reads integers of more than 4300 digits
_DEEPEST = 32
_LONGEST_RANGE = 10**6


def require_version(found: Any, newest: int, path: Path) -> None:
    """Refuses a format that is newer than this release knows."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {found}, and this polfed-mpi reads up to {newest}; upgrade polfed-mpi"
        )


def as_path(path: Any, kind: str = "file") -> Path:
    """A user's name of a file or folder, checked."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"expected the name of a {kind}, and got {shown(path)}")
    return Path(os.path.expanduser(os.fsdecode(path)))  # noqa: PTH111 (Path's own raises for an unknown user)


def to_json(value: Any) -> str:
    """JSON for any value whatever, so that no argument of a user's model can cost a finished solve."""
    return json.dumps(_plain(value, ()))


def as_text(value: Any) -> str:
    """`str(value)`, or the name of its type if even that fails."""
    try:
        return str(value)
    except Exception:
        return f"<{type(value).__name__}>"


def _plain(value: Any, within: tuple[int, ...]) -> Any:
    """Collections as lists and dicts, and what JSON lacks as text. `within` are the ids of the enclosing ones."""
    if value is None or isinstance(value, str | float) or (isinstance(value, int) and value.bit_length() < _MOST_BITS):
        return value
    if id(value) in within or len(within) > _DEEPEST:
        return "..."
    within = (*within, id(value))
    with suppress(Exception):  # a user's class may do anything
        if isinstance(value, Mapping):
            return {_key(key): _plain(member, within) for key, member in value.items()}
        if isinstance(value, np.floating):  # the longest would stay what it is
            return float(value)
        if hasattr(value, "tolist"):
            return _plain(value.tolist(), within)
        if isinstance(value, list | tuple | Set | ValuesView) or (
            isinstance(value, range) and len(value) <= _LONGEST_RANGE
        ):
            return [_plain(member, within) for member in value]
    return as_text(value)


def _key(key: Any) -> Any:
    plain = _plain(key, ())
    return as_text(key) if isinstance(plain, list | dict) else plain
