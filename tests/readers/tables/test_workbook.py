import io
import zipfile
from dataclasses import replace
from datetime import timedelta

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from plmp_gym.errors import PLMPError
from tests.readers.tables.builders import (
    HOURS,
    START,
    load,
    profile_columns,
    read,
    read_profiles,
    times,
    xlsx,
)

SHEET = "xl/worksheets/sheet1.xml"


def day(name="load", values=HOURS):
    return [["time", name], *zip(times(), values, strict=True)]


def edited(source, entry, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(source.data)) as before, zipfile.ZipFile(file, "w") as after:
        xml = before.read(entry).replace(b"<v></v>", b"<v />")  # Where lxml wrote it.
        assert old in xml
        for name in before.namelist():
            after.writestr(name, xml.replace(old, new) if name == entry else before.read(name))
    return replace(source, data=file.getvalue())


@pytest.mark.parametrize(
    "rows",
    [
        [["Feeder 7"], [], *day(), ["Total", "=SUM(B4:B27)"]],
        [["Date", "Time", "Load"], *([START, time.time(), time.hour] for time in times())],
        [["Date", "To", "Load"], *([START, timedelta(hours=h + 1), h] for h in HOURS)],
        [[None, "time", "load"], *([None, 45821 + h / 24, str(h)] for h in HOURS)],
    ],
)
def test_layouts(rows):
    profiles = read(xlsx(Data=rows))
    assert (profiles.start.isoformat(), profiles.notes) == (START.isoformat(), ())
    assert profiles.values["load"].tolist() == [HOURS]


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_24_o_clock_in_a_cell_formatted_as_a_time_of_day(epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Date", "To", "Load"])
    for hour in HOURS:
        book.active.append([START, (hour + 1) / 24, hour])
        book.active.cell(hour + 2, 2).number_format = "hh:mm"
    book.save(file := io.BytesIO())
    profiles = read(replace(xlsx(Data=[]), data=file.getvalue()))
    assert (profiles.start, profiles.values["load"].tolist()) == (START, [HOURS])


def test_a_stored_number_has_no_decimal_mark():
    assert load(xlsx(Data=day(values=[1.234] * 24)), decimal=",") == [1.234] * 24


def test_visible_sheets_with_times_are_joined():
    book = xlsx(About=[["By us"]], A=day(), B=day("pv", HOURS[::-1]), Old=day(), hidden=["Old"])
    assert profile_columns([book]) == ["load", "pv"]
    values = read_profiles([book], ["pv", "load"]).values
    assert (values["load"].tolist(), values["pv"].tolist()) == ([HOURS], [HOURS[::-1]])


def test_a_name_on_two_sheets_is_refused():
    with pytest.raises(PLMPError, match=r"sheet 'A' and .* sheet 'B'"):
        read(xlsx(A=day(), B=day()))


def test_a_formula_needs_its_saved_result():
    book = xlsx(Data=day(values=[*range(5), "=2+3", *range(6, 24)]))
    assert load(edited(book, SHEET, b"<v />", b"<v>5</v>")) == HOURS
    for unsaved in (book, edited(book, SHEET, b"<v />", b"<v>0</v>")):
        with pytest.raises(PLMPError, match=r"row 7, column 'load': '=2\+3' is a formula"):
            read(unsaved, fill_gaps=1)


def test_a_wrong_stated_size_cuts_nothing_off():
    assert load(edited(xlsx(Data=day()), SHEET, b'ref="A1:B25"', b'ref="A1:A2"')) == HOURS


def test_a_workbook_that_unpacks_too_far_is_refused(monkeypatch):
    book = xlsx(Data=day())
    monkeypatch.setattr("plmp_gym.readers.source.MAX_FILE_BYTES", len(book.data))
    with pytest.raises(PLMPError, match="above the limit"):
        read(book)


def test_a_far_off_row_is_refused(monkeypatch):
    monkeypatch.setattr("plmp_gym.readers.tables.sheet.MAX_ROWS", 1000)
    with pytest.raises(PLMPError, match="above the limit"):
        read(edited(xlsx(Data=day()), SHEET, b'<row r="25"', b'<row r="999999999999"'))


def test_damaged_workbooks():
    book = xlsx(Data=day())
    for damaged in (replace(book, data=book.data[:999]), edited(book, SHEET, b"</row>", b"")):
        with pytest.raises(PLMPError, match=r"p\.xlsx: cannot be read"):
            read(damaged)
