"""The first of the draws in awkward.py: every method, back end and kind of target, against LAPACK."""

import numpy as np
import pytest
from awkward import ALWAYS_ANSWER, draw, judge

from polfed_mpi.solvers.request.options import METHODS

TOO_CROWDED = {"flat band", "gapped", "clustered", "decades", "outlier", "hard walls"}  # for a filter, at times


@pytest.mark.parametrize(
    "first", [0, 40, *(pytest.param(first, marks=pytest.mark.slow) for first in range(80, 240, 40))]
)
def test_no_answer_is_wrong(first):
    cases = [draw(seed) for seed in range(first, first + 40)]
    assert first or {case.method for case in cases} == {*METHODS, "eigsh"}
    filters = [case for case in cases if case.method not in ALWAYS_ANSWER]
    gave_up = [case for case in cases if judge(case) == "gave up"]
    assert {case.kind for case in gave_up} <= TOO_CROWDED and len(gave_up) <= len(filters) / 3, gave_up


def test_krylov_schur_may_ask_for_all_that_is_left_of_the_space():
    assert judge(draw(20355)) in ("answered", "gave up")


def test_dense_vectors_belong_to_their_values_where_the_matrix_splits():
    assert judge(draw(24164)) == "answered"


@pytest.mark.ranks(2, 3)
@pytest.mark.slow
def test_no_answer_is_wrong_in_parallel(comm):
    outcomes = [judge(draw(seed)) for seed in range(100 * comm.size, 100 * comm.size + 25)]
    assert outcomes.count("answered") > 20


@pytest.mark.parametrize("method", ["auto", "eigsh"])
def test_true_levels_that_were_not_asked_for_are_caught(monkeypatch, method):
    case = next(c for c in map(draw, range(999)) if (c.method, c.kind) == (method, "smooth") and len(c.levels) > 99)
    values, vectors = np.linalg.eigh(case.matrix.toarray())
    spread = slice(1, 1 + 2 * case.nev, 2) if case.nev > 1 else slice(30, 31)
    monkeypatch.setattr("awkward._solve", lambda case: (values[spread], vectors[:, spread], 0.123, "normal"))
    with pytest.raises(AssertionError, match="other levels"):
        judge(case)
