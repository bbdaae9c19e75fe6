"""Awkward spectra that are large and smooth enough for a band to be tried. BAND_DRAWS=500 runs more of them."""

import os

import numpy as np
import pytest
from reference import assert_eigenpairs
from scipy import sparse

import polfed_mpi as pm


def awkward_levels(random, target):
    size = 2 * int(random.integers(600, 1300))
    levels = random.uniform(-1, 1, size) if random.random() < 0.5 else np.tanh(random.normal(0, 0.6, size))
    near = target + random.choice([0, 1e-9, 1]) * random.uniform(-0.03, 0.03)
    count = int(random.integers(2, 40))
    match kind := random.choice(["plain", "multiplet", "cluster", "gap", "doubled", "fence"]):
        case "multiplet":
            levels[:count] = near
        case "cluster":
            levels[:count] = near + 10 ** random.uniform(-9, -3) * random.normal(size=count)
        case "gap":
            levels = np.where(np.abs(levels - near) < count / size, random.uniform(-1, -0.9, size), levels)
        case "doubled":
            levels = np.resize(levels[: size // random.integers(2, 6)], size)
        case "fence":
            levels = np.linspace(-1, 1, size)
    return kind, np.sort(levels)


def rotated(random, levels, is_complex):
    """A sparse matrix with these levels: the diagonal one, turned in random planes."""
    size = len(levels)
    matrix = sparse.diags(levels)
    for _ in range(2):
        first, second = random.permutation(size).reshape(2, -1)
        angles = random.uniform(0, 2 * np.pi, size // 2)
        sines = np.sin(angles) * (np.exp(5j * angles) if is_complex else 1)
        entries = np.r_[np.cos(angles), np.cos(angles), sines, -sines.conj()]
        turn = sparse.csr_array((entries, (np.r_[first, second, first, second], np.r_[first, second, second, first])))
        matrix = turn @ matrix @ turn.conj().T
    return matrix


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("BAND_DRAWS", 10))))
def test_the_band_finds_the_right_levels(seed):
    random = np.random.default_rng(seed)
    target, nev = random.uniform(-0.6, 0.6), int(10 ** random.uniform(0, 2.3))
    kind, levels = awkward_levels(random, target)
    matrix = rotated(random, levels, is_complex=random.random() < 0.15)
    try:
        pairs = pm.solve(matrix, nev, target, method="band", block_size=4)
    except pm.SolverError as error:
        assert kind == "cluster" and "--method shift-invert" in str(error)
        return
    if kind in ("plain", "fence") and len(levels) > 1000 + 6 * nev:  # else a band would fill too much of the spectrum
        assert "snapshots" in pairs.info and "finished_by" not in pairs.info
    assert_eigenpairs(pairs, matrix, nev, levels, target, tolerance=2e-10)
