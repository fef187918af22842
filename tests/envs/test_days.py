"""Episodes of several days: what carries through, and what is known when."""

from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import Device, ElectricVehicle, PLMPError, Site, Tariff
from plmp_gym.envs import prosumer
from tests.devices.builders import small_market
from tests.envs.helpers import by_name, play

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
ESS = "PLMP-ESS-v0"


@cache
def measurements():
    """Ten weeks of a home's hours. The last three are for testing."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2025-01-06", periods=70 * 24, freq="h", name="time")
    daylight = np.sin((times.hour - 6) / 12 * np.pi).to_numpy().clip(0)
    day_ahead = rng.normal(60, 30, len(times))
    columns = {
        "day_ahead": day_ahead,
        "real_time": day_ahead + rng.laplace(0, 20, len(times)),
        "load": rng.uniform(0.2, 1, len(times)),
        "pv_forecast": 0.6 * daylight.round(6),
        "pv": daylight.round(6) * rng.uniform(0.3, 1, len(times)),
    }
    return pd.DataFrame(columns, times)


def home_market(folder, table, **keys):
    (folder / "case.toml").write_text("format = 1\n")
    case = plmp_gym.load_case(
        folder,
        profiles=table,
        test_from="2025-02-24",
        slack={"cost": {"linear": "day_ahead"}, "real_time": "real_time"},
        load=[{"profile": "load", "forecast": "history", "p_mw": 0.003}],
        pv=[{"profile": "pv", "forecast": "pv_forecast", "p_mw": 0.005}],
        **keys,
    )
    return plmp_gym.clear(case, cache=False)


def replay_options(rng, delay, forecasts):
    """Five test days, with a random model of the errors and one of the forecasts."""
    return {
        "days": 5,
        "split": "test",
        "errors": "measured",
        "price_delay": delay,
        "correlation": rng.choice(["ar1", "autoregressive"]).item(),
        "forecast": rng.choice(forecasts).item(),
    }


def with_another_future(measured_until, published_until):
    table = measurements().copy()
    table.loc[table.index >= measured_until, ["real_time", "load", "pv"]] *= 0.7
    table.loc[table.index >= measured_until, "pv"] += 0.01  # At night too.
    table.loc[table.index >= published_until, ["day_ahead", "pv_forecast"]] += [25, 0.1]
    return table


def test_the_meter_replays_pv_at_an_hour_at_which_the_market_expects_none(tmp_path):
    table = with_another_future("2025-03-03", "2026")
    market = home_market(tmp_path, table)
    env = gym.make("PLMP-ESS-v0", case=market, site=Site({"b": "battery"}), errors="measured")
    env.reset(options={"day": market.case.days - 7})
    meter_mw = [env.step([0])[4]["meter_mw"] for _ in range(7 * 24)]
    assert_allclose(meter_mw, (0.003 * table.load - 0.005 * table.pv)[-7 * 24 :], atol=1e-12)


@pytest.mark.parametrize("day_starts", [0, 12, 13, 18, 23])
def test_a_days_market_ignores_what_is_measured_after_13_on_the_day_before(tmp_path, day_starts):
    publication = pd.Timestamp("2025-03-03 13:00")
    tables = measurements(), with_another_future(publication, "2026")
    markets = [home_market(tmp_path, table, day_starts=day_starts) for table in tables]
    usual, other = (
        each.coefficients("slack_import").reshape(each.case.days * 24, -1) for each in markets
    )
    is_published = markets[0].case.wall_clock().ravel() < np.datetime64("2025-03-05")
    assert_array_equal(usual[is_published], other[is_published])
    assert not np.allclose(usual, other)
    assert_array_equal(markets[0].active_price, markets[1].active_price)


@pytest.mark.parametrize("seed", range(12))
def test_what_is_not_yet_published_or_measured_changes_no_observation(tmp_path, seed):
    rng = np.random.default_rng(seed)
    keys = {"day_starts": [0, 12, 18][seed % 3], "step_minutes": int(rng.choice([60, 120]))}
    delay = int(rng.integers(3))
    options = replay_options(rng, delay, forecasts=["coefficients", "updated", "updated"])
    options["tariff"] = Tariff(import_fee=50, peak_price=rng.choice([0, 4000]))
    site = Site({"battery": "battery", "car": "ev"}, import_limit_kw=5, export_limit_kw=2)
    options |= {"site": site} if seed % 2 else {"device": "battery"}
    market = home_market(tmp_path, measurements(), **keys)
    case = market.case
    day = int(case.split_days("test")[3])
    env = gym.make(ESS, case=market, **options)
    actions = rng.uniform(-1, 1, (5 * case.steps, *env.action_space.shape))
    usual = play(env, actions, options={"day": day})["seen"]

    times = pd.to_datetime(case.wall_clock()[day:].ravel())
    just_before_13 = np.flatnonzero(times.hour == 12)[1]
    for step in just_before_13, rng.integers(2 * case.steps):
        now = times[step]
        days_out = 2 if now.hour >= 13 else 1
        published_until = max(now.normalize() + pd.Timedelta(days=days_out), times[case.steps])
        # The meter and the devices feel a step when it has passed, however late it is shown.
        measured_until = times[step if delay else step + 1]
        table = with_another_future(measured_until, published_until)
        other = gym.make(ESS, case=home_market(tmp_path, table, **keys), **options)
        seen = play(other, actions, options={"day": day})["seen"]
        assert_array_equal(seen[: step + 1], usual[: step + 1])
        assert (seen[step + 2] != usual[step + 2]).any()


@pytest.mark.parametrize(("day_starts", "known_at_first"), [(0, 24), (12, 24), (18, 30)])
def test_the_look_ahead_repeats_the_day_before_until_13(tmp_path, day_starts, known_at_first):
    market = home_market(tmp_path, measurements(), day_starts=day_starts)
    fee = np.random.default_rng(0).uniform(10, 50, (market.case.days, 24))
    env = gym.make(ESS, case=market, tariff=Tariff(import_fee=fee), days=3)
    seen = by_name(env, play(env, np.zeros((72, 1)), options={"day": 4})["seen"][:-1])
    price = market.day_ahead[4:7].ravel()
    to_shown = np.poly1d(np.polyfit(price, seen["day_ahead_0"], 1))
    known = known_at_first
    for step in range(72):
        hour = (day_starts + step) % 24
        if hour == 13:
            known = step + 35
        later = np.arange(step, min(step + 24, 72))
        expected = to_shown(price[np.where(later < known, later, later - 24)])
        shown = [seen[f"day_ahead_{lag}"][step] for lag in range(24)]
        assert_allclose(shown, np.pad(expected, (0, 24 - len(later))), atol=1e-5)
    assert_allclose(seen["import_fee_23"][:49], to_shown[1] * fee[4:7].ravel()[23:], rtol=1e-5)


def test_the_observation_is_the_same_for_any_number_of_days_above_one():
    envs = {days: gym.make(ESS, device="battery", days=days, split="all") for days in (1, 2, 30)}
    names = {days: env.unwrapped.observation_names for days, env in envs.items()}
    assert names[2] == names[30] == [*names[1], "time_left"]
    germ = np.random.default_rng(0).random((720, 3))
    short, long = (
        play(envs[days], np.ones((48, 1)), options={"day": 9, "germ": germ[: 24 * days]})["seen"]
        for days in (2, 30)
    )
    assert_array_equal(short[:25], long[:25])
    seen = by_name(envs[2], short[:-1])
    assert_allclose(seen["time"], np.arange(48) % 24 / 12 - 1, atol=1e-6)
    assert_allclose(seen["time_left"], (2 - np.arange(48) / 24).clip(max=1), atol=1e-6)


def test_energy_is_carried_past_midnight_and_given_back_only_at_the_end():
    played = play(gym.make("PLMP-ESS-Discrete-v0", days=3), [2] * 72, seed=0)
    assert played["power_mw"].tolist() == [0.25] * 2 + [0] * 68 + [-0.25] * 2
    assert len(set(played["day"])) == 1


@pytest.mark.parametrize("correlation", [0.8, "autoregressive"])
def test_errors_keep_their_memory_and_their_spread_from_day_to_day(correlation):
    options = {"case": small_market("measured", 60), "correlation": correlation, "days": 3}
    envs = gym.make_vec(ESS, 3000, **options)
    first_score = envs.observation_names.index("score_load error 1")
    score = play(envs, np.zeros((71, 3000, 1)), seed=0)["seen"][..., first_score]
    assert_allclose(score.std(axis=1), 1, atol=0.06)
    from_step_to_step = np.corrcoef(score).diagonal(1)
    assert from_step_to_step.min() > 0.5
    assert_allclose(from_step_to_step, from_step_to_step.mean(), atol=0.04)


def test_episodes_lie_within_the_split():
    envs = gym.make_vec(ESS, 5000, days=5, split="test")
    assert set(envs.reset(seed=0)[1]["day"].tolist()) == {
        day for day in range(362) if day % 35 in (28, 29, 30)
    }


def test_tabulating_only_the_episodes_that_are_played_changes_nothing(monkeypatch):
    def episodes():
        site = Site({"car": "ev", "tank": "water-heater"}, load_share=0.005, import_limit_kw=7)
        options = {"case": small_market("measured", days=(104, 112)), "site": site, "days": 3}
        options["tariff"] = Tariff(peak_price=4000)
        actions = np.random.default_rng(0).uniform(-1, 1, (18, 5, 2))
        single = gym.make(ESS, **options)
        played = [play(single, actions[:, 0], seed=seed) for seed in range(8)]
        return [*played, play(gym.make_vec(ESS, 5, **options), actions, seed=0)]

    usual = episodes()
    monkeypatch.setattr(prosumer, "_MOST_TABULATED", 0)
    for ours, expected in zip(episodes(), usual, strict=True):
        assert_allclose(ours["seen"], expected["seen"], atol=1e-6)
        assert_allclose(ours["profit"], expected["profit"], atol=1e-12)


@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.parametrize(
    "device",
    [Device(1, 0.25, initial_soc=0.25, final_soc=0.5), ElectricVehicle(power_kw=300, v2g=True)],
    ids=["a store that must fill", "a car that feeds back"],
)
def test_an_enforced_envelope_makes_no_energy_from_nothing(device, days):
    market = small_market("congestion", 60, (70, 70 + days))
    options = {"case": market, "device": device, "limits": "enforce", "days": days}
    actions = np.random.default_rng(0).choice([-1.0, 1.0], (24 * days, 50, 1))
    actions[:, 0] = -1
    germ = market.case.germ.sample(np.random.default_rng(0), (50, 24 * days))
    batch = play(gym.make_vec(ESS, 50, **options), actions, options={"germ": germ})
    single = play(gym.make(ESS, **options), actions[:, 0], options={"germ": germ[0]})
    assert_allclose(single["power_mw"], batch["power_mw"][:, 0], atol=1e-12)
    assert not batch["cost"].any()
    assert by_name(gym.make(ESS, **options), single["seen"][:-1])["charge_limit"].min() < 0.5

    power = batch["power_mw"]
    if isinstance(device, Device):
        assert_allclose(power.sum(axis=0), 0.25)
    else:
        stored = np.where(power > 0, 0.95 * power, power / 0.95).sum(axis=0)
        assert power.min() < 0
        assert_allclose(stored, device.to_device(market.case).demand_mw.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 8, "split": "test"}, "longest run of 'test' days .* has 7.*`test_from`"),
        ({"days": 3, "split": [0, 1, 5]}, "longest run of listed days .* has 2"),
        ({"days": 400, "split": "all"}, r"has 366\. Lower it\.$"),
        ({"days": 0}, "days must be a whole number of 1 or more"),
        ({"days": 1.5}, "days must be a whole number"),
        ({"days": "all"}, "is for `compare`"),
        ({"days": 2, "price_impact": True}, "is for episodes of one day"),
    ],
    ids=str,
)
def test_bad_days_are_refused(options, message):
    with pytest.raises(PLMPError, match=message):
        gym.make(ESS, **options)


@pytest.mark.parametrize(
    "make", [gym.make, gym.make_vec, lambda _, **k: plmp_gym.parallel_env(**k)]
)
def test_a_start_too_near_the_end_and_a_days_germ_are_refused(make):
    env = make(ESS, days=7, device="battery")
    env.reset(options={"day": np.int64(359)})
    with pytest.raises(PLMPError, match="Start on day 359 at the latest"):
        env.reset(options={"day": 360})
    with pytest.raises(PLMPError, match=r"shape \(24, 3\), must be .* 168 steps.*`days` is 7"):
        env.reset(options={"germ": np.zeros((24, 3))})
