"""What a cluster's environment must not do to a solve."""

import os
import sys
from types import SimpleNamespace

import pytest
from launch import run

from polfed_mpi.parallel import node

MIB = 1 << 20


def test_shared_libraries_count_once_against_a_jobs_memory(monkeypatch):
    memory = SimpleNamespace(rss=120 * MIB, shared=70 * MIB)
    monkeypatch.setattr(node.psutil, "Process", lambda: SimpleNamespace(memory_info=lambda: memory))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    assert node.free_bytes(8) == (500 - 8 * 50 - 70) * MIB


def test_the_command_line_asks_mpi_for_calls_from_the_main_thread_only():
    pytest.importorskip("mpi4py")
    script = """
import sys
from polfed_mpi.cli.main import main
sys.argv[1:] = ["--version"]
try:
    main()
except SystemExit:
    from polfed_mpi.parallel.runtime import MPI
    print(MPI.Query_thread() < MPI.THREAD_MULTIPLE)
"""
    assert run("env", "-u", "MPI4PY_RC_THREAD_LEVEL", sys.executable, "-c", script).stdout.endswith("True\n")


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity") or len(node.usable_cores()) < 2, reason="needs two cores")
def test_openmps_binding_leaves_the_main_thread_its_cores():
    script = """
import os
import polfed_mpi as pm
before = os.sched_getaffinity(0)
pm.solve(pm.models.xxz(8, W=3), 4, method="polfed")
print(os.sched_getaffinity(0) == before)
"""
    assert run("env", "OMP_PROC_BIND=true", sys.executable, "-c", script).stdout == "True\n"
