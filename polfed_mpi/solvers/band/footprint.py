"""The memory and the time of the band method, summed over ranks."""

from ...models.circuits.unitary_model import UnitaryModel
from ...models.model import Model
from ...models.problem import Problem
from ..request.options import Options
from .design import ZONE_GUARDS, expected_columns, guard_levels
from .scratch import CHUNK_BYTES

_WORK_COLUMNS = 70  # the sketch's matrix, and the vectors whose residuals are being measured
_WORK_BLOCKS = 14  # the recurrence's terms and their copies, or the check's
_PART_COLUMNS = 1.3 * (1.3 + 2 * ZONE_GUARDS)  # for each level of a guard, in the widest part
_SMALL_FLOPS = 60  # of a part, over the cube of its columns, counted at the speed of a matrix product
_TRANSFORM_FLOPS = 300  # for each entry of a snapshot, likewise: its sketch, its copies and its cosine transform


def is_unitary(problem: Problem | Model) -> bool:
    return isinstance(problem, UnitaryModel) or (isinstance(problem, Problem) and problem.is_unitary)


def has_complex_vectors(problem: Problem | Model) -> bool:
    """While it is being solved. With time reversal, a unitary operator has real ones."""
    return problem.is_complex and not (isinstance(problem, UnitaryModel | Problem) and problem.has_time_reversal)


def kept_vectors(nev: int, block_size: int, precision: str) -> float:
    return nev + 2 * guard_levels(block_size, precision)


def snapshot_bytes(problem: Problem | Model, options: Options, block_size: int) -> int:
    columns = min(expected_columns(options.nev, block_size, options.precision), problem.size)
    return 8 * (1 + has_complex_vectors(problem)) * problem.size * columns


def working_bytes(size: int, options: Options, block_size: int, ranks: int, is_complex: bool) -> int:
    """All but the snapshots."""
    nev, precision = options.nev, options.precision
    part = _PART_COLUMNS * guard_levels(block_size, precision)
    sketches = 2 * 2 * 4 * part * expected_columns(nev, block_size, precision)
    on_each_rank = max(28 * part**2, 4 * kept_vectors(nev, block_size, precision) ** 2)
    scalars = size * (_WORK_COLUMNS + _WORK_BLOCKS * block_size) + sketches + ranks * on_each_rank
    return int(8 * (1 + is_complex) * scalars) + (2 * CHUNK_BYTES * ranks if options.scratch else 0)


def dense_flops(size: int, nev: int, block_size: int, precision: str) -> float:
    """Outside the recurrence, for a real H."""
    guard, kept = guard_levels(block_size, precision), kept_vectors(nev, block_size, precision)
    part = 1.3 * 3.3 * guard
    small = _SMALL_FLOPS * part**3 * max(nev / (1.3 * guard), 2)
    return small + size * (2 * kept * (part + kept) + _TRANSFORM_FLOPS * expected_columns(nev, block_size, precision))
