"""The check for missing levels, and the recovery after it."""

from types import SimpleNamespace

import numpy as np
import pytest
from awkward import three_site_lattice
from reference import METHODS, assert_eigenpairs, chain
from scipy import sparse
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.filtering.polynomial import FilterPolynomial
from polfed_mpi.models.hamiltonian import assemble
from polfed_mpi.parallel.layout import RandomBlocks, RowLayout
from polfed_mpi.solvers.methods.polfed import recipe
from polfed_mpi.solvers.methods.polfed.search import FilteredSearch
from polfed_mpi.solvers.steps import completeness
from polfed_mpi.solvers.steps.completeness import nothing_beyond
from polfed_mpi.solvers.systems.hermitian import HermitianSystem
from polfed_mpi.solvers.vectors.basis import KrylovBasis

pytestmark = pytest.mark.ranks(1, 2, 3)
LEVELS = np.array(sorted(np.random.default_rng(1).uniform(-0.99, 0.99, 1500), key=abs))
NEV, FOUND = 40, 50


def passes(comm, transformed, limits, found, seed=0):
    """The check on a diagonal operator, whose eigenvectors are the unit vectors."""
    layout = RowLayout.even(comm, len(transformed))
    rows, basis = slice(layout.start, layout.stop), KrylovBasis(layout, BACKEND)
    basis.append(np.eye(len(transformed))[rows, found].astype(BACKEND.scalar))
    verdict = nothing_beyond(
        basis, lambda block: transformed[rows, None] * block, limits, RandomBlocks(layout, seed).draw(4)
    )
    basis.destroy()
    return verdict


@pytest.mark.parametrize("transform", ["filter", "inverse"])
def test_each_removed_level_is_caught(comm, transform):
    radius = abs(LEVELS[NEV - 1]) + 1e-9
    if transform == "filter":
        polynomial = FilterPolynomial(0.0, int(2 / radius))
        transformed, limits = polynomial(LEVELS), (-np.inf, polynomial.lowest_within(radius))
    else:
        transformed, limits = 1 / LEVELS, (-1 / radius, 1 / radius)
    assert passes(comm, transformed, limits, np.arange(FOUND))
    for removed in range(NEV):
        assert not passes(comm, transformed, limits, np.delete(np.arange(FOUND), removed), seed=removed)
    assert passes(comm, transformed, limits, np.delete(np.arange(FOUND), NEV + 5))


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_solve_that_loses_a_level_finds_it_again(monkeypatch, method):
    extend = FilteredSearch.extend

    def forgetful(search):
        basis, count = search.basis, extend(search)[-1]
        if search.round > 1:
            return [0, count]
        basis.permute(np.r_[0:7, 8 : basis.size, 7])
        basis.truncate(basis.size - 1)
        search.found = np.delete(search.found, 7)
        return [0, min(basis.size, count + 3)]

    monkeypatch.setattr(FilteredSearch, "extend", forgetful)
    model = pm.models.xxz(11, 2.0, 1)
    pairs = pm.solve(model, 30, method=method)
    assert_eigenpairs(pairs, chain(model.fields), 30)
    assert pairs.info["rounds"] > 1


def test_an_answer_that_never_passes_the_check_is_an_error(monkeypatch):
    monkeypatch.setattr(completeness, "nothing_beyond", lambda *arguments: False)
    monkeypatch.setattr(recipe, "_MOST_ROUNDS", 2)
    with pytest.raises(pm.SolverError, match="still missing"):
        pm.solve(pm.models.xxz(10, 2.0, 1), 10, method="polfed")


def test_a_level_below_the_filters_floor_is_not_passed_over():
    """At a low order, the lowest level of this lattice has less P than levels that are farther from the target."""
    matrix = three_site_lattice(5, kagome=False)
    assert_eigenpairs(pm.solve(matrix, 18, -2.2882456, method="polfed", block_size=8), matrix, 18, target=-2.2882456)


@pytest.mark.parametrize("hidden", [[], [0.3 - 1e-9], [0.1]])
def test_a_level_cannot_hide_behind_a_flat_band(comm, hidden):
    """The band lies just beyond the window, and the operator ranks it above everything in the window."""
    levels = np.r_[np.full(500, 0.3), np.linspace(0.7, 1, 50), hidden]
    layout = RowLayout.even(comm, len(levels))
    hamiltonian = assemble(layout, sparse.csr_array(np.diag(levels))[layout.start : layout.stop], BACKEND, False)
    basis, own = KrylovBasis(layout, BACKEND), levels[layout.start : layout.stop, None]
    system = SimpleNamespace(hamiltonian=hamiltonian)
    probes = HermitianSystem.without_levels(system, RandomBlocks(layout, 0).draw(8), [0.3], (0.0, 0.3 - 1e-10))
    verdict = nothing_beyond(basis, lambda block: np.exp(-20 * (own - 0.3) ** 2) * block, (-np.inf, 0.16), probes)
    basis.destroy()
    hamiltonian.destroy()
    assert verdict == (not hidden)
