"""Entanglement between some sites and the rest."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import entr

from ..arrays import Array, as_sequence
from ..errors import InputError
from ..models.basis import Basis
from ..models.model import Model
from ..parallel.collective import on_every_rank
from ..solvers.result import Eigenpairs
from ..validation import is_list, real_number, shown, whole_number
from .access import averages, map_whole_vectors
from .schmidt import SchmidtForms, Sites, schmidt_forms
from .states import States, with_basis

_NEAR_ONE = 0.01  # Rényi indices for which Σ λ^α − 1 would lose its digits to rounding
_MIXED_PARITY = 1e-6  # the weight of the other parity, beyond what rounding leaves
_Sum = Mapping[Sites, float]  # of entropies: each set of sites, with its coefficient


def entropy(
    pairs: States, cut: int | None = None, alpha: float = 1.0, *, sites: Iterable[int] | None = None,
    model: Model | None = None,
) -> Array:  # fmt: skip
    """The entanglement entropy between some sites and the rest, in each eigenvector.

    It is S = −Σ λ ln λ, where the λ are the eigenvalues of the reduced density matrix of those sites. Without `cut` or
    `sites` it is that of half the chain, averaged over all positions of the half around the ring. For the middle of an
    open chain, pass `cut=0`.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        cut: Takes the L // 2 sites from this one on, around the ring.
        alpha: The Rényi index α, above 0. Any other than 1 gives the Rényi entropy, ln(Σ λ^α) / (1 − α).
        sites: Takes these sites, which need not be neighbours, in place of a half.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array with a number for each eigenvector.

    Example:
        >>> dimer = pm.solve(pm.models.xxz(L=2), nev=2)  # the singlet and a triplet
        >>> (pm.observables.entropy(dimer) / np.log(2)).round(6).tolist()
        [1.0, 1.0]
    """
    pairs, basis = with_basis(pairs, model, "entropy")
    if sites is None:
        return _measure(pairs, basis, _mean_over(basis, checked_cuts(basis, cut)), alpha)
    if cut is not None:
        raise InputError("entropy takes a cut or sites, and not both")
    return _measure(pairs, basis, {checked_sites(basis, sites): 1.0}, alpha)


def mutual_information(
    pairs: States, first: Iterable[int], second: Iterable[int], alpha: float = 1.0, *, model: Model | None = None
) -> Array:
    """The mutual information of two sets of sites A and B, which measures all correlations between them.

    It is S(A) + S(B) − S(A ∪ B), where S is the `entropy` of a set.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        first: The sites of A.
        second: The sites of B, none of which may be in A.
        alpha: The Rényi index α, as in `entropy`.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array with a number for each eigenvector.

    Example:
        >>> pairs = pm.solve(pm.models.xxz(L=8, W=3.0, seed=1), nev=5)
        >>> pm.observables.mutual_information(pairs, [0, 1], [4, 5]).shape
        (5,)
    """
    pairs, basis = with_basis(pairs, model, "mutual_information")
    one, other = checked_regions(basis, first, second)
    return _measure(pairs, basis, {one: 1.0, other: 1.0, tuple(sorted(one + other)): -1.0}, alpha)


def entanglement_spectrum(pairs: States, sites: Iterable[int] | None = None, *, model: Model | None = None) -> Array:
    """The eigenvalues λ of the reduced density matrix of some sites, in each eigenvector.

    Some authors list the entanglement energies instead, which are −ln λ.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        sites: The sites; by default the first L // 2.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array with a row for each eigenvector, which descends and adds up to 1. It leaves out the λ that the sizes of
        the two parts and the conserved numbers force to be zero.

    Example:
        >>> pairs = pm.solve(pm.models.xxz(L=8, W=3.0, seed=1), nev=5)
        >>> pm.observables.entanglement_spectrum(pairs, sites=[0, 1]).shape
        (5, 4)
    """
    pairs, basis = with_basis(pairs, model, "entanglement_spectrum")
    part, forms = _half(basis, 0) if sites is None else checked_sites(basis, sites), _forms(pairs, basis)

    def spectra(vectors: Array) -> Array:
        (weights,) = forms.weights([part], vectors, accurate=True)
        return np.sort(weights[:, 0])[:, ::-1]

    return map_whole_vectors(pairs, spectra, (on_every_rank(pairs._layout.comm, lambda: forms.form(part).rank),))


def checked_cuts(basis: Basis, cut: Any) -> range:
    """The one cut that was asked for, or else all that give different halves."""
    if isinstance(cut, Iterable):
        raise InputError(f"the cut is one number; for a set of sites write sites={shown(cut)}")
    if cut is not None:
        first = whole_number("the cut", cut, 0, basis.L - 1)
        return range(first, first + 1)
    # For even L, the cut half a turn on has the same two halves.
    return range(basis.L if basis.L % 2 else basis.L // 2)


def checked_sites(basis: Basis, sites: Any) -> Sites:
    """A user's sites, checked and in order."""
    if not is_list(listed := as_sequence(sites, "the sites", any_order=True)):
        raise InputError(f"the sites must be a list, such as [0, 2, 5], not {shown(sites)}")
    counts = Counter(whole_number("a site", site, 0, basis.L - 1) for site in listed)
    if not counts:
        raise InputError("the list of sites is empty")
    if repeated := [site for site, count in counts.items() if count > 1]:
        raise InputError(f"the site {repeated[0]} is named twice")
    return tuple(sorted(counts))


def checked_regions(basis: Basis, first: Any, second: Any) -> tuple[Sites, Sites]:
    one, other = checked_sites(basis, first), checked_sites(basis, second)
    if shared := set(one) & set(other):
        raise InputError(f"mutual information needs two sets of sites that share none, and both have {min(shared)}")
    return one, other


def mean_entropies(basis: Basis, cuts: range, alpha: float, vectors: Array) -> Array:
    """The entropy of whole vectors, given as columns, averaged over the cuts."""
    return _sum_of_entropies(schmidt_forms(basis), _mean_over(basis, cuts), alpha, vectors)


def _half(basis: Basis, cut: int) -> Sites:
    return tuple(sorted((cut + offset) % basis.L for offset in range(basis.L // 2)))


@lru_cache(maxsize=16)
def _mean_over(basis: Basis, cuts: range) -> _Sum:
    """The halves at these cuts, with their weights. Those that a symmetry maps onto each other count as one."""
    images = basis.site_maps()[0]
    halves = Counter(min(map(tuple, np.sort(images[:, list(_half(basis, cut))]).tolist())) for cut in cuts)
    return {half: count / len(cuts) for half, count in halves.items()}


def _warn_of_mixed_parity(pairs: Eigenpairs, basis: Basis) -> None:
    """Warns of vectors that mix even and odd numbers of fermions, as pairing terms allow among degenerate levels."""
    if not basis.is_fermionic or basis.particles is not None or None not in (basis.nup, basis.ndown):
        return
    odd = averages(pairs, lambda rows: basis.occupations(rows.start, rows.stop).sum(axis=1, keepdims=True) % 2.0)
    if (np.minimum(odd, 1 - odd) > _MIXED_PARITY).any() and pairs._layout.comm.rank == 0:
        text = "some vectors mix even and odd numbers of fermions, so their entanglement is not well defined"
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def _forms(pairs: Eigenpairs, basis: Basis) -> SchmidtForms:
    _warn_of_mixed_parity(pairs, basis)
    return on_every_rank(pairs._layout.comm, partial(schmidt_forms, basis))


def _measure(pairs: Eigenpairs, basis: Basis, terms: _Sum, alpha: float) -> Array:
    if (alpha := real_number("the Rényi index", alpha, 0, 100)) == 0:
        raise InputError("the Rényi index must be above 0")
    return map_whole_vectors(pairs, partial(_sum_of_entropies, _forms(pairs, basis), terms, alpha))


def _sum_of_entropies(forms: SchmidtForms, terms: _Sum, alpha: float, vectors: Array) -> Array:
    entropies = [_renyi(weights, alpha) for weights in forms.weights(list(terms), vectors, accurate=alpha < 1)]
    return np.hstack(entropies) @ np.array(list(terms.values()))


def _renyi(weights: Array, alpha: float) -> Array:
    """The Rényi entropy of the weights along the last axis."""
    if alpha == 1:
        return entr(weights).sum(-1)
    if abs(alpha - 1) < _NEAR_ONE:
        excess = (weights * np.expm1((alpha - 1) * np.log(np.where(weights > 0, weights, 1)))).sum(-1)
        return np.log1p(excess) / (1 - alpha)
    largest = weights.max(-1, keepdims=True)  # a high power of the weights themselves could underflow
    return (alpha * np.log(largest[..., 0]) + np.log(((weights / largest) ** alpha).sum(-1))) / (1 - alpha)
