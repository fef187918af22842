"""Comparisons with a device, a tariff, a list of days or a delay."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from baselines import Comparison, Pretrained, Wrapped, compare, compare_fleet
from baselines.evaluation import playing
from baselines.weights.policy_file import Network, describe
from plmp_gym import Device, PLMPError, Tariff
from tests import DATA

HEATER = Device(1, 0.25, power_min=0, demand_mw=0.1, initial_soc=0.4)
DAYS = [3, 40]


def charge(observations):
    return np.ones(len(observations))


@pytest.fixture(scope="module")
def flat():
    return compare({"mine": charge}, 6, split=DAYS, device=HEATER, tariff=Tariff(price=80))


def test_at_a_flat_price_every_policy_pays_for_the_same_energy(flat):
    table = flat.table().drop("bound", errors="ignore")
    assert {"day-ahead", "mine", "hindsight"} < set(table.index)
    assert_allclose(flat.uncontrolled_bill, 24 * 0.1 * 80)
    assert_allclose(table["bill"], 24 * 0.1 * 80)
    assert "bill_per_year" not in table
    assert "no figure for a year" in str(flat)
    assert_allclose(table["saving"], 0, atol=1e-6)
    assert flat.state_of_charge["mine"][0] == pytest.approx(0.4)
    assert "on 2 listed days" in str(flat)
    assert "\nuncontrolled  " in str(flat)


def test_the_saving_is_the_profit_before_wear():
    result = compare({"mine": charge}, 4, split=DAYS, baselines=[], tariff=Tariff(), wear_cost=10)
    # It charges half a MWh, and must give that back.
    assert_allclose(result.saving["mine"], result.profit["mine"] + 10 * 2 * 0.5)


def test_a_users_policy_takes_the_place_of_a_new_row():
    result = compare({"day-ahead": charge, "same": charge}, 2, split=DAYS, device=HEATER)
    assert_array_equal(result.profit["day-ahead"], result.profit["same"])
    assert "day-ahead" not in compare(episodes=2, split=DAYS).profit


def test_wrappers_are_rebuilt_around_the_same_device():
    policies = {"bare": charge, "wrapped": Wrapped(charge, gym.wrappers.ClipAction)}
    result = compare(policies, 3, split=DAYS, baselines=[], device=HEATER, load_share=0.5)
    assert_allclose(result.bill["wrapped"], result.bill["bare"])


def test_the_file_keeps_the_bills(flat, tmp_path):
    flat.save(tmp_path / "results.npz")
    again = Comparison.load(tmp_path / "results.npz")
    assert again.table().equals(flat.table())
    assert str(again) == str(flat)


def test_the_kept_file_of_format_3_opens():
    kept = Comparison.load(DATA / "formats" / "3" / "comparison.npz")
    assert kept.table()["bill"]["mine"] == pytest.approx(24 * 0.1 * 80)
    assert kept.settings["split"] == DAYS
    assert kept.settings["tariff"] == {"price": 80, "export_price": 80}
    assert Comparison.load(DATA / "formats" / "2" / "comparison.npz").saving is None


def test_a_saved_policy_knows_its_device_and_tariff(tmp_path):
    def make(**changes):
        return gym.make("PLMP-ESS-v0", **{"device": HEATER, "tariff": Tariff()} | changes)

    environment = describe(make().unwrapped._spec)
    layers = ((np.zeros((environment["features"], 1)), np.ones(1)),)
    Network(layers, "relu", environment, "").save(path := tmp_path / "policy.npz")
    assert Pretrained(make(device=replace(HEATER)), path).environment["device"]["demand_mw"] == 0.1
    with pytest.raises(PLMPError, match=r"with device .*'demand_mw': 0\.1.*, not .*0\.12"):
        Pretrained(make(device=replace(HEATER, demand_mw=0.12)), path)
    with pytest.raises(PLMPError, match=r"with tariff .*, not .*import_fee"):
        Pretrained(make(tariff=Tariff(import_fee=5)), path)


def test_a_fleets_bills_are_those_of_its_members():
    flat_both_ways = Tariff(price=80, export_price=80)
    env = plmp_gym.parallel_env(buses=[9, 10], device=[HEATER, None], tariff=flat_both_ways, days=1)
    result = compare_fleet(env, {"mine": charge}, 30, split=[3, 100, 200, 300])
    assert "day-ahead" in result.profit
    assert_allclose(result.bill["mine"], [[24 * 0.1 * 80, 0]] * 30, atol=1e-9)
    assert result.table()["bill_per_year"]["joint"] == pytest.approx(365 * 24 * 0.1 * 80)
    assert "\nuncontrolled  " in str(result)


def test_rows_that_cannot_plan_under_a_delay_are_dropped_with_a_note():
    setting = {"episodes": 3, "split": DAYS, "correlation": 0.8, "forecast": "updated"}
    assert {"full-dp", "markov-dp", "mpc"} < set(compare(price_delay=1, **setting).profit)
    for change in {"price_delay": 2}, {"price_delay": 1, "limits": "enforce"}:
        result = compare(**setting, **change)
        assert list(result.profit) == ["rule", "dp", "hindsight"]
        assert "There is no mpc row" in str(result)
    with pytest.raises(PLMPError, match="price_delay"):
        compare(price_delay=2, baselines=["mpc"], **setting)


def test_planning_few_days_at_a_time_changes_nothing(monkeypatch):
    setting = {"episodes": 12, "split": [0, 50, 100], "baselines": ["full-dp"]}
    whole = compare(**setting).profit["full-dp"]
    monkeypatch.setattr(playing, "_PLANNED_STEPS_AT_ONCE", 24)
    assert_allclose(compare(**setting).profit["full-dp"], whole)
