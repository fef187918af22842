"""Two layouts that are rewritten into the usual one, which has a row for each time stamp.

In the first, a time is spread over columns: a year, a month and a day, or an hour and a minute. In
the second, each row is a day, and the headings are its times.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import TIME_NAME, names_hours, names_periods
from plmp_gym.readers.tables.numerals import is_missing, is_number, whole_number
from plmp_gym.readers.tables.sheet import HEAD_ROWS, UNNAMED, Sheet, check_size, name_key
from plmp_gym.readers.tables.table import MIDNIGHT, Header, Table, clock_headings, named_header
from plmp_gym.readers.tables.timestamps import split_stamp

CLOCK_PARTS = ("hour", "minute")
PARTS = ("year", "month", "day", *CLOCK_PARTS)
_SPELLINGS = {
    "year": "year yr yy yyyy jahr année annee año ano anno",
    "month": "month mo mm monat mois mes mese",
    "day": "day dy dd tag jour día dia giorno",
    "minute": "minute minutes minuto",
}
_PART_NAMED = {name: part for part, names in _SPELLINGS.items() for name in names.split()}


def join_time_parts(sheet: Sheet, entry: Entry) -> tuple[Sheet, Entry]:
    """The sheet with whole dates under the day's name, and whole times of day under the hour's.

    The other parts lose their names, and the entry's `time_column` no longer lists them.
    """
    header = named_header(sheet, entry.time_column) if entry.time_column else _likely_header(sheet)
    if not header or header.below.empty:
        return sheet, entry
    parts = _find_parts(header, entry)
    if not parts.keys() >= {"month", "day"}:
        parts = {part: parts[part] for part in CLOCK_PARTS if part in parts}
    elif "year" not in parts and entry.year is None:
        raise PLMPError(
            f"{header.place}: there are months and days, but no year. "
            f"Set one {IN_ENTRY}, such as `year = 2019`."
        )
    if "hour" not in parts:
        parts.pop("minute", None)
    absorbed = {parts[part] for part in ("year", "month", "minute") if part in parts}
    if not absorbed:
        return sheet, entry
    time_column = [name for name in entry.time_column if header.find(name) not in absorbed]
    if not time_column and "day" in parts:
        time_column = [header.names[parts[part]] for part in ("day", "hour") if part in parts]
    joined = replace(sheet, cells=_joined(header, parts, absorbed, entry.year))
    return joined, entry.model_copy(update={"time_column": time_column})


def _likely_header(sheet: Sheet) -> Header | None:
    for row, cells in enumerate(sheet.head()):
        parts = {_PART_NAMED.get(str(cell).lower()) for cell in cells}
        if "minute" in parts or parts >= {"month", "day"}:
            return Header(sheet, row)
    return None


def _find_parts(header: Header, entry: Entry) -> dict[str, int]:
    """Each part's column, by its name or else by its place in `time_column`."""
    row = header.below.iloc[min(len(header.below), HEAD_ROWS) // 2]
    stated = [header.find(name) for name in entry.time_column]
    names = {index: header.names[index] for index in stated or range(len(header.names))}
    date_columns = [
        index
        for index, name in names.items()
        if split_stamp(row[index], entry.time_format)
        and (stated or TIME_NAME.search(name) or not is_number(row[index]))
    ]
    part_at = {i: _part_named(name) for i, name in names.items() if i not in date_columns}
    needed = list(CLOCK_PARTS if date_columns else PARTS)
    # Reversed, so that the first of two columns with one part's name is taken.
    by_name = {part: index for index, part in reversed(part_at.items()) if part in needed}
    if "month" in by_name and stated[:1] == [by_name["month"]]:  # A year would have come first.
        needed.remove("year")
    unnamed_parts = [part for part in needed if part not in by_name]
    unnamed_columns = [i for i in stated if part_at.get(i) == "" and not names_periods(names[i])]
    return by_name | dict(zip(unnamed_parts, unnamed_columns, strict=False))


def _part_named(name: str) -> str:
    return _PART_NAMED.get(name.lower(), "hour" if names_hours(name) else "")


def _joined(
    header: Header, parts: dict[str, int], absorbed: set[int], year: int | None
) -> pd.DataFrame:
    cells = header.sheet.cells.to_numpy().copy()
    for row in cells:
        numbers = {"year": year} | {part: whole_number(row[index]) for part, index in parts.items()}
        date = [numbers.get(part) for part in ("year", "month", "day")]
        if None not in date:
            row[parts["day"]] = "-".join(f"{number:02}" for number in date)
        hour, minute = map(numbers.get, CLOCK_PARTS)
        if hour is not None and minute is not None:
            # Weather files write the end of hour 1 as its minute 60.
            row[parts["hour"]] = f"{hour}:{0 if minute == 60 else minute:02}"
    is_header = (cells == cells[header.row]).all(axis=1)
    cells[np.ix_(is_header, list(absorbed))] = ""
    return pd.DataFrame(cells, header.sheet.cells.index, dtype=object)


def unfold_days(table: Table, wanted: Collection[str], time_format: str | None) -> Table:
    """If the headings are times of day, the table of their one column. Any other table as it is."""
    clocks = clock_headings(table.names)
    splits = (split_stamp(cell, time_format) for cell in table.sample[table.time])
    if not clocks or not all(split and MIDNIGHT.fullmatch(split[1]) for split in splits):
        return table
    if {name_key(table.names[i]) for i in table.numeric_columns} & set(map(name_key, wanted)):
        note = (
            f"{table.sheet.name} seems to have a day in each row, and one of its columns is held "
            f"for the whole day. To follow the times in its header, use the column {UNNAMED!r}."
        )
        return replace(table, notes=(*table.notes, note))
    check_size(table.sheet.name, len(table.below) * len(clocks), 0)
    is_day = (table.below.astype(str) != table.names).any(axis=1).to_numpy()
    table.check_widths(is_day, least=0)
    labels = [index for index in table.below if index not in clocks]
    days = table.below[is_day].rename(columns=clocks)
    long = days.melt(labels, ignore_index=False).sort_index(kind="stable")
    # Empty cells give no row, since most days have nothing for a clock change's extra hour.
    long = long[~long.iloc[:, -1].map(is_missing)].set_axis(range(len(labels) + 2), axis=1)
    names = [*(table.names[index] for index in labels), "period", UNNAMED]
    header = pd.DataFrame([names], table.sheet.cells.index[[table.row]], dtype=object)
    cells = pd.concat([header, long])
    sheet = replace(table.sheet, cells=cells, widths=np.full(len(cells), len(names)))
    time = labels.index(table.time)
    profiles = {len(labels) + 1: UNNAMED}
    return Table(sheet, 0, time, len(labels), profiles, long[:HEAD_ROWS], table.is_utc, table.notes)
