"""Matrix Market files: checked and cleaned here, then parsed by scipy.

scipy alone would read "1,5" and "1D3" as 1, and would double a symmetric matrix stored in full.
"""

import io
import re
from collections.abc import Callable, Iterator
from inspect import signature
from typing import IO, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import mmread

from ..errors import InputError
from .text_files import cells, decimal_commas, is_number, is_word, number, open_text, plain

# Newer scipy warns unless it is told which kind to return; older scipy cannot be told.
_AS_SPARSE_ARRAY = {"spmatrix": False} if "spmatrix" in signature(mmread).parameters else {}
_NUMBERS_IN_VALUE = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")
_CLEAN_NUMBER = r"-?\d{1,20}(?:\.\d*)?(?:[eE][-+]?\d{1,2})?"
_CHARACTERS_AT_ONCE = 1 << 16


class _Declaration(NamedTuple):
    """What the banner and the line of sizes say."""

    is_array: bool
    field: str
    symmetry: str
    size: int
    columns: int
    entries: int


def _banner_words(line: str) -> list[str] | None:
    """The words after %%MatrixMarket; None if the line is no banner."""
    match = re.match(r"[\"']?%+\s*matrixmarket\b(.*)", plain(line).lower())
    return re.findall(r"[\w-]+", match[1]) if match else None


def has_banner(path: str) -> bool:
    """Whether a text file has a Matrix Market banner near its start."""
    with open_text(path) as text:
        return any(_banner_words(line) is not None for line in text.read(_CHARACTERS_AT_ONCE).splitlines())


def read_matrix_market(path: str, check_size: Callable[[str, tuple[int, int], int], None]) -> sparse.coo_array:
    """The whole matrix of a file. `check_size` gets the place, the shape and the number of entries first."""
    with open_text(path) as text:
        header, lines_read = _read_header(path, text)
        copies = 1 if header.symmetry == "general" else 2
        check_size(f"{path}, line {lines_read}", (header.size, header.columns), copies * header.entries)
        cleaned = io.BytesIO()
        field = header.field if header.field in ("pattern", "complex") else "real"
        if header.is_array:
            symmetry = "symmetric" if (field, header.symmetry) == ("real", "hermitian") else header.symmetry
            opening = f"array {field} {symmetry}\n{header.size} {header.size}"
        else:
            opening = f"coordinate {field} general\n{header.size} {header.size} {header.entries}"
        cleaned.write(f"%%MatrixMarket matrix {opening}\n".encode())
        for chunk in _Body(path, header, lines_read).clean_chunks(text):
            cleaned.write(chunk.encode())
    cleaned.seek(0)
    matrix = sparse.coo_array(mmread(cleaned, **_AS_SPARSE_ARRAY))
    return matrix if header.is_array else _mirrored(path, matrix, header.symmetry)


def _read_header(path: str, text: IO[str]) -> tuple[_Declaration, int]:
    """Reads up to the line of sizes, and returns the number of that line too."""
    words = None
    for count, line in enumerate(iter(text.readline, ""), 1):
        where = f"{path}, line {count}"
        if words is None:
            if (words := _banner_words(line)) is not None:
                _check_banner(words, where)
        elif (found := cells(line, where)) and not is_word(found[0]):
            return _declaration(words, found, where), count
    raise InputError(f"{path} is truncated: it ends before the line that gives the size")


def _check_banner(words: list[str], where: str) -> None:
    allowed = (("matrix",), ("coordinate", "array"), tuple(_NUMBERS_IN_VALUE), _SYMMETRIES)
    for word, choices in zip([*words, "", "", "", ""], allowed, strict=False):
        if word not in choices:
            raise InputError(f"{where}: the banner has {word or 'nothing'} where it needs {' or '.join(choices)}")
    if words[1:3] == ["array", "pattern"]:
        raise InputError(f"{where}: an array cannot be a pattern")


def _declaration(words: list[str], sizes: list[str], where: str) -> _Declaration:
    is_array, field, symmetry = words[1] == "array", words[2], words[3]
    counts = [number(cell, where) for cell in sizes]
    if len(counts) != (2 if is_array else 3) or any(count < 0 or count % 1 for count in counts):
        raise InputError(f"{where}: expected the size, as 'rows columns{'' if is_array else ' entries'}'")
    size = int(counts[0])
    if is_array:
        entries = {"general": size * size, "skew-symmetric": size * (size - 1) // 2}.get(
            symmetry, size * (size + 1) // 2
        )
    else:
        entries = int(counts[2])
    return _Declaration(is_array, field, symmetry, size, int(counts[1]), entries)


class _Body:
    """The entries. A chunk that is already clean passes whole; any other is taken line by line."""

    def __init__(self, path: str, header: _Declaration, lines_read: int) -> None:
        self._path, self._header, self._line, self._entries = path, header, lines_read, 0
        self._indices = 0 if header.is_array else 2
        parts = [r"[1-9]\d{0,14}"] * self._indices + [_CLEAN_NUMBER] * _NUMBERS_IN_VALUE[header.field]
        self._width = len(parts)
        self._unclean_line = re.compile(rf"^(?! *{' +'.join(parts)} *\n|\Z)", re.MULTILINE | re.ASCII)

    def clean_chunks(self, text: IO[str]) -> Iterator[str]:
        """The entries as text that scipy reads rightly, a piece at a time."""
        while lines := text.readlines(_CHARACTERS_AT_ONCE):
            if self._is_clean(lines):
                self._line += len(lines)
                self._entries += len(lines)
                yield "".join(lines)
            else:
                yield "".join(map(self._clean_line, lines))
        if self._entries < self._header.entries:
            raise InputError(
                f"{self._path} is truncated: it ends at line {self._line}, "
                f"after {self._entries} of its {self._header.entries} entries"
            )

    def _is_clean(self, lines: list[str]) -> bool:
        if self._entries + len(lines) > self._header.entries or self._unclean_line.search("".join(lines)):
            return False
        return not self._indices or np.loadtxt(lines, np.int64, usecols=(0, 1)).max() <= self._header.size

    def _clean_line(self, line: str) -> str:
        """The checked entries of a line in their plainest form; nothing for a comment."""
        self._line += 1
        where = f"{self._path}, line {self._line}"
        found = cells(line, where)
        if not found or (not self._entries and is_word(found[0]) and not any(map(is_number, found))):
            return ""
        values = [number(cell, where) for cell in found]
        # An array's values may share lines, as they come in a fixed order.
        on_line, stray = divmod(len(values), self._width)
        has_bare_comma = re.search(r"\d,\d", line) and "." not in line
        if has_bare_comma and self._width < len(values) <= 2 * self._width:
            raise decimal_commas(where, plain(line))
        if stray or (on_line > 1 and self._indices):
            ending = "" if line.endswith("\n") else "; the file may be truncated"
            raise InputError(f"{where}: {len(values)} number(s), where an entry has {self._width}{ending}")
        self._entries += on_line
        if self._entries > self._header.entries:
            raise InputError(f"{where}: more entries than the {self._header.entries} that the header declares")
        for index in values[: self._indices]:
            if index % 1 or not 1 <= index <= self._header.size:
                raise InputError(f"{where}: the index {index:g} is not one of 1 to {self._header.size}")
        words = [str(int(index)) for index in values[: self._indices]] + [repr(x) for x in values[self._indices :]]
        return "".join(" ".join(words[at : at + self._width]) + "\n" for at in range(0, len(words), self._width))


def _mirrored(path: str, stored: sparse.coo_array, symmetry: str) -> sparse.coo_array:
    """The whole matrix, from the triangle that a symmetric file stores."""
    if symmetry == "general":
        return stored
    off_diagonal = sparse.csr_array(sparse.triu(stored, 1) + sparse.tril(stored, -1))
    present = off_diagonal.astype(bool)
    twice = sparse.coo_array(present.multiply(present.T))
    if twice.nnz:
        i, j = twice.row[0] + 1, twice.col[0] + 1
        raise InputError(
            f"{path} is declared {symmetry} but holds both ({i}, {j}) and ({j}, {i}); "
            "store one triangle, or declare it general"
        )
    mirror = {"symmetric": off_diagonal.T, "hermitian": off_diagonal.T.conj(), "skew-symmetric": -off_diagonal.T}
    return sparse.coo_array(stored + mirror[symmetry])
