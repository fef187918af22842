"""What a policy file says of its environment, and which environments it fits."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from baselines import Pretrained
from baselines.weights.policy_file import Network, describe
from plmp_gym import PLMPError, Tariff
from plmp_gym.archive import read_archive, write_archive
from plmp_gym.envs.spec import spec_of
from tests import DATA
from training import Sweep

DEVICES = {"battery": "battery", "car": "ev", "tank": "water-heater"}
NIGHT_RATE = [50.0] * 7 + [150.0] * 17
YOUNGER = ("days", "site")
"""Than the last release."""


def make(**options):
    return gym.make("PLMP-ESS-v0", **{"case": "overnight"} | options)


def stored(tmp_path, env, without=(), **changes):
    """The file of a linear policy for this environment."""
    described = {k: x for k, x in describe(spec_of(env)).items() if k not in without} | changes
    shape = env.observation_space.shape + env.action_space.shape
    layers = ((np.ones(shape), np.zeros(shape[1])),)
    Network(layers, "relu", described, "").save(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


@pytest.mark.parametrize(
    "options",
    [
        {"capacity_mwh": 2, "efficiency": 0.9, "wear_cost": 1, "correlation": 0.5, "days": 3},
        {"case": "congestion", "price_impact": "redispatch", "overload_price": 77},
        {"case": "measured", "correlation": "ar1", "forecast": "summary", "price_delay": 1},
        {"device": {"name": "ev", "seed": 3}, "tariff": {"price": NIGHT_RATE}, "days": 1},
        {"load_share": 0.1, "tariff": Tariff(80, export_price=5, peak_price=100), "c_rate": 0.5},
        {"site": {"devices": DEVICES | {"second": "ev"}, "pv_share": 0.1, "export_limit_kw": 3}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_its_options_make_its_environment_again(options, tmp_path):
    env = make(**options)
    network = Network.load(stored(tmp_path, env))
    again = make(case=network.environment["case"], **network.options())
    assert network.misfits(describe(spec_of(again))) == []
    assert_allclose(again.reset(seed=0)[0], env.reset(seed=0)[0])


def test_a_long_series_is_told_apart_but_not_stored(tmp_path):
    def tariff(seed):
        time = pd.date_range("2000", "2030", freq="30D")
        return Tariff(import_fee=pd.Series(np.random.default_rng(seed).random(len(time)), time))

    path = stored(tmp_path, make(tariff=tariff(0)))
    assert "tariff" not in Network.load(path).options()
    Pretrained(make(tariff=tariff(0)), path)
    with pytest.raises(PLMPError, match=r"tariff\.import_fee"):
        Pretrained(make(tariff=tariff(1)), path)


def test_a_refusal_names_the_options_whose_defaults_have_moved(tmp_path):
    former = {"correlation": "ar1", "forecast": "summary", "days": 1}
    path = stored(tmp_path, make(case="measured", device="water-heater", **former), YOUNGER)
    message = r"correlation \[0\.6.*not 'autoregressive'; forecast 'summary', not.*days 1, not 7"
    with pytest.raises(PLMPError, match=message):
        Pretrained(make(case="measured", device="water-heater"), path)
    Pretrained(make(case="measured", **Network.load(path).options()), path)


def test_a_released_policys_exports_earned_its_tariffs_price(tmp_path):
    env = make(tariff={"price": NIGHT_RATE, "export_price": NIGHT_RATE}, days=1)
    path = stored(tmp_path, env, YOUNGER, tariff={"price": NIGHT_RATE})
    Pretrained(make(**Network.load(path).options()), path)
    with pytest.raises(PLMPError, match="tariff"):
        Pretrained(make(tariff={"price": NIGHT_RATE, "export_price": 5}, days=1), path)


def test_a_released_policy_fits_its_case_though_corrections_have_moved_the_prices(tmp_path):
    env = make()
    spread = describe(spec_of(env))["spread"]
    Pretrained(env, stored(tmp_path, env, YOUNGER, spread=1.01 * spread)).save(tmp_path / "new.npz")
    Pretrained(env, tmp_path / "new.npz")
    for without, changes in (
        (YOUNGER, {"spread": 1.1 * spread}),
        (YOUNGER, {"spread": 1.01 * spread, "case": "another"}),
        ((), {"spread": 1.01 * spread}),
    ):
        path = stored(tmp_path, env, without, **changes)
        with pytest.raises(PLMPError, match=r"describe the prices.*strict=False"):
            Pretrained(env, path)
        Pretrained(env, path, strict=False)
    assert "prices_within" not in Pretrained(gym.make("PLMP-Paper-v0")).environment


def test_the_overload_price_counts_under_redispatch_alone(tmp_path):
    Pretrained(make(), stored(tmp_path, make(), overload_price=5.0))
    env = make(case="congestion", price_impact="redispatch")
    with pytest.raises(PLMPError, match=r"overload_price 5\.0, not"):
        Pretrained(env, stored(tmp_path, env, overload_price=5.0))


def test_a_sites_devices_may_change_their_names_but_not_their_order(tmp_path):
    def site(devices, **limits):
        return make(site={"devices": dict(devices), **limits})

    path = stored(tmp_path, site(DEVICES))
    Pretrained(site(zip("abc", DEVICES.values(), strict=True)), path)
    with pytest.raises(PLMPError, match="with site"):
        Pretrained(site(reversed(DEVICES.items())), path)
    with pytest.raises(PLMPError, match=r"site\.import_limit_kw None, not 7"):
        Pretrained(site(DEVICES, import_limit_kw=7), path)
    Pretrained(site(DEVICES, import_limit_kw=7), path, strict=False)


def test_a_sites_stored_policy_acts_as_it_did():
    folder = DATA / "formats" / "3"
    expected = json.loads((folder / "policy-site.json").read_text(encoding="utf-8"))
    network = Network.load(folder / "policy-site.npz")
    env = make(case="overnight", **network.options())
    seen, _ = env.reset(options={"day": 3, "germ": np.tile([0.1, 0.4, 0.5], (48, 1))})
    policy = Pretrained(env, network)
    for action in expected:
        assert_allclose(policy.predict(seen)[0], action, atol=1e-3)
        seen = env.step(action)[0]


@pytest.mark.parametrize("fault", ["layer", "sharing", "environment"])
def test_a_damaged_file_is_called_so(fault, tmp_path):
    header, arrays = read_archive(DATA / "formats" / "3" / "policy-site.npz", "policy", 3)
    if fault == "layer":
        del arrays["weights1"], arrays["bias1"]
    else:
        header[fault] = {"devices": 3} if fault == "sharing" else []
    write_archive(tmp_path / "policy.npz", "policy", 3, header, arrays)
    with pytest.raises(PLMPError, match="damaged"):
        Network.load(tmp_path / "policy.npz")


@pytest.mark.parametrize("version", "123")
def test_a_released_sweeps_results_make_a_table(version, tmp_path):
    shutil.copy(DATA / "formats" / version / "comparison.npz", tmp_path / "results.npz")
    with np.load(tmp_path / "results.npz") as file:
        expected = file["profit"].mean(axis=1)
    assert_allclose(Sweep({"old": {0: tmp_path, 1: tmp_path}}, {}).table()["profit"], expected)
