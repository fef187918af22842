"""Times that are spread over columns: a year, a month and a day, or an hour and a minute."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import TIME_NAME, names_hours, names_periods
from plmp_gym.readers.tables.numerals import is_number, whole_number
from plmp_gym.readers.tables.sheet import Row, Sheet, cell_at
from plmp_gym.readers.tables.table import Header, named_header
from plmp_gym.readers.tables.timestamps import split_stamp

PARTS = ("year", "month", "day", "hour", "minute")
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
    parts = _parts(header, [str(cell) for cell in below[len(below) // 2]], entry)
    if not parts.keys() >= {"month", "day"}:
        parts = {part: parts[part] for part in PARTS[3:] if part in parts}
    elif "year" not in parts and entry.year is None:
        raise PLMPError(
            f"{sheet.place(header.line)}: there are months and days, but no year. "
            f"Set one {IN_ENTRY}, such as `year = 2019`."
        )
    if "hour" not in parts:
        parts.pop("minute", None)
    spent = {parts[part] for part in ("year", "month", "minute") if part in parts}
    if not spent:
        return sheet, entry
    left = [name for name in entry.time_column if header.find(name) not in spent]
    if not left and "day" in parts:
        left = [header.names[parts[part]] for part in ("day", "hour") if part in parts]
    stream = partial(_joined_rows, header, parts, spent, entry.year)
    return replace(sheet, stream=stream), entry.model_copy(update={"time_column": left})


def _likely_header(sheet: Sheet, head: list[Row]) -> Header | None:
    for line, cells in head:
        parts = {_PART_NAMED.get(str(cell).lower()) for cell in cells}
        if "minute" in parts or parts >= {"month", "day"}:
            return Header(sheet, line, [str(cell) for cell in cells])
    return None


def _parts(header: Header, row: list[str], entry: Entry) -> dict[str, int]:
    """Each part's column, by its name or else by its place in `time_column`."""
    stated = [header.find(name) for name in entry.time_column]
    names = {index: header.names[index] for index in stated or range(len(header.names))}
    dated = [
        index
        for index, name in names.items()
        if split_stamp(cell := cell_at(row, index), entry.time_format)
        and (stated or TIME_NAME.search(name) or not is_number(cell))
    ]
    named = {index: _part_named(name) for index, name in names.items() if index not in dated}
    order: tuple[str, ...] = PARTS[3:] if dated else PARTS
    parts = {part: index for index, part in reversed(named.items()) if part in order}
    if "month" in parts:  # If there is a year, it has a name too, or comes first.
        order = tuple(part for part in order if part != "year" or stated[:1] != [parts["month"]])
    others = [i for i in stated if named.get(i) == "" and not names_periods(names[i])]
    return parts | dict(zip((part for part in order if part not in parts), others, strict=False))


def _part_named(name: str) -> str:
    return _PART_NAMED.get(name.lower(), "hour" if names_hours(name) else "")


def _joined_rows(
    header: Header, parts: dict[str, int], spent: set[int], year: int | None
) -> Iterator[Row]:
    for line, cells in header.sheet.stream():
        cells = list(cells)
        found = {part: whole_number(cell_at(cells, index)) for part, index in parts.items()}
        y, m, d, hour, minute = (found.get(p, year if p == "year" else None) for p in PARTS)
        if None not in (y, m, d):
            cells[parts["day"]] = f"{y:02}-{m:02}-{d:02}"
        if hour is not None and minute is not None:
            # Weather files write the end of hour 1 as its minute 60.
            cells[parts["hour"]] = f"{hour}:{0 if minute == 60 else minute:02}"
        if line == header.line or [str(cell) for cell in cells] == header.names:
            cells = ["" if index in spent else cell for index, cell in enumerate(cells)]
        yield line, cells
