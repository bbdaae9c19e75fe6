"""The eigenvectors at full length, in two passes over the rows of the store. All collective.

A record in single precision, or of the split recurrence, may need two repairs after that. Residuals are in H̃.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular

from ....arrays import Array
from ....filtering.polynomial import LOWEST_ORDER, FilterPolynomial
from ....parallel.collective import on_root, summed
from ...steps.ritz import nearest, rayleigh_ritz
from ...systems.system import Job
from ...vectors.store import Store
from .design import Band
from .parts import Part, SketchedLevels, is_sound
from .record import BandRecord

_NOISY, _MOST_NOISE = 0.5, 3.0  # tolerances: the residuals that a second filter mends, and not a longer record
_LEAST_NEW_SHARE = 1e-4  # of a vector's squared length, below which it is a copy of earlier ones
_SLIGHT = 1e-5  # a correction this small is exact to 1e-12 in single precision, which is twice as fast
_MIXING = 1e-9  # a recurrence with a larger error of its own lets the sketch mix close levels
_NEIGHBOURS = 96  # the columns of one Rayleigh–Ritz step against that


def form_vectors(record: BandRecord, levels: SketchedLevels) -> None:
    """Step 5: overwrite the snapshots with orthonormal eigenvectors.

    The wanted ones come first, in ascending order. Those outside the window that can serve the check follow.
    """
    job, distances = record.job, np.abs(levels.offsets)
    is_kept = is_sound(job, levels.residuals, distances - distances[levels.wanted].max(initial=0.0))
    is_kept[np.setdiff1d(levels.wanted, levels.rough)] = True
    are_mixed = job.options.single or record.band.worst_own_residual > _MIXING
    leading = _with_neighbours(job, levels) if are_mixed else levels.wanted
    rank = distances + 2  # behind every offset
    rank[leading] = levels.offsets[leading]
    order = np.argsort(rank[is_kept], kind="stable")
    record.finish()
    with job.monitor.phase("forming vectors"):
        are_distinct = _overwrite(record.store, levels.parts_with_only(is_kept), order, record.band).all()
    if are_mixed and are_distinct and is_kept[leading].any():
        columns = np.flatnonzero(is_kept)[order]
        _filter_noisy(record, np.where(np.isin(columns, levels.wanted), levels.residuals[columns], 0.0))
        _separate_neighbours(job, record.store, int(is_kept[leading].sum()))


def _overwrite(store: Store, parts: list[Part], order: Array, band: Band) -> Array:
    """Overwrite the snapshots with the parts' vectors, taken in this order and made orthonormal.

    Each is made orthogonal to those before it, so the rough ones must come last. One that adds nothing becomes zero.
    Returns which ones did not.
    """
    store.unchanged = 0
    if not len(order):
        store.truncate(0)
        return np.empty(0, bool)
    gram = summed(store.layout.comm, store.together(lambda: _combine(store, parts, order, band)))
    store.truncate(len(order))
    correction = on_root(store.layout.comm, lambda: _inverse_cholesky(gram))
    store.together(lambda: _correct(store, correction))
    return correction.diagonal() != 0


def _combine(store: Store, parts: list[Part], order: Array, band: Band) -> Array:
    """Write the vectors, and return this rank's share of the upper triangle of their inner products."""
    gram = np.zeros((len(order), len(order)), store.scalar, order="F")
    (add_products,) = get_blas_funcs(("herk" if store.scalar.kind == "c" else "syrk",), (gram,))
    places = np.split(np.argsort(order), np.cumsum([len(part.offsets) for part in parts])[:-1])
    for rows in store.row_chunks():
        snapshots = np.require(store.read(0, store.size, rows), requirements="C")
        bins = band.to_bins(snapshots.reshape(-1, band.block_size, snapshots.shape[1])).reshape(store.size, -1)
        vectors = np.empty((len(order), bins.shape[1]), store.scalar)
        for part, place in zip(parts, places, strict=True):
            vectors[place] = part.weights.T @ bins[part.columns]
        gram = add_products(1.0, vectors.T, 1.0, gram, trans=2, overwrite_c=True)
        store.write(0, vectors, rows)
    return gram


def _inverse_cholesky(gram: Array) -> Array:
    """The triangle that makes vectors with these inner products orthonormal, and a copy of earlier ones zero."""
    (factorize,) = get_lapack_funcs(("potrf",), (gram,))
    kept, correction = np.arange(len(gram)), np.zeros_like(gram, order="F")
    while len(kept):
        own = gram[np.ix_(kept, kept)]
        factor, failed_at = factorize(own)
        done = failed_at - 1 if failed_at else len(kept)
        is_copy = np.r_[factor.diagonal().real[:done] ** 2 < _LEAST_NEW_SHARE * own.diagonal().real[:done], True]
        if (first := int(is_copy.argmax())) == len(kept):
            correction[np.ix_(kept, kept)] = solve_triangular(factor, np.eye(len(kept)))
            break
        kept = np.delete(kept, first)
    return correction


def _correct(store: Store, correction: Array) -> None:
    change = correction - np.eye(len(correction))
    if np.abs(change).max(initial=0) < _SLIGHT:
        change = change.astype(np.complex64 if store.scalar.kind == "c" else np.float32)
    change = np.asfortranarray(change)
    (multiply,) = get_blas_funcs(("trmm",), (change,))
    for rows in store.row_chunks():
        vectors = store.read(0, store.size, rows)
        vectors += multiply(1.0, change, vectors.astype(change.dtype, order="C").T, side=1, overwrite_b=True).T
        store.write(0, vectors, rows)


def accuracy_needed(job: Job, band: Band) -> float:
    """The largest residual that the record may leave.

    In single precision a second filter is trusted to gain a third of the ratio of its order to the first one's.
    """
    gain = np.clip(band.stride // 2 / band.polish / 3, 1, _MOST_NOISE) if job.options.single and band.polish else 1.0
    return float(gain) * job.residual_limit / job.bounds.scale


def _with_neighbours(job: Job, levels: SketchedLevels) -> Array:
    """The wanted levels, and the accurate ones that the outermost of them may be mixed with."""
    around = nearest(levels.offsets, job.options.nev + _NEIGHBOURS, 0.0)
    return np.union1d(levels.wanted, around[is_sound(job, levels.residuals[around], np.zeros(len(around)))])


def _filter_noisy(record: BandRecord, residuals: Array) -> None:
    """Filter again the few vectors that are weak in the record, and so hold ten times the usual rounding noise."""
    job = record.job
    if job.options.single and record.band.polish:
        noisy = np.flatnonzero(residuals > _NOISY * job.residual_limit / job.bounds.scale)
        with job.hamiltonian.unstoppable():
            filter_again(record, noisy, record.band.stride // 2)


def filter_again(record: BandRecord, columns: Array, order: int) -> None:
    """Pass these eigenvectors through POLFED's filter of this order, which damps the errors from far levels."""
    band, filters = record.band, record.recurrence.filters
    apply = partial(filters.apply, FilterPolynomial(filters.sigma, max(order, LOWEST_ORDER)))
    with record.job.monitor.phase("forming vectors"):
        for first in range(0, len(columns), band.block_size):
            _replace_by_images(record.store, columns[first : first + band.block_size], apply)


def _replace_by_images(store: Store, columns: Array, apply: Callable[[Array], Array]) -> None:
    """Replace a few vectors by their images under a filter that passes their levels. All stay orthonormal."""
    block = apply(np.hstack([store.columns(column, column + 1) for column in columns]))
    store.clear(columns)
    block = store.project_out(block if store.scalar.kind == "c" else block.real)
    gram = summed(store.layout.comm, block.conj().T @ block)
    block = block @ on_root(store.layout.comm, lambda: _inverse_cholesky(gram))
    store.together(lambda: [store.write(column, block.T[[place]]) for place, column in enumerate(columns)])


def _separate_neighbours(job: Job, store: Store, count: int) -> None:
    """Run Rayleigh–Ritz on close levels, which the sketch mixes where a residual nears their spacing."""
    with job.monitor.phase("Rayleigh-Ritz"), job.hamiltonian.unstoppable():
        for first_cut in (_NEIGHBOURS, _NEIGHBOURS // 2):  # the second set of groups spans the cuts of the first
            rayleigh_ritz(job, store, [0, *range(first_cut, count, _NEIGHBOURS), count])
