"""What a release promised: its files still open, and its names and options still exist.

The files in released/ were written by version 0.1.0. Add to them, and never write them anew.
"""

import csv
import inspect
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import polfed
from reference import assert_eigenpairs, chain

import polfed_mpi as pm
from polfed_mpi.cli.main import command

RELEASED = Path(__file__).with_name("released")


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
    return found


def test_every_released_name_and_option_is_still_there():
    now = interface()
    for name, promised in json.loads((RELEASED / "interface.json").read_text()).items():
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
