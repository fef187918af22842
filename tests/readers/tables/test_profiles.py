from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from tests.readers.tables.builders import (
    HOURS,
    START,
    csv,
    lines,
    load,
    profile_columns,
    read,
    read_profiles,
    times,
)


@pytest.mark.parametrize("step_minutes", [15, 60, 1440])
@pytest.mark.parametrize("minutes", [5, 10, 45, 60, 120, 1440])
def test_each_step_is_the_mean_over_its_minutes(minutes, step_minutes):
    values = np.random.default_rng(0).random(2880 // minutes)
    profiles = read(lines(times(len(values), minutes), values), step_minutes=step_minutes)
    expected = values.repeat(minutes).reshape(2, -1, step_minutes).mean(axis=2)
    np.testing.assert_allclose(profiles.values["load"], expected, rtol=1e-12)
    assert any("is held" in note for note in profiles.notes) == (minutes > step_minutes)


def test_leap_days_count():
    assert load(lines(times(72, start=datetime(2024, 2, 28)))) == list(range(72))


def test_parts_of_days_are_dropped_with_their_gaps():
    profiles = read(lines(times(30, start=START - timedelta(hours=4)), ["", *range(1, 30)]))
    assert (profiles.start.isoformat(), profiles.days) == (START.isoformat(), 1)
    assert profiles.values["load"].tolist() == [list(range(4, 28))]
    assert "dropped" in profiles.notes[0]


def test_less_than_a_day_is_refused():
    with pytest.raises(PLMPError, match=r"00:00 to 2025-06-13 23:00\. That leaves no"):
        read(lines(times(23)))


@pytest.mark.parametrize(
    ("gap", "message"),
    [
        ([], "column 'load': 2 h of values are missing.*line 6.*line 7"),
        ([f"{time}," for time in times()[5:7]], "column 'load'.*line 6.*line 9"),
        ([f"{time},NaN" for time in times()[5:7]], "column 'load'.*line 6.*line 9"),
    ],
)
def test_gaps_are_filled_only_up_to_the_stated_length(gap, message):
    rows = [*lines()[:6], *gap, *lines()[8:]]
    for fill_gaps in (0, 1):
        with pytest.raises(PLMPError, match=f"{message}.*`fill_gaps = 2`"):
            read(rows, fill_gaps=fill_gaps)
    profiles = read(rows, fill_gaps=2)
    assert profiles.values["load"].tolist() == [HOURS]
    [note] = profiles.notes
    assert note.startswith("p.csv, column 'load': missing values interpolated: 2.")


def test_an_absent_row_and_an_empty_cell_are_one_gap():
    rows = [*lines()[:6], f"{times()[6]},", *lines()[8:]]
    with pytest.raises(PLMPError, match="`fill_gaps = 2`"):
        read(rows, fill_gaps=1)


def test_a_gap_at_the_edge_is_not_extrapolated():
    with pytest.raises(PLMPError, match=r"column 'load' covers .* to 2025-06-13 23:00"):
        read(lines(values=[*range(23), ""]), fill_gaps=5)


@pytest.mark.parametrize("fill_gaps", [0, 2_000_000])
def test_a_stray_year_is_named_and_allocates_nothing(fill_gaps):
    with pytest.raises(PLMPError, match="line 98, column 'time': '2125"):
        read([*lines(times(96, 15)), "2125-06-13 00:00,1"], fill_gaps=fill_gaps)


def test_too_many_steps_are_refused():
    with pytest.raises(PLMPError, match="2,880,000 steps"):
        read(lines(times(2000, 1440)), step_minutes=1)


def test_tables_are_joined_on_time_and_cut_at_the_first_offset():
    local = csv(lines(times(48)), "local.csv")
    stamps = [f"{time}Z" for time in times(4 * 30, 15, START - timedelta(hours=3))]
    utc = csv(lines(stamps, header="time,pv"), "utc.csv")
    unused = csv(lines(times(2), header="time,wind"))
    with pytest.raises(PLMPError, match=r"local\.csv.*Set `timezone`"):
        read_profiles([local, utc], ["load", "pv"])
    profiles = read_profiles([unused, local, utc], ["PV", "load"], timezone="Europe/Zurich")
    assert profiles.start.isoformat() == "2025-06-13T00:00:00+02:00"
    assert profiles.values["load"].tolist() == [HOURS]
    assert profiles.values["PV"].tolist() == [[4 * (hour + 1) + 1.5 for hour in HOURS]]
    [note] = profiles.notes
    assert "local.csv" in note and "utc.csv" in note and "the rest is dropped" in note


def test_a_name_in_two_tables_is_refused():
    with pytest.raises(PLMPError, match=r"a\.csv and column 2 of b\.csv"):
        read_profiles([csv(lines(), "a.csv"), csv(lines(), "b.csv")], ["load"])


def test_without_columns_the_days_are_still_counted():
    profiles = read_profiles([csv(lines(times(48)))], [])
    assert (profiles.start.isoformat(), profiles.days, profiles.values) == (
        START.isoformat(),
        2,
        {},
    )


INDEX = pd.date_range(START, periods=24, freq="h")


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"load": HOURS}, INDEX),
        pd.Series(HOURS, INDEX, name="load"),
        pd.DataFrame(
            {"Year": 2025.0, "Month": 6.0, "Day": 13.0, "Hour": np.arange(24.0), "load": HOURS}
        ),
        pd.DataFrame({"load": HOURS}, INDEX.to_period()),
        pd.DataFrame({"load": HOURS}, INDEX.tz_localize("Asia/Kolkata")),
        pd.DataFrame({"load": HOURS, "when": INDEX, "other": pd.NA}).sample(frac=1, random_state=0),
        pd.DataFrame({"time": INDEX.astype(str), "load": pd.array(HOURS, "Float32")}),
        pd.DataFrame({"load": HOURS}, pd.MultiIndex.from_product([["feeder"], INDEX])),
    ],
)
def test_data_frames(frame):
    assert profile_columns([frame]) == ["load"]
    assert load(frame) == HOURS
    assert read(frame).start.isoformat().startswith(START.isoformat())


def test_a_series_without_a_name_is_called_value():
    assert read_profiles([pd.Series(HOURS, INDEX)], ["value"]).values["value"].tolist() == [HOURS]


@pytest.mark.parametrize("index", [True, False])
def test_parquet(index, monkeypatch):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"time": INDEX.tz_localize("Asia/Kolkata"), "load": np.add(HOURS, 0.125)})
    data = (frame.set_index("time") if index else frame).to_parquet()
    source = Source(Path("p.parquet"), data)
    assert (read(source).start.isoformat(), load(source)) == (
        "2025-06-13T00:00:00+05:30",
        list(frame.load),
    )
    with pytest.raises(PLMPError, match=r"p\.parquet: cannot be read"):
        read(Source(source.path, data[:-9]))
    monkeypatch.setattr("plmp_gym.readers.tables.sheet.MAX_ROWS", 23)
    with pytest.raises(PLMPError, match="limit of 23 rows"):
        read(source)


def test_faults_in_data_frames_are_named_by_row():
    with pytest.raises(PLMPError, match=r"DataFrame 1, column 'load'.*row 2.*row 4"):
        read(pd.DataFrame({"load": [0, 1, np.nan, *range(21)]}, INDEX))
    with pytest.raises(PLMPError, match=r"DataFrame 1, row 24.*'NaT'"):
        read(pd.DataFrame({"load": HOURS, "time": [*INDEX[:-1], pd.NaT]}))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("step_minutes", 0), ("step_minutes", 7), ("fill_gaps", -1), ("decimal", ";")],
        *[("timezone", "Europe/Zürich"), ("timezone", "../x"), ("timezone", "Europe")],
        *[("time_format", "dd/mm/yyyy"), ("time_format", "%d%d"), ("time_format", "%H:%M")],
        *[("encoding", "klingon"), ("encoding", "hex"), ("encoding", "utf-32")],
    ],
)
def test_a_bad_option_is_named(key, value):
    with pytest.raises(PLMPError, match=key):
        read(lines(), **{key: value})
