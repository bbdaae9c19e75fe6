"""The Python face of the compiled kernel. Needs neither MPI nor PETSc."""

import ctypes
import math
import mmap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..parallel.compiled import PATHS, load_library, path_for, paths_of, pointers
from .packing import SLICE, Slices, tiles

_LOOKAHEAD = 128  # the kernel reads this many indices ahead, to prefetch
_HUGE_PAGE = 2 << 20
_STREAMING_BYTES = 4 << 20  # blocks above this size gain from prefetching, which costs smaller ones a tenth
_CACHE_BYTES = 8 << 20  # and above this from a better order of tiles
_MOST_PREFETCHED = 100  # entries; longer slices would ask for more lines at once than a core can wait for


class _PackedMatrix(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("path", "single", "wide", "streaming", "value_kind", "tile_count")),
        *((name, ctypes.c_void_p) for name in ("tiles", "counts", "indices", "values", "diagonal")),
        ("uniform_value", ctypes.c_double),
    )


class _Half(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_void_p) for name in ("matrix", "psi", "states", "source"))


class _Split(ctypes.Structure):
    _fields_ = (
        ("poles", ctypes.c_int64), ("centre", ctypes.c_double), ("factors", ctypes.c_void_p), ("halves", 2 * _Half)
    )  # fmt: skip


def _library() -> Any:
    return load_library(f"{__package__}._kernel")


def has_threads() -> bool:
    return bool(_library().polfed_has_threads())


def available_paths() -> tuple[str, ...]:
    return paths_of(_library())


def chosen_path() -> str:
    return path_for(_library())


@dataclass(frozen=True)
class BlockFormat:
    """A row holds 32 or 64 bytes of columns; if complex, that much of real parts and then of imaginary."""

    single: bool
    wide: bool
    is_complex: bool

    @property
    def real_type(self) -> np.dtype[Any]:
        return np.dtype(np.float32 if self.single else np.float64)

    @property
    def columns(self) -> int:
        return (64 if self.wide else 32) // self.real_type.itemsize

    @property
    def row_length(self) -> int:
        return self.columns * (2 if self.is_complex else 1)

    @property
    def row_bytes(self) -> int:
        return self.row_length * self.real_type.itemsize

    def zeros(self, rows: int, stagger: int = 0) -> Array:
        """An aligned block, on huge pages if possible. `stagger` keeps blocks off each other's cache sets."""
        memory = mmap.mmap(-1, rows * self.row_bytes + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        if rows * self.row_bytes >= _HUGE_PAGE // 2:
            with suppress(AttributeError, OSError):
                memory.madvise(mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(memory, np.uint8)
        start = -raw.ctypes.data % _HUGE_PAGE + stagger * 64 * 37
        return raw[start : start + rows * self.row_bytes].view(self.real_type).reshape(rows, self.row_length)


def _prefetched_entries(slices: Slices, form: BlockFormat, blocks: float = 1) -> int:
    """For each slice; 0 turns prefetching off. A stream with lines left out is slower than one left alone."""
    if blocks * SLICE * len(slices.counts) * form.row_bytes <= _STREAMING_BYTES:
        return 0
    entries = math.ceil(1.2 * len(slices.indices) / len(slices.counts))
    return entries if entries <= _MOST_PREFETCHED else 0


class KernelMatrix:
    """Packed rows, ready for the kernel. Without a diagonal, a step only adds its product to y."""

    def __init__(
        self, slices: Slices, diagonal: Array | None, uniform_value: float | None, form: BlockFormat, threads: int,
        blocks: float = 1,
    ) -> None:  # fmt: skip
        """`blocks` says how many times as much memory the recurrence works in as a three-term one on these rows."""
        if int(slices.indices.max(initial=0)) * form.row_bytes // 8 >= 2**32:
            raise InputError("a row part is too large for the kernel's 32-bit offsets: use more row parts in --grid")
        value_type = np.result_type(form.real_type, np.complex64) if form.is_complex else form.real_type
        outgrows_cache = blocks * SLICE * len(slices.counts) * form.row_bytes > _CACHE_BYTES
        reorder = diagonal is not None and (threads > 1 or outgrows_cache)
        self._arrays = (  # the C structure only borrows these
            tiles(slices, reorder),
            slices.counts,
            np.pad(slices.indices, (0, _LOOKAHEAD)) * np.uint32(form.row_bytes // 8),
            slices.values.astype(value_type, copy=False),
            None if diagonal is None else diagonal.astype(form.real_type, copy=False),
        )
        streaming = _prefetched_entries(slices, form, blocks)
        value_kind = 2 if form.is_complex else 1 if uniform_value is None else 0
        addresses = (None if array is None else array.ctypes.data for array in self._arrays)
        path = PATHS.index(chosen_path())
        self._matrix = _PackedMatrix(
            path, form.single, form.wide, streaming, value_kind, len(self._arrays[0]), *addresses, uniform_value or 0
        )
        self._threads, self._form = threads, form
        self._slices_in_tile = int((self._arrays[0][:, 1] - self._arrays[0][:, 0]).max(initial=1))
        self.nbytes = sum(array.nbytes for array in self._arrays if array is not None)

    def advance(
        self, x: Array, y: Array, steps: Array, total: Array | None = None, weights: Array | None = None
    ) -> None:
        """For each row (a, b, c) of `steps`: y ← a H x + b x + c y, and then x and y swap roles.

        With `total`, each new y is also added to that, times the step's entry of `weights`.
        """
        steps = np.ascontiguousarray(steps, float)
        weights = None if weights is None else np.ascontiguousarray(weights, float)
        _library().polfed_advance(
            ctypes.byref(self._matrix), *pointers(x, y, steps), ctypes.c_int64(len(steps)), self._threads,
            *pointers(total, weights),
        )  # fmt: skip

    def advance_with_overlaps(self, x: Array, y: Array, steps: Array, ghosts: Array | None = None) -> Array:
        """As `advance`, in double precision. Returns y†y and y†x of each step, in shape (steps, 2, columns, columns).

        With `ghosts` there is one step, which reads those rows in place of x.
        """
        assert not self._form.single
        table, width, steps = self._arrays[0], self._form.row_length, np.ascontiguousarray(steps, float)
        partial, sums = np.empty((2, len(table), 2, width, width)), np.zeros((len(steps), 2, width, width))
        _library().polfed_advance_with_overlaps(
            ctypes.byref(self._matrix), *pointers(ghosts, x, y, steps), ctypes.c_int64(len(steps)), self._threads,
            width, ctypes.c_int64(self._slices_in_tile), *pointers(partial, sums),
        )  # fmt: skip
        if not self._form.is_complex:
            return sums
        real, imaginary = slice(width // 2), slice(width // 2, width)
        crossed = sums[..., real, imaginary] - sums[..., imaginary, real]
        return sums[..., real, real] + sums[..., imaginary, imaginary] + 1j * crossed


class SplitHalf(NamedTuple):
    """The rows of the split recurrence that every other step updates. _kernel.c says what each field holds."""

    matrix: KernelMatrix
    psi: Array
    states: Array
    source: Array


class SplitBlock:
    """Both halves of the split recurrence, for one block of columns."""

    def __init__(self, halves: Sequence[SplitHalf], factors: Array, centre: float) -> None:
        self.halves, self._factors = halves, np.ascontiguousarray(factors, complex)
        described = (_Half(ctypes.addressof(half.matrix._matrix), *pointers(*half[1:])) for half in halves)
        self._split = _Split(len(factors), centre, self._factors.ctypes.data, (2 * _Half)(*described))

    def advance(self, first_half: int, weights: Array) -> None:
        """Take a step for each of the source's weights, on the two halves in turn."""
        weights, threads = np.ascontiguousarray(weights, complex), self.halves[0].matrix._threads
        _library().polfed_advance_split(
            ctypes.byref(self._split), first_half, *pointers(weights), ctypes.c_int64(len(weights)), threads
        )

    def transpose_states(self) -> None:
        """Change the states from the kernel's order of numbers to that of ψ, or back. See TRANSPOSED in _split.h."""
        for matrix, _, states, _ in self.halves:
            lanes, part = 2 << matrix._matrix.path, matrix._form.columns if matrix._form.is_complex else 1
            if part < lanes:
                pairs = states.reshape(-1, 2, lanes // (2 * part), 2, part)
                pairs[:] = pairs.swapaxes(1, 3).copy()
