"""What the stored formats share: their versions, and JSON."""

import json
import os
from pathlib import Path
from typing import Any

from ..errors import InputError


def require_version(found: Any, newest: int, path: Path) -> None:
    """Every version that a release has written stays readable."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {found}, and this polfed-mpi reads up to {newest}; upgrade polfed-mpi"
        )


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"expected the name of a file, and got {path!r}")
    return Path(path).expanduser()


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))
