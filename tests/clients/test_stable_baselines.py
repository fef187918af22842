import gymnasium as gym
import numpy as np
import pytest

import plmp_gym  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("options", [{}, {"site": None, "device": "ev"}], ids=["a site", "a car"])
@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_the_stock_algorithms_train_on_weeks(algorithm, options):
    import stable_baselines3

    env = gym.make("PLMP-Household-v0", **options)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=0)
    observation, _ = env.reset(seed=0)
    before, _ = model.predict(observation, deterministic=True)
    model.learn(2 * 168)
    after, _ = model.predict(observation, deterministic=True)
    assert {episode["l"] for episode in model.ep_info_buffer} == {168}
    assert after in env.action_space
    assert np.abs(after - before).max() > 1e-4
