"""When a checkpoint is saved, on a clock that the test sets."""

from types import SimpleNamespace

import pytest

from polfed_mpi.storage.checkpoints import keeper


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(keeper, "time", clock)
    return clock


def assert_due_after(seconds, pace, clock):
    clock.now += 0.99 * seconds
    assert not pace.is_due(disk_is_busy=False)
    clock.now += 0.02 * seconds
    assert pace.is_due(disk_is_busy=False)


@pytest.mark.parametrize(("held_up", "pause"), [(0.001, 1), (2, 100), (600, 900)])
def test_the_pause_is_fifty_times_the_last_save_within_limits(held_up, pause, clock):
    pace = keeper.Pace(None)
    assert pace.is_due(disk_is_busy=False)
    pace.note_save(held_up)
    assert_due_after(pause, pace, clock)
    assert not pace.is_due(disk_is_busy=True)


def test_a_failed_save_is_tried_again_after_a_minute(clock):
    pace = keeper.Pace(None)
    pace.note_failure()
    assert_due_after(60, pace, clock)


def test_a_fixed_pause_holds_whatever_the_disk_does(clock):
    pace = keeper.Pace(7.0)
    pace.note_save(600)
    assert_due_after(7, pace, clock)
    assert pace.is_due(disk_is_busy=True)
