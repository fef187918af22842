"""Time stamps as people write them, read into wall-clock seconds and UTC offsets.

Each stamp is first split into the texts of its date and its time of day. The dates of a column are
then read in one format that fits them all, so the order of day and month is never guessed.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, timezone
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import YEARS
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

SURE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d/%b/%Y", "%d%b%Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
)
RIVAL_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
)
DATE_DIRECTIVES = re.compile(r"%[dmyYbB](?:.*%[dmyYbB])?")


class Clock(NamedTuple):
    """A time of day, as in the fields of `Stamps`."""

    seconds: int
    offset: int | None
    hour_24: bool


@dataclass(frozen=True, eq=False)
class Stamps:
    """A table's times, in the order of its rows."""

    column: Column
    """The column that has the time of day."""
    midnights: IntArray
    """[row] Each date, in seconds since 1970 on the clock that the stamps were written by."""
    seconds: IntArray
    """[row] The time of day. It may reach 25 h, on the day when clocks go back."""
    offsets: FloatArray
    """[row] That clock's seconds ahead of UTC, NaN where the table doesn't state them."""
    hour_24: bool
    """Whether midnight is written as 24:00."""
    edge: Edge | None
    """What the stamps mark, if the table says so."""

    @cached_property
    def wall(self) -> IntArray:
        """[row] In seconds since 1970, on the clock that the stamps were written by."""
        return self.midnights + self.seconds

    @cached_property
    def times(self) -> IntArray:
        """[row] In UTC if all rows state their offset, else as `wall`."""
        return self.wall if np.isnan(self.offsets).any() else self.wall - self.offsets.astype(int)

    def take(self, rows: IntArray) -> "Stamps":
        midnights = self.midnights[rows]
        seconds = self.seconds[rows]
        offsets = self.offsets[rows]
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


def month_of(seconds: IntArray) -> IntArray:
    """From seconds since 1970 to months, so that a remainder of 0 by 12 is January."""
    return seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int)


def period_seconds(numbers: set[int]) -> int | None:
    """The length of a period, if these count a day's from 0 or 1, give or take a clock change."""
    if not numbers or min(numbers) > 1 or max(numbers) - min(numbers) >= len(numbers):
        return None
    for periods in PERIODS_A_DAY:
        if abs(len(numbers) - periods) <= periods / 24:
            return DAY // periods
    return None


def split_stamp(cell: Cell, time_format: str | None = None) -> Split | None:
    """A cell's date and time of day, or None if it isn't shaped like a time stamp."""
    text = str(cell)
    if time_format and (split := _split_by_format(text, time_format)):
        return split
    if match := STAMP.fullmatch(text):
        return match["date"], match["clock"] or "0"
    return _split_count(text)


class StampSplitter:
    """`split_stamp` for the cells of one column, where it would take half of the reading time.

    A column has few distinct dates and times of day. A stamp that is made of two known ones needs
    no matching, and shares their texts.
    """

    def __init__(self, time_format: str | None) -> None:
        self._time_format = time_format
        self._dates: dict[str, str] = {}
        self._clocks: dict[str, str] = {}

    def __call__(self, cell: Cell) -> Split | None:
        text = str(cell)
        head, _, tail = text.partition(" " if " " in text else "T")
        if head in self._dates and tail in self._clocks:
            return self._dates[head], self._clocks[tail]
        split = split_stamp(text, self._time_format)
        if split and tail and split[0] == head and not self._time_format:
            self._dates[head] = head
            self._clocks[tail] = split[1]
        return split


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
    dates = [day for day, _ in splits]
    days = parse_dates(column, dates, time_format)
    midnights = {key: (day - EPOCH.date()).days * DAY for key, day in days.items()}
    texts = [text for _, text in splits]
    clocks = _parse_clocks(column, texts)
    edge: Edge | None = None
    if clock_column and not any(clock.seconds for clock in clocks.values()):
        column = clock_column
        texts = [_clock_text(cell) for cell in column.cells]
        if periods := _parse_periods(column.name, texts):
            clocks = periods
            edge = "start"
        else:
            clocks = _parse_clocks(column, texts)
    offsets = {text: math.nan if c.offset is None else c.offset for text, c in clocks.items()}
    return Stamps(
        column,
        midnights=np.array([midnights[day] for day in dates]),
        seconds=np.array([clocks[text].seconds for text in texts]),
        offsets=np.array([offsets[text] for text in texts], float),
        hour_24=any(clock.hour_24 for clock in clocks.values()),
        edge=edge or names_edge(column.name),
    )


def move_closing_midnights(stamps: Stamps) -> Stamps | None:
    """Read 00:00 as 24:00, if the order of the rows shows that it closes the day of its date."""
    others = stamps.seconds > 0
    within_date = np.diff(stamps.midnights[others]) == 0
    directions = np.sign(np.diff(stamps.seconds[others]))[within_date]
    if abs(directions.sum()) <= 0.8 * np.count_nonzero(directions):  # The rows are in no order.
        return None
    oldest_first = slice(None, None, 1 if directions.sum() > 0 else -1)
    is_midnight = stamps.seconds[oldest_first] == 0
    same_date = np.diff(stamps.midnights[oldest_first]) == 0
    opens = same_date & is_midnight[:-1] & ~is_midnight[1:]
    closes = same_date & ~is_midnight[:-1] & is_midnight[1:]
    if opens.any() or not closes.any():
        return None
    return replace(stamps, seconds=np.where(others, stamps.seconds, DAY), hour_24=True)


def _clock_text(cell: Cell) -> str:
    """A spreadsheet's 7.0 is hour 7."""
    text = str(cell)
    number = whole_number(text) if "." in text else None
    return text if number is None else str(number)


def _parse_periods(name: str, texts: list[str]) -> dict[str, Clock]:
    """The start of each period, if the texts number those of a day. Hours are left as times."""
    distinct = set(texts)
    numbers = {text: number for text in distinct if (number := whole_number(text)) is not None}
    length = period_seconds(set(numbers.values())) if len(numbers) == len(distinct) else None
    if not length or (length >= HOUR and not names_periods(name)):
        return {}
    first = min(numbers.values())
    return {text: Clock((number - first) * length, None, False) for text, number in numbers.items()}


def _parse_clocks(column: Column, texts: list[str]) -> dict[str, Clock]:
    """The time of day that each distinct text means."""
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
    return clocks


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


def check_time_format(time_format: str) -> None:
    probe = datetime(2025, 6, 13, tzinfo=UTC)
    try:
        fits = datetime.strptime(probe.strftime(time_format), time_format).date() == probe.date()
    except (ValueError, re.error):
        fits = False
    if not fits:
        raise PLMPError(
            f"`time_format` {time_format!r} is not a strptime format with a year, a month and a "
            'day. Write it like "%d/%m/%Y %H:%M".'
        )


def parse_dates(
    column: Column, dates: Sequence[date | str], time_format: str | None
) -> dict[date | str, date]:
    """The day that each of a column's dates means."""
    first_rows: dict[date | str, int] = {}
    for row, day in enumerate(dates):
        first_rows.setdefault(day, row)
    texts = {text: row for text, row in first_rows.items() if isinstance(text, str)}
    read = _read_texts(column, texts, time_format) if texts else {}
    days = {day: read[day] if isinstance(day, str) else day for day in first_rows}
    for key, day in days.items():
        if day.year not in YEARS:
            raise column.fault(
                first_rows[key],
                f"the year {day.year} is not within {YEARS[0]} to {YEARS[-1]}. Correct it.",
            )
    return days


def _read_texts(column: Column, rows: dict[str, int], time_format: str | None) -> dict[str, date]:
    """The days of these texts, in the one format that fits all. `rows` has each one's first row."""
    texts = list(rows)
    days_by_format = {form: _read_as(form, texts) for form in _formats(texts, time_format)}
    complete = {form: days for form, days in days_by_format.items() if len(days) == len(texts)}
    if not complete:
        best = max(days_by_format, key=lambda form: len(days_by_format[form]), default="")
        row = next(row for text, row in rows.items() if text not in days_by_format.get(best, ()))
        wanted = f'fits "{best}" like the others' if best else "is known"
        raise column.fault(
            row,
            f"{column.quote(row)} has no date that {wanted}. Correct it, or "
            + ("correct `time_format`." if time_format else "set `time_format`."),
        )
    # A two-digit year taken for the day puts a year between any two dates.
    likely = {form: days for form, days in complete.items() if not _years_apart(days)} or complete
    first, *rivals = likely.values()
    if all(rival == first for rival in rivals):
        return first
    # An order that scatters the days would only lead to an error about gaps.
    advised = [form for form, days in likely.items() if _are_consecutive(days)] or list(likely)
    choices = " or ".join(f'"{form}"' for form in advised)
    row = rows[texts[0]]
    raise column.fault(
        row,
        f"the order of day and month is unclear in dates like {column.quote(row)}. "
        f"{'Set' if len(advised) > 1 else 'If the days follow each other, set'} `time_format` "
        f"to {choices}.",
    )


def _formats(texts: list[str], time_format: str | None) -> list[str]:
    """The formats that fit one of the first dates, any of which may be the faulty one."""

    def fitting(forms: Sequence[str]) -> list[str]:
        return [form for form in forms if _read_as(form, texts[:3])]

    if time_format is None:
        return fitting(SURE_FORMATS + RIVAL_FORMATS)
    # A case has one `time_format`, and its other tables may have no need of it.
    return fitting(DATE_DIRECTIVES.findall(time_format)) or fitting(SURE_FORMATS)


def _read_as(form: str, texts: list[str]) -> dict[str, date]:
    """The texts that fit the format, with their days."""
    days = {}
    for text in texts:
        try:
            days[text] = datetime.strptime(text, form).date()
        except ValueError:
            continue
    return days


def _are_consecutive(days: dict[str, date]) -> bool:
    return (max(days.values()) - min(days.values())).days < len(days)


def _years_apart(days: dict[str, date]) -> bool:
    gaps = [(late - early).days for early, late in pairwise(sorted(days.values()))]
    return sum(gap >= 365 for gap in gaps) > len(gaps) / 2
