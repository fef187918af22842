"""The fit, against processes whose coefficients are known and against the literal recursion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from plmp_gym.case.autoregression import Autoregression

PHI = np.zeros(26)
PHI[[0, 1, 23, 24]] = 1.1, -0.35, 0.3, -0.2


def process(phi, days, steps=24):
    """[day, step, 1] With a variance of 1."""
    noise = np.random.default_rng(0).standard_normal(days * steps + 2000)
    series = lfilter([1], np.r_[1, -phi], noise)[2000:]
    return (series / series.std()).reshape(days, steps, 1)


def fit(scores, is_training=True):
    return Autoregression.fit(scores, np.array([True]), np.full(len(scores), is_training))


def test_the_fit_finds_the_process_and_its_autocorrelation():
    scores = process(PHI, 4000)
    model = fit(scores)
    assert_allclose(model.coefficients[0], PHI, atol=0.015)
    series = scores.ravel()
    found = [series[lag:] @ series[: len(series) - lag] / len(series) for lag in range(50)]
    assert_allclose(model.autocorrelation[0, :50], found, atol=0.02)
    assert not model.note


@pytest.mark.parametrize("steps", [1, 2, 6, 24, 36, 48, 96])
def test_prior_and_innovations_are_the_literal_recursion(steps):
    scores = process(PHI, 40, steps)
    model = fit(scores)
    phi = model.coefficients[0]
    assert len(phi) > steps
    residuals = lfilter(np.r_[1, -phi], [1], scores.ravel()).reshape(-1, steps)
    innovations = residuals / model.impulse_response(0)[0, 0]
    past = model.measured_past(scores, np.array([7]))
    rebuilt = model.run(past, innovations[7:10].reshape(1, -1, 1))
    assert_allclose(rebuilt.ravel(), scores[7:10].ravel(), atol=1e-10)
    covariance = (
        model.prior_root[0] @ model.prior_root[0] + model.colouring[0] @ model.colouring[0].T
    )
    assert_allclose(covariance.diagonal(), 1, atol=1e-8)


def test_test_days_and_stated_variables_take_no_part():
    scores = process(PHI, 70).repeat(2, axis=2)
    is_training = np.arange(70) // 7 % 5 != 4
    changed = np.where(is_training[:, None, None], scores, 3.0)
    first, second = (
        Autoregression.fit(each, np.array([False, True]), is_training) for each in (scores, changed)
    )
    assert_array_equal(first.coefficients, second.coefficients)
    assert_array_equal(first.colouring[0], np.eye(24))
    assert not first.prior_root[0].any()


def test_an_unstable_fit_is_damped():
    noise = 1e-3 * np.random.default_rng(0).standard_normal(720)
    model = fit((1.01 ** np.arange(720) / 1000 + noise).reshape(30, 24, 1))
    assert_allclose(np.abs(np.roots(np.r_[1, -model.coefficients[0]])).max(), 0.999)
    assert 0 < model.impulse_response(0)[0, 0] < 1
    assert np.abs(model.autocorrelation).max() <= 1


@pytest.mark.parametrize(
    ("days", "steps", "lags"), [(23, 24, 26), (22, 24, 3), (7, 96, 12), (1, 24, 1), (1, 1, 1)]
)
def test_few_days_get_fewer_lags_and_a_note(days, steps, lags):
    model = fit(process(PHI, 30, steps)[:days])
    assert model.coefficients.shape == (1, lags)
    assert (f"looks back {lags} step" in model.note) == (days < 23)
    assert np.isfinite(model.prior_root).all()
