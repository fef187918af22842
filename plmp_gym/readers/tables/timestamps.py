"""Time stamps as people write them, read into wall-clock seconds and UTC offsets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, timezone
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.tables.dates import parse_dates
from plmp_gym.readers.tables.names import Edge, names_edge, names_periods
from plmp_gym.readers.tables.numerals import whole_number
from plmp_gym.readers.tables.sheet import Cell, Column

HOUR = 3600
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1)
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119
UNIX_SECONDS = (3e8, 5e9)  # 1979 to 2128

ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1}
ZONE_HOURS |= {"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3}
ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)

# The end of an interval. It stops at a separator, so that a wrongly split line is no stamp.
_END = r"""\d(?:[^,;|"\t]|,\ (?=\d\d?:)){0,60}"""
STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s)?
    (?!\d\d?\.\d+\.\d$)  # a version number
    (?P<date> \d{1,4}[-./]\d{1,2}[-./](?:\d{4}|\d{1,2})
            | \d{1,2}[-/ ]?[a-z]{3,9}[-/ ]?(?:\d{4}|\d\d)
            | [a-z]{3,9}\ \d{1,2},?\ \d{4}
            | (?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?=(?:\d\d){0,3}(?![\d.,])) )
    (?:[-T:_,\s]{0,4}(?P<clock>\d.{0,40}?))??
    (?:(?:\s(?:-|–|to)\s|/(?=\d{4}-))"""
    + f"{_END})?",
    re.VERBOSE | re.IGNORECASE,
)
CLOCK = re.compile(
    rf"""(?P<hour>\d{{1,2}})(?:[AB](?=:))?(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:\.\d+)?))?)?
    (?:\s?(?P<half>[ap])\.?m\.?|\s?(?:h|uhr))?
    \s?\(?(?P<zone>{"|".join(ZONE_HOURS)})?
    (?:(?P<sign>[-+])(?P<hours>\d{{1,2}})(?::?(?P<minutes>[0-5]\d))?)?\)?
    (?:\s?(?:DST|CST|\*)|[ABX])?  # marks of a repeated hour that state no offset
    (?:\s?(?:-\s|–|to)\s?{_END})?
    """,
    re.VERBOSE | re.IGNORECASE,
)

Split = tuple[date | str, str]
"""A stamp's date, as text while its format is open, and the text of its time of day."""


class Clock(NamedTuple):
    seconds: int
    offset: int | None
    hour_24: bool


@dataclass(frozen=True, eq=False)
class Stamps:
    """A table's times, in the order of its rows."""

    column: Column
    """The column that has the time of day."""
    midnights: Array
    """[row] Each date, in seconds since 1970 on the clock that the stamps were written by."""
    seconds: Array
    """[row] The time of day. It may reach 25 h, on the day when clocks go back."""
    offsets: Array
    """[row] That clock's seconds ahead of UTC, NaN where the table doesn't state them."""
    hour_24: bool
    """Whether midnight is written as 24:00."""
    edge: Edge | None
    """What the stamps mark, if the table says so."""

    @cached_property
    def wall(self) -> Array:
        return self.midnights + self.seconds

    @cached_property
    def times(self) -> Array:
        """[row] In UTC if all rows state their offset, else as `wall`."""
        return self.wall if np.isnan(self.offsets).any() else self.wall - self.offsets.astype(int)

    def take(self, rows: Array) -> "Stamps":
        midnights, seconds, offsets = self.midnights[rows], self.seconds[rows], self.offsets[rows]
        return Stamps(self.column.take(rows), midnights, seconds, offsets, self.hour_24, self.edge)

    @staticmethod
    def join(parts: Sequence["Stamps"]) -> "Stamps":
        return Stamps(
            Column.join([part.column for part in parts]),
            np.concatenate([part.midnights for part in parts]),
            np.concatenate([part.seconds for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            any(part.hour_24 for part in parts),
            parts[0].edge,
        )


def to_datetime(seconds: int, offset: int | None) -> datetime:
    """A time in seconds since 1970 on the clock of this UTC offset, or on a clock of no zone."""
    zone = None if offset is None else timezone(timedelta(seconds=offset))
    return (EPOCH + timedelta(seconds=seconds + (offset or 0))).replace(tzinfo=zone)


def period_seconds(numbers: set[int]) -> int | None:
    """The length of a period, if these count a day's from 0 or 1, give or take a clock change."""
    if not numbers or min(numbers) > 1 or max(numbers) - min(numbers) >= len(numbers):
        return None
    return next((DAY // n for n in PERIODS_A_DAY if 24 * abs(len(numbers) - n) <= n), None)


def split_stamp(cell: Cell, time_format: str | None = None) -> Split | None:
    """A cell's date and time of day, or None if it isn't shaped like a time stamp."""
    text = str(cell)
    if time_format and (split := _split_by_format(text, time_format)):
        return split
    if match := STAMP.fullmatch(text):
        return match["date"], match["clock"] or "0"
    return _split_count(text)


def _split_by_format(text: str, time_format: str) -> Split | None:
    try:
        moment = datetime.strptime(text, time_format)
    except ValueError:
        return None
    if moment.tzinfo is None and text.endswith(("Z", "UTC")):  # strptime reads these, then forgets.
        moment = moment.replace(tzinfo=UTC)
    return moment.date(), moment.timetz().isoformat()


def _split_count(text: str) -> Split | None:
    """A spreadsheet's count of days, or Unix time in seconds down to nanoseconds."""
    try:
        count = float(text.replace(",", "."))
    except ValueError:
        return None
    if SPREADSHEET_DAYS[0] <= count < SPREADSHEET_DAYS[1]:
        # To the minute, because such counts are saved with few decimals.
        moment = SPREADSHEET_EPOCH + timedelta(minutes=round(count * 24 * 60))
        return moment.date(), str(moment.time())
    for per_second in (1, 1e3, 1e6, 1e9):
        if UNIX_SECONDS[0] <= count / per_second < UNIX_SECONDS[1]:
            moment = EPOCH + timedelta(seconds=round(count / per_second))
            return moment.date(), f"{moment.time()}Z"
    return None


def parse_stamps(
    column: Column, splits: list[Split], clock_column: Column | None, time_format: str | None
) -> Stamps:
    """Read a time column. If it has only dates, `clock_column` gives the times of day."""
    days = parse_dates(column, [day for day, _ in splits], time_format)
    midnights = {key: (day - EPOCH.date()).days * DAY for key, day in days.items()}
    clocks = _parse_clocks(column, [clock for _, clock in splits])
    edge = None
    if clock_column and not any(clock.seconds for clock in clocks):
        column = clock_column
        clocks, edge = _parse_clock_column(column)
    return Stamps(
        column,
        np.array([midnights[day] for day, _ in splits]),
        np.array([clock.seconds for clock in clocks]),
        np.array([clock.offset for clock in clocks], dtype=float),
        any(clock.hour_24 for clock in clocks),
        edge or names_edge(column.name),
    )


def move_closing_midnights(stamps: Stamps) -> Stamps | None:
    """Read 00:00 as 24:00, if the order of the rows shows that it closes the day of its date."""
    in_day = stamps.seconds > 0
    changes = np.sign(np.diff(stamps.seconds[in_day]))[np.diff(stamps.midnights[in_day]) == 0]
    if abs(changes.sum()) <= 0.8 * np.count_nonzero(changes):  # The rows are in no order.
        return None
    oldest_first = slice(None, None, 1 if changes.sum() > 0 else -1)
    is_midnight = stamps.seconds[oldest_first] == 0
    same_date = np.diff(stamps.midnights[oldest_first]) == 0
    opens = same_date & is_midnight[:-1] & ~is_midnight[1:]
    closes = same_date & ~is_midnight[:-1] & is_midnight[1:]
    if opens.any() or not closes.any():
        return None
    return replace(stamps, seconds=np.where(stamps.seconds == 0, DAY, stamps.seconds), hour_24=True)


def _parse_clock_column(column: Column) -> tuple[list[Clock], Edge | None]:
    """Times of day, or the numbers of a day's periods, which are then given by their starts."""
    texts = [str(cell) for cell in column.cells]
    numbers = {text: whole_number(text) for text in set(texts)}
    counts = {text: number for text, number in numbers.items() if number is not None}
    length = period_seconds(set(counts.values())) if len(counts) == len(numbers) else None
    if length and (length < HOUR or names_periods(column.name)):
        first = min(counts.values())
        return [Clock((counts[text] - first) * length, None, False) for text in texts], "start"
    return _parse_clocks(column, [str(counts.get(t, t)) if "." in t else t for t in texts]), None


def _parse_clocks(column: Column, texts: list[str]) -> list[Clock]:
    matches = {text: CLOCK.fullmatch(text) for text in dict.fromkeys(texts)}
    # "05:00-06:00" ends in a UTC offset only if the column has no more of them than a zone has.
    endings = {match["hours"] for match in matches.values() if match and match["sign"] == "-"}
    clocks = {}
    for text, match in matches.items():
        if not match or not (clock := _clock(match, are_intervals=len(endings) > 3)):
            row = texts.index(text)
            raise column.fault(
                row,
                f"{column.quote(row)} has no valid time of day. "
                "Write it like 13:45 or 13:45+02:00, or set `time_format`.",
            )
        clocks[text] = clock
    return [clocks[text] for text in texts]


def _clock(match: re.Match[str], *, are_intervals: bool) -> Clock | None:
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = hour * HOUR + int(match["minute"] or 0) * 60 + round(float(match["second"] or 0))
    offset = None if are_intervals else _offset(match)
    if seconds > DAY + HOUR or abs(offset or 0) > 14 * HOUR:
        return None
    return Clock(seconds, offset, hour >= 24)


def _offset(match: re.Match[str]) -> int | None:
    if match["sign"]:
        size = int(match["hours"]) * HOUR + int(match["minutes"] or 0) * 60
        return size if match["sign"] == "+" else -size
    return ZONE_HOURS[match["zone"].upper()] * HOUR if match["zone"] else None
