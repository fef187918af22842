import random
import shutil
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
from plmp_gym import PLMPError, PLMPWarning
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import spec_of
from tests import DATA
from training import SB3VecEnv, checkpoint, export, train
from training.adapter import ShapedRewards
from training.checkpoint import best_row
from training.learner import Learner
from training.settings import load_settings

TINY = {"steps": 24 * 16 * 4, "num_envs": 16, "batch_size": 128, "checkpoints": 4}
SMALL = {"steps": 192, "num_envs": 8, "batch_size": 16, "layers": [4], "checkpoints": 4}


@pytest.fixture(autouse=True)
def quick_validation(monkeypatch):
    monkeypatch.setattr(checkpoint, "EVALUATION_DAYS", 64)


@pytest.fixture
def seen(monkeypatch):
    """Every day that is simulated."""
    days, begin = set(), Simulator.__init__

    def recording(simulator, spec, episodes, *rest):
        days.update((episodes.day + np.arange(episodes.days)[:, None]).ravel())
        begin(simulator, spec, episodes, *rest)

    monkeypatch.setattr(Simulator, "__init__", recording)
    return days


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


@pytest.mark.parametrize(
    ("name", "method"), [("PLMP-ESS-Discrete-v0", "plain"), ("PLMP-ESS-v0", "tailored")]
)
def test_an_interrupted_training_resumes_to_the_same_policy(name, method, tmp_path, monkeypatch):
    env, legs, run_leg, settings = (
        gym.make(name),
        [],
        Learner._learn_interval,
        TINY | {"method": method},
    )
    whole = train(env, settings=settings)

    def interrupted(*arguments, share_left):
        legs.append(share_left)
        run_leg(*arguments, share_left)
        if len(legs) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Learner, "_learn_interval", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(env, settings=settings, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]
    with pytest.raises(PLMPError, match="with seed 0, not 1"):
        train(env, 1, settings=settings, out=tmp_path)

    resumed = train(env, settings=settings, out=tmp_path, tensorboard=True)
    assert legs == [7 / 8, 5 / 8, 3 / 8, 3 / 8, 1 / 8]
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
    from_file = Pretrained(env, tmp_path / "policy.npz").predict(observations)[0]
    assert_allclose(from_file, from_zip, atol=1e-4)


def test_a_checkpoint_of_the_first_format_goes_on_with_the_plain_method(tmp_path):
    stored = DATA / "formats" / "1"
    env = gym.make("PLMP-ESS-v0", case=plmp_gym.Market.load(stored / "market.npz"), c_rate=0.0625)
    shutil.copy(stored / "checkpoint.npz", tmp_path)
    with pytest.raises(PLMPError, match="with method 'plain', not 'tailored'"):
        train(env, settings=SMALL, out=tmp_path)
    curve = train(env, settings=SMALL | {"method": "plain"}, out=tmp_path).curve
    assert curve["regret"].iloc[0] == pytest.approx(20.0090274)


def test_a_checkpoint_of_the_second_format_goes_on_learning(tmp_path, monkeypatch):
    monkeypatch.undo()
    market = plmp_gym.Market.load(DATA / "formats" / "1" / "market.npz")
    env = gym.make("PLMP-ESS-v0", case=market, c_rate=0.0625)
    shutil.copy(DATA / "formats" / "2" / "checkpoint.npz", tmp_path)
    curve = train(env, settings=SMALL | {"learning_rate": 0.1}, out=tmp_path).curve
    assert_allclose(curve["regret"][:2], [19.73933649, 5.97179122])
    assert curve["regret"].iloc[-1] < curve["regret"].iloc[1]


def test_another_trainings_files_are_moved_aside(tmp_path):
    settings = TINY | {"checkpoints": 1}
    train(gym.make("PLMP-ESS-v0", bus=5), settings=settings, out=tmp_path)
    first = (tmp_path / "policy.npz").read_bytes()
    with pytest.warns(PLMPWarning, match="earlier"):
        train(gym.make("PLMP-ESS-v0"), settings=settings, out=tmp_path)
    assert [path.read_bytes() for path in tmp_path.glob("earlier/*/policy.npz")] == [first]


def test_the_multiplier_is_paid_for_each_unit_of_cost():
    def make():
        return gym.make_vec("PLMP-Safe-v0", 200)

    shaped, bare, full = ShapedRewards(SB3VecEnv(make()), 0, 7), make(), np.ones((200, 1))
    shaped.seed(0), shaped.reset(), bare.reset(seed=0)
    costs = 0
    for step in range(24):
        _, reward, _, _, info = bare.step(full * (-1) ** step)
        assert_allclose(shaped.step(full * (-1) ** step)[1], reward - 7 * info["cost"], atol=1e-5)
        costs += info["cost"].sum()
    assert costs > 0


def test_the_kept_checkpoint_weighs_its_cost():
    fleet = spec_of(gym.make("PLMP-Safe-v0"))
    unit = fleet.prosumers[0].reward_unit
    curve = [{"regret": 0, "cost": 1}, {"regret": 2 * unit, "cost": 0}]
    kept = (best_row(curve, fleet, load_settings(fleet, {"multiplier": m})) for m in (1.9, 2.1))
    assert list(kept) == curve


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


def test_the_models_drawn_actions_are_near_its_best_ones():
    model = train(gym.make("PLMP-ESS-v0"), settings=TINY).model
    seen = gym.make_vec("PLMP-ESS-v0", 500).reset(seed=0)[0]
    assert np.std(model.predict(seen)[0] - model.predict(seen, deterministic=True)[0]) < 0.1


def test_training_never_sees_a_test_day(seen):
    train(gym.make("PLMP-ESS-v0", split="test"), settings=TINY)
    assert len(seen) > 50
    assert not any(day // 7 % 5 == 4 for day in seen)


def test_a_fleet_learns_one_shared_policy():
    env = plmp_gym.parallel_env(buses=[5, 10], capacity_mwh=[1, 2], price_delay=1)
    policy = train(env, settings=TINY).policy
    assert (policy.environment["bus"], policy.environment["price_delay"]) == ([5, 10], 1)
    assert compare_fleet(env, {"shared": policy}, 4).regret["shared"].min() > 0


@pytest.mark.parametrize(
    "options",
    [
        {"price_impact": "redispatch", "ramp_limit": 0.5},
        {"limits": "observe", "discrete": True, "forecast": "updated", "correlation": 0.5},
    ],
)
def test_a_fleet_trains_under_any_options(options):
    env = plmp_gym.parallel_env(buses=[5, 10, 10], **options)
    trained = train(env, settings=TINY | {"num_envs": 7, "steps": 500})
    assert trained.best["steps"] == trained.curve.index[-1]
    assert (trained.curve["regret"] > 0).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "plain", "twins": 2}, "twins needs"),
        ({"method": "tailored", "activation": "tanh"}, "ReLU layers"),
        ({"method": "best"}, "'tailored' or 'plain'"),
        ({"multiplier": 2}, "has none"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(settings, message):
    with pytest.raises(PLMPError, match=message):
        train(gym.make("PLMP-ESS-v0"), settings=settings)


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
    assert "\ntailored PPO " in result.stdout
    assert result.returncode == 1
    assert 'pip install ".[train]"' in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "share"),
    [
        ("PLMP-ESS-v0", "plain", 0.7),
        ("PLMP-ESS-v0", "tailored", 0.95),
        ("PLMP-ESS-Discrete-v0", "tailored", 0.95),
    ],
)
def test_ppo_closes_most_of_the_gap_from_rule_to_dp(name, method, share, monkeypatch):
    monkeypatch.undo()
    policy = train(gym.make(name), settings={"steps": 2_000_000, "method": method}).policy
    profit = compare({"trained": policy}, baselines=["rule"]).table()["profit"]
    assert profit["trained"] - profit["rule"] > share * (profit["dp"] - profit["rule"])


@pytest.mark.parametrize("method", ["plain", "tailored"])
def test_the_model_goes_on_at_the_learning_rate_that_it_shows(method):
    model = train(gym.make("PLMP-ESS-v0"), settings=SMALL | {"method": method}).model
    model.learn(192)
    assert model.policy.optimizer.param_groups[0]["lr"] == model.learning_rate == 3e-3


def test_the_model_and_its_files_name_the_training_days(tmp_path):
    env = gym.make("PLMP-ESS-v0")
    train(env, settings=SMALL, out=tmp_path)
    days = [day for day in range(366) if day // 7 % 5 != 4]
    assert PPO.load(tmp_path / "model.zip").training_days == days
    assert list(Pretrained(env, tmp_path / "policy.npz").training_days) == days
    export(PPO("MlpPolicy", gym.make("PLMP-ESS-v0", split="all")), env, tmp_path / "own.npz")
    assert len(Pretrained(env, tmp_path / "own.npz").training_days) == 366


def test_a_list_of_days_is_learned_on_and_a_checkpoint_knows_it(seen, tmp_path, monkeypatch):
    monkeypatch.setattr("training.ppo._save", lambda *unused: None)  # The checkpoint stays.
    env = gym.make("PLMP-ESS-v0")
    trained = train(env, settings=SMALL, split=[3, 30], out=tmp_path)
    assert set(trained.policy.training_days) == seen == {3, 30}
    with pytest.raises(PLMPError, match=r"split \[3, 30\]"):
        train(env, settings=SMALL, out=tmp_path)


PUMP = {"capacity_mwh": 2, "power_mw": 0.5, "power_min": 0, "demand_mw": 0.1}


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"device": PUMP, "limits": "enforce"}, {"twins": 1}),
        ({"load_share": 0.5, "tariff": {"price": [*range(24)], "import_fee": 20}}, {}),
        ({"load_share": 0.5, "price_delay": 1}, {"method": "plain"}),
        ({"case": "measured", "correlation": "autoregressive", "device": "water-heater"}, {}),
    ],
    ids=str,
)
def test_a_saved_policy_fits_its_own_device_and_tariff_alone(options, settings, tmp_path):
    env = gym.make("PLMP-ESS-v0", **options)
    trained = train(env, settings=SMALL | settings, out=tmp_path)
    assert (trained.curve["regret"] > 0).all()
    seen = gym.make_vec("PLMP-ESS-v0", 20, **options).reset(seed=0)[0]
    saved = Pretrained(env, tmp_path / "policy.npz").predict(seen)[0]
    assert_allclose(saved, trained.model.predict(seen, deterministic=True)[0], atol=1e-4)
    other = gym.make("PLMP-ESS-v0", **options | {"tariff": {"export_fee": 7}})
    with pytest.raises(PLMPError, match="tariff"):
        Pretrained(other, tmp_path / "policy.npz")


def test_a_fleet_of_different_devices_learns_one_policy():
    env = plmp_gym.parallel_env(buses=[5, 10], device=[PUMP, None], price_impact=False)
    assert (train(env, settings=SMALL).curve["regret"] > 0).all()


def test_an_environments_own_list_of_days_is_learned_on():
    env = gym.make("PLMP-ESS-v0", split=[3, 30])
    assert train(env, settings=SMALL).policy.training_days == (3, 30)
