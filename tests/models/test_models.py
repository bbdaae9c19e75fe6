"""Each named model, assembled on 1 to 3 ranks, against its formula in Kronecker products."""

import itertools

import numpy as np
import pytest
from reference import assert_eigenpairs, chain, restricted, spin, xxz_on_bonds, zeeman
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi import models
from polfed_mpi.backends.choice import choose_backend
from polfed_mpi.models.problem import as_problem
from polfed_mpi.models.registry import NAMED_MODELS

pytestmark = pytest.mark.ranks(1, 2, 3)
LADDER = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3, 0.7), (1, 4, -0.2), (2, 5, 1.5)]


def assembled(model):
    hamiltonian = as_problem(model).build(choose_backend("auto", model.is_complex))
    if hamiltonian.backend.name == "petsc":
        assert hamiltonian.matrix.mat.getType() == "mpiaij"
        assert hamiltonian.matrix.mat.getInfo()["mallocs"] == 0
    matrix = sparse.vstack(hamiltonian.layout.comm.allgather(hamiltonian.local_rows())).toarray()
    hamiltonian.destroy()
    return matrix


def assert_matrix(model, expected):
    np.testing.assert_allclose(assembled(model), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
@pytest.mark.parametrize(("L", "nup"), [(1, None), (2, None), (3, 2), (4, None), (7, None), (8, 0), (8, 3), (5, "all")])
def test_chains(L, nup, boundary):
    sector = {None: "half", "all": None}.get(nup, nup)
    for build, settings, formula in [
        (models.xxz, {}, {"delta": 1.0, "j2": 0.0}),
        (models.j1j2, {}, {"delta": 0.55, "j2": 1.0}),
        (models.j1j2, {"delta": -0.3, "j2": 0.4}, {"delta": -0.3, "j2": 0.4}),
    ]:
        model = build(L, 2.5, 7, boundary=boundary, nup=nup, **settings)
        assert_matrix(model, chain(model.fields, boundary=boundary, nup=sector, **formula))


def test_a_seed_gives_the_same_fields_everywhere_and_for_ever():
    fields = models.xxz(4, 3.0, 1).fields
    np.testing.assert_array_equal(fields, np.random.Generator(np.random.PCG64(1)).uniform(-3, 3, 4))
    np.testing.assert_allclose(fields, [0.07092975, 2.70278218, -2.13504232, 2.69189668], atol=1e-8)


def test_given_fields():
    fields = [0.3, -1.0, 2.0, 0.0, 5.5, -0.25]
    assert_matrix(models.xxz(6, fields=fields), chain(fields))


def test_many_rows_are_built_in_pieces(monkeypatch):
    monkeypatch.setattr("polfed_mpi.models.algebra.assembly._ROWS_AT_ONCE", 7)
    model = models.j1j2(8, 1.0, 2)
    assert_matrix(model, chain(model.fields, 0.55, 1.0))


def test_a_long_dilute_chain_is_one_particle_hopping():
    model = models.xxz(64, 1.0, 3, delta=0, nup=1)
    hops = np.roll(np.eye(64), 1, axis=0) / 2
    assert_matrix(model, hops + hops.T + np.diag(model.fields - model.fields.sum() / 2))


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_power_law(boundary):
    model = models.power_law(7, 2.0, 1, alpha=1.5, delta=0.8, boundary=boundary)
    distance = {"open": lambda d: d, "periodic": lambda d: min(d, 7 - d)}[boundary]
    bonds = [(i, j, distance(j - i) ** -1.5) for i, j in itertools.combinations(range(7), 2)]
    assert_matrix(model, xxz_on_bonds(bonds, 0.8, model.fields, 3))


def test_quasiperiodic():
    fields = 2.0 * np.cos(np.pi * (5**0.5 - 1) * np.arange(8) + 0.4)
    assert_matrix(models.quasiperiodic(8, 2.0, phase=0.4), chain(fields))
    phase = np.random.default_rng(5).uniform(0, 2 * np.pi)
    np.testing.assert_allclose(models.quasiperiodic(8, 2.0, 5).fields, models.quasiperiodic(8, 2.0, phase=phase).fields)


def test_bond_list():
    model = models.bond_xxz(6, 1.0, 2, bonds=LADDER, delta=0.5)
    assert_matrix(model, xxz_on_bonds([(*bond, 1.0)[:3] for bond in LADDER], 0.5, model.fields, 3))


@pytest.mark.parametrize(("boundary", "bonds"), [("periodic", 6), ("open", 5)])
def test_ising(boundary, bonds):
    model = models.ising(6, 2.0, 4, hx=0.9, hz=0.3, J=-1.2, boundary=boundary)
    expected = zeeman(model.fields + 0.3) + 0.9 * sum(spin("x", i, 6) for i in range(6))
    expected += -1.2 * sum(spin("z", i, 6) @ spin("z", (i + 1) % 6, 6) for i in range(bonds))
    assert_matrix(model, restricted(expected, 6, None))


def test_quantum_sun():
    random = np.random.default_rng(9)  # drawn in the order that the docs give
    fields = 1 + random.uniform(-0.5, 0.5, 4)
    distances = np.arange(4) + random.uniform(-0.2, 0.2, 4) * [0, 1, 1, 1]
    partners, gaussian = random.integers(3, size=4), random.standard_normal((8, 8))
    expected = sparse.kron(sparse.identity(16), (gaussian + gaussian.T) / np.sqrt(2) / 3) + zeeman([0, 0, 0, *fields])
    expected += sum(0.8 ** distances[j] * spin("x", partners[j], 7) @ spin("x", 3 + j, 7) for j in range(4))
    assert_matrix(models.quantum_sun(7, seed=9, alpha=0.8), restricted(expected, 7, None))


@pytest.mark.parametrize(("L", "boundary"), [(4, "periodic"), (4, "open"), (2, "periodic"), (1, "open")])
def test_anderson(L, boundary):
    model = models.anderson(L, 16.5, 1, boundary=boundary)
    forward = np.roll(np.eye(L), 1, axis=0) if boundary == "periodic" else np.eye(L, k=1)
    line, one = -(forward + forward.T), np.eye(L)
    hopping = np.kron(np.kron(line, one), one) + np.kron(np.kron(one, line), one) + np.kron(np.kron(one, one), line)
    assert_matrix(model, hopping + np.diag(np.random.default_rng(1).uniform(-8.25, 8.25, L**3)))


@pytest.mark.parametrize("name", [name for name in NAMED_MODELS if name not in ("kicked-ising", "brickwork")])
def test_every_model_solves_on_the_kernel(name):
    extra = {"bonds": [*LADDER, (5, 6), (6, 7), (7, 8)]} if name == "bond-xxz" else {}
    L = {"anderson": 6, "anderson-rrg": 200, "bose-hubbard": 5, "hubbard": 5, "pxp": 11}.get(name, 9)
    model = NAMED_MODELS[name](L=L, W=2.0, seed=3, **extra)
    pairs = pm.solve(model, 15, method="polfed")
    assert_eigenpairs(pairs, assembled(model), 15)
    assert (pairs.info["model"], pairs.info["model_parameters"]["seed"]) == (name, 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"L": 0}, "L must be a whole number from 1 to 64"),
        ({"L": 8.5}, "L must be"),
        ({"L": 8, "nup": 9}, "nup"),
        ({"L": 8, "W": float("nan")}, "W must be a finite"),
        ({"L": 8, "W": -1}, "W must be"),
        ({"L": 8, "W": 1, "seed": -1}, "seed"),
        ({"L": 8, "delta": float("inf")}, "delta"),
        ({"L": 8, "boundary": "periodc"}, "did you mean periodic"),
        ({"L": 3, "fields": [1, 2]}, "must be 3 real numbers"),
        ({"L": 2, "fields": [1, 2j]}, "must be 2 real numbers"),
        ({"L": 2, "fields": [1, float("nan")]}, "site 1 is nan"),
        ({"L": 2, "W": 1, "fields": [1, 2]}, "either W or fields"),
    ],
)
def test_bad_parameters(settings, message):
    with pytest.raises(pm.InputError, match=message):
        models.xxz(**settings)
