"""The completeness check of a whole spectrum, given lists with levels removed, planted and moved."""

import functools

import numpy as np
import pytest
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi.solvers.methods.moments import recipe, survey
from polfed_mpi.solvers.methods.moments.check import MISFIT, misfit, sums_agree
from polfed_mpi.solvers.methods.moments.measure import Coordinates, Measure
from polfed_mpi.solvers.methods.moments.settled import Levels, Settled, joined
from polfed_mpi.solvers.methods.moments.survey import Survey

COUNT, DEGREE = 300, 1200


@functools.cache
def example(is_mirrored):
    """Levels with their exact moments. Some lie where the circle is folded or cut."""
    random = np.random.default_rng(1)
    angles = random.uniform(0.1, 3.0, COUNT) if is_mirrored else random.uniform(-3, 3, COUNT)
    angles[:2] = (0.004, 3.14) if is_mirrored else (-2.9999, 3.28)
    amplitudes = random.normal(size=(COUNT, 4, 2)) @ [1, 1j] / np.sqrt(2)
    waves = np.exp(1j * np.outer(range(DEGREE + 1), angles))
    moments = np.einsum(
        "kn,nij->kij", waves.real if is_mirrored else waves, amplitudes[:, :, None] * amplitudes[:, None].conj()
    )
    coordinates = Coordinates(4, has_imaginary=True)
    table = coordinates.of(moments)
    return Measure(table.real if is_mirrored else table, coordinates), joined(
        [Levels(angles, np.full(COUNT, 1e-13), amplitudes)]
    )


def traces_of(levels):
    return np.array([np.sum(np.cos(levels.angles) ** power) for power in range(3)])


def judged(levels, is_mirrored=True):
    measure, true = example(is_mirrored)
    found = Settled(is_mirrored, [], [joined([levels])])
    return survey.check_settled(Survey(measure, found, COUNT, 1e-9), traces_of(true)[: 3 if is_mirrored else 1]), found


def moved(levels, index, angle):
    angles = levels.angles.copy()
    angles[index] = angle
    return levels._replace(angles=angles)


@pytest.mark.parametrize("is_mirrored", [True, False])
def test_the_true_list_passes(is_mirrored):
    outcome, _ = judged(example(is_mirrored)[1], is_mirrored)
    assert isinstance(outcome, survey.Complete) and outcome.misfit < 1e-9


@pytest.mark.parametrize("is_mirrored", [True, False])
@pytest.mark.parametrize("index", [0, 150, COUNT - 1])
@pytest.mark.parametrize("fault", ["lost", "doubled", "shifted", "lost, and another planted"])
def test_a_fault_is_found_where_it_is(is_mirrored, index, fault):
    true = example(is_mirrored)[1]
    levels = {
        "lost": true.only(np.arange(COUNT) != index),
        "doubled": true.only(np.r_[:COUNT, index]),
        "shifted": moved(true, index, true.angles[index] + 3e-6),
        "lost, and another planted": moved(true, index, 1.0),
    }[fault]
    outcome, found = judged(levels, is_mirrored)
    assert outcome is None and any(low < true.angles[index] < high for low, high in found.open)
    assert sum(high - low for low, high in found.open) < 0.25
    assert not any(low <= angle < high for low, high in found.open for angle in found.levels.angles)


def test_faults_that_keep_the_count_and_both_traces_are_found():
    measure, true = example(True)
    energies = np.cos(true.angles[100:103])
    turned = np.cross(np.ones(3) / np.sqrt(3), energies) + energies.mean()  # about the axis of their sum
    levels = moved(true, slice(100, 103), np.arccos(turned))
    assert sums_agree(levels, traces_of(true))
    assert misfit(measure, joined([levels])).max() > 100 * MISFIT and judged(levels)[0] is None


def test_a_level_split_in_two_fits_the_moments_and_fails_the_count():
    measure, true = example(True)
    levels = true.only(np.sort(np.r_[:COUNT, 7]))
    levels.amplitudes[7:9] /= np.sqrt(2)
    assert misfit(measure, levels).max() < MISFIT and isinstance(judged(levels)[0], survey.Wider)


@pytest.mark.parametrize("power", [1, 2])
def test_each_trace_counts(power):
    true = example(True)[1]
    assert not sums_agree(true, traces_of(true) + 1e-9 * (np.arange(3) == power))


def sabotaged(monkeypatch, times):
    """A band loses a level and gains one elsewhere, which keeps the count."""
    solve_band, done = recipe.solve_band, []

    def faulty(*arguments):
        values = solve_band(*arguments)
        inner = np.flatnonzero((np.abs(values.places) < 0.1) & (values.errors < 1e-10))
        if len(inner) > 2 and len(done) < times:
            values.places[inner[0]] = values.places[inner[1:3]].mean()
            done.append(True)
        return values

    monkeypatch.setattr(recipe, "solve_band", faulty)
    return done, np.sort(np.random.default_rng(3).normal(size=200))


def test_a_run_mends_what_the_check_finds(monkeypatch):
    done, levels = sabotaged(monkeypatch, 1)
    result = pm.spectrum(sparse.diags(levels).tocsr(), method="moments")
    assert done and result.info["continuations"] and np.abs(result.values - levels).max() < 1e-9


def test_a_run_that_cannot_pass_the_check_gives_no_list(monkeypatch):
    _, levels = sabotaged(monkeypatch, np.inf)
    for module in (recipe, survey):
        monkeypatch.setattr(module, "WIDEST_BLOCK", 4)
    with pytest.raises(pm.SolverError, match="stay doubtful"):
        pm.spectrum(sparse.diags(levels).tocsr(), method="moments")
