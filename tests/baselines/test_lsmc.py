"""`lsmc` against `markov-dp` where that is optimal, and its dual bound."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from baselines import LeastSquaresMonteCarlo, bound, compare
from baselines.solvers.regression import Knowledge, _Sample
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.scenarios import normal_scores
from tests.devices.builders import random_options, small_market
from tests.envs.test_autoregressive import HOME, MEMORY, measured, observations, spec_of

pytestmark = pytest.mark.filterwarnings("ignore:The first 14 days")
ROWS = ["markov-dp", "lsmc", "bound"]


def short_days():
    return small_market("measured", days=(150, 152))


def gaps(market, episodes=200, **options):
    """Each row's distance below the bound, as a share of it."""
    found = compare(case=market, episodes=episodes, baselines=ROWS, **options)
    assert (found.profit["lsmc"] <= found.profit["hindsight"] + 1e-6).all()
    table = found.table()
    return -table["minus_bound"] / table["profit"]["bound"]


def test_with_a_memory_it_nears_the_bound_and_markov_dp_does_not():
    gap = gaps(measured(150, 153), **MEMORY)
    assert 0 < gap["lsmc"] < 0.015
    assert gap["markov-dp"] > 0.04


@pytest.mark.parametrize("correlation", [None, 0])
def test_with_ar1_errors_it_matches_markov_dp(correlation):
    gap = gaps(measured(150, 153), forecast="updated", correlation=correlation)
    assert abs(gap["lsmc"] - gap["markov-dp"]) < 0.01


@pytest.mark.parametrize(
    "options",
    [{"limits": "enforce", "capacity_mwh": 8}, {"discrete": True, "c_rate": 0.0625}, 0, 1, 2],
    ids=str,
)
def test_it_nears_the_bound_for_any_problem(options):
    market = short_days()
    if isinstance(options, int):
        options = random_options(options, market.case)
    assert -1e-9 < gaps(market, **MEMORY, **options)["lsmc"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"price_delay": 1, "forecast": "updated"}, {"price_delay": 1}, {}, {"price_impact": True}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:price_impact=True")
def test_where_the_bound_is_loose_or_missing_it_matches_markov_dp(options):
    found = compare(case=measured(150, 152), episodes=1500, baselines=ROWS[:2], **options)
    assert found.profit["lsmc"].mean() > 0.95 * found.profit["markov-dp"].mean() > 0


def test_the_penalty_has_no_mean_for_a_policy_that_cannot_see_ahead():
    spec = spec_of(short_days(), **HOME)
    episodes = spec.sampler("all").draw(np.random.default_rng(0), 1500)
    price = spec.delta_prices(episodes)[..., 0]
    states = {"fair": (price < 0) * 1.0, "peeking": (np.roll(price, -1, axis=0) > 0) * 1.0}
    penalty = bound.control_variates(spec, episodes, states)
    sigmas = {name: paid.mean() / paid.std() * len(paid) ** 0.5 for name, paid in penalty.items()}
    assert abs(sigmas["fair"]) < 3
    assert sigmas["peeking"] > 6


@pytest.mark.parametrize("correlation", ["autoregressive", 0.8])
@pytest.mark.parametrize("forecast", ["updated", "summary"])
@pytest.mark.parametrize("options", [{"limits": "enforce"}, {"price_delay": 1}], ids=str)
def test_it_is_fitted_to_what_the_environment_shows(correlation, forecast, options):
    market = short_days()
    spec = spec_of(market, correlation=correlation, forecast=forecast, **HOME, **options)
    episodes = spec.sampler([1]).draw(np.random.default_rng(0), 5)
    sample = _Sample(spec, episodes, normal_scores(market, episodes).swapaxes(0, 1))
    for step, seen in enumerate(observations(spec, episodes)):
        shown = Knowledge.read(Reading(seen, spec.layout))
        drawn = sample.knowledge(step, sample.forecast(step))
        assert_allclose(drawn.series, shown.series, atol=2e-3)
        assert_allclose(drawn.envelope or 0, shown.envelope or 0, atol=1e-6)


def test_no_later_measurement_changes_an_action():
    whole = measured().case
    germ = whole.measurements.germ.copy()
    germ[65, 12:] *= -1
    germ[66:70] *= -1
    changed = replace(whole, measurements=replace(whole.measurements, germ=germ))
    played = []
    for case in whole, changed:
        market = plmp_gym.clear(case.select_days(65, 67), cache=False)
        env = gym.make("PLMP-ESS-v0", case=market, errors="measured", **MEMORY)
        policy = LeastSquaresMonteCarlo(env)
        seen, _ = env.reset(options={"day": 0})
        policy.begin_episodes(0)
        played.append([])
        for _ in range(24):
            action, _ = policy.predict(seen)
            played[-1].append(np.r_[seen, action])
            seen = env.step(action)[0]
    first, second = np.array(played)
    assert_array_equal(first[:12], second[:12])
    assert (first[12:, -1] != second[12:, -1]).any()


def test_an_agent_of_a_fleet_acts_as_it_would_alone():
    options = {"price_impact": False, "errors": "measured", **MEMORY}
    fleet = plmp_gym.parallel_env(short_days(), [5, 10], c_rate=[0.25, 0.1], **options)
    alone = gym.make("PLMP-ESS-v0", case=short_days(), bus=10, c_rate=0.1, **options)
    policies = LeastSquaresMonteCarlo(fleet, agent="prosumer_1"), LeastSquaresMonteCarlo(alone)
    for day in 0, 1:
        seen = fleet.reset(options={"day": day})[0]["prosumer_1"]
        for policy in policies:
            policy.begin_episodes(day)
        assert policies[0].predict(seen)[0] == policies[1].predict(seen)[0] != 0


def test_the_row_comes_with_the_option_or_says_why_not():
    def found(**options):
        return compare(case=short_days(), episodes=4, **options)

    assert "lsmc" not in found(forecast="updated").profit
    assert "lsmc" in found(errors="measured", **MEMORY).profit
    late = found(price_delay=2, **MEMORY)
    assert "lsmc" not in late.profit
    assert any("no lsmc row" in note and "price_delay=1" in note for note in late.notes)
    with pytest.raises(plmp_gym.PLMPError, match="redispatch"):
        LeastSquaresMonteCarlo(spec_of(short_days(), price_impact="redispatch"))
