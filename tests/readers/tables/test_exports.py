import csv
import io
import re
import tomllib
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import Entry
from tests.readers.tables.builders import profile_columns, read_profiles
from tests.readers.tables.exports import EXPORTS, HOUR

ISO = ("%Y-%m-%d", ",", ".", "utf-8", csv.QUOTE_MINIMAL)
GERMAN = ("%d.%m.%Y", ";", ",", "cp1252", csv.QUOTE_MINIMAL)
AMERICAN = ("%m/%d/%Y", ",", ".", "utf-8-sig", csv.QUOTE_ALL)
WORDY = ("%d %b %Y", "\t", ",", "utf-16", csv.QUOTE_MINIMAL)
each_export = pytest.mark.parametrize("export", EXPORTS.values(), ids=list(EXPORTS))


def spelled(quick, slow):
    forms = [*quick, *(pytest.param(form, marks=pytest.mark.slow) for form in slow)]
    return pytest.mark.parametrize("spelling", forms, ids=lambda spelling: spelling[0])


def saved(export, date_form, separator, decimal, encoding, quoting):
    def spell(cell):
        if isinstance(cell, float):
            return f"{cell:.4f}".replace(".", decimal)
        return cell(date_form) if callable(cell) else cell

    sources = []
    for number, rows in enumerate(export.files):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, quoting=quoting)
        writer.writerows([map(spell, row) for row in rows])
        sources.append(Source(Path(f"{number}.csv"), text.getvalue().encode(encoding)))
    return sources


def is_right(profiles, export):
    """Whether each hour that was kept has its value, and at least two days were."""
    start = datetime.fromisoformat(profiles.start.isoformat())
    if start.tzinfo is None:
        first = (start - export.start.replace(tzinfo=None)) // HOUR
    else:
        first = round(start.timestamp() - export.start.timestamp()) // 3600
    values = profiles.values[export.column].ravel()
    expected = export.hourly[max(first, 0) :][: len(values)]
    return first >= 0 and 48 <= len(values) == len(expected) and np.allclose(values, expected)


def advised(message, export):
    """The keys that a message advises. Where it can't know the value, the user's is taken."""
    keys = {}
    for setting in reversed(re.findall(r"`(\w+ = [^`]+)`", message)):
        keys |= tomllib.loads(setting)
    keys |= dict(re.findall(r'set `(time_format)` to "([^"]+)"', message))
    if "no year" in message or ("`year` joins" in message and "year" in export.keys):
        keys["year"] = export.keys["year"]
    for key in re.findall(r"[Ss]et `(timezone|time_column)`", message):
        keys |= {key: export.keys[key]} if key in export.keys else {}
    return keys


@each_export
@spelled(quick=[GERMAN], slow=[ISO, AMERICAN, WORDY])
def test_each_kind_is_right_with_its_keys_however_it_is_saved(export, spelling):
    entry = Entry(file=saved(export, *spelling), **export.keys)
    assert is_right(read_profiles([entry], [export.column], time_format=spelling[0]), export)
    assert export.column in map(str.lower, profile_columns([entry], time_format=spelling[0]))


@each_export
@spelled(quick=[AMERICAN], slow=[ISO])
def test_following_the_advice_leads_to_the_right_values(export, spelling):
    files, keys = saved(export, *spelling), {}
    if export.keys.get("timezone") == "UTC":
        keys["timezone"] = "Europe/Berlin"  # As for the case's other tables.
    for _ in range(6):
        try:
            profiles = read_profiles([Entry(file=files, **keys)], [export.column])
            advice = advised(" ".join(profiles.notes), export)
        except PLMPError as error:
            profiles, advice = None, advised(str(error), export)
            assert not advice.items() <= keys.items(), error
        if "cumulative" in export.keys:
            advice.pop("fill", None)  # Its readings were lost, not left out as repeats.
        if profiles and advice.items() <= keys.items():
            break
        keys |= advice
    assert is_right(profiles, export), keys


def entry(rows, name="p.csv", **keys):
    return Entry(file=Source(Path(name), "\n".join(rows).encode()), **keys)


def hours(start, count, header="time,x", value=lambda i: i % 7):
    start = datetime.fromisoformat(start)
    return [header, *(f"{start + i * HOUR},{value(i)}" for i in range(count))]


DAY = hours("2025-06-13", 24)


def test_keys_hold_for_their_entry_alone_and_prefixes_tell_names_apart():
    late = entry(hours("2025-06-13 01:00", 24), prefix="late ", stamps="end", timezone="Etc/GMT-2")
    early = entry(hours("2025-06-12 22:00", 24), prefix="early ", timezone="UTC")
    tables, names = [entry(DAY), late, early], ["x", "late x", "early x"]
    profiles = read_profiles(tables, names, timezone="Europe/Berlin")
    assert profile_columns(tables) == names
    assert [each.tolist() for each in profiles.values.values()] == [
        [[i % 7 for i in range(24)]]
    ] * 3
    assert profiles.notes == ()


def test_where_takes_a_list_of_values():
    used = hours("2025-06-13", 24, "time,rate,x", lambda i: f"{'Day' if 6 < i < 22 else '007'},{i}")
    fed_in = hours("2025-06-13", 24, value=lambda i: "export,0")[1:]
    profiles = read_profiles([entry(used + fed_in, where={"Rate": ["day", 7]})], ["x"])
    assert profiles.values["x"].tolist() == [list(range(24))]


def test_a_register_beside_an_ordinary_column():
    rows = hours("2025-06-13", 25, "time,count,x", lambda i: f"{i * i},{i % 7}")
    values = read_profiles([entry(rows, cumulative="count", prefix="a")], ["acount", "ax"]).values
    assert values["acount"].tolist() == [[2 * i + 1 for i in range(24)]]
    assert values["ax"].tolist() == [[i % 7 for i in range(24)]]


@pytest.mark.parametrize(
    ("source", "year", "days"),
    [(2016, 2019, [28, 1]), (2015, 2020, [28, 28, 1]), (2016, 2020, [28, 29, 1])],
)
def test_february_is_fitted_to_the_year(source, year, days):
    start = datetime(source, 2, 28)
    count = (datetime(source, 3, 2) - start) // HOUR
    rows = hours(str(start), count, value=lambda i: (start + timedelta(hours=i)).day)
    profiles = read_profiles([entry(rows, year=year)], ["x"])
    assert (profiles.start.isoformat()[:10], profiles.values["x"][:, 5].tolist()) == (
        f"{year}-02-28",
        days,
    )
    assert any("29 February" in note for note in profiles.notes) == (29 not in days)


def test_the_midnight_that_ends_a_typical_year_stays_at_its_end():
    profiles = read_profiles([entry(hours("2007-12-31 01:00", 24), year=2019)], ["x"])
    assert (profiles.start.isoformat()[:10], profiles.days) == ("2019-12-31", 1)


def test_a_gap_after_a_change_of_step_is_counted_in_the_new_step():
    quarters = [f"{datetime(2025, 6, 14) + i * HOUR / 4},{i % 50}" for i in range(96)]
    rows = [*DAY, *quarters[:41], *quarters[44:]]
    with pytest.raises(PLMPError, match=r"45 min of values are missing.*`fill_gaps = 3`"):
        read_profiles([entry(rows)], ["x"])
    assert read_profiles([entry(rows, fill_gaps=3)], ["x"]).values["x"][1, 10] == 41.5


@pytest.mark.parametrize(
    "rows",
    [
        [*DAY, *hours("2025-06-16", 24)[1:]],
        [row for row in hours("2025-03-29", 72) if "30 02:" not in row and "29 12:" not in row],
    ],
    ids=["two days", "a clock change"],
)
def test_no_straight_line_is_advised_where_it_would_be_wrong(rows):
    with pytest.raises(PLMPError) as error:
        read_profiles([entry(rows)], ["x"])
    assert "fill_gaps =" not in str(error.value)


def test_a_column_of_a_day_in_each_row_is_still_held_but_with_a_note():
    [source] = saved(EXPORTS["day rows, hours"], *ISO)
    profiles = read_profiles([source], ["Total"])
    assert (profiles.values["Total"] == 1.5).all()
    assert "use the column 'value'" in profiles.notes[0]


TYPICAL = [*hours("2015-01-31", 24), *hours("2016-02-01", 24)[1:]]
HOUR_25 = ["date,hour,x", *(f"2025-10-26,{hour},1" for hour in (1, 2, 3, 25, *range(4, 25)))]
NODES = hours("2025-06-13", 24, "time,node,x", lambda i: "north,1")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([entry(DAY), entry(hours("2025-06-14", 24))], r"used twice.*`file`.*`prefix`"),
        (
            [Entry(file=entry(DAY).file + entry(hours("2025-06-13 01:00", 24), "q.csv").file)],
            r"q\.csv.*duplicate.*p\.csv.*`prefix`",
        ),
        (
            [Entry(file=entry(DAY).file + entry(hours("2025-06-14", 24, "time,y"), "q.csv").file)],
            r"q\.csv, line 1: there is no column 'x'",
        ),
        ([entry(NODES, where={"node": "nord"})], "no row fits.*Did you mean 'north'"),
        ([entry(NODES, where={"nodes": "north"})], "no column 'nodes'. Did you mean 'node'"),
        ([entry(DAY, time_column="tim")], "no header has 'tim'. Did you mean 'time'"),
        (
            [
                entry(
                    hours("2025-06-13", 24, "a,b,x", lambda i: "2025-06-13,1"),
                    time_column=["a", "b"],
                )
            ],
            "no one time",
        ),
        ([entry(DAY, cumulative=["y"])], "no column 'y' for `cumulative`"),
        (
            [entry(hours("2025-06-13", 25), cumulative=["x"])],
            "line 9.*below the count before it, 6",
        ),
        ([entry(hours("2025-06-13", 24, value=lambda i: ""))], "empty throughout"),
        ([entry(TYPICAL)], "line 25.*line 26.*`year`"),
        ([entry(HOUR_25, timezone="Europe/Berlin")], "line 5.*in order"),
        (
            [entry([*DAY[:-1], "2025-06-13 23:00 EDT,1"], timezone="Europe/Berlin")],
            "Correct `timezone`",
        ),
    ],
)
def test_faults(tables, message):
    with pytest.raises(PLMPError, match=message):
        read_profiles(tables, ["x"])


def test_an_empty_row_for_the_skipped_hour_is_cured_by_the_zone():
    rows = hours("2025-03-29", 72, value=lambda i: "" if i == 26 else i % 7)
    with pytest.raises(PLMPError, match=r"line 27.*line 29.*set `timezone`") as error:
        read_profiles([entry(rows)], ["x"])
    assert "fill_gaps" not in str(error.value)
    assert "set `timezone`" in read_profiles([entry(rows, fill_gaps=1)], ["x"]).notes[-1]
    values = read_profiles([entry(rows, timezone="Europe/Berlin")], ["x"]).values["x"]
    assert values[1, :4].tolist() == [3, 4, 6, 0]


@pytest.mark.parametrize("dash", ["-", "\u00a0-\u00a0"])
def test_intervals_of_whole_hours_are_times_of_day(dash):
    rows = [f"13.06.2025;{hour:02}{dash}{(hour + 1) % 24:02};{hour % 7}" for hour in range(24)]
    values = read_profiles([entry(["Date;Hours;x", *rows])], ["x"]).values["x"]
    assert values.tolist() == [[hour % 7 for hour in range(24)]]


def test_a_column_that_says_utc_is_noted_beside_another_zone():
    rows = hours("2025-06-13", 24, "time,zone,x", lambda i: "UTC,1")
    [note] = read_profiles([entry(rows, timezone="Europe/Berlin")], ["x"]).notes
    assert "p.csv speaks of UTC" in note and '`timezone = "UTC"`' in note


def test_a_day_in_each_row_may_have_a_label_named_value():
    numbers = ",".join(str(hour % 7) for hour in range(24))
    rows = ["day,VALUE," + ",".join(f"HE{hour}" for hour in range(1, 25))]
    rows += [f"2025-06-13,LMP,{numbers}", "2025-06-13,MCC" + ",0" * 24]
    values = read_profiles([entry(rows, where={"VALUE": "LMP"})], ["value"]).values["value"]
    assert values.tolist() == [[hour % 7 for hour in range(24)]]
