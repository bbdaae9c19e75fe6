"""Spaces and sectors from the command line, seen through export."""

import numpy as np
import pytest
from click.testing import CliRunner

import polfed_mpi as pm
from polfed_mpi.cli.export import export
from polfed_mpi.models.matrix_model import read_matrix
from polfed_mpi.models.registry import NAMED_MODELS

CASES = {
    "-L 4 --spin 1 --momentum 2 --parity -1 --spin-flip -1 -o H.petsc": (
        "xxz", {"L": 4, "spin": 1, "momentum": 2, "parity": -1, "spin_flip": -1},
    ),
    "--model bose-hubbard -L 5 --particles 3 -U 2 --set nmax=2 --momentum 1 -o H.npy": (
        "bose-hubbard", {"L": 5, "particles": 3, "U": 2, "nmax": 2, "momentum": 1},
    ),
    "--model hubbard -L 4 --nup 1 --ndown all --momentum -1 -o H.mtx": (
        "hubbard", {"L": 4, "nup": 1, "ndown": "all", "momentum": 3},
    ),
    "--model t-v -L 4 --set symmetries=[([2,3,0,1],1)] -o H.npz": ("t-v", {"L": 4, "symmetries": [([2, 3, 0, 1], 1)]}),
    "--model anderson -L 4 -W 2 --set dimension=2 -o H.npy": ("anderson", {"L": 4, "W": 2, "dimension": 2}),
}  # fmt: skip


@pytest.mark.parametrize("line", CASES)
def test_options_reach_the_model_and_the_file_holds_it(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(export, line.split(), catch_exceptions=False)
    name, parameters = CASES[line]
    expected, path = NAMED_MODELS[name](**parameters).to_scipy().toarray(), line.split()[-1]
    written = np.load(path) if path.endswith(".npy") else read_matrix(path).to_scipy().toarray()
    np.testing.assert_allclose(written, expected, atol=1e-14)


def test_a_dense_export_that_cannot_fit_leaves_nothing(tmp_path):
    with pytest.raises(pm.InputError, match="a dense matrix of 1000000 rows"):
        line = ["--model", "anderson", "-L", "1000000", "--set", "dimension=1", "-o", str(tmp_path / "H.npy")]
        CliRunner().invoke(export, line, catch_exceptions=False)
    assert not list(tmp_path.iterdir())
