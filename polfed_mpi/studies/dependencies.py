"""The files on which a user's model or observable depends: its own, what it imports, and the data that it reads."""

import ast
import functools
import hashlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from ..files.atomic import PASSING_ERRORS, read_failure
from ..models.user_modules import IMPORTED, is_installed
from ..readers.text_files import reading

_SYSTEM_FOLDERS = ("proc", "sys", "dev", "etc", "usr", "run")
_BYTES_AT_ONCE = 1 << 20
_listeners: list["FileWatcher"] = []


def checksum(path: Path) -> str:
    """The start of a file's SHA-256. The file is read again only if it has changed."""
    with reading(str(path)):
        status = path.stat()
        return _checksum(path.absolute(), status.st_ino, status.st_size, status.st_ctime_ns)


@functools.lru_cache(maxsize=4096)
def _checksum(path: Path, *_version: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(_BYTES_AT_ONCE):
            digest.update(chunk)
    return digest.hexdigest()[:16]


def is_file(path: Path) -> bool:
    """Whether any text names a file. A disk that fails for a moment raises, so as not to pass for an edit."""
    try:
        return stat.S_ISREG(path.stat().st_mode)
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno in PASSING_ERRORS:
            raise read_failure(path, error) from None
    return False


class FileWatcher:
    """Notes the files that Python opens inside its `with`. They are named relative to the study's folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self.read: set[str] = set()
        self.written: set[str] = set()

    def __enter__(self) -> "FileWatcher":
        _install_audit_hook()
        _listeners.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _listeners.remove(self)

    def checksums(self, model: Path | None, named: Iterable[Path]) -> dict[str, str]:
        """The checksums of the `named` files and, given a user's script, of all that was read or is imported."""
        read = {_source_of(Path(name)) for name in self.read - self.written} if model else set()
        files = {path for path in read if self._is_users(path)} | {path.absolute() for path in named if is_file(path)}
        if model is not None:
            roots = {model.resolve().parent, *(Path(entry).absolute() for entry in sys.path)}
            roots |= {path.parent for path in files if path.suffix == ".py" and not _is_in_package(path)}
            files |= _imported_by(files, [root for root in roots if not is_installed(root)])
        # A link keeps its own name, so that pointing it at another file counts as an edit.
        places = {os.path.relpath(path.parent.resolve() / path.name, self._folder): path for path in files}
        return {name: checksum(path) for name, path in sorted(places.items())}

    def _is_users(self, path: Path) -> bool:
        """Whether a file is the user's. Libraries keep settings and caches in hidden folders and the system's."""
        if not is_file(path) or is_installed(path):
            return False
        parts = Path(os.path.relpath(path.resolve(), self._folder)).parts
        is_hidden = any(part.startswith(".") and part != ".." for part in parts)
        return not is_hidden and (parts[0] != ".." or path.resolve().parts[1] not in _SYSTEM_FOLDERS)


@functools.cache
def _install_audit_hook() -> None:
    """Installs it once, since Python cannot remove one."""
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    """The audit hook: tells the innermost `FileWatcher` of a file that is opened."""
    if not _listeners or event not in ("open", "import"):
        return
    # An import names its file only if that is compiled; the others are opened.
    name, flags = (arguments[0], arguments[2]) if event == "open" else (arguments[1], os.O_RDONLY)
    if isinstance(name, str | bytes | os.PathLike):
        files = _listeners[-1]
        (files.written if flags & (os.O_WRONLY | os.O_RDWR) else files.read).add(
            str(Path(os.fsdecode(name)).absolute())
        )


def _source_of(path: Path) -> Path:
    with suppress(ValueError):
        return Path(source_from_cache(str(path))) if path.suffix == ".pyc" else path
    return path


def _is_in_package(path: Path) -> bool:
    return is_file(path.with_name("__init__.py"))


def _imported_by(files: set[Path], roots: list[Path]) -> set[Path]:
    """The files with the user's modules that they import, even where only some realizations would."""
    found, waiting = set(files), list(files)
    while waiting:
        for module in _modules_named_in(waiting.pop(), roots):
            for path in (module.with_name(f"{module.name}.py"), module / "__init__.py"):
                if path not in found and is_file(path) and not is_installed(path):
                    found.add(path)
                    waiting.append(path)
    return found


def _modules_named_in(path: Path, roots: list[Path]) -> Iterator[Path]:
    """Every place where a module or package that this file imports could be, without its ending."""
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes()))) if path.suffix == ".py" else []
    except (OSError, SyntaxError, ValueError):
        return
    for node in nodes:
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        package, level = (node.module or "", node.level) if isinstance(node, ast.ImportFrom) else ("", 0)
        for alias in node.names:
            parts = f"{package}.{alias.name}".strip(".").split(".")
            for root in path.parents[level - 1 : level] if level else roots:
                yield from (root.joinpath(*parts[: depth + 1]) for depth in range(len(parts)))


def is_unchanged(path: Path, before: str) -> bool:
    """Whether the file still has this checksum, or had it when it was imported, which happens only once."""
    if imported := IMPORTED.get(path.resolve()):
        return imported.startswith(before)
    return is_file(path) and checksum(path) == before
