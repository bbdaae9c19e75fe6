"""The choice of the nev nearest levels, against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from reference import assert_eigenpairs
from scipy.linalg import eigh_tridiagonal

import polfed_mpi as pm
from polfed_mpi.solvers.steps.ritz import first_of_nearest, nearest


@pytest.mark.parametrize("target", [-1e300, -3.0, 0.0, 0.25, 0.5, 1.0, 2.75, 1e17, 1e300])
def test_no_level_left_out_is_nearer_than_one_taken(target):
    random = np.random.default_rng(0)
    for _ in range(200):
        energies = random.integers(-3, 4, random.integers(1, 12)).astype(float)
        nev = random.integers(1, len(energies) + 1)
        distances = np.array([abs(Fraction(energy) - Fraction(target)) for energy in energies])
        chosen = nearest(energies, nev, target)
        assert sorted(distances[chosen]) == sorted(distances)[:nev]
        assert len(set(chosen)) == nev and (np.diff(energies[chosen]) >= 0).all()


def test_infinite_and_absent_targets():
    assert [first_of_nearest(np.arange(7.0), 3, target) for target in (-np.inf, None, np.inf)] == [0, 2, 4]


def test_dense_keeps_the_level_on_the_target_beside_a_degenerate_one():
    assert list(pm.solve(np.diag([2.0, 2, 2, 2, 3, 9]), 3, 3.0, method="dense").values) == [2, 2, 3]


@pytest.mark.parametrize("failing", [{"stebz"}, {"stebz", "stemr"}])
def test_dense_has_other_drivers_for_when_one_fails_in_a_cluster(monkeypatch, failing):
    def unreliable(*arguments, lapack_driver, **chosen):
        if lapack_driver in failing:
            raise np.linalg.LinAlgError
        return eigh_tridiagonal(*arguments, lapack_driver=lapack_driver, **chosen)

    monkeypatch.setattr("polfed_mpi.solvers.systems.lapack.eigh_tridiagonal", unreliable)
    matrix = pm.models.xxz(8, 2.0, 1).to_scipy()
    assert_eigenpairs(pm.solve(matrix, 5, method="dense"), matrix, 5)
