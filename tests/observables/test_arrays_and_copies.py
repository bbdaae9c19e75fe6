"""Observables of plain arrays, and of results that were copied or pickled."""

import copy
import pickle
import sys
from functools import partial

import h5py
import numpy as np
import pytest
from launch import run
from reference import whole_vectors

import polfed_mpi as pm
from polfed_mpi.models import Sx
from polfed_mpi.observables import entropy, expectation, ipr, participation_entropy, sz, szsz

OF_SPINS = [entropy, sz, szsz, partial(expectation, operator=Sx(0) * Sx(1))]
MODEL = pm.models.xxz(8, 2.0, 1)


@pytest.mark.ranks(1, 2)
def test_columns_rows_and_single_vectors(comm):
    pairs = pm.solve(MODEL, 5)
    whole = whole_vectors(pairs)
    for observable, more in [(ipr, {}), (participation_entropy, {}), *((each, {"model": MODEL}) for each in OF_SPINS)]:
        expected = observable(pairs)
        for given in (whole, whole.T, whole.tolist(), 1j * whole) if comm.rank == 0 else ():
            np.testing.assert_allclose(observable(given, **more), expected, atol=1e-13)
        np.testing.assert_allclose(observable(whole[:, 2].astype(np.complex64), **more), expected[2:3], atol=1e-6)
    np.testing.assert_allclose(ipr(whole), (np.abs(whole) ** 4).sum(axis=0))
    np.testing.assert_allclose(entropy(pm.solve(MODEL.to_scipy(), 5), model=MODEL), entropy(pairs), atol=1e-9)


def test_the_vectors_of_a_result_file(tmp_path):
    pairs = pm.solve(MODEL, 5)
    pairs.save(tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as result:
        np.testing.assert_allclose(entropy(result["eigenvectors"], model=pm.models.xxz(8)), entropy(pairs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: entropy(np.eye(70, 3)), "model="),
        (lambda: sz(np.eye(64, 3), model=MODEL), "64 entries, and the model has 70"),
        (lambda: sz(np.eye(64, 3), model=pm.models.anderson(4)), "needs to know the state of the sites"),
        (lambda: sz(np.eye(70, 3), model="xxz"), "must be a model"),
        (lambda: ipr(np.ones((70, 3))), "norm 1"),
        (lambda: ipr(np.ones(70)), "norm 1"),
        (lambda: ipr(np.full(70, np.nan)), "norm 1"),
        (lambda: ipr("out.h5"), "expected Eigenpairs"),
        (lambda: ipr((np.zeros(3), np.eye(70, 3))), "expected Eigenpairs"),
    ],
)
def test_what_is_no_set_of_states_is_refused(call, message):
    with pytest.raises(pm.InputError, match=message):
        call()


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("method", ["dense", "polfed"])
def test_copies_have_the_same_observables(method):
    pairs = pm.solve(MODEL, 5, method=method)
    for twin in (copy.copy(pairs), copy.deepcopy(pairs), pickle.loads(pickle.dumps(pairs))):
        assert twin.rows == pairs.rows and twin.report() == pairs.report()
        np.testing.assert_array_equal(twin.whole_vector(1), pairs.whole_vector(1))
        for observable in (ipr, *OF_SPINS):
            np.testing.assert_allclose(observable(twin), observable(pairs), atol=1e-14)
    assert not np.shares_memory(copy.deepcopy(pairs).vectors, pairs.vectors)
    assert f"{pairs.info['backend']} back end" in pairs.report()


@pytest.mark.ranks(2, 3)
def test_a_share_on_another_rank_gives_its_rows_and_no_observable(comm):
    pairs = pm.solve(MODEL, 5)
    shares = comm.allgather(pairs)
    other = shares[comm.rank - 1]
    np.testing.assert_array_equal(np.vstack([share.vectors for share in shares]), whole_vectors(pairs))
    for call in (ipr, entropy, lambda share: share.whole_vector(0)):
        with pytest.raises(pm.InputError, match="only its rows"):
            call(other)
    returned = comm.allgather(other)[(comm.rank + 1) % comm.size]
    np.testing.assert_array_equal(ipr(returned), ipr(pairs))


def test_models_and_errors_survive_pickling():
    ring = pm.models.bond_xxz(4, bonds=((i, (i + 1) % 4) for i in range(4)))
    for model in (MODEL, ring, pm.models.anderson(3, 1.0), pm.models.quantum_sun(5)):
        twin = pickle.loads(pickle.dumps(model))
        assert (twin.to_scipy() != model.to_scipy()).nnz == 0 and twin.parameters == model.parameters
    assert len(ring.parameters["bonds"]) == 4
    for kind in (pm.InputError, pm.SolverError, pm.Stopped):
        assert repr(pickle.loads(pickle.dumps(kind("why")))) == repr(kind("why"))


POOL = """
import multiprocessing, numpy as np, polfed_mpi as pm
from functools import partial
if __name__ == "__main__":
    models = [pm.models.xxz(8, 2.0, seed) for seed in range(2)]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        results = pool.map(partial(pm.solve, nev=4), models)
        entropies = pool.map(pm.observables.entropy, results)
    for model, pairs, entropy in zip(models, results, entropies):
        assert np.allclose(pm.observables.entropy(pairs), entropy)
        assert np.allclose(model.to_scipy() @ pairs.vectors, pairs.vectors * pairs.values)
"""


@pytest.mark.slow
def test_results_come_back_from_a_pool(tmp_path):
    (tmp_path / "pool.py").write_text(POOL)
    finished = run(sys.executable, tmp_path / "pool.py")
    assert finished.returncode == 0, finished.stderr
