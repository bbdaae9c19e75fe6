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
from polfed_mpi.parallel import node
from polfed_mpi.parallel.layout import RowLayout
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
    store = DiskStore(*shape, 20, str(tmp_path)) if on_disk else MemoryStore(*shape)
    vectors = random.normal(size=(1300, 30, 2)) @ [1, 1j if scalar is complex else 0]
    for block in np.hsplit(vectors, [4, 5, 17]):
        store.append(block)
    assert np.array_equal(np.hstack([store.read(2, 30, rows) for rows in store.row_chunks()]), vectors[:, 2:].T)
    chosen = random.permutation(30)[: random.integers(0, 30)]
    released = store.release(chosen)
    store.close()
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
