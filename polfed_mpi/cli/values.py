"""Reads the values of options: paths, times and lists of names."""

import errno
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..units import parse_seconds
from ..validation import number_or_text, real_number


class _Path(click.ParamType):
    name = "path"

    def convert(self, value: Any, parameter: Any, context: Any) -> Path:
        if value == "":  # an unset shell variable, which Path would take for the current folder
            self.fail("the name is empty", parameter, context)
        try:
            Path(value).stat()
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENAMETOOLONG):  # others are for whoever opens or makes it
                self.fail(f"{value}: {error.strerror}", parameter, context)
        return Path(value)


class _Duration(click.ParamType):
    name = "time"

    def convert(self, value: Any, parameter: Any, context: Any) -> float:
        try:
            return parse_seconds(value)
        except InputError as error:
            self.fail(str(error), parameter, context)


PATH, DURATION = _Path(), _Duration()


def seconds_from(lowest: float) -> Callable[[str], float]:
    """Unlike click's ranges, this refuses NaN."""
    return lambda text: real_number("the number of seconds", number_or_text(str(text)), lowest)


def observable_names(text: str) -> list[str]:
    return [name for name in map(str.strip, text.split(",")) if name]
