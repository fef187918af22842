import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from tests.envs.helpers import price_scale

# The module gets no name here: doctest inspects every global, and its `__getattr__` raises.
concat_vec_envs_v1 = pytest.importorskip("supersuit").concat_vec_envs_v1
frame_stack_v1 = pytest.importorskip("supersuit").frame_stack_v1
pettingzoo_env_to_vec_env_v1 = pytest.importorskip("supersuit").pettingzoo_env_to_vec_env_v1


def copies(fleet, count, base_class="gymnasium"):
    vector = pettingzoo_env_to_vec_env_v1(fleet)
    return concat_vec_envs_v1(vector, count, base_class=base_class)


def test_copies_play_different_episodes():
    envs = copies(plmp_gym.parallel_env(buses=[5, 10]), 4)
    assert len(set(envs.reset()[0][::2, 2])) == 4
    for _ in range(24):
        observations = envs.step(np.zeros((8, 1), np.float32))[0]
    assert len(set(observations[::2, 2])) == 4


def test_the_last_steps_profit_survives_the_automatic_reset():
    fleet = plmp_gym.parallel_env(buses=[5, 10])
    envs = copies(fleet, 2)
    envs.reset(seed=0)
    steps = [envs.step(np.ones((4, 1), np.float32)) for _ in range(48)]
    profit = np.array([[info["profit"] for info in step[4]] for step in steps])
    assert profit[23].all()
    assert_allclose(
        profit, [step[1] * 0.25 * price_scale(fleet.market) for step in steps], rtol=1e-6
    )


@pytest.mark.slow
def test_stable_baselines_trains_on_stacked_frames():
    from stable_baselines3 import PPO

    fleet = frame_stack_v1(plmp_gym.parallel_env(buses=[5, 10], limits="enforce"), 2)
    model = PPO("MlpPolicy", copies(fleet, 2, "stable_baselines3"), n_steps=48, batch_size=96)
    model.learn(192)
    assert model.rollout_buffer.episode_starts.sum() == 8
    assert model.observation_space.shape == (2 * fleet.unwrapped._spec.layout.features,)
