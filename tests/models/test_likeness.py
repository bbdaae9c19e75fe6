"""Another processor rounds differently, and that must not make another Hamiltonian."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from floquet_reference import circuit_matrix
from reference import assert_eigenpairs, chain

import polfed_mpi as pm
from polfed_mpi.models.circuits.gates import Gate
from polfed_mpi.models.circuits.time_reversal import symmetric_form
from polfed_mpi.models.likeness import are_alike

FIELDS = pm.models.xxz(8, 3.0, 1).fields
KINDS = {
    "chain": lambda h: pm.models.xxz(8, fields=h),
    "hard wall": lambda h: pm.models.xxz(8, fields=np.r_[1e14, h[1:]]),
    "tiny unit": lambda h: pm.models.spin_model(sum(1e-90 * x * pm.models.Sx(i) for i, x in enumerate(h)), 8),
    "fermions": lambda h: pm.models.fermion_model(sum(x * pm.models.N(i) for i, x in enumerate(h)), 8, 4),
    "anderson": lambda h: pm.models.anderson(2, fields=h),
    "graph": lambda h: pm.models.anderson_rrg(8, fields=h),
    "circuit": lambda h: pm.models.kicked_ising(8, g=0.7, J=0.6, fields=h),
    "unitary": lambda h: pm.models.unitary(np.diag(np.exp(1j * h))),
}


def rounded_otherwise(numbers, seed=0):
    return np.nextafter(numbers, np.random.default_rng(seed).choice([-np.inf, np.inf], len(numbers)))


@pytest.mark.parametrize("kind", KINDS)
def test_rounding_is_alike_and_a_small_change_is_not(kind):
    stored = json.loads(json.dumps(KINDS[kind](FIELDS).likeness()))
    assert are_alike(KINDS[kind](rounded_otherwise(FIELDS)).likeness(), stored)
    for other in FIELDS + 1e-8 * (np.arange(8) == 3), FIELDS[[0, 2, 1, 3, 4, 5, 6, 7]]:
        assert not are_alike(KINDS[kind](other).likeness(), stored)


def test_other_terms_or_another_space_are_not_alike():
    models = [pm.models.xxz(8, fields=FIELDS, **more) for more in ({}, {"nup": 3}, {"boundary": "open"}, {"spin": 1})]
    assert not any(are_alike(models[0].likeness(), other.likeness()) for other in models[1:])


@pytest.mark.ranks(2)
@pytest.mark.parametrize("kind", ["chain", "circuit"])
def test_ranks_may_round_differently(kind, comm):
    mixed = pm.solve(KINDS[kind](rounded_otherwise(FIELDS, comm.rank)), 5, 0.3, method="polfed")
    assert np.allclose(mixed.values, pm.solve(KINDS[kind](FIELDS), 5, 0.3, method="dense").values, rtol=0, atol=1e-11)
    with pytest.raises(pm.InputError, match="different Hamiltonians"):
        pm.solve(KINDS[kind](FIELDS + 1e-8 * comm.rank), 5)


@pytest.mark.parametrize("kind", ["chain", "circuit"])
def test_a_checkpoint_resumes_after_other_rounding(kind, tmp_path):
    pm.solve(KINDS[kind](FIELDS), 5, checkpoint=tmp_path)
    assert pm.solve(KINDS[kind](rounded_otherwise(FIELDS)), 5, checkpoint=tmp_path).info["resumes"] == 1
    with pytest.raises(pm.InputError, match="Hamiltonian differs"):
        pm.solve(KINDS[kind](FIELDS + 1e-8), 5, checkpoint=tmp_path)


def test_so_does_one_of_the_first_release(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released" / "checkpoint-v1", tmp_path / "saved")
    fields = pm.models.xxz(10, 3.0, 1).fields
    with pytest.raises(pm.InputError, match="Hamiltonian differs"):
        pm.solve(pm.models.xxz(10, fields=fields + 1e-9 * np.arange(10)), 10, checkpoint=folder)
    pairs = pm.solve(pm.models.xxz(10, fields=rounded_otherwise(fields)), 10, checkpoint=folder)
    assert pairs.info["resumes"] == 1
    assert_eigenpairs(pairs, chain(fields), 10)


@pytest.mark.parametrize("is_released", [False, True])
def test_a_results_model_is_built_again_on_another_processor(is_released, tmp_path, monkeypatch):
    pm.solve(pm.models.quasiperiodic(8, 2.0, 1), 4).save(tmp_path / "a.h5")
    pairs, cos = pm.load(tmp_path / "a.h5"), np.cos
    if is_released:
        pairs = replace(pairs, info={name: value for name, value in pairs.info.items() if name != "matrix_likeness"})
    monkeypatch.setattr(np, "cos", lambda angles: rounded_otherwise(cos(angles)))
    assert pairs.model.checksum() != pairs.info["matrix_checksum"]
    monkeypatch.setattr(np, "cos", lambda angles: cos(angles) + 1e-9)
    with pytest.raises(pm.InputError, match="no longer gives"):
        _ = pairs.model


@pytest.mark.parametrize("kick", [[[0, 1], [-1, 0]], [[0.6, 0.8j], [-0.8j, -0.6]], [[0.6, -0.8], [0.8, 0.6]]])
def test_rounding_does_not_choose_the_symmetric_form(kick):
    """Gates with an eigenvalue −1 or an entry 0 sit on the branch cuts of their roots and angles."""
    random, forms = np.random.default_rng(0), []
    for _ in range(12):
        noise = 2e-16 * random.standard_normal((3, 4, 8)).view(complex)
        gates = [Gate(np.diag([1, 1, 1, -1] + noise[0, 0]), (0, 1))]
        gates += [Gate(kick + noise[1 + site, :2, :2], (site,)) for site in range(2)]
        forms.append(circuit_matrix(2, symmetric_form(gates).gates))
    assert np.abs(np.array(forms) - forms[0]).max() < 1e-13
