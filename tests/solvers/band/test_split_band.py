"""The band method on the split recurrence, against LAPACK and free fermions."""

import functools
import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from band_example import example
from launch import polfed, signal_at, signalled
from reference import assert_eigenpairs, assert_nearest, chain, free_fermion_levels
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import polfed_mpi as pm
from polfed_mpi.filtering import split_engine
from polfed_mpi.filtering.splitting import Hopping
from polfed_mpi.models.problem import as_problem
from polfed_mpi.solvers.methods.band import split
from polfed_mpi.solvers.methods.band.costs import cheapest_band
from polfed_mpi.solvers.methods.band.split import SplitRecurrence
from polfed_mpi.solvers.request.costs import Workload
from polfed_mpi.solvers.request.options import Options
from polfed_mpi.solvers.systems import hermitian
from polfed_mpi.storage.checkpoints.files import STATE_NAME, read_state

NEV = 40
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def problem(kind):
    """What is solved, its matrix, and its levels."""
    if kind == "odd ring":  # which has no two colours
        return example(8.0)
    if kind == "J1-J2":
        model = pm.models.j1j2(13, 10.0, 1)
        matrix = chain(model.fields, model.parameters["delta"], j2=1.0)
        return model, sparse.csr_array(matrix), np.linalg.eigvalsh(matrix)
    if kind == "diagonal":
        levels = np.sort(np.random.default_rng(0).normal(size=1500))
        return sparse.diags(levels).tocsr(), sparse.diags(levels), levels
    if kind == "long XX":
        model = pm.models.xxz(16, 15.0, 1, delta=0.0, boundary="open")
        return model, model.to_scipy(), free_fermion_levels(model.fields)
    model = pm.models.xxz(14, 8.0, 2, delta=0.0, boundary="open")
    matrix, random = model.to_scipy(), np.random.default_rng(0)
    if kind != "XX":
        turns = np.exp(1j * random.normal(size=model.size)) if kind == "complex" else random.choice([-1, 1], model.size)
        change = sparse.csr_array((turns, (np.arange(model.size), random.permutation(model.size))))
        matrix = sparse.csr_array(change @ matrix @ change.conj().T)
    return matrix, matrix, free_fermion_levels(model.fields)


def assert_by_split(source, matrix, levels, nev=NEV, target=None, tol=1e-10, **options):
    """The error of a level is of second order in its residual."""
    pairs = pm.solve(source, nev, target, **{"recurrence": "split", "tol": tol} | options)
    assert (pairs.info["method"], pairs.info["recurrence"]) == ("band", "split") and "finished_by" not in pairs.info
    assert_eigenpairs(pairs, matrix, nev, levels, target, max(1e-10, 5 * tol**2 * np.ptp(levels)), tol)
    return pairs


@pytest.mark.parametrize(
    ("kind", "tol"),
    [
        ("XX", 1e-10), ("odd ring", 1e-6), ("complex", 1e-6), ("diagonal", 1e-10), slow("XX", 1e-13), slow("XX", 1e-8),
        slow("XX", 1e-3), slow("J1-J2", 1e-10), slow("complex", 1e-10), slow("shuffled", 1e-10), slow("shuffled", 1e-6),
    ],
)  # fmt: skip
def test_every_kind_of_matrix(kind, tol):
    assert_by_split(*problem(kind), tol=tol)


@pytest.mark.slow
@pytest.mark.parametrize(("nev", "target"), [(1, None), (400, 1.0), (NEV, -11.0)])
def test_other_windows(nev, target):
    assert_by_split(*problem("XX"), nev, target)


@pytest.mark.slow
def test_a_clean_ring_with_degenerate_levels():
    assert_by_split(*example(0.0), tol=1e-6)


@pytest.mark.slow
def test_the_record_grows_while_it_resolves_more_of_a_cluster():
    """The worst residual wavers on the way. The reference is the Chebyshev recurrence."""
    model = pm.models.hubbard(9, W=20.0, seed=1)
    pairs, plain = (pm.solve(model, 100, method="band", recurrence=each, tol=1e-6) for each in ("split", "chebyshev"))
    assert pairs.info["continuations"] > 3 and "finished_by" not in pairs.info
    np.testing.assert_allclose(pairs.values, plain.values, rtol=0, atol=1e-7)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("kind", ["XX", slow("odd ring"), slow("complex")])
@pytest.mark.slow
def test_every_grid_with_threads_and_scratch(comm, shared_path, kind):
    for groups in {1, comm.size}:
        assert_by_split(*problem(kind), grid=(comm.size // groups, groups), threads=2, scratch=shared_path, tol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"backend": "embedded"}, {"block_size": 2}, {"block_size": 10}], ids=str)
def test_other_ways_to_run_it(options):
    assert_by_split(*problem("XX"), **options)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-10, 1e-6])
def test_an_interval_in_slices(monkeypatch, tol):
    monkeypatch.setattr("polfed_mpi.solvers.interval.slices.WIDEST_SLICE", 120)
    source, _, levels = problem("XX")
    pairs, inside = pm.solve(source, interval=(-1.2, 1.2), recurrence="split", tol=tol), levels[np.abs(levels) <= 1.2]
    assert pairs.info["slices"] > 1 and pairs.info["recurrence"] == "split"
    np.testing.assert_allclose(pairs.values, inside, rtol=0, atol=1e-9)
    np.testing.assert_allclose(pairs.vectors.T @ pairs.vectors, np.eye(len(inside)), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_auto_takes_it_at_strong_disorder_and_saves_most_products():
    model = problem("long XX")[0]
    pairs = assert_by_split(*problem("long XX"), tol=1e-6, method="band", recurrence="auto")
    assert pairs.info["matvecs"] < 1.5 * pairs.info["density"]
    assert pm.solve(model, NEV, method="band", recurrence="chebyshev").info["recurrence"] == "chebyshev"


@pytest.mark.parametrize(
    ("norm", "has_colours", "density", "cheapest"),
    [
        (0.3, True, 3e5, "split"),
        (0.2, False, 3e5, "split"),
        (0.9, True, 3e5, "chebyshev"),  # a clean chain
        (0.45, False, 3e5, "chebyshev"),
        (0.3, True, 5e3, "chebyshev"),  # a wide window
    ],
)
def test_auto_follows_the_cost(norm, has_colours, density, cheapest):
    work = Workload(as_problem(example()[0]), Options(nev=300), 1, Hopping(has_colours, 0.0, norm, norm / 3))
    plan = cheapest_band(work, 4, 0.1, 170 / density, lambda _, radius: 2 * radius * density)
    assert plan.band.recurrence == cheapest


def misjudge_hopping(monkeypatch, **factors):
    measure = hermitian.measure_hopping

    def too_small(*arguments):
        hopping = measure(*arguments)
        return replace(hopping, **{name: factor * getattr(hopping, name) for name, factor in factors.items()})

    monkeypatch.setattr(hermitian, "measure_hopping", too_small)


@pytest.mark.parametrize("factor", [0.95, slow(0.6)])
def test_an_unstable_run_starts_again(monkeypatch, capsys, factor):
    """The least slope is asked for, so that nothing but the bound keeps the recurrence stable."""
    misjudge_hopping(monkeypatch, norm=factor)
    cheapest = split.cheapest_scheme
    monkeypatch.setattr(split, "cheapest_scheme", lambda norm, *rest: replace(cheapest(norm, *rest), bound=norm))
    assert_by_split(*example(1.0), tol=1e-6, progress=True)
    assert "grew" in capsys.readouterr().err


def test_vectors_that_miss_the_tolerance_are_filtered_again(monkeypatch):
    monkeypatch.setattr(split, "_SAFETY", 3.0)
    assert assert_by_split(*problem("long XX")).info["refiltered"]


@pytest.mark.slow
def test_polfed_finishes_what_no_filter_can_mend(monkeypatch):
    misjudge_hopping(monkeypatch, longest_row=1e-4)
    source, matrix, levels = problem("XX")
    with pytest.warns(RuntimeWarning, match="turns to polfed"):
        pairs = pm.solve(source, NEV, recurrence="split")
    assert pairs.info["finished_by"] == "polfed"
    assert_eigenpairs(pairs, matrix, NEV, levels)


@pytest.mark.slow
def test_polfed_is_given_the_pairs_when_a_level_has_many_copies(capsys):
    smooth, _, levels = problem("XX")
    matrix = sparse.block_diag([smooth, -1.0 * sparse.identity(9)], "csr")
    pairs = pm.solve(matrix, NEV, -1.01, recurrence="split", progress=True)
    assert int(capsys.readouterr().err.partition("the band gave ")[2].split()[0]) >= NEV - 9
    assert_eigenpairs(pairs, matrix, NEV, np.sort(np.r_[levels, [-1.0] * 9]), -1.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"recurrence": "splat"}, "recurrence"),
        ({"method": "polfed"}, "belongs to the method band"),
        ({"order": 30}, "belongs to the method band"),
        ({"method": "dense"}, "has no filter"),
        ({"precision": "single"}, "double precision"),
        ({"kernel": "petsc"}, "compiled kernel"),
        ({"block_size": 3}, "even block size"),
        ({"H": aslinearoperator(np.eye(50))}, "matrix-free"),
        ({"H": pm.models.kicked_ising(6, 2.0)}, "Hermitian"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(pm.InputError, match=words):
        pm.solve(**{"H": pm.models.xxz(8, 1.0), "nev": 5, "recurrence": "split"} | options)


def test_a_matrix_too_small_for_a_band_is_solved_with_a_warning():
    model = pm.models.xxz(8, 5.0, 1)
    with pytest.warns(RuntimeWarning, match="does not use the split"):
        pairs = pm.solve(model, 5, recurrence="split")
    assert pairs.info["recurrence"] == "chebyshev"
    assert_eigenpairs(pairs, chain(model.fields), 5)


def stop_at(owner, name, call, folder, source):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(pm.Stopped, match="holds the solve up to"):
        signal_at(patch, owner, name, call)
        patch.setattr(split_engine, "_ENTRIES_BETWEEN_STOPS", 1)  # so that it stops within a stride
        pm.solve(source, NEV, recurrence="split", checkpoint=folder)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["XX", slow("odd ring"), slow("complex")])
def test_it_stops_at_every_stage_and_goes_on(shared_path, kind):
    source = problem(kind)[0]
    stop_at(split_engine.SplitEngine, "_run", 7, shared_path, source)
    stop_at(split_engine.SplitEngine, "snapshot", 20, shared_path, source)
    stop_at(split_engine.SplitEngine, "_run", 302, shared_path, source)
    assert json.loads(np.load(shared_path / STATE_NAME)["header"].tobytes())["format_version"] == 4
    with pytest.raises(pm.InputError, match="by the split recurrence"):
        pm.solve(source, NEV, recurrence="chebyshev", checkpoint=shared_path)
    stop_at(SplitRecurrence, "none_missing", 1, shared_path, source)
    assert read_state(shared_path).facts["is_formed"]
    info = assert_by_split(*problem(kind), recurrence="auto", checkpoint=shared_path).info
    assert info["resumes"] == 4 and "continuations" not in info


@pytest.mark.slow
def test_a_kill_on_two_ranks_is_resumed_on_three(tmp_path):
    line = f"solve -L 13 -W 8 --seed 1 --nev {NEV} --recurrence split --checkpoint saved --save-every 0 -q -o a.h5"
    place = "polfed_mpi.solvers.methods.band.split:SplitRecurrence.advance"
    assert signalled(line, "SIGKILL", place, 40, ranks=2, cwd=tmp_path).returncode
    assert read_state(tmp_path / "saved").facts["stored"]
    finished = polfed(line, "--grid", "3x1", ranks=3, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    with h5py.File(tmp_path / "a.h5") as result:
        levels, facts = problem("odd ring")[2], result.attrs
        assert (facts["resumes"], facts["recurrence"]) == (1, "split") and "finished_by" not in facts
        assert_nearest(result["eigenvalues"][:], levels, (levels[0] + levels[-1]) / 2, NEV)


@pytest.mark.slow
def test_a_study_takes_the_recurrence(tmp_path):
    (tmp_path / "study.toml").write_text(
        '[model]\nname = "xxz"\nL = 13\nW = 8.0\n[solve]\nnev = 30\nrecurrence = "split"\ntol = 1e-6\n'
        "[ensemble]\nrealizations = 1\n"
    )
    finished = polfed("sweep study.toml -o out", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    table = pm.load_study(tmp_path / "out")
    assert table["method"][0] == "band"
    levels = np.linalg.eigvalsh(chain(pm.models.xxz(13, 8.0, int(table["seed"][0])).fields))
    assert_nearest(table["eigenvalues"][0], levels, (levels[0] + levels[-1]) / 2, 30, 1e-9)
