"""Finding the table in a sheet: its header, its time column and its first data rows."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import mode

import pandas as pd

from plmp_gym.arrays import BoolArray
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
from plmp_gym.readers.tables.sheet import OTHER_FORMATS, Cell, Sheet, name_key, place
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


@dataclass(frozen=True, eq=False)
class Header:
    """A sheet's row of names."""

    sheet: Sheet
    row: int

    @cached_property
    def names(self) -> list[str]:
        return [str(cell) for cell in self.sheet.cells.iloc[self.row]]

    @cached_property
    def below(self) -> pd.DataFrame:
        return self.sheet.cells.iloc[self.row + 1 :]

    @property
    def place(self) -> str:
        return place(self.sheet.cells, self.row)

    def find(self, name: str) -> int:
        """The column of this name. An exact spelling goes first."""
        if name in self.names:
            return self.names.index(name)
        if name_key(name) not in (keys := list(map(name_key, self.names))):
            cure = suggest(name, filter(None, self.names))
            raise PLMPError(f"{self.place}: there is no column {name!r}. {cure}")
        return keys.index(name_key(name))

    def check_widths(self, is_data: BoolArray, *, least: int | None = None) -> None:
        """In a text file, a separator too many or too few moves values to the wrong column.

        Rows must reach the last name, or have `least` cells.
        """
        if not self.sheet.separator:
            return
        named = max((index + 1 for index, name in enumerate(self.names) if name), default=0)
        widths = self.sheet.widths[self.row + 1 :]
        least = named if least is None else min(named, least)
        has_more = (self.below.to_numpy()[:, named:] != "").any(axis=1)
        is_long = has_more & (widths > self.sheet.widths[self.row])
        if (is_wrong := is_data & (is_long | (widths < least))).any():
            row = int(is_wrong.argmax())
            raise PLMPError(
                f"{place(self.below, row)}: there are {widths[row]} cells under {named} names, "
                f"split at {self.sheet.separator!r}. Give each column one cell, with quotes around "
                "one that contains that sign. If it is the wrong sign, set `separator`."
            )


@dataclass(frozen=True, eq=False)
class Table(Header):
    """A time series, located but not yet read. Columns are known by their index."""

    time: int
    clock: int | None
    """The column with the time of day, for when the time column has only dates."""
    profiles: dict[int, str]
    """The named columns that hold no times."""
    sample: pd.DataFrame
    """The first data rows."""
    is_utc: bool
    """Whether the names say that the times are in UTC."""
    notes: tuple[str, ...]

    def column(self, index: int, rows: pd.DataFrame) -> pd.Series:
        return pd.Series(rows[index], name=self.names[index], copy=False)

    @cached_property
    def numeric_columns(self) -> dict[int, list[Cell]]:
        """Each with its cells in the first rows or, if it begins later, with its first value."""
        columns = {}
        for index in self.profiles:
            cells = [cell for cell in self.sample[index] if not is_missing(cell)]
            cells = cells or [next(filter(is_number, self.below[index]), "")]
            if 2 * sum(map(is_number, cells)) > len(cells):
                columns[index] = cells
        return columns


def find_table(sheet: Sheet, entry: Entry, wanted: Collection[str]) -> Table:
    """Locate the time series. The `wanted` names help to tell the header from its neighbours."""
    head = sheet.head()
    header = named_header(sheet, entry.time_column) if entry.time_column else None
    stated = [header.find(name) for name in entry.time_column] if header else []
    first = header.row + 1 if header else 0
    times = _time_columns(head[first:], entry.time_format, stated)
    choices = [index for index in stated if index in times] if stated else times
    data = _data_rows(head, first, choices[0], entry.time_format) if choices else []
    if not data:
        raise NoTableError(
            f"{sheet.name}: found no rows with a time stamp. A table needs a header, then a row "
            "for each time, written like 2025-06-02 13:45. For other spellings set `time_format`, "
            "and if the times are plain numbers or spread over columns, set `time_column`. For a "
            f"rare sign between the cells, set `separator`. {OTHER_FORMATS}"
        )
    header = header or _find_header(sheet, data, times, wanted)
    return _assign_columns(header, sheet.cells.iloc[data], times, stated)


def _assign_columns(
    header: Header, sample: pd.DataFrame, times: list[int], stated: list[int]
) -> Table:
    """Choose the time among the columns with `times`, or those `stated` in `time_column`."""
    names = header.names
    time, *other_times = _without_ends([i for i in stated if i in times] or times, names)
    clocks = [i for i in sample if i not in times and _is_clock_column(names[i], sample, i, time)]
    chosen_clocks = _without_ends([i for i in stated if i not in times] or clocks, names)
    if len(stated) > 1 and (other_times or len(chosen_clocks) > 1):
        raise PLMPError(
            f"{header.place}: the columns of `time_column` make no one time. Name a time stamp; a "
            "date and a time of day; or a year, month, day, hour and minute."
        )
    clock = chosen_clocks[0] if chosen_clocks else None
    profiles = {
        i: name for i, name in enumerate(names) if name and i not in times + clocks + stated
    }
    notes = tuple(
        f"{header.sheet.name}: times are taken from column {names[time]!r}, not from "
        f"{names[other]!r}. Set `time_column` to choose."
        for other in other_times
    )
    # A plain "time" is in UTC too, if it stands beside a local time.
    own = " ".join(names[index] for index in (time, clock) if index is not None)
    beside_local = any("local" in names[index].lower() for index in times)
    is_utc = bool(UTC_NAME.search(own)) or (beside_local and name_key(own) == "time")
    return Table(header.sheet, header.row, time, clock, profiles, sample, is_utc, notes)


def named_header(sheet: Sheet, names: Sequence[str]) -> Header:
    """The first row that has these names."""
    head = sheet.head()
    for row, cells in enumerate(head):
        if set(map(name_key, names)) <= set(map(name_key, cells)):
            return Header(sheet, row)
    words = [str(c) for cells in head for c in cells if c and not (is_number(c) or split_stamp(c))]
    absent = [name for name in names if name_key(name) not in map(name_key, words)] or names
    cure = suggest(absent[0], dict.fromkeys(words)) if words else "Add a row of names."
    raise NoTableError(f"{sheet.name}: no header has {' and '.join(map(repr, names))}. {cure}")


def _without_ends(columns: list[int], names: list[str]) -> list[int]:
    """Of columns with times, those that aren't the ends of intervals, if there are any."""
    return [index for index in columns if names_edge(names[index]) != "end"] or columns


def _time_columns(head: list[list[Cell]], time_format: str | None, stated: list[int]) -> list[int]:
    """The columns that are mostly time stamps. Plain numbers count only under a fitting name."""
    text_stamps: Counter[int] = Counter()
    number_stamps: Counter[int] = Counter()
    named_as_time = set(stated)
    named_as_day = set()
    for cells in head:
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


def _data_rows(head: list[list[Cell]], first: int, time: int, time_format: str | None) -> list[int]:
    """The rows from `first` on that have a time stamp, but for a date among the titles."""
    stamped = [row for row in range(first, len(head)) if split_stamp(head[row][time], time_format)]
    for at, row in enumerate(stamped):
        if stamped[at : at + 3] == [row, row + 1, row + 2] or has_values(head[row], time):
            return stamped[at:]
    return []


def has_values(cells: Sequence[Cell], time: int) -> bool:
    return any(is_number(cell) for index, cell in enumerate(cells) if index != time)


def _find_header(
    sheet: Sheet, data: list[int], times: list[int], wanted: Collection[str]
) -> Header:
    """Of the rows just above the data, the one that is most like a row of names."""
    if data[0] == 0:
        raise NoTableError(f"{place(sheet.cells, 0)}: the data have no header. Add a row of names.")
    keys = {name_key(name) for name in wanted}
    width = mode(sheet.widths[data])

    def likeness(row: int) -> tuple[int, ...]:
        """The signs of a header, from the most telling down."""
        cells = sheet.cells.iloc[row].tolist()
        names = {name_key(cell) for i, cell in enumerate(cells[:width]) if i not in times}
        words = [name for name in names if not is_missing(name) and not is_number(name)]
        names_time = bool(TIME_NAME.search(str(cells[times[0]])))
        return len(keys & names), bool(clock_headings(cells)), len(words), names_time, row

    return Header(sheet, max(range(data[0])[-HEADER_ROWS:], key=likeness))


def _is_clock_column(name: str, sample: pd.DataFrame, index: int, time: int) -> bool:
    """Whether a column has times of day. Plain numbers count only under a name like "hour"."""
    texts = [str(cell) for cell in sample[index]]
    if names_hours(name) or names_periods(name):
        # Under so loose a name, they must also be needed, to tell the rows of one date apart.
        are_needed = 2 * sample[time].nunique() <= len(sample)
        if are_needed and 2 * sum(whole_number(text) is not None for text in texts) > len(texts):
            return True
    likely = texts if names_clock(name) else filter(_CLOCK_SIGN.search, texts)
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
