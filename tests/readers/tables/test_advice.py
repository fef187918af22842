"""An error names a key only where following it gives the right data."""

import re
import tomllib
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import Entry
from tests.readers.tables.builders import START, csv, lines, load, read, times


def refusal(rows, **keys):
    """The message, and the keys that it gives values for."""
    with pytest.raises(PLMPError) as error:
        read(Entry(file=csv(rows), **keys))
    settings = re.findall(r"`(\w+ = [^`]+)`", str(error.value))
    return str(error.value), tomllib.loads("\n".join(settings))


def zones(names, apart_s, header="time,area,load"):
    rows = [
        f"{time + timedelta(seconds=apart_s * number)},{name},{hour % 7 + 100 * number}"
        for hour, time in enumerate(times(48))
        for number, name in enumerate(names)
    ]
    return [header, *rows]


@pytest.mark.parametrize("names", [["north", "south"], list("abcdefghi")])
@pytest.mark.parametrize("apart_s", [0, 1, 60])
def test_zones_at_nearly_one_time_are_told_apart_by_their_label(names, apart_s):
    _, keys = refusal(zones(names, apart_s))
    assert keys == {"where": {"area": names[0]}}
    assert load(Entry(file=csv(zones(names, apart_s)), **keys)) == [h % 7 for h in range(48)]


def test_without_a_label_no_filling_is_advised_for_them():
    assert refusal(zones([0.5, 0.25], 1))[1] == {}


def test_a_label_of_the_tariff_is_not_taken_for_a_second_series():
    rows = lines(
        times(48),
        [f"{'day' if h % 24 > 6 else 'night'},{h % 5}" for h in range(48)],
        "time,rate,load",
    )
    for faulty in ([*rows[:9], *rows[10:]], [*rows, f"{START},day,9"]):
        with pytest.raises(PLMPError) as error:
            read(faulty)
        assert "`where =" not in str(error.value)


@pytest.mark.parametrize("hours", [range(9, 17), range(5, 21)])
def test_a_register_that_logs_only_by_day_is_held_over_the_nights(hours):
    stamps = [time for time in times(5 * 24) if time.hour in hours]
    counts = 5000 + np.cumsum([(time.hour != hours[0]) * (1 + time.hour % 3) for time in stamps])
    _, keys = refusal(lines(stamps, counts), cumulative="load")
    assert keys == {"fill": "hold", "fill_gaps": 24 - len(hours)}
    by_hour = [(1 + (hour + 1) % 3) * (hour in hours[:-1]) for hour in range(24)]
    assert load(Entry(file=csv(lines(stamps, counts)), cumulative="load", **keys)) == by_hour * 3


def test_power_that_is_logged_only_by_day_gets_no_advice_to_cut_days_off():
    stamps = [time for time in times(5 * 24) if 9 <= time.hour < 17]
    assert refusal(lines(stamps, [time.hour % 3 for time in stamps]))[1] == {}


def test_a_stray_row_is_named_and_quoted():
    message, _ = refusal([*lines(times(48)), "2000-01-01 00:00,1"])
    assert "'2000-01-01 00:00' (p.csv, line 50)" in message


def test_energy_per_row_becomes_power_across_a_change_of_step():
    stamps = [*times(24), *times(96, 15, START + timedelta(1))]
    rows = lines(stamps, [2] * 24 + [0.5] * 96)
    assert load(Entry(file=csv(rows), energy="load")) == [2] * 48


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Atlantic/Cape_Verde"])
def test_local_days_in_utc_are_neither_ends_nor_inside_their_hours(zone):
    stamps = pd.date_range(START, periods=24, freq="h", tz=zone)
    profiles = read(lines(stamps.tz_convert("UTC"), [h % 7 for h in range(24)]), timezone=zone)
    assert (profiles.start, profiles.notes) == (stamps[0], ())
    assert profiles.values["load"].tolist() == [[hour % 7 for hour in range(24)]]
