"""Eigenpairs of unitary operators, against Kronecker products and free fermions."""

import functools
import itertools
import os
import signal

import numpy as np
import pytest
from floquet_reference import circle_distance, circuit_matrix, free_fermion_phases, kicked_ising_matrix, phases_of
from reference import whole_vectors
from scipy.sparse.linalg import LinearOperator

import polfed_mpi as pm
from polfed_mpi.solvers.interval import slices
from polfed_mpi.solvers.methods.band import powers
from polfed_mpi.solvers.steps.lanczos import BlockLanczos

pytestmark = pytest.mark.filterwarnings("ignore:too little work", "ignore:cores are oversubscribed")


@functools.cache
def small(name):
    """The model, its matrix and its phases."""
    if name == "brickwork":
        model = pm.models.brickwork(7, seed=1)
        matrix = circuit_matrix(7, model.gates)
    else:
        g, J, fields = {
            "kicked": (0.5, 0.5, np.random.default_rng(0).uniform(0, 2 * np.pi, 8)),
            "clean": (0.7, 0.4, np.zeros(8)),
            "time crystal": (np.pi / 2 - 0.01, np.linspace(0.5, 1.1, 8), np.linspace(0.1, 0.9, 8)),
            "self-dual": (np.pi / 4, np.pi / 4, np.zeros(8)),
        }[name]
        model, matrix = pm.models.kicked_ising(8, g=g, J=J, fields=fields), kicked_ising_matrix(8, g, J, fields)
    return model, matrix, phases_of(matrix)


@functools.cache
def free(name="symmetric", L=11):
    """As `small`, but large enough for a band. "plain" hides the time reversal and U†, behind a random gauge."""
    g, J = np.random.default_rng(2).uniform(0.5, 1.1, (2, L))
    spins = 2 * (np.arange(2**L)[:, None] >> np.arange(L) & 1) - 1
    gauge = np.exp(2j * np.pi * np.random.default_rng(3).random((2**L, 1)) * (name == "plain"))
    diagonal = np.exp(-1j * (spins[:, :-1] * spins[:, 1:]) @ J[1:, None]) / gauge
    low, high = (kicked_ising_matrix(len(part), part, 0.0, np.zeros(len(part))) for part in (g[:6], g[6:]))

    def product(block):
        kicked = high @ (diagonal * block.reshape(2**L, -1)).reshape(len(high), -1)
        return gauge * (low @ kicked.reshape(len(high), len(low), -1)).reshape(2**L, -1)

    matrix = LinearOperator((2**L, 2**L), product, matmat=product, dtype=complex)
    chain = pm.models.kicked_ising(L, g=g, J=J[1:], fields=np.zeros(L), boundary="open")
    return pm.models.unitary(matrix) if name == "plain" else chain, matrix, free_fermion_phases(L, g, J[1:])


def assert_pairs(pairs, matrix):
    values, vectors = pairs.values, whole_vectors(pairs)
    residuals = np.linalg.norm(matrix @ vectors - vectors * np.exp(1j * values), axis=0)
    assert pairs.complete and pairs.info["values_are"] == "phases"
    assert -np.pi < values[0] and values[-1] <= np.pi and (np.diff(values) >= 0).all()
    assert residuals.max() <= 1e-10 and np.abs(vectors.conj().T @ vectors - np.eye(len(values))).max() < 1e-9
    np.testing.assert_allclose(pairs.residuals, residuals, rtol=1e-3, atol=1e-13)


def assert_nearest_phases(pairs, matrix, phases, nev, target):
    assert_pairs(pairs, matrix)
    nearest = np.sort(circle_distance(phases, target))[:nev]
    np.testing.assert_allclose(np.sort(circle_distance(pairs.values, target)), nearest, rtol=0, atol=2e-10)


@pytest.mark.parametrize("method", ["dense", "polfed"])
@pytest.mark.parametrize(
    ("name", "target"),
    [("kicked", -3.1), ("brickwork", 7.0), ("clean", np.pi), ("self-dual", 0.1), ("self-dual", np.pi)],
)
def test_small_operators(name, target, method):
    model, *reference = small(name)
    pairs = pm.solve(model, 20, target, method=method)
    assert pairs.info["method"] == method and pairs.info["time_reversal"] == (name != "brickwork")
    assert_nearest_phases(pairs, *reference, 20, target)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("name", "nev", "method"), [("kicked", 256, "auto"), ("brickwork", 9, "krylov-schur")])
def test_all_phases_and_a_few(name, nev, method):
    assert_nearest_phases(pm.solve(small(name)[0], nev, method=method), *small(name)[1:], nev, 0.0)


def test_a_time_crystal_has_its_phases_in_pairs_pi_apart():
    model, *reference = small("time crystal")
    here, opposite = (pm.solve(model, 16, target, method="polfed") for target in (1.0, 1.0 - np.pi))
    assert_nearest_phases(here, *reference, 16, 1.0)
    assert_nearest_phases(opposite, *reference, 16, 1.0 - np.pi)
    np.testing.assert_allclose(here.values - opposite.values, np.pi, atol=1e-6)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("name", "most"), [("symmetric", 1.3), ("plain", 2.4)])
def test_the_band_across_pi(name, most, shared_path):
    model, *reference = free(name)
    pairs = pm.solve(model, 30, 3.13, block_size=2, method="band", scratch=shared_path if name == "plain" else None)
    assert "finished_by" not in pairs.info and pairs.info["matvecs"] < most * model.size
    assert pairs.values[0] < -3 and pairs.values[-1] > 3
    assert_nearest_phases(pairs, *reference, 30, 3.13)


@pytest.mark.parametrize("name", ["symmetric", "plain"])
def test_the_band_with_the_short_filter_that_long_records_get(name, monkeypatch):
    monkeypatch.setattr(powers, "polish_order", lambda *arguments: 2)
    pairs = pm.solve(free(name)[0], 10, -1.0, block_size=2, method="band")
    assert "finished_by" not in pairs.info and "continuations" not in pairs.info
    assert_nearest_phases(pairs, *free(name)[1:], 10, -1.0)


@pytest.mark.parametrize("name", ["symmetric", "plain"])
def test_the_check_misses_no_phase_that_is_taken_away(name, monkeypatch):
    def taking_each_away(job, store, *arguments):
        verdicts.append(check(job, store, *arguments))
        for column in (0, 1, 5, 8):  # not the farthest, which ties with the window's edge
            kept = store.read(column, column + 1).copy()
            store.clear(np.array([column]))
            verdicts.append(check(job, store, *arguments))
            store.write(column, kept)
        return verdicts[0]

    check, verdicts = powers.none_within, []
    monkeypatch.setattr(powers, "none_within", taking_each_away)
    pairs = pm.solve(free(name)[0], 10, 0.5, block_size=2, method="band")
    is_farthest = np.abs(pairs.values - 0.5).argmax() == 0
    assert verdicts[0] and not any(verdicts[1 + is_farthest :])


def test_polfed_finishes_where_the_band_sees_too_few_copies():
    once, _, phases = free(L=11)
    model = pm.models.circuit(12, once.gates)  # an idle site doubles every level
    pairs = pm.solve(model, 20, 0.4, block_size=1, method="band")
    assert pairs.info["finished_by"] == "polfed" and pairs.info["snapshots"]
    assert_nearest_phases(pairs, model, np.repeat(phases, 2), 20, 0.4)


@pytest.mark.parametrize("method", ["auto", "band"])
def test_without_the_adjoint_polfed_is_refused_and_dense_takes_over(method, monkeypatch):
    _, matrix, phases = small("brickwork")
    model = pm.models.unitary(LinearOperator(matrix.shape, matrix.__matmul__, dtype=complex))
    with pytest.raises(pm.InputError, match="rmatvec"):
        pm.solve(model, 5, method="polfed")
    monkeypatch.setattr("polfed_mpi.solvers.methods.choice.prefers_dense", lambda size, nev: False)
    pairs = pm.solve(model, 5, method=method)
    assert pairs.info["method"] == "dense"
    assert_nearest_phases(pairs, matrix, phases, 5, 0.0)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ["symmetric", "plain"])
@pytest.mark.slow
def test_the_band_resumes_from_every_stage(name, shared_path):
    def solve():
        return pm.solve(free(name)[0], 10, 2.0, block_size=2, method="band", checkpoint=shared_path)

    for method, call in ("filter", 3), ("advance", 20), ("none_missing", 1):
        stop_at(powers.PowerRecurrence, method, call, solve)
    pairs = solve()
    assert pairs.info["resumes"] == 3 and "finished_by" not in pairs.info
    assert_nearest_phases(pairs, *free(name)[1:], 10, 2.0)


@pytest.mark.parametrize("name", ["kicked", "brickwork"])
def test_polfed_resumes(name, tmp_path):
    solve = functools.partial(pm.solve, small(name)[0], 10, -2.0, checkpoint=tmp_path)
    stop_at(BlockLanczos, "step", 5, solve)
    pairs = solve()
    assert pairs.info["resumes"] == 1
    assert_nearest_phases(pairs, *small(name)[1:], 10, -2.0)


def stop_at(owner, name, call, solve):
    method, calls = getattr(owner, name), itertools.count(1)

    def signalling(*arguments):
        if next(calls) == call:
            os.kill(os.getpid(), signal.SIGUSR1)
        return method(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(pm.Stopped, match="holds the solve up to"):
        patch.setattr(owner, name, signalling)
        solve()


@pytest.mark.parametrize("method", ["dense", "polfed"])
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("kicked", 2.5, 4.0), ("brickwork", -np.pi, np.pi), ("self-dual", np.pi, np.pi), ("self-dual", 0.01, 0.02)],
)
def test_intervals_on_the_circle(name, low, high, method, monkeypatch):
    monkeypatch.setattr(slices, "WIDEST_SLICE", 50)
    monkeypatch.setattr("polfed_mpi.solvers.interval.finished._NEIGHBOURS", 50)
    model, matrix, phases = small(name)
    pairs = pm.solve(model, interval=(low, high), method=method)
    wanted, found = (np.sort((each - low + 1e-11) % (2 * np.pi)) for each in (phases, pairs.values))
    np.testing.assert_allclose(found, wanted[wanted <= high - low + 2e-11], rtol=0, atol=1e-10)
    assert len(found) or low == 0.01
    if len(found):
        assert_pairs(pairs, matrix)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"energy_density": 0.5}, "an energy density"),
        ({"target": "median"}, "the target median"),
        ({"target": "dos-peak"}, "the target dos-peak"),
        ({"method": "shift-invert"}, "shift-invert"),
        ({"precision": "single"}, "single precision"),
        ({"backend": "petsc"}, "the PETSc back end"),
        ({"petsc_options": "-eps_view"}, "a PETSc option"),
        ({"grid": "2x1"}, "a grid of row parts"),
    ],
)
def test_options_that_do_not_apply_are_named(options, named):
    with pytest.raises(pm.InputError, match=f"{named} does not apply to a unitary operator"):
        pm.solve(small("kicked")[0], 5, **options)
