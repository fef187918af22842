"""A price as a chaospy polynomial, against the market's own coefficients and quantiles."""

import chaospy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from plmp_gym import PLMPError, clear, load_case
from plmp_gym.case.distributions import Variable
from plmp_gym.case.germ import Germ
from plmp_gym.market.polynomial import to_chaospy

SAMPLES = np.random.default_rng(0).gumbel(3, 2, 200)
PARAMETERS = {
    "normal": [3, 2],
    "beta": [1.5, 0.5],
    "uniform": [-1, 4],
    "gamma": [2.5, 3],
    "samples": SAMPLES,
    "table": [[0, 1, 5], [0.2, 0.7, 0.1]],
}


@pytest.mark.parametrize(
    "kinds", [["samples"], ["normal", "beta", "table"], ["uniform", "gamma", "samples"]]
)
def test_values_moments_and_sobol_indices_are_those_of_the_expansion(kinds):
    germ = Germ(tuple(Variable.create(kind, kind, PARAMETERS[kind], 2) for kind in kinds), 2)
    rng = np.random.default_rng(1)
    coefficients = rng.normal(size=len(germ.terms))
    polynomial, joint = to_chaospy(germ, coefficients)
    points = germ.sample(rng, (5,))
    assert_allclose(polynomial(*points.T), germ.basis(points) @ coefficients)
    variance = coefficients[1:] @ coefficients[1:]
    assert_allclose(chaospy.E(polynomial, joint), coefficients[0])
    assert_allclose(chaospy.Std(polynomial, joint), np.sqrt(variance))
    own_terms = [[germ.term(i, 1), germ.term(i, 2)] for i in range(len(kinds))]
    first_order = (coefficients[own_terms] ** 2).sum(axis=1) / variance
    assert_allclose(chaospy.Sens_m(polynomial, joint), first_order)


@pytest.fixture(scope="module")
def market():
    germ = {"weather": stats.laplace(), "demand": SAMPLES, "sun": {"distribution": "uniform"}}
    return clear(load_case("congestion", germ=germ).select_days(71, 72), cache=False)


@pytest.mark.parametrize("step", [1, 12])  # At night, the price does not depend on the sun.
def test_percentiles_are_the_markets_quantiles(market, step):
    price, germ = market.price_polynomial(0, step, 9)
    expected = [market.quantile("active_price", level, 0)[9].iloc[step] for level in (0.1, 0.9)]
    found = chaospy.Perc(price, [10, 90], germ, sample=4096, rule="halton")
    assert_allclose(found, expected, atol=0.03 * chaospy.Std(price, germ))
    assert (chaospy.Sens_m(price, germ)[2] > 1e-9) == (step == 12)


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ((1, 0, 9), "no day 1"),
        ((None, 0, 9), "day must be a whole number"),
        ((0, 24, 9), "no step 24"),
        ((0, -1, 9), "step must be a whole number"),
        ((0, 0, 99), "99"),
    ],
)
def test_a_wrong_place_gets_a_message(market, place, message):
    with pytest.raises(PLMPError, match=message):
        market.price_polynomial(*place)
