"""Several processes that cannot talk to each other must not each do the job."""

import shutil
import sys

import pytest
from launch import PROGRAM, assert_refused, run

from polfed_mpi.parallel import launcher
from polfed_mpi.parallel.runtime import MPI

VARIABLES = {
    "Open MPI": "OMPI_COMM_WORLD_RANK=$rank OMPI_COMM_WORLD_SIZE=2",
    "MPICH-style": "PMI_RANK=$rank PMI_SIZE=2",
    "srun": "SLURM_PROCID=$rank SLURM_STEP_NUM_TASKS=2",
    "PMIx": "PMIX_RANK=$rank",
}
STUDY = '[model]\nname = "xxz"\nL = 8\n[solve]\nnev = 5\n[ensemble]\nrealizations = 2'


@pytest.fixture
def without_mpi4py(tmp_path):
    """Runs a command twice, as the launcher would. mpi4py fails as its wheel does where there is no MPI library."""
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('cannot load MPI library')")
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "work").mkdir()

    def start(name, *command):
        script = f'for rank in 1 0; do PYTHONPATH=.. {VARIABLES[name]} "$@" & done; wait $!'
        finished = run("sh", "-c", script, "sh", *command, cwd=tmp_path / "work")
        assert not list((tmp_path / "work").iterdir())
        return finished

    return start


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("Open MPI", "solve -L 8 --nev 5 -o out.h5 --checkpoint saved"),
        ("MPICH-style", "sweep ../study.toml -o out"),
        ("srun", "export -L 8 -o out.mtx"),
        ("PMIx", "solve -L 8 --nev 5 -o out.h5"),
    ],
)
def test_without_mpi4py_a_command_refuses_once(without_mpi4py, name, line):
    assert_refused(without_mpi4py(name, PROGRAM, *line.split()), name, "without mpi4py (cannot load MPI library)")


def test_without_mpi4py_python_refuses_in_each_process(without_mpi4py):
    script = """
import numpy as np, polfed_mpi as pm
for call in (lambda: pm.solve(np.eye(9), 2, checkpoint="saved"), lambda: pm.eigsh(np.eye(9), 2, sigma=0.5)):
    try:
        call()
    except pm.InputError as error:
        print(error)
"""
    assert without_mpi4py("srun", sys.executable, "-c", script).stdout.count("without mpi4py") == 4


def test_under_pmix_the_second_process_reports_a_mismatch(monkeypatch):
    """Nothing tells the first that there are others."""
    verdicts = []
    for rank in "012":
        monkeypatch.setattr(launcher.os, "environ", {"PMIX_RANK": rank})
        verdicts.append((bool(launcher.mismatch(1, "an MPI")), launcher.reports_mismatch()))
    assert [refuses for refuses, _ in verdicts] == [False, True, True]
    assert sum(refuses and speaks for refuses, speaks in verdicts) == 1


def test_open_mpis_launcher_on_the_mpich_wheel_is_refused(tmp_path):
    pytest.importorskip("mpi4py")
    if "pypi.org/p/mpich" not in MPI.Get_library_version() or not shutil.which("mpirun.openmpi"):
        pytest.skip("needs the MPICH wheel, and Debian's Open MPI")
    finished = run("mpirun.openmpi", "-n", 2, PROGRAM, "solve", "-L", 8, "--nev", 5, "-o", "out.h5", cwd=tmp_path)
    assert_refused(finished, "Open MPI's mpirun started 2 processes", "MPICH")
    assert not list(tmp_path.iterdir())
