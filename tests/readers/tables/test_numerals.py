import gzip
from dataclasses import replace

import pytest

from plmp_gym.errors import PLMPError
from tests.readers.tables.builders import csv, lines, load, read_samples, times, xlsx


def first_values(cells, separator=";", other="7", **options):
    """Read a day that begins with `cells`, beside a column filled with `other`."""
    values = [f'"{cell}"{separator}{other}' for cell in [*cells, *["1"] * (24 - len(cells))]]
    header = separator.join(["time", "load", "other"])
    return load(lines(None, values, header, separator), **options)[: len(cells)]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["0,5", "1,234"], {}, [0.5, 1.234]),
        (["0.5", "1.234"], {}, [0.5, 1.234]),
        (["1.234,5", "1.234"], {}, [1234.5, 1234]),
        (["1,234.5", "1,234"], {"separator": ","}, [1234.5, 1234]),
        (["1.234.567", "1.234"], {}, [1234567, 1234]),
        (["1'234.5", "1 234", "1\u202f234"], {}, [1234.5, 1234, 1234]),
        (["4 200,000", "4 200,225"], {}, [4200, 4200.225]),
        (["1,5E-3", "−2", "+,5"], {}, [0.0015, -2, 0.5]),
        (["1.234"], {"separator": ","}, [1.234]),
        (["1,234"], {"other": "0,5"}, [1.234]),
        (["1.234"], {"other": "2.000,5"}, [1234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1.234"], {"decimal": "."}, [1.234]),
    ],
)
def test_spellings(cells, options, expected):
    assert first_values(cells, **options) == expected


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["1.234"], {}),
        (["1,234"], {}),
        (["1,234"], {"separator": ","}),
        (["1,234", "0.5"], {}),
        (["1.234"], {"other": "0,5"}),
        (["0,5", "0.5", "0.25"], {}),
        (["0.5"], {"decimal": ","}),
    ],
)
def test_a_doubtful_mark_is_asked_for(cells, options):
    with pytest.raises(PLMPError, match=r"line 2, column 'load'.*`decimal`"):
        first_values(cells, **options)


@pytest.mark.parametrize(
    "cell", ["inf", "1e999", "9.97e36", "5 kW", "45%", "1_000", "1,23,4", "#DIV/0!", "True"]
)
def test_a_cell_that_is_no_number_is_not_a_gap_to_fill(cell):
    with pytest.raises(PLMPError, match=r"p\.csv, line 3, column 'load'"):
        first_values(["1", cell], fill_gaps=5)


@pytest.mark.parametrize(
    "cells", [["1", "-9999"], ["1", "-999,9"], ["1", "99999"], ["950", "-999"], ["-5", "9999.99"]]
)
def test_a_placeholder_of_nines_is_refused(cells):
    with pytest.raises(PLMPError, match=r"p\.csv, line 3, column 'load'.*placeholder"):
        first_values(cells)


@pytest.mark.parametrize("values", [[850, 999], [-1200, -9999], [1, 99], [1, -9998], [999] * 24])
def test_nines_among_their_like_are_values(values):
    assert first_values(values) == values


@pytest.mark.parametrize(
    "table",
    [
        csv(["error", "0.5", "-1.25", "2"]),
        csv(["Error", "0,5", "-1,25", "2"]),
        replace(csv([]), data=gzip.compress(b"error\n0,5\n-1,25\n2")),
        csv(["Errors of 2024", "error", "MW", "0.5", "# checked", "-1.25", "2", "Source: us"]),
        csv(["id;error", "a;0,5", "b;-1,25", "c;2", "d;", "Total;1,25"]),
        csv(["time,error", "2025-06-13,0.5", "2025-06-13,-1.25", "2024-01-01,2"]),
        xlsx(About=[["By us"]], Data=[["error"], [0.5], [-1.25], [2]]),
    ],
)
def test_samples(table):
    assert read_samples(table, "error")[0].tolist() == [0.5, -1.25, 2]


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        (["id,error", "a,", "b,0.5", "c,2"], 2),
        (["id,error", "a,null", "b,0.5", "c,2"], 2),
        (["id,error", "a,0.5", "b,2", "c,"], 4),
        (["error", "0.5", "", "2"], None),
        (["error", "\u201312", "0.5", "2"], 2),
        (["error", "0.5", "2", "about 7"], 4),
        (["error", "MW", "0.5", "# checked", "2", "", "Source: us"], None),
    ],
)
def test_a_sample_that_is_left_out_is_noted(rows, line):
    samples, notes = read_samples(csv(rows), "error")
    assert samples.tolist() == [0.5, 2]
    assert [note.split(",")[1] for note in notes] == ([f" line {line}"] if line else [])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["errors", "0.5"], "Did you mean 'errors'"),
        (["0.5", "0.25"], "Add a row of names"),
        (["error"], "has no numbers"),
        (["error,error", "0.5,1"], "used twice"),
        (["error", "0.5", "oops", "1"], "line 3, column 'error': 'oops'"),
        (["error", "about 0.5", "1", "2"], "line 2, column 'error'"),
        (["error", "0.5", "#N/A"], "line 3, column 'error': '#N/A' is a missing value"),
        (["error", "-0.5", "-9999", "1"], "line 3, column 'error': '-9999' looks like a"),
        (["id,error", "a,0.5", "b,0,25"], "line 3: there are 3 cells"),
    ],
)
def test_faulty_samples(rows, message):
    with pytest.raises(PLMPError, match=message):
        read_samples(csv(rows), "error")


def test_stored_numbers_do_not_settle_the_mark_of_a_text_beside_them():
    rows = [[time, "1.234" if time.hour == 3 else 0.5] for time in times()]
    with pytest.raises(PLMPError, match=r"row 5, column 'load'.*`decimal`"):
        load(xlsx(meter=[["time", "load"], *rows]))
