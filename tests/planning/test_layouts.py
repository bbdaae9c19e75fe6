"""Ghost rows between nodes, the layouts that `plan` chooses, and the jobs that it writes."""

import json
import os
import runpy
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import polfed_mpi as pm
from polfed_mpi.cli.plan import plan
from polfed_mpi.filtering.row_parts import widen_to_ranges
from polfed_mpi.models.problem import as_problem
from polfed_mpi.planning.forecast import Forecaster
from polfed_mpi.planning.layouts import best_layout
from polfed_mpi.planning.nodes import Nodes, parse_bandwidth
from polfed_mpi.planning.samples import calibration, stand_in
from polfed_mpi.planning.samples.ghosts import RowSample
from polfed_mpi.solvers.request.costs import Workload
from polfed_mpi.solvers.request.options import Options

GIB, HOUR = 1 << 30, 3600
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module", autouse=True)
def no_timings():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(calibration, "_seconds_for", lambda work, duration: 1e-3)
        patch.setattr(stand_in, "_MOST_ROWS", 5000)
        yield


@pytest.fixture(scope="module")
def l26(no_timings):
    """With the speeds of docs/reference/performance.md."""
    model, options = pm.models.xxz(26, 3.0, 1), Options(nev=2000)
    steps = dict.fromkeys((False, True), 1.56e-9 * model.size)
    work = Workload(as_problem(model), options, 1)
    speeds = replace(calibration.calibrate(model, work), step=steps, product=0.1, flop=2.5e-11, projection=0.02)
    return Forecaster(work.problem, options, speeds, 117 << 20, Nodes(4, 64, 240 * GIB))


@pytest.mark.parametrize(("parts", "on_nodes"), [(16, [4] * 4), (6, [4, 4, 4]), (4, [8, 4])])
def test_sampled_ghosts_are_those_that_the_kernel_fetches(parts, on_nodes):
    model = pm.models.xxz(18, 3.0, 1)
    matrix, offsets = model.to_scipy(), np.arange(parts + 1) * model.size // parts
    groups, total, crossing = np.repeat(np.arange(len(on_nodes)), on_nodes).reshape(-1, parts), 0, 0
    for part in range(parts):
        read = np.unique(matrix[offsets[part] : offsets[part + 1]].indices)
        fetched = widen_to_ranges(read[(read < offsets[part]) | (read >= offsets[part + 1])], offsets)
        owners = np.searchsorted(offsets, fetched, side="right") - 1
        total += len(fetched)
        crossing += np.mean([(node_of[owners] != node_of[part]).sum() for node_of in groups])
    ghosts = RowSample(model.rows_at, model.size, model.nonzeros).ghosts(parts, on_nodes)
    assert (ghosts.total, ghosts.crossing) == pytest.approx((total, crossing), rel=0.05)


@pytest.mark.slow
def test_a_grid_across_nodes_pays_for_the_network(l26):
    def forecast(grid, network):
        nodes = replace(l26.nodes, network_bandwidth=network, memory_bandwidth=1e15)
        return replace(l26, options=Options(nev=2000, grid=grid, block_size=16), nodes=nodes).forecast(16, 16)

    across, inside = forecast("16x1", 12.5e9), forecast("4x4", 12.5e9)
    assert across.network_bytes == pytest.approx(1.9 * 8 * l26.problem.size * across.matvecs, rel=0.06)
    assert across.limited_by == "network" and across.seconds > across.network_bytes / 4 / 12.5e9 > 50 * HOUR
    assert inside.limited_by == "cores" and inside.network_bytes < across.network_bytes / 1000
    assert forecast("16x1", 1.25e9).seconds > 8 * across.seconds
    assert forecast("4x4", 1.25e9).seconds < 1.1 * inside.seconds


@pytest.mark.slow
def test_a_full_node_is_bound_by_its_memory(l26):
    best = best_layout(l26)
    assert (best.method, best.grid, best.block_size, best.threads) == ("band", "1x16", 64, 16)
    least_bytes = 3 * 8 * l26.problem.size * best.matvecs  # two vectors are read, and one is written
    assert best.limited_by == "memory bandwidth" and best.seconds > least_bytes / (4 * 200e9)
    faster = replace(l26, nodes=replace(l26.nodes, memory_bandwidth=400e9)).forecast(16, 16)
    assert faster.filter_seconds == pytest.approx(best.filter_seconds / 2, rel=0.02)


def test_entanglement_takes_memory_on_every_rank_and_so_calls_for_threads(l26):
    tight = replace(l26, options=Options(nev=100), nodes=Nodes(1, 64, 64 * GIB))
    measuring = replace(tight, observables=["ipr", "entropy"])
    whole_vectors = 64 * 8 * l26.problem.size
    assert tight.forecast(64, 1).fits and not measuring.forecast(64, 1).fits
    assert measuring.forecast(64, 1).memory_bytes > 10 * whole_vectors
    assert best_layout(measuring).threads > 1
    assert replace(tight, observables=["ipr"]).forecast(4, 16) == tight.forecast(4, 16)


def planned(line, *words):
    outcome = CliRunner().invoke(plan, [*line.split(), *words])
    if outcome.exception:
        raise outcome.exception
    return outcome.stdout


@pytest.mark.parametrize("wanted", ["-L 20 -W 3 --spectrum", "--model kicked-ising -L 16 -W 2 --spectrum"])
def test_moments_stay_on_one_node_if_the_network_is_slow(wanted):
    line = f"{wanted} --nodes 4 --cores-per-node 2 --memory-per-node 8G --network-bandwidth 1Mbit/s --json"
    facts = json.loads(planned(line))
    assert (facts["nodes_needed"], facts["network_bytes"]) == (1, 0)


def test_a_small_matrix_gets_few_cores():
    facts = json.loads(planned("-L 14 -W 3 --nev 50 --cores-per-node 128 --memory-per-node 240G --json"))
    assert facts["ranks"] * facts["threads"] <= 3


def test_a_basis_beyond_petscs_indices_is_refused_before_any_timing(monkeypatch):
    if np.dtype(pytest.importorskip("petsc4py.PETSc").IntType).itemsize > 4:
        pytest.skip("this PETSc counts further")
    monkeypatch.setattr(calibration, "middle_block", None)
    with pytest.raises(pm.InputError, match="overflows this PETSc's 32-bit indices"):
        planned("-L 24 -W 3 --nev 1000 --method shift-invert --backend petsc --nodes 4 --memory-per-node 240G")


def arguments_of(script, folder):
    """What the script passes to its launcher."""
    for name, text in {"srun": 'printf "%s\\0" "$@" >arguments', "squeue": "echo 59:00"}.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    threads = script.read_bytes().split(b"--cpus-per-task=")[1].split()[0].decode()
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_CPUS_PER_TASK": threads}
    subprocess.run(["bash", script], cwd=folder, env=environment, check=True, timeout=30)
    return os.fsdecode((folder / "arguments").read_bytes()).split("\0")[3:-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "wanted",
    [
        "-L 16 -W 3 --nev 200 --vectors --observables entropy,ipr",
        "-L 16 -W 3 --interval -0.1 0.1 --set delta=0.5 --set j2=0.1",
        "-L 16 -W 3 --spectrum --checkpoint saved",
        "-L 16 -W 3 --nev 50 --scratch disk --time-limit 5",
        "--model kicked-ising -L 14 -W 2 --nev 50",
        "--model anderson -L 12 -W 16 --nev 20",
        "-L 8 --nev 20",
    ],
)
def test_a_script_runs_what_was_planned(wanted, tmp_path):
    nodes, script = "--nodes 2 --cores-per-node 4 --memory-per-node 8G --json", tmp_path / "job"
    first = json.loads(planned(f"{wanted} {nodes} --script", str(script)))
    command, *arguments = arguments_of(script, tmp_path)
    assert command == first["wanted"].replace("window", "solve").replace("interval", "solve")
    assert f"--nodes={first['node_count']}\n" in script.read_text()
    assert ("--grid" in arguments) == (first["grid"] is not None and "anderson" not in wanted)
    assert ("--checkpoint" in arguments) == ("saved" in wanted or "--time-limit" in wanted)
    same = f"{nodes} --nodes {first['node_count']} --ranks {first['ranks']}" + " --spectrum" * (command == "spectrum")
    again = json.loads(planned(same, *arguments))
    for name in ("size", "nev", "method", "grid", "block_size", "threads", "matvecs", "scratch_bytes", "fits"):
        assert again[name] == first[name]


@pytest.mark.parametrize("text", ["a b$(touch x)`touch x`'\"*RUN", "\n#SBATCH --nodes=9\r\n", "-é\udcff\\", "~"])
def test_users_text_stays_text_in_a_script(text, tmp_path):
    given = ["--petsc-options", "", "-o", text, "--checkpoint", f"{text}1", "--scratch", f"{text}2"]
    fields = tmp_path / f"{text}3"
    fields.write_text("0.5\n" * 12)
    planned("-L 12 --nev 20 --cores-per-node 1 --script", str(tmp_path / "job"), "--fields", str(fields), *given)
    arguments = arguments_of(tmp_path / "job", tmp_path)
    for option, value in [*zip(given[::2], given[1::2], strict=True), ("--fields", str(fields))]:
        assert arguments[arguments.index(option) + 1] == value
    assert not (tmp_path / "x").exists() and b"--nodes=9" not in (tmp_path / "job").read_bytes()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--network-bandwidth 100", "write it like 100Gbit/s"),
        ("--memory-bandwidth 0GB/s", "bandwidth"),
        ("--nodes 2 --ranks 3", "as many ranks on each node"),
        ("--cores-per-node 2 --ranks 2 --threads 2", "need 4 cores"),
        ("--max-memory 1M", "does not fit"),
        ("--save-every 5", "needs --checkpoint"),
    ],
)
def test_no_script_is_written_for_a_job_that_cannot_run(line, cause, tmp_path):
    with pytest.raises(pm.InputError, match=cause):
        planned(f"-L 10 --nev 20 {line} --script", str(tmp_path / "job"))
    assert not list(tmp_path.iterdir())


def test_a_script_replaces_another_only_if_asked_and_then_spares_the_result(tmp_path):
    (script := tmp_path / "job").write_text("mine")
    with pytest.raises(pm.InputError, match="exists already"):
        planned("-L 8 --nev 5 --script", str(script))
    assert "200 GB/s of memory and 100 Gbit/s of network" in planned("-L 8 --nev 5 --overwrite --script", str(script))
    assert "--overwrite" not in arguments_of(script, tmp_path)


def test_bandwidths_are_read_in_bits_or_bytes():
    assert parse_bandwidth("100Gbit/s") == parse_bandwidth("12.5 GB/s") == parse_bandwidth("12500MB") == 12.5e9


@pytest.mark.skipif(not (ROOT / "jobs").exists(), reason="needs the checkout")
def test_the_templates_are_up_to_date():
    for name, job in runpy.run_path(ROOT / "scripts" / "write_templates.py")["TEMPLATES"].items():
        assert (ROOT / "jobs" / f"{name}.sbatch").read_text() == job.text(), "run scripts/write_templates.py"
