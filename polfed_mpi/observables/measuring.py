"""Measures a job's observables within its time and memory, and keeps their values in its checkpoint."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, Stopped
from ..models.user_modules import IMPORTED
from ..parallel.node import return_freed_memory
from ..parallel.resources import MemoryBudget
from ..parallel.stop import StopRequest
from ..solvers.driver import WholeCheckpoint
from ..solvers.result import Eigenpairs, Limits
from .by_name import Observable, is_built_in, stored_name
from .needs import Sizes, require_room
from .users import is_users

_MOST_PARTS = 16  # of the vectors; a stop loses one at most
_FEWEST_ENTRIES = 1 << 24  # of a part


def code_versions(names: Iterable[str]) -> dict[str, str]:
    """Checksums of the code of a user's functions, just after loading. A saved value counts only while they match."""
    modules, versions = "".join(sorted(IMPORTED.values())).encode(), {}
    for name in filter(is_users, names):
        path = Path(name.rpartition(":")[0])
        try:
            versions[name] = hashlib.sha256(path.read_bytes() + modules).hexdigest()[:16]
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
    return versions


class Measurer:
    """Measures observables on one result. All methods are collective."""

    def __init__(
        self, pairs: Eigenpairs, max_memory: int | None = None, stop: StopRequest | None = None,
        checkpoint: WholeCheckpoint | None = None, versions: Mapping[str, str] | None = None,
    ) -> None:  # fmt: skip
        """`versions` are from `code_versions`."""
        self._versions = versions or {}
        self._comm, self._checkpoint = pairs._layout.comm, checkpoint
        stop_if_asked = partial(stop.check, self._comm) if stop else lambda: None
        self._memory = MemoryBudget(self._comm, max_memory)
        self.pairs = replace(pairs, _limits=Limits(stop_if_asked, self._memory))
        self._has_unsaved = False
        return_freed_memory()

    def measure(self, name: str, observable: Observable) -> Array:
        """The observable's value. It goes on from what the checkpoint holds of it."""
        pairs, checkpoint = self.pairs, self._checkpoint
        if checkpoint is None:
            self._prepare(name)
            return observable(pairs)
        key, count = f"{stored_name(name)} {self._versions.get(name, '')}".strip(), len(pairs.values)
        is_by_vector = is_built_in(name) and not name.startswith("matrix_elements")
        held = checkpoint.measured.get(key)
        if held is not None and (not is_by_vector or len(held) == count):
            return held
        try:
            self._prepare(name)
            for part in self._parts(0 if held is None else len(held)) if is_by_vector else [pairs]:
                if self._has_unsaved:
                    checkpoint.save_result(pairs, only_if_due=True)
                values = np.array(observable(part))
                checkpoint.measured[key] = held = values if held is None else np.concatenate([held, values])
                self._has_unsaved = True
        except Stopped:
            if self._has_unsaved or checkpoint.last_save_failed():
                checkpoint.save_result(pairs)
            raise
        checkpoint.save_result(pairs, only_if_due=checkpoint.last_save_failed())
        self._has_unsaved = False
        return checkpoint.measured[key]

    def _prepare(self, name: str) -> None:
        self.pairs._stop_if_asked()
        self.require_room([name])

    def require_room(self, names: Iterable[str]) -> None:
        pairs = self.pairs
        sizes = pairs.basis, pairs._layout.size, len(pairs.values), np.iscomplexobj(pairs.vectors), self._comm.size
        require_room(names, Sizes(*sizes), self._memory)

    def _parts(self, done: int) -> Iterator[Eigenpairs]:
        """The pairs after the first `done`, in parts between which the checkpoint can save."""
        pairs, count, share = self.pairs, len(self.pairs.values), 2 * self._comm.size
        width = -(-max(count // _MOST_PARTS, _FEWEST_ENTRIES // pairs._layout.size, 1) // share) * share
        for first in range(done, max(count, 1), width):
            part = slice(first, first + width)
            yield replace(
                pairs, values=pairs.values[part], residuals=pairs.residuals[part], vectors=pairs.vectors[:, part]
            )
