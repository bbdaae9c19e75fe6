"""Tables of numbers in text files, and the field lists among them."""

import re
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .text_files import cells, decimal_commas, is_number, is_word, number, open_text, plain


class Row(NamedTuple):
    where: str  # "file, line 3", for messages
    text: str
    values: list[float]


def read_rows(path: str) -> list[Row]:
    """The lines that hold numbers. Titles and column names may come before the first."""
    rows: list[Row] = []
    header: list[tuple[str, list[str]]] = []
    with open_text(path) as lines:
        for count, line in enumerate(lines, 1):
            where = f"{path}, line {count}"
            if "\0" in line:
                raise InputError(f"{path} is not a text file")
            if not (found := cells(line, where)):
                continue
            if not rows and is_word(found[0]):
                header.append((where, found))
            else:
                rows.append(Row(where, plain(line), [number(cell, where) for cell in found]))
    if not rows:
        raise InputError(f"{path} holds no line of numbers")
    for where, found in header:
        # Shaped like the data, this is a row with a typo and not a header.
        if 1 < len(found) == len(rows[0].values) and all(map(is_number, found[1:])):
            number(found[0], where)
    if header and rows[0].text.endswith((",", ";")) and len(header[-1][1]) == len(rows[0].values) + 1:
        raise InputError(f"{rows[0].where}: the column {header[-1][1][-1]!r} is empty")
    return rows


def rectangle(rows: list[Row]) -> Array:
    for row in rows:
        if len(row.values) != len(rows[0].values):
            raise InputError(f"{row.where}: {len(row.values)} number(s), where the first row has {len(rows[0].values)}")
    return np.array([row.values for row in rows])


def read_fields(path: str, count: int) -> Array:
    """One number a site: in one row, in one column, or in a column beside the site numbers."""
    rows = read_rows(path)
    split_decimals = [row for row in rows if re.match(r"[-+]?\d+,\d+([eEdD][-+]?\d+)?[\s,]*($|[#%!])", row.text)]
    if split_decimals and len(rows) > 1 and not any(value % 1 for row in rows for value in row.values[1:]):
        raise decimal_commas(split_decimals[0].where, split_decimals[0].text)
    table = rectangle(rows)
    if table.shape == (count, 2) and any((table[:, 0] == np.arange(count) + first).all() for first in (0, 1)):
        return table[:, 1].copy()
    if min(table.shape) > 1:
        if split_decimals:
            raise decimal_commas(split_decimals[0].where, split_decimals[0].text)
        raise InputError(
            f"{path} holds a {table.shape[0]} × {table.shape[1]} table; give fields in one row or one column"
        )
    if table.size == 2 * count and "," in rows[0].text and "." not in rows[0].text:
        raise decimal_commas(rows[0].where, rows[0].text)
    if table.size != count:
        raise InputError(f"{path} holds {table.size} field(s), and the model has {count} sites")
    return table.ravel()
