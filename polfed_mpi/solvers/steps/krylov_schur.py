"""The leading eigenvectors of an operator by Krylov–Schur: the back end's own, or else thick-restart Lanczos."""

from functools import partial

import numpy as np

from ...arrays import Array
from ...backends.interface import FunctionOperator, KrylovRequest, LinearMap
from ...errors import InputError
from ...parallel.collective import on_root
from ...parallel.layout import RandomBlocks
from ..request.costs import Workload
from ..vectors.basis import KrylovBasis, fresh_block, orthonormalize_against
from .lanczos import BlockLanczos, LanczosState, krylov_bytes, require_countable_basis

_FILTER_RESTARTS = 30
# An ordinary window takes half as many with the inverse. Where it takes more, moving the shift is faster.
_INVERSE_RESTARTS, _PAIRS_PER_RESTART = 8, 100
_INVERSE_WIDTH = 4  # a solve reads the factors once for all columns
_SPARE_BLOCKS = 8  # so that a block gains as much between two restarts as a single vector


def pairs_to_ask(nev: int, searches: int) -> int:
    """The pairs for one search. A margin beyond the window speeds up the check; later searches look for copies."""
    return nev + max(6, nev // 20) if searches == 0 else min(8 * 2**searches, max(nev, 32))


def _subspace(count: int, free_rows: int) -> int:
    return min(free_rows, count + min(max(count, 24), 500))


def krylov_schur_bytes(work: Workload) -> float:
    """The least memory beside the matrix. SLEPc keeps a basis of its own, beside the vectors that it delivers."""
    return work.bytes_with_vectors(krylov_bytes(work, 2 * work.vectors + min(work.vectors, 500) + 32, 4))


def require_indexable_basis(work: Workload) -> None:
    """Refuse a basis that SLEPc, which keeps it in one vector, or LAPACK cannot count."""
    size, backend = work.size, work.backend
    columns = _subspace(min(pairs_to_ask(work.vectors, 0), size), size) + 1
    if backend.name == "petsc" and size * columns > backend.index_limit:
        raise InputError(
            f"SLEPc's basis of {size} × {columns} overflows this PETSc's 32-bit indices. "
            "Use --method polfed, a smaller --nev, or a PETSc built --with-64-bit-indices."
        )
    require_countable_basis(work)


def append_eigenvectors(
    operator: LinearMap,
    basis: KrylovBasis,
    random: RandomBlocks,
    count: int,
    tolerance: float,
    norm: float | None = None,
) -> Array:
    """Solve for `count` pairs off the basis, and append those that converge. Collective.

    The operator is a filter, whose largest values are found and returned; or, if its rough `norm` is given, an
    inverse, whose values of largest magnitude are found. Of these, only the number returned has a meaning.
    """
    size, locked = basis.layout.size, basis.size
    if locked == size:
        return np.empty(0)
    count = min(count, size - locked)
    subspace = _subspace(count, size - locked)
    restarts = _FILTER_RESTARTS if norm is None else _INVERSE_RESTARTS + count // _PAIRS_PER_RESTART
    # SLEPc cannot take all that is left; and a later search may outgrow its indices, when it is too late to refuse.
    is_beyond_slepc = (locked and subspace == count) or size * (locked + subspace + 1) > basis.backend.index_limit
    if operator.krylov_schur is None or is_beyond_slepc:
        return _by_thick_restart(operator, basis, random, count, subspace, tolerance, restarts, norm)
    columns = (basis.columns(column, column + 1) for column in range(locked))
    values = []
    for value, vector in operator.krylov_schur(
        KrylovRequest(count, subspace, tolerance, restarts, fresh_block(basis, random, 1), columns)
    ):
        values.append(value)
        basis.append(orthonormalize_against(basis, vector)[0] if locked else vector)
    return np.array(values)


def _by_thick_restart(
    operator: LinearMap, basis: KrylovBasis, random: RandomBlocks, count: int, subspace: int, tolerance: float,
    restarts: int, norm: float | None,
) -> Array:  # fmt: skip
    width, scaled = 1, operator
    if norm is not None:
        width = _INVERSE_WIDTH
        scaled = FunctionOperator(basis.layout, lambda block: operator.multiply(block) / norm)
        subspace += _SPARE_BLOCKS * width
    lanczos = BlockLanczos(basis, scaled, np.inf, LanczosState.fresh(basis, random, width), random, loss_limit=0.0)
    while True:
        while lanczos.block.shape[1] and lanczos.projection.size < subspace:
            lanczos.step()
        values, vectors, converged = on_root(basis.layout.comm, partial(_ranked_pairs, lanczos, tolerance, norm))
        restarts -= 1
        if converged >= count or not restarts:
            lanczos.keep(vectors[:, :converged])
            return values[:converged]
        kept = (count + len(values)) // 2
        lanczos.restart(values[:kept], vectors[:, :kept])


def _ranked_pairs(lanczos: BlockLanczos, tolerance: float, norm: float | None) -> tuple[Array, Array, int]:
    """The Ritz pairs, the most wanted first, and how many lead that have converged."""
    values, vectors, residuals = lanczos.projection.ritz_pairs(lanczos.coupling)
    order = np.argsort(-(values if norm is None else np.abs(values)), kind="stable")
    is_rough = (residuals > tolerance * (1 if norm is None else np.abs(values)))[order]
    return values[order], vectors[:, order], int(np.r_[is_rough, True].argmax())
