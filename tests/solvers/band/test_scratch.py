"""The band method's vectors on a disk."""

import errno
import os
import pickle
import shutil
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from band_example import example
from launch import assert_refused, polfed, run
from reference import assert_eigenpairs

import polfed_mpi as pm
from polfed_mpi.models.problem import as_problem
from polfed_mpi.parallel import node
from polfed_mpi.parallel.layout import RowLayout
from polfed_mpi.parallel.resources import MemoryBudget
from polfed_mpi.solvers.methods.choice import check_request
from polfed_mpi.solvers.request.options import Options
from polfed_mpi.solvers.vectors import store
from polfed_mpi.solvers.vectors.store import DiskStore, MemoryStore

MODEL = pm.models.xxz(13, 3.0, 1)


@pytest.mark.ranks(1, 2, 3)
def test_the_pairs_are_right_and_the_folder_stays_empty(shared_path):
    pairs = pm.solve(MODEL, 60, scratch=shared_path / "new", block_size=4)
    assert pairs.info["method"] == "band" and "finished_by" not in pairs.info
    assert not list((shared_path / "new").iterdir())
    entropies, before = pm.observables.entropy(pairs), pairs.vectors.copy()
    _, matrix, levels = example()
    assert_eigenpairs(pairs, matrix, 60, levels)
    np.testing.assert_allclose(entropies, pm.observables.entropy(pm.solve(MODEL, 60, method="dense")), atol=1e-7)
    assert np.array_equal(pickle.loads(pickle.dumps(pairs)).vectors, before)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("scalar", [float, complex])
@pytest.mark.parametrize("seed", range(5))
def test_a_store_hands_over_any_choice_of_its_vectors(comm, tmp_path, on_disk, scalar, seed):
    random, shape = np.random.default_rng(seed), (RowLayout.even(comm, 1300), np.dtype(scalar), 40)
    kept = DiskStore(*shape, 20, str(tmp_path)) if on_disk else MemoryStore(*shape)
    vectors = random.normal(size=(1300, 30, 2)) @ [1, 1j if scalar is complex else 0]
    for block in np.hsplit(vectors, [4, 5, 17]):
        kept.append(block)
    assert np.array_equal(np.hstack([kept.read(2, 30, rows) for rows in kept.row_chunks()]), vectors[:, 2:].T)
    chosen = random.permutation(30)[: random.integers(0, 30)]
    released = kept.release(chosen)
    kept.close()
    assert np.array_equal(released, vectors[:, chosen])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("call", "number", "calls"),
    [
        ("_fallocate", errno.ENOSPC, 0),
        ("pwritev", errno.EDQUOT, 9),
        ("preadv", errno.EIO, 0),
        ("preadv", errno.EIO, 3),
    ],
)
def test_a_failing_disk_under_one_rank_is_named_on_all(monkeypatch, comm, shared_path, call, number, calls):
    module = node if call == "_fallocate" else os
    real, left = getattr(module, call), iter(range(calls))

    def failing(*arguments):
        if next(left, None) is None and comm.rank == comm.size - 1:
            raise OSError(number, os.strerror(number))
        return real(*arguments)

    monkeypatch.setattr(module, call, failing)
    with pytest.raises(pm.SolverError, match=f"scratch folder {shared_path}: {os.strerror(number)}"):
        pm.solve(MODEL, 20, scratch=shared_path, block_size=4)
    assert not list(shared_path.iterdir())


def test_too_little_room_is_refused_before_assembly(monkeypatch, tmp_path):
    monkeypatch.setattr("polfed_mpi.models.problem.sources.assemble", None)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1 << 20))
    with pytest.raises(pm.InputError, match=r"vectors need about .* MiB in .* has 1 MiB free"):
        pm.solve(MODEL, 20, scratch=tmp_path)


@pytest.mark.ranks(1, 2)
def test_a_folder_on_tmpfs_counts_as_memory(monkeypatch, comm, shared_path):
    monkeypatch.setattr(MemoryBudget, "_left_and_source", lambda _: (3 << 30, "free"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1 << 50))
    problem, options = as_problem(pm.models.xxz(20, 3.0, 1), comm), Options(nev=2000, scratch=shared_path)
    monkeypatch.setattr(store, "is_in_memory", lambda _: False)
    assert check_request(problem, options) == "band"
    monkeypatch.setattr(store, "is_in_memory", lambda _: comm.rank == comm.size - 1)
    with pytest.raises(pm.InputError, match="is on tmpfs"):
        check_request(problem, options)


@pytest.mark.parametrize(
    ("request_", "method"),
    [
        ({"nev": 5}, "polfed"),
        ({"nev": 5, "method": "band"}, "polfed"),
        ({"interval": (0, 1), "method": "shift-invert"}, "shift-invert"),
    ],
)
def test_a_folder_that_goes_unused_gets_a_warning(tmp_path, request_, method):
    with pytest.warns(RuntimeWarning, match=f"{method}.* in memory.* not in the scratch folder"):
        pm.solve(pm.models.xxz(8, 3.0, 1), scratch=tmp_path, backend="embedded", **request_)


def test_a_write_that_the_system_really_refuses(tmp_path):
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (6 << 20, -1)); "
    program = f"import polfed_mpi.backends.choice as c; c.choose_backend('auto', False); {limited}"
    program += "from polfed_mpi.cli.main import main; main()"
    finished = run(sys.executable, "-c", program, *["solve", "-L", 14, "--scratch", "s", "-o", "a.h5"], cwd=tmp_path)
    assert_refused(finished, "scratch folder s: File too large", status=1)
    assert [path.name for path in tmp_path.rglob("*")] == ["s"]


def test_vectors_and_observables_stream_to_the_result_file(tmp_path):
    line = "solve -L 13 -W 3 --seed 1 --nev 40 --scratch s --vectors --observables ipr,entropy -o a.h5"
    assert polfed(line, cwd=tmp_path).returncode == 0
    with h5py.File(tmp_path / "a.h5") as result:
        vectors, values = result["eigenvectors"][:].T, result["eigenvalues"][:]
        assert result.attrs["method"] == "band" and result.attrs["matvecs"] > result.attrs["density"] > 0
        assert np.abs(example()[1] @ vectors - vectors * values).max() < 1e-9
        np.testing.assert_allclose(result["observables/ipr"][:], (vectors**4).sum(axis=0))
