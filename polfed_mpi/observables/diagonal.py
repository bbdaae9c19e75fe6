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
    """⟨Sz_i⟩, of shape (nev, L), for spins and for fermions with spin."""
    pairs, basis = with_basis(pairs, model, "sz")
    return _of_sites(pairs, basis, _spins(require_spins(basis, "sz")), is_spin=True)


def szsz(pairs: States, *, model: Model | None = None) -> Array:
    """⟨Sz_i Sz_j⟩, of shape (nev, L, L)."""
    pairs, basis = with_basis(pairs, model, "szsz")
    return _of_two_sites(pairs, basis, _spins(require_spins(basis, "szsz")))


def densities(pairs: States, *, model: Model | None = None) -> Array:
    """⟨n_i⟩, of shape (nev, L). For spins S, n is Sz + S."""
    pairs, basis = with_basis(pairs, model, "densities")
    if basis.kind == "spin":
        return sz(pairs) + basis.spin
    return _of_sites(pairs, basis, _site_values(basis), is_spin=False)


def correlations(pairs: States, *, model: Model | None = None) -> Array:
    """⟨n_i n_j⟩, of shape (nev, L, L). For spins S, n is Sz + S."""
    pairs, basis = with_basis(pairs, model, "correlations")
    products = _of_two_sites(pairs, basis, _site_values(basis))
    if basis.kind != "spin":
        return products
    spins = sz(pairs)
    return products + basis.spin * (spins[:, :, None] + spins[:, None, :] + basis.spin)


def ipr(pairs: States) -> Array:
    """The inverse participation ratio Σ |ψ|⁴."""
    return sum_over_rows(as_pairs(pairs), np.square)


def participation_entropy(pairs: States) -> Array:
    """−Σ |ψ|² ln |ψ|²."""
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
    """A row of a symmetry sector is an even mixture of one state's images, hence the mean over the group."""
    means, (images, flips) = averages(pairs, values), basis.site_maps()
    signs = np.where(flips & is_spin, -1, 1)
    return np.asarray(sum(sign * means[:, image] for image, sign in zip(images, signs, strict=True)) / len(images))


def _of_two_sites(pairs: Eigenpairs, basis: Basis, values: _OfSites) -> Array:
    i, j = np.triu_indices(basis.L)

    def products(rows: range) -> Array:
        by_site = np.ascontiguousarray(values(rows).T)
        return (by_site[i] * by_site[j]).T

    means, (images, _) = np.empty((len(pairs.values), basis.L, basis.L)), basis.site_maps()
    means[:, i, j] = means[:, j, i] = averages(pairs, products)
    return np.asarray(sum(means[:, image[:, None], image] for image in images) / len(images))
