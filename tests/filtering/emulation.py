"""The kernel's AVX-512 code, compiled so that it runs on any x86 processor."""

import ctypes
import functools
import tempfile
from pathlib import Path

from launch import run

from polfed_mpi.filtering import kernel


@functools.cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(kernel.__file__).with_name("_kernel.c"), Path(folder, "emulated.so")
        built = run("cc", "-O1", "-shared", "-fPIC", "-DPOLFED_EMULATE_AVX512", source, "-o", library)
        assert built.returncode == 0, built.stderr
        return ctypes.CDLL(library)


def emulate_avx512(monkeypatch):
    monkeypatch.setattr(kernel, "_library", _library)
    monkeypatch.setattr(kernel, "chosen_path", lambda: "avx512")
