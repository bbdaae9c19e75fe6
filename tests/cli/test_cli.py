"""The command, run as users run it."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import h5py
import numpy as np
import pytest
from launch import ENVIRONMENT, PROGRAM, assert_refused, launcher, polfed
from reference import assert_nearest, chain

from polfed_mpi.parallel import monitor


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(path="out.h5"):
    with h5py.File(path) as file:
        names = [name for name in file if name != "observables"] + [
            f"observables/{name}" for name in file.get("observables", ())
        ]
        return {name: file[name][:] for name in names} | dict(file.attrs)


@pytest.mark.parametrize("ranks", [1, 2])
def test_solve(ranks, tmp_path):
    finished = polfed(
        "solve --model xxz -L 13 -W 3 --seed 1 --nev 50 --target -0.5 --vectors --observables entropy,sz -o out.h5",
        ranks=ranks,
    )
    assert finished.returncode == 0, finished.stderr
    result = stored()
    assert_nearest(result["eigenvalues"], np.linalg.eigvalsh(chain(result["fields"])), -0.5, 50)
    assert (result["eigenvectors"].shape, result["ranks"]) == ((50, 1716), ranks)
    spins = (result["basis_states"].astype(int)[:, None] >> np.arange(13) & 1) - 0.5
    np.testing.assert_allclose(result["observables/sz"], result["eigenvectors"] ** 2 @ spins, atol=1e-13)
    assert result["observables/entropy"].shape == (50,)
    for line in ("order", "products", "worst residual", "orthogonalization", "peak memory"):
        assert finished.stdout.count(line) == 1
    assert "\r" not in finished.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_model_options_and_overwriting(tmp_path):
    fields = np.linspace(-1, 2, 8) ** 2
    np.savetxt("h.txt", fields)
    (tmp_path / "out.h5").write_text("precious")
    line = "solve --model j1j2 -L 8 --fields h.txt --delta 0.3 --j2 0.6 --boundary open --nup 3 --nev 56 -q -o out.h5"
    assert_refused(polfed(line), "exists already", "--overwrite")
    assert (tmp_path / "out.h5").read_text() == "precious"
    finished = polfed(line, "--overwrite")
    assert (finished.returncode, finished.stdout) == (0, "")
    np.testing.assert_allclose(
        stored()["eigenvalues"], np.linalg.eigvalsh(chain(fields, 0.3, 0.6, "open", 3)), atol=1e-12
    )
    assert "eigenvectors" not in stored()


@pytest.mark.slow
def test_a_users_model_exported_and_solved_from_the_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from polfed_mpi.models import Sx, spin_model\n"
        "def free(L, g=1.0):\n"
        "    return spin_model(sum(g * 2**i * Sx(i) for i in range(L)), L)\n"
    )
    model = "--model mine.py:free -L 5 --set g=0.5"
    assert polfed(f"export {model} -o H.mtx", ranks=2).stdout == "wrote H.mtx: 32 rows\n"
    for source in ("--matrix H.mtx", model):
        assert polfed(f"solve {source} --nev 4 -o out.h5 --overwrite", ranks=2).returncode == 0
        np.testing.assert_allclose(stored()["eigenvalues"], [-0.75, -0.25, 0.25, 0.75], atol=1e-12)
    assert json.loads(stored()["model_parameters"])["g"] == 0.5


MISTAKES = {
    "solve -L 10 --nev 5 -o absent/out.h5": "the folder absent does not exist",
    "solve -L 10 --nev 300 -o out.h5": "only 252 levels",
    "solve -L 10 --nev many -o out.h5": "'many' is not a valid integer",
    "solve -L 13 --target 99 -o out.h5": "outside the spectrum",
    "solve -L 10 --fields absent.txt -o out.h5": "cannot read absent.txt",
    "solve --model broken.py:model -L 4 -o out.h5": "broken.py, line 2: ZeroDivisionError",
    "solve -L 10 --nev 5 --checkpoint broken.py -o out.h5": "is a file; name a folder",
    "analyze .": "holds no study.json",
    "plan -L 14 --target 99": "outside the spectrum",
    "solve -L 10 -o .": "is a folder",
    "solve -L 10 -o /proc/out.h5": "cannot write",
    "solve -L 10 --nup 11 -o out.h5": "from 0 to 10",
    "solve -L 10 -W nan -o out.h5": "W must be a finite",
    "solve -L 50 -o out.h5": "rows",
    "solve -L 26 --nev 100000 -o out.h5": "needs about",
    "solve --model xzz -L 10 -o out.h5": "did you mean xxz",
    "solve --model ising -L 6 --delta 1 -o out.h5": "has no parameter delta",
    "solve --model xxz -o out.h5": "missing a required argument: 'L'",
    "solve --model broken.py:modle -o out.h5": "did you mean model",
    "solve --matrix H.mtx -L 4 -o out.h5": "--matrix replaces the model",
    "solve -L 10 --observables sz,entrpy -o out.h5": "did you mean entropy",
    "sweep absent.toml -o out": "cannot read absent.toml",
    "solve -o out.h5": "name a Hamiltonian",
    "export -L 4 -o H.txt": "cannot tell the format",
    "bench --contenders polfed:rank=2": "did you mean ranks",
    "bench --time-cap nan": "finite real number",
    "solve -L 8 -o ''": "the name is empty",
    f"solve -L 8 -o {'x' * 300}": "name too long",
    "solve -L 8 -o out.h5 --time-limit 5": "needs --checkpoint",
    "solve -L 8 -o out.h5 --checkpoint out.h5/saved": "cannot be both",
    "solve -L 8 -o out.h5 --checkpoint saved --time-limit 5hours": "write it like 23:30:00",
    "solve --model broken.py:quits -o out.h5": "line 4: SystemExit",
    "plan -L 20 --model ising --set hx=0 --set J=0": "multiple of the identity",
}


def mistakes(ranks, quick, end=None):
    lines = list(MISTAKES)[:end]
    return [pytest.param(line, ranks, marks=[] if line in lines[:quick] else pytest.mark.slow) for line in lines]


@pytest.mark.parametrize(("line", "ranks"), mistakes(ranks=1, quick=9) + mistakes(ranks=2, quick=1, end=9))
def test_mistakes_get_one_message_and_leave_nothing(tmp_path, line, ranks):
    (tmp_path / "broken.py").write_text("def model(L):\n    return 1 / 0\ndef quits():\n    exit(3)\n")
    assert_refused(polfed(line, ranks=ranks), MISTAKES[line])
    assert [path.name for path in tmp_path.iterdir()] == ["broken.py"]


@pytest.mark.slow
def test_a_crash_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "flaky.py").write_text(
        "import numpy as np\nfrom mpi4py import MPI\nfrom scipy.sparse.linalg import LinearOperator\n"
        "calls = []\n"
        "def apply(block):\n"
        "    calls.append(1)\n"
        "    assert MPI.COMM_WORLD.rank == 0 or len(calls) < 20, 'rank 1 broke'\n"
        "    return np.arange(2000)[:, None] * block\n"
        "def model():\n"
        "    return LinearOperator((2000, 2000), None, matmat=apply, dtype=float)\n"
    )
    finished = polfed("solve --model flaky.py:model -o out.h5", ranks=2, timeout=60)
    assert finished.returncode == 1
    assert "rank 1 broke" in finished.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_progress_bar(ranks):
    screen, terminal = pty.openpty()
    command = [*launcher(ranks), PROGRAM, "solve", "-L", "14", "-W", "3", "-o", "out.h5"]
    with subprocess.Popen(
        command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # the terminal closes
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"\rLanczos" in shown and b" left" in shown


def test_a_batch_log_gets_plain_lines(monkeypatch, capsys):
    import polfed_mpi as pm

    monkeypatch.setattr(monitor, "_LOG_INTERVAL_SECONDS", 0)
    pm.solve(pm.models.xxz(10, 3.0), 10, method="polfed", progress=True)
    log = capsys.readouterr().err
    assert "Lanczos: 8 of about" in log and " left\n" in log and "\r" not in log


@pytest.mark.slow
def test_ctrl_c_stops_cleanly(tmp_path):
    command = [PROGRAM, "solve", "-L", "18", "-W", "3", "-o", "out.h5"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 (background jobs ignore it)
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        next(line for line in process.stderr if line.startswith("a band of"))
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.5)
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=30)[1]
    assert (process.returncode, rest.strip()) == (130, "polfed-mpi: interrupted")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_max_memory_is_honoured():
    line = "solve -L 16 -W 3 --nev 700 -q --overwrite -o out.h5"
    assert polfed(line).returncode == 0
    free = stored()
    limit = (free["peak_memory_bytes"] >> 20) - 25
    assert polfed(line, "--max-memory", f"{limit}M").returncode == 0
    assert stored()["restarts"] > 0 and stored()["peak_memory_bytes"] <= limit << 20
    np.testing.assert_allclose(stored()["eigenvalues"], free["eigenvalues"], rtol=0, atol=1e-11)
