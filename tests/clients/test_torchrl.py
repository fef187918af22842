import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from tests.envs.helpers import price_scale

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def torchrl():
    return pytest.importorskip("torchrl.envs")


@pytest.mark.parametrize("name", ["PLMP-ESS-v0", "PLMP-ESS-Discrete-v0", "PLMP-Safe-v0"])
def test_gym_env_plays_a_day(torchrl, name):
    env = torchrl.GymEnv(name, categorical_action_encoding=True, split="test")
    torchrl.check_env_specs(env)
    day = env.rollout(100)
    assert day.batch_size == (24,)
    assert day["next", "terminated"][-1]
    assert day["next", "reward"].any()
    assert day["next", "observation"][-1, 0] == 0


def test_a_batchs_infos_can_be_registered(torchrl):
    envs = gym.make_vec("PLMP-Safe-v0", 3, autoreset_mode="Disabled")
    day = torchrl.GymWrapper(envs).auto_register_info_dict().rollout(24)["next"]
    assert day["cost"].shape == (3, 24)
    assert day["power_mw"].any()
    assert_allclose(day["profit"], -day["power_mw"] * day["delta_price"], atol=1e-4)


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_gym_wrapper_plays_a_batch_through_several_days(torchrl, mode):
    env = torchrl.GymWrapper(gym.make_vec("PLMP-Envelope-v0", 5, autoreset_mode=mode))
    torchrl.check_env_specs(env)
    days = env.rollout(50, break_when_any_done=False)
    assert days.batch_size == (5, 50)
    time, ended = np.arange(50) % 24, days["next", "terminated"][..., 0]
    assert (ended.numpy() == (time == 23)).all()
    assert_allclose(days["observation"][0, :, 1], time / 12 - 1, atol=1e-6)
    assert_allclose(days["next", "observation"][0, :, 1], (time + 1) / 12 - 1, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"discrete": True, "limits": "observe"}], ids=str)
def test_pettingzoo_wrapper_plays_a_fleet(torchrl, options):
    fleet = plmp_gym.parallel_env(buses=[5, 10, 10], **options)
    env = torchrl.PettingZooWrapper(fleet, return_state=True)
    torchrl.check_env_specs(env)
    day = env.rollout(100)
    assert day.batch_size == (24,)
    assert_allclose(day["state"], day["prosumer", "observation"].flatten(1))
    reward, profit = day["next", "prosumer", "reward"], day["next", "prosumer", "info", "profit"]
    assert_allclose(profit.ravel(), reward.ravel() * 0.25 * price_scale(fleet.market), atol=1e-4)
