"""Lists of bonds: their checks, and which columns of a file hold the two sites and the coupling."""

import math
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import TypeAlias

from ..errors import InputError
from .number_tables import Header, Row, Table, bare_name, is_index_name, read_table, rectangle, warn_once

Bond: TypeAlias = tuple[int, int, float]

_ONE_A_LINE = "write one bond a line, as 'i j' or 'i j J'"
_ROLES = {
    "site": re.compile(
        r"[ijkab]|[is][012]|from|to|source|target|src|dst|left|right|first|second|start|end|row|col|column"
        r"|(from|to|first|second|left|right|source|target)?(site|node|spin|vertex|qubit|atom)([ijab012]|from|to)?"
    ),
    "coupling": re.compile(
        r"j(ij|x|xy|xx|perp|ex|val|value|\d)?|[vwt](ij)?|val|values?|.*(coupling|weight|strength|exchange)s?j?"
    ),
    # The model has no place for these, and to drop them would change the Hamiltonian.
    "other term": re.compile(r"j(y|z|zz)|delta|Δ|δ|anisotropy|phase|phi|flux|h[xyzij]?|field"),
    "remark": re.compile(
        r"(bond|edge|link)(id|index|no|number|type)?|name|label|type|kind|colou?r|comments?|notes?|remarks?"
        r"|dist|distance|length|r|d[xyz]|dir|direction|axis|shell"
    ),
}
# Letters that name sites only together.
_SITE_PAIRS = ("ij", "uv", "st", "rc", "mn")


def _role(name: str) -> str:
    """What a column of this name holds; empty if that is not known."""
    if is_index_name(name):
        return "remark"
    if bare_name(name) == "j" and "J" in name:
        return "coupling"
    return next((role for role, names in _ROLES.items() if names.fullmatch(bare_name(name))), "")


def read_bonds(path: str, L: int) -> list[Bond]:
    """The bonds of a file. Where it can be read in two ways, only one of them may give valid bonds."""
    table = read_table(path, lambda name: _role(name) in ("site", "coupling") or bare_name(name) in set("uvst"))
    header = table.header if table.header and len(table.header.names) > 1 else None
    if header and _is_trusted(header):
        return bonds_of(table.rows(_columns(header, warn=True)), L)
    if len(table.lines) > 1 and re.fullmatch(r'"?0"?([,;\t] ?)"?1"?\1"?2"?', table.lines[0].text):
        raise InputError(_pandas_doubt(table.lines[0].where, "0,1,2", "i,j,J"))
    if not (header and header.is_certain):
        _require_no_misfit(table)
    if header and (columns := _moved_columns(header)):
        return _the_valid_reading(
            [lambda: bonds_of(table.rows(columns), L), lambda: _by_position(table, path, L)],
            f"{header.where} is ambiguous: the header may be a title; name the columns i, j and J, or remove it",
        )
    return _by_position(table, path, L)


def bonds_of(rows: list[Row], L: int) -> list[Bond]:
    """Checks that each row is i, j and perhaps J, for a new pair of different sites."""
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


def _the_valid_reading(readings: list[Callable[[], list[Bond]]], if_several: str) -> list[Bond]:
    """The result of the one reading that is not refused. If all are, the last one's refusal stands."""
    valid = []
    for reading in readings:
        try:
            valid.append(reading())
        except InputError:
            if not valid and reading is readings[-1]:
                raise
    if len(valid) > 1:
        raise InputError(if_several)
    return valid[0]


def _by_position(table: Table, path: str, L: int) -> list[Bond]:
    """A bond a line, or all the numbers in one row or column."""
    rows = table.rows()
    numbers = rectangle(rows)
    if min(numbers.shape) > 1 or numbers.shape in ((1, 2), (1, 3)):
        bonds = bonds_of(rows, L)
        # 0,1 begins most lists, so it is a bond. On a lattice, site 0 then has no more bonds than any other.
        bonds_at = Counter(site for bond in bonds for site in bond[:2])
        stands_out = bonds_at[0] > min(bonds_at.values()) or ("." in rows[-1].text and "." not in rows[0].text)
        if stands_out and re.fullmatch(r'"?0"?[,;\t ]"?1"?( 2)?', rows[0].text):
            doubt = _pandas_doubt(rows[0].where, rows[0].text, "i,j,J"[: 2 * numbers.shape[1] - 1])
            warn_once(f"{doubt}. It is read as a bond")
        return bonds

    def in_groups(width: int) -> list[Bond]:
        with suppress(ValueError):
            return bonds_of([Row(path, "", list(bond)) for bond in numbers.reshape(-1, width)], L)
        raise InputError(f"{path} reads neither as valid pairs nor as triples; {_ONE_A_LINE}")

    return _the_valid_reading(
        [partial(in_groups, 2), partial(in_groups, 3)],
        f"{path} is ambiguous: it reads both as pairs and as triples; {_ONE_A_LINE}",
    )


def _pandas_doubt(where: str, text: str, names: str) -> str:
    """Says that a first line may be a header, and how to settle it."""
    return (
        f"{where}: {text!r} may be a bond, or the header that pandas writes; "
        f"put the header {names} above it if it is a bond, or else in its place"
    )


def _names_sites(header: Header) -> bool:
    return _roles(header.names).count("site") == 2


def _is_trusted(header: Header) -> bool:
    """Whether it can be no title: it names both sites, or begins with the index that pandas and R write."""
    first, is_certain = header.names[0], header.is_certain
    may_be_prose = not is_certain and len(header.names) == 3 and _role(first) == "remark"  # "bond i j"
    if re.fullmatch(r"|unnamed\d*", bare_name(first)):
        return is_certain or _names_sites(header)
    return _names_sites(header) and (is_index_name(first) or not may_be_prose)


def _moved_columns(header: Header) -> list[int] | None:
    """The columns of i, j and J by a header that may be a title, unless they are where they would be without it."""
    if not (header.is_certain or _names_sites(header) or "coupling" in _roles(header.names)):
        return None
    try:
        columns = _columns(header, warn=False)
    except InputError:
        if header.is_certain:
            raise
        return None
    return None if columns == list(range(len(header.names))) else columns


def _roles(names: list[str]) -> list[str]:
    """What each column holds, in view of the others. At most two are sites."""
    roles, bare = [_role(name) for name in names], [bare_name(name) for name in names]
    sites = [at for at, role in enumerate(roles) if role == "site"]
    pair = next((pair for pair in _SITE_PAIRS if set(pair) <= set(bare)), None)
    if pair and (len(sites) < 2 or set(pair) <= {bare[at] for at in sites}):
        sites = [next((at for at in sites if bare[at] == letter), bare.index(letter)) for letter in pair]
    if "I J" in map(" ".join, pairwise(names)):
        sites = [names.index("I"), names.index("J")]
    roles = ["site" if at in sites[:2] else "" if role == "site" else role for at, role in enumerate(roles)]
    return ["coupling" if not role and name == "j" else role for role, name in zip(roles, bare, strict=True)]


def _columns(header: Header, warn: bool) -> list[int]:
    """Where the header puts i, j and perhaps J."""
    roles = _roles(header.names)
    if (header.names.count("j") > 1 or header.names.count("J") > 1) and bare_name(header.names[0]) == "j":
        raise InputError(f"{header.where}: the header names two columns {header.names[0]}; name them j and J")
    sites, couplings, unknown = (
        [at for at, role in enumerate(roles) if role == wanted] for wanted in ("site", "coupling", "")
    )
    are_named = len(sites) == 2
    sites, unknown = sorted(sites + unknown[: 2 - len(sites)]), unknown[2 - len(sites) :]
    is_clear = len(sites) == 2 and len(couplings) < 2 and "other term" not in roles
    if is_clear and unknown:
        # Only where J would stand without a header can another name be taken for it.
        is_clear = are_named if couplings else len(unknown) == 1 and unknown[0] > sites[1]
    if not is_clear:
        raise InputError(
            f"{header.where}: cannot tell the sites and the one coupling from the header {', '.join(header.names)}; "
            "name those columns i, j and J, and remove other terms"
        )
    if unknown and are_named and warn:
        listed = ", ".join(repr(header.names[at]) for at in unknown)
        warn_once(f"{header.where}: the column {listed} is {'ignored' if couplings else 'taken for the coupling J'}")
    if warn and not (couplings or unknown) and sites[1] + 1 < len(roles):
        warn_once(f"{header.where}: the column {header.names[sites[1] + 1]!r} is ignored, and every coupling is 1")
    return sites + (couplings or unknown)


def _require_no_misfit(table: Table) -> None:
    """A header that names the sites must name every column: the one without a name may be an index."""
    width = len(table.lines[0].cells)
    for header in table.misfits:
        roles = _roles(header.names)
        if roles.count("site") < 2 or not all(roles) or (len(table.lines) == 1 and width > len(roles) + 1):
            continue
        if roles == ["site", "site"] and width == 3 and any(row.values[-1] % 1 for row in table.rows()):
            continue
        hint = " (decimal commas are ambiguous; use a point)" if width == 4 and "," in table.lines[0].text else ""
        raise InputError(
            f"{table.lines[0].where}: {width} cell(s), where the header names {len(roles)} columns; "
            f"give each column a name, an index too{hint}"
        )
