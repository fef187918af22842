"""`back_off`: what clearing and envelopes keep free, and what that does under AC power flow."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import validate
from plmp_gym import PLMPError, PLMPWarning, clear, load_case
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


def test_only_a_case_that_needs_it_is_warned():
    case = load_case("congestion", network="ac", back_off=0).select_days(0, 1)
    for _ in "cold", "warm":
        with pytest.warns(PLMPWarning, match=r"line 8-9 .* back_off = 0\.002"):
            clear(case)
    with warnings.catch_warnings(action="error"):
        clear(replace(case, back_off=0.002))
        # Losses lower the voltage, so an upper limit with σ = 0 is safe.
        clear(load_case("voltage", network="ac").select_days(146, 147))


def test_envelopes_are_warned_of_where_losses_can_break_their_limit():
    def envelope(**keys):
        case = load_case("voltage", network="ac", **keys).select_days(20, 21)
        return clear(case, cache=False).envelope([5, 10], 0.25)

    with pytest.warns(PLMPWarning, match=r"lower voltage.*back_off = 0\.002"):
        envelope(voltage_pu=[0.965, 1.05], back_off=0)
    with warnings.catch_warnings(action="error"):
        envelope(voltage_pu=[0.965, 1.05], back_off=0.002)
        envelope(voltage_pu=[0.9, 1.05])


def test_the_default_follows_the_network():
    assert load_case("congestion").back_off == 0
    assert load_case("congestion", network="ac").back_off == 0.002
    assert load_case("congestion", network="ac", back_off=0).back_off == 0


def test_a_percentage_is_refused():
    with pytest.raises(PLMPError, match=r"back_off.*0\.2% is 0\.002"):
        load_case("congestion", back_off=0.2)


def worst_surplus(name, back_off, days, **keys):
    """How far any grid limit's AC rate is above the larger of ε and its linear rate."""
    year = load_case(name, network="ac", back_off=back_off, **keys)
    worst = 0.0
    for day in days:
        rates = validate(year.select_days(day, day + 1), day=0, samples=4000).rates
        rates = rates[~rates["element"].str.startswith("generator")]
        for run in "", "_with_envelopes":
            allowed = np.maximum(rates["linear" + run], year.risk)
            worst = max([worst, *(rates["ac" + run] - allowed)])
    return worst


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
@pytest.mark.parametrize(
    ("name", "keys"), [("congestion", {}), ("voltage", {"voltage_pu": [0.965, 1.05]})]
)
def test_it_makes_the_chance_constraint_hold_under_ac_power_flow(name, keys):
    assert worst_surplus(name, 0.002, range(0, 366, 10), **keys) <= 0.005
    assert worst_surplus(name, 0.0, [0, 20], **keys) > 0.1
