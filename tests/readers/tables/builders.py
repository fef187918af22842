"""Small tables whose right values are known: by default, a row's value is its position."""

import io
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl

from plmp_gym.readers.case_file.findings import Findings
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables import profiles, samples
from plmp_gym.readers.tables.catalog import find_groups
from plmp_gym.readers.tables.entry import ProfileSettings, Reading

DATA = Path(__file__).parents[2] / "data"
START = datetime(2025, 6, 13)
HOURS = list(range(24))


def times(count=24, minutes=60, start=START):
    return [start + timedelta(minutes=minutes * index) for index in range(count)]


def lines(stamps=None, values=None, header="time,load", separator=","):
    stamps = times() if stamps is None else stamps
    values = range(len(stamps)) if values is None else values
    rows = [f"{stamp}{separator}{value}" for stamp, value in zip(stamps, values, strict=True)]
    return [header, *rows]


def csv(rows, name="p.csv", encoding="utf-8"):
    return Source(Path(name), "\n".join(rows).encode(encoding))


def xlsx(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return Source(Path("p.xlsx"), file.getvalue())


def settings(tables, **keys):
    """Validated as a case file's are."""
    return Findings("case").validated(ProfileSettings, {"profiles": tables, **keys})


def read_profiles(tables, columns, **keys):
    return profiles.read_profiles(settings(tables, **keys), columns)


def profile_columns(tables, **keys):
    """The names of the columns that hold numbers."""
    groups = find_groups(settings(tables, **keys))
    return [offer.name for group in groups for offer in group.offers if offer.first_cells]


def read_samples(table, column):
    notes = []
    return samples.read_samples(table, column, Reading(), notes), notes


def read(table, **options):
    """Read the column "load" from lines of text, a file or a DataFrame."""
    return read_profiles([csv(table) if isinstance(table, list) else table], ["load"], **options)


def load(table, **options):
    return read(table, **options).values["load"].ravel().tolist()
