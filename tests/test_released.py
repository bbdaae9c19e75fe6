"""What a release promised: its files still open, and its names and options still exist.

The files in released/ were written by version 0.1.0, and those in released/0.2.0/ by that version. Add to them, and
never write them anew.
"""

import csv
import inspect
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from floquet_reference import kicked_ising_matrix, phases_of
from launch import polfed
from reference import assert_eigenpairs, assert_nearest, chain

import polfed_mpi as pm
from polfed_mpi.cli.main import command

RELEASED = Path(__file__).with_name("released")
SECOND = RELEASED / "0.2.0"
MEMBERS = {
    "model": ["basis", "fields", "name", "operator", "parameters", "size", "to_scipy"],
    "unitary model": ["__matmul__", "basis", "fields", "has_time_reversal", "name", "parameters", "size"],
    "basis": ["L", "bits_per_site", "expand", "occupations", "plain", "size", "states"],
    "operator": ["adjoint"],
}


def interface():
    """For each public callable its parameters, with `*` before those given by name only; for the rest, its members."""

    def parameters(function):
        return [
            "*" * (each.kind is each.KEYWORD_ONLY)
            + each.name
            + ("" if each.default is each.empty else f"={each.default!r}")
            for each in inspect.signature(function).parameters.values()
        ]

    found = {
        f"polfed-mpi {name}": sorted(opt for each in sub.params for opt in each.opts if opt[0] == "-")
        for name, sub in command.commands.items()
    }
    for module in (pm, pm.models, pm.observables, pm.analysis):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                found[f"{module.__name__}.{name}()"] = parameters(thing)
            elif inspect.isclass(thing):
                members = {*vars(thing), *getattr(thing, "__dataclass_fields__", ())}
                found[f"{module.__name__}.{name}"] = sorted(member for member in members if member[0] != "_")
        found[module.__name__] = sorted(module.__all__)
    # Users are handed these, and never name their classes.
    model = pm.models.xxz(4, 1.0)
    handed = {"model": model, "unitary model": pm.models.kicked_ising(4, 1.0), "basis": model.basis}
    for name, thing in (handed | {"operator": pm.models.Sz(0)}).items():
        found[name] = [member for member in MEMBERS[name] if hasattr(thing, member)]
    return found


@pytest.mark.parametrize("release", [RELEASED, SECOND], ids=["0.1.0", "0.2.0"])
def test_every_released_name_and_option_is_still_there(release):
    now = interface()
    for name, promised in json.loads((release / "interface.json").read_text()).items():
        assert set(promised) <= set(now[name]), name
        if name.endswith("()"):
            positional = [parameter for parameter in promised if parameter[0] != "*"]
            assert now[name][: len(positional)] == positional
            assert all("=" in parameter for parameter in set(now[name]) - set(promised))


def test_todays_result_holds_all_that_a_result_of_version_1_does(tmp_path):
    with h5py.File(RELEASED / "result-v1.h5") as old:
        assert polfed(old.attrs["command"].partition(" ")[2], cwd=tmp_path).returncode == 0
        matrix, levels, vectors = chain(old["fields"][:]), old["eigenvalues"][:], old["eigenvectors"][:].T
        assert old.attrs["format_version"] == 1 and np.abs(matrix @ vectors - vectors * levels).max() < 1e-9
        with h5py.File(tmp_path / "result-v1.h5") as new:
            assert set(old.attrs) <= set(new.attrs) and old.attrs["matrix_checksum"] == new.attrs["matrix_checksum"]
            for name in ("eigenvalues", "fields", "basis_states", "observables/entropy", "observables/sz"):
                np.testing.assert_allclose(new[name][:], old[name][:], rtol=0, atol=1e-8)
            assert all(new[name].shape == old[name].shape for name in ("eigenvectors", "residuals"))


@pytest.mark.ranks(1, 2)
def test_a_checkpoint_of_version_1_resumes(comm, shared_path):
    if comm.rank == 0:
        shutil.copytree(RELEASED / "checkpoint-v1", shared_path / "saved")
    comm.Barrier()
    model = pm.models.xxz(10, 3.0, 1)
    pairs = pm.solve(model, 10, checkpoint=shared_path / "saved")
    assert pairs.info["resumes"] == 1
    assert_eigenpairs(pairs, chain(model.fields), 10)


def test_a_study_of_version_1_is_analyzed_and_extended(tmp_path):
    folder = shutil.copytree(RELEASED / "study-v1", tmp_path / "study")
    assert polfed("analyze --no-figures", folder).returncode == 0
    rows = [
        list(csv.DictReader((place / "summary.csv").read_text().splitlines()))
        for place in (folder, RELEASED / "study-v1")
    ]
    for new, old in zip(*rows, strict=True):
        assert [float(new[name]) for name in ("r", "s_E")] == pytest.approx([float(old[name]) for name in ("r", "s_E")])
    (folder / "study.toml").write_text((folder / "study.toml").read_text().replace("= 5", "= 6"))
    assert "2 realization(s) done, 10 there already" in polfed("sweep", folder / "study.toml", "-o", folder).stdout


@pytest.fixture
def resumed(shared_path, comm):
    def go(name, function, *arguments, **options):
        if comm.rank == 0:
            shutil.copytree(SECOND / name, shared_path / name)
        comm.Barrier()
        result = function(*arguments, checkpoint=shared_path / name, **options)
        assert result.info["resumes"] == 1
        return result

    return go


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_the_bands_checkpoints_resume(resumed):
    model = pm.models.xxz(12, 3.0, 1)
    pairs = resumed("checkpoint-v2-band", pm.solve, model, 10, method="band")
    assert_eigenpairs(pairs, chain(model.fields), 10)
    circuit = pm.models.kicked_ising(10, 2.0, 1)
    phases = resumed("checkpoint-v2-unitary", pm.solve, circuit, 10, 0.3, method="band")
    assert_nearest(phases.values, np.sort(phases_of(kicked_ising_matrix(10, 0.5, 0.5, circuit.fields))), 0.3, 10)
    assert "finished_by" not in pairs.info | phases.info


@pytest.mark.ranks(1, 2)
def test_the_checkpoints_of_an_interval_and_a_spectrum_resume(resumed):
    model = pm.models.xxz(10, 3.0, 1)
    levels = np.linalg.eigvalsh(chain(model.fields))
    pairs = resumed("checkpoint-v3-interval", pm.solve, model, interval=(-1, 1), method="polfed")
    np.testing.assert_allclose(pairs.values, levels[np.abs(levels) <= 1], rtol=0, atol=1e-10)
    whole = resumed("checkpoint-v3-spectrum", pm.spectrum, model, method="moments")
    np.testing.assert_allclose(whole.values, levels, rtol=0, atol=1e-9)


def test_the_checkpoint_of_a_finished_solve_gives_its_result(tmp_path):
    shutil.copytree(SECOND / "checkpoint-v3-finished", tmp_path / "saved")
    line = "solve -L 10 -W 3 --seed 1 --nev 10 --vectors --observables sz,entropy --checkpoint saved -o out.h5"
    assert polfed(line, cwd=tmp_path).returncode == 0
    pairs = pm.load(tmp_path / "out.h5")
    assert pairs.info["resumes"] == 1
    assert_eigenpairs(pairs, chain(pairs.fields), 10)
    np.testing.assert_allclose(pairs.observables["sz"], pm.observables.sz(pairs), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("name", "observable"), [("sector", "entropy"), ("interval", "densities"), ("phases", "sz")])
def test_a_result_of_0_2_opens_with_its_model_and_observables(name, observable):
    pairs = pm.load(SECOND / f"result-{name}.h5")
    vectors, is_unitary = np.asarray(pairs.vectors), name == "phases"
    operator = kicked_ising_matrix(6, 0.5, 0.5, pairs.fields) if is_unitary else pairs.model.to_scipy()
    eigenvalues = np.exp(1j * pairs.values) if is_unitary else pairs.values
    assert len(eigenvalues) > 5 and np.abs(operator @ vectors - vectors * eigenvalues).max() < 1e-9
    again = getattr(pm.observables, observable)(pairs)
    np.testing.assert_allclose(pairs.observables[observable], again, rtol=0, atol=1e-12)


def test_a_whole_spectrum_of_0_2_opens():
    whole = pm.load(SECOND / "result-spectrum.h5")
    np.testing.assert_allclose(whole.values, np.linalg.eigvalsh(chain(whole.fields)), rtol=0, atol=1e-9)


def test_a_study_of_version_2_is_read_analyzed_and_extended(tmp_path):
    folder = shutil.copytree(SECOND / "study-v2", tmp_path / "study")
    table = pm.load_study(folder)
    assert len(table["seed"]) == 12 and np.isfinite(np.stack(table["sz"])).all()
    for W, seed, density, values in zip(*map(table.get, ["W", "seed", "energy_density", "eigenvalues"]), strict=True):
        levels = np.linalg.eigvalsh(chain(pm.models.xxz(8, W, int(seed)).fields))
        assert_nearest(values, levels, levels[0] + density * np.ptp(levels), 10)
    assert polfed("analyze --no-figures", folder).returncode == 0
    (folder / "study.toml").write_text((folder / "study.toml").read_text().replace("ions = 3", "ions = 4"))
    assert "4 realization(s) done, 12 there already" in polfed("sweep", folder / "study.toml", "-o", folder).stdout
