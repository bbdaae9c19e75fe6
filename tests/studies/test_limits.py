"""A study's size is bounded, and its checks can be stopped."""

import pytest
from sweeping import CHAIN, sweep

import polfed_mpi as pm
from polfed_mpi.studies import sweep as sweeping


@pytest.mark.parametrize(
    ("model", "realizations", "solve", "message"),
    [
        (dict.fromkeys(("W", "delta", "j2", "a", "b"), tuple(range(1000))), 1, {}, "1,000,000,000,000,000 points"),
        ({"W": list(range(1000))}, 1, {"target": list(range(101))}, "101,000 points"),
        ({"W": list(range(11))}, 10**7, {}, "110,000,000 realizations"),
        ({}, 10**7 + 1, {}, "realizations must be"),
        ({"W": 10**400}, 1, {}, "finite number"),
    ],
)
def test_a_study_past_a_limit_is_refused_before_its_folder_is_made(tmp_path, model, realizations, solve, message):
    with pytest.raises(pm.InputError, match=message):
        sweep(tmp_path / "out", CHAIN | model, realizations, **solve)
    assert not (tmp_path / "out").exists()


class StopAtThirdCheck:
    checks = 0

    def check(self, comm):
        self.checks += 1
        if self.checks == 3:
            raise pm.Stopped("stopped by a signal")


@pytest.mark.ranks(1, 2)
def test_a_long_check_says_so_and_can_be_stopped(comm, shared_path, monkeypatch, capsys):
    monkeypatch.setattr(sweeping, "_BRIEF_CHECK_SECONDS", 0)
    settings = {"stop": StopAtThirdCheck(), "verbose": True}
    with pytest.raises(pm.Stopped, match="while checking the model, after 3 of 50 points"):
        sweep(shared_path / "out", CHAIN | {"W": list(range(50))}, settings=settings)
    assert ("checking the model at 50 points" in capsys.readouterr().err) == (comm.rank == 0)
