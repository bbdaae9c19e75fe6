"""Checks an installed wheel: its kernel has threads, and takes only the C library from outside the environment."""

import sys
from pathlib import Path

import psutil

from polfed_mpi.filtering import kernel


def mapped_files():
    return {Path(each.path).resolve() for each in psutil.Process().memory_maps() if each.path.startswith("/")}


if __name__ == "__main__":
    on_linux = sys.platform == "linux"  # on macOS psutil has no maps, and delocate has checked the same
    before = mapped_files() if on_linux else set()
    assert kernel.has_threads(), "the kernel was built without OpenMP"
    if on_linux:
        loaded = mapped_files() - before
        outside = [path for path in loaded if not path.is_relative_to(Path(sys.prefix).resolve())]
        assert all(path.name.startswith(("libdl", "libpthread", "librt")) for path in outside), outside
        assert any(path.name.startswith("libgomp") for path in loaded), loaded
    print("ok: the wheel is self-contained")
