"""Q* against Bellman's equation, and the price on leaving the envelope against its two ends."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import FullDynamicProgramming, MarkovDynamicProgramming
from plmp_gym import PLMPError
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import draw, error, played, profit
from tests.devices.builders import random_options, small_market


@pytest.mark.parametrize(
    ("kind", "name", "seed", "options"),
    [
        (FullDynamicProgramming, "PLMP-ESS-v0", None, {"limits": "enforce"}),
        (FullDynamicProgramming, "PLMP-ESS-Discrete-v0", 7, {}),
        (MarkovDynamicProgramming, "PLMP-ESS-v0", 7, {"correlation": 0.8, "forecast": "updated"}),
    ],
)
def test_an_actions_value_is_its_profit_plus_the_next_observations_value(kind, name, seed, options):
    market = small_market()
    options = options | ({} if seed is None else random_options(seed, market.case) | {"days": 1})
    envs = gym.make_vec(name, 2000, case=market, split="all", **options)
    envs.action_space.seed(0)
    policy, (observations, info) = kind(envs), envs.reset(seed=0)
    policy.begin_episodes(info["day"])
    every = [0, 1, 2] if "Discrete" in name else np.linspace(-1, 1, 41)
    tolerance = 0.01 * envs._spec.prosumers[0].reward_unit
    for _ in range(6):
        best = policy.optimal_value(observations)
        shortfall = best - policy.action_values(observations, every).max(axis=1)
        assert shortfall.min() > -1e-9
        assert shortfall.mean() < tolerance
        actions = envs.action_space.sample()
        q = policy.action_values(observations, actions.reshape(-1, 1))[:, 0]
        observations, *_, info = envs.step(actions)
        residual = info["profit"] + policy.optimal_value(observations) - q
        assert abs(residual.mean()) < error(residual) + tolerance / 5


def test_action_values_refuse_what_they_cannot_read():
    env = gym.make("PLMP-ESS-Discrete-v0", case=small_market())
    policy, (observation, info) = FullDynamicProgramming(env), env.reset(seed=0)
    policy.begin_episodes(info["day"])
    assert policy.action_values(observation, [0, 2]).shape == (2,)
    with pytest.raises(PLMPError, match=r"0 \(discharge\), 1"):
        policy.action_values(observation, [-1])
    with pytest.raises(PLMPError, match=r"shape \(3, 1\)"):
        policy.action_values(observation, [[0], [1], [2]])
    with pytest.raises(PLMPError, match='limits="observe"'):
        FullDynamicProgramming(env, envelope_price=1)
    env = gym.make("PLMP-ESS-v0", case=small_market(), limits="observe")
    with pytest.raises(PLMPError, match="only within it"):
        FullDynamicProgramming(env).action_values(env.reset(seed=0)[0], [0])


def test_a_price_on_leaving_the_envelope_trades_profit_for_cost():
    market = small_market(step_minutes=60)
    spec, free = (
        EnvironmentSpec.of_one(market, None, False, limits=each) for each in ("observe", "ignore")
    )
    episodes = draw(spec, 200, 1)
    prices = np.array([0, 4, 12, 1e4])
    records = [
        played(
            lambda env, price=price: FullDynamicProgramming(env, envelope_price=price),
            spec,
            episodes,
        )
        for price in prices
    ]
    earned = np.array([profit(each).mean() for each in records])
    cost = np.array([each.cost.sum(axis=0).mean() for each in records])
    assert_allclose(earned[0], profit(played(FullDynamicProgramming, free, episodes)).mean())
    assert cost[-1] < 0.01 * cost[0]
    assert (earned - prices[:, None] * cost).argmax(axis=1).tolist() == [0, 1, 2, 3]
