"""Entanglement between half of the sites and the rest, block by block in the half's magnetization."""

import functools
from math import comb

import numpy as np
from scipy.special import entr

from ..arrays import Array
from ..errors import InputError
from ..models.basis import SpinBasis
from ..models.model import Model
from ..validation import real_number, whole_number
from .access import States, as_spin_pairs, map_whole_vectors

_ENTRIES_AT_ONCE = 1 << 20
_LARGEST_CACHED_BASIS = 1 << 20


def entropy(pairs: States, cut: int | None = None, alpha: float = 1.0, *, model: Model | None = None) -> Array:
    """The entanglement entropy of the L // 2 sites from `cut` on, around the ring; by default its mean over cuts.

    `alpha` is the Rényi index, and 1 gives von Neumann's −Σ λ ln λ.
    """
    pairs, basis = as_spin_pairs(pairs, model, "entropy")
    cuts = checked_cuts(basis, cut)
    if real_number("the Rényi index", alpha, 0, 100) == 0:
        raise InputError("the Rényi index must be above 0")
    return map_whole_vectors(pairs, functools.partial(mean_entropies, basis, cuts, alpha)).real


def checked_cuts(basis: SpinBasis, cut: int | None) -> range:
    if cut is not None:
        return range(whole_number("the cut", cut, 0, basis.L - 1), cut + 1)
    # For even L, the cut half a turn on has the same two halves.
    return range(basis.L if basis.L % 2 else basis.L // 2)


def mean_entropies(basis: SpinBasis, cuts: range, alpha: float, vectors: Array) -> Array:
    """For whole vectors, as columns."""
    rows = np.ascontiguousarray(vectors.T)
    order_for = _cached_order if basis.size <= _LARGEST_CACHED_BASIS else _schmidt_order
    cuts_at_once = max(1, _ENTRIES_AT_ONCE // rows.size)
    total = np.zeros(len(rows))
    for first in range(0, len(cuts), cuts_at_once):
        ordered = rows.take([order_for(basis, cut) for cut in cuts[first : first + cuts_at_once]], axis=1)
        weights = _schmidt_weights(ordered, _block_shapes(basis), accurate=alpha < 1)
        entropies = entr(weights).sum(-1) if alpha == 1 else np.log((weights**alpha).sum(-1)) / (1 - alpha)
        total += entropies.sum(axis=1)
    return total / len(cuts)


def _block_ups(basis: SpinBasis, nup: int) -> range:
    half = basis.L // 2
    return range(max(0, nup - (basis.L - half)), min(nup, half) + 1)


def _block_shapes(basis: SpinBasis) -> list[tuple[int, int]]:
    """States of the rest × states of the half, for each number of up spins in the half."""
    half, rest = basis.L // 2, basis.L - basis.L // 2
    if basis.nup is None:
        return [(2**rest, 2**half)]
    return [(comb(rest, basis.nup - ups), comb(half, ups)) for ups in _block_ups(basis, basis.nup)]


def _schmidt_order(basis: SpinBasis, cut: int) -> Array:
    """The order of the basis states in which a vector is its Schmidt blocks, one after another."""
    L, half = basis.L, basis.L // 2
    if basis.nup is None:
        states = basis.states(0, basis.size)
    else:
        sectors = [(SpinBasis(L - half, basis.nup - ups), SpinBasis(half, ups)) for ups in _block_ups(basis, basis.nup)]
        states = np.concatenate(
            [
                (rest.states(0, rest.size)[:, None] << np.uint64(half) | own.states(0, own.size)).ravel()
                for rest, own in sectors
            ]
        )
    if cut:
        states = (states << np.uint64(cut) | states >> np.uint64(L - cut)) & np.uint64(2**L - 1)
    return basis.indices(states)


_cached_order = functools.lru_cache(maxsize=128)(_schmidt_order)


def _schmidt_weights(ordered: Array, shapes: list[tuple[int, int]], accurate: bool) -> Array:
    """Squared Schmidt coefficients. Gram matrices are faster than the SVD, but lose weights below 1e-16."""
    weights, start = [], 0
    for height, width in shapes:
        block = ordered[..., start : start + height * width].reshape(*ordered.shape[:-1], height, width)
        start += height * width
        if accurate:
            weights.append(np.linalg.svd(block, compute_uv=False) ** 2)
        else:
            adjoint = block.swapaxes(-1, -2).conj()
            weights.append(np.linalg.eigvalsh(block @ adjoint if height <= width else adjoint @ block))
    return np.maximum(np.concatenate(weights, axis=-1), 0)
