"""Observables that need only the probabilities of the basis states."""

import numpy as np
from scipy.special import entr

from ..arrays import Array
from ..solvers.result import Eigenpairs
from .access import require_spins, sum_over_rows


def sz(pairs: Eigenpairs) -> Array:
    """⟨Sz_i⟩, of shape (nev, L)."""
    basis = require_spins(pairs._basis, "sz")
    return sum_over_rows(pairs, lambda weights, rows: weights.T @ basis.spins(rows.start, rows.stop))


def szsz(pairs: Eigenpairs) -> Array:
    """⟨Sz_i Sz_j⟩, of shape (nev, L, L)."""
    basis = require_spins(pairs._basis, "szsz")
    i, j = np.triu_indices(basis.L)

    def term(weights: Array, rows: range) -> Array:
        spins = basis.spins(rows.start, rows.stop)
        return weights.T @ (spins[:, i] * spins[:, j])

    correlations = np.empty((len(pairs.values), basis.L, basis.L))
    correlations[:, i, j] = correlations[:, j, i] = sum_over_rows(pairs, term)
    return correlations


def ipr(pairs: Eigenpairs) -> Array:
    """The inverse participation ratio Σ |ψ|⁴."""
    return sum_over_rows(pairs, lambda weights, _: (weights**2).sum(axis=0))


def participation_entropy(pairs: Eigenpairs) -> Array:
    """−Σ |ψ|² ln |ψ|²."""
    return sum_over_rows(pairs, lambda weights, _: entr(weights).sum(axis=0))
