"""What a cluster's environment must not do to a solve."""

import errno
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from launch import run

from polfed_mpi.parallel import node

MIB = 1 << 20
needs_two_cores = pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(node.usable_cores()) < 2, reason="needs two cores"
)


def test_shared_libraries_count_once_against_a_jobs_memory(monkeypatch):
    memory = SimpleNamespace(rss=120 * MIB, shared=70 * MIB)
    monkeypatch.setattr(node.psutil, "Process", lambda: SimpleNamespace(memory_info=lambda: memory))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    assert node.free_bytes(8) == (500 - 8 * 50 - 70) * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_free_memory_under_a_ulimit_is_what_can_be_allocated(flag):
    script = """
from polfed_mpi.parallel.node import free_bytes
free = free_bytes()
for extra in -(1 << 22), 1 << 22:
    try:
        print(bool(bytes(free + extra)))
    except MemoryError:
        print(False)
"""
    assert run("sh", "-c", f'ulimit {flag} 300000; "$0" -c "$1"', sys.executable, script).stdout == "True\nFalse\n"


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "usage"),
    [
        ("0::/job", "job", "memory.max", "anon 300\nfile 600\nshmem 450\n"),
        ("4:memory:/job", "memory/job", "memory.limit_in_bytes", "shmem 1\ntotal_rss 300\ntotal_shmem 450\n"),
    ],
)
def test_files_on_tmpfs_use_up_a_control_groups_memory(tmp_path, membership, folder, limit, usage):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / folder / limit).write_text("1000\n")
    (tmp_path / folder / "memory.stat").write_text(usage)
    (tmp_path / "cgroup").write_text(membership)
    assert list(node.cgroup_headrooms(tmp_path / "cgroup", tmp_path)) == [250]


def test_a_folder_in_memory_is_known_through_links_and_before_it_exists(tmp_path):
    if "tmpfs" not in {each.fstype for each in psutil.disk_partitions(all=True) if each.mountpoint == "/dev/shm"}:
        pytest.skip("needs a tmpfs")
    (tmp_path / "link").symlink_to("/dev/shm")
    assert node.is_in_memory("/dev/shm") and node.is_in_memory(tmp_path / "link" / "not" / "yet")
    assert not node.is_in_memory("/proc") and not node.is_in_memory(Path("/dev/shm/../../proc/not/yet"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fallocate")
def test_room_is_reserved_or_refused(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        node.reserve_room(file.fileno(), MIB)
        can_reserve = node._fallocate(file.fileno(), 1) == 0
        assert os.fstat(file.fileno()).st_size == MIB * can_reserve
    with (tmp_path / "file").open("rb") as file, pytest.raises(OSError, match=os.strerror(errno.EBADF)):
        node.reserve_room(file.fileno(), MIB)


def test_a_file_system_that_cannot_reserve_room_is_not_written_to(monkeypatch, tmp_path):
    answers = [errno.EOPNOTSUPP, errno.EINTR]  # a signal comes first
    monkeypatch.setattr(node, "_fallocate", lambda *_: answers.pop())
    with (tmp_path / "file").open("wb") as file:
        node.reserve_room(file.fileno(), MIB)
    assert not answers and not (tmp_path / "file").read_bytes()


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


@needs_two_cores
def test_openmps_binding_leaves_the_main_thread_its_cores():
    script = """
import os
import polfed_mpi as pm
before = os.sched_getaffinity(0)
pm.solve(pm.models.xxz(8, W=3), 4, method="polfed", threads=2)
print(os.sched_getaffinity(0) == before)
"""
    assert run("env", "OMP_PROC_BIND=true", sys.executable, "-c", script).stdout == "True\n"


@needs_two_cores
@pytest.mark.parametrize(
    "loading",
    ['library = compiled.load_library("threaded")', 'library = ctypes.CDLL("./threaded.so"); blas.blas_threads(2)'],
    ids=["with a kernel", "with a BLAS"],
)
def test_llvms_openmp_which_binds_at_its_first_call_leaves_them_too(loading, tmp_path):
    source = tmp_path / "threaded.c"
    source.write_text(
        f'#include "{Path(node.__file__).with_name("_processor.h")}"\n'
        'int team(void) { int n = 0; _Pragma("omp parallel num_threads(2) reduction(+ : n)") n++; return n; }'
    )
    build = ("clang", "-fopenmp", "-shared", "-fPIC", source, "-o", source.with_suffix(".so"))
    if not shutil.which("clang") or run(*build).returncode:
        pytest.skip("needs clang and its OpenMP")
    script = f"""
import ctypes, os
from polfed_mpi.parallel import blas, compiled
before = os.sched_getaffinity(0)
{loading}
print(library.team(), os.sched_getaffinity(0) == before)
"""
    assert run("env", "OMP_PROC_BIND=true", sys.executable, "-c", script, cwd=tmp_path).stdout == "2 True\n"
