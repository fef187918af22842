"""Tariffs, cars and heaters keep their local time of day, checked against pandas' zones."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import Device, ElectricVehicle, Market, PLMPError, Tariff, WaterHeater
from tests import DATA
from tests.envs.helpers import play

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")

BERLIN = "Europe/Berlin"
SPRING = "2025-03-26"
AUTUMN = "2025-10-22"
NIGHT_RATE = [300] * 10 + [120] * 8 + [300] * 6
both_changes = pytest.mark.parametrize("first_day", [SPRING, AUTUMN])


@pytest.fixture
def make_case(tmp_path):
    """Eight days from a local noon, with stamps that are "local", "utc" or have "offsets"."""

    def make(first_day, zone=BERLIN, stamps="local", **keys):
        times = pd.date_range(f"{first_day} 12:00", periods=8 * 24, freq="h", tz=zone)
        index = {"local": times.tz_localize(None), "utc": times.tz_convert("UTC"), "offsets": times}
        pd.DataFrame({"price": 50.0}, index[stamps].rename("time")).to_csv(tmp_path / "p.csv")
        named = "" if stamps == "offsets" else f'timezone = "{zone}"'
        text = f'profiles = "p.csv"\nday_starts = 12\n{named}\n[slack]\ncost.linear = "price"'
        (tmp_path / "case.toml").write_text(text)
        return plmp_gym.load_case(tmp_path, **keys)

    return make


def local_times(case, zone=BERLIN):
    times = pd.date_range(
        case.time(0), periods=case.days * case.steps, freq=f"{case.step_minutes}min"
    )
    return times.tz_convert(zone).tz_localize(None)


def car(starts, ends, **options):
    log = pd.DataFrame({"in": starts, "out": ends, "kWh": 3.0})
    return ElectricVehicle.from_sessions(
        log, plug_in="in", plug_out="out", energy_kwh="kWh", **options
    )


def evenings(first_day, zone=None):
    """Three weeks of sessions from 18:00 to 07:00."""
    days = pd.date_range(first_day, periods=21)
    return [(days + pd.Timedelta(hours=hours)).tz_localize(zone) for hours in (18, 31)]


def assert_home_from_18_to_7(vehicle, case):
    hours = local_times(case).hour
    assert_array_equal(vehicle.to_device(case).power_max.ravel(), (hours >= 18) | (hours < 7))


@pytest.mark.parametrize("stamps", ["local", "utc", "offsets"])
@pytest.mark.parametrize(
    ("zone", "first_day"),
    [
        (BERLIN, SPRING),
        (BERLIN, AUTUMN),
        ("America/Santiago", "2025-04-02"),
        ("Europe/London", SPRING),
    ],
)
def test_the_wall_clock_and_the_days_are_the_zones(make_case, zone, first_day, stamps):
    case = make_case(first_day, zone, stamps, step_minutes=30)
    assert (case.days, case.timezone) == (8, None if stamps == "offsets" else zone)
    assert case.time(np.int64(2)) == pd.Timestamp(f"{first_day} 13:00", tz=zone)
    assert_array_equal(case.wall_clock().ravel(), local_times(case, zone))
    assert_array_equal(case.select_days(6, 8).wall_clock(), case.wall_clock()[6:])


def test_a_table_in_utc_may_name_its_zone_beside_the_cases(make_case):
    times = pd.date_range(f"{SPRING} 11:00", periods=8 * 24, freq="h")
    case = make_case(
        SPRING, profiles={"file": pd.DataFrame({"price": 1}, times), "timezone": "UTC"}
    )
    assert_array_equal(case.wall_clock(), make_case(SPRING).wall_clock())


def test_the_wall_clock_is_cached_and_saved(make_case, tmp_path):
    case = make_case(SPRING)
    plmp_gym.clear(case).save(tmp_path / "market.npz")
    for market in (plmp_gym.clear(tmp_path), Market.load(tmp_path / "market.npz")):
        assert market.case.timezone == BERLIN
        assert_array_equal(market.case.wall_clock(), case.wall_clock())


def test_stored_markets_have_clock_changes_from_format_4_on():
    old = Market.load(DATA / "formats" / "1" / "market.npz").case
    assert (old.timezone, str(old.wall_clock()[0, 1])) == (None, "2025-06-02T04:00:00")
    new = Market.load(DATA / "formats" / "4" / "market.npz").case
    assert new.timezone == BERLIN
    assert_array_equal(new.wall_clock().ravel(), local_times(new))


def bills_per_mwh(case, tariff):
    """[day · step] What a steady load pays."""
    steady = Device(1, 1, power_min=0, demand_mw=1)
    options = {"device": steady, "tariff": tariff, "days": case.days}
    env = gym.make("PLMP-ESS-v0", case=plmp_gym.clear(case), **options)
    bills = play(env, np.ones((case.days * case.steps, 1)), seed=0)["bill"]
    return bills * 60 / case.step_minutes


@both_changes
@pytest.mark.parametrize("key", ["price", "import_fee"])
def test_a_night_rate_begins_at_22_on_every_day(make_case, first_day, key):
    case = make_case(first_day).select_days(2, 8)
    hours = local_times(case).hour
    tariff = Tariff(**{"price": 0, "export_fee": 1, key: NIGHT_RATE})
    assert_allclose(bills_per_mwh(case, tariff), np.where((hours >= 22) | (hours < 6), 120, 300))


@both_changes
@pytest.mark.parametrize("zone", [BERLIN, "UTC", "Asia/Tokyo"])
@pytest.mark.parametrize("key", ["price", "import_fee"])
def test_a_series_with_a_zone_is_paid_at_its_moments(make_case, first_day, zone, key):
    times = pd.date_range(f"{first_day} 12:00", periods=8 * 96, freq="15min", tz=BERLIN)
    prices = pd.Series(np.random.default_rng(0).uniform(50, 300, len(times)), times)
    tariff = Tariff(**{"price": 0, "export_price": 0, key: prices.tz_convert(zone)[::-1]})
    hourly = prices.to_numpy().reshape(-1, 4).mean(axis=1)
    assert_allclose(bills_per_mwh(make_case(first_day), tariff), hourly)


@both_changes
def test_a_series_without_a_zone_follows_the_wall_clock(make_case, first_day):
    case = make_case(first_day, step_minutes=30)
    times = pd.date_range(first_day, periods=10 * 24, freq="h")
    prices = pd.Series(np.arange(len(times)), times)
    expected = prices[local_times(case).floor("h")]
    assert_allclose(bills_per_mwh(case, Tariff(prices)), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda prices: prices[:100], "price has no value at 2025-03-30 04:00.*Extend the Series"),
        (lambda prices: prices[20:], "price has no value at 2025-03-26 12:00"),
        (lambda prices: prices.where(prices != 5), "price is NaN at 2025-03-26 05:00"),
        (lambda prices: pd.concat([prices, prices[7:8]]), "2025-03-26 07:00:00.* twice"),
        (lambda prices: prices[:1], "two or more values"),
        (lambda prices: prices.astype(str) + " €", "price must be"),
    ],
)
def test_a_bad_series_is_refused(make_case, change, message):
    times = pd.date_range(SPRING, periods=10 * 24, freq="h", tz="Etc/GMT-1")
    with pytest.raises(PLMPError, match=message):
        bills_per_mwh(make_case(SPRING), Tariff(change(pd.Series(np.arange(240), times))))


def test_a_long_step_pays_the_mean_of_the_rates_that_it_covers(make_case):
    case = make_case(SPRING, step_minutes=240)
    bills = bills_per_mwh(case, Tariff([100, 100, 100, 20, 20, 100], export_fee=1))
    assert_allclose(bills[:6], [100, 100, 100, 20, 20, 100])
    assert_allclose(bills[-6:], [100, 100, 80, 20, 40, 100])


@both_changes
@pytest.mark.parametrize("log_day", [SPRING, AUTUMN, "2019-01-07"])
@pytest.mark.parametrize(
    "form", ["plain", "zone", "far zone", "far offsets", "utc", "utc and zone"]
)
def test_a_logged_car_arrives_at_18_on_every_day(make_case, first_day, log_day, form):
    in_utc = {
        zone: [t.tz_convert("UTC") for t in evenings(log_day, zone)]
        for zone in (BERLIN, "Europe/London")
    }
    times, zone = {
        "plain": (evenings(log_day), None),
        "zone": (evenings(log_day), "Europe/London"),
        "far zone": (evenings(log_day), "Australia/Sydney"),
        "far offsets": (evenings(log_day, "America/Los_Angeles"), None),
        "utc": (in_utc[BERLIN], None),
        "utc and zone": (in_utc["Europe/London"], "Europe/London"),
    }[form]
    assert_home_from_18_to_7(car(*times, timezone=zone), make_case(first_day))


@both_changes
def test_a_log_in_utc_follows_a_tables_offsets(make_case, first_day):
    in_utc = [times.tz_convert("UTC") for times in evenings(first_day, BERLIN)]
    assert_home_from_18_to_7(car(*in_utc), make_case(first_day, stamps="offsets"))


@pytest.mark.parametrize("direction", [1, -1])
def test_sessions_within_the_repeated_hour(make_case, direction):
    starts = ["2025-10-25 19:00", "2025-10-26 02:40", "2025-10-26 02:20"][::direction]
    ends = ["2025-10-26 02:30", "2025-10-26 02:10", "2025-10-26 07:00"][::direction]
    vehicle = car(starts, ends, timezone=BERLIN)
    assert ((vehicle.sessions.plug_out - vehicle.sessions.plug_in) / 60).tolist() == [450, 30, 280]
    plugged_in = vehicle.to_device(make_case(AUTUMN)).power_max[3]
    assert_allclose(60 * plugged_in[13:17], [60, 50, 50, 60])
    with pytest.raises(PLMPError, match="set the log's `timezone`"):
        car(starts, ends)


def test_the_default_car_and_the_draws_keep_their_local_times(make_case):
    summer = make_case(SPRING).select_days(5, 8)
    steady = make_case(SPRING, "Etc/GMT-1").select_days(5, 8)
    own_draws = WaterHeater(draws_litres=np.arange(24) / 4)
    for appliance, name in [
        (ElectricVehicle(), "power_max"),
        (WaterHeater(), "demand_mw"),
        (own_draws, "demand_mw"),
    ]:
        shifted = getattr(appliance.to_device(summer), name)
        assert_allclose(shifted, np.roll(getattr(appliance.to_device(steady), name), -1, axis=1))
