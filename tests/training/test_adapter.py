import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from plmp_gym import PLMPError
from training import SB3VecEnv


def test_sb3_learns_on_the_environment_as_it_stands():
    model = PPO("MlpPolicy", gym.make("PLMP-ESS-v0"), n_steps=64).learn(128)
    assert [episode["l"] for episode in model.ep_info_buffer] == [24] * 5


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_adapter_follows_sb3s_convention(mode):
    envs = SB3VecEnv(gym.make_vec("PLMP-ESS-v0", 3, autoreset_mode=mode))
    envs.seed(5)
    assert_array_equal(envs.reset(), gym.make_vec("PLMP-ESS-v0", 3).reset(seed=5)[0])
    for _ in range(2):
        steps = [envs.step(np.ones((3, 1))) for _ in range(24)]
        observations, _, done, infos = steps[-1]
        assert done.all()
        assert not any(step[2].any() for step in steps[:-1])
        assert (observations[:, 1] == -1).all()
        assert [info["terminal_observation"][1] for info in infos] == [1] * 3
        assert [info["power_mw"] for info in infos] == [-0.25] * 3
        assert_allclose(
            [info["episode"]["r"] for info in infos], sum(step[1] for step in steps), atol=1e-5
        )


def test_every_entry_of_info_reaches_sb3():
    def make():
        return gym.make_vec("PLMP-Safe-v0", 5)

    envs, bare = SB3VecEnv(make()), make()
    envs.seed(1), envs.reset(), bare.reset(seed=1)
    infos, expected = envs.step(np.ones((5, 1)))[3], bare.step(np.ones((5, 1)))[4]
    assert set(infos[0]) == {"day", "profit", "power_mw", "delta_price", "cost", "violation"}
    for key in infos[0]:
        assert [info[key] for info in infos] == expected[key].tolist()


def test_maskable_ppo_never_asks_for_a_masked_action():
    contrib = pytest.importorskip("sb3_contrib")
    envs = SB3VecEnv(gym.make_vec("PLMP-ESS-Discrete-v0", 8))
    model = contrib.MaskablePPO("MlpPolicy", envs, n_steps=24, n_epochs=1, seed=0).learn(24 * 8)
    seen, actions = model.rollout_buffer.observations, model.rollout_buffer.actions[:, 0]
    empty, full = seen[:, 0] == -1, seen[:, 0] == 1
    assert set(actions[empty]) == {1, 2}
    assert set(actions[full]) == {0, 1}
    assert_array_equal(envs.env_method("action_masks", indices=[2]), envs.action_masks()[[2]])

    continuous = SB3VecEnv(gym.make_vec("PLMP-ESS-v0", 2))
    assert not continuous.has_attr("action_masks")
    with pytest.raises(PLMPError, match="Only discrete"):
        continuous.env_method("action_masks")


def test_each_copy_gets_its_own_options():
    envs = SB3VecEnv(gym.make_vec("PLMP-ESS-v0", 3))
    single = gym.make("PLMP-ESS-v0")
    germs = np.random.default_rng(0).uniform(0.2, 0.8, (3, 24, 3))
    options = [{"day": day, "germ": germ} for day, germ in zip([4, 90, 200], germs, strict=True)]
    envs.set_options(options)
    assert_array_equal(envs.reset(), [single.reset(options=each)[0] for each in options])
    envs.set_options(options[1])
    assert_array_equal(envs.reset(), [single.reset(options=options[1])[0]] * 3)

    for mistake, message in (
        ([{"day": 4}, {}, {}], r"copy 0 \['day'\], and copy 1 \[\]"),
        (options[:2], "2 dicts for 3 copies"),
        ([{"day": 4}, {"day": 999}, {"day": 4}], "no day 999"),
    ):
        envs.set_options(mistake)
        with pytest.raises(PLMPError, match=message):
            envs.reset()


def test_single_environments_are_refused_with_advice_that_works():
    sync = gym.make_vec("PLMP-ESS-v0", 2, vectorization_mode="sync")
    for refused in sync, gym.wrappers.vector.ClipReward(sync, 0, 1), gym.make("PLMP-ESS-v0"):
        with pytest.raises(PLMPError, match=r"no `vectorization_mode`.*make_vec_env"):
            SB3VecEnv(refused)
    advised = make_vec_env("PLMP-ESS-v0", 2, wrapper_class=gym.wrappers.ClipAction)
    assert advised.reset().shape == sync.observation_space.shape
