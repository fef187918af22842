from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.timestamps import split_stamp, split_stamps
from tests.readers.tables.builders import HOURS, START, lines, read, times

HOUR = timedelta(hours=1)
JUNE_2 = datetime(2025, 6, 2)


def spelled(form, header="time;load", **when):
    spell = form if callable(form) else lambda time: time.strftime(form)
    return lines([spell(time) for time in times(**when)], header=header, separator=";")


def assert_day(profiles, start="2025-06-13T00:00:00"):
    assert (profiles.start.isoformat(), profiles.values["load"].tolist()) == (start, [HOURS])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M", "%Y-%m-%d %Hh", "%Y-%m-%d_%H%M"),
        *("%Y%m%d:%H%M", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y%m%d %H%M"),
        *("%d.%m.%Y %H:%M", "%d.%m.%y %H.%M", "%d.%m.%Y, %H:%M Uhr"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%Y %I%p", "%d-%m-%Y %H:%M"),
        *("%d %b %Y %H:%M", "%d-%b-%y %H:%M", "%a, %d %B %Y %H:%M", "%b %d, %Y %I:%M %p"),
        lambda time: str(time).removesuffix(" 00:00:00"),
        lambda time: f"{time:%Y-%m-%d %H:%M} - {time + HOUR:%Y-%m-%d %H:%M}",
        lambda time: f"{time:%Y-%m-%dT%H:%M}/{time + HOUR:%Y-%m-%dT%H:%M}",
        lambda time: f"{time:%Y-%m-%d %H:%M}-{time + HOUR:%H:%M}",
        lambda time: f"{45821 + time.hour / 24:.5f}",
        lambda time: f"{45821 + time.hour / 24:.5f}".replace(".", ","),
        lambda time: time - timedelta(milliseconds=5),
    ],
)
def test_spellings(form):
    profiles = read(spelled(form))
    assert_day(profiles)
    assert profiles.notes == ()


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("date;time", "%d.%m.%Y;%H:%M"),
        ("time;date", "%I:%M %p;%m/%d/%Y"),
        ("date;hour", "%Y%m%d;%H"),
        ("Data;Ora", "%Y%m%d;%H"),
        ("Datum;Bis;Von", lambda t: f"{t:%d.%m.%Y};{t + HOUR:%H:%M};{t:%H:%M}"),
        ("day;period", lambda t: f"{t:%Y-%m-%d;%H:%M} - {t + HOUR:%H:%M}"),
        ("day;period", lambda t: f"{t:%Y-%m-%d;%H:%M}-{t.hour + 1:02}:00"),
        ("end;start", lambda t: f"{t + HOUR};{t}"),
        ("time;duration", "%Y-%m-%d %H:%M;01:00"),
        ("date;Hour Ending", lambda t: f"{t:%Y-%m-%d};{t.hour + 1}"),
        ("valid_to", lambda t: t + HOUR),
        ("Time (converted to local)", lambda t: t),
        ("PeriodEnd", lambda t: t + HOUR),
    ],
)
def test_time_columns_by_their_names(header, form):
    profiles = read(spelled(form, f"{header};load"))
    assert_day(profiles)
    assert profiles.notes == ()


@pytest.mark.parametrize(
    ("suffix", "offset"),
    [
        *[("Z", "+00:00"), (" UTC", "+00:00"), ("+02:00", "+02:00"), (" +0530", "+05:30")],
        *[("-05:00", "-05:00"), ("-05", "-05:00"), (" (CEST)", "+02:00"), (" GMT+1", "+01:00")],
    ],
)
def test_offsets(suffix, offset):
    assert_day(read(spelled(f"%Y-%m-%d %H:%M{suffix}")), START.isoformat() + offset)


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_unix_time(scale):
    rows = spelled(lambda time: int(time.replace(tzinfo=UTC).timestamp()) * scale)
    assert_day(read(rows), "2025-06-13T00:00:00+00:00")


def test_a_column_named_utc_is_in_utc_whatever_the_timezone():
    profiles = read(lines(times(48), header="time(UTC),load"), timezone="Europe/Zurich")
    assert profiles.start.isoformat() == "2025-06-14T00:00:00+02:00"
    assert profiles.values["load"].tolist() == [[*range(22, 46)]]


def test_plain_numbers_are_no_times_under_another_name():
    with pytest.raises(PLMPError, match="no rows with a time stamp"):
        read(spelled(lambda time: 45821 + time.hour / 24, "energy;load"))


@pytest.mark.parametrize(
    ("form", "time_format"),
    [
        ("%d/%m/%Y %H:%M", "%d/%m/%Y %H:%M"),
        ("%m/%d/%Y %H:%M", "%m/%d/%Y"),
        ("%y-%m-%d %H:%M", "%y-%m-%d %H:%M"),
        ("%d/%m/%Y %H:%M - 23:59", "%d/%m/%Y %H:%M"),
        ("%H:%M on %d/%m/%Y", "%H:%M on %d/%m/%Y"),
    ],
)
def test_a_doubtful_order_needs_a_time_format(form, time_format):
    rows = spelled(form, start=JUNE_2)
    with pytest.raises(PLMPError, match="`time_format`"):
        read(rows)
    assert_day(read(rows, time_format=time_format), JUNE_2.isoformat())


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"])
def test_a_day_past_the_twelfth_settles_the_order(form):
    profiles = read(spelled(f"{form} %H:%M", start=JUNE_2, count=24 * 12))
    assert (profiles.start.isoformat(), profiles.days) == (JUNE_2.isoformat(), 12)


def test_a_time_format_leaves_iso_tables_alone_but_is_never_overruled():
    assert_day(read(lines(), time_format="%m/%d/%Y %H:%M"))
    with pytest.raises(PLMPError, match=r"line 2.*correct `time_format`"):
        read(spelled("%d/%m/%Y %H:%M"), time_format="%m/%d/%Y %H:%M")


@pytest.mark.parametrize(
    "form", [lambda t: t + HOUR, lambda t: f"{t:%Y-%m-%d} {t.hour + 1:02}:00"], ids=["0", "24"]
)
def test_stamps_from_one_step_to_midnight_are_ends(form):
    profiles = read(spelled(form))
    assert_day(profiles)
    assert "end of its interval" in profiles.notes[0]


def test_a_column_named_start_overrules_that():
    profiles = read(spelled(lambda time: time + HOUR, "start;load", count=48))
    assert profiles.values["load"].tolist() == [list(range(23, 47))]


@pytest.mark.parametrize("past", ["10:00", "30:00", "59:59"])
def test_stamps_inside_their_hour(past):
    profiles = read(spelled(f"%Y-%m-%d %H:{past}"))
    assert_day(profiles)
    assert "into steps of 1 h" in profiles.notes[0]


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        ("2025-06-31 05:00", "has no date that fits"),
        ("13.06.2025 05:00", "has no date that fits"),
        ("2225-06-13 05:00", "not within the years"),
        ("2025-06-13 24:30", "no valid time of day"),
        ("2025-06-13 13:00 PM", "no valid time of day"),
        ("2025-06-13 05:00 XYZ", "no valid time of day"),
        ("2025-06-13 04:00", "duplicate of '2025-06-13 04:00:00' .p.csv, line 6"),
        ("2025-06-13 05:07", "comes 67 min after"),
    ],
)
def test_a_faulty_stamp_is_named(stamp, message):
    rows = lines()
    rows[6] = f"{stamp},5"
    with pytest.raises(PLMPError, match=f"line 7, column 'time': .*{message}"):
        read(rows)


def test_offsets_on_only_some_rows_are_refused():
    with pytest.raises(PLMPError, match=r"line 25.*no UTC offset"):
        read(spelled(lambda time: f"{time}{'' if time.hour == 23 else 'Z'}"))


def test_a_column_is_split_as_each_stamp_is_alone():
    dates = ["2025-06-13", "13.06.2025", "6/3/25", "20250613", "13Jun2025", "Jun", "Tue", "1.2.3"]
    clocks = [
        "13:45",
        "1345",
        "1:45 PM",
        "00:00Z",
        "00:00 - 01:00",
        "13, 2025 1:00",
        "x",
        "",
        "2025",
    ]
    texts = [date + mark + clock for date in dates for mark in " T" for clock in clocks]
    for order in (texts, texts[::-1]):
        alone = [list(split_stamp(text) or (0, 0)) for text in order * 2]
        assert (
            split_stamps(pd.Series(order * 2), None).astype(object).fillna(0).to_numpy().tolist()
            == alone
        )
