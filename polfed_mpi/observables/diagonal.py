"""Observables that need only the probabilities of the basis states."""

import numpy as np
from scipy.special import entr

from ..arrays import Array
from ..models.model import Model
from .access import States, as_pairs, as_spin_pairs, sum_over_rows


def sz(pairs: States, *, model: Model | None = None) -> Array:
    """⟨Sz_i⟩, of shape (nev, L)."""
    pairs, basis = as_spin_pairs(pairs, model, "sz")
    return sum_over_rows(pairs, lambda weights, rows: weights.T @ basis.spins(rows.start, rows.stop))


def szsz(pairs: States, *, model: Model | None = None) -> Array:
    """⟨Sz_i Sz_j⟩, of shape (nev, L, L)."""
    pairs, basis = as_spin_pairs(pairs, model, "szsz")
    i, j = np.triu_indices(basis.L)

    def term(weights: Array, rows: range) -> Array:
        spins = basis.spins(rows.start, rows.stop)
        return weights.T @ (spins[:, i] * spins[:, j])

    correlations = np.empty((len(pairs.values), basis.L, basis.L))
    correlations[:, i, j] = correlations[:, j, i] = sum_over_rows(pairs, term)
    return correlations


def ipr(pairs: States) -> Array:
    """The inverse participation ratio Σ |ψ|⁴."""
    return sum_over_rows(as_pairs(pairs), lambda weights, _: (weights**2).sum(axis=0))


def participation_entropy(pairs: States) -> Array:
    """−Σ |ψ|² ln |ψ|²."""
    return sum_over_rows(as_pairs(pairs), lambda weights, _: entr(weights).sum(axis=0))
