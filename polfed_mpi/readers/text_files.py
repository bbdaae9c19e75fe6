"""Text files as people save them: the one place that decodes them and cleans their lines."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import InputError

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)
_COMMENT = re.compile(r"[#%!]|//")
# Spreadsheets translate their error values. Most end in ! or ?, and #N/A mostly keeps its stroke.
_ERROR_VALUE = re.compile(
    r"""(?i:\#(?:N/A|DIV/0|(?:NUM|VALUE|REF|NULL|SPILL|CALC|ERROR)!|NAME\?))[!?]?|Err:\d{3}
    | \#(?: [^\sa-z\d,;"'\#][^\sa-z,;"']*(?:\ [A-Z]+)?[!?] | [^\sa-z\d/\#-]{1,2}/[^\sa-z\d/-]
          | NV | ND | YOK | BRAK | PUUTTUU | SAKNAS | HI\S+NYZIK | NEN\S+_K_DISPOZICI
          | NEDOSTUPN\S | GETTING_DATA | Error
    )(?=["']?\s*(?:$|[,;\t]|[-+.\d\#]))""",
    re.VERBOSE,
)
# What a column too narrow for its number shows.
_OVERFLOW = re.compile(r"""[\d"'][,;\t]["']?(\#{3,})["']?(?:$|[,;\t])|^["']?(\#{3,})["']?[,;\t]["']?[-+\d]""")
# Numbers of which a comment would take the end: 1.#INF, 50% and 1//2.
_CUT_NUMBER = re.compile(
    r"""[-+.\d]*\d(?:\.\#(?:INF|IND|[QS]NAN)\d*|%(?= +[-+.\d]+%)| ?%(?=["']?(?:$|[,;\t]))|//\d+)"""
)
_MISSING = re.compile(r"null|none|missing|true|false", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a", re.IGNORECASE)
_COMMA_IN_DIGITS = re.compile(r"\d,\d")
_OTHER_SEPARATOR = re.compile(r"[;\t]|[\d\"'][ ,]* +[-+\d\"']|[\"']\s*[-+]?\d+,\d")
_WORD = re.compile(r"[^\W\d](?!\.\d)|[(\[]?[^\W\d]{2}")


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turns the ways in which a file cannot be read into one message that names it."""
    if not path:
        raise InputError("the name of an input file is empty")
    try:
        yield
    except EOFError:
        raise InputError(f"{path} is truncated") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    """Opens plain or gzipped text in UTF-8, UTF-16 or UTF-32, with any line ending."""
    with reading(path), ExitStack() as files:
        stream: Any = files.enter_context(Path(path).open("rb"))
        if stream.peek(2)[:2] == b"\x1f\x8b":
            stream = files.enter_context(gzip.open(stream))
        # Numbers are ASCII, so a byte of a legacy code page ends up in a comment or in an error.
        yield io.TextIOWrapper(stream, _encoding(stream.peek(64)[:64]), errors="replace")


def _encoding(head: bytes) -> str:
    """The encoding of a text that starts with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) // 4 and 0 not in head[0::2]:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4 and 0 not in head[1::2]:
        return "utf-16-be"
    return "utf-8-sig"


def plain(line: str) -> str:
    """The line with ASCII for its Unicode dashes and spaces."""
    return line.translate(_PLAIN).strip()


def cells(line: str, where: str) -> list[str]:
    """The cells of a line, without its comment. Commas, semicolons, tabs and spaces all separate."""
    text = plain(line)
    _require_no_false_comment(text, where)
    text = without_comment(text).strip(",; \t")
    if re.fullmatch(r"sep=.?", text):
        return []
    found = [cell for cell in (part.strip("\"'[]") for part in re.split(r"[,;\s]+", text)) if cell]
    if found and not is_word(found[0]):
        if _COMMA_IN_DIGITS.search(text) and _OTHER_SEPARATOR.search(text) and ("." not in text or ";" in text):
            raise decimal_commas(where, text)
        if re.search(r"[,;]\s*[,;]", text):
            raise InputError(f"{where}: a cell is empty in {_excerpt(text)}")
    return found


def without_comment(text: str) -> str:
    return _COMMENT.split(text, maxsplit=1)[0]


def _require_no_false_comment(text: str, where: str) -> None:
    """Some broken cells begin or end like a comment, and would vanish with the rest of their line."""
    comment = _COMMENT.search(text)
    if comment is None and "Err:" not in text:
        return
    end = comment.start() if comment else len(text)
    if (error := _ERROR_VALUE.search(text)) and error.start() <= end:
        raise InputError(f"{where}: {error[0]!r} is a spreadsheet's error value, not a number")
    if (overflow := _OVERFLOW.search(text)) and overflow.start() <= end:
        raise InputError(f"{where}: {overflow[1] or overflow[2]!r} is a spreadsheet's error value, not a number")
    is_title = is_word(text.lstrip("\"'"))
    if not is_title and (cut := _CUT_NUMBER.search(text)) and cut.start() < end:
        raise InputError(f"{where}: {cut[0]!r} is not a number")


def is_word(cell: str) -> bool:
    """Whether a cell could start a title or name a column."""
    return bool(_WORD.match(cell)) and not _NOT_FINITE.fullmatch(cell) and not _MISSING.fullmatch(cell)


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell, re.ASCII))


def number(cell: str, where: str) -> float:
    """The finite number in a cell. `where` names its line, for messages."""
    if _NOT_FINITE.fullmatch(cell):
        raise InputError(f"{where}: {cell} is NaN or infinite")
    if not is_number(cell):
        raise InputError(f"{where}: {_excerpt(cell)} is not a number")
    value = float(cell.lower().replace("d", "e"))
    if abs(value) == float("inf"):
        raise InputError(f"{where}: {cell} is too large for double precision")
    return value


def decimal_commas(where: str, text: str) -> InputError:
    """The refusal of a line whose commas may be decimal commas."""
    return InputError(
        f"{where}: {_excerpt(text)} is ambiguous, as its commas may be decimal commas; write decimals with a point"
    )


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 50 else text[:47] + "...")
