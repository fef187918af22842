"""Training on sites and over many days."""

import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO

import plmp_gym
from baselines import Pretrained, compare
from baselines.weights.sharing import PLATEAU, Sharing, has_choice
from plmp_gym import PLMPError
from plmp_gym.envs.spec import spec_of
from training import checkpoint, export, train
from training.learner import Learner, learning_days
from training.settings import load_settings

SMALL = {"steps": 300, "num_envs": 8, "batch_size": 256, "layers": [8], "checkpoints": 2}
DEVICES = {"battery": "battery", "car": "ev", "tank": "water-heater"}
HOME = {"devices": DEVICES, "load_share": 0.0052, "pv_share": 0.043}
BATTERY = {"devices": {"battery": "battery"}, "load_share": 0.0156, "pv_share": 0.129}
PEAK = {"import_fee": 100, "peak_price": 4000}
BASE = {"case": "overnight", "correlation": 0, "forecast": "summary", "days": 2}


@pytest.fixture(autouse=True)
def quick_validation(monkeypatch):
    monkeypatch.setattr(checkpoint, "EVALUATION_DAYS", 1)


def make(name="PLMP-ESS-v0", **options):
    return gym.make(name, **BASE | options)


def batch(copies, **options):
    return gym.make_vec("PLMP-ESS-v0", copies, **BASE | options)


@pytest.mark.parametrize(
    ("name", "options", "method"),
    [
        ("PLMP-ESS-v0", {"site": HOME | {"import_limit_kw": 7}}, "tailored"),
        ("PLMP-ESS-v0", {"site": HOME, "errors": "measured", "days": 5}, "plain"),
        ("PLMP-ESS-v0", {"site": BATTERY, "tariff": PEAK, "price_delay": 1}, "tailored"),
        ("PLMP-ESS-Discrete-v0", {"site": BATTERY | {"export_limit_kw": 2}}, "tailored"),
        ("PLMP-ESS-v0", {"device": "ev", "limits": "observe"}, "tailored"),
    ],
    ids=["home", "plain", "peak", "discrete", "car"],
)
def test_the_file_and_the_saved_model_act_alike_and_earn_what_the_curve_says(
    name, options, method, tmp_path
):
    env = make(name, **options)
    trained = train(env, settings=SMALL | {"method": method}, out=tmp_path)
    seen = batch(20, **options).reset(seed=0)[0]
    from_file = Pretrained(env, tmp_path / "policy.npz").predict(seen)[0]
    model = PPO.load(tmp_path / "model.zip")
    assert_allclose(model.predict(seen, deterministic=True)[0], from_file, atol=1e-5)
    assert model.num_timesteps == trained.policy.training_steps == trained.curve.index[-1]
    assert (trained.curve["regret"] > 0).all()
    if "errors" in options:
        table = compare({"ppo": trained.policy}, case=env, split="train", baselines=[]).table()
        assert table["profit"]["ppo"] == pytest.approx(trained.best["profit"])
        assert table["regret"]["ppo"] == pytest.approx(trained.best["regret"])


def test_a_sites_policy_plays_as_it_did_while_it_learned():
    spec = spec_of(make(site=HOME, tariff=PEAK))
    learner = Learner(spec, load_settings(spec, SMALL), 0)
    for weights in learner.model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    each_device, bare, network = learner.model.env, learner.model.env.venv, learner.network()
    inputs, applied = each_device.reset(), []
    bare.step_async = lambda actions, step=bare.step_async: applied.append(actions) or step(actions)
    for _ in range(30):
        expected = network.actions(each_device._observations)
        inputs = each_device.step(learner.model.predict(inputs, deterministic=True)[0])[0]
        assert_allclose(applied[-1], expected, atol=1e-4)
    assert np.std(applied) > 0.1


@pytest.mark.parametrize(("level", "plateaus"), [("zero", [1, 2]), ("peak", [2, 1])])
def test_on_a_plateau_the_meter_comes_as_near_to_its_level_as_it_can(level, plateaus):
    envs = batch(20, site=HOME | {"devices": DEVICES | {"second": "battery"}}, tariff=PEAK)
    spec, rng = spec_of(envs), np.random.default_rng(0)
    layout, unit_mw = spec.layout, spec.prosumers[0].unit_mw
    outputs = np.tile(PLATEAU * (np.array(plateaus) - 0.5), (20 * 4, 1))
    seen, _ = envs.reset(seed=0)
    for _ in range(20):
        seen = envs.step(rng.uniform(-1, 1, (20, 4)))[0]
        own_mw = seen[:, layout["own_load"].start] * unit_mw
        lowest, highest = (
            own_mw + seen[:, layout.of_each_device(f"{end}_power")] @ spec.power_mw
            for end in ("lowest", "highest")
        )
        level_mw = seen[:, layout["peak"].start] * unit_mw * (level == "peak")
        seen, *_, info = envs.step(Sharing.of(spec, ramp=0.1).actions(seen, outputs))
        assert_allclose(info["meter_mw"], level_mw.clip(lowest, highest), atol=1e-7)


def test_like_devices_are_treated_alike_wherever_they_stand():
    site = {"devices": {f"car_{i}": "ev" for i in range(3)}, "import_limit_kw": 11}
    spec = spec_of(make(site=site))
    learner = Learner(spec, load_settings(spec, SMALL), 0)
    for weights in learner.model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.1)
    envs = batch(30, site=site)
    envs.reset(seed=0)
    for _ in range(8):
        seen = envs.step(np.zeros((30, 3)))[0]
    block, order, swapped = spec.layout["devices"], [2, 0, 1], seen.copy()
    swapped[:, block] = seen[:, block].reshape(30, 3, -1)[:, order].reshape(30, -1)
    network = learner.network()
    assert network.actions(seen).std() > 0.01
    assert_allclose(network.actions(swapped), network.actions(seen)[:, order], atol=1e-5)

    ends = (seen[:, spec.layout.of_each_device(f"{end}_power")] for end in ("highest", "lowest"))
    is_plugged = np.greater(*ends).ravel()
    assert 0 < is_plugged.mean() < 1
    assert_array_equal(has_choice(network.sharing.inputs(seen)), is_plugged)


def test_a_sites_training_resumes_to_the_same_policy(tmp_path, monkeypatch):
    env, settings = make(site=HOME), SMALL | {"steps": 800}
    whole = train(env, settings=settings)
    save = checkpoint.Checkpoint.save
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(checkpoint.Checkpoint, "save", lambda *given: sys.exit(save(*given)))
        train(env, settings=settings, out=tmp_path)
    resumed = train(env, settings=settings, out=tmp_path)
    assert_array_equal(resumed.curve["profit"], whole.curve["profit"])


def test_a_model_of_a_site_exports(tmp_path):
    env = make(site=HOME)
    model = PPO("MlpPolicy", env, policy_kwargs={"ortho_init": False}, seed=0)
    export(model, env, tmp_path / "policy.npz")
    seen = batch(20, site=HOME).reset(seed=0)[0]
    exported = Pretrained(env, tmp_path / "policy.npz").predict(seen)[0]
    assert_allclose(exported, model.predict(seen, deterministic=True)[0], atol=1e-6)


@pytest.mark.parametrize("method", ["tailored", "plain"])
def test_a_years_episodes_are_learned_in_weeks_and_played_whole(method):
    year = make(days=350, split="all")
    trained = train(year, settings=SMALL | {"method": method, "twins": None})
    assert trained.curve.index[-1] == 8 * 7 * 24
    assert not any(day // 7 % 5 == 4 for day in trained.policy.training_days)
    assert trained.policy.environment["days"] == 350
    observation, _ = year.reset(seed=0)
    assert trained.policy.predict(observation)[0] in year.action_space
    Pretrained(make(days=3), trained.policy._network)
    with pytest.raises(PLMPError, match="days 350, not 1"):
        Pretrained(make(days=1), trained.policy._network)


@pytest.mark.parametrize(
    ("options", "days"),
    [({"days": 3}, 3), ({"tariff": PEAK}, 28), ({"c_rate": 1 / 72}, 12)],
)
def test_a_piece_is_long_enough_for_a_peak_charge_and_for_a_slow_store(options, days):
    assert learning_days(spec_of(make(split="all", **{"days": 100} | options))) == days


def test_a_fleet_learns_over_several_days():
    env = plmp_gym.parallel_env(buses=[5, 10], price_impact=False, days=2)
    assert (train(env, settings=SMALL).curve["regret"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "share"), [("tailored", 0.9), ("plain", 0.6)])
def test_a_weeks_battery_with_a_bill_earns_most_of_the_best_baseline(method, share, monkeypatch):
    monkeypatch.undo()
    env = gym.make("PLMP-Home-v0", days=7)
    policy = train(env, settings={"steps": 2_000_000, "method": method}).policy
    profit = compare({"mine": policy}, 50, case=env, baselines=["markov-dp"]).profit
    assert profit["mine"].mean() > share * profit["markov-dp"].mean()
