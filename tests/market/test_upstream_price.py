"""An uncertain upstream price, against closed forms and the literal model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plmp_gym import clear, load_case
from plmp_gym.case.model import Generator, RealTimePrice
from plmp_gym.market.redispatch import Redispatch
from tests.feeders import one_bus_case, random_case, with_uncertain_price
from tests.market.test_prices import assert_same_market, outcome

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
ROUGH_TIE_BREAK = 67
"""Here the reference breaks its tie only at its widest tolerance, which buys it 0.013 Mvar less."""


def seeds(quick, every):
    return [*range(quick), *(pytest.param(i, marks=pytest.mark.slow) for i in range(quick, every))]


@pytest.mark.parametrize("seed", seeds(4, 120))
def test_fast_and_literal_models_agree_on_random_feeders(seed):
    case = with_uncertain_price(random_case(seed), seed)
    market, reference = outcome(case), outcome(case, method="reference")
    assert (market is None) == (reference is None)
    if seed == ROUGH_TIE_BREAK:
        assert_allclose(market.active_price, reference.active_price, atol=2e-3)
        assert_allclose(market.reactive_price, reference.reactive_price, atol=2e-3)
        assert_allclose(market.cost, reference.cost, atol=2e-4)
    elif market is not None:
        assert_same_market(market, reference)


@pytest.mark.parametrize("seed", [pytest.param(i, marks=pytest.mark.slow) for i in range(8)])
def test_they_agree_under_ac(seed):
    case = with_uncertain_price(random_case(seed, steps=2, max_buses=20), seed)
    case = replace(case, network="ac", infeasible="relax")
    market, reference = outcome(case), outcome(case, method="reference")
    assert_allclose(market.active_price, reference.active_price, atol=5e-3)


def test_under_ac_each_bus_pays_its_losses_at_the_realised_price():
    case = with_uncertain_price(load_case("balancing", network="ac").select_days(70, 71), 1)
    market = clear(replace(case, slack=replace(case.slack, quadratic=0.0, variance=0.0)))
    factor = market.day_ahead / case.slack.linear[..., None]
    assert factor.max() > 1.01
    assert_allclose(market.active_price[..., -1], factor * case.slack.real_time.std[..., None])


def test_a_generator_follows_the_price_and_a_full_line_shields_the_buses_behind_it():
    case = load_case("congestion")
    case = with_uncertain_price(case.select_days(case.example_day, case.example_day + 1), 1)
    real_time = RealTimePrice(case.slack.real_time.term, np.full((1, 24), 40.0))
    market = clear(replace(case, slack=replace(case.slack, real_time=real_time)))
    congested = market.binding().query("kind == 'flow'")["step"].to_numpy()
    before, behind = market.active_price[0, congested][:, [8, 9], -1].T
    assert len(congested) > 5
    assert (market.coefficients("active_dispatch", 0)[congested, 0, -1] > 0).all()
    assert (behind < before).all()


@pytest.mark.parametrize("network", ["linear", "ac"])
@pytest.mark.parametrize("method", ["fast", "reference"])
def test_one_bus_has_the_upstream_price(network, method):
    case = replace(one_bus_case(2, 3), network=network)
    market = clear(case, cache=False, method=method)
    expected = np.stack([case.slack.linear, case.slack.real_time.std], axis=-1)
    assert_allclose(market.active_price[:, :, 0], expected, atol=0 if method == "fast" else 1e-6)
    assert market.binding().empty
    assert_array_equal(market.envelope([0], 2.0), np.tile([-2.0, 2.0], (2, 3, 1, 1)))
    assert_allclose(market.price_response([0]), 0, atol=1e-9)
    assert_allclose(market.settlement(), 0, atol=1e-9)
    germ = np.array([[0.5], [-2.0], [0.0]])
    again = Redispatch(market, [0]).solve(np.arange(3), germ, np.zeros((3, 1)))
    assert_allclose(again.delta_price[:, 0], germ[:, 0] * expected[0, :, 1], atol=1e-4)


def test_a_free_generator_on_one_bus_answers_each_coefficient_of_the_price():
    generator = Generator(0, (-1e3, 1e3), (0, 0), 30.0, 50.0, 80.0)
    case = one_bus_case(1, 4, (generator,))
    dispatch = clear(case, cache=False).coefficients("active_dispatch")[..., 0, :] / case.base_mva
    assert_allclose(dispatch[..., 0], (case.slack.linear - 30) / (2 * 50), rtol=1e-7)
    assert_allclose(dispatch[..., 1], case.slack.real_time.std / (2 * 80), rtol=1e-7)
