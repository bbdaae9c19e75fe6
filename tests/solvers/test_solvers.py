"""Every method on 1, 2 and 3 ranks, against dense diagonalization of Kronecker-product matrices."""

import functools

import numpy as np
import pytest
from reference import METHODS, assert_eigenpairs, chain

import polfed_mpi as pm

pytestmark = [pytest.mark.ranks(1, 2, 3), pytest.mark.parametrize("method", METHODS)]
COUPLINGS = {"xxz": (1.0, 0.0), "j1j2": (0.55, 1.0)}


@functools.cache
def example(name, L, W):
    model = getattr(pm.models, name)(L, W, 5)
    matrix = chain(model.fields, *COUPLINGS[name])
    return model, matrix, np.linalg.eigvalsh(matrix)


@pytest.mark.parametrize("where", ["middle", "off centre", "edge", "on a level"])
@pytest.mark.parametrize("W", [0.0, 0.5, 3.0, 15.0])
@pytest.mark.parametrize("name", ["xxz", pytest.param("j1j2", marks=pytest.mark.slow)])
def test_the_nearest_levels(name, W, where, method):
    model, matrix, levels = example(name, 10, W)
    target = {
        "middle": None,
        "off centre": 0.75 * levels[0] + 0.25 * levels[-1],
        "edge": levels[0] if name == "xxz" else levels[-1],
        "on a level": levels[140],
    }[where]
    assert_eigenpairs(pm.solve(model, 20, target, method=method), matrix, 20, levels, target)


@pytest.mark.parametrize(("name", "W", "nev"), [("xxz", 3.0, 120), ("j1j2", 0.0, 60)])
@pytest.mark.slow
def test_a_larger_window(name, W, nev, method):
    model, matrix, levels = example(name, 12, W)
    assert_eigenpairs(pm.solve(model, nev, method=method), matrix, nev, levels)


@pytest.mark.parametrize("W", [0.0, 3.0])
def test_one_level(W, method):
    model, matrix, levels = example("xxz", 10, W)
    for target in (None, levels[100], levels[0]):
        assert_eigenpairs(pm.solve(model, 1, target, method=method), matrix, 1, levels, target)


@pytest.mark.parametrize(("L", "nev"), [(1, 1), (2, 1), (2, 2), (3, 2), (4, 3), (4, 6), (6, 5), (6, 19), (8, 70)])
def test_tiny_matrices_and_ranks_without_rows(L, nev, method):
    model, matrix, levels = example("xxz", L, 1.0)
    assert_eigenpairs(pm.solve(model, nev, method=method), matrix, nev, levels)


@functools.cache
def clean_xx_chain():
    matrix = chain(np.zeros(12), delta=0.0, boundary="open")
    return matrix, np.linalg.eigvalsh(matrix)


@pytest.mark.parametrize("target", [0.0, 0.05])
@pytest.mark.slow
def test_a_symmetric_spectrum_with_more_copies_than_the_block(target, method):
    matrix, levels = clean_xx_chain()
    assert (np.abs(levels) < 1e-12).sum() > 16
    pairs = pm.solve(pm.models.xxz(12, delta=0.0, boundary="open"), 40, target, method=method)
    assert_eigenpairs(pairs, matrix, 40, levels, target)


def test_energy_density(method):
    model, matrix, levels = example("xxz", 10, 3.0)
    pairs = pm.solve(model, 10, energy_density=0.3, method=method)
    assert_eigenpairs(pairs, matrix, 10, levels, 0.7 * levels[0] + 0.3 * levels[-1])
    np.testing.assert_allclose([pairs.info["spectrum_min"], pairs.info["spectrum_max"]], levels[[0, -1]], atol=1e-11)


def test_the_peak_of_the_density(method):
    levels = np.sort(np.r_[np.linspace(-10, 10, 200), np.random.default_rng(0).normal(3.0, 0.5, 400)])
    pairs = pm.solve(np.diag(levels), 10, "dos-peak", method=method)
    assert pairs.info["target"] == pytest.approx(3.0, abs=0.1)
    assert_eigenpairs(pairs, np.diag(levels), 10, levels, pairs.info["target"])


def test_a_target_outside_the_spectrum_is_refused(method):
    model, _, levels = example("xxz", 10, 3.0)
    with pytest.raises(pm.InputError, match="outside the spectrum"):
        pm.solve(model, 5, levels[-1] + 1e-4, method=method)
