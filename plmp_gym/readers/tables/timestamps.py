"""Time stamps as people write them, read into wall-clock seconds and UTC offsets.

Each stamp is first split into the texts of its date and its time of day. The dates of a column are
then read in one format that fits them all, so the order of day and month is never guessed.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from functools import cache

import numpy as np
import pandas as pd

from plmp_gym.arrays import Array, IntArray
from plmp_gym.case.clock import DAY, HOUR
from plmp_gym.readers.tables.entry import YEARS
from plmp_gym.readers.tables.names import names_periods
from plmp_gym.readers.tables.numerals import whole_number
from plmp_gym.readers.tables.sheet import Cell, fault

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
    (?P<date> \d{1,4}[-./]\d{1,2}[-./](?:\d{4}|\d{1,2}(?!\d))
            | \d{1,2}[-/ ]?[a-z]{3,9}[-/ ]?(?:\d{4}|\d\d(?!\d))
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


def to_datetime(seconds: int, offset: int | None) -> datetime:
    """A time in seconds since 1970 on the clock of this UTC offset, or on a clock of no zone."""
    zone = None if offset is None else timezone(timedelta(seconds=offset))
    return (EPOCH + timedelta(seconds=seconds + (offset or 0))).replace(tzinfo=zone)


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
    if time_format:
        with suppress(ValueError):
            moment = datetime.strptime(text, time_format)
            if moment.tzinfo is None and text.endswith(("Z", "UTC")):  # Read, and then forgotten.
                moment = moment.replace(tzinfo=UTC)
            return moment.date(), moment.timetz().isoformat()
    if match := STAMP.fullmatch(text):
        return match["date"], match["clock"] or "0"
    return _split_count(text)


def split_stamps(column: pd.Series, time_format: str | None) -> pd.DataFrame:
    """The categories "date" and "clock" that `split_stamp` gives, NaN for a cell that is no stamp.

    A column has few distinct dates and times of day, so a stamp that is a date, a space or a T,
    and a rest is made from the first stamps with that date and with that rest.
    """
    texts = column.to_numpy().astype("T")
    mark = " " if " " in texts[len(texts) // 2] else "T"
    heads, _, tails = np.strings.partition(texts, np.array(mark, "T"))
    run_starts = np.flatnonzero(np.append(True, heads[1:] != heads[:-1]))
    run_lengths = np.diff(run_starts, append=len(texts))
    matches = map(STAMP.fullmatch, heads[run_starts].tolist())
    is_date = [bool(match and not match["clock"]) for match in matches]
    plain = np.flatnonzero(np.repeat(is_date, run_lengths))
    models = np.tile(np.arange(len(texts)), (2, 1))  # [2, row] The rows that give its two parts.
    models[0, plain] = np.repeat(run_starts, run_lengths)[plain]
    rests = pd.Series(pd.factorize(tails.astype(object)[plain])[0])
    models[1, plain] = plain[~rests.duplicated()][rests]

    split = cache(lambda row: split_stamp(texts[row], time_format) or (None, None))
    broken = [row for row in pd.unique(models.ravel()) if split(row)[0] is None]
    is_alone = np.isin(models, broken).any(axis=0)
    models[:, is_alone] = np.flatnonzero(is_alone)
    parts = {}
    for part, name in enumerate(["date", "clock"]):
        model_of_row, rows = pd.factorize(models[part])
        codes, distinct = pd.factorize(np.array([split(row)[part] for row in rows], object))
        parts[name] = pd.Categorical.from_codes(codes[model_of_row], pd.Index(distinct, object))
    return pd.DataFrame(parts)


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


def parse_dates(column: pd.Series, dates: pd.Series, time_format: str | None) -> IntArray:
    """[row] Each date's midnight in seconds since 1970, in the one format that fits all."""
    codes, distinct = pd.factorize(dates)
    texts = pd.Series([each for each in distinct if isinstance(each, str)], dtype=object)
    days = iter(_read_dates(column, dates, texts, time_format) if len(texts) else ())
    midnights = np.array([next(days) if isinstance(d, str) else d for d in distinct], "M8[s]")
    years = midnights.astype("M8[Y]").astype(int) + EPOCH.year
    if (is_far := ~np.isin(years, YEARS)).any():
        message = f"is not within the years {YEARS[0]} to {YEARS[-1]}. Correct it."
        raise fault(column, int(is_far[codes].argmax()), message)
    return midnights.astype(int)[codes]


def _read_dates(
    column: pd.Series, dates: pd.Series, texts: pd.Series, time_format: str | None
) -> Array:
    """The days of the distinct `texts` among a column's `dates`."""
    # A case has one `time_format`, and its other tables may have no need of it.
    stated = DATE_DIRECTIVES.findall(time_format or "")
    choices = [stated, SURE_FORMATS] if time_format else [SURE_FORMATS + RIVAL_FORMATS]
    for formats in choices:
        # Any of the first dates may be the faulty one.
        if fitting := [form for form in formats if _read_as(form, texts[:3]).notna().any()]:
            break
    days = pd.DataFrame({form: _read_as(form, texts) for form in fitting}, texts.index)
    complete = days.dropna(axis="columns")
    if complete.empty:
        best = days.count().idxmax() if fitting else None
        unread = texts[days[best].isna()] if best else texts
        wanted = f'fits "{best}" like the others' if best else "is known"
        cure = "correct `time_format`" if time_format else "set `time_format`"
        row = dates.tolist().index(unread.iloc[0])
        raise fault(column, row, f"has no date that {wanted}. Correct it, or {cure}.")

    # A two-digit year taken for the day puts a year between any two dates.
    spacing = complete.apply(np.sort).diff()[1:]
    is_likely = 2 * (spacing >= timedelta(365)).sum() <= len(spacing)
    likely = complete.loc[:, is_likely] if is_likely.any() else complete
    readings = likely.to_numpy()
    if (readings == readings[:, :1]).all():
        return readings[:, 0]
    # An order that scatters the days would only lead to an error about gaps.
    consecutive = [form for form in likely if (spacing[form] <= timedelta(1)).all()]
    advised = " or ".join(f'"{form}"' for form in consecutive or likely)
    cure = "Set" if " or " in advised else "If the days follow each other, set"
    raise fault(
        column,
        dates.tolist().index(texts[0]),
        f"leaves the order of day and month unclear. {cure} `time_format` to {advised}.",
    )


def _read_as(form: str, texts: pd.Series) -> pd.Series:
    return pd.to_datetime(texts, format=form, errors="coerce")


def parse_periods(column: pd.Series) -> IntArray | None:
    """[row] The start of each period, if a column numbers those of a day. Hours stay times."""
    codes, distinct = pd.factorize(column.to_numpy(), use_na_sentinel=False)
    numbers = [number for cell in distinct if (number := whole_number(cell)) is not None]
    length = period_seconds(set(numbers)) if len(numbers) == len(distinct) else None
    if not length or (length >= HOUR and not names_periods(str(column.name))):
        return None
    return (np.array(numbers)[codes] - min(numbers)) * length


def parse_clocks(column: pd.Series, clocks: pd.Series) -> tuple[IntArray, Array]:
    """[row] The seconds since midnight, up to 25 h, and the UTC offsets, NaN if none is stated."""
    codes, distinct = pd.factorize(clocks, use_na_sentinel=False)
    # A spreadsheet's 7.0 is hour 7.
    matches = [CLOCK.fullmatch(re.sub(r"^(\d+)\.00?$", r"\1", str(cell))) for cell in distinct]
    seconds = np.array([_seconds(match) if match else math.nan for match in matches], float)
    offsets = np.array([_offset(match) if match else math.nan for match in matches], float)
    # "05:00-06:00" ends in a UTC offset only if the column has no more of them than a zone has.
    if len({match["hours"] for match in matches if match and match["sign"] == "-"}) > 3:
        offsets[:] = math.nan
    if (is_wrong := ~(seconds <= DAY + HOUR) | (np.abs(offsets) > 14 * HOUR)).any():
        cure = "Write it like 13:45 or 13:45+02:00, or set `time_format`."
        raise fault(column, int(is_wrong[codes].argmax()), f"has no valid time of day. {cure}")
    return seconds.astype(int)[codes], offsets[codes]


def _seconds(match: re.Match[str]) -> float:
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return math.nan
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return hour * HOUR + int(match["minute"] or 0) * 60 + round(float(match["second"] or 0))


def _offset(match: re.Match[str]) -> float:
    if match["sign"]:
        size = int(match["hours"]) * HOUR + int(match["minutes"] or 0) * 60
        return size if match["sign"] == "+" else -size
    return ZONE_HOURS[match["zone"].upper()] * HOUR if match["zone"] else math.nan
