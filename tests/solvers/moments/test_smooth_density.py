"""The smooth density of states against exact levels."""

import numpy as np
import pytest
from floquet_reference import free_fermion_phases
from launch import assert_refused, polfed
from reference import free_fermion_levels
from scipy import sparse

import polfed_mpi as pm


def assert_counts(energies, density, levels, share):
    """The levels below the end of each bin."""
    step = energies[1] - energies[0]
    assert np.allclose(np.diff(energies), step, rtol=1e-3, atol=0) and density.min() >= 0
    assert density.sum() * step == pytest.approx(len(levels), rel=1e-3)
    below = np.searchsorted(np.sort(levels), energies + step / 2)
    assert np.abs(np.cumsum(density) * step - below).max() < share * len(levels)


@pytest.mark.parametrize("kind", ["model", "function"])
def test_the_density_of_a_chain(kind):
    model = pm.models.xxz(12, 3, seed=1, delta=0, boundary="open")
    source = model if kind == "model" else model.to_scipy().__matmul__
    assert_counts(*pm.density_of_states(source, size=924, probes=64), free_fermion_levels(model.fields), 0.01)


def test_a_gap_far_from_zero():
    levels = 1e9 + np.r_[np.linspace(0, 1, 300), np.linspace(3, 4, 900)]
    energies, density = pm.density_of_states(sparse.diags(levels).tocsr(), moments=201, points=100)
    assert_counts(energies, density, levels, 0.02)
    assert np.interp(1e9 + np.array([0.5, 2, 3.5]), energies, density) == pytest.approx(
        [300, 0, 900], rel=0.08, abs=0.1
    )


def test_the_density_of_phases():
    phases = np.random.default_rng(0).normal(1.0, 0.4, 200)
    unitary = pm.models.unitary(sparse.diags(np.exp(1j * phases)).tocsr())
    assert_counts(*pm.density_of_states(unitary, probes=64), phases, 0.04)
    model = pm.models.kicked_ising(10, g=0.1, J=0.15, fields=np.zeros(10), boundary="open")
    assert_counts(*pm.density_of_states(model, probes=16), free_fermion_phases(10, 0.1, 0.15), 0.03)


@pytest.mark.parametrize("options", [{"moments": 1}, {"points": 2.5}, {"probes": 0}, {"max_memory": "1M"}], ids=str)
def test_bad_requests_for_a_density(options):
    with pytest.raises(pm.InputError, match=next(iter(options)).replace("_", "-")):
        pm.density_of_states(pm.models.xxz(8, 1), **options)


def test_equal_levels_have_no_density():
    with pytest.raises(pm.InputError, match="all levels are equal to 2"):
        pm.density_of_states(2 * np.eye(5))


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_figure(tmp_path):
    finished = polfed("dos -L 12 -W 3 --seed 1 --delta 0 --boundary open -o dos.csv", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    table = np.genfromtxt(tmp_path / "dos.csv", delimiter=",", names=True)
    assert_counts(table["energy"], table["density"], free_fermion_levels(pm.models.xxz(12, 3, 1).fields), 0.01)
    assert (tmp_path / "dos.png").read_bytes().startswith(b"\x89PNG")
    assert_refused(polfed("dos -L 8 -o other.png", cwd=tmp_path), "both the table and the figure")
    assert_refused(polfed("dos -L 8 -o other.csv --figure a.doc", cwd=tmp_path), ".png, .pdf, .svg")
