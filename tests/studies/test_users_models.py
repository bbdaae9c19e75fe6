"""A study gives a user's model what was typed, and never mixes two Hamiltonians in a folder."""

import errno
import json
import os
import py_compile
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import assert_refused, polfed

import polfed_mpi as pm
from polfed_mpi.cli.model_options import parameter_value
from polfed_mpi.storage.shards import read_shards
from polfed_mpi.studies.dependencies import is_file
from polfed_mpi.studies.schedule import Share
from polfed_mpi.studies.study_file import read_study
from polfed_mpi.studies.sweep import SweepSettings, run_sweep

RELEASED = Path(__file__).parents[1] / "released"
MODEL = "import numpy as np\n{}\ndef build(seed, **given):\n    {}\n    return np.diag(J * np.arange(4.0))\n"


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def go(model="", realizations=2, name="m.py:build"):
        text = f'[model]\nname = "{name}"\n{model}\n[solve]\nnev = "all"\n[ensemble]\nrealizations = {realizations}\n'
        Path("study.toml").write_text(text, "utf-8")
        return run_as_new_process(Path("study.toml"), Path("out"))

    return go


def run_as_new_process(study, folder):
    before = set(sys.modules)
    try:
        return run_sweep(study, folder, SweepSettings(Share(), save_every=0))
    finally:
        for name in set(sys.modules) - before:
            if name.partition(".")[0] in ("units", "deep", "pkg", "scales"):
                del sys.modules[name]
        sys.path_importer_cache.clear()


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def top_levels(folder="out"):
    stored = read_shards(Path(folder), ["eigenvalues"])
    return [level for point in stored.values() for level in point.datasets["eigenvalues"][:, -1]]


def test_values_arrive_as_typed(sweep):
    typed = {
        "J": 1.0, "n": 2, "big": 2**70 + 1, "huge": 1e22, "zero": -0.0, "flag": False, "text": "1.0 \u22122",
        "pairs": [[0, 1.0], [True, "a"]], "fields": 0.5, "bonds": "ladder",
    }  # fmt: skip
    write({"m.py": MODEL.format("J = 1", f"assert repr(sorted(given.items())) == {repr(sorted(typed.items()))!a}")})
    lines = "\n".join(f"{name} = [{json.dumps(value, ensure_ascii=False)}]" for name, value in typed.items())
    assert sweep(lines).done == 2
    assert sweep(lines, 3)[:2] == (2, 1)
    assert polfed("analyze out --no-figures").returncode == 0


def test_a_whole_float_names_the_same_point_and_a_named_model_takes_it_for_an_integer(sweep):
    assert sweep("L = 4.0\nW = 2.0\ndelta = \u22121", name="xxz").done == 2
    assert sweep("L = 4\nW = 2\ndelta = -1.0", name="xxz")[:2] == (2, 0)
    assert list(read_study(Path("study.toml")).points) == ['{"L": 4, "W": 2, "delta": -1}']


def test_a_named_model_takes_lists_in_a_second_pair_of_brackets(sweep):
    sweep("L = 2\nbonds = [[[0, 1, 2.0]]]\nfields = [[0.0, 0.0]]", name="bond-xxz")
    np.testing.assert_allclose(top_levels(), [0.5, 0.5])
    with pytest.raises(pm.InputError, match="second pair"):
        sweep("L = 2\nfields = [0.5, 1.5]", name="xxz")


def test_retyping_a_value_is_refused_only_if_it_changes_the_matrix(sweep):
    write({"m.py": MODEL.format("", "J = np.full(1, given['a'])\n    J[0] = given['b'] / 2")})
    sweep("a = 1\nb = 3")
    assert sweep("a = 1\nb = 3.0", 3)[:2] == (2, 1)
    with pytest.raises(pm.InputError, match=r"a is 1 there and 1\.0 here"):
        sweep("a = 1.0\nb = 3", 4)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0", 1.0), ("1", 1), ("\u22122e3", -2000.0), (str(2**70 + 1), 2**70 + 1), ("false", False), ("True", True),
        ("None", None), ("none", "none"), ("[1, 2.0, true]", [1, 2.0, True]), ("[(0,1),(1,2)]", [(0, 1), (1, 2)]),
        ("'007'", "007"), ('"true"', "true"), ("[old].txt", "[old].txt"), ("(exit())", "(exit())"), ("a=b", "a=b"),
    ],
)  # fmt: skip
def test_values_on_the_command_line(text, value):
    assert repr(parameter_value(text)) == repr(value)


LOAD_BY_PATH = """import importlib.util as util
spec = util.spec_from_file_location("units", "lib/units.py")
units = util.module_from_spec(spec)
spec.loader.exec_module(units)"""
LOAD_BY_LOADER = """import importlib.machinery, types
units = types.ModuleType("units")
importlib.machinery.SourceFileLoader("units", "lib/units.py").exec_module(units)"""
SOURCES = {
    "import": ("from units import J", "", {}, "units.py"),
    "transitive": ("from units import J", "", {"units.py": "from deep import J"}, "deep.py"),
    "package": ("from pkg import J", "", {"pkg/__init__.py": "from .sub.units import J"}, "pkg/sub/units.py"),
    "in a function": ("", "from units import J", {}, "units.py"),
    "seldom reached": ("J = 1.5", "if seed == 7: import pkg.a", {"pkg/a.py": "from . import units"}, "pkg/units.py"),
    "by name": ("import importlib", "J = importlib.import_module('un' + 'its').J", {}, "units.py"),
    "on another path": ("import sys\nsys.path.append('lib')\nfrom units import J", "", {}, "lib/units.py"),
    "by path": (LOAD_BY_PATH, "J = units.J", {}, "lib/units.py"),
    "by loader": (LOAD_BY_LOADER, "J = units.J", {}, "lib/units.py"),
    "data": ("", "J = float(np.loadtxt('data/J.txt', usecols=2))", {}, "data/J.txt"),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_an_edit_to_what_the_model_reads_is_refused_until_it_is_undone(sweep, kind):
    top, inside, others, edited = SOURCES[kind]
    write({"m.py": MODEL.format(top, inside), **others, edited: "J = 1.5\n", "unrelated.py": ""})
    sweep()
    write({edited: "J = 2.5\n"})
    with pytest.raises(pm.InputError, match=f"{edited} has changed"):
        sweep(realizations=4)
    write({edited: "J = 1.5\n", "unrelated.py": "x = 1"})
    assert sweep(realizations=4)[:2] == (2, 2) and top_levels() == [4.5] * 4


@pytest.mark.parametrize("kind", [kind for kind in SOURCES if kind not in ("seldom reached", "data")])
def test_stale_bytecode_is_not_trusted(sweep, kind):
    top, inside, others, edited = SOURCES[kind]
    write({"m.py": MODEL.format(top, inside), **others, edited: "J = 1.5\n"})
    py_compile.compile(edited, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    before = Path(edited).stat()
    write({edited: "J = 2.5\n"})
    os.utime(edited, ns=(before.st_atime_ns, before.st_mtime_ns))
    sweep()
    assert top_levels() == [7.5] * 2


def test_field_files_may_be_added_but_not_edited(sweep):
    write({"a.txt": "1 2", "b.txt": "3 4"})
    sweep('L = 2\nfields = "a.txt"', name="xxz")
    assert sweep('L = 2\nfields = ["a.txt", "b.txt"]', name="xxz")[:2] == (2, 2)
    write({"b.txt": "3 5"})
    with pytest.raises(pm.InputError, match=r"b\.txt has changed"):
        sweep('L = 2\nfields = ["a.txt", "b.txt"]', name="xxz")


@pytest.mark.parametrize(("kind", "read_once"), [("data", False), ("by path", False), ("import", True)])
def test_an_edit_during_the_sweep_reaches_no_result(sweep, monkeypatch, kind, read_once):
    from polfed_mpi.storage.shards import ShardWriter

    top, inside, _, edited = SOURCES[kind]
    write({"m.py": MODEL.format(top, inside), edited: "J = 1.0\n"})
    add = ShardWriter.add
    monkeypatch.setattr(ShardWriter, "add", lambda *arguments: (add(*arguments), write({edited: "J = 2.0\n"})))
    if read_once:
        sweep(realizations=3)
    else:
        with pytest.raises(pm.InputError, match=f"{edited} changed while the sweep ran"):
            sweep(realizations=3)
    assert top_levels() == [3] * (3 if read_once else 1)


def test_a_failing_disk_is_not_taken_for_an_edit(tmp_path):
    class Stale(type(tmp_path)):
        def stat(self, **_):
            raise OSError(errno.ESTALE, "Stale file handle")

    with pytest.raises(pm.PolfedError, match="Stale file handle"):
        is_file(Stale(tmp_path, "J.txt"))
    assert not any(is_file(tmp_path / name) for name in ("absent", "a\0b", "x" * 5000, "."))


@pytest.fixture
def old_study(tmp_path):
    folder = shutil.copytree(RELEASED / "study-v1-own-model", tmp_path / "study")
    (folder / "study.toml").write_text(
        (folder / "study.toml").read_text().replace("realizations = 2", "realizations = 3")
    )
    return folder


@pytest.mark.slow
def test_a_study_of_version_1_goes_on_with_the_values_that_its_model_got(old_study):
    finished = polfed("sweep study.toml -o .", cwd=old_study, ranks=2)
    assert "2 realization(s) done, 4 there already" in finished.stdout, finished.stderr
    assert finished.stderr.count("J is 1 there and 1.0 here") == 1
    for key, point in read_shards(old_study, ["seed", "eigenvalues"]).items():
        first = {1: 0, 1.5: 0.75}[json.loads(key)["J"]]  # an array of integers lost the half
        for seed, levels in zip(point.datasets["seed"], point.datasets["eigenvalues"], strict=True):
            fields = np.random.default_rng(seed).uniform(0, 0.1, 4)
            np.testing.assert_allclose(levels, 2 * np.r_[first, json.loads(key)["J"] * np.arange(1, 4)] + fields)


@pytest.mark.slow
def test_an_edit_since_version_1_shows_in_the_levels(old_study):
    (old_study / "scales.py").write_text("UNIT = 2.001\n")
    assert_refused(polfed("sweep study.toml -o .", cwd=old_study), "other levels", "scales.py")


@pytest.mark.slow
def test_a_bond_file_that_version_1_misread_is_not_mixed_with_its_right_reading(tmp_path):
    folder = shutil.copytree(RELEASED / "study-v1-bonds", tmp_path / "study")
    assert_refused(polfed("sweep study.toml -o .", cwd=folder), '"reordered.csv"} now has other levels', "header")
