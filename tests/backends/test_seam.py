"""A complex H on any build, and work that moves from one back end to the other."""

import json

import h5py
import numpy as np
import pytest
from launch import polfed
from reference import (
    COMPLEX_BUILD,
    METHODS,
    PETSc,
    assert_eigenpairs,
    assert_nearest,
    chain,
    needs_petsc4py,
    restricted,
    sector_states,
    spin,
    whole_vectors,
    zeeman,
)

import polfed_mpi as pm
from polfed_mpi.parallel.stop import StopRequest
from polfed_mpi.solvers.steps.lanczos import BlockLanczos
from polfed_mpi.storage.shards import read_shards
from polfed_mpi.studies.schedule import Share
from polfed_mpi.studies.sweep import SweepSettings, run_sweep

FOR_COMPLEX = "petsc" if COMPLEX_BUILD else "embedded"
RING = """
import numpy as np
import polfed_mpi as pm
from polfed_mpi.models import Sm, Sp, Sz

def ring(L, W, seed):
    hop, fields = 0.5 * np.exp(0.3j), np.random.default_rng(seed).uniform(-W, W, L)
    bonds = [(i, (i + 1) % L) for i in range(L)]
    H = sum(hop * Sp(i) * Sm(j) + hop.conjugate() * Sm(i) * Sp(j) + Sz(i) * Sz(j) for i, j in bonds)
    return pm.models.spin_model(H + sum(h * Sz(i) for i, h in enumerate(fields)), L, L // 2)
"""


@pytest.fixture(autouse=True)
def as_a_user_has_it(monkeypatch):
    if PETSc:
        monkeypatch.delenv("POLFED_MPI_BACKEND", raising=False)


def ring(L=10, W=2.0, seed=1):
    """A chain with a flux through it, and its matrix from Kronecker products."""
    exec(RING, names := {})
    matrix = zeeman(np.random.default_rng(seed).uniform(-W, W, L))
    for i in range(L):
        hop = 0.5 * np.exp(0.3j) * spin("p", i, L) @ spin("m", (i + 1) % L, L)
        matrix = matrix + hop + hop.conj().T + spin("z", i, L) @ spin("z", (i + 1) % L, L)
    return names["ring"](L, W, seed), restricted(matrix, L, L // 2)


def solve_for(steps, model, folder, backend):
    """Stops after so many Lanczos steps."""
    taken, step, check = [], BlockLanczos.step, StopRequest.check

    def check_steps(request, comm):
        if len(taken) >= steps:
            request.ask()
        check(request, comm)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(pm.Stopped):
        patch.setattr(BlockLanczos, "step", lambda lanczos: taken.append(step(lanczos)))
        patch.setattr(StopRequest, "check", check_steps)
        pm.solve(model, 30, checkpoint=folder, backend=backend, block_size=4)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("method", METHODS)
def test_a_flux_by_every_method_and_its_observables(method):
    model, matrix = ring()
    pairs = pm.solve(model, 12, method=method)
    assert pairs.info["backend"] == FOR_COMPLEX
    assert_eigenpairs(pairs, matrix, 12)
    vectors = whole_vectors(pairs)
    current = 1j * spin("p", 0, 10) @ spin("m", 1, 10)
    expected = np.einsum("ik,ij,jk->k", vectors.conj(), restricted(current + current.conj().T, 10, 5), vectors).real
    Sp, Sm = pm.models.Sp, pm.models.Sm
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(
        pm.observables.expectation(pairs, 1j * Sp(0) * Sm(1) - 1j * Sm(0) * Sp(1)), expected, atol=1e-12
    )
    states = np.zeros((12, 1024), complex)
    states[:, sector_states(10, 5)] = vectors.T
    weights = np.linalg.svd(states.reshape(12, 32, 32), compute_uv=False) ** 2
    np.testing.assert_allclose(
        pm.observables.entropy(pairs, cut=0), -(weights * np.log(weights + 1e-300)).sum(1), atol=1e-10
    )


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.filterwarnings("error:Casting complex")
@pytest.mark.parametrize("field", ["real", "complex"])
def test_a_checkpoint_moves_between_the_back_ends(field, shared_path):
    """On a complex PETSc, a real H also changes its scalars on the way."""
    real = pm.models.xxz(10, 2.0, 1)
    model, matrix = ring() if field == "complex" else (real, chain(real.fields))
    for number, turns in enumerate((["auto", "embedded", "auto"], ["embedded", "auto", "embedded"])):
        for backend in turns[:2]:
            solve_for(5, model, shared_path / str(number), backend)
        pairs = pm.solve(model, 30, checkpoint=shared_path / str(number), backend=turns[2], block_size=4)
        assert_eigenpairs(pairs, matrix, 30)
        assert pairs.info["resumes"] == 2 and pairs.info["resumed_matvecs"] >= 10 * 4 * pairs.info["order"]
        assert pairs.vectors.dtype == matrix.dtype


@pytest.mark.slow
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("method", ["dense", "polfed"])
def test_a_study_of_a_flux_goes_on_with_the_other_back_end(method, comm, shared_path):
    if comm.rank == 0:
        (shared_path / "mine.py").write_text(RING)
        (shared_path / "study.toml").write_text(
            f'[model]\nname = "mine.py:ring"\nL = 8\nW = 2\n[solve]\nnev = 6\nmethod = "{method}"\n'
            'observables = ["entropy"]\n[ensemble]\nrealizations = 4'
        )
    comm.Barrier()
    for share, backend in ((Share(0, 2), "auto"), (Share(), "embedded")):
        settings = SweepSettings(share, group_size=comm.size, backend=backend)
        assert run_sweep(shared_path / "study.toml", shared_path / "out", settings, comm).done == 2
    (point,) = read_shards(shared_path / "out", ["seed", "eigenvalues"]).values()
    for seed, values in zip(point.datasets["seed"], point.datasets["eigenvalues"], strict=True):
        levels = np.linalg.eigvalsh(ring(8, 2, seed)[1])
        assert_nearest(values, levels, (levels[0] + levels[-1]) / 2, 6)


@pytest.mark.slow
def test_the_commands_plan_and_solve_a_flux_on_two_ranks(tmp_path):
    (tmp_path / "mine.py").write_text(RING)
    line = "--model mine.py:ring -L 10 -W 2 --seed 1 --nev 12 --method polfed --vectors -o out.h5"
    ranks = 2 if PETSc else 1
    planned = polfed(f"plan {line} --json", ranks=ranks, cwd=tmp_path)
    assert planned.returncode == 0 and json.loads(planned.stdout), planned.stderr
    assert polfed(f"solve {line}", ranks=ranks, cwd=tmp_path).returncode == 0
    with h5py.File(tmp_path / "out.h5") as result:
        vectors, values = result["eigenvectors"][:].T, result["eigenvalues"][:]
    assert np.abs(ring()[1] @ vectors - vectors * values).max() < 1e-9


@needs_petsc4py
def test_both_back_ends_write_the_same_result(tmp_path):
    for name in ("petsc", "embedded"):
        line = f"solve -L 10 -W 2 --nev 12 --method polfed --vectors --observables entropy --backend {name} -o {name}"
        assert name in polfed(line, cwd=tmp_path).stdout.rpartition("result")[0]
    with h5py.File(tmp_path / "petsc") as one, h5py.File(tmp_path / "embedded") as other:
        assert (one.attrs["backend"], other.attrs["backend"]) == ("petsc", "embedded")
        assert set(one.attrs) == set(other.attrs) and set(one) == set(other)
        for name in ("eigenvalues", "observables/entropy", "eigenvectors"):
            assert one[name].dtype == other[name].dtype
            np.testing.assert_allclose(np.abs(one[name][:]), np.abs(other[name][:]), rtol=0, atol=1e-8)
