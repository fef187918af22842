"""Two layouts that are rewritten into the usual one, which has a row for each time stamp.

In the first, a time is spread over columns: a year, a month and a day, or an hour and a minute. In
the second, each row is a day, and the headings are its times.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import TIME_NAME, names_hours, names_periods
from plmp_gym.readers.tables.numerals import is_missing, is_number, whole_number
from plmp_gym.readers.tables.sheet import (
    HEAD_ROWS,
    UNNAMED,
    Row,
    Sheet,
    cell_at,
    check_size,
    name_key,
)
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
    head = sheet.head()
    header = named_header(sheet, head, entry) if entry.time_column else _likely_header(sheet, head)
    below = [cells for line, cells in head if header and line > header.line]
    if not header or not below:
        return sheet, entry
    middle_row = [str(cell) for cell in below[len(below) // 2]]
    parts = _find_parts(header, middle_row, entry)
    if not parts.keys() >= {"month", "day"}:
        parts = {part: parts[part] for part in CLOCK_PARTS if part in parts}
    elif "year" not in parts and entry.year is None:
        raise PLMPError(
            f"{sheet.place(header.line)}: there are months and days, but no year. "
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
    stream = partial(_joined_rows, header, parts, absorbed, entry.year)
    return replace(sheet, stream=stream), entry.model_copy(update={"time_column": time_column})


def _likely_header(sheet: Sheet, head: list[Row]) -> Header | None:
    for line, cells in head:
        parts = {_PART_NAMED.get(str(cell).lower()) for cell in cells}
        if "minute" in parts or parts >= {"month", "day"}:
            return Header(sheet, line, [str(cell) for cell in cells])
    return None


def _find_parts(header: Header, row: list[str], entry: Entry) -> dict[str, int]:
    """Each part's column, by its name or else by its place in `time_column`."""
    stated = [header.find(name) for name in entry.time_column]
    names = {index: header.names[index] for index in stated or range(len(header.names))}
    date_columns = [
        index
        for index, name in names.items()
        if split_stamp(cell := cell_at(row, index), entry.time_format)
        and (stated or TIME_NAME.search(name) or not is_number(cell))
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


def _joined_rows(
    header: Header, parts: dict[str, int], absorbed: set[int], default_year: int | None
) -> Iterator[Row]:
    for line, cells in header.sheet.stream():
        cells = list(cells)
        numbers = {part: whole_number(cell_at(cells, index)) for part, index in parts.items()}
        date = [numbers.get("year", default_year), numbers.get("month"), numbers.get("day")]
        if None not in date:
            cells[parts["day"]] = "-".join(f"{number:02}" for number in date)
        hour = numbers.get("hour")
        minute = numbers.get("minute")
        if hour is not None and minute is not None:
            # Weather files write the end of hour 1 as its minute 60.
            cells[parts["hour"]] = f"{hour}:{0 if minute == 60 else minute:02}"
        if line == header.line or [str(cell) for cell in cells] == header.names:
            cells = ["" if index in absorbed else cell for index, cell in enumerate(cells)]
        yield line, cells


def unfold_days(table: Table, wanted: Collection[str], time_format: str | None) -> Table:
    """If the headings are times of day, the table of their one column. Any other table as it is."""
    header = table.header
    clocks = clock_headings(header.names)
    splits = (split_stamp(cell_at(cells, table.time), time_format) for cells in table.sample)
    if not clocks or not all(split and MIDNIGHT.fullmatch(split[1]) for split in splits):
        return table
    asked = {name_key(name) for name in wanted}
    if asked & {name_key(name) for name in table.numeric_columns()}:
        note = (
            f"{table.name} seems to have a day in each row, and one of its columns is held for "
            f"the whole day. To follow the times in its header, use the column {UNNAMED!r}."
        )
        return replace(table, notes=(*table.notes, note))
    check_size(table.name, header.sheet.length * len(clocks), 0)
    labels = [index for index in range(len(header.names)) if index not in clocks]
    sheet = replace(header.sheet, stream=partial(_unfolded_rows, header, labels, clocks))
    names = [*(header.names[index] for index in labels), "period", UNNAMED]
    return replace(
        table,
        header=Header(sheet, header.line, names),
        time=labels.index(table.time),
        clock=len(labels),
        units=(),
        profiles={len(labels) + 1: UNNAMED},
        sample=[cells for _, cells in islice(sheet.rows(), HEAD_ROWS)],
    )


def _unfolded_rows(header: Header, labels: list[int], clocks: dict[int, str]) -> Iterator[Row]:
    """Empty cells give no row, since most days have nothing for a clock change's extra hour."""
    for line, cells in header.rows_below():
        if [str(cell) for cell in cells] != header.names:
            header.check_width(line, cells + [""] * (len(header.names) - len(cells)))
            start = [cell_at(cells, index) for index in labels]
            for index, clock in clocks.items():
                if not is_missing(cell := cell_at(cells, index)):
                    yield line, [*start, clock, cell]
