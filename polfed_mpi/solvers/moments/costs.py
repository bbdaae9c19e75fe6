"""The time and memory that a whole spectrum takes. A density is in levels per unit of angle."""

import math

from ...backends.interface import Backend
from ...models.model import Model
from ...models.problem import Problem
from ..request.footprint import matrix_bytes
from .bands import reach_for
from .measure import Coordinates
from .survey import degree_for

_CONTINUED = 1.08  # the length that the last doubtful levels need, over that planned
_USUAL_DENSITY = 1.8  # at the peak, for each row: that of a chain of 16 spins
# Seconds on one core
_DENSE_CUBE, _COMPLEX_DENSE, _UNITARY_DENSE = 7e-11, 4.0, 7.0
_LEVEL, _BANDS_AT_LEAST = 1.8e-4, 0.15
_ENTRY, _OVERLAP, _TRANSFORM = 1e-10, 5e-11, 1e-7
_FUSED_COLUMNS, _UNFUSED_ROW = 8, 4e-9
_LIBRARY_BYTES = 24 << 20


def products(peak_density: float, block_size: int = 4, moments_per_step: int = 2) -> float:
    """A unitary operator has the density N / 2π, and one moment a step unless it has time reversal."""
    return float(_CONTINUED * degree_for(peak_density, block_size) * block_size / moments_per_step)


def recurrence_seconds(size: int, entries: float, products: float, block_size: int) -> float:
    copies = 0.0 if block_size <= _FUSED_COLUMNS else _UNFUSED_ROW * size
    return products * (_ENTRY * (entries + 2 * size) + _OVERLAP * size * block_size + copies)


def closing_seconds(size: int, block_size: int = 4, is_complex: bool = False) -> float:
    """The bands and the check, on one core."""
    rows = block_size * reach_for(block_size) / (4 * reach_for(4))
    return (_LEVEL * size * rows**2 + _BANDS_AT_LEAST * rows**3) * (3 if is_complex else 1)


def look_seconds(degree: float, coordinates: Coordinates) -> float:
    """The transforms of one look at the record."""
    return _TRANSFORM * degree * (coordinates.count + 4)


def usual_seconds(size: int, entries: float, is_complex: bool) -> float:
    """For the moments, before the density is known."""
    recurrence = recurrence_seconds(size, entries, products(_USUAL_DENSITY * size), 4) * (4 if is_complex else 1)
    return recurrence + closing_seconds(size, 4, is_complex)


def dense_seconds(size: int, is_complex: bool = False, is_unitary: bool = False) -> float:
    return _DENSE_CUBE * float(size) ** 3 * (_UNITARY_DENSE if is_unitary else _COMPLEX_DENSE if is_complex else 1)


def dense_bytes(size: int, is_complex: bool) -> int:
    return (16 if is_complex else 8) * size * (size + 200)


def record_bytes(degree: float, coordinates: Coordinates, is_unitary: bool = False) -> float:
    """On rank 0: the moments, their quadrature, and the work of one transform."""
    return 8 * degree * (2 if is_unitary else 1) * (2 * coordinates.count + 14)


def band_bytes(block_size: int, is_complex: bool) -> int:
    """For each band in work."""
    return (16 if is_complex else 8) * 8 * (block_size * reach_for(block_size)) ** 2


def vector_bytes(size: int, block_size: int, is_complex: bool) -> int:
    """The recurrence's blocks and their copies, and the levels with their amplitudes and bells."""
    return size * ((16 if is_complex else 8) * 10 * block_size + 500)


def moments_bytes(
    problem: Problem | Model, peak_density: float, block_size: int, ranks: int, backend: Backend
) -> float:
    """The peak, over all ranks."""
    matrix, is_complex = matrix_bytes(problem, backend), problem.is_complex
    record = record_bytes(_CONTINUED * float(degree_for(peak_density, block_size)), Coordinates(block_size, is_complex))
    each_rank = band_bytes(block_size, is_complex) + _LIBRARY_BYTES
    return max(
        4 * matrix, 1.6 * matrix + record + vector_bytes(problem.size, block_size, is_complex) + ranks * each_rank
    )


def checkpoint_bytes(size: int, peak_density: float, block_size: int = 4, is_complex: bool = False) -> int:
    moments = _CONTINUED * degree_for(peak_density, block_size) * Coordinates(block_size, is_complex).count
    return math.ceil((16 if is_complex else 8) * (moments + size * (3 * block_size + 2)))
