"""`plan` against real solves, for all but time; `doctor`; and the limits that the environment sets."""

import json
from dataclasses import replace

import numpy as np
import pytest
from kills import result
from launch import PROGRAM, assert_refused, polfed, run
from reference import chain

import polfed_mpi as pm
from polfed_mpi.parallel import launcher, node
from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.planning import doctor
from polfed_mpi.planning.plan import make_plan
from polfed_mpi.planning.report import describe
from polfed_mpi.planning.samples import calibration, stand_in
from polfed_mpi.planning.samples.sampled_spectrum import sample_spectrum
from polfed_mpi.solvers.request.options import Options

GIB = 1 << 30


@pytest.fixture(autouse=True)
def brief_timings(monkeypatch):
    timed = calibration._seconds_for
    monkeypatch.setattr(calibration, "_seconds_for", lambda work, duration: timed(work, 0.01))


def planned(model, ranks=None, nodes=None, cores=None, memory=None, **options):
    return make_plan(model, Options(**options), MPI.COMM_SELF, ranks, nodes, cores, memory)


@pytest.mark.slow
def test_the_plan_of_a_solve_agrees_with_it(tmp_path):
    line = "-L 16 -W 3 --seed 1 --nev 300 -q -o out.h5"
    plan = json.loads(polfed(f"plan {line} --json --ranks 2", cwd=tmp_path).stdout)
    assert not list(tmp_path.iterdir())
    assert polfed(f"solve {line}", ranks=2, cwd=tmp_path).returncode == 0
    solved = result(tmp_path / "out.h5")[1]
    assert (plan["grid"], plan["block_size"]) == (solved["grid"], solved["block_size"])
    assert plan["order"] == pytest.approx(solved["order"], rel=0.05)
    assert plan["matvecs"] == pytest.approx(solved["matvecs"], rel=0.1)
    assert plan["memory_bytes"] == pytest.approx(solved["peak_memory_bytes"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("W", "j2"), [(3.0, 0.0), (1.0, 1.0)])
def test_sampled_rows_give_the_ends_and_the_density_of_the_true_spectrum(W, j2):
    model = pm.models.xxz(13, W, 2, j2=j2)
    levels, sampled = np.linalg.eigvalsh(chain(model.fields, j2=j2)), sample_spectrum(model.rows_at, model.size)
    assert (sampled.lowest, sampled.highest) == pytest.approx((levels[0], levels[-1]), rel=0.02)
    assert sampled.variance == pytest.approx(levels.var(), rel=0.06)
    middle = (levels[0] + levels[-1]) / 2
    assert sampled.radius_holding(middle, 400) == pytest.approx(np.sort(np.abs(levels - middle))[400], rel=0.12)


def test_a_plan_from_part_of_the_matrix_agrees_with_one_from_all_of_it(monkeypatch):
    model = pm.models.xxz(16, 3.0, 1)
    whole = planned(model, nev=200)
    monkeypatch.setattr(stand_in, "_MOST_ROWS", 3000)
    part = planned(model, nev=200)
    assert part.sampled and not whole.sampled
    assert part.forecast.matvecs == pytest.approx(whole.forecast.matvecs, rel=0.06)


@pytest.mark.slow
def test_l26_is_planned_without_its_rows_and_gets_enough_nodes(monkeypatch):
    model, rows = pm.models.xxz(26, 3.0, 1), []
    build = model.rows_at
    monkeypatch.setattr(stand_in, "_MOST_ROWS", 20_000)
    monkeypatch.setattr(model, "rows_at", lambda indices: (rows.append(len(indices)), build(indices))[1])
    plan = planned(model, nodes=1, cores=32, memory=64 * GIB, nev=2000)
    assert sum(rows) < model.size / 20
    assert not plan.forecast.fits and plan.nodes_needed >= 4
    best = plan.suggestion
    assert best.ranks * best.threads == 32 * plan.nodes_needed
    assert 8 * model.size * 2000 < best.memory_bytes <= 64 * GIB * plan.nodes_needed
    text = describe(plan, 86400, 0)
    assert f"--nodes={plan.nodes_needed} " in text and "job(s) of that time limit" in text
    assert "no: too little memory\n" in text and "--cores-per-node" not in text
    assert "32-bit indices" in describe(replace(plan, is_indexable=False), None, 0)


@pytest.mark.slow
def test_a_longer_solve_is_timed_for_longer_up_to_a_limit(monkeypatch):
    def longest_timing(L):
        durations = []
        monkeypatch.setattr(calibration, "_seconds_for", lambda work, duration: durations.append(duration) or 1e-3)
        planned(pm.models.xxz(L, 3.0, 1), nev=200)
        return max(durations)

    monkeypatch.setattr(stand_in, "_MOST_ROWS", 3000)
    assert 0.5 == longest_timing(14) < longest_timing(18) < longest_timing(22) == 10


def test_less_memory_means_restarts_and_other_methods_are_planned_too():
    model = pm.models.xxz(16, 3.0, 1)
    free = planned(model, nev=1000).forecast
    tight = planned(model, nev=1000, max_memory=free.memory_bytes - (70 << 20)).forecast
    assert tight.fits and tight.restarts > free.restarts == 0 and tight.memory_bytes <= free.memory_bytes - (70 << 20)
    here = planned(pm.models.xxz(10, 3.0))
    assert here.forecast.method == "dense" and "as here; for others, give --cores-per-node" in describe(here, None, 0)
    assert "not predicted" in describe(planned(pm.models.anderson(10, 16.0), method="shift-invert"), None, 0)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, None),
        ({"SLURM_MEM_PER_NODE": "2048"}, 2 * GIB),
        ({"SLURM_MEM_PER_NODE": "0"}, None),
        ({"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "6"}, 3 * GIB),
        ({"SLURM_MEM_PER_NODE": "much"}, None),
    ],
)
def test_slurms_memory_is_read(environment, expected):
    assert node.slurm_allocation(environment) == expected


@pytest.mark.ranks(1, 2)
def test_a_solve_beyond_slurms_memory_is_refused(comm, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str((comm.allreduce(node.resident_bytes()) >> 20) + 100))
    with pytest.raises(pm.InputError, match=r"MiB is free within this SLURM job"):
        pm.solve(pm.models.xxz(16, 3.0), 1000)


def test_doctor_reports_once_and_solves():
    pytest.importorskip("petsc4py")
    finished = polfed("doctor", ranks=2)
    assert finished.returncode == 0, finished.stderr
    names = [line[:22].strip() for line in finished.stdout.splitlines()]
    assert all(names.count(name) == 1 for name in ("MPI", "PETSc", "MUMPS", "BLAS", "kernel", "solve by polfed"))
    assert "2 on 1 node(s)" in finished.stdout and "-bit indices" in finished.stdout


def test_doctor_notices_wrong_levels(monkeypatch):
    solve = doctor.solve_problem
    monkeypatch.setattr(
        doctor, "solve_problem", lambda problem, options, **_: solve(problem, Options(nev=options.nev, target=0.4))
    )
    with pytest.raises(pm.SolverError, match="is wrong by"):
        list(doctor.trial(MPI.COMM_SELF))


@pytest.mark.slow
@pytest.mark.parametrize("line", ["doctor", "solve -L 8 --nev 5 -o out.h5"])
def test_a_launcher_of_another_mpi_is_noticed(line, tmp_path):
    """Two processes with the variables that MPICH's mpiexec sets; the library knows nothing of them."""
    pytest.importorskip("mpi4py")
    script = 'for rank in 0 1; do PMI_RANK=$rank PMI_SIZE=2 "$@" & done; wait $!'
    if "Open MPI" not in MPI.get_vendor():
        script = script.replace("PMI_", "OMPI_COMM_WORLD_")
    assert_refused(run("sh", "-c", script, "sh", PROGRAM, *line.split(), cwd=tmp_path), "rank 0 of 1", "2 processes")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("environment", "mismatched"),
    [
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, False),  # a batch script
        ({"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "8"}, True),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1"}, False),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8", "PMI_RANK": "0", "PMI_SIZE": "1"}, False),
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}, True),
    ],
)
def test_only_a_real_launch_counts_as_a_mismatch(environment, mismatched, monkeypatch):
    monkeypatch.setattr(launcher.os, "environ", environment)
    assert bool(launcher.mismatch(1, "an MPI")) == mismatched
    assert launcher.mismatch(8, "an MPI") is None


def test_the_smallest_matrix_is_planned():
    assert planned(pm.models.xxz(1), nev=1, method="polfed").forecast.fits


@pytest.mark.slow
@pytest.mark.parametrize("L", [15, 16])
def test_the_plan_of_the_split_recurrence_agrees_with_it(monkeypatch, L):
    """From a part of the matrix, which cannot show that an odd ring has no two colours."""
    monkeypatch.setattr(stand_in, "_MOST_ROWS", 2000)
    model, options = pm.models.xxz(L, 10.0, 1), {"nev": 60, "tol": 1e-6, "recurrence": "split"}
    plan = planned(model, **options)
    assert plan.sampled and "split recurrence" in describe(plan, None, 0)
    assert plan.forecast.matvecs == pytest.approx(pm.solve(model, **options).info["matvecs"], rel=0.2)
