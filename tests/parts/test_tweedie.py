import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from stocks import quietly, tweedie

import rema_bayes as rb
from rema_bayes.parts._tweedie import Tweedie, tweedie_cdf
from rema_bayes.parts._tweedie_series import log1p, log_series

CVS, POWERS = (0.01, 0.1, 0.5, 1.5, 5.0), (1.05, 1.3, 1.6, 1.9, 1.99)


@jax.jit
def _log_density(y, cv, power):
    return Tweedie(np.log(100.0), cv, power).log_prob(y)


def log_density(y, cv, power):
    with jax.enable_x64(True):
        return np.asarray(_log_density(y, cv, power))


def precise_log_density(y, cv, power):
    """The Poisson mixture of gammas, summed term by term outwards from its peak."""
    with mpmath.workdps(30):
        y, cv, power = map(mpmath.mpf, (y, cv, power))
        rate, shape = 1 / (cv**2 * (2 - power)), (2 - power) / (power - 1)
        scale = 100 / (rate * shape)
        slope = mpmath.log(rate) + shape * mpmath.log(y / scale)

        def term(count):
            return count * slope - mpmath.loggamma(count + 1) - mpmath.loggamma(count * shape)

        peak = max(int(rate * (y / 100) ** (2 - power)), 1)
        top, total = term(peak), 1
        for direction in (1, -1):
            count = peak + direction
            while count >= 1 and (size := term(count) - top) > -28:
                total, count = total + mpmath.exp(size), count + direction
        return float(top + mpmath.log(total) - rate - y / scale - mpmath.log(y))


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("cv", CVS)
def test_the_density_equals_a_high_precision_sum(cv, power):
    values = 100 * np.exp(np.sqrt(np.log1p(cv**2)) * np.array([-3, 0.2, 2.5]))
    expected = [precise_log_density(y, cv, power) for y in values]
    np.testing.assert_allclose(log_density(values, cv, power), expected, atol=1e-8, rtol=0)


@given(st.floats(0.15, 5), st.floats(1.05, 1.95), st.floats(-4, 4))
def test_the_density_is_as_precise_wherever_the_stride_changes(cv, power, score):
    y = 100 * np.exp(score * min(cv, 0.8))
    found = log_density(np.full(3, y), cv, power)[0]
    assert found == pytest.approx(precise_log_density(y, cv, power), abs=1e-8)


def test_the_series_has_the_derivatives_of_a_high_precision_sum():
    def past_stirling(x):
        return (
            mpmath.log(mpmath.factorial(x) / mpmath.sqrt(2 * mpmath.pi * x)) + x - x * mpmath.log(x)
        )

    def precise(log_centre, shape):
        terms = (
            -(1 + shape) * (count * (mpmath.log(count) - log_centre - 1) + mpmath.exp(log_centre))
            - past_stirling(count)
            - past_stirling(count * shape)
            for count in range(1, 40 + int(2.5 * mpmath.exp(log_centre + 1e-3)))
        )
        return mpmath.log(sum(map(mpmath.exp, terms)))

    def derivatives(*point):
        found, function = {}, log_series
        for order in range(3):
            found[order + 1, 0], found[order, 1] = jax.grad(function, (0, 1))(*point)
            function = jax.grad(function)
        return found

    with jax.enable_x64(True), mpmath.workdps(30):
        for point in ((-1.5, 12.0), (0.8, 1.0), (2.2, 0.02), (3.8, 0.6)):
            for order, found in jax.jit(derivatives)(*point).items():
                expected = float(mpmath.diff(precise, point, order))
                assert float(found) == pytest.approx(expected, abs=1e-6)


@pytest.mark.quick
def test_the_vectorised_logarithm_equals_numpys():
    small = np.logspace(-300, -1e-12, 2000)
    x = np.concatenate([small, -small, 1 / small, np.linspace(-0.99, 5, 2000)])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)


@pytest.mark.parametrize("cv", [0.05, 0.5, 1.5])
def test_the_density_tends_to_the_gamma(cv):
    values = np.array([90.0, 100.0, 115.0])
    gamma = stats.gamma.logpdf(values, cv**-2, scale=100 * cv**2)
    np.testing.assert_allclose(log_density(values, cv, 2 - 1e-6), gamma, atol=1e-4)


@pytest.mark.parametrize("power", POWERS[:-1])
@pytest.mark.parametrize("cv", CVS)
def test_the_density_integrates_to_one_and_to_its_distribution_function(cv, power):
    logs = np.log(100) + np.linspace(-200 if cv > 0.2 else -2, 8 if cv > 0.2 else 2, 40_001)
    density = np.exp(log_density(np.exp(logs), cv, power) + logs)
    zero = np.exp(log_density(np.zeros(3), cv, power)[0])
    assert zero + np.trapezoid(density, logs) == pytest.approx(1, abs=1e-6)
    stop = np.searchsorted(logs, np.log(100))
    below = tweedie_cdf(np.exp(logs[[stop - 1]]) / 100, np.array([cv]), power)
    assert zero + np.trapezoid(density[:stop], logs[:stop]) == pytest.approx(below[0], abs=1e-4)


@pytest.mark.slow
def test_the_sampler_has_the_right_moments_and_zeros():
    cv, power = (grid.ravel() for grid in np.meshgrid(CVS, POWERS))
    count = 40_000
    with jax.enable_x64(True):
        draws = np.asarray(Tweedie(np.log(100.0), cv, power).sample(jax.random.key(0), (count,)))
    zero = np.exp(-1 / (cv**2 * (2 - power)))
    for values, expected in ((draws, 100), ((draws - 100) ** 2, (100 * cv) ** 2)):
        assert (abs(values.mean(axis=0) - expected) < 4.5 * values.std(axis=0) / count**0.5).all()
    assert (abs((draws == 0).mean(axis=0) - zero) < 4.5 * np.sqrt(zero / count) + 1 / count).all()


@pytest.mark.slow
def test_only_the_estimated_dispersion_follows_a_stock_down_to_zeros():
    random, truth = np.random.default_rng(0), 1000 * np.exp(-0.3 * np.arange(36))
    values = tweedie(random, truth, np.sqrt(2 * truth**-0.6), 1.4)
    assert (values[-6:] == 0).all()
    table = pd.DataFrame({"year": 1985 + np.arange(36), "biomass": values, "cv": 0.4})
    last = np.flatnonzero(values)[-1]
    stated, estimated = (
        quietly(rb.Model({"data": table, "likelihood": "tweedie", "dispersion": form}).fit, "map")
        .biomass()["estimate"]
        .to_numpy()
        for form in ("cv", "estimated")
    )
    assert stated[-1] == pytest.approx(stated[last], rel=1e-6)
    assert estimated[-1] < estimated[last] / 3
    assert abs(np.log(estimated[-1] / truth[-1])) < abs(np.log(stated[-1] / truth[-1])) / 2
