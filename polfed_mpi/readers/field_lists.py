"""Files with one number a site."""

import re

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .number_tables import Header, Row, Table, bare_name, is_index_name, read_table, rectangle, warn_once
from .numpy_files import is_npy, read_npy
from .text_files import decimal_commas, is_number

_SITE = re.compile(r"[ijn]|(site|spin|node|pos|position)s?(i|id|index|no|number)?")
_FIELD = re.compile(
    r"(h|hz|b|bz|v|w|mu|eps|epsilon|ε)[ij]?|.*(fields?|energy|potential|disorder|onsite)[ijhz]?|values?"
)
_STRENGTHS = ("w", "disorder")
_OTHER_FIELD = re.compile(r"[hb][xy]i?")
_OF_THE_ROW = re.compile(r"seed|sample|realization|run")


def _role(name: str) -> str:
    """What a column of this name holds; empty if that is not known."""
    bare = bare_name(name)
    roles = (("site", _SITE), ("field", _FIELD), ("other field", _OTHER_FIELD), ("index", _OF_THE_ROW))
    return "index" if is_index_name(name) else next((role for role, names in roles if names.fullmatch(bare)), "")


def read_fields(path: str, count: int) -> Array:
    """The fields of a file: in one row or column, beside the site numbers, or wherever a header puts them."""
    if is_npy(path):
        return _from_npy(path, count)
    table = read_table(path, lambda name: _role(name) in ("site", "field", "other field"))
    fields = None if table.header is None else _by_header(table, table.header)
    if fields is None:
        fields = _by_shape(table.rows(), path, count)
    if len(fields) != count:
        raise InputError(f"{path} holds {len(fields)} field(s), and the model has {count} sites")
    return fields


def _from_npy(path: str, count: int) -> Array:
    def check_shape(shape: tuple[int, ...]) -> None:
        if [length for length in shape if length != 1] != [count] * (count != 1):
            raise InputError(f"{path} holds an array of shape {shape}, and the model needs a list of {count} fields")

    fields = read_npy(path, check_shape).ravel()
    if fields.dtype.kind not in "iuf":
        raise InputError(f"{path} holds entries of the type {fields.dtype}, and fields are real numbers")
    for site in np.flatnonzero(~np.isfinite(fields)):
        raise InputError(f"{path}: the field on site {site} is {fields[site]}")
    return fields.astype(float)


def _by_header(table: Table, header: Header) -> Array | None:
    """The fields in the order of the sites; None if the header does not tell where they are."""
    roles = [_role(name) for name in header.names]
    sites, indices, fields, unknown = (
        [at for at, role in enumerate(roles) if role == wanted] for wanted in ("site", "index", "field", "")
    )
    if len(table.lines) == 1 and not (sites and fields):
        return _in_one_row(table, header, [at for at in range(len(roles)) if at not in indices])
    if roles == ["site"] and _are_sites([line.cells[0] for line in table.lines]):
        raise InputError(f"{header.where}: the only column, {header.names[0]!r}, numbers the sites; add one named h")
    if len(roles) == 1 or not (header.is_certain or (sites and fields)):
        return None
    if len(fields or unknown) != 1 or len(sites) > 1 or "other field" in roles:
        if not any(roles) or (not sites and not indices and len(roles) == 2):
            return None
        raise InputError(
            f"{header.where}: cannot tell the fields from the header {', '.join(header.names)}; "
            "keep one column of them, named h, and at most one named site"
        )
    values = rectangle(table.rows(fields or unknown)).ravel()
    for column in unknown if fields else ():
        labels = [line.cells[column] for line in table.lines if column < len(line.cells)]
        if _are_sites(labels):
            if not sites and (np.diff(np.array(labels, float)) < 0).any():
                raise InputError(
                    f"{header.where}: the column {header.names[column]!r} may number the sites, in another order "
                    "than the lines; name it site, or remove it"
                )
        elif bare_name(header.names[fields[0]]) in _STRENGTHS and not np.ptp(values) and is_number(labels[0]):
            raise InputError(
                f"{header.where}: {header.names[fields[0]]!r} is constant, and may be only the strength of the "
                f"fields in {header.names[column]!r}; name the fields h, and remove the other column"
            )
    for column in (sites or indices)[-1:]:
        labels = [line.cells[column] for line in table.lines]
        if _are_sites(labels):
            return values[np.argsort(np.array(labels, float))]
        if sites:
            raise InputError(
                f"{header.where}: the column {header.names[column]!r} must hold each site once, from 0 or from 1"
            )
    (column,) = fields or unknown
    has_other_numbers = sum(map(is_number, table.lines[0].cells)) > 1
    if has_other_numbers and _are_sites([line.cells[column] for line in table.lines]):
        raise InputError(
            f"{header.where} is ambiguous: as a header it makes the column {header.names[column]!r} the fields, but "
            "that column numbers the sites; name the columns site and h"
        )
    return values


def _in_one_row(table: Table, header: Header, columns: list[int]) -> Array | None:
    """The fields of a table with one row, ordered by their columns' names if those are numbered."""
    numbered = [re.fullmatch(r"(\D*)(\d+)", bare_name(header.names[at])) for at in columns]
    sites = [int(match[2]) for match in numbered if match]
    if columns and len(sites) == len(columns) and len({match[1] for match in numbered if match}) == 1:
        columns = [at for _, at in sorted(zip(sites, columns, strict=True))]  # h0, h1, h10, h2 as sorted text
    elif not header.is_certain:
        return None
    return np.array(table.rows(columns)[0].values)


def _are_sites(labels: list[str]) -> bool:
    """Whether these are the numbers from 0 or from 1, each once."""
    if not all(is_number(label) and "d" not in label.lower() for label in labels):
        return False
    ordered = np.sort(np.array(labels, float))
    return any((ordered == np.arange(len(labels)) + first).all() for first in (0, 1))


def _by_shape(rows: list[Row], path: str, count: int) -> Array:
    """The fields of a table that no header explains."""
    split_decimals = [row for row in rows if re.match(r"\s*[-+]?\d+,\d+([eEdD][-+]?\d+)?[\s,]*($|[#%!])", row.text)]
    if split_decimals and len(rows) > 1 and not any(value % 1 for row in rows for value in row.values[1:]):
        raise decimal_commas(split_decimals[0].where, split_decimals[0].text)
    table = rectangle(rows)
    if table.shape == (count, 2) and any((table[:, 0] == np.arange(count) + first).all() for first in (0, 1)):
        return table[:, 1].copy()
    if table.shape == (2, count) and count > 2 and (table[0] == np.arange(count)).all():
        return table[1].copy()
    if min(table.shape) > 1:
        if split_decimals:
            raise decimal_commas(split_decimals[0].where, split_decimals[0].text)
        raise InputError(
            f"{path} holds a {table.shape[0]} × {table.shape[1]} table; give fields in one row or one column, "
            "or name the columns site and h in a header"
        )
    if table.size == 2 * count and "," in rows[0].text and "." not in rows[0].text:
        raise decimal_commas(rows[0].where, rows[0].text)
    if len(rows) == count + 1 and rows[0].text == "0" and all("." in row.text for row in rows[1:]):
        warn_once(f"{rows[0].where}: the 0 is taken for the header that pandas writes, and not for a field")
        return table[1:].ravel()
    return table.ravel()
