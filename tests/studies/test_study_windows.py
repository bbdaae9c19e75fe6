"""Several windows of each realization, and the whole spectra from which they are cut."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from floquet_reference import kicked_ising_matrix
from reference import assert_nearest, chain
from sweeping import CHAIN, rows, sweep

import polfed_mpi as pm
from polfed_mpi.models.spaces.description import described_basis
from polfed_mpi.parallel.stop import StopRequest
from polfed_mpi.solvers.methods import dense
from polfed_mpi.storage.study_plan import read_plan
from polfed_mpi.studies import realization, route, whole_spectrum
from polfed_mpi.studies.schedule import Share
from polfed_mpi.studies.sweep import SweepSettings, run_sweep

RELEASED = Path(__file__).parents[1] / "released"
KICKED = {"name": "kicked-ising", "L": 7, "W": 2.0}


def exact(row):
    return np.linalg.eigh(chain(pm.models.xxz(int(row["L"]), row["W"], int(row["seed"])).fields))


def refuse_spectra(monkeypatch):
    """Returns the list of the attempts."""
    solve, attempts = realization.solve_problem, []

    def refusing(problem, options, **rest):
        if not options.is_spectrum:
            return solve(problem, options, **rest)
        attempts.append(options)
        raise pm.SolverError("too many copies")

    monkeypatch.setattr(realization, "solve_problem", refusing)
    return attempts


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: (calls.append(given), function(*given, **named))[1])
    return calls


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["auto", "polfed"])
def test_energy_density_is_an_axis_along_which_the_disorder_stays(shared_path, comm, method, monkeypatch):
    reductions = counted(monkeypatch, whole_spectrum, "Tridiagonalized")
    solve = {"energy_density": [0.2, 0.5, 1], "observables": ["ipr"], "method": method}
    assert sweep(shared_path / "out", settings={"group_size": comm.size}, **solve)[:3] == (0, 9, [])
    assert comm.allreduce(len(reductions)) == (3 if method == "auto" else 0)
    table = pm.load_study(shared_path / "out")
    assert table["energy_density"].tolist() == [0.2] * 3 + [0.5] * 3 + [1] * 3
    assert set(table["method"]) == {"dense" if method == "auto" else method}
    for row in rows(table):
        levels, vectors = exact(row)
        assert_nearest(row["eigenvalues"], levels, levels[0] + row["energy_density"] * np.ptp(levels), 6)
        own = np.abs(levels[:, None] - row["eigenvalues"]).argmin(axis=0)
        np.testing.assert_allclose(row["ipr"], (vectors[:, own] ** 4).sum(axis=0), atol=1e-7)
    sweep(shared_path / "plain")
    assert table["seed"].tolist() == pm.load_study(shared_path / "plain")["seed"].tolist() * 3


def test_targets_of_all_kinds_are_an_axis_and_one_outside_the_spectrum_fails_alone(tmp_path):
    with pytest.warns(match="first realization has failed"):
        tally = sweep(tmp_path / "out", target=[99.0, -1.5, "middle", "median"])
    assert tally.done == 9 and len(tally.failures) == 3 and "outside the spectrum" in tally.failures[0]
    with pytest.warns(match="3 realization.s. have failed"):
        table = pm.load_study(tmp_path / "out")
    assert table["target"][::3].tolist() == [-1.5, "median", "middle"]
    for row in rows(table):
        levels = exact(row)[0]
        if row["target"] == "median":
            np.testing.assert_allclose(row["eigenvalues"], levels[32:38], atol=1e-12)
        else:
            middle = (levels[0] + levels[-1]) / 2
            assert_nearest(row["eigenvalues"], levels, middle if row["target"] == "middle" else -1.5, 6)


def test_the_one_window_of_an_old_study_becomes_an_axis(tmp_path):
    folder = shutil.copytree(RELEASED / "study-v1", tmp_path / "out")
    before = pm.load_study(folder)
    text = (folder / "study.toml").read_text()

    def go(window):
        (folder / "study.toml").write_text(text.replace("nev = 10", f"nev = 10\n{window}"))
        return run_sweep(folder / "study.toml", folder, SweepSettings(Share()))[:2]

    assert go("energy_density = [0.25, 0.5]") == (10, 10)
    assert go("energy_density = 0.25") == (10, 0)
    with pytest.raises(pm.InputError, match="axis is 'energy_density' there and 'target' here"):
        go("target = [0.0]")
    table = pm.load_study(folder)
    middle = table["energy_density"] == 0.5
    np.testing.assert_array_equal(np.stack(table["eigenvalues"][middle]), np.stack(before["eigenvalues"]))
    np.testing.assert_array_equal(table["seed"][~middle], before["seed"])


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        ({"energy_density": [0.5, 1.5]}, "energy density must"),
        ({"energy_density": [0.5], "target": [0.0]}, "not both"),
        ({"energy_density": []}, "must be a finite number"),
        ({"interval": [0, 1]}, "either an interval or nev"),
        ({"interval": [0, 1], "nev": None, "target": [0, 1]}, "either an interval or a target"),
        ({"model": KICKED, "target": "median"}, "median does not apply to a unitary"),
        ({"model": KICKED, "energy_density": [0.5]}, "energy density does not apply to a unitary"),
        ({"model": CHAIN | {"L": 20}, "target": "median", "observables": ["ipr"]}, "drop the observables"),
        ({"target": [1, 1.0]}, "lists a value twice"),
        ({"method": "moment"}, "did you mean moments"),
        ({"method": "moments", "observables": ["ipr"]}, "finds no eigenvectors"),
        ({"method": "moments", "target": [0, "dos-peak"]}, "neither an interval nor the target dos-peak"),
        ({"method": "moments", "precision": "single"}, "single precision does not apply"),
        ({"method": "moments", "tol": 1e-13}, "tol must"),
        ({"method": "moments", "nev": 71}, "only 70 levels"),
        ({"target": ["midle"]}, "did you mean middle"),
        ({"target": [0, 1], "nev": "all"}, "takes every level"),
        ({"target": [0, 1], "model": CHAIN | {"target": 2}}, "rename the model's"),
    ],
)
def test_a_wrong_axis_or_method_is_refused(tmp_path, solve, message):
    with pytest.raises(pm.InputError, match=message):
        sweep(tmp_path / "out", **solve)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("observables", [[], ["ipr"]])
def test_hard_walls_cost_a_small_study_no_digits(tmp_path, observables):
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef build(seed):\n    order = np.random.default_rng(seed).permutation(40)\n"
        "    H = np.diag((np.arange(40) >= 30) * 1e15) + np.eye(40, k=1) + np.eye(40, k=-1)\n"
        "    return H[order][:, order]\n"
    )
    sweep(tmp_path / "out", {"name": f"{tmp_path}/m.py:build"}, 2, target=0.3, observables=observables)
    for row in rows(pm.load_study(tmp_path / "out")):
        assert_nearest(row["eigenvalues"], 2 * np.cos(np.pi * np.arange(30, 0, -1) / 31), 0.3, 6, 1e-11)


def test_a_huge_offset_costs_the_vectors_no_digits(tmp_path):
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef build(seed):\n"
        "    return np.diag(2.0**40 + np.arange(30) % 7) + np.eye(30, k=1) + np.eye(30, k=-1)\n"
    )
    assert sweep(tmp_path / "out", {"name": "m.py:build"}, 1, observables=["ipr"], target=2.0**40 + 1.3).done == 1
    (row,) = rows(pm.load_study(tmp_path / "out"))
    levels, vectors = np.linalg.eigh(np.diag(np.arange(30) % 7) + np.eye(30, k=1) + np.eye(30, k=-1))
    own = np.sort(np.abs(levels - 1.3).argsort()[:6])
    np.testing.assert_array_equal(row["eigenvalues"], levels[own] + 2.0**40)
    np.testing.assert_allclose(row["ipr"], (vectors[:, own] ** 4).sum(axis=0), atol=1e-9)


def test_all_levels_are_all_of_each_realization_whatever_its_size(tmp_path):
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef build(seed):\n    return np.diag(np.arange(3 + (seed + 2) % 5))\n"
    )
    assert sweep(tmp_path / "out", {"name": "m.py:build"}, 9, nev="all").done == 9
    table = pm.load_study(tmp_path / "out")
    assert [len(levels) for levels in table["eigenvalues"]] == [3 + (int(seed) + 2) % 5 for seed in table["seed"]]
    assert min(map(len, table["eigenvalues"])) < 5 < max(map(len, table["eigenvalues"]))  # the size at seed 0


def test_the_short_cut_through_the_fields_stands_aside_if_it_gives_another_matrix():
    arguments, find = {"L": 6, "W": 2.0}, whole_spectrum.FieldsOnly.if_it_gives
    assert find(pm.models.xxz(6, 2.0, 5), 5, "xxz", arguments) is not None
    assert find(pm.models.xxz(6, 2.0, 5, delta=1 + 1e-9), 5, "xxz", arguments) is None


def test_the_method_that_answered_is_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(route, "check_request", lambda *_: "polfed")
    sweep(tmp_path / "out", realizations=1)
    assert '"method": "polfed"' in (tmp_path / "out" / "study.json").read_text()
    assert pm.load_study(tmp_path / "out")["method"].tolist() == ["dense"]


def test_an_interval_holds_any_number_of_levels_and_takes_an_observable_later(tmp_path):
    study = {"realizations": 6, "nev": None, "interval": [0.0, 0.06]}
    sweep(tmp_path / "out", **study)
    assert sweep(tmp_path / "out", observables=["ipr"], **study)[:3] == (0, 6, [])
    table = pm.load_study(tmp_path / "out")
    assert {0, 1, 2} <= set(map(len, table["eigenvalues"]))
    for row in rows(table):
        levels, vectors = exact(row)
        inside = (levels >= 0) & (levels <= 0.06)
        np.testing.assert_allclose(row["eigenvalues"], levels[inside], atol=1e-12)
        np.testing.assert_allclose(row["ipr"], (vectors[:, inside] ** 4).sum(axis=0), atol=1e-9)
    with pytest.raises(pm.InputError, match="interval is"):
        sweep(tmp_path / "out", observables=["ipr"], **study | {"interval": [0.0, 0.2]})


@pytest.mark.parametrize(
    ("model", "is_short_cut"),
    [
        ({"name": "bose_hubbard", "L": 4, "W": 1.0, "U": 2.0}, True),
        ({"name": "hubbard", "L": 4, "W": 1.0, "U": 2.0}, True),
        ({"name": "xxz", "L": 4, "W": 1.0, "spin": 1}, True),
        ({"name": "xxz", "L": 10, "momentum": 1}, True),
        ({"name": "quasiperiodic", "L": 6, "W": 1.0}, False),
    ],
    ids=lambda value: value["name"] if isinstance(value, dict) else "",
)
def test_every_space_is_swept_and_described(tmp_path, monkeypatch, model, is_short_cut):
    draws = counted(monkeypatch, whole_spectrum.FieldsOnly, "draw")
    assert (
        sweep(
            tmp_path / "out", model | {"name": model["name"].replace("_", "-")}, nev="all", observables=["entropy"]
        ).done
        == 3
    )
    assert bool(draws) == is_short_cut
    arguments = {name: value for name, value in model.items() if name != "name"}
    for row in rows(pm.load_study(tmp_path / "out")):
        built = getattr(pm.models, model["name"])(**arguments, seed=int(row["seed"]))
        levels, vectors = np.linalg.eigh(built.to_scipy().toarray())
        np.testing.assert_allclose(row["eigenvalues"], levels, atol=1e-12)
        assert row["entropy"][0] == pytest.approx(pm.observables.entropy(vectors[:, :1], model=built)[0])
    (facts,) = read_plan(tmp_path / "out")["points"].values()
    assert described_basis(facts["basis"]) == built.basis and facts["complex"] == ("momentum" in model)


@pytest.fixture
def dear_lapack(monkeypatch):
    """So that a small chain goes the way of a large one."""
    monkeypatch.setattr(dense, "_CUBE_FLOPS", 1e15)


@pytest.mark.ranks(1, 2)
def test_whole_spectra_and_medians_come_from_moments_unless_vectors_are_needed(shared_path, comm, dear_lapack):
    for name, solve in {"all": {"nev": "all"}, "median": {"target": ["median", 1.0]}}.items():
        assert not sweep(shared_path / name, realizations=1, settings={"group_size": comm.size}, **solve).failures
    (whole,), (near, median) = (rows(pm.load_study(shared_path / name)) for name in ("all", "median"))
    levels = exact(whole)[0]
    assert whole["method"] == median["method"] == "moments"
    np.testing.assert_allclose(whole["eigenvalues"], levels, atol=1e-8)
    np.testing.assert_allclose(median["eigenvalues"], levels[32:38], atol=1e-8)
    assert_nearest(near["eigenvalues"], levels, 1.0, 6)
    assert sweep(shared_path / "all", realizations=1, nev="all", observables=["ipr"])[:3] == (0, 1, [])
    np.testing.assert_allclose(pm.load_study(shared_path / "all")["ipr"][0], (exact(whole)[1] ** 4).sum(axis=0))


def test_a_study_that_names_the_moments_gets_them_and_no_other_method(tmp_path, monkeypatch):
    assert sweep(tmp_path / "out", CHAIN, 1, method="moments", target=[1.0, "median"])[:3] == (0, 2, [])
    near, median = rows(pm.load_study(tmp_path / "out"))
    assert near["method"] == median["method"] == "moments"
    assert_nearest(near["eigenvalues"], exact(near)[0], 1.0, 6)
    np.testing.assert_allclose(median["eigenvalues"], exact(near)[0][32:38], atol=1e-8)
    assert sweep(tmp_path / "phases", KICKED, 1, method="moments").done == 1
    assert pm.load_study(tmp_path / "phases")["method"].tolist() == ["moments"]
    refuse_spectra(monkeypatch)
    with pytest.warns(match="too many copies"):
        assert sweep(tmp_path / "failed", CHAIN, 1, method="moments").done == 0


def test_a_stop_inside_the_moments_is_resumed(tmp_path, dear_lapack, monkeypatch):
    solves, settings = counted(monkeypatch, realization, "solve_problem"), {"checkpoints": tmp_path / "saved"}

    class Stop(StopRequest):
        def check(self, comm):
            if len(solves) == 1 and list(tmp_path.glob("saved/*/*.npz")):
                raise pm.Stopped("enough")

    stopped = sweep(tmp_path / "out", CHAIN, 1, nev="all", settings=settings | {"stop": Stop(), "save_every": 0})
    assert stopped.left == 1
    results = []
    monkeypatch.setattr(realization, "window_of", lambda whole, _: (results.append(whole), whole)[1])
    assert sweep(tmp_path / "out", CHAIN, 1, nev="all", settings=settings).done == 1
    assert results[0].info["resumes"] == 1 and not list(tmp_path.glob("saved/*"))
    (row,) = rows(pm.load_study(tmp_path / "out"))
    np.testing.assert_allclose(row["eigenvalues"], exact(row)[0], atol=1e-8)


def test_windows_are_solved_one_by_one_if_the_moments_that_they_share_fail(tmp_path, dear_lapack, monkeypatch):
    attempts = refuse_spectra(monkeypatch)
    monkeypatch.setattr(route, "check_request", lambda _, options: "moments" if options.is_spectrum else "polfed")
    monkeypatch.setattr(route, "_AROUND_A_SOLVE", 1e3)
    assert sweep(tmp_path / "out", CHAIN, 1, target=[0.0, 1.0])[:3] == (0, 2, []) and len(attempts) == 1
    for row in rows(pm.load_study(tmp_path / "out")):
        assert_nearest(row["eigenvalues"], exact(row)[0], row["target"], 6)
    with pytest.warns(match="too many copies"):
        assert sweep(tmp_path / "all", CHAIN, 1, nev="all").done == 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("first", "then"), [("auto", "polfed"), ("polfed", "auto")])
def test_windows_of_phases_also_across_the_cut_and_with_an_observable_added(shared_path, comm, first, then):
    study = {"model": KICKED, "realizations": 1, "target": [0.3, 3.1], "settings": {"group_size": comm.size}}
    sweep(shared_path / "out", method=first, **study)
    assert sweep(shared_path / "out", method=then, observables=["ipr"], **study)[:3] == (0, 2, [])
    sweep(shared_path / "all", KICKED, 1, nev="all")
    (whole,) = rows(pm.load_study(shared_path / "all"))
    fields = pm.models.kicked_ising(7, 2.0, int(whole["seed"])).fields
    eigenvalues, vectors = np.linalg.eig(kicked_ising_matrix(7, 0.5, 0.5, fields, True))
    np.testing.assert_allclose(whole["eigenvalues"], np.sort(np.angle(eigenvalues)), atol=1e-10)
    for row in rows(pm.load_study(shared_path / "out")):
        own = np.abs(eigenvalues - np.exp(1j * row["target"])).argsort()[:6]
        own = own[np.angle(eigenvalues[own]).argsort()]
        np.testing.assert_allclose(row["eigenvalues"], np.angle(eigenvalues[own]), atol=1e-9)
        np.testing.assert_allclose(row["ipr"], (np.abs(vectors[:, own]) ** 4).sum(axis=0), atol=1e-7)
    assert np.ptp(row["eigenvalues"]) > 6
    assert {facts["values_are"] for facts in read_plan(shared_path / "out")["points"].values()} == {"phases"}
