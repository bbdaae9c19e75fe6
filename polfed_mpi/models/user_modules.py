"""Tells a user's own modules from installed ones, and imports them as they now stand."""

import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

IMPORTED: dict[Path, str] = {}  # the SHA-256 of each of the user's modules, as it was imported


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


class _SourceLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path)
        IMPORTED[Path(self.path).resolve()] = hashlib.sha256(source).hexdigest()
        return self.source_to_code(source, self.path)


class _SourceFinder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        others = (each for each in sys.meta_path if not isinstance(each, _SourceFinder) and hasattr(each, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader and not is_installed(Path(spec.origin)):
            spec.loader = _SourceLoader(name, spec.origin)
        return spec


@contextmanager
def imports_from_source() -> Iterator[None]:
    """Python trusts a .pyc file if the source has the same length and the same second, as after a scripted edit."""
    finder = _SourceFinder()
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
