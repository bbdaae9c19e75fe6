"""Which columns of a bond file hold the two sites and the coupling."""

import re

from ..errors import InputError
from .number_tables import Header, Row, Table, bare_name, is_index_name, read_table, tell_of_guess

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
    if is_index_name(name):
        return "remark"
    if bare_name(name) == "j" and "J" in name:
        return "coupling"
    return next((role for role, names in _ROLES.items() if names.fullmatch(bare_name(name))), "")


def bond_readings(path: str) -> list[list[Row]]:
    """The rows as i, j and perhaps J. There are two readings if what looks like a header may be a title."""
    table = read_table(path, _role)
    header = table.header
    if header is None or len(header.names) < 2:
        _require_no_misfit(table)
        return [table.rows()]
    roles = _roles(header.names)
    if (header.names.count("j") > 1 or header.names.count("J") > 1) and bare_name(header.names[0]) == "j":
        raise InputError(f"{header.where}: the header names two columns {header.names[0]}; name them j and J")
    may_be_prose = roles[0] == "remark" and not is_index_name(header.names[0])  # "bond i j"
    if header.is_certain or (roles.count("site") == 2 and not (may_be_prose and len(roles) == 3)):
        return [table.rows(_columns(header, roles, tell=True))]
    _require_no_misfit(table)
    try:
        columns = _columns(header, roles, tell=False)
    except InputError:
        return [table.rows()]
    moves_columns = ("coupling" in roles or roles.count("site") == 2) and columns != list(range(len(roles)))
    return [table.rows(), table.rows(columns)] if moves_columns else [table.rows()]


def _roles(names: list[str]) -> list[str]:
    roles, bare = [_role(name) for name in names], [bare_name(name) for name in names]
    sites = [at for at, role in enumerate(roles) if role == "site"]
    pair = next((pair for pair in _SITE_PAIRS if set(pair) <= set(bare)), None)
    if pair and (len(sites) < 2 or set(pair) <= {bare[at] for at in sites}):
        sites = [next((at for at in sites if bare[at] == letter), bare.index(letter)) for letter in pair]
    roles = ["site" if at in sites[:2] else "" if role == "site" else role for at, role in enumerate(roles)]
    return ["coupling" if not role and name == "j" else role for role, name in zip(roles, bare, strict=True)]


def _columns(header: Header, roles: list[str], tell: bool) -> list[int]:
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
    if unknown and are_named and tell:
        listed = ", ".join(repr(header.names[at]) for at in unknown)
        tell_of_guess(
            f"{header.where}: the column {listed} is {'ignored' if couplings else 'taken for the coupling J'}"
        )
    if tell and not (couplings or unknown) and sites[1] + 1 < len(roles):
        tell_of_guess(f"{header.where}: the column {header.names[sites[1] + 1]!r} is ignored, and every coupling is 1")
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
