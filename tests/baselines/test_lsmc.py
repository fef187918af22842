"""`lsmc` against `markov-dp` where that is optimal, and its dual bound."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from baselines import LeastSquaresMonteCarlo, compare
from baselines.reading import Reading
from baselines.solvers import regression
from plmp_gym.envs.pricing import delta_prices
from tests.baselines.helpers import penalised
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


@pytest.mark.parametrize("correlation", ["ar1", 0])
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
        options = random_options(options, market.case) | {"days": 1}
    assert -1e-9 < gaps(market, **MEMORY, **options)["lsmc"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"price_delay": 1, "forecast": "updated"}, {"price_delay": 1}, {}, {"price_impact": True}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:price_impact=True")
def test_where_the_bound_is_loose_or_missing_it_matches_markov_dp(options):
    options = {"correlation": "ar1", "forecast": "summary"} | options
    found = compare(case=measured(150, 152), episodes=1500, baselines=ROWS[:2], **options)
    assert found.profit["lsmc"].mean() > 0.95 * found.profit["markov-dp"].mean() > 0


def test_the_penalty_has_no_mean_for_a_policy_that_cannot_see_ahead():
    spec = spec_of(short_days(), **HOME)
    episodes = spec.sampler("all").draw(np.random.default_rng(0), 1500)
    price = delta_prices(spec, episodes)
    energies = (price < 0) * 1.0, (np.roll(price, -1, axis=0) > 0) * 1.0
    _, *penalties = penalised(spec, episodes, *energies, with_bound=False)
    fair, peeking = (paid.mean() / paid.std() * len(paid) ** 0.5 for paid in penalties)
    assert abs(fair) < 3
    assert peeking > 6


@pytest.mark.parametrize("correlation", ["autoregressive", 0.8])
@pytest.mark.parametrize("forecast", ["updated", "summary"])
@pytest.mark.parametrize("options", [{"limits": "enforce"}, {"price_delay": 1}], ids=str)
def test_it_is_fitted_to_what_the_environment_shows(correlation, forecast, options, monkeypatch):
    spec = spec_of(short_days(), correlation=correlation, forecast=forecast, **HOME, **options)
    episodes = spec.sampler([1]).draw(np.random.default_rng(0), 5)
    monkeypatch.setattr(regression, "_sample_paths", lambda _: episodes)
    policy = LeastSquaresMonteCarlo(spec)
    ((_, fit),) = policy._rolling(episodes)
    _, known = fit._along(policy._paths, slice(None))
    for step, seen in enumerate(observations(spec, episodes)):
        shown = policy._features.read(Reading(seen, spec.prosumers[0]))
        assert_allclose(known.at(step).series, shown.series, atol=2e-3)
        if "limits" in options:
            assert_allclose(known.at(step).envelope, shown.envelope, atol=1e-6)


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

    assert "lsmc" not in found(correlation="ar1").profit
    assert "lsmc" in found(errors="measured", **MEMORY).profit
    late = found(price_delay=2, **MEMORY)
    assert "lsmc" not in late.profit
    assert any("no lsmc row" in note and "price_delay=1" in note for note in late.notes)
    with pytest.raises(plmp_gym.PLMPError, match="redispatch"):
        LeastSquaresMonteCarlo(spec_of(short_days(), price_impact="redispatch", correlation="ar1"))
