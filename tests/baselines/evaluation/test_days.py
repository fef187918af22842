"""The replay, episodes of many days, figures for a year, and sites."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import plmp_gym
from baselines import Comparison, ModelPredictive, Wrapped, compare, compare_fleet, hindsight
from baselines.evaluation import playing
from baselines.evaluation.bills import yearly_bills
from plmp_gym import Battery, PLMPError, Site, Tariff
from tests.baselines.evaluation.helpers import greedy, measured, play
from tests.envs.test_days import home_market, with_another_future

RUNS = [*range(3, 13), *range(20, 24)]
HOME = {"device": "battery", "load_share": 0.0052, "tariff": Tariff(import_fee=100)}
PEAK = HOME | {"tariff": Tariff(import_fee=100, peak_price=4000)}


def replayed(day, days, policy=greedy, **options):
    """The `info` of one episode of measured days, played in the environment."""
    options = {"case": measured(), "split": "all"} | options
    env = gym.make("PLMP-ESS-v0", errors="measured", days=int(days), **options)
    return play(env, policy, day)


@pytest.mark.parametrize(
    "options", [{}, {"limits": "enforce"}, HOME], ids=["paper", "limits", "home"]
)
def test_the_replay_stands_beside_the_drawn_result(options, tmp_path):
    result = compare({"mine": greedy}, 4, case=measured(), **options)
    alone = compare({"mine": greedy}, case=measured(), errors="measured", **options)
    assert result.replay.table().equals(alone.table())
    assert "lsmc" in alone.profit
    assert len(result.day) == 4
    assert result.bound is not None
    assert "Replayed on 7 measured test days" in str(result)

    result.save(tmp_path / "results.npz")
    loaded = Comparison.load(tmp_path / "results.npz")
    assert str(loaded) == str(result)
    assert loaded.replay.table().equals(alone.table())


def test_a_case_without_measurements_has_no_replay():
    assert compare(episodes=2, baselines=[]).replay is None


@pytest.mark.parametrize(
    ("days", "episodes"),
    [(None, [(3, 7), (20, 4), (10, 3)]), ("all", [(3, 10), (20, 4)])],
    ids=["a week", "all"],
)
def test_a_replay_cuts_each_run_and_weighs_its_episodes_by_their_days(days, episodes):
    policies = {"mine": greedy, "wrapped": Wrapped(greedy, lambda env: env)}
    result = compare(policies, 2, case=measured(), split=RUNS, days=days, baselines=[], **HOME)
    replay = result.replay
    assert list(zip(replay.day, replay.days, strict=True)) == episodes
    infos = [replayed(*each, **HOME) for each in episodes]
    for key in "profit", "bill":
        totals = np.array([info[key].sum() for info in infos])
        for name in policies:
            assert_allclose(getattr(replay, key)[name], totals / replay.days, atol=1e-6)
        assert replay.table()[key]["mine"] == pytest.approx(totals.sum() / 14)
    assert replay.cumulative_regret["mine"][-1] == pytest.approx(replay.table()["regret"]["mine"])
    assert len(replay.state_of_charge["mine"]) == 6 + 1


def test_drawn_episodes_cover_the_runs_that_are_long_enough():
    weeks = compare(episodes=30, case=measured(), split=RUNS, baselines=[], **HOME)
    assert set(weeks.day) == {3, 6}
    assert_array_equal(weeks.days, [7] * 30)
    runs = compare(episodes=4, case=measured(), split=RUNS, baselines=[], days="all", **HOME)
    assert sorted(zip(runs.day, runs.days, strict=True)) == [(3, 10), (3, 10), (20, 4), (20, 4)]
    with pytest.raises(PLMPError, match="test_from"):
        compare(case=measured(), days=8, **HOME)


def test_the_default_number_of_episodes_keeps_the_number_of_days():
    for days in 1, 5, "all":
        result = compare(split=list(range(5)), baselines=[], days=days)
        assert result.days.sum() == 10_000


def test_a_policy_that_asks_is_told_each_episodes_length():
    class Delegating:
        def __init__(self):
            self.planner = ModelPredictive(gym.make("PLMP-ESS-v0", case=measured(), **HOME))
            self.predict = self.planner.predict

        def begin_episodes(self, days, length):
            self.planner.begin_episodes(days, length)

    setting = {"case": measured(), "split": RUNS, "errors": "measured", **HOME}
    profit = compare({"mine": Delegating()}, baselines=["mpc"], **setting).profit
    assert_allclose(profit["mine"], profit["mpc"])


def test_a_replays_interval_counts_a_week_as_one_draw():
    result = compare(
        {"mine": greedy}, case=measured(), errors="measured", split="all", baselines=[]
    )
    by_week = result.profit["mine"].reshape(6, 7).mean(axis=1)
    low, high = stats.ttest_1samp(by_week, 0).confidence_interval()
    assert result.table()["profit_ci95"]["mine"] == pytest.approx((high - low) / 2)
    assert "other weeks like these" in str(result)


def test_the_interval_of_the_cars_yearly_saving_covers_the_whole_years():
    """From drawn days and over episodes, it was 74 ± 6 where the measured year saves about 105."""
    rows = {"case": "PLMP-EV-v0", "baselines": ["mpc"]}
    result = compare(episodes=10, **rows)
    year = compare(errors="measured", split="all", **rows)
    truth = 365 * year.saving["mpc"].mean()
    saving, half_width = result.per_year["mpc"]["saving_per_year"]
    assert truth > 74 + 6
    assert saving - half_width < min(truth, 105) < max(truth, 105) < saving + half_width

    by_week = 365 * result.replay.saving["mpc"].reshape(10, 7).mean(axis=1)
    interval = stats.ttest_1samp(by_week, 0).confidence_interval()
    assert (saving - half_width, saving + half_width) == pytest.approx(tuple(interval))
    assert result.table()["saving_per_year"]["mpc"] == saving
    assert "saving per year" in str(result).partition("Replayed on")[2]


@pytest.mark.parametrize(
    ("day", "has_year"),
    [(range(365), True), (range(548), True), (range(100, 830), True), (range(280), False)],
)
def test_a_year_counts_each_season_once_or_is_left_out(day, has_year):
    day = np.array(day)
    bill = 2 + np.sin(2 * np.pi * day / 365)
    figures = yearly_bills({"mine": bill}, 3 * bill, day, day // 7)
    assert bool(figures) == has_year
    if has_year:
        assert figures["mine"]["bill_per_year"].mean == pytest.approx(730)
        assert figures["mine"]["saving_per_year"].mean == pytest.approx(1460)


def test_with_a_peak_charge_the_replay_follows_the_calendar_and_a_year_has_whole_months():
    market = measured(0, 352)  # From 15 January 2016 to the year's end.
    setting = {"case": market, "errors": "measured", "baselines": [], **PEAK}
    result = compare({"mine": greedy}, split="all", **setting)
    order = result.day.argsort()
    assert result.days[order].tolist() == [17, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
    february = replayed(17, 29, case=market, **PEAK)
    assert result.bill["mine"][order[1]] == pytest.approx(february["bill"].sum() / 29)
    whole = order[1:]
    yearly = 365 * np.average(result.bill["mine"][whole], weights=result.days[whole])
    assert result.per_year["mine"]["bill_per_year"].mean == pytest.approx(yearly)
    assert result.table()["score"]["hindsight"] == 100

    at_once = compare({"mine": greedy}, split="all", days="all", **setting)
    assert at_once.per_year["mine"]["bill_per_year"].mean == pytest.approx(yearly, rel=0.02)
    weekly = compare(split="all", days=7, **setting)
    assert not weekly.per_year
    assert "whole months" in str(weekly)


def test_a_sites_bill_peak_excess_and_curtailed_energy_are_those_of_its_meter():
    devices = {"small": Battery(5, 2), "large": Battery(20, 4)}
    site = Site(devices, load_share=0.02, pv_share=0.2, import_limit_kw=1, export_limit_kw=0.5)
    setting = {"case": measured(150, 192), "site": site, "tariff": Tariff(import_fee=100)}

    def both(observation):
        return np.repeat(greedy(observation), 2, axis=-1)

    result = compare({"mine": both}, errors="measured", baselines=["rule"], **setting)
    info = replayed(result.day[0], 7, both, **setting)
    row = result.table().loc["mine"]
    assert row["bill"] == pytest.approx(info["bill"].sum() / 7)
    assert row["peak_kw"] == pytest.approx(1000 * info["meter_mw"].max())
    for key in "excess", "curtailed":
        assert row[f"{key}_kwh"] == pytest.approx(4000 * info[f"{key}_mw"].sum() / 7)
        assert row[f"{key}_kwh"] > 0
    assert list(result.profit) == ["rule", "mine", "hindsight"]
    assert "policy peak kW excess kWh curtailed kWh" in " ".join(str(result).split())


@pytest.mark.parametrize(("limit_kw", "is_too_small"), [(0.2, True), (5, False)])
def test_a_note_says_where_even_hindsight_has_excess(limit_kw, is_too_small):
    devices = {"battery": "battery", "tank": "water-heater"}
    site = Site(devices, load_share=0.0052, import_limit_kw=limit_kw)
    result = compare(episodes=2, case=measured(), site=site, baselines=[])
    assert ("Even hindsight has excess" in str(result)) == is_too_small


def test_a_note_says_where_hindsight_was_cut_short(monkeypatch):
    def cut_short(spec, episodes):
        plans = hindsight.equilibrium(spec, episodes)
        return plans._replace(shortfall=np.arange(len(episodes)) * 14.0)

    setting = {
        "case": measured(),
        "site": Site({"a": "battery"}, import_limit_kw=9),
        "baselines": [],
    }
    exact = compare(episodes=2, **setting)
    monkeypatch.setattr(playing, "equilibrium", cut_short)
    result = compare(episodes=2, **setting)
    assert_allclose(result.profit["hindsight"] - exact.profit["hindsight"], [0, 2], atol=1e-9)
    assert "In 1 episode the search" in str(result)


@pytest.mark.slow
def test_a_large_site_draws_few_episodes_and_leaves_lsmc_to_be_asked_for():
    site = Site({f"battery {i}": "battery" for i in range(60)}, import_limit_kw=300)
    result = compare(case=measured(step_minutes=720), site=site, split=[28, 29])
    assert result.days.sum() < 1000
    assert list(result.profit) == ["rule", "day-ahead", "mpc", "hindsight"]
    assert '"lsmc", "bound"' in str(result)


def test_a_fleet_replays_runs_of_any_length():
    env = plmp_gym.parallel_env(measured(), [10, 10], errors="measured", **HOME)
    fleet = compare_fleet(env, {"mine": greedy}, split=RUNS)
    alone = compare(
        {"mine": greedy}, case=measured(), errors="measured", split=RUNS, baselines=[], **HOME
    )
    assert_allclose(fleet.profit["mine"][:, 1], alone.profit["mine"])
    assert_allclose(fleet.regret["mine"][:, 1], alone.regret["mine"], atol=1e-6)
    assert fleet.table()["bill"]["mine"] == pytest.approx(2 * alone.table()["bill"]["mine"])
    assert "over 14 measured days" in str(fleet)
    assert np.isfinite(fleet.power_mw["mine"][..., 0]).sum(axis=1).tolist() == [42, 24, 18]


@pytest.mark.filterwarnings("ignore:Replayed prices miss")
def test_every_row_of_a_replay_pays_for_the_measured_load(tmp_path):
    """PV at night is missing from the market, but not from the meter."""
    table = with_another_future("2025-02-24", "2026")
    at_rest = {"batch": lambda seen: 0 * seen[:, 0]}
    at_rest["wrapped"] = Wrapped(at_rest["batch"], gym.wrappers.ClipAction)
    tariff = Tariff(200, export_price=50)
    options = {"case": home_market(tmp_path, table), "device": "battery", "tariff": tariff}
    replay = compare(at_rest, 2, baselines=[], price_delay=0, **options).replay
    net = (0.003 * table.load - 0.005 * table.pv)["2025-02-24":]
    bill = np.where(net > 0, 200 * net, 50 * net).sum() / 21
    for name in at_rest:
        assert replay.bill[name].mean() == pytest.approx(bill, rel=1e-9)
    assert replay.uncontrolled_bill.mean() == pytest.approx(bill, rel=1e-9)
