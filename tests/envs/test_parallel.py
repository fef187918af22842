import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pettingzoo.test import parallel_api_test, parallel_seed_test

from plmp_gym import PLMPError, parallel_env
from tests.envs.helpers import price_scale

pytestmark = pytest.mark.filterwarnings("ignore:.*tangent")
EPISODE = {"day": 71, "germ": np.random.default_rng(0).random((24, 3))}


def run_day(env, shares):
    """The observed prices and the infos, as arrays [step, agent]."""
    observations, rows = env.reset(options=EPISODE)[0], []
    for row in shares:
        seen = [observations[agent][2] for agent in env.agents]
        observations, *_, infos = env.step(
            {agent: [a] for agent, a in zip(env.agents, row, strict=True)}
        )
        rows.append(
            {"seen": seen}
            | {key: [info[key] for info in infos.values()] for key in infos["prosumer_0"]}
        )
    assert env.agents == []
    assert all(observation[0] == 0 for observation in observations.values())
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize(
    "options",
    [
        {"render_mode": None},
        {"discrete": True, "price_delay": 2, "ramp_limit": 0.5},
        {"limits": "enforce", "forecast": "updated", "correlation": 0.5, "price_delay": 30},
    ],
    ids=str,
)
def test_pettingzoos_own_tests_pass(options):
    with warnings.catch_warnings(action="error"):
        parallel_api_test(parallel_env(buses=[5, 10, 10], **options), num_cycles=50)
        parallel_seed_test(lambda: parallel_env(buses=[5, 10], **options))


@pytest.mark.parametrize(
    "options",
    [
        {"price_impact": True},
        {"price_impact": True, "limits": "enforce", "forecast": "updated", "correlation": 0.7},
        {"price_impact": "redispatch"},
    ],
    ids=str,
)
def test_one_agent_equals_the_single_environment(options):
    env = parallel_env("congestion", [10], capacity_mwh=2, **options)
    single = gym.make("PLMP-ESS-v0", case="congestion", capacity_mwh=2, **options)
    assert_array_equal(env.reset(seed=3)[0]["prosumer_0"], single.reset(seed=3)[0])
    for action in np.random.default_rng(0).uniform(-1, 1, (24, 1)):
        ours = [part["prosumer_0"] for part in env.step({"prosumer_0": action})]
        theirs = single.step(action)
        assert_array_equal(ours[0], theirs[0])
        assert ours[1:4] == pytest.approx(list(theirs[1:4]))
        assert ours[4] == pytest.approx(theirs[4])


def test_everyone_settles_at_the_price_that_everyone_moved():
    buses, capacity = [10, 5, 10], np.array([1, 2, 0.5])
    env = parallel_env(
        "congestion",
        buses,
        capacity_mwh=capacity.tolist(),
        c_rate=[0.25, 0.5, 1],
        price_impact=True,
    )
    day = run_day(env, np.random.default_rng(1).uniform(-1, 1, (24, 3)))
    before = (env.market.real_time(EPISODE["germ"], 71) - env.market.day_ahead[71])[:, buses]
    effect = np.einsum("tij,tj->ti", env.market.price_response(buses)[71], day["power_mw"])
    assert_allclose(day["delta_price"], before + effect)
    assert_allclose(day["profit"], -day["power_mw"] * day["delta_price"])
    assert_allclose(
        day["seen"] * [price_scale(env.market, bus) for bus in buses], before, rtol=1e-6
    )
    assert abs(np.cumsum(day["power_mw"], axis=0) / capacity).max() <= 0.5 + 1e-12


def test_a_delayed_price_is_the_settled_one():
    env = parallel_env(buses=[5, 10], price_delay=2)
    day = run_day(env, np.random.default_rng(1).uniform(-1, 1, (24, 2)))
    assert not day["seen"][:2].any()
    assert_allclose(day["seen"][2:] * price_scale(env.market), day["delta_price"][:-2], rtol=1e-6)


def test_the_ramp_limit_gives_way_only_to_the_storages_own_limits():
    power = run_day(parallel_env(ramp_limit=0.25), np.ones((24, 1)))["power_mw"][:, 0] / 0.25
    assert_allclose(power, [0.25, 0.5, 0.75, 0.5] + [0] * 18 + [-1, -1])


def test_a_shrinking_storage_tends_to_the_price_taker():
    shares = np.random.default_rng(1).uniform(-1, 1, (24, 1))
    taker = run_day(parallel_env("congestion", price_impact=False), shares)["profit"].sum()
    gaps = [
        taker
        - run_day(parallel_env("congestion", capacity_mwh=size, price_impact=True), shares)[
            "profit"
        ].sum()
        / size
        for size in (1, 1e-2, 1e-4)
    ]
    assert gaps[0] > 1
    assert_allclose(gaps, gaps[0] * np.array([1, 1e-2, 1e-4]), rtol=1e-6)


@pytest.mark.parametrize("played", [False, True])
def test_pickled_copies_play_their_own_episodes_unless_seeded(played):
    def next_prices(env):
        copies = [pickle.loads(pickle.dumps(env)) for _ in range(3)]
        return {float(each.reset()[0]["prosumer_0"][2]) for each in (env, *copies)}

    env = parallel_env(buses=[5, 10])
    if played:
        env.reset()
    assert len(next_prices(env)) == 4
    env.reset(seed=0)
    assert len(next_prices(env)) == 1


def test_the_state_is_all_observations():
    env = parallel_env(buses=[5, 10], limits="observe")
    env.reset(seed=0)
    observations = env.step(dict.fromkeys(env.agents, 1.0))[0]
    assert_array_equal(env.state(), np.concatenate(list(observations.values())))
    assert env.state() in env.state_space


def test_mistakes_are_explained():
    for arguments, message in [
        ({"buses": []}, "one bus for each"),
        ({"buses": 5}, "list of values"),
        ({"buses": [5, 10], "capacity_mwh": [1, 2, 3]}, "3 values for 2"),
        ({"price_delay": -1}, "price_delay"),
        ({"ramp_limit": 0}, "ramp_limit"),
        ({"render_mode": "ansi"}, "does not render"),
    ]:
        with pytest.raises(PLMPError, match=message):
            parallel_env(**arguments)
    env = parallel_env(buses=[5, 10])
    env.reset()
    with pytest.raises(PLMPError, match="one action each"):
        env.step({"prosumer_0": [0]})
    with pytest.raises(PLMPError, match="prosumer_1: The action is NaN"):
        env.step({"prosumer_0": [0], "prosumer_1": [np.nan]})
