"""The matrices of awkward.py, with intervals that end on levels, in gaps and beyond the spectrum.

python tests/solvers/test_awkward_intervals.py FIRST COUNT      # runs more draws
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
from awkward import ALWAYS_ANSWER, _energy, _source, draw

import polfed_mpi as pm
from polfed_mpi.errors import MethodUnsuited
from polfed_mpi.solvers.interval import slices


def answers(seed):
    """Whether the method did. A wrong answer raises."""
    case, random = draw(seed), np.random.default_rng([12, seed])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    levels, method = case.levels, case.method.replace("eigsh", "auto")
    low = _energy(random, pick, levels)
    beyond = levels[min(np.searchsorted(levels, low) + random.integers(80), len(levels) - 1)]
    low, high = sorted([low, pick(beyond, beyond, (low + beyond) / 2, low, low + pick(-2, 2) * np.ptp(levels))])
    interval = case.unit * (np.array([low, high]) + case.offset)
    with (
        warnings.catch_warnings(),
        mock.patch.object(slices, "WIDEST_SLICE", 40),
        mock.patch("polfed_mpi.solvers.methods.choice.prefers_dense", lambda size, nev: False),
    ):
        warnings.simplefilter("ignore")
        try:
            pairs = pm.solve(_source(case), interval=interval, method=method, backend=case.backend)
        except MethodUnsuited:
            assert method not in ALWAYS_ANSWER
            return False
    values, vectors = pairs.values / case.unit - case.offset, pairs.vectors
    magnitude = np.abs(levels + case.offset).max()
    error = 2e-10 * (np.ptp(levels) / 2 or magnitude) + (1e-13 if case.form == "operator" else 2e-14) * magnitude
    first, count = np.searchsorted(levels, low - 2 * error), len(values)
    inside, end = np.flatnonzero((low <= levels) & (levels <= high)), np.searchsorted(levels, high + 2 * error, "right")
    starts = [start for start in range(first, end - count + 1) if set(inside) <= set(range(start, start + count))]
    assert any(np.abs(levels[start : start + count] - values).max(initial=0) <= error for start in starts), case
    assert np.abs(vectors.conj().T @ vectors - np.eye(count)).max(initial=0) < 1e-8, case
    assert np.linalg.norm(case.matrix @ vectors - vectors * values, axis=0).max(initial=0) <= error, case
    return True


@pytest.mark.slow
def test_no_interval_is_wrong():
    assert sum(map(answers, range(24))) > 20


if __name__ == "__main__":
    start, draws = map(int, sys.argv[1:])
    print(sum(map(answers, range(start, start + draws))), "of", draws, "answered")
