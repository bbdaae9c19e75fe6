"""Reads and checks a study file."""

import math
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..observables.by_name import stored_name
from ..readers.text_files import open_text
from ..solvers.request.options import METHODS, Options
from ..storage.study_plan import key_value
from ..validation import one_of, random_seed, suggestion, whole_number
from .study import FILE_PARAMETERS, WINDOW_AXES, Study, spelling

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# Changing one of these changes the results; changing one of the others only their cost.
_DEFINING = ("nev", "target", "energy_density", "interval", "observables", "precision", "tol")
_TUNING = ("method", "recurrence", "threads", "order", "cutoff", "block_size", "petsc_options")
MOST_POINTS, MOST_REALIZATIONS_A_POINT, MOST_REALIZATIONS = 10**5, 10**7, 10**8  # each window counts
# A string or a comment, or else one of the characters that come with text copied from a paper.
_PASTED = re.compile(r"""('[^'\n]*'|"(?:\\.|[^"\\\n])*"|#.*)|[\u00a0\u2212]""")


def read_study(path: Path) -> Study:
    """The study in a TOML file, checked as far as it can be without building a model."""
    with open_text(str(path)) as file:
        text = file.read()
    try:
        document = tomllib.loads(_PASTED.sub(lambda found: found[1] or key_value(found[0]), text))
    except (ValueError, RecursionError) as error:  # also for a number of thousands of digits
        hint = "; use straight quotes" if any(quote in text for quote in "“”‘’") else ""
        hint += "; write file names with / or in 'single quotes'" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    try:
        return _study_from(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _require_known(table: dict[str, Any], known: Collection[str], place: str) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{place} has no key {key!r}{suggestion(key, known)}; it takes {', '.join(known)}")


def _study_from(document: dict[str, Any], folder: Path) -> Study:
    """Checks the tables of a study file, and makes a `Study` of them."""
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
    axes = [*model.values(), *(solve.get(name) for name in WINDOW_AXES)]
    points = math.prod(len(values) for values in axes if isinstance(values, list))
    if points > MOST_POINTS:
        raise InputError(
            f"the lists give {points:,} points, and a study may have {MOST_POINTS:,}. Each list is an axis of the "
            "grid; to pass one as a single value, put it in a second pair of [ ]"
        )
    grid = {key: _grid_values(key, values, ":" not in name) for key, values in model.items()}
    nev, observables = _pop_nev(solve), solve.pop("observables", [])
    if not isinstance(observables, list) or not all(isinstance(observable, str) for observable in observables):
        raise InputError('observables must be a list of names, such as ["entropy"]')
    if len(set(map(stored_name, observables))) < len(set(observables)):
        raise InputError(f"two of the observables {observables} have the same name; rename a function")
    by_moments, axis = _pop_moments(solve), _pop_window_axis(solve, grid, nev)
    realizations = _realizations(ensemble.get("realizations"), key_value(grid.get("L", [])))
    if (total := points * sum(realizations.values()) // len(realizations)) > MOST_REALIZATIONS:
        raise InputError(f"its points have {total:,} realizations in all, and a study may have {MOST_REALIZATIONS:,}")
    seed = random_seed(ensemble.get("seed", 0))
    return Study(folder, name, grid, nev, observables, solve, realizations, seed, axis, by_moments)


def _pop_nev(solve: dict[str, Any]) -> int | str | None:
    if "interval" in solve:
        return None  # if it is there too, Options refuses it
    nev = solve.pop("nev", 100)
    return (
        one_of("nev, if not a number,", nev, ("paper", "all")) if isinstance(nev, str) else whole_number("nev", nev, 1)
    )


def _pop_moments(solve: dict[str, Any]) -> bool:
    """Whether `solve` names the method moments, which is then taken out of it."""
    if one_of("method", solve.get("method", "auto"), (*METHODS, "moments")) != "moments":
        return False
    del solve["method"]
    return True


def _pop_window_axis(solve: dict[str, Any], grid: dict[str, list[Any]], nev: int | str | None) -> dict[str, list[Any]]:
    """Takes a list of targets or energy densities out of `solve`, and checks the rest."""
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
    """The checked values of one axis of the grid."""
    listed = values if isinstance(values, list) else [values]
    if not listed or not _is_plain(listed):
        raise InputError(f"{name} must be a finite number, a string, true, false, or a list of them, not {values!r}")
    if name in FILE_PARAMETERS and is_named and not all(isinstance(value, str | list) for value in listed):
        raise InputError(
            f"{name} must name a file; a list is an axis of the grid, so put numbers in a second pair of [ ]"
        )
    if len(set(map(spelling, listed))) < len(listed):
        raise InputError(f"{name} lists a value twice in {values}; decimals need a point, not a comma")
    return listed


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) <= sys.float_info.max)


def _realizations(given: Any, sizes: list[Any]) -> dict[Any, int]:
    """The number of realizations by L, or under None for all."""
    if given is None:
        raise InputError("[ensemble] needs realizations, such as realizations = 200")
    if not isinstance(given, dict):
        return {None: whole_number("realizations", given, 1, MOST_REALIZATIONS_A_POINT)}
    if not sizes or set(given) != set(map(str, sizes)):
        raise InputError(
            f"realizations is given for L = {', '.join(given)}, and the model has L = {', '.join(map(str, sizes))}"
        )
    return {L: whole_number(f"realizations for L = {L}", given[str(L)], 1, MOST_REALIZATIONS_A_POINT) for L in sizes}
