"""Bond lists, given in Python or in a file."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeAlias

from ...errors import InputError
from ...readers.bond_lists import bond_readings
from ...readers.number_tables import Row, rectangle

Bond: TypeAlias = tuple[int, int, float]
Bonds: TypeAlias = "Iterable[Sequence[float]] | str | os.PathLike[str]"


def checked_bonds(bonds: Bonds, L: int) -> list[Bond]:
    if isinstance(bonds, str | os.PathLike):
        return _from_file(os.fspath(bonds), L)
    try:
        rows = [Row(f"bond {count}", "", [float(value) for value in bond]) for count, bond in enumerate(bonds)]
    except (TypeError, ValueError):
        raise InputError("bonds must be a file name, or a list of (i, j) or (i, j, J)") from None
    return _from_rows(rows, L)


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
