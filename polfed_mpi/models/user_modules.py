"""Runs a user's `file.py:function`, and imports the user's modules as they now stand."""

import functools
import hashlib
import runpy
import signal
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

from ..errors import InputError, PolfedError, Stopped
from ..validation import suggestion

IMPORTED: dict[Path, str] = {}  # the SHA-256 of each of the user's modules, as it was last loaded
_code_from_cache = SourceFileLoader.get_code


def user_function(name: str, role: str) -> tuple[Path, Callable[..., Any]]:
    """The file and the function that `file.py:function` names. Call the function within `user_code`."""
    path, _, function = name.rpartition(":")
    if not path or not function:
        raise InputError(f"name a function too, as in {name.rstrip(':')}:FUNCTION")
    if not Path(path).is_file():
        raise InputError(f"the {role} file {path} does not exist")
    with user_code(Path(path)):
        defined = {key: value for key, value in runpy.run_path(path).items() if callable(value)}
    if function not in defined:
        raise InputError(f"{path} has no function {function}{suggestion(function, defined)}")
    return Path(path), defined[function]


@contextmanager
def user_code(path: Path) -> Iterator[None]:
    """Lets the file import its neighbours, and reports its exceptions by line."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with _imports_from_source():
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:  # the command line's own
            raise
        if isinstance(error, Stopped):
            raise
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) == path]
        if isinstance(error, PolfedError) and not lines:
            raise
        cause = str(error) if isinstance(error, PolfedError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}, line {lines[-1]}: {cause}" if lines else f"{path}: {cause}") from error
    finally:
        sys.path.remove(folder)


@functools.cache
def _libraries() -> tuple[Path, ...]:
    return Path(__file__).resolve().parents[1], *(
        Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")
    )


def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python, to this package or to another installed one."""
    resolved = path.resolve()
    in_packages = {"site-packages", "dist-packages"} & {*path.parts, *resolved.parts}
    return bool(in_packages) or any(resolved.is_relative_to(library) for library in _libraries())


def _code_from_source(loader: SourceFileLoader, fullname: str) -> CodeType | None:
    """Compiles a user's module anew, and notes its checksum. Installed ones load as usual."""
    path = Path(loader.path)
    if is_installed(path):
        return _code_from_cache(loader, fullname)
    source = loader.get_data(loader.path)
    IMPORTED[path.resolve()] = hashlib.sha256(source).hexdigest()
    return loader.source_to_code(source, loader.path)


@contextmanager
def _imports_from_source() -> Iterator[None]:
    """Python trusts a .pyc file if the source has the same length and the same second, as after a scripted edit.

    The loader itself is changed, since a module that is loaded by its path passes through no finder.
    """
    before = SourceFileLoader.get_code
    SourceFileLoader.get_code = _code_from_source  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        SourceFileLoader.get_code = before  # type: ignore[method-assign]
