"""Derived columns, decimal hours, and the DataFrame as the way in for other formats."""

import io
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import plmp_gym
from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import Entry
from tests.readers.tables.builders import csv, lines, profile_columns, read_profiles, times

USAGE = [hour % 7 + 0.5 for hour in range(48)]
TARIFFS = lines(
    times(48),
    [f"{used}," if 7 <= hour % 24 < 10 else f",{used}" for hour, used in enumerate(USAGE)],
    "time,peak,off peak",
)


def column(rows, name, **keys):
    profiles = read_profiles([Entry(file=csv(rows), **keys)], [name])
    return profiles.values[name].ravel().tolist(), profiles.notes


def advice(message):
    return tomllib.loads(re.search(r"`(derive = [^`]+)`", message)[1])


@pytest.mark.parametrize("name", ["peak", "off peak"])
def test_one_of_two_tariffs_leads_to_their_sum_and_not_to_filled_gaps(name):
    with pytest.raises(PLMPError, match="has values only where") as error:
        column(TARIFFS, name)
    assert "fill_gaps" not in str(error.value)
    assert column(TARIFFS, "total", **advice(str(error.value))) == (USAGE, ())
    assert "derive" in column(TARIFFS, "off peak", fill_gaps=3)[1][0]


def test_a_row_with_no_term_is_a_gap():
    rows = [*TARIFFS[:3], f"{times()[2]},,", *TARIFFS[4:]]
    keys = {"derive": {"usage": {"Peak": 1, "off peak": 1}}, "prefix": "a "}
    with pytest.raises(PLMPError, match=r"column 'a usage'.*line 3.*line 5.*`fill_gaps = 1`"):
        column(rows, "a usage", **keys)
    assert column(rows, "a usage", fill_gaps=1, **keys)[0] == USAGE
    assert profile_columns([Entry(file=csv(rows), **keys)]) == ["a usage", "a peak", "a off peak"]


@pytest.mark.parametrize("cumulative", [["net"], ["in", "out"]])
def test_registers_are_combined_before_their_rise_is_taken(cumulative):
    rows = lines(times(25), [f"{hour**2},{3 * hour}" for hour in range(25)], "time,in,out")
    derive = {"net": {"in": 1, "out": -1}}
    net, _ = column(rows, "net", derive=derive, cumulative=cumulative)
    assert net == [2 * hour - 2 for hour in range(24)]
    with pytest.raises(PLMPError, match="all of its columns in `cumulative`"):
        column(rows, "net", derive=derive, cumulative=["in"])


def test_an_unknown_term_is_named():
    with pytest.raises(PLMPError, match=r"p\.csv: 'x' in `derive` needs 'peek'.*from peak"):
        column(TARIFFS, "x", derive={"x": {"peek": 1}})


@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [
        ("Spot price (EUR/kWh)", "", 1000),
        ("price_kwh", "", 1000),
        ("Tariff $ per kWh", "", 1000),
        ("Preis ct/kWh", "", 10),
        ("price_cents", "", 10),
        ("Agile (p/kWh)", "", 10),
        ("price", "øre/kWh", 10),
        ("price", "cents/MWh", 0.01),
    ],
)
def test_a_price_in_another_unit_is_noted_with_its_conversion(name, unit, factor):
    rows = lines(times(48), USAGE, f"time,{name}\n,{unit}")
    _, [note] = column(rows, name)
    prices, notes = column(rows, "price", **advice(note))
    assert (prices, notes) == (pytest.approx([factor * price for price in USAGE]), ())


@pytest.mark.parametrize("name", ["Price EUR/MWh", "usage_kwh", "Central CT", "percent", "P (kWh)"])
def test_other_headings_get_no_note(name):
    assert column(lines(times(48), USAGE, f"time,{name}"), name) == (USAGE, ())


@pytest.mark.parametrize("first", [0, 1], ids=["starts", "ends"])
@pytest.mark.parametrize(("steps", "form"), [(1, ".1f"), (2, "g"), (4, ".2f"), (6, ".2f")])
@pytest.mark.parametrize("mark", [".", ","])
def test_a_day_in_each_row_under_decimal_hours(mark, steps, form, first):
    headings = [format((first + step) / steps, form) for step in range(24 * steps)]
    rows = [["date", *headings]]
    rows += [
        [f"2025-06-1{3 + day}", *np.repeat(USAGE, steps).reshape(2, -1)[day]] for day in (0, 1)
    ]
    text = [";".join(map(str, row)).replace(".", mark) for row in rows]
    assert column(text, "value")[0] == pytest.approx(USAGE)


def year_as(write):
    frame = pd.DataFrame({"time": times(48), "commercial": 0.3, "urban": 0.2, "solar": 0.1})
    write(frame, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, file: frame.to_json(file, orient="records", date_format="iso", lines=True),
        lambda frame, file: frame.to_json(file, orient="values", date_format="iso", indent=1),
        lambda frame, file: file.write(frame.to_html().encode()),
        lambda frame, file: frame.set_index("time").T.to_csv(file),
    ],
    ids=["json lines", "json", "html", "a time in each column"],
)
def test_other_formats_are_refused_with_the_way_in(write):
    with pytest.raises(PLMPError, match=r"(?s)p\.dat.*pandas.*profiles=frame"):
        read_profiles([Source(csv([], "p.dat").path, year_as(write))], ["urban"])


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.reset_index().convert_dtypes(),
        lambda frame: frame.tz_localize("America/Chicago")[::-1],
        lambda frame: frame.to_period(),
        lambda frame: frame.set_axis(pd.MultiIndex.from_product([frame.columns, [""]]), axis=1),
        lambda frame: pd.concat([frame, frame[10:20]]).reset_index(),
        lambda frame: [{"file": frame / 4, "derive": {name: {name: 4} for name in frame}}],
        lambda frame: [frame[name] for name in frame],
    ],
    ids=["plain", "nullable", "zone", "periods", "levels", "repeats", "entry", "series"],
)
@pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
def test_a_data_frame_makes_a_case(change):
    index = pd.date_range("2025-06-13", periods=48, freq="h")
    columns = {"commercial": 0.3, "urban": 0.2, "solar": 0.1, "price": USAGE}
    frame = pd.DataFrame(columns, index)
    slack = {"cost": {"linear": "price"}}
    case = plmp_gym.load_case("balancing", profiles=change(frame), slack=slack)
    assert case.start.startswith("2025-06-13T00:00")
    assert case.slack.linear.ravel().tolist() == USAGE


def test_a_broken_decimal_hour_is_a_gap_and_does_not_leave_the_whole_hours_alone():
    headings = [f"{step / 2:.1f}" if step != 9 else "?" for step in range(48)]
    rows = [",".join(["date", *headings]), ",".join(["2025-06-13", *map(str, USAGE)])]
    with pytest.raises(PLMPError, match=r"missing between '4:00'.* and '5:00'.*`fill_gaps = 1`"):
        column(rows, "value")
