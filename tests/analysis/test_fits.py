"""Crossings, extrapolations and collapses of synthetic curves: their values, and how often their errors cover."""

import numpy as np
import pytest

from polfed_mpi import analysis
from polfed_mpi.analysis.fits.crossings import find_crossing

W = np.linspace(1, 5, 13)


@pytest.fixture
def noisy():
    """Values with normal noise, and resamples as an ideal bootstrap would give them."""
    random = np.random.default_rng(0)

    def curve(values, noise):
        draws = np.c_[np.zeros(len(values)), random.normal(size=(len(values), 200))] + random.normal(
            size=(len(values), 1)
        )
        draws = np.reshape(values, (-1, 1)) + np.reshape(noise, (-1, 1)) * draws
        return [analysis.Estimate(row[0], row[1:].std(), "", row) for row in draws]

    return curve


def falling(L, W=W):
    return 0.5 - 0.5 * np.tanh((W - 3.1) * L / 16)


def assert_covers(estimates, truth):
    """One error should cover 68% and two 95%; the limits allow three standard deviations of those counts."""
    misses = np.array([abs(found.value - truth) / found.error for found in estimates if found.value is not None])
    assert len(misses) > 0.85 * len(estimates)
    for errors, share in ((1, 0.683), (2, 0.954)):
        assert abs(np.mean(misses < errors) - share) < 3 * np.sqrt(share * (1 - share) / len(misses))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0005, 0.004, 0.012])
def test_the_errors_of_crossings_and_thresholds_cover_the_truth(noisy, noise):
    assert_covers([analysis.crossing(W, noisy(falling(10), noise), noisy(falling(14), noise)) for _ in range(100)], 3.1)
    found = [analysis.threshold_disorder(W, noisy(falling(12), noise), 0.8) for _ in range(100)]
    assert_covers(found, 3.1 - np.arctanh(0.6) * 16 / 12)


def test_the_bootstrap_carries_the_errors_of_realizations_into_a_crossing():
    random = np.random.default_rng(0)

    def measured(L):
        return [analysis.mean_estimate(random.normal(value, 0.04, 100)) for value in falling(L)[3:10]]

    found = [analysis.crossing(W[3:10], measured(10), measured(14)) for _ in range(16)]
    values, errors = np.array([(estimate.value, estimate.error) for estimate in found]).T
    assert values.mean() == pytest.approx(3.1, abs=0.025)
    assert values.std() == pytest.approx(errors.mean(), rel=0.4)


@pytest.mark.parametrize(("points", "true", "chosen"), [(6, 1, 1), (6, 2, 2), (6, 3, 3), (4, 3, 2), (3, 3, 1)])
def test_the_degree_comes_from_the_data_and_leaves_a_point_to_spare(noisy, points, true, chosen):
    x = np.linspace(-1, 1.2, points)
    difference, flat = -np.polyval([0.2, 0.3, 1, 0][3 - true :], x), np.zeros(points)
    fits = [find_crossing(x, noisy(flat, 0.002), noisy(difference, 0.002), False).fit for _ in range(15)]
    assert np.median([fit.degree for fit in fits]) == chosen
    assert np.median([fit.quality.is_poor for fit in fits]) == (chosen < true)


def test_a_grid_too_coarse_for_the_curves_widens_the_error(noisy):
    coarse = np.linspace(2, 4, 4)
    found = analysis.crossing(coarse, noisy(falling(10, coarse), 1e-4), noisy(falling(14, coarse), 1e-4))
    assert "poor fit" in found.note and 0.01 < abs(found.value - 3.1) < found.error


def test_no_crossing_without_support(noisy):
    small = noisy(falling(10), 0.004)
    for larger in (falling(10), falling(10) + 0.1, falling(6)):
        assert "no crossing" in analysis.crossing(W, small, noisy(larger, 0.004)).note
    assert analysis.crossing(W, small, noisy(falling(6), 0.004), rising=True).value == pytest.approx(3.1, abs=0.1)
    coarse, larger = [0, 1, 2, 3, 11, 12], noisy(falling(14), 0.004)
    assert "wide gap" in analysis.crossing(W[coarse], [small[i] for i in coarse], [larger[i] for i in coarse]).note
    assert "three values" in analysis.crossing(W[5:7], small[5:7], larger[5:7]).note


@pytest.mark.parametrize("sign", [1, -1])
def test_the_errors_of_extrapolations_cover_the_truth(noisy, sign):
    L = np.arange(10, 22, 2)
    studies = [(noisy(sign * (5.4 - 40 / L), 0.02), noisy(sign * (0.6 + 0.08 * L), 0.01)) for _ in range(100)]
    assert_covers([analysis.critical_disorder(L, crossings) for crossings, _ in studies], sign * 5.4)
    assert_covers([analysis.meeting_size(L, crossings, L, thresholds) for crossings, thresholds in studies], 50)
    crossings = studies[0][0]
    assert analysis.critical_disorder(L[:2], crossings[:2]).value is None
    assert analysis.meeting_size(L, crossings, L, noisy(sign * (3 + 0.5 * L), 0.01)).value is None


def test_the_errors_of_the_thouless_law_cover_the_truth(noisy):
    L, disorder = np.repeat([12, 14, 16], 4), np.tile([1.0, 2, 3, 4], 3)
    times = 0.05 * L**2 * np.exp(disorder / 0.9)
    scales, omegas = zip(
        *(analysis.thouless_scaling(L, disorder, noisy(times, times / 20)) for _ in range(100)), strict=True
    )
    assert_covers(scales, 0.05)
    assert_covers(omegas, 0.9)
    assert analysis.thouless_scaling(L, disorder, noisy(0.05 * L**2.0, 0.5))[1].value is None
    saturated = np.minimum(times, 300)
    assert "poor fit" in analysis.thouless_scaling(L, disorder, noisy(saturated, saturated / 20))[1].note


SIZES, SWEPT = np.repeat([8, 12, 16, 20], 9), np.tile(np.linspace(1, 5, 9), 4)


def scaling_form(critical=3.1):
    return (1 + np.exp((SWEPT - critical) * SIZES ** (1 / 1.3) / 6)) ** -1.5


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "sign"), [(0.001, 1), (0.01, -1)])
def test_the_errors_of_a_collapse_cover_the_truth(noisy, noise, sign):
    found = [analysis.scaling_collapse(SIZES, SWEPT, noisy(sign * scaling_form(), noise)) for _ in range(40)]
    assert_covers([critical for critical, _ in found], 3.1)
    assert_covers([exponent for _, exponent in found], 1.3)
    assert found[0][1].error < 10 * noise


def test_no_collapse_without_support(noisy):
    for sizes, values, reason in (
        (np.minimum(SIZES, 12), scaling_form(), "three sizes"),
        (SIZES, scaling_form(critical=9), "no crossing"),
    ):
        exponent = analysis.scaling_collapse(sizes, SWEPT, noisy(values, 0.002))[1]
        assert exponent.value is None and reason in exponent.note
    drifting = scaling_form(critical=2 + SIZES**2 / 400)
    assert "poor fit" in analysis.scaling_collapse(SIZES, SWEPT, noisy(drifting, 0.002))[1].note


def test_a_crossing_near_the_end_of_an_uneven_grid(noisy):
    uneven = np.array([2.4, 2.9, 3.4, 3.9, 4.6, 8, 14])
    curves = [(noisy(falling(10, uneven), 0.004), noisy(falling(14, uneven), 0.004)) for _ in range(40)]
    found = [analysis.crossing(uneven, *pair) for pair in curves]
    assert np.mean([abs(estimate.value - 3.1) < 2 * estimate.error < 0.25 for estimate in found]) > 0.85
