"""Rows that are left out or moved: a period, second downloads, totals and closing midnights."""

from datetime import date, datetime, timedelta

import pandas as pd
import pytest
from pydantic import ValidationError

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import Entry
from tests.readers.tables.builders import START, csv, lines, load, read, times

HOUR = timedelta(hours=1)


def values(count):
    return [hour * 5 % 17 for hour in range(count)]


def entry(rows, **keys):
    return Entry(file=csv(rows), **keys)


@pytest.mark.parametrize("start", ["2025-06-14", date(2025, 6, 14), datetime(2025, 6, 14)])
def test_start_and_end_keep_a_period_and_ignore_faults_outside(start):
    rows = lines(times(96), ["broken", *values(96)[1:]])
    assert load(entry(rows, start=start, end="2025-06-16")) == values(96)[24:72]


@pytest.mark.parametrize("keys", [{}, {"stamps": "end"}])
def test_a_period_of_end_stamps_is_still_read_as_ends(keys):
    rows = lines(times(96, start=START + HOUR), values(96))
    assert load(entry(rows, start="2025-06-14", end="2025-06-16", **keys)) == values(96)[24:72]


def test_a_period_of_a_register_has_both_of_its_midnights():
    rows = lines(times(73), [hour**2 for hour in range(73)])
    cut = entry(rows, cumulative="load", start="2025-06-14", end="2025-06-15")
    assert load(cut) == [2 * hour + 1 for hour in range(24, 48)]


def test_a_period_may_leave_out_a_whole_file_or_lie_in_a_typical_year():
    rows = lines(times(48), values(48))
    files = [csv(rows[:25]), csv([rows[0], *rows[25:]], "q.csv")]
    assert load(Entry(file=files, start="2025-06-14")) == values(48)[24:]
    assert load(entry(rows, year=2019, start="2019-06-14")) == values(48)[24:]


def test_a_period_that_is_empty_or_unclear_is_refused():
    with pytest.raises(PLMPError, match=r"p\.csv: no row lies from `start`"):
        read(entry(lines(), start="2026-01-01"))
    with pytest.raises(PLMPError, match="no UTC offset"):
        read(entry(lines(), start="2025-06-13T00:00Z"))
    with pytest.raises(ValidationError, match="should be like"):
        entry(lines(), start="13/06/2025")


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("lag", [0, 1], ids=["starts", "ends"])
@pytest.mark.parametrize("is_absent", [True, False], ids=["absent rows", "empty cells"])
@pytest.mark.parametrize(("outage", "kept"), [(24, slice(72, None)), (72, slice(72))])
def test_start_or_end_keeps_one_side_of_an_outage(outage, kept, is_absent, lag, timezone):
    cells = ["" if outage <= hour < outage + 48 else v for hour, v in enumerate(values(144))]
    rows = lines(times(144, start=START + lag * HOUR), cells)
    rows = [row for row in rows if not (is_absent and row.endswith(","))]
    with pytest.raises(PLMPError, match=r"too long to interpolate.*`start` or `end`"):
        read(rows, timezone=timezone)
    side = {"start" if kept.start else "end": "2025-06-16"}
    assert load(entry(rows, **side), timezone=timezone) == values(144)[kept]


def test_rows_that_were_downloaded_twice_count_once():
    header, *rows = lines(times(72), values(72))
    profiles = read([header, *rows[24:], *rows[:48]])
    assert profiles.values["load"].ravel().tolist() == values(72)
    assert "line 74" in profiles.notes[0] and "24 are left out" in profiles.notes[0]


def test_a_second_download_with_another_value_is_refused_at_that_row():
    header, *rows = lines(times(24), values(24))
    with pytest.raises(PLMPError, match=r"line 36.*duplicate of .* line 12"):
        read([header, *rows, *rows[:10], f"{START + 10 * HOUR},99", *rows[11:]])


def test_equal_values_in_the_hour_that_clocks_repeat_are_no_copies():
    stamps = pd.date_range("2025-10-25", periods=72, freq="h", tz="Europe/Berlin").tz_localize(None)
    cells = [7 if hour in (26, 27) else value for hour, value in enumerate(values(72))]
    assert load(lines(stamps, cells), timezone="Europe/Berlin") == cells
    assert "set `timezone`" in read(lines(stamps, cells)).notes[0]


@pytest.mark.parametrize("mark", [".", ","])
def test_totals_without_a_label_are_left_out_if_they_add_up(mark):
    cells = [value + 0.5 for value in values(48)]
    header, *rows = lines(times(48), cells, "time;load", ";")
    first, second, both = (f";{sum(part)}" for part in (cells[:24], cells[24:], cells))
    for table in (
        [header, *rows, "", both, ";8.3"],
        [header, both, *rows],
        [header, *rows[:24], first, *rows[24:], second, both],
    ):
        assert load([row.replace(".", mark) for row in table]) == cells
    with pytest.raises(PLMPError, match=r"line 50.*not a time stamp"):
        read([header, *rows, first])


@pytest.mark.parametrize("minutes", [15, 360])
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_a_midnight_with_the_date_of_the_day_that_it_closes(order, minutes):
    count = 2 * 1440 // minutes
    starts = times(count, minutes)
    ends = [f"{start:%Y-%m-%d} {start + timedelta(minutes=minutes):%H:%M}" for start in starts]
    profiles = read(lines(ends[::order], values(count)[::order]), step_minutes=minutes)
    assert profiles.start.isoformat() == "2025-06-13T00:00:00"
    assert profiles.values["load"].ravel().tolist() == values(count)
    assert "read as 24:00" in profiles.notes[0]


def test_a_midnight_that_text_sorting_put_late_stays():
    rows = lines([f"{time:%Y-%m-%d %I:%M %p}" for time in times(48)], values(48))
    assert load([rows[0], *sorted(rows[1:])]) == values(48)
