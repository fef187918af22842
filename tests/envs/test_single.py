import doctest
import pickle
import subprocess
import sys
import tracemalloc
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import plmp_gym
from plmp_gym import PLMPError
from plmp_gym.envs import outlook, single
from plmp_gym.envs.tasks import TASKS
from tests import DATA
from tests.feeders import random_case

IDS = ["PLMP-ESS-v0", "PLMP-ESS-Discrete-v0"]


def run_day(env, actions, **reset):
    observations, rewards, infos = [env.reset(**reset)[0]], [], []
    for step, action in enumerate(actions, 1):
        observation, reward, terminated, truncated, info = env.step(action)
        assert (terminated, truncated) == (step == len(actions), False)
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    return np.array(observations), np.array(rewards), columns


@pytest.mark.parametrize("name", IDS)
def test_both_checkers_pass_without_warnings(name):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = gym.make(name)
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped)
        sb3_check_env(env)


def test_the_docstrings_example():
    result = doctest.testmod(single)
    assert (result.failed, result.attempted) == (0, 5)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    actions=st.lists(st.floats(-3, 3), min_size=24, max_size=24),
    capacity=st.floats(0.01, 50),
    c_rate=st.floats(0.01, 4),
    efficiency=st.just(1) | st.floats(0.3, 1),
    wear=st.floats(0, 5),
)
def test_energy_and_money_balance_whatever_the_actions(
    reference_market, actions, capacity, c_rate, efficiency, wear
):
    market = reference_market("congested")
    options = {
        "capacity_mwh": capacity,
        "c_rate": c_rate,
        "efficiency": efficiency,
        "wear_cost": wear,
    }
    env, germ = (
        gym.make(IDS[0], case=market, bus=4, **options),
        np.random.default_rng(0).random((24, 3)),
    )
    observations, rewards, info = run_day(
        env, [[a] for a in actions], options={"day": 0, "germ": germ}
    )
    power = info["power_mw"]
    stored = np.where(power > 0, power * efficiency**0.5, power / efficiency**0.5)
    charge = 0.5 + np.cumsum(stored) / capacity
    assert abs(power).max() <= capacity * c_rate * (1 + 1e-9)
    assert -1e-9 <= charge.min() <= charge.max() <= 1 + 1e-9
    assert charge[-1] == pytest.approx(0.5)
    assert_allclose(observations[1:, 0], 2 * charge - 1, atol=1e-6)
    day_ahead = market.day_ahead[0, :, 4]
    delta = market.real_time(germ)[:, 4] - day_ahead
    assert_allclose(info["delta_price"], delta, atol=1e-9)
    assert_allclose(
        info["profit"], -power * delta - wear * abs(power) - (power - stored) * day_ahead, atol=1e-8
    )
    spread = np.sqrt((market.std()[4] ** 2).mean())
    assert_allclose(rewards, info["profit"] / (spread * capacity * c_rate), atol=1e-9)
    assert all(observation in env.observation_space for observation in observations)


def test_an_action_is_cut_no_more_than_it_must_be():
    _, _, info = run_day(gym.make(IDS[1]), [2] * 24, seed=0)
    assert info["power_mw"].tolist() == [0.25] * 2 + [0] * 20 + [-0.25] * 2


def test_the_observation_is_as_documented(reference_market):
    market = reference_market("congested")
    env = gym.make(IDS[0], case=market, bus=4, efficiency=0.9)
    observations, _, info = run_day(env, [[0]] * 24, seed=0)
    spread, seen = np.sqrt((market.std()[4] ** 2).mean()), observations[5]
    delta = market.sample("active_price", 50_000, seed=0)[..., 4] - market.day_ahead[0, :, 4]
    assert_allclose(seen[:3], [0, 2 * 5 / 24 - 1, info["delta_price"][5] / spread], atol=1e-6)
    assert_allclose(seen[3:21] / 0.3 + 0.8, abs(delta[:, 6:]).mean(axis=0) / spread, rtol=0.02)
    assert_allclose(seen[26:44], 2 * (delta[:, 6:] > 0).mean(axis=0) - 1, atol=0.02)
    assert_allclose(seen[49:68], 0.1 * market.day_ahead[0, 5:, 4] / spread, rtol=1e-6)
    assert not np.r_[seen[21:26], seen[44:49], seen[68:]].any()

    raw = gym.make(IDS[0], case=market, bus=4, forecast="coefficients").reset(seed=0)[0]
    assert_allclose(
        raw[3:], market.active_price[0, 1:, 4, 1:].ravel() / spread, rtol=1e-6, atol=1e-9
    )


def test_an_observed_price_is_clipped_and_a_settled_one_is_not():
    env, germ = gym.make(IDS[0]), np.full((24, 3), 1e4)
    observations, _, info = run_day(env, [[1]] * 24, options={"day": 0, "germ": germ})
    assert observations[0, 2] == 100
    expected = (
        env.unwrapped.market.real_time(germ)[:, 10] - env.unwrapped.market.day_ahead[0, :, 10]
    )
    assert_allclose(info["delta_price"], expected)


def test_quarter_hours():
    case = plmp_gym.load_case(
        DATA / "reference/plain/case.toml",
        profiles=DATA / "inputs/quarter_hours.csv",
        step_minutes=15,
    )
    observations, _, info = run_day(gym.make(IDS[1], case=case), [2] * 96, seed=0)
    assert observations.shape == (97, 193)
    assert info["power_mw"].tolist() == [0.25] * 8 + [0] * 80 + [-0.25] * 8
    assert_allclose(info["profit"], -info["power_mw"] * info["delta_price"] / 4)


def test_splits_share_the_spread_and_no_day():
    days, seen = {}, {}
    for split in "train", "test", "all":
        envs = gym.make_vec(IDS[0], 8000, split=split)
        days[split] = set(envs.reset(seed=0)[1]["day"].tolist())
        seen[split] = envs.reset(options={"day": 30, "germ": np.ones((24, 3))})[0][0]
    assert days["test"] == {day for day in range(366) if day // 7 % 5 == 4}
    assert days["train"] == days["all"] - days["test"]
    assert len(days["all"]) == 366
    assert_array_equal(seen["train"], seen["test"])


@pytest.mark.parametrize("correlation", [0, 0.8, -0.5])
def test_germs_keep_their_distribution_at_any_correlation(correlation):
    sampler = gym.make(IDS[0], correlation=correlation).unwrapped._sampler
    germ = sampler.draw(np.random.default_rng(0), 20_000).germ
    for variable, law in enumerate([stats.norm(), stats.beta(5, 2), stats.beta(4, 2)]):
        for step in 0, 23:
            assert stats.kstest(germ[:, step, variable], law.cdf).pvalue > 1e-3
        score = stats.norm.ppf(law.cdf(germ[:, 10:13, variable]))
        assert_allclose(np.corrcoef(score.T)[0], correlation ** np.arange(3), atol=0.025)
    assert abs(np.corrcoef(germ[:, 5].T) - np.eye(3)).max() < 0.025


def test_a_seed_fixes_the_episodes_and_a_pickle_continues_them():
    first, second, actions = gym.make(IDS[0]), gym.make(IDS[0]), [[0.3]] * 24
    assert_array_equal(run_day(first, actions, seed=7)[0], run_day(second, actions, seed=7)[0])
    copy = pickle.loads(pickle.dumps(first))
    following = run_day(first, actions)[0]
    assert_array_equal(following, run_day(copy, actions)[0])
    assert not np.array_equal(following, run_day(second, actions, seed=7)[0])


@pytest.mark.parametrize("task", TASKS)
def test_every_task_pickles_in_mid_episode(task):
    for env in gym.make(task), gym.make_vec(task, 2):
        actions = np.full(env.action_space.shape, 0.3, np.float32)
        env.reset(seed=0)
        env.step(actions)
        twin = pickle.loads(pickle.dumps(env))
        for _ in range(23):
            assert_allclose(twin.step(actions)[0], env.step(actions)[0], atol=1e-6)


def test_it_works_in_spawned_processes():
    envs = gym.make_vec(IDS[0], 2, vectorization_mode="async", vector_kwargs={"context": "spawn"})
    observations, _ = envs.reset(seed=4)
    envs.close()
    assert_array_equal(observations[1], gym.make(IDS[0]).reset(seed=5)[0])


def test_a_warm_start_loads_no_heavy_library():
    gym.make(IDS[0])
    code = (
        "import sys, gymnasium, plmp_gym; env = gymnasium.make('PLMP-ESS-v0'); env.reset(); "
        "env.step([0]); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    heavy = {"pandapower", "chaospy", "cvxpy", "pandas", "matplotlib", "torch", "scipy", "pydantic"}
    unused = {"numba", "numpy.ma", "plmp_gym.market.network.cleared", "plmp_gym.market.redispatch"}
    assert not (heavy | unused) & set(loaded)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"case": "balancin"}, "balancing"),
        ({"bus": 99}, "no supplied bus 99"),
        ({"bus": [10]}, "no supplied bus"),
        ({"split": "tset"}, "'test'"),
        ({"eficiency": 0.9}, "'efficiency'"),
        ({"efficiency": 90}, "at most 1"),
        ({"capacity_mwh": float("nan")}, "capacity_mwh"),
        ({"correlation": "high"}, "correlation"),
        ({"forecast": "none"}, "no forecast"),
        ({"price_impact": True, "efficiency": 0.9}, "efficiency below 1"),
        ({"price_impact": "redispatch", "efficiency": 0.9}, "efficiency below 1"),
        ({"price_impact": "redispatch", "limits": "observe"}, "Drop one"),
        ({"price_impact": "yes"}, '"redispatch"'),
        ({"price_impact": 1}, '"redispatch"'),
        ({"overload_price": 0}, "overload_price"),
        ({"limits": "enforced"}, "'enforce'"),
        ({"limits": True}, "ignore, enforce, observe"),
        ({"errors": "real"}, "drawn, measured"),
        ({"errors": "measured"}, "'balancing' has none.*`forecast`"),
        ({"correlation": [0.5, 0.5]}, "2 values.*weather, demand, sun"),
        ({"correlation": [0.5, 0.5, 2]}, "from -1 to 1"),
    ],
    ids=str,
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(PLMPError, match=message):
        gym.make(IDS[0], **arguments)


@pytest.mark.parametrize(
    "make", [gym.make, gym.make_vec, lambda _, **k: plmp_gym.parallel_env(**k)]
)
def test_an_unknown_option_is_refused_as_python_would(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'from_pixels'") as raised:
        make(IDS[0], from_pixels=False)
    assert isinstance(raised.value, PLMPError)


@pytest.mark.parametrize(
    "name", [IDS[1], "PLMP-Safe-v0", "PLMP-Mover-v0", "PLMP-Household-v0", "PLMP-Peak-v0"]
)
def test_reset_and_step_return_the_same_keys_and_types(name):
    env = gym.make(name)
    first, later = env.reset(seed=0)[1], env.step(env.action_space.sample())[4]
    assert {key: type(value) for key, value in first.items()} == {
        key: type(value) for key, value in later.items()
    }
    assert first.pop("day") == later["day"]
    assert not any(map(np.any, first.values()))
    assert np.shape(first["power_mw"]) == np.shape(later["power_mw"])


@pytest.mark.parametrize(
    "options", [{}, {"case": "congestion", "limits": "enforce", "c_rate": 0.3}]
)
def test_masks_leave_one_action_for_each_power(options):
    env, rng = gym.make(IDS[1], **options).unwrapped, np.random.default_rng(0)
    twin = gym.make(IDS[1], **options)
    counts = set()
    for day in 20, 71, 200:
        taken = []
        env.reset(seed=0, options={"day": day})
        for _ in range(24):
            mask, power = env.action_masks(), []
            for action in range(3):
                twin.reset(seed=0, options={"day": day})
                infos = [twin.step(each)[4] for each in (*taken, action)]
                power.append(round(infos[-1]["power_mw"], 7))
            assert sorted(np.array(power)[mask]) == sorted(set(power))
            assert mask[1 + np.sign(power).astype(int)].all()
            counts.add(mask.sum())
            taken.append(rng.integers(3))
            env.step(taken[-1])
    assert counts == {1, 2, 3}
    assert not hasattr(gym.make(IDS[0]).unwrapped, "action_masks")


def test_entries_have_names():
    options = {"efficiency": 0.9, "forecast": "updated", "limits": "observe"}
    env = gym.make(IDS[0], **options).unwrapped
    names = env.observation_names
    assert len(set(names)) == len(names) == env.observation_space.shape[0]
    assert names[:4] == ["state_of_charge", "time", "price", "magnitude_1"]
    assert names[48:50] == ["chance_up_23", "day_ahead_0"]
    assert names[73:77] == ["score_weather", "score_demand", "score_sun", "expected_1"]
    raw = gym.make_vec(IDS[0], forecast="coefficients").observation_names
    assert raw[3:7] == [
        "coefficients_1_1",
        "coefficients_1_2",
        "coefficients_1_3",
        "coefficients_2_1",
    ]


@pytest.mark.parametrize(
    "options",
    [{"efficiency": 0.9, "limits": "observe"}, {"forecast": "coefficients", "price_impact": True}],
)
def test_a_table_too_large_to_lay_out_gives_the_same_observations(monkeypatch, options):
    def observations():
        envs = gym.make_vec(IDS[1], 3, **options)
        batch = [envs.reset(seed=0)[0], *(envs.step([0, 1, 2])[0] for _ in range(24))]
        return np.array(batch), run_day(gym.make(IDS[1], **options), [2] * 24, seed=0)[0]

    laid_out = observations()
    monkeypatch.setattr(outlook, "_MOST_LAID_OUT", 0)
    monkeypatch.setattr(outlook, "_LAID_OUT_AT_ONCE", 500)
    for ours, expected in zip(observations(), laid_out, strict=True):
        assert_array_equal(ours, expected)


def test_memory_is_linear_in_the_steps(monkeypatch):
    monkeypatch.setattr(outlook, "_MOST_LAID_OUT", 2**23)
    case = replace(random_case(2, steps=1440, max_buses=4), generators=(), voltage_pu=(0.5, 1.5))
    case = replace(case, feeder=replace(case.feeder, rating_mva=case.feeder.rating_mva * 10))
    market = plmp_gym.clear(case, cache=False)
    tracemalloc.start()
    env = gym.make(IDS[0], case=market, forecast="coefficients", efficiency=0.9, limits="enforce")
    features, peak = len(env.reset(seed=0)[0]), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1440 * features * 4 / 3


def test_a_bus_with_no_spread_is_refused():
    case = plmp_gym.load_case(DATA / "reference/plain/case.toml", slack={"cost": {"linear": 50}})
    with pytest.raises(PLMPError, match="no spread"):
        gym.make(IDS[0], case=case)


@pytest.mark.parametrize(
    ("name", "action", "message"),
    [
        (IDS[0], np.array([np.nan], np.float32), "NaN"),
        (IDS[0], [0, 1], "shape"),
        (IDS[0], "1", "number"),
        (IDS[0], None, "number"),
        (IDS[1], -1, "discharge"),
        (IDS[1], 0.5, "discharge"),
    ],
)
def test_a_bad_action_is_explained_and_costs_no_step(name, action, message):
    env = gym.make(name).unwrapped
    env.reset(seed=0)
    with pytest.raises(PLMPError, match=message):
        env.step(action)
    assert env.step(1)[0][1] == pytest.approx(2 / 24 - 1)


def test_bad_resets_and_a_step_after_the_end_are_explained():
    env = gym.make(IDS[0])
    run_day(env, [[0]] * 24)
    with pytest.raises(PLMPError, match="reset"):
        env.step([0])
    for options, message in (
        ({"day": 366}, "365"),
        ({"germ": np.ones(3)}, "24 steps"),
        ({"dy": 1}, "'day'"),
    ):
        with pytest.raises(PLMPError, match=message):
            env.reset(options=options)
