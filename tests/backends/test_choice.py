"""Which back end serves, and that a PETSc which cannot is passed over quietly."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from launch import PROGRAM, assert_refused, polfed, run
from reference import PETSc, needs_petsc4py

import polfed_mpi as pm
from polfed_mpi.backends.petsc import stack

MODEL = pm.models.xxz(8, 2.0, 1)


def test_petsc_serves_where_it_imports_and_an_argument_beats_the_variable(monkeypatch):
    monkeypatch.delenv("POLFED_MPI_BACKEND", raising=False)
    pairs = pm.solve(MODEL, 5)
    assert pairs.info["backend"] == ("petsc" if PETSc else "embedded") and pairs.info["backend"] in pairs.report()
    monkeypatch.setenv("POLFED_MPI_BACKEND", "embedded")
    assert pm.solve(MODEL, 5).info["backend"] == "embedded"
    if PETSc:
        assert pm.solve(MODEL, 5, backend="petsc").info["backend"] == "petsc"
    else:
        with pytest.raises(pm.InputError, match=r"was asked for, but .*petsc4py"):
            pm.solve(MODEL, 5, backend="petsc")
    monkeypatch.setenv("POLFED_MPI_BACKEND", "scipy")
    with pytest.raises(pm.InputError, match="POLFED_MPI_BACKEND cannot be 'scipy'"):
        pm.solve(MODEL, 5)


@pytest.mark.slow
def test_petsc_options_are_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr("polfed_mpi.models.problem.sources.assemble", None)
    with pytest.raises(pm.InputError, match="PETSc options need the PETSc back end, but the embedded one was asked"):
        pm.solve(MODEL, 5, backend="embedded", petsc_options="-eps_view", checkpoint=tmp_path / "saved")
    (tmp_path / "study.toml").write_text(
        '[model]\nname = "xxz"\nL = 8\n[solve]\nnev = 5\npetsc_options = "-eps_view"\n[ensemble]\nrealizations = 2'
    )
    for line in ("sweep study.toml -o out", "plan -L 8 --nev 5 --petsc-options=-eps_view"):
        assert_refused(polfed(f"{line} --backend embedded", cwd=tmp_path), "PETSc options need")
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.ranks(2)
def test_ranks_that_ask_for_different_back_ends_are_told(comm):
    with pytest.raises(pm.InputError, match="different back ends: auto and embedded"):
        pm.solve(MODEL, 5, backend=["auto", "embedded"][comm.rank])


def fake_bindings(folder, code):
    for name in ("petsc4py", "slepc4py"):
        (folder / name).mkdir()
        (folder / name / "__init__.py").write_text(code)


@pytest.mark.slow
def test_a_broken_petsc4py_is_silent_until_doctor_is_asked(tmp_path):
    pytest.importorskip("mpi4py")
    fake_bindings(tmp_path, "import sys; print('a page of noise', file=sys.stderr); raise OSError('no libpetsc')")
    broken = "env", "POLFED_MPI_BACKEND=auto", f"PYTHONPATH={tmp_path}", PROGRAM
    finished = run(*broken, "solve", "-L", 8, "--nev", 5, "-q", "-o", tmp_path / "out.h5")
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "not used: petsc4py or slepc4py does not load (no libpetsc)" in run(*broken, "doctor").stdout


@pytest.mark.slow
@needs_petsc4py
@pytest.mark.parametrize(
    ("first", "second", "phrase"),
    [
        ("POLFED_MPI_BACKEND=auto", "PYTHONPATH=.", "not used: on rank 1, petsc4py or slepc4py does not load"),
        ("POLFED_MPI_BACKEND=embedded", "POLFED_MPI_BACKEND=", "embedded (POLFED_MPI_BACKEND=embedded)"),
    ],
    ids=["one rank lacks PETSc", "one rank lacks the variable"],
)
def test_ranks_in_different_environments_agree(tmp_path, first, second, phrase):
    fake_bindings(tmp_path, "raise ImportError('no libpetsc')")
    script = '[ "${OMPI_COMM_WORLD_RANK:-$PMI_RANK}" = 0 ] || shift; exec env "$1" "$0" doctor'
    finished = run("sh", "-c", script, PROGRAM, first, second, ranks=2, cwd=tmp_path, timeout=60)
    assert finished.returncode == 0, finished.stderr
    assert phrase in finished.stdout and "2 on 1 node(s)" in finished.stdout


@pytest.mark.slow
def test_one_rank_may_be_the_first_to_solve():
    """PETSc's start is collective, so it must not wait until then."""
    script = """
from mpi4py import MPI
from polfed_mpi import models, solve
if MPI.COMM_WORLD.rank == 1:
    print(len(solve(models.xxz(8), 5, comm=MPI.COMM_SELF).values))
MPI.COMM_WORLD.Barrier()
"""
    assert run(sys.executable, "-c", script, ranks=2, timeout=60).stdout == "5\n"


def test_an_extension_for_another_mpi_is_recognized_without_loading_it(tmp_path):
    pytest.importorskip("mpi4py")
    extension = tmp_path / "PETSc.so"
    for needed in ("libmpi_other.so.12", "/opt/homebrew/opt/other/lib/libmpi.12.dylib"):
        extension.write_bytes(f"\0MPI_Comm_size\0libpetsc.so.3.18\0{needed}\0libc.so.6\0".encode())
        assert f"another MPI ({needed})" in stack.mpi_conflict(extension)
    extension.write_bytes(b"\0Petsc_MPI_Comm_size\0libpetsc.so.3.18\0")
    assert stack.mpi_conflict(extension) == "was built without MPI"
    # mpi4py's own extension is one that was built on the MPI that runs.
    extension.write_bytes(Path(stack.MPI.__file__).read_bytes())
    assert stack._MPI_LIBRARY.search(extension.read_bytes()) and stack.mpi_conflict(extension) is None


@pytest.mark.skipif(sys.platform != "linux", reason="is about Debian")
def test_the_systems_petsc_needs_the_systems_mpi_and_not_only_its_name(tmp_path, monkeypatch):
    pytest.importorskip("mpi4py")
    (tmp_path / "PETSc.so").write_bytes(Path(stack.MPI.__file__).read_bytes())
    monkeypatch.setattr(stack, "_DEBIANS_ROOT", tmp_path)
    assert "built on the system's MPI, and mpi4py uses /" in stack.mpi_conflict(tmp_path / "PETSc.so")


def test_debians_bindings_are_found_and_a_wrong_numpy_is_named(tmp_path, monkeypatch):
    places = [f"{name}dir/{name}3.18/x-{scalar}" for scalar in ("real", "complex") for name in ("petsc", "slepc")]
    folders = [tmp_path / place / "lib/python3/dist-packages" for place in places]
    for folder, place in zip(folders, places, strict=True):
        (folder / f"{place[:5]}4py").mkdir(parents=True)
    monkeypatch.setattr(stack, "sys", SimpleNamespace(base_prefix="/usr", executable="python"))
    monkeypatch.setattr(stack, "np", SimpleNamespace(__version__="2.1.0"))
    assert stack.debians_folders(tmp_path) == list(map(str, folders[:2]))
    assert "numpy<2" in stack.explain_import(ValueError("numpy.dtype size changed"))
    stack.sys.base_prefix = "/opt/conda"
    assert stack.debians_folders(tmp_path) == []


@pytest.mark.slow
def test_bench_and_plan_say_what_this_installation_lacks(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError")
    alone = "env", f"PYTHONPATH={tmp_path}", "POLFED_MPI_BACKEND=auto", PROGRAM
    table = run(*alone, "bench", "kernel", "-L", 12, "-o", tmp_path / "out").stdout
    assert "| scipy |" in table and "PETSc" not in table
    assert "ranks need mpi4py" in run(*alone, "plan", "-L", 10, "--nev", 5, "--nodes", 2).stdout
