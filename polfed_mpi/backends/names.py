"""The names of the back ends, and PETSc options as users type them. Loads no back end."""

import shlex

from ..errors import InputError

BACKENDS = ("auto", "petsc", "embedded")


def _is_option_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha()


def parse_petsc_options(text: str) -> dict[str, str | None]:
    """Split "-eps_ncv 40 -eps_view" into names and values."""
    if not isinstance(text, str):
        raise InputError("petsc_options must be a string, such as '-eps_ncv 40 -eps_view'")
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot read the PETSc options {text!r}: {error}") from None
    options: dict[str, str | None] = {}
    name = None
    for word in words:
        if _is_option_name(word):
            name = word[1:]
            options[name] = None
        elif name is None:
            raise InputError(f"in the PETSc options, {word!r} follows no option; write them like '-eps_ncv 40'")
        else:
            options[name], name = word, None
    return options
