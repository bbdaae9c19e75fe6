"""The time and memory that a whole spectrum takes. A density is in levels per unit of angle."""

import math

from ...request.costs import LIBRARY_BYTES, USUAL_FLOP, Cost, Outlook, Speeds, Workload
from ...request.options import NARROWEST_BLOCK
from .bands import reach_for
from .measure import Coordinates
from .sources import Kind
from .survey import degree_for

_CONTINUED = 1.08  # the length that the last doubtful levels need, over that planned
_LEAST_DENSITY = 1 / math.pi  # for each row: that of levels spread evenly in angle
_WIDEST_BAND = 0.4  # the half-width in angle, at the first look
# Seconds on one core of a usual machine
_LEVEL, _BANDS_AT_LEAST = 1.8e-4, 0.15
_OVERLAP, _TRANSFORM = 5e-11, 1e-7
_FUSED_COLUMNS, _UNFUSED_ROW = 8, 4e-9


def first_degree(block_size: int) -> float:
    """The length of the record at the first look."""
    return math.pi * reach_for(block_size) / _WIDEST_BAND


def _slowdown(work: Workload, block_size: int) -> float:
    """The time of a step that takes moments, over that of a bare one."""
    each_row = _OVERLAP * block_size + (0.0 if block_size <= _FUSED_COLUMNS else _UNFUSED_ROW)
    return 1 + each_row * work.size / Speeds.usual(work).step


def recurrence_seconds(work: Workload, products: float, block_size: int) -> float:
    return products * _slowdown(work, block_size) * Speeds.usual(work).step


def closing_seconds(work: Workload, block_size: int) -> float:
    """The time for the bands and the check."""
    rows = block_size * reach_for(block_size) / (4 * reach_for(4))
    return (_LEVEL * work.size * rows**2 + _BANDS_AT_LEAST * rows**3) * (3 if work.has_complex_vectors else 1)


def look_seconds(degree: float, coordinates: Coordinates) -> float:
    """The transforms of one look at the record."""
    return _TRANSFORM * degree * (coordinates.count + 4)


def record_bytes(work: Workload, degree: float, block_size: int) -> float:
    """The memory on rank 0 for the moments, their quadrature, and the work of one transform."""
    numbers = 2 * Coordinates(block_size, work.has_complex_vectors).count + 14
    return 8 * degree * numbers * (2 if work.problem.is_unitary else 1)


def block_bytes(work: Workload, block_size: int) -> int:
    """The memory for the recurrence's blocks, the levels with their amplitudes and bells, and the bands in work."""
    band = (16 if work.has_complex_vectors else 8) * 8 * (block_size * reach_for(block_size)) ** 2
    each_row = (16 if work.problem.is_complex else 8) * 10 * block_size + 500
    return work.size * each_row + work.ranks * work.options.threads * band


def _own_bytes(work: Workload, peak_density: float, block_size: int) -> float:
    record = record_bytes(work, _CONTINUED * degree_for(peak_density, block_size), block_size)
    return work.bytes_with_vectors(record + block_bytes(work, block_size) + LIBRARY_BYTES * work.ranks)


def moments_bytes(work: Workload) -> float:
    """The least memory beside the matrix."""
    density = _LEAST_DENSITY * work.size / (2 if work.problem.is_unitary else 1)
    return _own_bytes(work, density, work.options.block_size or NARROWEST_BLOCK)


def moments_cost(work: Workload, outlook: Outlook) -> Cost:
    """The cost for levels that are not degenerate; those would make the method add columns."""
    block, kind = outlook.shape.block_size, Kind.of(work)
    degree = _CONTINUED * float(degree_for(outlook.density, block))
    products = max(degree, first_degree(block)) * block / kind.moments_per_step
    numbers = degree * Coordinates(block, work.problem.is_complex).count + work.size * (3 * block + 2)
    return Cost(
        memory=int(work.matrix_bytes + _own_bytes(work, outlook.density, block)),
        on_first_rank=int(record_bytes(work, degree, block)),
        products=products,
        slowdown=_slowdown(work, block),
        regroupings=products,
        shared_seconds=closing_seconds(work, block) * outlook.speeds.flop / USUAL_FLOP,
        checkpoint_bytes=math.ceil((16 if work.problem.is_complex else 8) * numbers),
    )
