"""Step 5: the eigenvectors at full length, in two passes over the rows of the store. All collective."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular

from ...arrays import Array
from ...parallel.collective import on_root, summed
from .design import Band
from .parts import Part
from .store import Store

_LEAST_NEW_SHARE = 1e-4  # of a vector's squared length, below which it is a copy of earlier ones
_SLIGHT = 1e-5  # a correction this small is exact to 1e-12 in single precision, which is twice as fast


def form_vectors(store: Store, parts: list[Part], order: Array, band: Band) -> Array:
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


def filter_again(store: Store, columns: Array, apply: Callable[[Array], Array]) -> None:
    """Replace a few vectors by their images under a filter that is nearly flat over the band. All stay orthonormal."""
    block = apply(np.hstack([store.columns(column, column + 1) for column in columns]))
    store.clear(columns)
    block = store.project_out(block if store.scalar.kind == "c" else block.real)
    gram = summed(store.layout.comm, block.conj().T @ block)
    block = block @ on_root(store.layout.comm, lambda: _inverse_cholesky(gram))
    store.together(lambda: [store.write(column, block.T[[place]]) for place, column in enumerate(columns)])


def _combine(store: Store, parts: list[Part], order: Array, band: Band) -> Array:
    """Returns this rank's share of the upper triangle of their inner products."""
    gram = np.zeros((len(order), len(order)), store.scalar, order="F")
    (add_products,) = get_blas_funcs(("herk" if store.scalar.kind == "c" else "syrk",), (gram,))
    places = np.split(np.argsort(order), np.cumsum([len(part.offsets) for part in parts])[:-1])
    for rows in store.row_chunks():
        snapshots = np.require(store.read(0, store.size, rows), requirements="C")
        bins = band.to_bins(snapshots.reshape(store.size // band.block_size, -1)).reshape(store.size, -1)
        vectors = np.empty((len(order), bins.shape[1]), store.scalar)
        for part, place in zip(parts, places, strict=True):
            vectors[place] = part.weights.T @ bins[part.columns]
        gram = add_products(1.0, vectors.T, 1.0, gram, trans=2, overwrite_c=True)
        store.write(0, vectors, rows)
    return gram


def _inverse_cholesky(gram: Array) -> Array:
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
