"""Checks of single arguments, with messages that name them."""

import math
import numbers
import reprlib
from collections.abc import Collection
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from .errors import InputError

_LARGEST_COUNT = 2**63 - 1  # what numpy and HDF5 hold
_LARGEST_SEED = 2**4096


def whole_number(name: str, value: Any, lowest: int, highest: float = _LARGEST_COUNT) -> int:
    """The value as an int, if it is one within these bounds."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and _LARGEST_COUNT <= highest < int(value):
        raise InputError(f"{name} is too large: {shown(value)}")
    if not is_whole or not lowest <= int(value) <= highest:
        span = f"of at least {lowest}" if highest >= _LARGEST_COUNT else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number {span}, not {shown(value)}")
    return int(value)


def random_seed(value: Any) -> int:
    """The value as a seed, which may have more digits than a count."""
    return whole_number("seed", value, 0, _LARGEST_SEED)


def real_number(name: str, value: Any, lowest: float = -math.inf, highest: float = math.inf) -> float:
    """The value as a finite float, if it is a real number within these bounds."""
    number = math.nan
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            raise InputError(f"{name} is too large for a float: {shown(value)}") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite real number, not {shown(value)}")
    if not lowest <= number <= highest:
        span = f"at least {lowest:g}" if highest == math.inf else f"between {lowest:g} and {highest:g}"
        raise InputError(f"{name} must be {span}, not {shown(value)}")
    return number


def flag(name: str, value: Any) -> bool:
    """The value as True or False, unless it is an array."""
    try:
        return bool(value)
    except ValueError:
        raise InputError(f"{name} must be True or False, not {shown(value)}") from None


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """The value, if it is one of these words."""
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise InputError(f"{name} cannot be {shown(value)}{hint}: choose from {', '.join(choices)}")
    return value


def require_square(shape: tuple[int, ...], name: str) -> None:
    """Refuses any shape but that of a square matrix with a row or more."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} is not square: its shape is {' × '.join(map(str, shape)) or '()'}")
    if shape[0] == 0:
        raise InputError(f"{name} is empty")


def is_list(value: Any) -> bool:
    """Whether it is a list, a tuple or an array with an axis."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def as_communicator(comm: Any) -> Any:
    """The mpi4py form of a communicator of mpi4py or PETSc."""
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not hasattr(comm, "allgather") or isinstance(comm, type):
        raise InputError(f"comm must be a communicator, such as MPI.COMM_WORLD, not {type(comm).__name__}")
    if not comm:
        raise InputError("comm is MPI.COMM_NULL: this rank is no part of it, or it has been freed")
    return comm


def shown(value: Any) -> str:
    """A user's value, short enough for a message. Python refuses to write out a very long integer."""
    if isinstance(value, int) and abs(value) >= 10**30:
        return f"about {'-' * (value < 0)}1e{round(math.log10(abs(value)))}"
    try:
        return text if len(text := repr(value)) <= 200 else reprlib.repr(value)
    except ValueError:
        return f"a {type(value).__name__} with a huge integer"


def suggestion(word: str, choices: Collection[str]) -> str:
    """An ending for a message that offers the choice spelled most like the word, if one is close."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f" (did you mean {by_lower_case[close[0]]}?)" if close else ""


def number_or_text(text: str) -> int | float | str:
    """The number that the text spells, or else the text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text.replace("\u2212", "-"))
    return text
