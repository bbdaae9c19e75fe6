import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from polfed_mpi.filtering.polynomial import FilterPolynomial, choose_order

X = np.linspace(-1, 1, 20001)
CASES = [(0.0, 2), (0.0, 3), (0.0, 22), (0.0, 1001), (0.5, 3), (-0.31, 400), (0.998, 60), (-0.998, 7), (0.8, 2)]


def papers_formula(sigma, order, x):
    coefficients = 2 * np.cos(np.arange(order + 1) * np.arccos(sigma))
    coefficients[0] = 1
    return chebval(x, coefficients) / chebval(sigma, coefficients)


@pytest.mark.parametrize(("sigma", "order"), CASES)
def test_closed_form_and_recurrence_are_the_papers_polynomial(sigma, order):
    polynomial, expected = FilterPolynomial(sigma, order), papers_formula(sigma, order, X)
    current, previous = np.ones_like(X), np.zeros_like(X)
    for a, b, c in polynomial.recurrence:
        current, previous = (a * X + b) * current + c * previous, current
    np.testing.assert_allclose(polynomial(X), expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(current, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_lobe_bounds_hold_everywhere(seed):
    random = np.random.default_rng(seed)
    sigma, order = 0.998 * np.cos(random.uniform(0, np.pi)), int(2 ** random.uniform(1, 8))
    polynomial, values = FilterPolynomial(sigma, order), papers_formula(sigma, order, X)
    level, radius = random.uniform(0.1, 1), random.uniform(0, 5 / order)
    assert np.abs(X[values >= level] - sigma).max(initial=0) <= polynomial.reach(level)
    assert values[np.abs(X - sigma) <= radius].min(initial=np.inf) >= polynomial.lowest_within(radius) - 1e-12
    assert np.abs(values).max() <= 1.005 * polynomial.ceiling


@pytest.mark.parametrize("sigma", [0.0, -0.6, 0.99])
def test_the_order_is_the_highest_that_covers_the_window(sigma):
    order, ends = choose_order(sigma, 0.002, 0.17), [sigma - 0.002, sigma + 0.002]
    assert papers_formula(sigma, order, ends).min() >= 0.17 > papers_formula(sigma, order + 1, ends).min()
