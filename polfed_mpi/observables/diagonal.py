"""Observables that need only the probabilities of the basis states."""

from collections.abc import Callable

import numpy as np
from scipy.special import entr

from ..arrays import Array
from ..errors import InputError
from ..models.basis import Basis
from ..models.model import Model
from ..solvers.result import Eigenpairs
from .access import averages, sum_over_rows
from .states import States, as_pairs, require_basis, with_basis

_OfSites = Callable[[range], Array]  # a value for each site in some rows


def sz(pairs: States, *, model: Model | None = None) -> Array:
    """The magnetization ⟨Sz_i⟩ of each site i in each eigenvector, for spins and for fermions with spin.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array of shape (eigenvectors, L).

    Example:
        >>> all_up = pm.solve(pm.models.xxz(L=3, nup=3), nev=1)
        >>> pm.observables.sz(all_up).round(6).tolist()
        [[0.5, 0.5, 0.5]]
    """
    pairs, basis = with_basis(pairs, model, "sz")
    return _of_sites(pairs, basis, _spins(require_spins(basis, "sz")), is_spin=True)


def szsz(pairs: States, *, model: Model | None = None) -> Array:
    """The correlations ⟨Sz_i Sz_j⟩ of all sites i and j in each eigenvector, for spins and for fermions with spin.

    The product ⟨Sz_i⟩⟨Sz_j⟩ is not subtracted.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array of shape (eigenvectors, L, L).
    """
    pairs, basis = with_basis(pairs, model, "szsz")
    return _of_two_sites(pairs, basis, _spins(require_spins(basis, "szsz")))


def densities(pairs: States, *, model: Model | None = None) -> Array:
    """The mean occupation ⟨n_i⟩ of each site i in each eigenvector.

    n_i is the number of bosons or fermions on the site, or Sz_i + S for a spin of length S.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array of shape (eigenvectors, L).
    """
    pairs, basis = with_basis(pairs, model, "densities")
    if basis.kind == "spin":
        return sz(pairs) + basis.spin
    return _of_sites(pairs, basis, _site_values(basis), is_spin=False)


def correlations(pairs: States, *, model: Model | None = None) -> Array:
    """The correlations ⟨n_i n_j⟩ of the occupations of all sites i and j, in each eigenvector.

    n_i is as in `densities`. The product ⟨n_i⟩⟨n_j⟩ is not subtracted.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        model: A model with the basis of the vectors. Only an array needs it.

    Returns:
        An array of shape (eigenvectors, L, L).
    """
    pairs, basis = with_basis(pairs, model, "correlations")
    products = _of_two_sites(pairs, basis, _site_values(basis))
    if basis.kind != "spin":
        return products
    spins = sz(pairs)
    return products + basis.spin * (spins[:, :, None] + spins[:, None, :] + basis.spin)


def ipr(pairs: States) -> Array:
    """The inverse participation ratio of each eigenvector, which tells how few rows it lives on.

    It is Σ p², where p is the squared magnitude of each entry. So it is 1 for a vector on one row, and 1/N for one that
    is spread evenly over N. It applies to any matrix; in a symmetry sector the rows are those of the sector.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.

    Returns:
        An array with a number for each eigenvector.

    Example:
        >>> pm.observables.ipr([0.5, 0.5, 0.5, 0.5]).tolist()
        [0.25]
    """
    return sum_over_rows(as_pairs(pairs), np.square)


def participation_entropy(pairs: States) -> Array:
    """The participation entropy of each eigenvector, which tells how widely it is spread over the rows.

    It is −Σ p ln p, where p is the squared magnitude of each entry. So it is 0 for a vector on one row, and ln N for
    one that is spread evenly over N. It applies to any matrix; in a symmetry sector the rows are those of the sector.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.

    Returns:
        An array with a number for each eigenvector.
    """
    return sum_over_rows(as_pairs(pairs), entr)


def require_spins(basis: Basis | None, name: str) -> Basis:
    basis = require_basis(basis, name)
    if basis.kind not in ("spin", "spinful-fermion"):
        raise InputError(f"{name} needs spins, and these {basis.kind}s have none; there are densities and correlations")
    return basis


def _site_values(basis: Basis) -> _OfSites:
    return lambda rows: basis.site_values(rows.start, rows.stop)


def _spins(basis: Basis) -> _OfSites:
    def of_fermions(rows: range) -> Array:
        modes = basis.states(rows.start, rows.stop)[:, None] >> np.arange(2 * basis.L, dtype=np.uint64) & np.uint64(1)
        return (modes.view(np.int64)[:, ::2] - modes.view(np.int64)[:, 1::2]) / 2

    return _site_values(basis) if basis.kind == "spin" else of_fermions


def _of_sites(pairs: Eigenpairs, basis: Basis, values: _OfSites, is_spin: bool) -> Array:
    """The mean value at each site. A row of a symmetry sector mixes one state's images, hence the mean over them."""
    means, (images, flips) = averages(pairs, values), basis.site_maps()
    signs = np.where(flips & is_spin, -1, 1)
    return np.asarray(sum(sign * means[:, image] for image, sign in zip(images, signs, strict=True)) / len(images))


def _of_two_sites(pairs: Eigenpairs, basis: Basis, values: _OfSites) -> Array:
    """The mean product of the values at each two sites, in each vector."""
    i, j = np.triu_indices(basis.L)

    def products(rows: range) -> Array:
        by_site = np.ascontiguousarray(values(rows).T)
        return (by_site[i] * by_site[j]).T

    means, (images, _) = np.empty((len(pairs.values), basis.L, basis.L)), basis.site_maps()
    means[:, i, j] = means[:, j, i] = averages(pairs, products)
    return np.asarray(sum(means[:, image[:, None], image] for image in images) / len(images))
