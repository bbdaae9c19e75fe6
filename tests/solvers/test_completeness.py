"""The check for missing levels, and the recovery after it."""

import numpy as np
import pytest
from reference import METHODS, assert_eigenpairs, chain
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.filtering.polynomial import FilterPolynomial
from polfed_mpi.parallel.layout import RandomBlocks, RowLayout
from polfed_mpi.solvers import window
from polfed_mpi.solvers.completeness import nothing_beyond
from polfed_mpi.solvers.krylov.basis import Basis

pytestmark = pytest.mark.ranks(1, 2, 3)
LEVELS = np.array(sorted(np.random.default_rng(1).uniform(-0.99, 0.99, 1500), key=abs))
NEV, FOUND = 40, 50


def passes(comm, transformed, limits, found, seed=0):
    """The check on a diagonal operator, whose eigenvectors are the unit vectors."""
    layout = RowLayout.even(comm, len(transformed))
    rows, basis = slice(layout.start, layout.stop), Basis(layout, BACKEND)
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


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_solve_that_loses_a_level_finds_it_again(monkeypatch, method):
    class Forgetful:
        def __init__(self, search):
            self.search, self.has_lost = search, False

        def __getattr__(self, name):
            return getattr(self.search, name)

        def extend(self, basis):
            count = self.search.extend(basis)[-1]
            if self.has_lost:
                return [0, count]
            self.has_lost = True
            basis.permute(np.r_[0:7, 8 : basis.size, 7])
            basis.truncate(basis.size - 1)
            if hasattr(self.search, "found"):
                self.search.found = np.delete(self.search.found, 7)
            return [0, min(basis.size, count + 3)]

    for module in ("polfed.filtered", "baselines.shift_invert"):
        monkeypatch.setattr(
            f"polfed_mpi.solvers.{module}.find_window", lambda job, search: window.find_window(job, Forgetful(search))
        )
    model = pm.models.xxz(11, 2.0, 1)
    pairs = pm.solve(model, 30, method=method)
    assert_eigenpairs(pairs, chain(model.fields), 30)
    assert pairs.info["rounds"] > 1


def test_an_answer_that_never_passes_the_check_is_an_error(monkeypatch):
    monkeypatch.setattr(window, "nothing_beyond", lambda *arguments: False)
    monkeypatch.setattr(window, "_MOST_ROUNDS", 2)
    with pytest.raises(pm.SolverError, match="still missing"):
        pm.solve(pm.models.xxz(10, 2.0, 1), 10, method="polfed")
