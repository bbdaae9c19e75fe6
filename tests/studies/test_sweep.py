"""Sweeps: their results, their restarts, and their study files."""

import csv
import json
import signal
import sys

import h5py
import numpy as np
import pytest
from launch import assert_refused, polfed, run, signalled
from matplotlib.figure import Figure
from reference import assert_nearest, chain

import polfed_mpi as pm
from polfed_mpi.analysis.figures import draw_figures
from polfed_mpi.analysis.findings import findings_of
from polfed_mpi.analysis.tables import write_tables
from polfed_mpi.parallel.node import resident_bytes
from polfed_mpi.storage import shards
from polfed_mpi.studies import realization, worker
from polfed_mpi.studies.schedule import Share, deal, interleave, own_indices, parse_share
from polfed_mpi.studies.study_file import read_study
from polfed_mpi.studies.sweep import SweepSettings, run_sweep

STUDY = """
[model]
name = "xxz"
L = [8, 9]
W = [2.0, 3.5]
[solve]
nev = 6
observables = ["entropy"]
[ensemble]
realizations = 5
seed = 1
"""
DATASETS = ["seed", "eigenvalues", "observables/entropy"]


@pytest.fixture
def sweep(comm, shared_path):
    def go(changes=(), folder="out", on=comm, **settings):
        text = STUDY
        for old, new in dict(changes).items():
            assert old in text
            text = text.replace(old, new)
        if on.rank == 0:
            (shared_path / f"{folder}.toml").write_text(text)
        return run_sweep(
            shared_path / f"{folder}.toml", shared_path / folder, SweepSettings(**{"share": Share()} | settings), on
        )

    go.results = lambda folder="out": shards.read_shards(shared_path / folder, DATASETS)
    return go


def assert_same(left, right):
    assert left.keys() == right.keys()
    for key in left:
        np.testing.assert_array_equal(left[key].datasets["seed"], right[key].datasets["seed"])
        for name in DATASETS[1:]:
            np.testing.assert_allclose(left[key].datasets[name], right[key].datasets[name], rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.ranks(1, 2, 3)
def test_any_ranks_groups_and_method_give_the_same_ensemble(sweep, comm, monkeypatch):
    monkeypatch.setattr(worker, "_DRAWN_AHEAD", 3)
    assert sweep()[:3] == (0, 20, [])
    for key, point in sweep.results().items():
        for seed, values in zip(point.datasets["seed"], point.datasets["eigenvalues"], strict=True):
            levels = np.linalg.eigvalsh(chain(pm.models.xxz(**json.loads(key), seed=seed).fields))
            assert_nearest(values, levels, (levels[0] + levels[-1]) / 2, 6)
    seeds = np.concatenate([point.datasets["seed"] for point in sweep.results().values()])
    assert len(set(seeds)) == 20
    sweep({"[solve]": '[solve]\nmethod = "polfed"'}, "grouped", group_size=comm.size)
    assert_same(sweep.results("grouped"), sweep.results())


def test_a_study_grows_and_only_the_missing_is_done(sweep, shared_path):
    sweep({"= 5": "= 2", "[2.0, 3.5]": "2"})
    assert sweep()[:3] == (4, 16, [])
    files = set((shared_path / "out" / "shards").iterdir())
    assert sweep({"= 5": "= { 8 = 3, 9 = 5 }"})[:3] == (16, 0, [])
    assert set((shared_path / "out" / "shards").iterdir()) == files and len(files) == 2
    assert [sweep(folder="shared", share=Share(job, 3)).done for job in (2, 0, 1)] == [6, 7, 7]
    assert_same(sweep.results("shared"), sweep.results())


@pytest.mark.parametrize(
    "change",
    [
        {"seed = 1": "seed = 2"},
        {"nev = 6": "nev = 7"},
        {"xxz": "j1j2"},
        {'["entropy"]': "[]"},
        {"delta = 1": "delta = 0.5"},
    ],
    ids=str,
)
def test_a_conflicting_study_is_refused(sweep, change):
    base = {"[solve]": "delta = 1\n[solve]", "= 5": "= 1"}
    sweep(base)
    with pytest.raises(pm.InputError, match=r"holds another study: \w+ is .* there and .* here"):
        sweep(base | change)


@pytest.mark.ranks(1, 2)
def test_a_failure_is_retried_recorded_and_never_averaged_over(sweep, monkeypatch, shared_path):
    honest = realization.Point.run

    def flaky(point, index, comm, *limits, cautious=False):
        if index == 3 or (index == 1 and not cautious):
            raise pm.SolverError("no luck")
        return honest(point, index, comm, *limits, cautious=cautious)

    with monkeypatch.context() as patch:
        patch.setattr(realization.Point, "run", flaky)
        tally = sweep()
    assert (tally.done, len(tally.failures)) == (16, 4)
    with pytest.raises(pm.SolverError, match=r"4 realization.s. failed.*--allow-failed.*no luck"):
        findings_of(shared_path / "out", allow_failed=False)
    assert [point.failed for point in findings_of(shared_path / "out", allow_failed=True).points] == [1] * 4
    assert sweep()[:3] == (16, 4, [])
    assert [point.realizations for point in findings_of(shared_path / "out", allow_failed=False).points] == [5] * 4


@pytest.mark.slow
def test_a_killed_sweep_goes_on_to_the_same_result(sweep, shared_path):
    sweep({}, "whole")
    line = "sweep whole.toml -o out --save-every 0 -q"
    # In the midst of the eighth save.
    killed = signalled(line, "SIGKILL", "polfed_mpi.storage.shards:ShardWriter._write", 8, cwd=shared_path)
    assert killed.returncode == -signal.SIGKILL
    assert sum(point.pending for point in findings_of(shared_path / "out", False).points) == 13
    assert sweep().found == 7
    assert_same(sweep.results(), sweep.results("whole"))


def test_full_shards_roll_over_and_damage_is_noticed(sweep, monkeypatch, shared_path):
    monkeypatch.setattr(shards, "_SHARD_BYTES", 8000)
    sweep()
    files = sorted(shared_path.glob("out/shards/*"))
    assert 1 < len(files) < 6
    files[0].write_bytes(files[0].read_bytes()[:3000])
    with pytest.raises(pm.InputError, match=f"{files[0].name} is damaged"):
        sweep()
    files[0].unlink()
    assert 0 < sweep().done < 20


@pytest.mark.parametrize("part", ["plan", "shard"])
def test_a_later_format_is_refused_by_every_reader_and_left_alone(sweep, shared_path, part):
    folder, small = shared_path / "out", {"[8, 9]": "8", "[2.0, 3.5]": "2"}
    sweep(small)
    if part == "plan":
        (folder / "study.json").write_text('{"format_version": 3}')
    else:
        with h5py.File(next(folder.glob("shards/*.h5")), "w") as file:
            file.attrs["format_version"] = 3
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    for read in (
        lambda: sweep(small | {"= 5": "= 6"}),
        lambda: pm.load_study(folder),
        lambda: findings_of(folder, True),
    ):
        with pytest.raises(pm.InputError, match="format version 3, and this polfed-mpi reads up to 2; upgrade"):
            read()
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


def harmed(value):
    """Every way to drop one entry of a JSON value, or to put something else in its place."""
    yield from ("text", None, [[]])
    for name, member in value.items() if isinstance(value, dict) else ():
        yield {other: value[other] for other in value if other != name}
        yield from (value | {name: wrong} for wrong in harmed(member))


@pytest.mark.slow
def test_a_damaged_plan_is_refused_or_changes_no_number(sweep, shared_path):
    small, path = {"[8, 9]": "8", "[2.0, 3.5]": "2"}, shared_path / "out" / "study.json"
    sweep(small)
    plan, (expected,) = json.loads(path.read_text()), findings_of(path.parent, False).points
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(json.dumps(plan), encoding)
        assert sweep(small)[:2] == (5, 0)
    refusals = 0
    for wrong in harmed(plan):
        path.write_text(json.dumps(wrong))
        try:
            for point in findings_of(path.parent, False).points:
                assert point.means["s_E"].value == expected.means["s_E"].value
            assert sweep(small)[:2] == (5, 0)
        except pm.InputError as error:
            refusals += "damaged" in str(error)
    assert refusals > 30


@pytest.mark.slow
def test_memory_stays_flat_over_many_polfed_realizations(sweep):
    small = {"[8, 9]": "6", "[2.0, 3.5]": "2", "nev = 6": 'nev = 2\nmethod = "polfed"'}
    sweep(small | {"= 5": "= 30"})
    before = resident_bytes()
    sweep(small | {"= 5": "= 230"})
    assert resident_bytes() - before < 3 << 20


@pytest.mark.slow
def test_the_published_gap_ratios_at_12_sites(sweep, shared_path):
    """J. Šuntajs, repository cost_functions: the 500 central levels of the XXZ ring."""
    sweep(
        {
            "[8, 9]": "12",
            "[2.0, 3.5]": "[2, 3, 4]",
            "nev = 6": 'nev = 500\ntarget = "median"',
            '["entropy"]': "[]",
            "realizations = 5": "realizations = 70",
        }
    )
    found = [point.means["r"] for point in findings_of(shared_path / "out", False).points]
    for estimate, (published, error) in zip(found, [(0.4928, 0.0009), (0.4323, 0.0009), (0.4066, 0.0007)], strict=True):
        assert abs(estimate.value - published) < 3 * np.hypot(estimate.error, error) < 0.02


@pytest.mark.slow
def test_the_commands_from_a_study_file_to_tables_and_figures(tmp_path):
    text = (
        STUDY.replace("[8, 9]", "[6, 8, 10]")
        .replace("[2.0, 3.5]", "[0.5, 1, 2, 3, 5]")
        .replace("nev = 6", 'nev = "all"')
    )
    (tmp_path / "study.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert polfed("sweep study.toml -o out", ranks=2, cwd=tmp_path).stdout.startswith("75 realization(s) done")
    finished = run(sys.executable, "-X", "importtime", "-m", "polfed_mpi", "analyze", "out", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr[-3000:]
    assert "mpi4py" not in finished.stderr and "petsc4py" not in finished.stderr
    assert "W_C from s_E: no number" in finished.stdout
    with (tmp_path / "out" / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:8] == ["model", "L", "W", "realizations", "r", "r_err", "s_E", "s_E_err"]
    data = shards.read_shards(tmp_path / "out", DATASETS)['{"L": 10, "W": 5}'].datasets
    gaps = np.diff(data["eigenvalues"])
    assert float(rows[-1]["r"]) == pytest.approx(
        np.minimum(gaps[:, 1:] / gaps[:, :-1], gaps[:, :-1] / gaps[:, 1:]).mean()
    )
    assert float(rows[-1]["s_E"]) == pytest.approx(data["observables/entropy"].mean() / 2.869162)
    for name in ("against_W", "against_L", "crossings", "form_factor"):
        assert (tmp_path / f"out/figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"out/figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert_refused(polfed("analyze .", cwd=tmp_path), "holds no study.json")


def test_an_analysis_removes_what_the_data_no_longer_support(sweep, shared_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda figure, file, **_: file.write(b"new"))
    folder = shared_path / "out"
    sweep({"[solve]": "delta = [1, 0.5]\n[solve]"})
    (folder / "figures").mkdir()
    outdated = ["form_factor.csv", "figures/against_W.pdf", "figures/form_factor_2.png", "figures/convergence.png"]
    for name in [*outdated, "figures/against_W_2026.png"]:
        (folder / name).write_text("old")
    findings = findings_of(folder, False)
    write_tables(findings, folder)
    assert "figures/against_W_2" in draw_figures(findings, folder / "figures")
    assert not any((folder / name).exists() for name in outdated)
    assert (folder / "figures/against_W_2.png").read_text() == "new"
    assert (folder / "figures/against_W_2026.png").read_text() == "old"


def test_a_users_model_and_its_name_stay_text_in_tables(sweep, shared_path):
    (shared_path / "=cmd.py").write_text(
        "import polfed_mpi as pm\ndef mine(L, W, seed):\n    return pm.models.xxz(L, W, seed)\n"
    )
    sweep({'"xxz"': '"=cmd.py:mine"'})
    write_tables(findings_of(shared_path / "out", False), shared_path / "out")
    assert (shared_path / "out" / "summary.csv").read_text().splitlines()[1].startswith("'=cmd.py:mine,8,2,5,")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"[ensemble]": "[ensamble]"}, "did you mean ensemble"),
        ({"realizations": "realisations"}, "did you mean realizations"),
        ({"observables": "observable"}, "did you mean observables"),
        ({"W =": "w ="}, "did you mean W"),
        ({"name =": "nmae ="}, "did you mean name"),
        ({"entropy": "entorpy"}, "did you mean entropy"),
        ({"nev = 6": 'nev = "papr"'}, "did you mean paper"),
        ({"nev = 6": "nev = 100"}, r'at {"L": 8, "W": 2}: nev is 100'),
        ({"nev = 6": 'nev = 6\ntarget = "median"\nmethod = "polfed"'}, "median.*dense"),
        ({"3.5": "2"}, "lists a value twice"),
        ({"3.5": "nan"}, "finite number"),
        ({"= 5": "= { 8 = 5 }"}, "is given for L = 8"),
        ({"= 5": "= 0"}, "realizations must be"),
        ({'"xxz"': "“xxz”"}, r"line 3.*straight quotes"),
    ],
)
def test_mistakes_in_a_study_are_refused_before_anything_is_written(sweep, shared_path, change, message):
    with pytest.raises(pm.InputError, match=message):
        sweep(change)
    assert not (shared_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_files_saved_on_windows(tmp_path, encoding):
    (tmp_path / "plain").write_text(STUDY)
    (tmp_path / "windows").write_bytes(f"# étude{STUDY}".replace("\n", "\r\n").encode(encoding))
    assert read_study(tmp_path / "windows") == read_study(tmp_path / "plain")


def test_the_shipped_studies_are_valid(pytestconfig):
    studies = [read_study(path) for path in (pytestconfig.rootpath / "jobs").glob("*.toml")]
    assert len(studies) > 5 and all(study.points for study in studies)
    paper = read_study(pytestconfig.rootpath / "jobs" / "quick.toml")
    assert [paper.options(size).nev for size in (70, 252, 924, 12870, 2704156)] == [5, 5, 9, 128, 2000]


def slurm(task, lowest, highest, count):
    return {
        f"SLURM_ARRAY_TASK_{name}": str(value)
        for name, value in {"ID": task, "MIN": lowest, "MAX": highest, "COUNT": count}.items()
    }


def test_shares_of_a_slurm_array():
    assert parse_share(None, {}) == (0, 1)
    assert parse_share(None, slurm(3, 1, 10, 10)) == (2, 10)
    assert parse_share(None, slurm(8, 0, 12, 4)) == (2, 4)
    assert parse_share("1/2", slurm(8, 0, 12, 4)) == (1, 2)
    for text, environment in (("2/2", {}), (None, slurm(1, 0, 7, 3))):
        with pytest.raises(pm.InputError, match="--share"):
            parse_share(text, environment)


@pytest.mark.parametrize("seed", range(10))
def test_work_is_dealt_once_and_evenly(seed):
    random = np.random.default_rng(seed)
    counts = {key: int(random.integers(1, 40)) for key in "abcde"}
    costs, jobs, groups = dict(zip(counts, 10 ** random.uniform(0, 3, 5), strict=True)), *random.integers(1, 6, 2)
    everything = []
    for job in range(jobs):
        missing = {key: list(indices) for key, indices in own_indices(counts, costs, Share(job, jobs)).items()}
        hands = [list(interleave(deal(missing, costs, groups, group))) for group in range(groups)]
        assert np.ptp([sum(costs[key] for key, _ in hand) for hand in hands]) <= max(costs.values()) + 1e-9
        everything += [task for hand in hands for task in hand]
    assert sorted(everything) == [(key, index) for key in counts for index in range(counts[key])]
