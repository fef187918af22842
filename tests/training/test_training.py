import random
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

import plmp_gym
from baselines import Pretrained, compare, compare_fleet
from plmp_gym import PLMPError
from training import learner, train

TINY = {"steps": 24 * 16 * 4, "num_envs": 16, "batch_size": 128, "checkpoints": 4}


@pytest.fixture(autouse=True)
def quick_validation(monkeypatch):
    monkeypatch.setattr(learner, "VALIDATION_EPISODES", 64)


def weights(trained):
    return torch.nn.utils.parameters_to_vector(trained.model.policy.parameters()).detach().numpy()


def test_a_seed_gives_one_policy_and_leaves_the_global_generators_alone():
    env = gym.make("PLMP-ESS-v0")
    before = random.getstate(), torch.get_rng_state()
    first, again, other = (train(env, seed, settings=TINY) for seed in (1, 1, 2))
    assert_array_equal(weights(first), weights(again))
    assert not np.array_equal(weights(first), weights(other))
    assert random.getstate() == before[0]
    assert torch.equal(torch.get_rng_state(), before[1])


def test_an_interrupted_training_resumes_to_the_same_policy(tmp_path, monkeypatch):
    env, legs, run_leg = gym.make("PLMP-ESS-Discrete-v0"), [], learner._run_leg
    whole = train(env, settings=TINY)

    def interrupted(*arguments):
        legs.append(arguments[1])
        run_leg(*arguments)
        if len(legs) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(learner, "_run_leg", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(env, settings=TINY, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]
    with pytest.raises(PLMPError, match="another seed"):
        train(env, 1, settings=TINY, out=tmp_path)

    resumed = train(env, settings=TINY, out=tmp_path, tensorboard=True)
    assert legs == [0, 384, 768, 768, 1152]
    assert_array_equal(weights(resumed), weights(whole))
    assert_allclose(pd.read_csv(tmp_path / "curve.csv")["regret"], whole.curve["regret"])
    assert {path.name for path in tmp_path.iterdir()} == {
        "policy.npz",
        "model.zip",
        "curve.csv",
        "tensorboard",
    }
    observations = gym.make_vec("PLMP-ESS-v0", 50).reset(seed=0)[0]
    from_zip = PPO.load(tmp_path / "model.zip").predict(observations, deterministic=True)[0]
    assert_array_equal(Pretrained(env, tmp_path / "policy.npz").predict(observations)[0], from_zip)


def test_the_models_environment_pays_the_true_rewards():
    trained = train(gym.make("PLMP-Safe-v0"), settings=TINY)
    envs, paid = trained.model.get_env(), []
    rewards, _ = evaluate_policy(
        trained.model,
        envs,
        16,
        callback=lambda step, _: paid.append(step["info"]["profit"]),
        return_episode_rewards=True,
        warn=False,
    )
    unit = compare(episodes=2, case="congestion", baselines=[]).settings["reward_unit"]
    assert sum(rewards) * unit == pytest.approx(sum(paid), abs=1e-3)


def test_training_never_sees_a_test_day(monkeypatch):
    from plmp_gym.envs.fleet import Fleet

    seen, delta_prices = set(), Fleet.delta_prices
    monkeypatch.setattr(
        Fleet,
        "delta_prices",
        lambda fleet, batch: seen.update(batch.day) or delta_prices(fleet, batch),
    )
    train(gym.make("PLMP-ESS-v0", split="test"), settings=TINY)
    assert len(seen) > 50
    assert not any(day // 7 % 5 == 4 for day in seen)


def test_a_fleet_learns_one_shared_policy():
    env = plmp_gym.parallel_env(buses=[5, 10], capacity_mwh=[1, 2], price_delay=1)
    policy = train(env, settings=TINY).policy
    assert (policy.environment["bus"], policy.environment["price_delay"]) == ([5, 10], 1)
    assert compare_fleet(env, {"shared": policy}, 4).regret["shared"].min() > 0


def test_bad_settings_are_all_named():
    with pytest.raises(PLMPError, match=r"epochs = 0.*'learning_rate'"):
        train(gym.make("PLMP-ESS-v0"), settings={"learnig_rate": 1, "epochs": 0})


def test_without_the_extra_only_training_fails():
    code = (
        "import sys; sys.modules['stable_baselines3'] = None\n"
        "import baselines, training; print(baselines.compare(episodes=5))\n"
        "assert 'torch' not in sys.modules\n"
        "from plmp_gym.cli import main; sys.argv[1:] = ['run']; main()"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "\nppo " in result.stdout
    assert result.returncode == 1
    assert 'pip install ".[train]"' in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PLMP-ESS-v0", "PLMP-ESS-Discrete-v0"])
def test_ppo_closes_most_of_the_gap_from_rule_to_dp(name, monkeypatch):
    monkeypatch.undo()
    policy = train(gym.make(name), settings={"steps": 3_000_000}).policy
    profit = compare({"trained": policy}, baselines=["rule"]).table()["profit"]
    assert profit["trained"] - profit["rule"] > 0.7 * (profit["dp"] - profit["rule"])
