"""The car and the water heater through `gym.make`, against their sessions and their physics."""

import json
import re
import warnings
from datetime import datetime, timedelta
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import ElectricVehicle, PLMPError, PLMPWarning, WaterHeater
from plmp_gym.devices import as_device, describe_device
from plmp_gym.devices.sessions import draw_overnight
from tests.envs.helpers import play

COLUMNS = {"plug_in": "in", "plug_out": "out", "energy_kwh": "kWh"}
MONDAY = datetime(2016, 3, 7)
DAYS = 9
quiet = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


@cache
def year(day_starts=12, step_minutes=60):
    with warnings.catch_warnings(action="ignore", category=PLMPWarning):
        return plmp_gym.load_case("balancing", day_starts=day_starts, step_minutes=step_minutes)


@cache
def market(day_starts=12, step_minutes=60):
    """Nine days from `MONDAY`."""
    return plmp_gym.clear(year(day_starts, step_minutes).select_days(66, 66 + DAYS), cache=False)


def behave(device, market, kind):
    """[day, step] The kWh at the meter, and the state of charge after each step."""
    case, rng = market.case, np.random.default_rng(0)
    env = gym.make("PLMP-ESS-v0", case=market, device=device, days=1)
    actions = {"random": rng.uniform(-1, 1, (DAYS, case.steps)), "greedy": 1, "lazy": -1}[kind]
    energy, soc = np.zeros((2, DAYS, case.steps))
    for day, own in enumerate(np.broadcast_to(actions, energy.shape)):
        env.reset(seed=day, options={"day": day})
        for step, action in enumerate(own):
            observation, *_, info = env.step(np.array([action], np.float32))
            energy[day, step] = 1000 * info["power_mw"] * 24 / case.steps
            soc[day, step] = (observation[0] + 1) / 2
    return energy, soc


def through_midnights(device, kind):
    """[step] As `behave`, but in one episode of all days, which start at midnight."""
    env = gym.make("PLMP-ESS-v0", case=market(0), device=device, days=DAYS)
    shares = {
        "random": np.random.default_rng(0).uniform(-1, 1, (DAYS * 24, 1)),
        "greedy": 1,
        "lazy": -1,
    }
    played = play(env, np.broadcast_to(shares[kind], (DAYS * 24, 1)), seed=0)
    return 1000 * played["power_mw"], (played["seen"][1:, 0] + 1) / 2


def log(*sessions):
    """Each is the hours from Monday's midnight at which it begins and ends, and its kWh."""
    rows = [(MONDAY + timedelta(hours=a), MONDAY + timedelta(hours=b), e) for a, b, e in sessions]
    return pd.DataFrame(rows, columns=list(COLUMNS.values()))


def car(*sessions, **options):
    return ElectricVehicle.from_sessions(log(*sessions), **COLUMNS, **options)


def need_kwh(device, case):
    """[day] What the car must buy."""
    return 1000 * device.to_device(case).demand_mw.sum(axis=1) * 24 / case.steps / 0.95


each_kind = pytest.mark.parametrize("kind", ["random", "greedy", "lazy"])


@each_kind
@pytest.mark.parametrize("v2g", [False, True])
@pytest.mark.parametrize("source", ["drawn", "log"])
@quiet
def test_a_car_gets_each_sessions_energy_and_nothing_while_away(source, v2g, kind):
    cleared = market(12, 30)
    start = pd.Timestamp(cleared.case.time(0).replace(tzinfo=None))
    if source == "drawn":
        device = {"name": "ev", "v2g": v2g}
        drawn = draw_overnight(cleared.case, 0)
        hours = (np.array([drawn.plug_in, drawn.plug_out]) - start.timestamp()) / 3600
        sessions = list(zip(*hours, drawn.energy_kwh, strict=True))[1:-1]
    else:
        # Back to back, at a day's first and last step, nearly empty, and with nothing to charge.
        sessions = [(0, 1.5, 9), (1.5, 5.2, 3), (20.1, 24, 30), (55.3, 66, 49), (194, 200, 0)]
        device = car(*((a + 12, b + 12, e) for a, b, e in sessions), v2g=v2g)
    energy, soc = (each.ravel() for each in behave(device, cleared, kind))

    edges, plugged_hours = np.arange(len(energy) + 1) / 2, 0
    for begins, ends, energy_kwh in sessions:
        own_hours = np.diff(edges.clip(begins, ends))
        plugged_hours += own_hours
        own = energy[own_hours > 1e-9]
        assert own.clip(0).sum() + own.clip(None, 0).sum() / 0.95**2 == pytest.approx(energy_kwh)
    assert (np.abs(energy) <= 11 * plugged_hours * (1 + 1e-6)).all()
    assert (energy < -1e-9).any() == v2g
    assert soc[energy < -1e-9].min(initial=1) > 0.2 - 1e-6


@each_kind
def test_sessions_run_through_midnight_and_are_split_only_at_an_episodes_end(kind):
    sessions = [(24 * day + 18, 24 * day + 30, 12) for day in range(DAYS)]
    with pytest.warns(PLMPWarning, match=r"Sessions split .*: 1\. That leaves 6\.00 kWh"):
        energy_kwh, _ = through_midnights(car(*sessions), kind)
    by_night = np.pad(energy_kwh, (0, 12))[12:].reshape(DAYS, 24)
    assert_allclose(by_night[:, 6:18].sum(axis=1), [12] * (DAYS - 1) + [6])
    assert energy_kwh.sum() == pytest.approx(12 * DAYS - 6)
    if kind != "random":
        before_midnight = by_night[:-1, :12].sum(axis=1)
        assert_allclose(before_midnight, 12 * (kind == "greedy"), atol=1e-9)


def test_the_default_car_has_the_measured_quantiles_and_follows_the_date():
    case = year()
    sessions = draw_overnight(case, 0)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    for values, expected, tolerance in [
        (sessions.plug_in % 86400 / 3600, [14.5, 16.8, 19.3, 21.3, 23], {"atol": 0.5}),
        (sessions.plug_out % 86400 / 3600, [5.2, 7, 7.8, 9.4, 11.5], {"atol": 0.5}),
        (sessions.energy_kwh, [2.9, 6.6, 11.2, 19, 41.5], {"rtol": 0.25}),
    ]:
        assert_allclose(np.quantile(values, levels), expected, **tolerance)
    whole = need_kwh(ElectricVehicle(), case)
    assert_allclose(whole, sessions.energy_kwh[1:-1])
    assert_array_equal(need_kwh(ElectricVehicle(), market().case), whole[66 : 66 + DAYS])
    assert not np.allclose(need_kwh(ElectricVehicle(seed=1), case), whole)


def test_where_days_start_at_midnight_the_default_car_is_split_and_points_to_overnight():
    with pytest.warns(PLMPWarning, match=r'split.*: 10\. .*case="overnight"'):
        ElectricVehicle().to_device(market(0).case)


def test_what_is_split_merged_moved_or_undeliverable_is_counted():
    sessions = [(18, 30, 12), (40, 41.2, 2), (41.5, 43, 3), (60, 61, 20), (150, 151, 1)]
    counts = r"ask for 55\.00 kWh.*away: 2\..*time: 2\..*a step: 2\..*energy: 1, which lack 9\.00"
    with pytest.warns(PLMPWarning, match=counts):
        needed = need_kwh(car(*sessions), market(0).case)
    with pytest.warns(PLMPWarning, match=r"leaves 6\.00 kWh outside"):
        car(*sessions).to_device(market(0).case.select_days(0, 1))
    assert_allclose(needed, [6, 11, 11, 0, 0, 0, 1, 6, 11])


@quiet
def test_a_log_of_other_years_repeats_on_the_same_weekdays():
    hours = [24 * (7 * 150 + day) + 19 for day in range(17)]
    device = car(*((hour, hour + 12, 1 + day) for day, hour in enumerate(hours)))
    assert_allclose(need_kwh(device, year())[66:94], [*range(1, 15)] * 2)


@quiet
def test_the_capacity_grows_unless_it_is_given():
    case = market().case
    assert car((13, 30, 80)).to_device(case).capacity_mwh == pytest.approx(0.08 * 0.95 / 0.8)
    assert need_kwh(car((13, 30, 80)), case)[0] == pytest.approx(80)
    assert need_kwh(car((13, 30, 80), capacity_kwh=38), case)[0] == pytest.approx(32)


@quiet
def test_a_log_in_utc_is_moved_to_the_cases_clock_and_one_with_a_zone_is_not():
    plain = car((18, 30, 12), timezone="Europe/Helsinki").to_device(market().case)
    in_utc = car((17, 29, 12), timezone="UTC").to_device(market().case)
    assert np.flatnonzero(plain.power_max[0]).tolist() == [*range(6, 18)]
    assert_array_equal(in_utc.power_max, plain.power_max)


EXPORT = """\
Ladelogg
"user_id";"in";"out";"kWh"
"A";14.03.2016 18:00;15.03.2016 07:00;7,5
"B";14.03.2016 19:00;15.03.2016 06:00;3,25
"A";13.03.2016 17:30;13.03.2016 20:00;12,25
Total;;;23
"""


def test_the_advice_on_several_cars_reads_one_and_the_car_is_plain_data(tmp_path):
    (path := tmp_path / "log.csv").write_text(EXPORT)
    with pytest.raises(PLMPError, match=r"log\.csv, line 4.*several cars") as error:
        ElectricVehicle.from_sessions(path, **COLUMNS)
    where = json.loads(re.search("`where=(.*)`", str(error.value))[1].replace("'", '"'))
    device = ElectricVehicle.from_sessions(path, **COLUMNS, where=where, v2g=True)
    assert device.sessions.energy_kwh.tolist() == [12.25, 7.5]
    described = describe_device(device)
    named = {"name": "ev", "v2g": True, "sessions": {"file": str(path), "where": where, **COLUMNS}}
    for table in (named, json.loads(json.dumps(described))):
        assert describe_device(as_device(table)) == described


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"out": [30, 40, 70, 90]}, r"row 2, column 'out'.*before its start.*Correct"),
        ({"in": [30, 54, 78, 99], "out": [18, 42, 66, 90]}, "swap `plug_in` and `plug_out`"),
        ({"out": [30, 67, 78, 99]}, r"row 3, column 'in'.*overlaps.*row 2.*delete one"),
        ({"out": [50, 70, 78, 99], "box": list("abab")}, "2 of the 4 sessions overlap.*`where`"),
        ({"out": [30, 67, 78, 99], "cost": [1, 0, 1, 0]}, r"row 3.*row 2.*one of the rows\.$"),
        ({"out": [30, 54, 78, 730_000]}, "row 4, column 'out': '2099-.* days after its start"),
        (
            {"in": [18, 42, -140_000, 90], "out": [30, 54, -139_990, 99]},
            "row 3.*'2000-03-.*from the other",
        ),
        ({"Vehicle ID": [1, 1, 2, 1]}, r"row 3, column 'Vehicle ID'.*several cars"),
        ({"kWh": [9100, 400, 120, 7000]}, r"row 1, column 'kWh'.*in Wh, divide it by 1000"),
        ({"kWh": [9, None, 1, 2]}, r"row 2, column 'kWh'.*missing"),
        ({"kWh": [9, 2, -1, 2]}, r"row 3, column 'kWh'.*negative"),
        ({"out": [30, 54, 78, None]}, r"row 4, column 'out'.*has not ended"),
    ],
)
def test_a_bad_log_is_refused_with_its_row_and_the_cure(change, message):
    table = pd.DataFrame({"in": [18, 42, 66, 90], "out": [30, 54, 78, 99], "kWh": 9.0} | change)
    for name in ("in", "out"):
        table[name] = MONDAY + pd.to_timedelta(table[name], "h")
    with pytest.raises(PLMPError, match=message):
        ElectricVehicle.from_sessions(table, **COLUMNS)


def test_a_cars_name_in_two_unicode_forms_is_one_car(tmp_path):
    table = log((18, 30, 5), (42, 54, 7)).assign(user=["Zo\u00eb", "Zoe\u0308"])
    table.to_csv(tmp_path / "log.csv.gz", index=False)
    read = ElectricVehicle.from_sessions(tmp_path / "log.csv.gz", **COLUMNS)
    assert read.sessions.energy_kwh.tolist() == [5, 7]


@each_kind
@pytest.mark.parametrize(("power_kw", "cop"), [(4.5, 1), (0.6, 3)])
def test_the_water_stays_within_its_temperatures(power_kw, cop, kind):
    """The tank's differential equation, in steps of a minute, under the power that was applied."""
    litres = np.random.default_rng(1).uniform(0, 6, (DAYS, 48))
    heater = WaterHeater(power_kw=power_kw, cop=cop, draws_litres=litres)
    energy_kwh, soc = behave(heater, market(12, 30), kind)
    joules = 3.6e6 * cop * energy_kwh - 4186 * litres * (45 - 10)
    celsius, path = np.full(DAYS, 55.0), []
    for joules_a_minute in np.repeat(joules.T / 30, 30, axis=0):
        celsius = celsius + (joules_a_minute - 60 * 2.2 * (celsius - 20)) / (4186 * 250)
        path.append(celsius)
    path = np.array(path)[29::30].T
    assert_allclose(45 + 20 * soc, path, atol=0.05)
    assert 44.95 < path.min() < path.max() < 65.05
    assert_allclose(path[:, -1], 55, atol=0.05)
    assert 0 <= energy_kwh.min() <= energy_kwh.max() <= power_kw / 2 + 1e-9
    if kind != "random":
        assert (path.max() if kind == "greedy" else 110 - path.min()) > 64.9


@each_kind
def test_the_tank_keeps_its_heat_through_midnight(kind):
    litres = np.random.default_rng(1).uniform(0, 12, (DAYS, 24))
    energy_kwh, soc = through_midnights(WaterHeater(draws_litres=litres), kind)
    path = [55.0]
    for joules in np.repeat(3.6e6 * energy_kwh - 4186 * 35 * litres.ravel(), 60) / 60:
        path.append(path[-1] + (joules - 60 * 2.2 * (path[-1] - 20)) / (4186 * 250))
    by_hour = np.array(path[60::60])
    assert_allclose(45 + 20 * soc, by_hour, atol=0.15)
    assert by_hour[-1] == pytest.approx(55, abs=0.15)
    assert np.abs(by_hour[23:-1:24] - 55).max() > 5


def litres_of(device):
    return (1e6 * device.demand_mw - 55) * 3600 / (4186 * 35)


@pytest.mark.parametrize("day_starts", [0, 12])
def test_the_default_draws(day_starts):
    litres = litres_of(as_device("water-heater").to_device(year(day_starts)))
    daily = litres.sum(axis=1)
    assert daily.mean() == pytest.approx(150, rel=0.04)
    assert daily.std() / daily.mean() == pytest.approx(0.3, abs=0.03)
    by_hour = np.roll(litres.mean(axis=0), day_starts)
    assert (by_hour[:12].argmax(), 12 + by_hour[12:].argmax()) == (7, 19)


def test_default_draws_are_capped_and_a_users_own_are_refused():
    small = {"volume_litres": 30, "power_kw": 0.5}
    with pytest.warns(PLMPWarning, match="cannot serve all draws"):
        device = WaterHeater(**small).to_device(market().case)
    energy_kwh, _ = behave(device, market(), "lazy")
    assert 0 < litres_of(device).sum() < litres_of(WaterHeater().to_device(market().case)).sum()
    assert energy_kwh.max() == pytest.approx(0.5)
    with pytest.raises(PLMPError, match=r"draws_litres is 200 at day 0, step 5.*raise power_kw"):
        WaterHeater(**small, draws_litres=200 * np.eye(24)[5]).to_device(market().case)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"name": "ev", "power_kw": 0}, "power_kw must be"),
        ({"name": "ev", "departure_soc": 80}, "departure_soc must be"),
        ({"name": "ev", "v2g": True, "min_soc": 0.9}, "min_soc is above"),
        ({"name": "ev", "sessions": "log.csv"}, "from_sessions"),
        ({"name": "ev", "sessions": {"file": log((1, 2, 3))}}, "names of columns"),
        ({"name": "ev", "sessions": {"file": 3, **COLUMNS}}, "`file`"),
        ({"name": "ev", "sessions": {"file": log((1, 2, 3)), **COLUMNS, "plug_in": "i"}}, "'in'"),
        ({"name": "water-heater", "min_celsius": 70}, "must rise"),
        ({"name": "water-heater", "max_celsius": 50}, "initial_celsius is 55"),
        ({"name": "water-heater", "cop": [3] * 5}, r"cop has shape \(5,\)"),
        ({"name": "water-heater", "power_kw": 0.01}, "even with no draws"),
    ],
)
def test_bad_arguments(table, message):
    with pytest.raises(PLMPError, match=message):
        as_device(table).to_device(market().case)
