"""Policies and hindsight under redispatch, against an upper bound from the market's own prices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from baselines import (
    DynamicProgramming,
    FullDynamicProgramming,
    MarkovDynamicProgramming,
    ModelPredictive,
    hindsight_plan,
)
from baselines.hindsight import best_responses
from baselines.rollout import replay
from plmp_gym import PLMPError
from plmp_gym.envs.spec import EnvironmentSpec
from tests import DATA
from tests.baselines.helpers import draw, error, in_hindsight, penalised, played, profit
from tests.baselines.redispatch_reference import upper_bound

DAY = 71


def redispatched(case="congestion", discrete=False, **options):
    return EnvironmentSpec.of_one(case, None, discrete, price_impact="redispatch", **options)


@pytest.mark.slow
def test_hindsight_is_within_its_stated_error_of_any_plan():
    fleet = redispatched()
    episodes = draw(fleet, 4, [DAY, 30, 210, 310])
    found = profit(in_hindsight(fleet, episodes))
    most = upper_bound(fleet, episodes, parts=512)
    assert (found <= most).all()
    assert (most - found < 0.1 * fleet.prosumers[0].reward_unit).all()


@pytest.mark.parametrize("options", [{"capacity_mwh": 20}, {"capacity_mwh": 900, "c_rate": 2}])
def test_a_storage_far_too_large_for_its_line_earns_what_a_small_one_can(options):
    """It can follow any plan of the small one."""
    small, large = redispatched(capacity_mwh=2), redispatched(**options)
    episodes = draw(small, 4, [DAY, 210])
    least, found = (profit(in_hindsight(f, episodes)) for f in (small, large))
    assert (found > 0.98 * least).all()


@pytest.mark.parametrize(
    "options", [{}, {"capacity_mwh": 5, "c_rate": 0.3, "wear_cost": 1}], ids=str
)
def test_where_nothing_binds_the_tangents_results_come_back(reference_market, options):
    market = reference_market("plain", voltage_pu=(0.5, 1.5))
    both = (
        redispatched(market, **options),
        EnvironmentSpec.of_one(market, None, False, price_impact=True, **options),
    )
    episodes = draw(both[0], 20)
    found, exact = (profit(in_hindsight(each, episodes)) for each in both)
    assert (found <= exact + 1e-9).all()
    assert found.mean() == pytest.approx(exact.mean(), rel=0.01)
    for kind in FullDynamicProgramming, ModelPredictive:
        found, exact = (profit(played(kind, each, episodes)).mean() for each in both)
        assert found == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("discrete", [False, True])
def test_from_three_prices_full_dp_earns_what_knowing_the_curve_would(discrete):
    fleet = redispatched(discrete=discrete)
    episodes = draw(fleet, 100, day := 210 if discrete else DAY)
    record = played(FullDynamicProgramming, fleet, episodes)
    earned = profit(record) - penalised(fleet, episodes, record.energy_mwh, with_bound=False)[1]
    value = FullDynamicProgramming(fleet).expected_profit(day)
    assert abs(earned.mean() - value) < 0.01 * abs(value) + error(earned)
    for other in ModelPredictive, DynamicProgramming:
        assert profit(played(other, fleet, episodes)).mean() < profit(record).mean()


def test_full_dp_keeps_clear_of_an_overload_that_the_prices_do_not_place(reference_market):
    """With no generator the price jumps straight to the overload price, which tells no distance."""
    flow = reference_market("plain").quantile("active_flow", 0.999).max()
    line = next(name for name in flow.index if name.endswith("-6"))
    ends = [int(bus) for bus in line.split()[1].split("-")]
    branch = {"between": ends, "rating_mva": 1.5 * flow[line]}
    case = plmp_gym.load_case(DATA / "reference/plain/case.toml", branch=[branch])
    fleet = redispatched(plmp_gym.clear(case, cache=False), capacity_mwh=4 * flow[line])
    episodes = draw(fleet, 60)
    record, blind = (
        played(kind, fleet, episodes) for kind in (FullDynamicProgramming, DynamicProgramming)
    )
    assert (blind.delta_price > 500).mean() > 0.05
    assert (record.delta_price > 500).mean() < 0.005
    assert profit(record).mean() > 0.9 * FullDynamicProgramming(fleet).expected_profit(0)


@pytest.mark.slow
@pytest.mark.parametrize("forecast", ["summary", "updated"])
def test_the_policies_for_persistent_errors_use_them(forecast):
    fleet = redispatched(correlation=0.9, forecast=forecast)
    episodes = draw(fleet, 60, DAY)
    kinds = FullDynamicProgramming, ModelPredictive, MarkovDynamicProgramming
    full, mpc, markov = (profit(played(kind, fleet, episodes)).mean() for kind in kinds)
    assert markov > max(mpc, full)
    assert mpc > 0.7 * markov


def test_a_fleet_has_best_responses_and_no_equilibrium():
    fleet = EnvironmentSpec.create(
        "congestion", [5, 10, 10], price_impact="redispatch", capacity_mwh=[2, 0.5, 1]
    )
    episodes = draw(fleet, 2, DAY)
    shares = np.random.default_rng(0).uniform(-0.3, 0.3, (24, 2, 3))
    record = replay(fleet, episodes, shares * fleet.power_mw)
    _, best = best_responses(fleet, episodes, record.power_mw.swapaxes(0, 1))
    for agent in 0, 1:
        most = upper_bound(fleet, episodes, 256, record.power_mw, agent)
        assert (best[:, agent] <= most).all()
        assert_allclose(best[:, agent], most, atol=0.2 * fleet.prosumers[agent].reward_unit)
    with pytest.raises(PLMPError, match="no equilibrium"):
        hindsight_plan(fleet, DAY, episodes.germ[0])
