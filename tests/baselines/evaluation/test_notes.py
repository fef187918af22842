from dataclasses import replace

import gymnasium as gym
import pytest

import plmp_gym
from baselines import Pretrained, Wrapped, benchmark, compare, compare_fleet
from baselines.evaluation.notes import REWARD_ADVICE
from tests.baselines.evaluation.helpers import rest


def notes(policies, **arguments):
    return " ".join(compare(policies, 4, **{"baselines": []} | arguments).notes)


class Fee(gym.Wrapper):
    def step(self, action):
        observation, reward, *others = self.env.step(action)
        return observation, reward - 0.1, *others


class Model:
    """What the evaluation reads of a Stable-Baselines3 model."""

    predict = staticmethod(rest)

    def __init__(self, env=None):
        self.get_env = lambda: env
        self.get_vec_normalize_env = lambda: None


def test_a_replaced_row_is_named():
    assert "'rule' takes the place" in notes({"rule": rest}, baselines=["rule"])
    assert "'ppo' takes the place" in notes({"ppo": rest}, baselines=["ppo"])
    assert not notes({"ppo": rest}, baselines=["ppo"], c_rate=0.3)  # No shipped policy fits.
    assert not notes({"mine": rest})
    fleet = compare_fleet(plmp_gym.parallel_env(), {"rule": rest}, 2)
    assert "'rule' takes the place" in str(fleet)


def test_a_live_model_that_learned_on_test_days_is_told():
    leaked = {"mine": Model(gym.make("PLMP-ESS-v0", split="all"))}
    assert "mine was trained on 70 of the 70 days" in notes(leaked)
    assert not notes(leaked, split="train")
    assert "trained on 70" not in notes(leaked, case="congestion")
    assert not notes({"mine": Model(gym.make("PLMP-ESS-v0"))})


def test_a_stored_policy_that_learned_on_test_days_is_told(tmp_path):
    network = Pretrained(gym.make("PLMP-ESS-v0"))._network
    replace(network, training_days=(0, 28, 29)).save(path := tmp_path / "policy.npz")
    assert "trained on 2 of the 70 days" in notes({"mine": path})
    assert "trained on 1 of the 3 days" in notes({"mine": path}, split=[0, 1, 2])
    replace(network, training_days=None, training_steps=None).save(path)
    assert "does not say on which days" in notes({"mine": path})
    loaded = Model()
    loaded.training_days = [28]
    scores = benchmark({"mine": loaded}, "paper", episodes=70, baselines=[])
    assert "Paper: mine was trained on 1 of the 70 days" in str(scores)


def penalised(env):
    return gym.wrappers.TransformReward(env, lambda reward: reward - 1)


@pytest.mark.parametrize("wrap", [penalised, Fee])
def test_a_changed_reward_is_pointed_to_a_tariff(wrap):
    env = wrap(gym.make("PLMP-ESS-v0"))
    for policy in Model(env), Wrapped(rest, env), Wrapped(rest, wrap):
        assert REWARD_ADVICE in notes({"mine": policy})


def test_a_normalised_reward_has_the_same_optimum():
    wrap = gym.wrappers.NormalizeReward
    assert not notes({"a": Model(wrap(gym.make("PLMP-ESS-v0"))), "b": Wrapped(rest, wrap)})


def test_only_our_own_method_is_called_tailored():
    shipped = compare(episodes=4, baselines=["ppo"])
    assert shipped.labels == {"ppo": "tailored PPO"}
    assert "\ntailored PPO  " in str(shipped)
    assert "ppo" in shipped.table().index
    assert not compare(episodes=4, baselines=["ppo"], discrete=True).labels
    assert not compare({"ppo": rest}, 4, baselines=[]).labels
