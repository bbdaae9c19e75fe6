"""The analysis on sampled random-matrix spectra and on synthetic curves with known answers."""

import functools

import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal
from scipy.optimize import brentq

from polfed_mpi import analysis
from polfed_mpi.analysis.form_factor import first_time_on_ramp


@functools.cache
def goe(count=500, size=400):
    """Dumitriu and Edelman's tridiagonal matrices have the GOE's levels, on a semicircle of radius 2 √size."""
    random = np.random.default_rng(0)
    degrees = np.arange(size - 1, 0, -1)
    return np.array(
        [eigvalsh_tridiagonal(random.normal(0, 2**0.5, size), random.chisquare(degrees) ** 0.5) for _ in range(count)]
    )


def poisson(count=500, size=400):
    return np.sort(np.random.default_rng(1).normal(size=(count, size)))


def test_gap_ratios_by_hand():
    np.testing.assert_allclose(analysis.gap_ratios([0, 1, 3, 3.5]), [0.5, 0.25])
    assert "degenerate" in analysis.mean_gap_ratio([[0, 1, 1, 1]] * 3).note


@pytest.mark.parametrize(("spectra", "known"), [(goe, 0.5307), (poisson, 2 * np.log(2) - 1)])
def test_known_gap_ratios(spectra, known):
    estimate = analysis.mean_gap_ratio(spectra()[:, 100:300])
    assert abs(estimate.value - known) < 3 * estimate.error < 0.004


def test_the_bootstrap_error_is_the_standard_error():
    values = np.random.default_rng(2).normal(5, 2, 400)
    estimate = analysis.mean_estimate(values)
    assert estimate.value == values.mean() and estimate.error == pytest.approx(0.1, rel=0.15)
    assert analysis.mean_estimate([3.0]).error is None


@pytest.mark.parametrize(("levels", "degree"), [(slice(None), 10), (slice(100, 300), 3)])
def test_known_form_factors_and_heisenberg_time(levels, degree):
    tau = np.array([0.08, 0.2, 0.5, 1.0, 2.0])
    measured = analysis.form_factor(analysis.unfold(goe()[:, levels], degree), tau, smoothing=0.1)
    np.testing.assert_allclose(measured, [0.1481, 0.3327, 0.6534, 0.9014, 0.9783], rtol=0.08)
    np.testing.assert_allclose(analysis.goe_form_factor(tau), [0.1481, 0.3327, 0.6534, 0.9014, 0.9783], atol=1e-4)
    np.testing.assert_allclose(
        analysis.form_factor(analysis.unfold(poisson()[:, levels], degree), tau, 0.1), 1, rtol=0.12
    )
    assert analysis.heisenberg_time(goe()[:, levels], degree).value == pytest.approx(2 * 400**0.5, rel=0.005)


def test_smoothing_is_the_mean_of_the_direct_sum():
    unfolded = analysis.unfold(poisson(3), 10)
    for tau in (0.03, 0.4, 2.5):
        direct = analysis.form_factor(unfolded, np.linspace(tau * np.exp(-0.2), tau * np.exp(0.2), 4000)).mean()
        assert analysis.form_factor(unfolded, [tau], 0.2)[0] == pytest.approx(direct, rel=0.01)


def test_the_fit_gives_back_its_parameters_and_time():
    tau = np.geomspace(0.002, 1.5, 60)

    def curve(tau):
        return analysis.goe_form_factor(tau) + 3 * np.exp(-25 * tau**0.6)

    np.testing.assert_allclose(analysis.fit_form_factor(tau, curve(tau)), [3, 25, 0.6], rtol=1e-3)
    exact = brentq(lambda tau: np.log(curve(tau) / analysis.goe_form_factor(tau)) - 0.1, 0.002, 1)
    assert first_time_on_ramp(tau, curve(tau)) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("count", "fitted"), [(500, False), (40, True)])
def test_jittered_goe_levels_give_back_their_thouless_time(count, fitted):
    random, unfolded = np.random.default_rng(3), analysis.unfold(goe()[:count], 10)
    # Shifting levels by a smooth random field u adds (2πτ)² × its power spectrum to K.
    frequencies = np.linspace(0.0005, 0.3, 600)
    excess = 0.6 * np.exp(-((frequencies / 0.06) ** 2)) * (frequencies > 0.012)
    amplitudes = np.sqrt(2 * excess * 0.0005) / (2 * np.pi * frequencies)
    for levels in unfolded:
        weights = amplitudes * (random.normal(size=600) + 1j * random.normal(size=600))
        levels += (np.exp(2j * np.pi * np.outer(levels, frequencies)) @ weights).real
    estimate = analysis.thouless_tau(unfolded)
    assert ("fit" in estimate.note) == fitted
    assert estimate.value == pytest.approx(0.11, abs=0.02 + 2 * estimate.error)


def test_no_thouless_time_without_support():
    for spectra, reason in ((goe(), "levels resolve"), (poisson(), "no GOE ramp"), (goe()[:3], "too few")):
        estimate = analysis.thouless_tau(analysis.unfold(spectra, 10))
        assert estimate.value is None and reason in estimate.note


def noisy(values, noise, seed):
    random = np.random.default_rng(seed)
    return [analysis.mean_estimate(random.normal(value, noise * 10, 100)) for value in values]


W = np.linspace(1, 5, 13)


def falling(L, centre):
    return 0.5 - 0.5 * np.tanh((W - centre) * L / 16)


def test_crossings_come_back_with_honest_errors():
    found = [
        analysis.crossing(W, noisy(falling(10, 3.1), 0.004, seed), noisy(falling(14, 3.1), 0.004, 99 + seed))
        for seed in range(16)
    ]
    values, errors = np.array([(estimate.value, estimate.error) for estimate in found]).T
    assert values.mean() == pytest.approx(3.1, abs=0.015)
    assert values.std() == pytest.approx(errors.mean(), rel=0.4)


def test_no_crossing_without_support():
    small = noisy(falling(10, 3.1), 0.004, 0)
    for larger in (falling(10, 3.1), falling(10, 3.1) + 0.1, falling(6, 3.1)):
        assert analysis.crossing(W, small, noisy(larger, 0.004, 1)).value is None
    coarse, larger = [0, 1, 2, 3, 11, 12], noisy(falling(14, 3.1), 0.004, 1)
    assert "wide gap" in analysis.crossing(W[coarse], [small[i] for i in coarse], [larger[i] for i in coarse]).note
    assert "four values" in analysis.crossing(W[5:8], small[5:8], noisy(falling(14, 3.1), 0.004, 1)[5:8]).note


def assert_recovers(estimate, truth):
    assert abs(estimate.value - truth) < 3 * estimate.error < 0.2 * truth


def test_thresholds_and_extrapolations():
    assert_recovers(
        analysis.threshold_disorder(W, noisy(falling(12, 3.1), 0.004, 0), 0.8), 3.1 - np.arctanh(0.6) * 16 / 12
    )
    L = np.arange(10, 22, 2)
    crossings, thresholds = noisy(5.4 - 40 / L, 0.02, 1), noisy(0.6 + 0.08 * L, 0.01, 2)
    assert_recovers(analysis.critical_disorder(L, crossings), 5.4)
    assert_recovers(analysis.meeting_size(L, crossings, L, thresholds), 50)
    assert analysis.critical_disorder(L[:2], crossings[:2]).value is None
    assert analysis.meeting_size(L, crossings, L, noisy(3 + 0.5 * L, 0.01, 2)).value is None


def test_the_scaling_of_thouless_times():
    L, disorder = np.repeat([12, 14, 16], 4), np.tile([1.0, 2, 3, 4], 3)
    scale, omega = analysis.thouless_scaling(L, disorder, noisy(0.05 * L**2 * np.exp(disorder / 0.9), 0.5, 0))
    assert_recovers(scale, 0.05)
    assert_recovers(omega, 0.9)
    assert analysis.thouless_scaling(L, disorder, noisy(0.05 * L**2.0, 0.5, 0))[1].value is None


def test_noise_in_a_few_goe_spectra_is_not_taken_for_a_thouless_time():
    source = np.random.default_rng(0)

    def window():  # Dumitriu and Edelman's tridiagonal form of the GOE
        links = np.sqrt(source.chisquare(np.arange(399, 0, -1)))
        return eigvalsh_tridiagonal(np.sqrt(2) * source.standard_normal(400), links)[136:264]

    ensembles = (analysis.unfold([window() for _ in range(16)], 3) for _ in range(12))
    assert all(analysis.thouless_tau(ensemble).value is None for ensemble in ensembles)
