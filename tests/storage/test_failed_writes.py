"""Every writer, when the system really refuses a write at any point. A mocked error never reaches HDF5 or zipfile."""

import resource
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.slow
def test_a_refused_write_gives_an_error_and_no_crash_traceback_or_draft(tmp_path):
    from launch import run  # not on the path when this file runs as a script

    finished = run(sys.executable, __file__, cwd=tmp_path)  # apart, as the limit holds for the whole process
    assert (finished.returncode, finished.stderr) == (0, "")
    assert finished.stdout.split() == ["result", "shard", "state", "figures", ".npz", ".mtx", ".mtx.gz", ".petsc"]


def writers():
    import polfed_mpi as pm
    from polfed_mpi.analysis.figures import draw_figures
    from polfed_mpi.analysis.findings import findings_of
    from polfed_mpi.files import results
    from polfed_mpi.storage import export, shards
    from polfed_mpi.storage.checkpoints import files as checkpoint_files

    model = pm.models.xxz(10, 3.0, 1)
    pairs = pm.solve(model, 10)

    findings = findings_of(Path(__file__).parents[1] / "released" / "study-v1-own-model", False)

    state = checkpoint_files.StateFile({}, [], {"a": np.eye(9)})

    def shard(folder):
        (folder / "shards").mkdir()
        shards.ShardWriter(folder, 0).add("{}", {"index": 0, "eigenvalues": np.ones(900)})

    yield "result", lambda folder: results.write_result(folder / "a.h5", pairs._contents(), overwrite=False)
    yield "shard", shard
    yield "state", lambda folder: checkpoint_files.write_state(folder, checkpoint_files.encoded(state))
    yield "figures", lambda folder: draw_figures(findings, folder)
    for ending in (".npz", ".mtx", ".mtx.gz", ".petsc"):
        yield ending, lambda folder, ending=ending: export.export_matrix(model, folder / f"a{ending}", False)


def refuse_at_many_points(name, write):
    from polfed_mpi import SolverError

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    Path(name).mkdir()
    write(Path(name))
    largest = max(path.stat().st_size for path in Path(name).rglob("*") if path.is_file())
    for limit in np.linspace(10, largest - 100, 2 if name == "figures" else 25, dtype=int):
        folder = Path(f"{name}-{limit}")
        folder.mkdir()
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            write(folder)
        except SolverError as error:
            assert "File too large" in str(error), error
        else:
            raise AssertionError(f"{name} did not fail at {limit} bytes")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert not list(folder.rglob("*.partial"))


if __name__ == "__main__":
    for name, write in writers():
        refuse_at_many_points(name, write)
        print(name)
