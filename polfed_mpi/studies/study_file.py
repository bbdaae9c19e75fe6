"""Reads and checks a study file."""

import hashlib
import itertools
import math
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..readers.text_files import open_text, reading
from ..solvers.options import Options
from ..storage.shards import point_key
from ..validation import one_of, suggestion, whole_number

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# Changing one of these changes the results; changing one of the others only their cost.
_DEFINING = ("nev", "target", "energy_density", "observables", "precision", "tol")
_TUNING = ("method", "threads", "order", "cutoff", "block_size", "petsc_options")
_FILE_PARAMETERS = ("bonds", "fields")


@dataclass(frozen=True)
class Study:
    folder: Path  # file names in the study are relative to it
    model: str
    grid: dict[str, list[Any]]
    nev: int | str
    observables: list[str]
    settings: dict[str, Any]  # the other arguments of solve
    realizations: dict[Any, int]  # by L, or under None for all
    seed: int

    def points(self) -> dict[str, int]:
        """The number of realizations at each point of the grid."""
        grid = [dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())]
        return {point_key(point): self.realizations.get(point.get("L")) or self.realizations[None] for point in grid}

    def options(self, size: int) -> Options:
        rules = {"all": size, "paper": min(size, max(5, min(size // 100, 2000)))}
        return Options(nev=rules[self.nev] if isinstance(self.nev, str) else self.nev, **self.settings)

    def realization_seed(self, key: str, index: int) -> int:
        """Depends on nothing else, so that a study can grow, and run on any ranks."""
        return int.from_bytes(hashlib.sha256(f"{self.seed} {key} {index}".encode()).digest()[:8], "big") >> 1

    def model_name(self) -> str:
        return str(self.folder / self.model) if ":" in self.model else self.model

    def arguments(self, point: dict[str, Any]) -> dict[str, Any]:
        return {
            name: str(self.folder / str(value)) if name in _FILE_PARAMETERS else value for name, value in point.items()
        }

    def identity(self) -> dict[str, Any]:
        """What must stay the same for results to share a folder."""
        options = Options(**self.settings)
        files = [self.model.rpartition(":")[0]] * (":" in self.model)
        files += [str(value) for name in _FILE_PARAMETERS for value in self.grid.get(name, [])]
        return {
            "model": self.model,
            "seed": self.seed,
            "nev": self.nev,
            "observables": sorted(self.observables),
            "target": options.target,
            "energy_density": options.energy_density,
            "precision": options.precision,
            "tol": options.tolerance,
            "parameter names": sorted(self.grid),
            "file checksums": {name: _checksum(self.folder / name) for name in files},
        }


def _checksum(path: Path) -> str:
    with reading(str(path)):
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def read_study(path: Path) -> Study:
    with open_text(str(path)) as file:
        text = file.read()
    try:
        return _study_from(tomllib.loads(text.replace("\u00a0", " ").replace("\u2212", "-")), path.parent)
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
    grid = {key: _grid_values(key, values) for key, values in model.items()}
    nev, observables = solve.pop("nev", 100), solve.pop("observables", [])
    nev = (
        one_of("nev, if not a number,", nev, ("paper", "all")) if isinstance(nev, str) else whole_number("nev", nev, 1)
    )
    if not isinstance(observables, list) or not all(isinstance(observable, str) for observable in observables):
        raise InputError('observables must be a list of names, such as ["entropy"]')
    Options(**solve)
    realizations = _realizations(ensemble.get("realizations"), grid.get("L", []))
    return Study(
        folder, name, grid, nev, observables, solve, realizations, whole_number("seed", ensemble.get("seed", 0), 0)
    )


def _grid_values(name: str, values: Any) -> list[Any]:
    listed = values if isinstance(values, list) else [values]
    if not listed or not all(
        isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)) for value in listed
    ):
        raise InputError(f"{name} must be a finite number, a string, or a list of them, not {values!r}")
    # W = 2 and W = 2.0 are the same point, with the same disorder.
    listed = [int(value) if isinstance(value, float) and value.is_integer() else value for value in listed]
    if len(set(listed)) < len(listed):
        raise InputError(f"{name} lists a value twice in {values}; decimals need a point, not a comma")
    return listed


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
