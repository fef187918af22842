"""Germ variables from chaospy, from SciPy and from arrays."""

import math

import chaospy
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from plmp_gym import Market, PLMPError, clear, load_case
from tests.readers.case_file.builders import hourly, write_case

LOAD = {"profile": "load", "p_mw": 1, "germ": "x", "spread": 0.1}


@pytest.fixture
def load(tmp_path):
    path = write_case(tmp_path, hourly(load=np.ones((1, 24))), "cost = { variance = 100 }")
    return lambda given, **keys: load_case(path, **{"germ": {"x": given}, "load": [LOAD], **keys})


@pytest.mark.parametrize(
    ("given", "named"),
    [
        (stats.norm(3, 2), {"distribution": "normal", "mean": 3, "std": 2}),
        (stats.Normal(mu=3, sigma=2), {"distribution": "normal", "mean": 3, "std": 2}),
        (stats.beta(1.5, 0.5), {"distribution": "beta", "alpha": 1.5, "beta": 0.5}),
        (chaospy.Beta(1.5, 0.5), {"distribution": "beta", "alpha": 1.5, "beta": 0.5}),
        (chaospy.Gamma(2.5, 3), {"distribution": "gamma", "shape": 2.5, "scale": 3}),
        (chaospy.J(chaospy.Uniform(-1, 4)), {"distribution": "uniform", "low": -1, "high": 4}),
    ],
)
def test_a_table_has_the_closed_forms_polynomials_and_quantiles(load, given, named):
    tabulated, exact = (load(each, degree=2).germ.variables[0] for each in (given, named))
    assert_allclose(tabulated.recurrence, exact.recurrence, rtol=1e-5)
    levels = np.array([0.01, 0.3, 0.5, 0.9])
    assert_allclose(tabulated.quantile(levels), exact.quantile(levels), atol=0.005 * exact.std)


@pytest.mark.parametrize(
    ("given", "twin"),
    [
        (stats.t(5), stats.t(5)),
        (chaospy.LogNormal(0, 0.5), stats.lognorm(0.5)),
        (chaospy.TruncNormal(-1, 2), stats.truncnorm(-1, 2)),
        (stats.poisson(3), stats.poisson(3)),
        (stats.bernoulli(0.3), stats.bernoulli(0.3)),
        (chaospy.DiscreteUniform(1, 4), stats.randint(1, 5)),
    ],
)
def test_other_distributions_keep_their_moments_and_are_drawn_from(load, given, twin):
    variable = load(given).germ.variables[0]
    assert_allclose([variable.mean, variable.std], [twin.mean(), twin.std()], atol=1e-5)
    drawn = variable.sample(np.random.default_rng(0), (20_000,))
    points = twin.ppf([0.1, 0.5, 0.8])
    assert_allclose((drawn[:, None] <= points).mean(axis=0), twin.cdf(points), atol=0.01)


FIVE_TOSSES = [math.comb(5, k) * 0.3**k * 0.7 ** (5 - k) for k in range(6)]
HEADS = np.arange(6)
RARE = ([0, 1, 40, 41], [0.5, 1e-4, 2e-6, 0.499898])
needs_discrete_classes = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy 1.16")


@pytest.mark.parametrize(
    ("make", "values", "probabilities"),
    [
        pytest.param(
            lambda: stats.Binomial(n=5, p=0.3), HEADS, FIVE_TOSSES, marks=needs_discrete_classes
        ),
        pytest.param(
            lambda: stats.make_distribution(stats.randint)(low=-2, high=2),
            [-2, -1, 0, 1],
            [0.25] * 4,
            marks=needs_discrete_classes,
        ),
        (lambda: stats.binom(5, 0.3, loc=0.1), HEADS + 0.1, FIVE_TOSSES),
        (lambda: stats.rv_discrete(values=RARE), *RARE),
        (lambda: chaospy.Binomial(5, 0.3), HEADS, FIVE_TOSSES),
        (lambda: chaospy.Binomial(5, 0.3) + 0.5, HEADS + 0.5, FIVE_TOSSES),
        (lambda: chaospy.J(2 * chaospy.Binomial(5, 0.3)), 2 * HEADS, FIVE_TOSSES),
        (lambda: 3 - chaospy.Binomial(5, 0.3), 3 - HEADS[::-1], FIVE_TOSSES[::-1]),
    ],
)
def test_a_discrete_distribution_keeps_its_values(load, make, values, probabilities):
    germ = load(make(), degree=2).germ
    assert_allclose(germ.variables[0].parameters, [values, probabilities], atol=1e-7)
    basis = germ.basis(np.array(values, float)[:, None])
    assert_allclose(basis.T @ np.diag(probabilities) @ basis, np.eye(3), atol=1e-4)
    drawn = germ.sample(np.random.default_rng(0), (20_000,))
    assert_allclose(np.isclose(drawn, values, atol=1e-6).mean(axis=0), probabilities, atol=0.01)


def test_a_mixture_keeps_the_gap_between_its_parts(load):
    parts = [stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=6)]
    variable = load(stats.Mixture(parts, weights=[0.3, 0.7])).germ.variables[0]
    assert_allclose([variable.mean, variable.std**2], [4, 1 / 12 + 0.21 * 25], rtol=1e-5)
    drawn = variable.sample(np.random.default_rng(0), (20_000,))
    assert not ((drawn > 1) & (drawn < 5)).any()


@pytest.mark.parametrize("kind", [np.array, list, tuple, pd.Series])
def test_samples_are_their_own_distribution(load, kind):
    variable = load(kind([4, 1, 1, 2])).germ.variables[0]
    assert variable.parameters.tolist() == [1, 1, 2, 4]
    assert_allclose([variable.mean, variable.std**2], [2, 1.5])


def test_the_market_is_cached_by_the_distribution_and_opens_without_a_pickle(load, tmp_path):
    market, same, other = (clear(load(stats.weibull_min(shape))) for shape in (2, 2, 2.01))
    assert market._key == same._key != other._key
    assert clear(load([1, 2, 4]))._key != clear(load([1, 2, 5]))._key
    market.save(tmp_path / "market.npz")
    with np.load(tmp_path / "market.npz", allow_pickle=False) as archive:
        assert not any(archive[name].dtype.hasobject for name in archive)
    opened = Market.load(tmp_path / "market.npz")
    assert_array_equal(*(each.sample("active_price", 9, seed=0) for each in (market, opened)))


@pytest.mark.parametrize(
    ("given", "keys", "message"),
    [
        (stats.cauchy(), {}, "tails are too heavy"),
        (chaospy.StudentT(2), {}, "tails are too heavy"),
        (stats.t(4), {"degree": 2}, "moments up to order 4"),
        (stats.t(5), {"load": [LOAD | {"response": "lognormal"}]}, "too heavy for a lognormal"),
        (chaospy.J(chaospy.Normal(), chaospy.Normal()), {}, "a joint or a dependent"),
        (chaospy.Normal(chaospy.Uniform()), {}, "a joint or a dependent"),
        (chaospy.Trunc(chaospy.Binomial(5, 0.3), upper=3), {}, "blurs .* scipy.stats.rv_discrete"),
        (stats.beta, {}, "quantiles cannot be computed"),
        (stats.beta(-1, 2), {}, "Check its parameters"),
        (stats.norm([0, 1]), {}, "Check its parameters"),
        (stats.multivariate_normal([0, 0]), {}, "should be a table with a `distribution`"),
        (np.ones((4, 2)), {}, r"shape \(4, 2\)"),
        ([1, np.nan, 2], {}, "sample 1 is nan"),
        (["1", "2"], {}, "a list of samples"),
        ([], {}, "at least 2 different samples"),
    ],
)
def test_what_is_no_variable_gets_a_message(load, given, keys, message):
    with pytest.raises(PLMPError, match=message):
        load(given, **keys)
