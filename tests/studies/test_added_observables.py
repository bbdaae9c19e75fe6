"""Observables that join a study later, a user's own among them; and the table of a study."""

import json
import shutil
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import polfed, run, signalled
from reference import chain
from sweeping import CHAIN, rows, sweep

import polfed_mpi as pm
from polfed_mpi.models.user_modules import IMPORTED
from polfed_mpi.studies.schedule import Share

RELEASED = Path(__file__).parents[1] / "released"
pytestmark = pytest.mark.filterwarnings("ignore:the sweep goes on")


def assert_right_ipr(table):
    for row in rows(table):
        levels, vectors = np.linalg.eigh(chain(pm.models.xxz(int(row["L"]), row["W"], int(row["seed"])).fields))
        own = np.abs(levels[:, None] - row["eigenvalues"]).argmin(axis=0)
        np.testing.assert_allclose(row["eigenvalues"], levels[own], atol=1e-9)
        np.testing.assert_allclose(row["ipr"], (vectors[:, own] ** 4).sum(axis=0), atol=1e-7)


def shard_bytes(folder):
    return {path: path.read_bytes() for path in folder.glob("shards/*.h5")}


def assert_kept(before, table):
    for name in before:
        np.testing.assert_array_equal(
            np.stack(table[name][table["index"] <= before["index"].max()]), np.stack(before[name])
        )


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("first", "then"), [("dense", "polfed"), ("polfed", "dense")])
def test_an_added_observable_does_only_what_is_missing_and_keeps_what_is_stored(shared_path, comm, first, then):
    folder, windows = shared_path / "out", {"energy_density": [0.3, 0.5], "settings": {"group_size": comm.size}}
    sweep(folder, realizations=2, observables=["entropy"], method=first, **windows)
    before, files = pm.load_study(folder), shard_bytes(folder)
    for expected in ((0, 6, []), (6, 0, [])):
        assert sweep(folder, observables=["ipr", "entropy"], method=then, **windows)[:3] == expected
    table = pm.load_study(folder)
    assert files.items() < shard_bytes(folder).items()
    assert_kept(before, table)
    assert_right_ipr(table)
    entropies = 0
    for path in shard_bytes(folder):
        with h5py.File(path, locking=False) as file:
            entropies += sum(len(group.get("observables/entropy", ())) for group in file.values())
    assert entropies == 6


@pytest.mark.slow
def test_an_observable_joins_a_study_of_version_1_through_a_kill_an_array_and_workers(tmp_path):
    folder = shutil.copytree(RELEASED / "study-v1", tmp_path / "out")
    before, study = pm.load_study(folder), folder / "study.toml"
    study.write_text(study.read_text().replace('["entropy"]', '["entropy", "ipr"]'))
    line = "sweep study.toml -o . --save-every 0 -q --share 0/2"
    killed = signalled(line, "SIGKILL", "polfed_mpi.storage.shards:ShardWriter._write", 4, cwd=folder)
    assert killed.returncode == -signal.SIGKILL
    with pytest.warns(match="7 realization.s. still lack ipr"):
        table = pm.load_study(folder)
    assert sum(np.isnan(cell).all() for cell in table["ipr"]) == 7
    finished = polfed("sweep study.toml -o . --workers 2", cwd=folder)
    assert finished.stdout.startswith("7 realization(s) done, 3 there already"), finished.stderr
    assert json.loads((folder / "study.json").read_text())["format_version"] == 2
    assert_kept(before, table := pm.load_study(folder))
    assert_right_ipr(table)


def test_the_shares_of_an_array_add_an_observable_once(tmp_path):
    sweep(tmp_path / "out", realizations=5)
    done = [sweep(tmp_path / "out", CHAIN, 5, observables=["ipr"], settings={"share": Share(job, 2)}) for job in (1, 0)]
    assert [tally[:2] for tally in done] == [(0, 2), (0, 3)]
    assert_right_ipr(pm.load_study(tmp_path / "out"))


def test_a_tie_at_the_edge_of_the_window_is_settled_as_it_was_stored(tmp_path):
    """Four levels nearest 0 among −3, −2, …, 3 hold either −2 or 2, as rounding has it."""
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef build(seed):\n"
        "    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(41, 41)))[0]\n"
        "    matrix = turn @ np.diag(np.arange(-20.0, 21)) @ turn.T\n    return (matrix + matrix.T) / 2\n"
    )
    study = {"model": {"name": "m.py:build"}, "realizations": 8, "nev": 4, "target": 0.0}
    sweep(tmp_path / "out", **study)
    assert sweep(tmp_path / "out", observables=["ipr"], method="shift-invert", **study)[:3] == (0, 8, [])


def test_nothing_is_added_to_the_levels_of_another_matrix(tmp_path):
    (tmp_path / "m.py").write_text("import numpy as np\ndef build(seed):\n    return np.diag(np.random.random(9))\n")
    sweep(tmp_path / "out", {"name": "m.py:build"})
    tally = sweep(tmp_path / "out", {"name": "m.py:build"}, observables=["ipr"])
    assert tally.done == 0 and len(tally.failures) == 3 and "from its seed alone" in tally.failures[0]


OWN = """import numpy as np
from weights import WEIGHT
def field_and_ipr(pairs):
    vectors = [pairs.whole_vector(index) for index in range(len(pairs.values))]
    return [WEIGHT * pairs.fields[0], *(np.sum(vector**4) for vector in vectors)]
def gap(pairs):
    pairs.values[:] -= pairs.values[0]
    return pairs.values[1]
"""


@pytest.fixture
def own(shared_path, comm):
    """Writes the user's files, and sweeps as a new process would."""

    def go(files=(), **solve):
        for name, text in dict(files).items() if comm.rank == 0 else ():
            (shared_path / name).write_text(text)
        comm.Barrier()
        try:
            return sweep(shared_path / "out", **solve)
        finally:
            sys.modules.pop("weights", None)
            IMPORTED.clear()

    return go


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["dense", "polfed"])
def test_a_users_observable_is_stored_under_its_name(own, shared_path, comm, method):
    study = {"method": method, "settings": {"group_size": comm.size}, "realizations": 2}
    own({"obs.py": OWN, "weights.py": "WEIGHT = 2"}, observables=["obs.py:gap"], **study)
    assert own(observables=["obs.py:gap", "./obs.py:field_and_ipr"], **study)[:3] == (0, 2, [])
    table = pm.load_study(shared_path / "out")
    np.testing.assert_array_equal(table["gap"], np.diff(np.stack(table["eigenvalues"]))[:, 0])
    measured = np.stack(table["field_and_ipr"])
    np.testing.assert_array_equal(measured[:, 0], [2 * pm.models.xxz(8, 2.0, seed).fields[0] for seed in table["seed"]])
    assert_right_ipr(table | {"ipr": measured[:, 1:]})


def test_an_observable_may_be_mended_until_a_value_is_stored_and_not_after(own):
    files, names = {"obs.py": OWN, "weights.py": "WEIGHT = 2", "other.py": OWN + "#"}, {"observables": ["obs.py:gap"]}
    own(files)
    assert "obs.py, line 8: IndexError" in own({"obs.py": OWN.replace("[1]", "[99]")}, **names).failures[0]
    assert own()[:2] == (3, 0)
    assert own(files, **names)[:3] == (0, 3, [])
    for name in ("obs.py", "weights.py"):
        with pytest.raises(pm.InputError, match=f"{name} has changed"):
            own(files | {name: files[name] + "#"}, **names)
    with pytest.raises(pm.InputError, match=r"gap comes from obs\.py"):
        own(files, observables=["other.py:gap"])
    with pytest.raises(pm.InputError, match="list gap too"):
        own()
    with pytest.raises(pm.InputError, match="same name"):
        own(observables=["obs.py:gap", "other.py:gap"])
    assert own(**names)[:2] == (3, 0)


def test_a_study_of_version_1_loads_whole_without_mpi():
    table = pm.load_study(RELEASED / "study-v1")
    assert list(table) == [
        "L", "W", "index", "seed", "eigenvalues", "spectrum_min", "spectrum_max", "worst_residual", "method",
        "seconds", "entropy",
    ]  # fmt: skip
    assert {column.shape for column in table.values()} == {(10,)}
    with h5py.File(next((RELEASED / "study-v1" / "shards").iterdir())) as file:
        for group in file.values():
            own = table["W"] == json.loads(group.attrs["parameters"])["W"]
            for name in ("seed", "eigenvalues", "seconds", "observables/entropy"):
                np.testing.assert_array_equal(np.stack(table[name.rpartition("/")[2]][own]), group[name])
    program = "import sys, polfed_mpi as pm; pm.load_study(sys.argv[1]); print(*sys.modules)"
    modules = run(sys.executable, "-c", program, RELEASED / "study-v1").stdout
    assert "h5py" in modules and "mpi4py" not in modules and "petsc4py" not in modules


def test_parameters_of_any_kind_and_levels_of_any_number_are_flat_columns(tmp_path):
    (tmp_path / "m.py").write_text("import numpy as np\ndef build(seed, n, **_):\n    return np.diag(np.arange(n))\n")
    model = {"name": "m.py:build", "n": [10, 2], "pair": [[1, 2]], "index": ["a", 1.5]}
    sweep(tmp_path / "out", model, 1, nev="all")
    table = pm.load_study(str(tmp_path / "out"))
    assert [(row["model_index"], row["n"], row["pair"], row["index"]) for row in rows(table)] == [
        (index, n, [1, 2], 0) for index in (1.5, "a") for n in (2, 10)
    ]
    assert [levels.tolist() for levels in table["eigenvalues"]] == [[0, 1], list(range(10))] * 2
    with pytest.raises(pm.InputError, match=r"holds no study\.json"):
        pm.load_study(tmp_path)


def test_an_observable_has_the_model_of_its_own_realization(tmp_path):
    (tmp_path / "m.py").write_text(
        "import polfed_mpi as pm\ndef energy(pairs):\n    return pm.observables.expectation(pairs, pairs.model)\n"
    )
    sweep(tmp_path / "out", observables=["m.py:energy"])
    table = pm.load_study(tmp_path / "out")
    np.testing.assert_allclose(np.stack(table["energy"]), np.stack(table["eigenvalues"]), atol=1e-12)


def test_a_model_that_changes_its_list_in_place_gets_a_fresh_one_each_time(tmp_path):
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef build(levels, seed):\n    levels[0] -= 1\n    return np.diag(levels)\n"
    )
    sweep(tmp_path / "out", {"name": "m.py:build", "levels": [[1.0, 2.0, 3.0]]}, nev=3)
    np.testing.assert_allclose(np.stack(pm.load_study(tmp_path / "out")["eigenvalues"]), [[0, 2, 3]] * 3, atol=1e-14)


@pytest.mark.parametrize("name", ["xxz", "kicked-ising"])
def test_an_observable_finds_the_promised_info_of_its_own_window(tmp_path, name):
    keys = "model size nev tol precision options method backend ranks threads versions matvecs total_seconds"
    (tmp_path / "m.py").write_text(
        f"def aim(pairs):\n    [pairs.info[key] for key in {keys.split()}], pairs.report()\n"
        "    return [pairs.info['target'], pairs.info['options']['target']]\n"
    )
    tally = sweep(tmp_path / "out", {"name": name, "L": 6, "W": 1}, target=[-0.5, 0.25], observables=["m.py:aim"])
    assert tally[:3] == (0, 6, [])
    table = pm.load_study(tmp_path / "out")
    np.testing.assert_allclose(np.stack(table["aim"]).T, [table["target"]] * 2, atol=1e-15)
