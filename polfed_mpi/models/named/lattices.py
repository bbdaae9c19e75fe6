"""The graphs that the named models live on: chains, random graphs, and bonds given in Python or in a file."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Array, as_sequence
from ...errors import InputError
from ...readers.bond_lists import bond_readings
from ...readers.number_tables import Row, rectangle
from ...validation import is_list, one_of, shown, whole_number
from ..spaces.basis import MAX_SITES

Bond: TypeAlias = tuple[int, int, float]
Bonds: TypeAlias = "Iterable[Sequence[float]] | Mapping[tuple[int, int], float] | str | os.PathLike[str]"
_FORMS_OF_BONDS = "bonds must be a file name, a list of (i, j) or (i, j, J), or a dict {(i, j): J}, of real numbers"
_MOST_REPAIRS = 1000


def site_count(L: int) -> int:
    return whole_number("L", L, 1, MAX_SITES)


def is_periodic(boundary: str) -> bool:
    return one_of("boundary", boundary, ("periodic", "open")) == "periodic"


def chain(L: int, distance: int, coupling: float, boundary: str) -> list[Bond]:
    return [(i, (i + distance) % L, coupling) for i in range(L if is_periodic(boundary) else L - distance)]


def chain_or(bonds: "Bonds | None", L: int, boundary: str) -> list[Bond]:
    if bonds is None:
        return chain(L, 1, 1.0, boundary)
    if not is_periodic(boundary):
        raise InputError("give either bonds or boundary, not both")
    return checked_bonds(bonds, L)


def random_regular_graph(size: int, degree: int, source: np.random.Generator) -> Array:
    """Its edges, a row each. Pairs the sites' ends at random, then mixes loops and double edges with as many others."""

    def paired(ends: Array) -> Array:
        return np.sort(ends.ravel()[source.random(ends.size).argsort(kind="stable")].reshape(-1, 2), axis=1)

    if size * degree % 2:
        raise InputError(f"no graph has {size} sites of degree {degree}: their product must be even")
    edges = paired(np.repeat(np.arange(size), degree))
    for _ in range(_MOST_REPAIRS):
        faulty = np.ones(len(edges), bool)
        faulty[np.unique(edges[:, 0] * size + edges[:, 1], return_index=True)[1]] = False
        faulty |= edges[:, 0] == edges[:, 1]
        if not faulty.any():
            return edges
        faulty[(source.random(faulty.sum()) * len(edges)).astype(int)] = True
        edges[faulty] = paired(edges[faulty])
    raise InputError(f"found no random graph of degree {degree} on only {size} sites; lower the degree")


def checked_bonds(bonds: Bonds, L: int) -> list[Bond]:
    """The bonds of a list, a dict or a file, as (i, j, J)."""
    if isinstance(bonds, str | os.PathLike):
        return _from_file(os.fspath(bonds), L)
    if isinstance(bonds, Mapping):
        bonds = [(*sites, J) if isinstance(sites, tuple | frozenset) else None for sites, J in bonds.items()]
    if hasattr(bonds, "columns"):
        raise InputError("bonds cannot be a table with named columns; pass table[['i', 'j', 'J']].to_numpy()")
    listed = as_sequence(bonds, "bonds", any_order=True)
    if not is_list(listed):
        raise InputError(_FORMS_OF_BONDS)
    return _from_rows([_as_row(bond, f"bond {count}") for count, bond in enumerate(listed)], L)


def _as_row(bond: Any, where: str) -> Row:
    values = as_sequence(bond, where, any_order=isinstance(bond, set | frozenset) and len(bond) == 2)
    if is_list(values):
        with suppress(TypeError, ValueError, OverflowError):
            if all(np.ndim(value) == 0 and not complex(value).imag for value in values):
                return Row(where, "", [complex(value).real for value in values])
    raise InputError(f"{where} is {shown(bond)}; {_FORMS_OF_BONDS}")


def _from_file(path: str, L: int) -> list[Bond]:
    rows, *by_header = bond_readings(path)
    for other in by_header:
        try:
            bonds = _from_rows(other, L)
        except InputError:
            break
        try:
            _from_rows(rows, L)
        except InputError:
            return bonds
        raise InputError(f"{path} is ambiguous: its header may be a title; name the columns i, j and J, or remove it")
    table = rectangle(rows)
    if min(table.shape) > 1 or table.shape in ((1, 2), (1, 3)):
        return _from_rows(rows, L)
    # All in one row or column: the numbers may be pairs or triples, and only one reading may work.
    readings = []
    for width in (2, 3):
        if table.size % width == 0:
            with suppress(InputError):
                readings.append(_from_rows([Row(path, "", list(bond)) for bond in table.reshape(-1, width)], L))
    if len(readings) != 1:
        problem = "is ambiguous: it reads both as pairs and" if readings else "reads neither as valid pairs nor"
        raise InputError(f"{path} {problem} as triples; write one bond a line, as 'i j' or 'i j J'")
    return readings[0]


def _from_rows(rows: list[Row], L: int) -> list[Bond]:
    bonds: dict[frozenset[float], Bond] = {}
    for where, text, values in rows:
        if len(values) not in (2, 3):
            hint = " (decimal commas are ambiguous; use a point)" if len(values) == 4 and "," in text else ""
            raise InputError(f"{where}: a bond is 'i j' or 'i j J', not {len(values)} numbers{hint}")
        i, j, coupling = [*values, 1.0][:3]
        for site in (i, j):
            if site not in range(L):
                raise InputError(f"{where}: there is no site {site:g}; with L = {L} they count from 0 to {L - 1}")
        if i == j:
            raise InputError(f"{where}: site {i:g} is bonded to itself")
        if not math.isfinite(coupling):
            raise InputError(f"{where}: the coupling is {coupling}")
        if frozenset((i, j)) in bonds:
            raise InputError(f"{where}: the bond {i:g}-{j:g} is listed twice; list it once, with its whole coupling")
        bonds[frozenset((i, j))] = int(i), int(j), float(coupling)
    return list(bonds.values())
