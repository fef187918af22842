import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from tests.readers.tables.builders import (
    DATA,
    HOURS,
    csv,
    lines,
    load,
    profile_columns,
    read,
    read_profiles,
    times,
)

NAMES = ["homes", "shops", "solar"]
HEADER, *BODY = lines()


@pytest.mark.parametrize("path", sorted((DATA / "inputs").glob("*.csv")), ids=lambda p: p.stem)
def test_sample_files_hold_the_plain_profiles(path):
    plain = np.loadtxt(DATA / "reference/plain/profiles.csv", str, delimiter=",", skiprows=1)
    local = path.stem == "clock_change_spring"
    source = Source.read(path)
    profiles = read_profiles([source], NAMES, timezone="Europe/Zurich" if local else None)
    assert profile_columns([source]) == NAMES
    assert (profiles.days, profiles.notes) == (3 if local else 1, ())
    for name, expected in zip(NAMES, plain[:, 1:].astype(float).T, strict=True):
        np.testing.assert_allclose(profiles.values[name], [expected] * profiles.days, atol=1e-12)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end):
    source = csv([line_end.join(lines(header="time,Zürich"))], encoding=encoding)
    assert read_profiles([source], ["Zürich"]).values["Zürich"].tolist() == [HOURS]


def test_a_code_page_that_garbles_names_must_be_stated():
    source = csv(lines(header="time,нагрузка"), encoding="cp1251")
    with pytest.raises(PLMPError, match="set `encoding`"):
        read_profiles([source], ["нагрузка"])
    assert read_profiles([source], ["нагрузка"], encoding="cp1251").days == 1


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", "   ", ", "])
def test_separators(separator):
    stamps = [time.isoformat() for time in times()]
    assert load(lines(stamps, header=f"time{separator}load", separator=separator)) == HOURS


@pytest.mark.parametrize(
    "rows",
    [
        ["Feeder 7", "", HEADER, *BODY],
        ["sep=,", "Exported,2025-07-01 10:00", "Latitude,46.5", HEADER, *BODY],
        ["2025-07-01", HEADER, *BODY],
        [HEADER, ",kW", *BODY],
        [HEADER, "yyyy-mm-dd,[MW]", *BODY],
        [",Feeder 7", HEADER, *BODY],
        ["# time,load", *BODY],
        ["Time , LOAD ", *BODY],
        [",load", *BODY],
        [HEADER, *BODY[:5], "", " ", ",", "# checked", HEADER, *BODY[5:]],
        [HEADER, *BODY, "Total,276", "24 rows", "Source: meter 7"],
        [f"{row}," for row in lines()],
        [HEADER, *(f"{row}," for row in BODY)],
        [",".join(row.split(",")[::-1]) for row in lines()],
        [f"{HEADER},note", *(f'{row},"a, b;\nc\0"' for row in BODY)],
    ],
)
def test_what_surrounds_the_data_is_left_out(rows):
    profiles = read(rows)
    assert (profiles.values["load"].tolist(), profiles.notes) == ([HOURS], ())
    assert [name.lower().strip() for name in profile_columns([csv(rows)])] == ["load"]


def test_names_may_be_bus_numbers():
    source = csv(["Loads", *lines(values=[f"{h},{-h}" for h in HOURS], header="time,1,2")])
    assert profile_columns([source]) == ["1", "2"]
    assert read_profiles([source], ["2"]).values["2"].tolist() == [[-h for h in HOURS]]


@pytest.mark.parametrize("line", [2, 10, 25])
@pytest.mark.parametrize(
    "row", ["2025-06-1x 00:00,1", ",1", "n/a,1", "#####,1", "2025-0", "2025-06-13 25:00,1"]
)
def test_a_broken_row_is_not_taken_for_a_title_or_a_footer(row, line):
    rows = lines()
    rows[line - 1] = row
    with pytest.raises(PLMPError, match=rf"p\.csv, line {line}, column 'time'"):
        read(rows)


def test_an_unknown_caption_over_numbers_is_noted():
    assert "line 26: 'Peak'" in read([*lines(), "Peak,23"]).notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "no rows with a time stamp"),
        ([HEADER], "no rows with a time stamp"),
        (BODY, "line 1: the data have no header"),
        ([HEADER, *BODY[:-1], BODY[-1] + ",5"], "line 25: there are 3 cells under 2 names"),
        (["time,Power, MW,load", *(f"{row},1" for row in BODY)], "line 2: there are 3 cells"),
        (["time,P, MW,load,pv", *(f"{row},1,2" for row in BODY)], "line 2: there are 4 cells"),
        ([HEADER, *BODY[:9], '"' + BODY[9], *BODY[10:]], "line 11: a quote is never closed"),
        ([HEADER, *BODY[:9], "time,pv", *BODY[9:]], "line 11: this header differs"),
        (lines(header="time,lead"), "no column 'load'. Did you mean 'lead'"),
        (lines(values=["1,2"] * 24, header="time,load,load"), "used twice.*column 2.*column 3"),
    ],
)
def test_faulty_layouts(rows, message):
    with pytest.raises(PLMPError, match=message):
        read(rows)


def test_an_exact_name_wins_over_another_letter_case():
    assert load(lines(values=["1,2"] * 24, header="time,LOAD,load")) == [2] * 24


def test_only_numeric_columns_are_offered_and_others_do_no_harm():
    rows = lines(values=[f"{h},ok,," for h in HOURS], header="time,load,flag,empty,")
    assert profile_columns([csv(rows)]) == ["load"]
    assert load(rows) == HOURS


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: zipped(**{"a/p.csv": data, "__MACOSX/a/._p.csv": b""}),
    ],
)
def test_packed_files_open_under_the_size_limit(pack, monkeypatch):
    packed = Source(Path("p.dat"), pack(csv(lines()).data))
    assert load(packed) == HOURS
    with pytest.raises(PLMPError, match=r"p\.dat: cannot be read"):
        read(Source(packed.path, packed.data[:-20]))
    monkeypatch.setattr("plmp_gym.readers.source.MAX_FILE_BYTES", 500)
    with pytest.raises(PLMPError, match="above the limit"):
        read(packed)


def test_an_archive_of_several_files_lists_them():
    with pytest.raises(PLMPError, match=r"p\.zip holds a, b"):
        read(Source(Path("p.zip"), zipped(a=b"1", b=b"2")))


@pytest.mark.parametrize("separator", ["~", "^"])
def test_a_rare_separator_is_asked_for(separator):
    rows = lines(times(), [f"{hour},0" for hour in HOURS], f"time{separator}load", separator)
    with pytest.raises(PLMPError, match="`separator`"):
        read(rows)
    assert load(rows, separator=separator) == HOURS


@pytest.mark.parametrize(("limit", "size"), [("MAX_ROWS", 20), ("MAX_CELLS", 700)])
def test_too_large_a_table_is_refused_before_its_rows_are_read(limit, size, monkeypatch):
    monkeypatch.setattr(f"plmp_gym.readers.tables.sheet.{limit}", size)
    with pytest.raises(PLMPError, match=f"limit of.* {size} {limit[4:].lower()}"):
        read(lines(times(400)))
