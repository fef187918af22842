"""Whoever sets nothing gets the option that is right for the case."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import Device, PLMPError, Site, Tariff
from tests.devices.builders import small_market
from tests.envs.helpers import by_name, play
from tests.envs.test_days import home_market, measurements

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
ESS = "PLMP-ESS-v0"


def seeded(**options):
    """The observations of a seeded episode's first six steps, in one row."""
    return play(gym.make(ESS, **options), np.ones((6, 1)), seed=0)["seen"].ravel().tolist()


def length(**options):
    env = gym.make(ESS, **options)
    env.reset(seed=0)
    steps = 1
    while not env.step(env.action_space.sample())[2]:
        steps += 1
    return steps


@pytest.mark.parametrize(
    ("name", "given", "default", "other"),
    [
        ("measured", {}, {"correlation": "autoregressive"}, {"correlation": "ar1"}),
        ("measured", {}, {"forecast": "updated"}, {"forecast": "summary"}),
        ("measured", {}, {"price_delay": 0}, {"price_delay": 1}),
        ("measured", {"price_impact": "redispatch"}, {"correlation": "ar1"}, {"correlation": 0}),
        ("congestion", {}, {"correlation": 0, "forecast": "summary"}, {"correlation": 0.5}),
    ],
    ids=str,
)
def test_the_errors_and_the_forecast(name, given, default, other):
    options = {"case": small_market(name), **given}
    assert seeded(**options) == seeded(**options, **default) != seeded(**options, **other)


def test_a_measured_real_time_price_is_seen_a_step_late(tmp_path):
    market = home_market(tmp_path, measurements())
    env = gym.make(ESS, case=market, errors="measured")
    played = play(env, np.zeros((24, 1)), seed=0)
    shown = by_name(env, played["seen"])["price"][:-1]
    assert shown[0] == 0
    assert np.corrcoef(shown[1:], played["delta_price"][:-1])[0, 1] > 1 - 1e-9
    assert seeded(case=market) == seeded(case=market, price_delay=1)


@pytest.mark.parametrize(
    ("name", "options", "impact"),
    [
        ("congestion", {}, "redispatch"),
        ("congestion", {"capacity_mwh": 1e-6}, True),
        ("balancing", {}, True),
        ("congestion", {"limits": "observe"}, True),
        ("congestion", {"device": "battery"}, False),
    ],
    ids=str,
)
def test_a_fleet_is_dispatched_again_where_it_can_reach_a_limit(name, options, impact):
    names = plmp_gym.parallel_env(small_market(name), [5, 10], **options).observation_names
    assert ("price_charging" in names) == (impact == "redispatch")
    assert ("impact" in names) == (impact is True)


def test_under_ac_limits_are_backed_off_and_a_fleet_follows_the_tangent():
    case = plmp_gym.load_case("congestion", network="ac", step_minutes=240).select_days(70, 71)
    assert case.back_off == 0.002
    assert "impact" in plmp_gym.parallel_env(case, [5, 10]).observation_names


def meter_at_rest(case, germ, **shares):
    site = Site({"battery": "battery"}, **shares)
    env = gym.make(ESS, case=case, site=site, days=1)
    return play(env, np.zeros((len(germ), 1)), options={"day": 0, "germ": germ})["meter_mw"]


def test_own_load_and_pv_are_cut_off_at_zero():
    market = small_market("measured")
    germ = 50 * np.random.default_rng(0).standard_normal((6, len(market.case.germ.variables)))
    for share, sign in ("load_share", 1), ("pv_share", -1):
        power = sign * np.array(
            [meter_at_rest(market, each, **{share: 1}) for each in (germ, -germ)]
        )
        assert power.max() > 0.1
        assert power.min() == 0


@pytest.mark.parametrize("first_negative", ["2025-01-06", "2025-03-01"], ids=["training", "test"])
def test_a_load_that_was_measured_below_zero_is_replayed_as_it_was(tmp_path, first_negative):
    table = measurements().copy()
    table.loc[first_negative:, "load"] -= 0.5
    market = home_market(tmp_path, table)
    day = market.case.days - 1
    site = Site({"battery": "battery"}, pv_share=0)
    env = gym.make(ESS, case=market, site=site, days=1, errors="measured")
    meter_mw = play(env, np.zeros((24, 1)), options={"day": day})["meter_mw"]
    assert meter_mw.min() < 0
    assert_allclose(meter_mw, 0.003 * table.load[-24:], atol=1e-9)


def test_a_case_without_a_grid_is_the_household(tmp_path):
    market = home_market(tmp_path, measurements())
    env = gym.make(ESS, case=market, tariff="real-time", days=1, errors="measured")
    bill = play(env, np.zeros((24, 1)), options={"day": market.case.days - 1})["bill"]
    day = measurements()[-24:]
    assert_allclose(bill, day.real_time * (0.003 * day.load - 0.005 * day.pv), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{}, {"device": {"name": "ev", "v2g": True}}, {"device": "water-heater", "pv_share": 0.1}],
    ids=str,
)
def test_a_retail_price_alone_is_refused_for_whoever_can_export(options):
    with pytest.raises(PLMPError, match="Add export_price"):
        gym.make(ESS, case=small_market(), tariff=Tariff(300), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"device": "water-heater", "load_share": 0.1},
        {"site": Site({"battery": "battery"}, load_share=0.1, export_limit_kw=0)},
    ],
    ids=["it cannot export", "it may not"],
)
def test_a_retail_price_alone_serves_whoever_does_not_export(options):
    played = [
        play(gym.make(ESS, case=small_market(), tariff=tariff, **options), np.ones((6, 1)), seed=0)
        for tariff in (Tariff(300), Tariff(300, export_price=0))
    ]
    assert_array_equal(played[0]["bill"], played[1]["bill"])


@pytest.mark.parametrize(
    ("options", "days"),
    [
        ({}, 1),
        ({"efficiency": 0.9}, 1),
        ({"tariff": "day-ahead"}, 7),
        ({"load_share": 0.1}, 7),
        ({"device": Device(1, 1)}, 7),
        ({"site": {"devices": {"battery": "battery"}}}, 7),
        ({"device": "battery", "split": [0, 1, 2, 5, 6]}, 3),
        ({"device": Device(1, 1, final_soc=0.6)}, 1),
        ({"device": Device(1, 1, initial_soc=np.linspace(0, 1, 9))}, 1),
        ({"site": Site({"a": "battery", "b": Device(1, 1, final_soc=0.6)})}, 1),
    ],
)
def test_a_bill_runs_for_a_week(options, days):
    assert length(case=small_market(days=(70, 79)), **options) == 6 * days
