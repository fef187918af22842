"""Random sites over several days against the literal model, and what a site shows."""

import json
import pickle
import warnings
from collections import Counter
from functools import cache
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import Battery, Device, ElectricVehicle, PLMPError, Site, Tariff, WaterHeater
from tests.devices.builders import random_device, schedule, small_market
from tests.envs.helpers import by_name, play
from tests.envs.literal import LiteralSite

pytestmark = pytest.mark.filterwarnings("ignore:The first 14 days")
ESS = "PLMP-ESS-v0"
SEEDS = range(60)
FIGURES = ("meter_mw", "curtailed_mw", "excess_mw", "bill", "profit")


def around_a_months_end(name="measured"):
    """Eight days of six steps, from 28 April."""
    return small_market(name, days=(104, 112))


def random_tariff(rng, case):
    """An export may earn more than an import costs, or cost money."""
    price = [schedule(rng, case, -60, 80), "day-ahead", "real-time", "real-time"][rng.integers(4)]
    export = {"export_price": schedule(rng, case, -50, 120)}
    if rng.random() < 0.6:
        export = {"export_fee": schedule(rng, case, 0, 60)}
    return Tariff(price, schedule(rng, case, 0, 40), **export, peak_price=rng.choice([0, 4000]))


def random_site(rng, case):
    count = rng.choice([1, 1, 2, 3, 5])
    devices = {f"store_{i}": random_device(rng, case, joined=True) for i in range(count)}
    return Site(
        devices,
        load_share=rng.choice([0, 0.2]),
        pv_share=rng.choice([0, 1]),
        import_limit_kw=rng.choice([None, rng.uniform(0, 40), rng.uniform(40, 120)]),
        export_limit_kw=rng.choice([None, 0, rng.uniform(0, 60)]),
        excess_price=rng.choice([None, 500]),
    )


class Trial(NamedTuple):
    options: dict
    start: dict
    actions: np.ndarray
    played: dict
    literal: LiteralSite
    env: gym.Env


@cache
def trial(seed):
    rng = np.random.default_rng(seed)
    market = around_a_months_end(rng.choice(["measured", "overnight"]).item())
    case = market.case
    site = random_site(rng, case)
    days = int(rng.integers(1, 7))
    options = {
        "case": market,
        "site": site,
        "tariff": random_tariff(rng, case),
        "days": days,
        "split": "all",
        "errors": rng.choice(["drawn", "measured"]).item(),
        "correlation": [0, "ar1", "autoregressive"][rng.integers(3)],
        "forecast": rng.choice(["summary", "coefficients", "updated"]).item(),
        "price_delay": int(rng.integers(3)),
    }
    if len(site.devices) == 1:
        options["limits"] = rng.choice(["ignore", "observe", "enforce"]).item()
    day = int(rng.integers(case.days - days + 1))
    start = {"day": day}
    germ = np.vstack(market.measured_germ[day : day + days])
    if options["errors"] == "drawn":
        germ = start["germ"] = case.germ.sample(rng, (len(germ),))
    # Some policies only wait, and so leave all to the deadlines.
    actions = rng.uniform(-1.5, rng.choice([0, 1.5, 1.5]), (len(germ), len(site.devices)))
    env = gym.make(ESS, **options)
    literal = LiteralSite(market, site, options["tariff"], options["price_delay"], day, days, germ)
    return Trial(options, start, actions, play(env, actions, options=start), literal, env)


@pytest.mark.parametrize("seed", SEEDS)
def test_energy_is_conserved_and_all_bounds_and_deadlines_hold(seed):
    options, _, _, played, literal, env = trial(seed)
    seen = by_name(env, played["seen"])
    pairs = zip(options["site"].devices, literal.devices, played["power_mw"].T, strict=True)
    for name, device, power in pairs:
        energy = device.energies(power)
        shown = (seen[f"{name}_state_of_charge"][1:] + 1) / 2
        assert_allclose(shown, energy / device.device.capacity_mwh, atol=1e-6)
        assert_allclose(energy, energy.clip(device.floor, device.ceiling), atol=1e-10)
        assert_allclose(power, power.clip(device.power_min, device.power_max), atol=1e-15)
        assert energy[-1] > device.final - 1e-10
        assert energy[-1] < device.final + 1e-10 or options["site"].export_limit_kw is not None
    assert played["terminated"].tolist() == [False] * (len(energy) - 1) + [True]
    assert all(each in env.observation_space for each in played["seen"])


@pytest.mark.parametrize("seed", SEEDS)
def test_powers_and_money_are_those_of_the_literal_model(seed):
    options, _, actions, played, literal, env = trial(seed)
    if options.get("limits") != "enforce":
        assert_allclose(played["power_mw"], literal.powers(actions), atol=1e-10)
    expected = literal.settle(played["power_mw"])
    for key in FIGURES:
        assert_allclose(played[key], expected[key], atol=1e-7, err_msg=key)
    if options["tariff"].peak_price:
        rated_mw = sum(each.power_mw for each in options["site"].devices.values())
        unit_mw = min(rated_mw, literal.import_limit)
        shown = by_name(env, played["seen"])["peak"][:-1]
        assert_allclose(shown, (expected["peak"] / unit_mw).clip(max=100), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_batch_equals_the_single_environment_and_no_action_lessens_an_excess(seed):
    """The first copy plays along. Each other one tries another action at a step with excess."""
    options, start, actions, played, literal, _ = trial(seed)
    rng = np.random.default_rng(seed)
    too_much = np.flatnonzero(played["meter_mw"] > literal.import_limit + 1e-10)
    tried_at = rng.choice(too_much) if len(too_much) else None
    envs = gym.make_vec(ESS, 40, **options)
    assert_allclose(envs.reset(options=start)[0][0], played["seen"][0], atol=1e-5)
    for step, action in enumerate(actions):
        batch = np.tile(action, (40, 1))
        if step == tried_at:
            batch[1:] = rng.uniform(-3, 1, batch[1:].shape)
        seen, reward, *_, info = envs.step(batch)
        assert_allclose(seen[0], played["seen"][step + 1], atol=1e-5)
        assert reward[0] == pytest.approx(played["reward"][step], abs=1e-9)
        for key in played.keys() & info.keys():
            assert_allclose(info[key][0], played[key][step], atol=1e-9, err_msg=key)
        if step == tried_at:
            assert info["meter_mw"].min() > played["meter_mw"][step] - 1e-12


def test_the_random_sites_meet_every_rule():
    met = Counter()
    for options, _, actions, played, literal, _ in map(trial, SEEDS):
        literal.powers(actions)
        met.update(list(literal.stages))
        is_curtailed = played["curtailed_mw"] > 1e-9
        met["import excess"] += (played["meter_mw"] > literal.import_limit + 1e-9).any()
        met["export excess"] += (played["meter_mw"] < -literal.export_limit - 1e-9).any()
        met["curtailed for the limit"] += (is_curtailed & (literal.known_sell > 0)).any()
        met["curtailed for the price"] += (is_curtailed & (literal.known_sell < 0)).any()
        met["two peaks"] += bool(options["tariff"].peak_price) and len(literal.peak_price) == 2
        met["envelope"] += options.get("limits") == "enforce"
    assert len(met) == 9
    assert min(met.values()) >= 3, met


def test_a_batch_on_different_days_equals_the_single_environment():
    options = trial(3).options | {"days": 3, "errors": "measured", "forecast": "updated"}
    env = gym.make(ESS, **options)
    envs = gym.make_vec(ESS, 4, **options)
    days = [5, 0, 2, 0]
    actions = np.random.default_rng(0).uniform(-1, 1, (18, *envs.action_space.shape))
    batch = play(envs, actions, options={"day": days})
    for copy, day in enumerate(days):
        single = play(env, actions[:, copy], options={"day": day})
        for key, values in single.items():
            assert_allclose(batch[key][:, copy], values, atol=1e-5, err_msg=key)


@pytest.mark.parametrize("seed", SEEDS[:20])
def test_the_short_form_is_a_site_of_one_device_also_in_a_fleet(seed):
    options, start, actions, *_ = trial(seed)
    shared = {key: value for key, value in options.items() if key != "site"}
    device = options["site"].devices["store_0"]
    shares = {"load_share": 0.2, "pv_share": options["site"].pv_share}
    envs = [
        gym.make(ESS, device=device, **shares, **shared),
        gym.make(ESS, site=Site({"only": device}, **shares), **shared),
    ]
    short, site = (play(env, actions[:, :1], options=start) for env in envs)
    for key in "reward", "profit", "bill", "power_mw":
        assert_allclose(site[key].ravel(), short[key], atol=1e-9, err_msg=key)

    fleet = plmp_gym.parallel_env(device=device, **shares, **shared)
    fleet.reset(options=start)
    for step, action in enumerate(actions[:, :1]):
        seen, *_, infos = fleet.step({"prosumer_0": action})
        assert_allclose(seen["prosumer_0"], short["seen"][step + 1], atol=1e-5)
        assert infos["prosumer_0"] == pytest.approx(
            {k: short[k][step] for k in infos["prosumer_0"]}
        )


def test_a_peak_is_paid_once_a_month_for_the_share_of_it_that_is_covered():
    """From 29 April to 2 May, a pump takes 1, 3, 2 and 1 MW at the second step of each day."""
    demand_mw = np.outer([0, 1, 3, 2, 1, 0, 0, 0], np.eye(6)[1])
    pump = Device(1, 3, power_min=0, initial_soc=0, soc_max=0, demand_mw=demand_mw)
    tariff = Tariff(0, export_price=0, peak_price=930)
    env = gym.make(ESS, case=around_a_months_end(), device=pump, tariff=tariff, days=4, split="all")
    played = play(env, np.zeros((24, 1)), options={"day": 1})
    assert_allclose(played["bill"][1::6], [62, 2 * 62, 2 * 60, 0], atol=1e-9)
    assert played["bill"].sum() == pytest.approx(930 * (3 * 2 / 30 + 2 * 2 / 31))
    seen = by_name(env, played["seen"][:-1])
    assert_allclose(3 * seen["peak"][::6], [0, 1, 0, 2], atol=1e-6)
    assert_allclose(31 * seen["peak_time_left"], np.tile(2 - np.arange(12) / 6, 2), atol=1e-5)
    assert seen["peak_price"][0] / seen["peak_price"][-1] == pytest.approx(31 / 30)


def test_under_an_export_limit_a_floor_above_final_soc_still_holds():
    site = Site({"store": Device(1, 1, soc_min=[0, 0, 0, 0, 0, 0.8])}, export_limit_kw=1000)
    env = gym.make(ESS, case=small_market(), site=site, days=1)
    assert 4 * play(env, -np.ones((6, 1)), seed=0)["power_mw"].sum() == pytest.approx(0.3)


def test_a_devices_block_tells_what_it_needs_by_when():
    """A store of 8 MWh and 1 MW must go from 2 to 5 MWh in four hours, and is then away."""
    there = np.arange(24) < 4
    store = Device(8, 1, power_min=-1.0 * there, power_max=there, initial_soc=0.25, final_soc=0.625)
    env = gym.make(ESS, site=Site({"battery": "battery", "store": store}))
    seen = by_name(env, play(env, [[0, 0], [0, 0]], seed=0)["seen"][:2])
    expected = {
        "state_of_charge": [-0.5, -0.5],
        "lowest_power": [0, 1],
        "highest_power": [1, 1],
        "room": [3, 2.5],  # In units of two hours at rated power.
        "need_1h": [0, 0.5],
        "need_2h": [0.5, 1],
        "need_4h": [1.5, 1.5],
        "need_24h": [1.5, 1.5],
        "plugged_for": [4 / 24, 3 / 24],
        "uncontrolled": [1, 1],
        "duration": [8 / 24, 8 / 24],
    }
    for entry, values in expected.items():
        assert_allclose(seen[f"store_{entry}"], values, atol=1e-6, err_msg=entry)
    assert_allclose(seen["battery_efficiency"], 0.9**0.5, rtol=1e-6)


def test_twenty_cars_differ_and_take_under_500_entries():
    env = gym.make("PLMP-Garage-v0")
    assert env.observation_space.shape[0] < 500
    energy = play(env, np.ones((24, 20)), seed=0)["power_mw"].sum(axis=0)
    assert len(set(energy.round(9))) == 20


def test_appliances_keep_the_seeds_that_they_are_given():
    devices = {"a": "ev", "b": ElectricVehicle(seed=0), "c": "ev", "tank": "water-heater"}
    assert [each.seed for each in Site(devices).devices.values()] == [1, 0, 2, 0]


def test_a_battery_loses_its_efficiency_on_a_round_trip():
    env = gym.make(ESS, device=Battery(capacity_kwh=8, power_kw=9, efficiency=0.81), days=1)
    power_kw = 1000 * play(env, [[1]] + [[0]] * 23, seed=0)["power_mw"]
    assert_allclose(power_kw[[0, -1]], [4 / 0.9, -4 * 0.9])


def test_a_site_as_plain_data_is_the_same_site():
    devices = {
        "battery": Battery(capacity_kwh=8),
        "car": ElectricVehicle(v2g=True),
        "tank": WaterHeater(),
        "pump": Device(0.01, 0.002, power_min=0, demand_mw=0.0005),
    }
    table = """{"devices": {"battery": {"name": "battery", "capacity_kwh": 8},
        "car": {"v2g": true}, "tank": "water-heater",
        "pump": {"capacity_mwh": 0.01, "power_mw": 0.002, "power_min": 0, "demand_mw": 0.0005}},
        "load_share": 0.005, "import_limit_kw": 7}"""
    actions = np.random.default_rng(0).uniform(-1, 1, (42, 4))
    made, plain = (
        play(gym.make(ESS, case=around_a_months_end("overnight"), site=site), actions, seed=0)
        for site in (Site(devices, load_share=0.005, import_limit_kw=7), json.loads(table))
    )
    assert_array_equal(made["seen"], plain["seen"])
    assert_array_equal(made["profit"], plain["profit"])


@pytest.mark.parametrize(
    "options",
    [
        {"device": "ev"},
        {"site": {"devices": {"battery": "battery"}}, "tariff": {"peak_price": 4000}},
        {"site": {"devices": {"a": "ev", "b": "battery"}, "pv_share": 0.1, "export_limit_kw": 2}},
    ],
    ids=["a week", "a peak charge", "a site"],
)
def test_both_checkers_pass_and_a_pickle_goes_on(options):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = gym.make(ESS, case=around_a_months_end("overnight"), **options)
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped, skip_render_check=True)
        sb3_check_env(env)
    actions = np.random.default_rng(0).uniform(-1, 1, (42, *env.action_space.shape))
    play(env, actions[:10], seed=0)
    twin = pickle.loads(pickle.dumps(env))
    for action in actions[10:]:
        assert_array_equal(twin.step(action)[0], env.step(action)[0])
    assert_array_equal(twin.reset()[0], env.reset()[0])


def two(**devices):
    return {"site": {"devices": {"battery": "battery"} | devices}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (two(car={"name": "ev", "power_kw": -1}), "Device 'car': power_kw must be"),
        (two(car="ef"), "Device 'car': There is no device 'ef'"),
        (two(car={"name": "ev", "powr_kw": 3}), "Device 'car': .*Did you mean 'power_kw'"),
        (two(car={"power_kw": 3}), "Device 'car': .*Add the device's `name`"),
        (two(b={"name": "battery", "efficiency": 90}), "Device 'b': efficiency must be"),
        (two(pump=Device(1, 0.1, power_max=np.ones(5))), r"Device 'pump': power_max has shape"),
        (two(pump=Device(1, 0.1, demand_mw=1)), "Device 'pump' cannot meet its demand"),
        (two(tank={"name": "water-heater", "power_kw": 0.01}), "Device 'tank': The heater cannot"),
        (two(**{f"car_{i}": "ev" for i in range(1000)}), "at most 1,000 devices, not 1,001"),
        (
            two(b="battery") | {"limits": "observe"},
            "several devices cannot be combined with limits",
        ),
        (two() | {"price_impact": True}, "price_impact=True is for the built-in battery"),
        (two() | {"load_share": 0.1}, "load_share cannot stand beside `site`"),
        ({"site": {"devices": ["ev"]}}, "a table of one or more by name"),
        ({"site": {"devices": {}}}, "a table of one or more by name"),
        ({"site": {"car": "ev"}}, "Site has no argument 'car'"),
        ({"site": "home"}, "site must be a plmp_gym.Site"),
        ({"site": {"devices": {"a": "ev"}, "import_limit_kw": -1}}, "import_limit_kw must be"),
        ({"tariff": {"peak_price": -1}}, "peak_price must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_sites_are_refused(options, message):
    with pytest.raises(PLMPError, match=message):
        gym.make(ESS, case=small_market(), **options)


def test_a_site_refuses_discrete_actions_a_fleet_and_bad_actions():
    options = {"case": small_market(), **two(spare="battery")}
    with pytest.raises(PLMPError, match="cannot be combined with discrete actions"):
        gym.make("PLMP-ESS-Discrete-v0", **options)
    with pytest.raises(PLMPError, match="one `device` each"):
        plmp_gym.parallel_env(**options)
    env = gym.make(ESS, **options).unwrapped
    env.reset(seed=0)
    with pytest.raises(PLMPError, match="for device 'spare' is NaN"):
        env.step(np.array([0, np.nan]))
    with pytest.raises(PLMPError, match="an entry for battery, spare"):
        env.step(np.zeros(1))
