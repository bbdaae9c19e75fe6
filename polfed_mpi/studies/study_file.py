"""Reads and checks a study file."""

import hashlib
import itertools
import json
import math
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..readers.text_files import open_text
from ..solvers.request.options import Options
from ..storage.shards import key_value, point_key
from ..validation import one_of, suggestion, whole_number
from .model_files import checksum, is_as_before, is_file

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# Changing one of these changes the results; changing one of the others only their cost.
_DEFINING = ("nev", "target", "energy_density", "interval", "observables", "precision", "tol")
_TUNING = ("method", "threads", "order", "cutoff", "block_size", "petsc_options")
WINDOW_AXES = ("energy_density", "target")  # those that a list makes an axis
_FILE_PARAMETERS = ("bonds", "fields")
# A string or a comment, or else one of the characters that come with text copied from a paper.
_PASTED = re.compile(r"""('[^'\n]*'|"(?:\\.|[^"\\\n])*"|#.*)|[\u00a0\u2212]""")


@dataclass(frozen=True)
class Study:
    folder: Path  # file names in the study are relative to it
    model: str
    grid: dict[str, list[Any]]  # as typed
    nev: int | str | None  # None with an interval
    observables: list[str]
    settings: dict[str, Any]  # the other arguments of solve
    realizations: dict[Any, int]  # by L, or under None for all
    seed: int
    axis: dict[str, list[Any]] = field(default_factory=dict)  # empty, or one of WINDOW_AXES with its values
    begun_with: dict[str, dict[str, Any]] = field(default_factory=dict)  # by point, in place of what is typed
    checksums: dict[str, str] = field(default_factory=dict)  # of the files that the model reads, as the sweep began
    own_observables: dict[str, dict[str, Any]] = field(default_factory=dict)  # for each, the same

    @property
    def is_users_model(self) -> bool:
        return ":" in self.model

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
        if self.nev is None:
            return Options(**self.settings)
        rules = {"all": size, "paper": min(size, max(5, min(size // 100, 2000)))}
        return Options(nev=rules[self.nev] if isinstance(self.nev, str) else self.nev, **self.settings, **window or {})

    def observable_sources(self) -> dict[str, str]:
        """From the name under which each is stored to the one for `observables_named`."""
        return {_stored_name(name): str(self.folder / name) if ":" in name else name for name in self.observables}

    def realization_seed(self, key: str, index: int) -> int:
        """Depends on nothing else, so that a study can grow, and run on any ranks."""
        return int.from_bytes(hashlib.sha256(f"{self.seed} {key} {index}".encode()).digest()[:8], "big") >> 1

    def model_name(self) -> str:
        return str(self.folder / self.model) if self.is_users_model else self.model

    def values(self, point: dict[str, Any]) -> dict[str, Any]:
        """From the parameters in a point's key, those for the model. A named model takes L = 8.0 for 8."""
        if not self.is_users_model:
            return {
                name: value if isinstance(value, int) else self._typed(name, value) for name, value in point.items()
            }
        typed = {name: self._typed(name, value) for name, value in point.items()}
        return self.begun_with.get(point_key(point), typed)

    def _typed(self, name: str, value: Any) -> Any:
        return next(typed for typed in self.grid[name] if _spelling(typed) == _spelling(value))

    def arguments(self, point: dict[str, Any]) -> dict[str, Any]:
        return {
            name: str(self.folder / value) if self._names_file(name, value) else value
            for name, value in self.values(point).items()
        }

    def _names_file(self, name: str, value: Any) -> bool:
        if name not in _FILE_PARAMETERS or not isinstance(value, str):
            return False
        return not self.is_users_model or is_file(self.folder / value)

    def require_unedited(self) -> None:
        for checksums in (self.checksums, *self.own_observables.values()):
            for name, before in checksums.items():
                if not is_as_before(self.folder / name, before):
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


def _stored_name(observable: str) -> str:
    return observable.rpartition(":")[2]


def _spelling(value: Any) -> str:
    """Equal for the values that name the same point: 2 and 2.0, but not 1 and true."""
    return json.dumps(key_value(value))


def read_study(path: Path) -> Study:
    with open_text(str(path)) as file:
        text = file.read()
    try:
        return _study_from(tomllib.loads(_PASTED.sub(lambda found: found[1] or key_value(found[0]), text)), path.parent)
    except tomllib.TOMLDecodeError as error:
        hint = "; use straight quotes" if any(quote in text for quote in "“”‘’") else ""
        hint += "; write file names with / or in 'single quotes'" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _require_known(table: dict[str, Any], known: Collection[str], place: str) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{place} has no key {key!r}{suggestion(key, known)}; it takes {', '.join(known)}")


def _study_from(document: dict[str, Any], folder: Path) -> Study:
    _require_known(document, ("model", "solve", "ensemble"), "a study")
    for name, table in document.items():
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table, under the heading [{name}]")
    model, solve, ensemble = (dict(document.get(name, {})) for name in ("model", "solve", "ensemble"))
    solve = {name: key_value(value) if isinstance(value, str) else value for name, value in solve.items()}
    _require_known(solve, (*_DEFINING, *_TUNING), "[solve]")
    _require_known(ensemble, ("realizations", "seed"), "[ensemble]")
    name = model.pop("name", None)
    if not isinstance(name, str):
        misspelt = [key for key in model if suggestion(key, ["name"])]
        raise InputError(
            '[model] needs one name, such as name = "xxz"'
            + "".join(f"; for {key}, did you mean name?" for key in misspelt)
        )
    if "seed" in model:
        raise InputError("the seed belongs in [ensemble]")
    grid = {key: _grid_values(key, values, ":" not in name) for key, values in model.items()}
    nev, observables = _nev(solve), solve.pop("observables", [])
    if not isinstance(observables, list) or not all(isinstance(observable, str) for observable in observables):
        raise InputError('observables must be a list of names, such as ["entropy"]')
    if len(set(map(_stored_name, observables))) < len(set(observables)):
        raise InputError(f"two of the observables {observables} have the same name; rename a function")
    axis = _window_axis(solve, grid, nev)
    realizations = _realizations(ensemble.get("realizations"), key_value(grid.get("L", [])))
    seed = whole_number("seed", ensemble.get("seed", 0), 0)
    return Study(folder, name, grid, nev, observables, solve, realizations, seed, axis)


def _nev(solve: dict[str, Any]) -> int | str | None:
    """Takes it out of `solve`."""
    if "interval" in solve:
        return None  # if it is there too, Options refuses it
    nev = solve.pop("nev", 100)
    return (
        one_of("nev, if not a number,", nev, ("paper", "all")) if isinstance(nev, str) else whole_number("nev", nev, 1)
    )


def _window_axis(solve: dict[str, Any], grid: dict[str, list[Any]], nev: int | str | None) -> dict[str, list[Any]]:
    """Takes it out of `solve`, and checks the rest."""
    name = next((name for name in WINDOW_AXES if isinstance(solve.get(name), list)), None)
    if name is None:
        Options(**solve)
        return {}
    if name in grid:
        raise InputError(f"{name} cannot be an axis in [solve] and a parameter in [model]; rename the model's")
    if nev == "all":
        raise InputError(f'nev = "all" takes every level, so each {name} would give the same; give nev a number')
    values = [key_value(value) if isinstance(value, str) else value for value in solve.pop(name)]
    for value in _grid_values(name, values, is_named=True):
        Options(**solve, **{name: value})
    return {name: values}


def _grid_values(name: str, values: Any, is_named: bool) -> list[Any]:
    listed = values if isinstance(values, list) else [values]
    if not listed or not _is_plain(listed):
        raise InputError(f"{name} must be a finite number, a string, true, false, or a list of them, not {values!r}")
    if name in _FILE_PARAMETERS and is_named and not all(isinstance(value, str | list) for value in listed):
        raise InputError(
            f"{name} must name a file; a list is an axis of the grid, so put numbers in a second pair of [ ]"
        )
    if len(set(map(_spelling, listed))) < len(listed):
        raise InputError(f"{name} lists a value twice in {values}; decimals need a point, not a comma")
    return listed


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _realizations(given: Any, sizes: list[Any]) -> dict[Any, int]:
    if given is None:
        raise InputError("[ensemble] needs realizations, such as realizations = 200")
    if not isinstance(given, dict):
        return {None: whole_number("realizations", given, 1, 10**7)}
    if not sizes or set(given) != set(map(str, sizes)):
        raise InputError(
            f"realizations is given for L = {', '.join(given)}, and the model has L = {', '.join(map(str, sizes))}"
        )
    return {L: whole_number(f"realizations for L = {L}", given[str(L)], 1, 10**7) for L in sizes}
