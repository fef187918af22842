import gymnasium as gym
import numpy as np
import pytest

import plmp_gym  # noqa: F401

pytestmark = pytest.mark.slow
NAME = "PLMP-ESS-Discrete-v0"


@pytest.mark.parametrize("batched", [False, True])
def test_maskable_ppo_never_asks_for_what_the_battery_cannot_do(batched):
    contrib = pytest.importorskip("sb3_contrib")
    from training import SB3VecEnv

    env = SB3VecEnv(gym.make_vec(NAME, 4)) if batched else gym.make(NAME)
    model = contrib.MaskablePPO("MlpPolicy", env, n_steps=96, batch_size=96, n_epochs=1, seed=0)
    played = model.learn(96).rollout_buffer
    charge, action = played.observations[..., 0].ravel(), played.actions.ravel()
    assert np.isin([-1, 1], charge).all()
    assert not (charge == action - 1)[action != 1].any()
