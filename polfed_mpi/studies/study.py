"""A study: its points, their windows and their seeds, and what must stay the same in its folder."""

import hashlib
import itertools
import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..observables.by_name import stored_name
from ..solvers.request.options import Options
from ..storage.study_plan import key_value, point_key
from .dependencies import checksum, is_file, is_unchanged

WINDOW_AXES = ("energy_density", "target")  # those that a list makes an axis
FILE_PARAMETERS = ("bonds", "fields")
_PAPER_SHARE, _PAPER_FEWEST, _PAPER_MOST = 100, 5, 2000  # nev = "paper" is one level in so many, within these


@dataclass(frozen=True)
class Study:
    """The contents of a study file, and what a sweep has learned of the files that it names."""

    folder: Path  # file names in the study are relative to it
    model: str
    grid: dict[str, list[Any]]  # as typed
    nev: int | str | None  # None with an interval
    observables: list[str]
    settings: dict[str, Any]  # the other arguments of solve
    realizations: dict[Any, int]  # by L, or under None for all
    seed: int
    axis: dict[str, list[Any]] = field(default_factory=dict)  # empty, or one of WINDOW_AXES with its values
    by_moments: bool = False  # the file names that method, which `solve` does not have
    begun_with: dict[str, dict[str, Any]] = field(default_factory=dict)  # by point, in place of what is typed
    checksums: dict[str, str] = field(default_factory=dict)  # of the files that the model reads, as the sweep began
    own_observables: dict[str, dict[str, Any]] = field(default_factory=dict)  # for each, the same

    @property
    def is_users_model(self) -> bool:
        return ":" in self.model

    @cached_property
    def points(self) -> dict[str, int]:
        """The number of realizations at each point of the model's parameters."""
        grid = [dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())]
        return {
            point_key(point): self.realizations[None if None in self.realizations else point["L"]] for point in grid
        }

    def windows(self, key: str) -> dict[str, dict[str, Any]]:
        """The folder's points that share the Hamiltonians of this one, each with its own argument of solve."""
        windows = [{name: value} for name, values in self.axis.items() for value in values] or [{}]
        return {point_key(json.loads(key) | window): window for window in windows}

    def options(self, size: int, window: dict[str, Any] | None = None) -> Options:
        """The arguments of solve for a matrix of this size."""
        if self.nev is None:
            return Options(**self.settings)
        rules = {"all": size, "paper": min(size, max(_PAPER_FEWEST, min(size // _PAPER_SHARE, _PAPER_MOST)))}
        return Options(nev=rules[self.nev] if isinstance(self.nev, str) else self.nev, **self.settings, **window or {})

    def observable_sources(self) -> dict[str, str]:
        """From the name under which each is stored to the one for `observables_named`."""
        return {stored_name(name): str(self.folder / name) if ":" in name else name for name in self.observables}

    def realization_seed(self, key: str, index: int) -> int:
        """The model's seed. It depends on nothing else, so that a study can grow, and run on any ranks."""
        return int.from_bytes(hashlib.sha256(f"{self.seed} {key} {index}".encode()).digest()[:8], "big") >> 1

    def model_name(self) -> str:
        return str(self.folder / self.model) if self.is_users_model else self.model

    def values(self, point: dict[str, Any]) -> dict[str, Any]:
        """From the parameters in a point's key, those for the model. A named model takes L = 8.0 for 8."""
        typed = {name: self._as_typed[name, spelling(value)] for name, value in point.items()}
        if not self.is_users_model:
            return {name: value if isinstance(value, int) else typed[name] for name, value in point.items()}
        return self.begun_with.get(point_key(point), typed)

    @cached_property
    def _as_typed(self) -> dict[tuple[str, str], Any]:
        return {(name, spelling(value)): value for name, values in self.grid.items() for value in values}

    def arguments(self, point: dict[str, Any]) -> dict[str, Any]:
        """As `values`, with file names that hold from any working folder."""
        return {
            name: str(self.folder / value) if self._names_file(name, value) else value
            for name, value in self.values(point).items()
        }

    def _names_file(self, name: str, value: Any) -> bool:
        if name not in FILE_PARAMETERS or not isinstance(value, str):
            return False
        return not self.is_users_model or is_file(self.folder / value)

    def require_unedited(self) -> None:
        """Refuses to go on if a file of the model or of an observable has changed since the sweep began."""
        for checksums in (self.checksums, *self.own_observables.values()):
            for name, before in checksums.items():
                if not is_unchanged(self.folder / name, before):
                    raise InputError(
                        f"{name} changed while the sweep ran, so the realizations since the last save were dropped; "
                        "restore it and run the sweep again"
                    )

    def identity(self) -> dict[str, Any]:
        """What must stay the same for results to share a folder."""
        options = Options(**self.settings)
        files = [self.model.rpartition(":")[0]] * self.is_users_model
        files += [value for name, values in self.grid.items() for value in values if self._names_file(name, value)]
        return {
            "model": self.model,
            "seed": self.seed,
            "nev": self.nev,
            "observables": sorted(self.observable_sources()),
            "axis": next(iter(self.axis), None),
            "target": None if self.axis else options.target,
            "energy_density": options.energy_density,
            "interval": options.interval and list(options.interval),
            "precision": options.precision,
            "tol": options.tolerance,
            "parameter names": sorted(self.grid),
            "file checksums": {name: checksum(self.folder / name) for name in files},
        }


def spelling(value: Any) -> str:
    """Equal for the values that name the same point: 2 and 2.0, but not 1 and true."""
    return json.dumps(key_value(value))
