"""Observables by the names used on the command line, in study files and in result files."""

import re
from collections.abc import Callable, Iterable
from functools import partial, reduce
from operator import mul

from ..arrays import Array
from ..errors import InputError
from ..models import operators
from ..models.algebra.assembly import operator_rows
from ..models.basis import Basis
from ..solvers.result import Eigenpairs
from ..validation import real_number, suggestion
from .diagonal import correlations, densities, ipr, participation_entropy, require_spins, sz, szsz
from .entanglement import (
    checked_cuts,
    checked_regions,
    checked_sites,
    entanglement_spectrum,
    entropy,
    mutual_information,
)
from .expectation import expectation, matrix_elements
from .states import require_basis
from .users import is_users, users_observable

Observable = Callable[[Eigenpairs], Array]
_FOR_ANY_MATRIX: dict[str, Observable] = {"ipr": ipr, "participation_entropy": participation_entropy}
_FOR_SPINS: dict[str, Observable] = {"sz": sz, "szsz": szsz}
_FOR_SITES: dict[str, Observable] = {"densities": densities, "correlations": correlations}
_OF_OPERATORS = {"expectation": expectation, "matrix_elements": matrix_elements}
_SITE_OPERATORS = {name.lower(): name for name in ("Sx", "Sy", "Sz", "Sp", "Sm", "N", "B", "Bdag", "C", "Cdag")}
_SITES = r"(\d{1,9}(?:_\d{1,9})*)"
_FACTOR = rf"_((?i:{'|'.join(_SITE_OPERATORS)}))(\d{{1,9}})(up|down)?"
_EXAMPLES = (
    "entropy", "entropy_cut0", "entropy_sites0_2_5", "renyi2", "renyi2_cut0", "entanglement_spectrum",
    "mutual_information_0_1_and_4_5", *_FOR_SPINS, *_FOR_SITES, *_FOR_ANY_MATRIX, "expectation_Sx0_Sx1",
    "matrix_elements_Sz0",
)  # fmt: skip


def observables_named(names: Iterable[str], basis: Basis | None) -> dict[str, Observable]:
    """The functions for these names, checked against the basis so that a mistake shows before the solve."""
    observables = {name: users_observable(name) if is_users(name) else _built_in(name, basis) for name in names}
    owners: dict[str, str] = {}
    for name in filter(is_users, observables):
        stored = stored_name(name)
        if owners.setdefault(stored, name) != name or is_built_in(stored):
            other = "a built-in observable" if owners[stored] == name else owners[stored]
            raise InputError(f"{name} would be stored as {stored}, and so is {other}; rename the function")
    return observables


def stored_name(name: str) -> str:
    """A user's `file.py:function` is stored under the function's name."""
    return name.rpartition(":")[2]


def _entropy(basis: Basis, index: str | None, cut: str | None, sites: str | None) -> Observable:
    alpha = real_number(f"the index of renyi{index}", float(index or 1), 0.01, 100)
    if sites is not None:
        return partial(entropy, alpha=alpha, sites=checked_sites(basis, _numbers(sites)))
    checked_cuts(basis, place := None if cut is None else int(cut))
    return partial(entropy, cut=place, alpha=alpha)


def _spectrum(basis: Basis, sites: str | None) -> Observable:
    return partial(entanglement_spectrum, sites=None if sites is None else checked_sites(basis, _numbers(sites)))


def _mutual_information(basis: Basis, first: str, second: str) -> Observable:
    one, other = checked_regions(basis, _numbers(first), _numbers(second))
    return partial(mutual_information, first=one, second=other)


def _of_operator(basis: Basis, function: str, factors: str, *_: str | None) -> Observable:
    product = reduce(mul, (_site_operator(*factor) for factor in re.findall(_FACTOR, factors)))
    operator_rows(product, basis.plain, 0, 0)  # refuses sites and operators that the basis lacks
    return partial(_OF_OPERATORS[function], operator=product)


def _site_operator(name: str, site: str, spin: str) -> operators.Operator:
    name = _SITE_OPERATORS[name.lower()]
    if spin and name not in ("N", "C", "Cdag"):
        raise InputError(f"{name}{site} cannot be followed by {spin}; only N, C and Cdag can")
    return getattr(operators, name)(int(site), *[spin] * bool(spin))


def _numbers(text: str) -> list[int]:
    return [int(number) for number in text.split("_")]


_FAMILIES: dict[str, Callable[..., Observable]] = {
    rf"(?:entropy|renyi(\d+(?:\.\d+)?))(?:_cut(\d{{1,9}})|_sites{_SITES})?": _entropy,
    rf"entanglement_spectrum(?:_sites{_SITES})?": _spectrum,
    rf"mutual_information_{_SITES}_and_{_SITES}": _mutual_information,
    rf"({'|'.join(_OF_OPERATORS)})((?:{_FACTOR})+)": _of_operator,
}


def is_built_in(name: str) -> bool:
    return name in _EXAMPLES or any(re.fullmatch(pattern, name, re.ASCII) for pattern in _FAMILIES)


def _built_in(name: str, basis: Basis | None) -> Observable:
    """The function for a built-in name."""
    if name in _FOR_ANY_MATRIX:
        return _FOR_ANY_MATRIX[name]
    if name in _FOR_SPINS or name in _FOR_SITES:
        (require_spins if name in _FOR_SPINS else require_basis)(basis, name)
        return (_FOR_SPINS | _FOR_SITES)[name]
    for pattern, build in _FAMILIES.items():
        if match := re.fullmatch(pattern, name, re.ASCII):
            return build(require_basis(basis, name), *match.groups())
    hint = "; a comma ends a name, so join its sites with _" if name.isdecimal() else suggestion(name, _EXAMPLES)
    raise InputError(
        f"there is no observable {name!r}{hint}; names look like {', '.join(_EXAMPLES)}, or FILE.py:FUNCTION"
    )
