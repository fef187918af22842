"""`back_off`: what clearing and envelopes keep free."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import PLMPError, clear, load_case
from plmp_gym.market.envelope import Envelopes
from tests.feeders import random_case
from tests.market.test_prices import assert_same_market, outcome


def narrowed(case, back_off):
    """The same market without the key: its limits moved by hand."""
    low, high = case.voltage_pu
    rating = case.feeder.rating_mva * (1 - back_off) * low / (low + back_off)
    feeder = replace(case.feeder, rating_mva=rating)
    return replace(case, feeder=feeder, voltage_pu=(low + back_off, high - back_off))


@pytest.mark.parametrize(
    "seed", [1, 5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 40))]
)
def test_it_clears_as_the_literal_model_and_as_narrower_limits(seed):
    case = replace(random_case(seed), back_off=0.004)
    market = outcome(case)
    by_hand = outcome(narrowed(random_case(seed), 0.004))
    assert (market is None) == (by_hand is None)
    if market is not None:
        assert_same_market(market, by_hand)
        assert_same_market(market, outcome(case, method="reference"))
        buses = market.buses[-2:]
        assert_allclose(market.envelope(buses, 0.3), by_hand.envelope(buses, 0.3), atol=1e-5)


@pytest.mark.parametrize("fleet", [False, True])
def test_envelopes_keep_it_free_and_violations_count_from_the_true_limit(fleet):
    case = load_case("congestion", back_off=0.02).select_days(71, 72)
    market = clear(case, cache=False)
    limit_mw = 0.95 * 0.5 / np.sqrt(2)
    germ = case.germ.sample(np.random.default_rng(0), (24,))
    flow = market.coefficients("active_flow", 0, ["line 8-9"])[:, 0]
    flow_mw = (flow * case.germ.basis(germ)).sum(axis=1)
    envelopes = Envelopes(market, [10], [1.0])
    (charge, _), rooms = envelopes.in_force(np.arange(24), germ, np.zeros(1, int))
    firm = 0.98 * limit_mw - flow[:, 0] - case.gamma * np.linalg.norm(flow[:, 1:], axis=1)
    assert_allclose(charge[:, 0], np.maximum(0.98 * limit_mw - flow_mw, firm.clip(0)), atol=1e-6)
    if fleet:
        assert not rooms.broken(0, (limit_mw - flow_mw - 1e-4)[:, None]).any()
        assert rooms.broken(0, (limit_mw - flow_mw + 1e-4)[:, None]).all()
    else:
        assert_allclose(rooms.safe_power()[0], limit_mw - flow_mw, atol=1e-6)


def test_the_default_follows_the_network():
    assert load_case("congestion").back_off == 0
    assert load_case("congestion", network="ac").back_off == 0.002
    assert load_case("congestion", network="ac", back_off=0).back_off == 0


def test_a_percentage_is_refused():
    with pytest.raises(PLMPError, match=r"back_off.*0\.2% is 0\.002"):
        load_case("congestion", back_off=0.2)
