"""A user's own observable, as file.py:function."""

import sys

import numpy as np
import pytest
from launch import assert_refused, run

import polfed_mpi as pm
from polfed_mpi.observables import users
from polfed_mpi.observables.by_name import observables_named

MINE = """
import polfed_mpi as pm

def first_entry(pairs): return [pairs.whole_vector(n)[0] ** 2 for n in range(len(pairs.values))]
def own_rows(pairs): return (pairs.vectors**4).sum(axis=0)
def nothing(pairs): pass
def two(pairs, model): return 1
def ipr(pairs): return 1
def vandal(pairs):
    pairs.info["model_parameters"]["W"] = 0
    for array in (pairs.values, pairs.residuals, pairs.fields, pairs.vectors):
        array *= 0
    return 1
def lonely(pairs): return pm.observables.ipr(pairs) if pairs.rows.start == 0 else 1 / 0
"""


@pytest.fixture
def measure(comm, shared_path):
    if comm.rank == 0:
        for name in ("mine.py", "other.py"):
            (shared_path / name).write_text(MINE)
    pairs = pm.solve(pm.models.xxz(6, 2.0, 1), 3)

    def measured(*names):
        named = observables_named([str(shared_path / name) for name in names], pairs.basis)
        return [observable(pairs) for observable in named.values()]

    return measured


@pytest.mark.ranks(1, 2)
def test_it_gets_the_pairs_and_all_ranks_get_its_value(measure):
    pairs = pm.solve(pm.models.xxz(6, 2.0, 1), 3)
    np.testing.assert_allclose(measure("mine.py:first_entry")[0], [pairs.whole_vector(n)[0] ** 2 for n in range(3)])


@pytest.mark.ranks(2)
def test_a_sum_over_one_ranks_rows_is_not_taken_for_the_answer(measure):
    with pytest.raises(pm.InputError, match="differs between the ranks"):
        measure("mine.py:own_rows")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["mine.py"], "name a function too"),
        (["yours.py:f"], "does not exist"),
        (["mine.py:first_entri"], "did you mean first_entry"),
        (["mine.py:nothing"], "this NoneType is not"),
        (["mine.py:two"], "one argument"),
        (["mine.py:ipr"], "so is a built-in"),
        (["mine.py:own_rows", "other.py:own_rows"], "so is .*mine.py:own_rows"),
    ],
)
def test_mistakes_are_named(measure, names, message):
    with pytest.raises(pm.InputError, match=message):
        measure(*names)


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    pm.solve(pm.models.xxz(6, 2.0, 1), 3).save(tmp_path / "out.h5")
    impatient = "from polfed_mpi.observables import users; users._PATIENCE_SECONDS = 0; import polfed_mpi.__main__"
    words = "measure", "out.h5", "--observables", "mine.py:lonely"
    assert_refused(
        run(sys.executable, "-c", impatient, *words, ranks=2, cwd=tmp_path), "ZeroDivisionError", "on rank 1"
    )


@pytest.mark.parametrize("is_large", [False, True])
def test_work_in_place_changes_nothing_that_is_stored(tmp_path, monkeypatch, is_large):
    (tmp_path / "mine.py").write_text(MINE)
    pairs, untouched = (pm.solve(pm.models.xxz(6, 2.0, 1), 3) for _ in range(2))
    (vandal,) = observables_named([str(tmp_path / "mine.py:vandal")], pairs.basis).values()
    if is_large:
        monkeypatch.setattr(users, "_LARGEST_COPY_BYTES", 0)
        with pytest.raises(pm.InputError, match=r"work on a \.copy"):
            vandal(pairs)
    else:
        assert vandal(pairs) == 1
    for name in ("values", "residuals", "fields", "vectors"):
        np.testing.assert_array_equal(getattr(pairs, name), getattr(untouched, name))
    assert pairs.info["model_parameters"]["W"] == 2
