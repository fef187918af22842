"""Finding the table in a sheet: its header, its time column and its first data rows."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import dropwhile, pairwise
from statistics import mode

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.tables.entry import Entry
from plmp_gym.readers.tables.names import (
    DAY_NAME,
    TIME_NAME,
    UTC_NAME,
    names_clock,
    names_edge,
    names_hours,
    names_periods,
)
from plmp_gym.readers.tables.numerals import is_missing, is_number, whole_number
from plmp_gym.readers.tables.sheet import OTHER_FORMATS, Cell, Row, Sheet, cell_at, name_key
from plmp_gym.readers.tables.timestamps import CLOCK, STAMP, period_seconds, split_stamp

HEADER_ROWS = 5
"""How far above the data the names may be, over rows of units and the like."""
_CLOCK_SIGN = re.compile(r":|^\d\d\s?[-–]\s?\d\d$")
"""What no plain number has: a colon, or the dash of an interval such as 00 - 01."""

MIDNIGHT = re.compile(r"[0:.]+(Z|[-+]\d\d:[03]0)?|12(:00){0,2} ?AM", re.IGNORECASE)

_NUMBERED = re.compile(
    r"(?:h|he|hr|hh|hour|ora|hora|stunde|period)?[ _]?(\d+)(?:[abx]|[.,]0)?", re.I
)
_HOURS = re.compile(r"(\d\d?(?:[.,]\d+)?(?:e[-+]0\d)?) ?h?", re.IGNORECASE)
_UNIT = re.compile(r"^[^\W\d]+[ _](?=\d\d?:)|\s*[\[(]?[kM]?Wh?[\])]?$")


class NoTableError(PLMPError):
    """A sheet has no time series, which is no fault if another sheet of the workbook has."""


@dataclass(frozen=True)
class Header:
    """A sheet's row of names."""

    sheet: Sheet
    line: int
    names: list[str]
    least: int | None = None
    """The cells that a row must have, if the last names have none under them."""

    def find(self, name: str) -> int:
        """The column of this name. An exact spelling goes first."""
        similar = self._columns_by_key.get(name_key(name))
        if not similar:
            cure = suggest(name, filter(None, self.names))
            raise PLMPError(f"{self.sheet.place(self.line)}: there is no column {name!r}. {cure}")
        return next((index for index in similar if self.names[index] == name), similar[0])

    @cached_property
    def _columns_by_key(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            columns.setdefault(name_key(name), []).append(index)
        return columns

    def rows_below(self) -> Iterator[Row]:
        return dropwhile(lambda row: row[0] <= self.line, self.sheet.rows())

    def check_width(self, line: int, cells: list[Cell]) -> None:
        """In a text file, a separator too many or too few moves values to the wrong column."""
        if not self.sheet.separator or len(cells) == len(self.names):
            return
        named = max((index + 1 for index, name in enumerate(self.names) if name), default=0)
        too_long = len(cells) > len(self.names) and any(cells[named:])
        if too_long or len(cells) < min(named, self.least or named):
            raise PLMPError(
                f"{self.sheet.place(line)}: there are {len(cells)} cells under the {named} "
                f"columns of line {self.line}. Give each column one cell, and put quotes around "
                f"a cell that contains {self.sheet.separator!r}."
            )


@dataclass(frozen=True)
class Table:
    """A time series, located but not yet read. Columns are known by their index."""

    header: Header
    time: int
    clock: int | None
    """The column with the time of day, for when the time column has only dates."""
    profiles: dict[int, str]
    """The named columns that hold no times."""
    sample: list[list[Cell]]
    """The first data rows."""
    notes: tuple[str, ...]
    is_utc: bool
    """Whether the names say that the times are in UTC."""
    utc_line: int | None = None
    """A title or the first data row, if it speaks of UTC."""
    units: tuple[list[Cell], ...] = ()
    """The rows between the header and the data."""

    @property
    def name(self) -> str:
        return self.header.sheet.name

    @cached_property
    def sparse_columns(self) -> list[int]:
        """Those of `profiles` with an empty cell in the first rows."""
        rows = self.sample
        return [index for index in self.profiles if len(_filled(rows, index)) < len(rows)]

    def heading(self, index: int) -> str:
        """A column's name, and what stands under it in the rows of units."""
        units = [str(cell_at(row, index)) for row in self.units]
        return " ".join([self.header.names[index], *units])

    def sample_cells(self) -> list[Cell]:
        return [cell_at(cells, index) for cells in self.sample for index in self.profiles]

    def numeric_columns(self) -> dict[str, list[Cell]]:
        """Each with its cells in the first rows or, if it begins later, with its first value."""
        cells = {index: _filled(self.sample, index) for index in self.profiles}
        still_empty = {index for index in cells if not cells[index]}
        for _, row_cells in self.header.rows_below():
            if not still_empty:
                break
            for index in [index for index in still_empty if is_number(cell_at(row_cells, index))]:
                cells[index].append(row_cells[index])
                still_empty.remove(index)
        return {self.profiles[index]: own for index, own in cells.items() if _are_numbers(own)}


def _filled(rows: list[list[Cell]], index: int) -> list[Cell]:
    return [cell for row in rows if not is_missing(cell := cell_at(row, index))]


def _are_numbers(cells: list[Cell]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells)


def find_table(sheet: Sheet, entry: Entry, wanted: Collection[str]) -> Table:
    """Locate the time series. The `wanted` names help to tell the header from its neighbours."""
    head = sheet.head()
    header = named_header(sheet, head, entry) if entry.time_column else None
    stated = [header.find(name) for name in entry.time_column] if header else []
    below = [row for row in head if not header or row[0] > header.line]
    times = _time_columns(below, entry.time_format, stated)
    choices = [index for index in stated if index in times] if stated else times
    data = _data_rows(below, choices[0], entry.time_format) if choices else []
    if not data:
        raise NoTableError(
            f"{sheet.name}: found no rows with a time stamp. A table needs a header, then a row "
            "for each time, written like 2025-06-02 13:45. For other spellings set `time_format`, "
            "and if the times are plain numbers or spread over columns, set `time_column`. "
            + OTHER_FORMATS
        )
    first_line, _ = data[0]
    above = [(line, cells) for line, cells in head if line < first_line]
    header = header or _find_header(sheet, above, data, times, wanted)
    table = _assign_columns(header, [cells for _, cells in data], times, stated)
    units = tuple(cells for line, cells in above if line > header.line)
    return replace(table, utc_line=_utc_line([*above, data[0]], header), units=units)


def _utc_line(rows: list[Row], header: Header) -> int | None:
    """Some exports name their zone in a title, and others in a column of its own."""
    for line, cells in rows:
        if line != header.line and UTC_NAME.search(" ".join(map(str, cells))):
            return line
    return None


def _assign_columns(
    header: Header, sample: list[list[Cell]], times: list[int], stated: list[int]
) -> Table:
    """Choose the time among the columns with `times`, or those `stated` in `time_column`."""
    names = dict(enumerate(header.names))
    stated_times = [index for index in stated if index in times]
    stated_clocks = [index for index in stated if index not in times]
    time, *other_times = _without_ends(stated_times or times, names)
    clocks = [i for i in names if i not in times and _is_clock_column(names[i], i, sample, time)]
    chosen_clocks = _without_ends(stated_clocks or clocks, names)
    if len(stated) > 1 and (other_times or len(chosen_clocks) > 1):
        raise PLMPError(
            f"{header.sheet.place(header.line)}: the columns of `time_column` make no one time. "
            "Name a time stamp; a date and a time of day; or a year, month, day, hour and minute."
        )
    clock = chosen_clocks[0] if chosen_clocks else None
    profiles = {i: name for i, name in names.items() if name and i not in times + clocks + stated}
    notes = tuple(
        f"{header.sheet.name}: times are taken from column {names.get(time, '')!r}, "
        f"not from {names.get(other, '')!r}. Set `time_column` to choose."
        for other in other_times
    )
    header = _with_least_width(header, sample, profiles)
    return Table(header, time, clock, profiles, sample, notes, _is_utc(names, time, clock, times))


def named_header(sheet: Sheet, head: list[Row], entry: Entry) -> Header:
    """The first row that has the names of `time_column`."""
    for line, cells in head:
        if {name_key(name) for name in entry.time_column} <= set(map(name_key, cells)):
            return Header(sheet, line, [str(cell) for cell in cells])
    cells = [cell for _, row in head for cell in row if not (is_number(cell) or split_stamp(cell))]
    words = {name_key(cell): str(cell) for cell in cells if cell}
    name = next((name for name in entry.time_column if name_key(name) not in words), None)
    cure = "Give names from one row."
    if name is not None:
        cure = suggest(name, words.values()) if words else "Add a row of names."
    raise NoTableError(f"{sheet.name}: no header has the `time_column` {entry.time_column}. {cure}")


def _without_ends(columns: list[int], names: dict[int, str]) -> list[int]:
    """Of columns with times, those that aren't the ends of intervals, if there are any."""
    return [index for index in columns if names_edge(names.get(index, "")) != "end"] or columns


def _is_utc(names: dict[int, str], time: int, clock: int | None, times: list[int]) -> bool:
    """A plain "time" is in UTC too, if it stands beside a local time."""
    own = " ".join(name for index, name in names.items() if index in (time, clock))
    beside_local = any("local" in names.get(index, "").lower() for index in times)
    return bool(UTC_NAME.search(own)) or (beside_local and name_key(own) == "time")


def _with_least_width(header: Header, sample: list[list[Cell]], profiles: dict[int, str]) -> Header:
    """Rows may all end before the last names, unless a name that was split could be the cause."""
    width = max(map(len, sample))
    if width >= len(header.names):
        return header
    numeric = [index for index in profiles if _are_numbers(_filled(sample, index))]
    is_safe = header.line in header.sheet.quoted or len(numeric) == 1
    return replace(header, least=width) if is_safe else header


def _time_columns(head: list[Row], time_format: str | None, stated: list[int]) -> list[int]:
    """The columns that are mostly time stamps. Plain numbers count only under a fitting name."""
    text_stamps: Counter[int] = Counter()
    number_stamps: Counter[int] = Counter()
    named_as_time = set(stated)
    named_as_day = set()
    for _, cells in head:
        for index, cell in enumerate(cells):
            if is_number(cell):
                is_date = index in named_as_day and STAMP.fullmatch(str(cell))
                if (index in named_as_time or is_date) and split_stamp(cell, time_format):
                    number_stamps[index] += 1
            elif split_stamp(cell, time_format):
                text_stamps[index] += 1
            elif TIME_NAME.search(str(cell)):
                named_as_time.add(index)
            elif DAY_NAME.fullmatch(str(cell)):
                named_as_day.add(index)
    most = max([*text_stamps.values(), *number_stamps.values()], default=0)
    as_text = sorted(index for index, count in text_stamps.items() if 2 * count > most)
    as_numbers = sorted(index for index, count in number_stamps.items() if 2 * count > most)
    return as_text + [index for index in as_numbers if index in stated or not as_text]


def _data_rows(head: list[Row], time: int, time_format: str | None) -> list[Row]:
    """The rows with a time stamp, but for a date among the titles."""
    stamped = [bool(split_stamp(cell_at(cells, time), time_format)) for _, cells in head]
    for first, (_, cells) in enumerate(head):
        starts_a_run = sum(stamped[first : first + 3]) == 3
        if starts_a_run or (stamped[first] and has_values(cells, time)):
            return [row for index, row in enumerate(head) if index >= first and stamped[index]]
    return []


def has_values(cells: list[Cell], time: int) -> bool:
    return any(is_number(cell) for index, cell in enumerate(cells) if index != time)


def _find_header(
    sheet: Sheet, above: list[Row], data: list[Row], times: list[int], wanted: Collection[str]
) -> Header:
    """Of the rows just above the data, the one that is most like a row of names."""
    if not above:
        raise NoTableError(
            f"{sheet.place(data[0][0])}: the data have no header. Add a row of names above them."
        )
    keys = {name_key(name) for name in wanted}
    width = mode(len(cells) for _, cells in data)

    def likeness(row: Row) -> tuple[int, ...]:
        """The signs of a header, from the most telling down."""
        line, cells = row
        names = {name_key(cell) for i, cell in enumerate(cells[:width]) if i not in times}
        words = [name for name in names if not is_missing(name) and not is_number(name)]
        names_time = bool(TIME_NAME.search(str(cell_at(cells, times[0]))))
        return len(keys & names), bool(clock_headings(cells)), len(words), names_time, line

    line, cells = max(above[-HEADER_ROWS:], key=likeness)
    return Header(sheet, line, [str(cell) for cell in cells])


def _is_clock_column(name: str, index: int, sample: list[list[Cell]], time: int) -> bool:
    """Whether a column has times of day. Plain numbers count only under a name like "hour"."""
    texts = [str(cell_at(cells, index)) for cells in sample]
    is_named = names_clock(name)
    if names_hours(name) or names_periods(name):
        # Under so loose a name, they must also be needed, to tell the rows of one date apart.
        are_needed = 2 * len({cell_at(cells, time) for cells in sample}) <= len(sample)
        if are_needed and 2 * sum(whole_number(text) is not None for text in texts) > len(texts):
            return True
    likely = [text for text in texts if is_named or _CLOCK_SIGN.search(text)]
    return 2 * sum(bool(CLOCK.fullmatch(text)) for text in likely) > len(texts)


def clock_headings(names: Sequence[Cell]) -> dict[int, str]:
    """By column, the times of day or period numbers of a header that runs through a day.

    Any other header gives none.
    """
    texts = {index: _UNIT.sub("", str(name)) for index, name in enumerate(names)}
    clocks = _decimal_hours(texts) or {i: text for i, text in texts.items() if _is_clock(text)}
    if len(clocks) >= 12:
        last = max(clocks)
        if MIDNIGHT.fullmatch(clocks[last]):
            clocks[last] = "24:00"
        return clocks
    if any(is_number(text) and whole_number(text) is None for text in texts.values()):
        return {}  # Taking the whole hours alone would drop the values between them.
    numbers = {i: match[1] for i, text in texts.items() if (match := _NUMBERED.fullmatch(text))}
    return numbers if period_seconds(set(map(int, numbers.values()))) else {}


def _decimal_hours(texts: dict[int, str]) -> dict[int, str]:
    """The times of day, if numbers such as 0.5 or 0,25 run through one in even steps.

    A few may be missing, which then are gaps.
    """
    matches = {index: match for index, text in texts.items() if (match := _HOURS.fullmatch(text))}
    minutes = {i: round(60 * float(match[1].replace(",", "."))) for i, match in matches.items()}
    times = list(minutes.values())
    if len(times) < 20:
        return {}
    step = min(later - earlier for earlier, later in pairwise(times))
    fills_day = 0.9 * 1440 <= len(times) * step <= 1440
    if not fills_day or times[-1] > 1440 or any(time % step for time in times):
        return {}
    if step == 60 and all(match[1].isdecimal() for match in matches.values()):
        return {}  # Plain hour numbers may have a clock change's 2a and 2b among them.
    return {index: f"{time // 60}:{time % 60:02}" for index, time in minutes.items()}


def _is_clock(text: str) -> bool:
    if is_number(text):
        return bool(re.fullmatch(r"[012]?\d\.(00|15|30|45)", text))
    return bool(CLOCK.fullmatch(text)) and not _NUMBERED.fullmatch(text)
