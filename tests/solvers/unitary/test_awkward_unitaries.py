"""Seeded draws of unitary matrices with known phases: degenerate, clustered, gapped and tiny.

python tests/solvers/unitary/test_awkward_unitaries.py FIRST COUNT      # runs more draws
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
from scipy.stats import ortho_group, unitary_group

import polfed_mpi as pm
from polfed_mpi.errors import MethodUnsuited
from polfed_mpi.solvers.interval import slices

PHASES = {
    "even": lambda random, size: random.uniform(-np.pi, np.pi, size),
    "roots of unity": lambda random, size: np.pi / 4 * random.integers(8, size=size),
    "one arc": lambda random, size: random.normal(random.uniform(-4, 4), 0.2, size),
    "one phase": lambda random, size: np.full(size, random.choice([0, np.pi, 1.0])),
    "flat band": lambda random, size: np.where(random.random(size) < 0.4, 2.0, random.uniform(-np.pi, np.pi, size)),
    "pairs": lambda random, size: np.add.outer(random.uniform(0, 3, size), [0, np.pi, 1e-9]).ravel()[:size],
}


def offsets(phases, origin):
    return np.angle(np.exp(1j * (phases - origin)))


def answers(seed):
    """Whether the method did. A wrong answer raises."""
    random = np.random.default_rng([13, seed])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    size, method = int(pick(random.integers(1, 12), random.integers(12, 200))), pick("auto", "auto", "polfed", "dense")
    phases = PHASES[pick(*PHASES)](random, size)
    basis = pick(ortho_group, unitary_group).rvs(size, random_state=random) if size > 1 else np.ones((1, 1))
    matrix = (basis * np.exp(1j * phases)) @ basis.conj().T
    target = float(pick(random.uniform(-4, 4), np.pi, random.choice(phases), random.choice(phases) + np.pi))
    nev, width = min(size, int(random.integers(1, 40))), pick(None, None, 0.0, random.random(), 7.0)
    request = {"nev": nev, "target": target} if width is None else {"interval": (target, target + width)}
    with (
        warnings.catch_warnings(),
        mock.patch.object(slices, "WIDEST_SLICE", 40),
        mock.patch("polfed_mpi.solvers.methods.choice.prefers_dense", lambda size, nev: False),
    ):
        warnings.simplefilter("ignore")
        try:
            pairs = pm.solve(pm.models.unitary(matrix), method=method, **request)
        except MethodUnsuited as error:
            assert method == "polfed" and "--method dense" in str(error)
            return False
    values, vectors = pairs.values, pairs.vectors
    if width is None:
        found, wanted = np.sort(abs(offsets(values, target))), np.sort(abs(offsets(phases, target)))[:nev]
    else:
        found, wanted = (np.sort((each - target + 1e-10) % (2 * np.pi)) for each in (values, phases))
        wanted = wanted[wanted <= width + 2e-10]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=3e-10, err_msg=f"seed {seed}")
    assert (np.diff(values) >= 0).all() and ((-np.pi < values) & (values <= np.pi)).all()
    assert np.abs(vectors.conj().T @ vectors - np.eye(len(values))).max(initial=0) < 1e-8
    assert np.linalg.norm(matrix @ vectors - vectors * np.exp(1j * values), axis=0).max(initial=0) <= 1e-10
    return True


@pytest.mark.slow
def test_no_answer_is_wrong():
    assert sum(map(answers, range(20, 40))) > 17


def test_a_target_beyond_a_gap_gets_accurate_pairs():
    phases = np.random.default_rng(1).uniform(-0.1, 0.1, 200)
    pairs = pm.solve(pm.models.unitary(np.diag(np.exp(1j * phases))), nev=10, target=np.pi, method="polfed")
    np.testing.assert_allclose(np.sort(abs(pairs.values)), np.sort(abs(phases))[-10:], rtol=0, atol=1e-12)
    assert pairs.residuals.max() <= 1e-10


@pytest.mark.parametrize(("arc", "target"), [(0.1, 0.0), (1e-3, 1e-3), (0.01, 3.1)])
def test_phases_on_a_short_arc_take_few_products(arc, target):
    phases = np.random.default_rng(1).uniform(-arc, arc, 200)
    pairs = pm.solve(pm.models.unitary(np.diag(np.exp(1j * phases))), nev=10, target=target, method="polfed")
    nearest = phases[np.argsort(abs(offsets(phases, target)))[:10]]
    np.testing.assert_allclose(pairs.values, np.sort(nearest), rtol=0, atol=1e-12)
    assert pairs.residuals.max() <= 1e-10 and pairs.info["matvecs"] < 100 * len(phases)


def test_a_target_midway_between_two_flat_bands():
    phases = np.repeat([-2.0, -0.4, 0.4, 2.0], 60)
    pairs = pm.solve(pm.models.unitary(np.diag(np.exp(1j * phases))), nev=10, target=0.0, method="polfed")
    np.testing.assert_allclose(abs(pairs.values), np.full(10, 0.4), rtol=0, atol=1e-12)
    assert pairs.residuals.max() <= 1e-10


if __name__ == "__main__":
    start, draws = map(int, sys.argv[1:])
    print(sum(map(answers, range(start, start + draws))), "of", draws, "answered")
