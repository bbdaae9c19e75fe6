"""Tables of numbers in text files: where their rows start, and what their columns are called."""

import csv
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..parallel.launcher import launched_rank
from .text_files import cells, is_number, is_word, number, open_text, plain, without_comment

# What pandas, R and spreadsheets call a column that only counts the rows.
_INDEX_NAME = re.compile(r"|unnamed\d*|index|idx|id|no|nr|rownames?|rowid")
_DELIMITERS = ";\t,"


class Row(NamedTuple):
    """The numbers of a line."""

    where: str  # "file, line 3", for messages
    text: str
    values: list[float]


class _Line(NamedTuple):
    where: str
    text: str
    cells: list[str]  # none if it is all comment


class Header(NamedTuple):
    """A line above the rows, cut into names."""

    where: str
    names: list[str]
    is_certain: bool  # a comment, or words between spaces, may be a title that happens to have the table's width


@dataclass
class Table:
    """The lines of a file that are rows, and what stands above them."""

    lines: list[_Line]
    header: Header | None = None  # has a name for each cell of a line
    misfits: list[Header] = field(default_factory=list)  # lines above the rows that have another width

    def rows(self, columns: Sequence[int] | None = None) -> list[Row]:
        """The numbers in these columns of the header; by default, all that each line holds."""
        if columns is None or self.header is None:
            return [Row(where, text, [number(cell, where) for cell in found]) for where, text, found in self.lines]
        rows, names = [], self.header.names
        for where, text, found in self.lines:
            if len(found) != len(names):
                raise InputError(f"{where}: {len(found)} cell(s), where the header names {len(names)} columns")
            for column in columns:
                if not found[column]:
                    raise InputError(f"{where}: the column {names[column]!r} is empty")
            rows.append(Row(where, text, [number(found[column], where) for column in columns]))
        return rows


def bare_name(name: str) -> str:
    """A column's name without its unit, case and punctuation: `J_ij (meV)` is `jij`."""
    return re.sub(r"(?<=.)[(\[].*|[\W_]", "", name.lower())


def is_index_name(name: str) -> bool:
    """Whether a column of this name only counts the rows."""
    return bool(_INDEX_NAME.fullmatch(bare_name(name)))


def warn_once(text: str) -> None:
    """Warns on the first rank alone."""
    if not launched_rank():
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def rectangle(rows: list[Row]) -> Array:
    """The rows as an array. They must be equally long."""
    for row in rows:
        if len(row.values) != len(rows[0].values):
            raise InputError(f"{row.where}: {len(row.values)} number(s), where the first row has {len(rows[0].values)}")
    return np.array([row.values for row in rows])


def read_table(path: str, is_wanted: Callable[[str], bool] = lambda _: False) -> Table:
    """Divides a file into titles, a header and rows. A line that may be a damaged row is never skipped as a title.

    Of the lines above the rows that have their width, the header is the one that names most of the columns that the
    caller wants, and of several such lines the last.
    """
    lines = _read_lines(path)
    first = _first_row(lines, path)
    above, body = lines[:first], [line for line in lines[first:] if line.cells]
    table, misfits, place, most = Table(body), [], 0, -1
    for at, line in enumerate(above):
        readings = list(_header_readings(line, body[0]))
        fitting = next((found for header in readings if (found := _table_under(header, body))), None)
        if fitting and fitting.header:
            count = 2 if line.cells and _numbers_columns(line) else sum(map(is_wanted, fitting.header.names))
            if count >= most:
                table, place, most = fitting, at, count
        elif line.cells:
            misfits += readings[:1]
    header = table.header
    titles = above[place:] if header and (header.is_certain or (most > 1 and above[place].cells)) else above
    if header and most > 1:
        # Below such a header a line with numbers is a row, however it starts.
        rows = [line for line in above[place + 1 :] if _may_be_row(line, body[0], header)]
        table = _table_under(header, rows + body) or Table(rows + body, header)
        titles = [line for line in titles if line not in (*rows, above[place])]
    for line in titles:
        if line.cells and not _numbers_columns(line) and _may_be_row(line, body[0]):
            raise InputError(
                f"{line.where}: {_cut_like(line, body[0])[0][:50]!r} is not a number, but the line looks like a row; "
                "if it is a title or a header, put # before it"
            )
    return Table(table.lines, table.header, misfits)


def _read_lines(path: str) -> list[_Line]:
    lines = []
    with open_text(path) as text:
        for count, line in enumerate(text, 1):
            where = f"{path}, line {count}"
            if "\0" in line:
                raise InputError(f"{path} is not a text file")
            # A leading tab stands for an unnamed first column.
            lines.append(_Line(where, "\t" * line.startswith("\t") + plain(line), cells(line, where)))
    return lines


def _first_row(lines: list[_Line], path: str) -> int:
    """The place of the first line that is surely a row."""
    filled = [at for at, line in enumerate(lines) if line.cells]
    led_by_number = [at for at in filled if not is_word(lines[at].cells[0])]
    if led_by_number:
        first, later = lines[led_by_number[0]], [lines[at] for at in filled if at > led_by_number[0]]
        if later and _numbers_columns(first) and _is_above_rows(first, later):
            return next(at for at in filled if at > led_by_number[0])
        return led_by_number[0]
    # Every row may start with a label, if a header says so.
    headers = [at for at in filled if not any(map(is_number, lines[at].cells)) or _numbers_columns(lines[at])]
    if not headers or headers[-1] == filled[-1]:
        raise InputError(f"{path} holds no line of numbers")
    return next(at for at in filled if at > headers[-1])


def _numbers_columns(line: _Line) -> bool:
    """Whether it reads 0, 1, 2, …, which is what pandas calls columns without a name."""
    labels = line.cells[1:] if is_word(line.cells[0]) and is_index_name(line.cells[0]) else line.cells
    return bool(labels) and labels == [str(column) for column in range(len(labels))]


def _is_above_rows(line: _Line, later: list[_Line]) -> bool:
    """Whether 0, 1, 2, … leaves room for an index, or is the only line in which the first number has no point."""
    if re.match(r"(\"\")?[,;\t]", line.text) and len(later[0].cells) == len(line.cells) + 1:
        return True
    return len(line.cells) > 1 and "," in line.text and all(re.search(r"\.0$", row.cells[0]) for row in later)


def _may_be_row(line: _Line, row: _Line, header: Header | None = None) -> bool:
    """Whether a line that starts with a word has numbers where this row has, or any at all below a header."""
    numbers = sum(map(is_number, line.cells))
    if header and numbers and (numbers > 1 or header.is_certain or len(line.cells) == len(row.cells)):
        return True
    width, found = len(_cut_like(row, row)), _cut_like(line, row)
    if _delimiter(row) and len(found) == width and all(found[1:]) and any(map(is_number, found)):
        return True
    last_numbers = len(list(takewhile(is_number, reversed(line.cells))))
    return last_numbers >= max(width - 1, 1 if len(line.cells) == width else 2)


def _delimiter(row: _Line) -> str | None:
    """What stands between the row's cells, unless it is spaces."""
    return next((each for each in _DELIMITERS if each in without_comment(row.text).strip()), None)


def _cut_like(line: _Line, row: _Line) -> list[str]:
    """The line's cells, if it is cut as this row is."""
    delimiter = _delimiter(row)
    return _split(without_comment(line.text).strip(",; \t"), delimiter) if delimiter else line.cells


def _header_readings(line: _Line, first_row: _Line) -> Iterator[Header]:
    """The ways to cut a line into names, the likeliest first."""
    if line.cells:
        texts = [without_comment(line.text), line.text]
    else:  # as numpy.savetxt writes it
        comment = re.sub(r"^[\s\"]*(?:[#%!]+|//) *", "", line.text)
        texts = [comment.rpartition(":")[2].strip(" ()."), comment, comment.strip(',;"')]
    for text in filter(str.strip, texts):
        for delimiter in (each for each in _DELIMITERS if each in text):
            names = _split(text, delimiter)
            if names[-1] or sum(map(bool, names)) > 1:  # a spreadsheet pads a title with empty cells
                yield Header(line.where, names, bool(line.cells) and delimiter in first_row.text)
        if not re.search("[,;]", text):
            quoted = re.findall(r'"([^"]*)"', text)
            if quoted:
                yield Header(line.where, quoted, bool(line.cells))
            yield Header(line.where, re.sub(r"\s+(?=[(\[])", "", text).split(), False)
            yield Header(line.where, re.split(r"\s{2,}", text.strip()), False)


def _split(text: str, delimiter: str) -> list[str]:
    """The cells of a line as a CSV reader finds them, with the empty ones."""
    try:
        return [cell.strip("\"' \t") for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # a cell longer than any name or number
        return [text]


def _table_under(header: Header, body: list[_Line]) -> Table | None:
    """The rows cut into the header's columns, if they have as many."""
    names, first = header.names, body[0]
    # R's write.table quotes the row names, and leaves their column out of the header.
    if header.is_certain and len(names) + 1 == len(first.cells) and re.match(r'"[^"]*"[\s,;]+[^\s,;"]', first.text):
        names = ["", *names]
    delimiter = _delimiter(first)
    if header.is_certain and delimiter and len(_split(without_comment(first.text), delimiter)) == len(names):
        rows = [_split(without_comment(line.text), delimiter) for line in body]
        if all(len(row) == len(names) for row in rows):
            # Spreadsheets pad a table with columns that hold nothing.
            used = [at for at, name in enumerate(names) if name or any(row[at] for row in rows)]
            lines = [line._replace(cells=[row[at] for at in used]) for line, row in zip(body, rows, strict=True)]
            return Table(lines, header._replace(names=[names[at] for at in used]))
    while names and not names[-1]:
        names = names[:-1]
    return Table(body, header._replace(names=names)) if len(names) == len(first.cells) else None
