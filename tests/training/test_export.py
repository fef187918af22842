import gymnasium as gym
import pytest
import torch
from gymnasium.wrappers import NormalizeObservation, RescaleAction
from numpy.testing import assert_allclose
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from baselines import Pretrained, compare
from plmp_gym import PLMPError
from training import SB3VecEnv, export

ID = "PLMP-ESS-v0"


@pytest.mark.parametrize(
    ("kind", "name", "network"),
    [
        (PPO, "PLMP-ESS-v0", {"net_arch": {"pi": [8, 4, 6], "vf": [5]}, "ortho_init": False}),
        (A2C, "PLMP-ESS-Discrete-v0", {"activation_fn": torch.nn.ReLU}),
    ],
)
def test_an_exported_model_earns_what_the_model_does(kind, name, network, tmp_path):
    env = gym.make(name)
    model = kind("MlpPolicy", env, policy_kwargs=network, seed=0)
    export(model, env, tmp_path / "policy.npz")
    profit = compare({"model": model, "file": tmp_path / "policy.npz"}, 100, baselines=[]).profit
    assert profit["model"].std() > 0
    assert_allclose(profit["file"], profit["model"], atol=1e-3)


def test_other_models_are_compared_but_not_exported(tmp_path):
    env = gym.make("PLMP-ESS-Discrete-v0")
    model = DQN("MlpPolicy", env, buffer_size=10, seed=0)
    assert (compare({"dqn": model}, 20, baselines=[]).regret["dqn"] > 0).all()
    with pytest.raises(PLMPError, match="Only PPO and A2C"):
        export(model, env, tmp_path / "policy.npz")


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_vec_env(lambda: gym.make(ID, bus=5), 2),
        lambda: VecNormalize(SB3VecEnv(gym.make_vec(ID, 2, bus=5)), norm_obs=False),
        lambda: gym.make_vec(ID, 2, bus=5, vectorization_mode="sync"),
    ],
)
def test_vector_environments_say_what_the_policy_fits(make, tmp_path):
    env = gym.make(ID, bus=5)
    export(PPO("MlpPolicy", env), make(), tmp_path / "policy.npz")
    assert Pretrained(env, tmp_path / "policy.npz").environment["bus"] == 5


@pytest.mark.parametrize(
    "wrap",
    [
        NormalizeObservation,
        lambda env: RescaleAction(env, 0, 1),
        lambda env: VecNormalize(make_vec_env(lambda: env)),
        lambda env: VecFrameStack(make_vec_env(lambda: env), 2),
    ],
)
def test_a_model_of_other_inputs_is_refused_also_once_it_is_loaded(wrap, tmp_path):
    model = PPO("MlpPolicy", wrap(gym.make(ID)), n_steps=8, batch_size=8, n_epochs=1).learn(8)
    model.save(tmp_path / "model.zip")
    for each in model, PPO.load(tmp_path / "model.zip"):
        with pytest.raises(PLMPError, match=r"baselines\.Wrapped"):
            export(each, gym.make(ID), tmp_path / "policy.npz")
    assert not (tmp_path / "policy.npz").exists()


def test_a_model_that_went_on_learning_on_other_days_records_those_too(tmp_path):
    model = PPO("MlpPolicy", gym.make(ID, split=[30]))
    model.training_days = [3]
    export(model, gym.make(ID), tmp_path / "policy.npz")
    assert Pretrained(gym.make(ID), tmp_path / "policy.npz").training_days == (3, 30)
