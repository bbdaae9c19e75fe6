"""Every pair between two energies, against LAPACK."""

import functools
import itertools
import os
import signal

import h5py
import numpy as np
import pytest
from launch import polfed
from reference import METHODS, chain, whole_vectors
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi.parallel.resources import MemoryBudget
from polfed_mpi.solvers.interval import slices
from polfed_mpi.solvers.steps.lanczos import BlockLanczos
from polfed_mpi.storage.checkpoints.files import read_state

pytestmark = pytest.mark.filterwarnings("ignore:too little work", "ignore:cores are oversubscribed")
MODEL, CLEAN = pm.models.xxz(10, 3.0, 1), pm.models.xxz(10, 0.0, delta=0.0)


@functools.cache
def reference(model):
    matrix = chain(model.fields, delta=0.0 if model is CLEAN else 1.0)
    return sparse.csr_array(matrix), np.linalg.eigvalsh(matrix)


def assert_interval(pairs, matrix, levels, low, high, tolerance=1e-10):
    wanted, vectors = levels[(low - 1e-11 <= levels) & (levels <= high + 1e-11)], pairs.vectors
    assert len(pairs.values) == len(wanted) == pairs.info["nev"] == vectors.shape[1] and pairs.complete
    if len(wanted):
        vectors = whole_vectors(pairs)
        residuals = np.linalg.norm(matrix @ vectors - vectors * pairs.values, axis=0)
        assert np.abs(pairs.values - wanted).max() < tolerance and (np.diff(pairs.values) >= 0).all()
        assert residuals.max() <= tolerance * np.ptp(levels) / 2
        np.testing.assert_allclose(pairs.residuals, residuals, rtol=1e-3, atol=1e-13)
        assert np.abs(vectors.conj().T @ vectors - np.eye(len(wanted))).max() < 1e-9


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setattr(slices, "WIDEST_SLICE", 50)


@pytest.mark.parametrize("method", METHODS)
def test_levels_on_the_ends_are_included(method):
    matrix, levels = reference(MODEL)
    pairs = pm.solve(MODEL, interval=levels[[100, 120]], method=method)
    assert len(pairs.values) == 21 and pairs.info["slices"] == 1 and pairs.info["method"] == method
    assert_interval(pairs, matrix, levels, *levels[[100, 120]])


@pytest.mark.parametrize("method", ["polfed", "dense"])
@pytest.mark.parametrize("interval", [(-1e300, -50), (50, 60), (0.123456, 0.123457)])
def test_an_empty_interval_is_an_answer(method, interval):
    pairs = pm.solve(MODEL, interval=interval, method=method)
    assert pairs.values.shape == (0,) and pairs.vectors.shape == (252, 0) and pairs.complete
    assert "complete" in pairs.report()


@pytest.mark.ranks(1, 3)
@pytest.mark.usefixtures("narrow")
@pytest.mark.parametrize(("model", "interval", "on_disk"), [(MODEL, (-99, 99), False), (CLEAN, (-1.0, 0.0), True)])
def test_slices_lose_and_double_nothing(model, interval, on_disk, shared_path):
    pairs = pm.solve(model, interval=interval, method="polfed", scratch=shared_path if on_disk else None)
    assert pairs.info["slices"] > 2
    assert_interval(pairs, *reference(model), *interval)


@pytest.mark.usefixtures("narrow")
def test_slices_in_single_precision_are_orthogonal():
    pairs = pm.solve(MODEL, interval=(-1, 1), precision="single")
    assert pairs.info["slices"] > 1
    assert_interval(pairs, *reference(MODEL), -1, 1, tolerance=1e-5)


@pytest.mark.usefixtures("narrow")
def test_a_level_with_more_copies_than_a_slice_stays_whole():
    levels = np.sort(np.r_[np.random.default_rng(0).uniform(-1, 1, 200), np.full(70, 0.25)])
    matrix = sparse.diags_array(levels).tocsr()
    for interval in (0.25, 0.25), (0.0, 0.5):
        assert_interval(pm.solve(matrix, interval=interval, method="polfed"), matrix, levels, *interval)


def test_a_wrong_census_costs_only_time(monkeypatch):
    monkeypatch.setattr(slices.Slicer, "_settled_census", lambda *arguments: lambda low, high: 0.0)
    assert_interval(pm.solve(MODEL, interval=(-0.7, 0.7), method="polfed"), *reference(MODEL), -0.7, 0.7)


def test_short_memory_cuts_slices_and_refuses_a_result_that_cannot_fit(monkeypatch, tmp_path):
    tight = slices.METHOD_TABLE["polfed"]._replace(work_bytes=lambda work: (work.vectors > 70) * 1e30)
    monkeypatch.setitem(slices.METHOD_TABLE, "polfed", tight)
    pairs = pm.solve(MODEL, interval=(-1, 1), method="polfed")
    assert pairs.info["slices"] > 1
    assert_interval(pairs, *reference(MODEL), -1, 1)
    monkeypatch.undo()
    monkeypatch.setattr(MemoryBudget, "_left_and_source", lambda self: (60 << 20, "free"))
    with pytest.raises(pm.InputError, match=r"keeping the interval's 3432 or so eigenvectors needs .* --scratch"):
        pm.solve(pm.models.xxz(14, 3.0, 1), interval=(-99, 99))


@pytest.mark.ranks(1, 2)
@pytest.mark.usefixtures("narrow")
def test_a_sliced_interval_resumes_where_it_stopped(shared_path):
    def solve(**options):
        return pm.solve(MODEL, method="polfed", **{"interval": (-1.5, 1.5)} | options)

    def signalling(lanczos):
        if next(calls) % 35 == 0:
            os.kill(os.getpid(), signal.SIGUSR1)
        step(lanczos)

    step, calls, plain, finished = BlockLanczos.step, itertools.count(1), solve(), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BlockLanczos, "step", signalling)
        for _ in range(2):
            with pytest.raises(pm.Stopped):
                solve(checkpoint=shared_path)
            finished.append(len(read_state(shared_path).facts["details"]["sweep"]["values"]))
    assert 0 < finished[0] < finished[1]
    with pytest.raises(pm.InputError, match="another problem: interval"):
        solve(checkpoint=shared_path, interval=(-1, 1))
    pairs = solve(checkpoint=shared_path)
    assert pairs.info["resumes"] == 2 and pairs.info["matvecs"] < 1.5 * plain.info["matvecs"]
    assert_interval(pairs, *reference(MODEL), -1.5, 1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nev": 100}, "interval or nev"),
        ({"target": "middle"}, "interval or a target"),
        ({"energy_density": 0.5}, "interval or an energy density"),
        ({"interval": (1, 0)}, "lies above"),
        ({"interval": (0, np.nan)}, "upper end must be a finite"),
        ({"interval": 3}, "two numbers"),
        ({"method": "dense", "scratch": "folder"}, "only the method band"),
    ],
)
def test_wrong_requests_are_named(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.solve(MODEL, **{"interval": (0, 1)} | options)


def test_the_command_line_takes_an_interval(tmp_path):
    assert polfed("solve --model xxz -L 10 -W 3 --seed 1 --interval -0.5 -0.1 -o out.h5", cwd=tmp_path).returncode == 0
    levels = reference(MODEL)[1]
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_allclose(file["eigenvalues"][:], levels[(levels > -0.5) & (levels < -0.1)], atol=1e-12)
