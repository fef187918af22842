"""The data rows of an entry's tables, read into time stamps and numbers.

Comments, totals and footers are passed over, and `where`, `year`, `start` and `end` are applied.
The files are then joined into one run of time, in which each row counts once.
"""

import calendar
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from plmp_gym.arrays import BoolArray, IntArray
from plmp_gym.case.clock import DAY
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.formats import to_cell
from plmp_gym.readers.tables.names import UTC_NAME, names_edge
from plmp_gym.readers.tables.numerals import is_missing, parse_numbers, to_number, whole_number
from plmp_gym.readers.tables.sheet import Cell, fault, name_key, place, quote
from plmp_gym.readers.tables.table import Table, has_values
from plmp_gym.readers.tables.timeline import CLOCK_CHANGE, find_lag
from plmp_gym.readers.tables.timestamps import (
    EPOCH,
    parse_clocks,
    parse_dates,
    parse_periods,
    split_stamps,
)
from plmp_gym.readers.tables.zones import Stamps, come_twice

_REMARK = re.compile(
    r"#(?![A-Z/0#]+[!?]?$)"  # A comment, and not a spreadsheet's #N/A or ####.
    r"|(?i:(grand )?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|min|minimum|max"
    r"|maximum|std|count))\b"
)
_BROKEN_STAMP = re.compile(r"=|[-\d./: T]{4,}$")
"""A formula without a result, or what is left of a stamp on a line that was cut short."""


def read_body(
    tables: Sequence[Table], indices: Sequence[int], entry: Entry, notes: list[str]
) -> tuple[Stamps, pd.DataFrame]:
    """The times of all tables, and the numbers in the first one's columns at `indices`."""
    parts = []
    for table in tables:
        rows, splits = data_rows(table, entry, notes)
        stamps = _read_stamps(table, rows, splits, entry, notes)
        stamps, kept = _into_year(stamps, entry.year, notes)
        stamps, in_period = _select_period(stamps, entry, notes)
        if entry.year or not in_period.all():
            rows = rows.iloc[kept[in_period]]
        numbers = np.empty((len(indices), len(rows)))
        for at, index in enumerate(indices):
            own = index if table is tables[0] else table.find(tables[0].names[index])
            column = table.column(own, rows)
            numbers[at] = parse_numbers(column, entry.decimal, table.sample, table.sheet.separator)
        if len(rows):
            parts.append((stamps, pd.DataFrame(numbers.T, rows.index, indices)))
    if not parts:
        raise PLMPError(
            f"{tables[0].sheet.name}: no row lies from `start` on and before `end`. Correct them."
        )
    is_backward = parts[0][0].times[0] > parts[0][0].times[-1]
    parts.sort(key=lambda part: part[0].times.min(), reverse=bool(is_backward))
    stamps = Stamps.join([stamps for stamps, _ in parts])
    return _without_copies(stamps, pd.concat([numbers for _, numbers in parts]), entry, notes)


def data_rows(table: Table, entry: Entry, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that have a time stamp and fit `where`, and their split stamps."""
    rows = table.below
    splits = split_stamps(rows[table.time], entry.time_format)
    is_kept = splits["date"].notna().to_numpy()
    # Rows may all end before the last names, unless a name that was split could be the cause.
    widest = table.sheet.widths[table.row + 1 :][is_kept].max()
    is_short = any(table.names[widest:])
    may_be_short = is_short and (table.sheet.is_quoted or len(table.numeric_columns) == 1)
    table.check_widths(is_kept, least=widest if may_be_short else None)
    _check_unstamped(table, is_kept, notes)
    for name, values in entry.where.items():
        codes, cells = pd.factorize(rows[table.find(name)], use_na_sentinel=False)
        keys = {label_key(to_cell(value)) for value in values}
        fits = np.array([label_key(cell) in keys for cell in cells])[codes]
        if not (fits & is_kept).any():
            cure = suggest(values[0], map(str, cells[np.unique(codes[is_kept])]))
            raise PLMPError(f"{table.sheet.name}: no row fits `where` in column {name!r}. {cure}")
        is_kept = is_kept & fits
    return (rows, splits) if is_kept.all() else (rows[is_kept], splits[is_kept])


def label_key(cell: Cell) -> str:
    """What labels are compared by: as names, and 7 is 7.0 and 007."""
    number = whole_number(cell)
    return name_key(cell) if number is None else str(number)


def is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row is a comment or a summary, such as a row of totals."""
    return bool(_REMARK.match(next((str(cell) for cell in cells if cell != ""), "")))


def _check_unstamped(table: Table, is_stamped: BoolArray, notes: list[str]) -> None:
    """Refuse rows that are broken data, note those that might be, and pass over mere text."""
    times = table.column(table.time, table.below)
    all_cells = table.below.to_numpy()
    others = [row for row in np.flatnonzero(~is_stamped).tolist() if not is_remark(all_cells[row])]
    totals = _unlabelled_totals(table, is_stamped, others)
    names = [name_key(name) for name in table.names if name]
    captions = []
    for row in sorted(set(others) - totals):
        cells = all_cells[row]
        label = str(cells[table.time])
        # Files that were pasted together repeat their header, and it must stay the same.
        again = [name_key(cell) for cell in cells if cell != ""]
        is_header = sorted(again) == sorted(names) or name_key(str(times.name)) in again[:1]
        if is_header and again != names and row > is_stamped.argmax():
            cure = "Give all rows the same columns."
            raise PLMPError(f"{place(times, row)}: this header differs from the first. {cure}")
        has_numbers = has_values(cells, table.time)
        is_caption = label[:1].isalpha() and not is_missing(label)
        if _BROKEN_STAMP.match(label) or (has_numbers and not is_caption):
            cure = "Correct it, or delete the row if it holds no data."
            raise fault(times, row, f"is not a time stamp. {cure}")
        if has_numbers:
            captions.append(
                f"{place(times, row)}: {quote(label)} is no time stamp. Such rows are left out."
            )
    notes += captions[:1]


def _unlabelled_totals(table: Table, is_stamped: BoolArray, others: list[int]) -> set[int]:
    """The rows without a time that have a column's sum: of all rows, or of those since the last.

    Rows directly after such a one, as with a mean, count too.
    """
    cells = table.below.to_numpy()
    rows = [row for row in others if cells[row, table.time] == "" and has_values(cells[row], -1)]
    if not rows:
        return set()
    values = table.below[list(table.profiles)]
    readings = np.hstack([values.map(to_number, mark=mark).to_numpy(float) for mark in ".,"])
    readings[~np.isfinite(readings)] = 0
    sums = (readings * is_stamped[:, None]).cumsum(axis=0)
    totals: set[int] = set()
    for row, since_last in zip(rows, np.diff(sums[rows], axis=0, prepend=0), strict=True):
        # The tolerance allows for readings that were rounded after they were added up.
        is_sum = np.isclose([since_last, sums[-1]], readings[row], rtol=0.005)
        if (is_sum & (readings[row] != 0)).any() or row - 1 in totals:
            totals.add(row)
    return totals


def _read_stamps(
    table: Table, rows: pd.DataFrame, splits: pd.DataFrame, entry: Entry, notes: list[str]
) -> Stamps:
    """If the time column has only dates, the table's clock column gives the times of day."""
    column = table.column(table.time, rows)
    midnights = parse_dates(column, splits["date"], entry.time_format)
    seconds, offsets = parse_clocks(column, splits["clock"])
    edge = names_edge(str(column.name))
    if table.clock is not None and not seconds.any():
        column = table.column(table.clock, rows)
        if (starts := parse_periods(column)) is not None:
            seconds = starts
            offsets = np.full(len(rows), np.nan)
            edge = "start"
        else:
            seconds, offsets = parse_clocks(column, column)
            edge = names_edge(str(column.name))
    if _midnight_closes_its_date(midnights, seconds):
        seconds = np.where(seconds > 0, seconds, DAY)
        if entry.stamps != "end":
            notes.append(f"{table.sheet.name}: 00:00 ends its date, so it is read as 24:00.")
    # Some exports name their zone in a title, and others in a column of its own.
    context = [*table.sheet.cells[: table.row].to_numpy().flat, *table.below.to_numpy()[:2].flat]
    if table.is_utc:
        offsets = np.nan_to_num(offsets)
    elif (
        entry.timezone not in (None, "UTC")
        and np.isnan(offsets[0])
        and UTC_NAME.search(" ".join(map(str, context)))
    ):
        notes.append(
            f"{table.sheet.name} speaks of UTC, but the times are taken in {entry.timezone}. If "
            f'they are in UTC, set `timezone = "UTC"` {IN_ENTRY}.'
        )
    return Stamps(column, midnights, seconds, offsets, edge)


def _midnight_closes_its_date(midnights: IntArray, seconds: IntArray) -> bool:
    """Whether the order of the rows shows that 00:00 stands for 24:00."""
    others = seconds > 0
    directions = np.sign(np.diff(seconds[others]))[np.diff(midnights[others]) == 0]
    if abs(directions.sum()) <= 0.8 * np.count_nonzero(directions):  # The rows are in no order.
        return False
    # Between two rows of one date: 1 where a midnight comes later in time, and -1 where earlier.
    changes = np.diff(~others * np.sign(directions.sum()))[np.diff(midnights) == 0]
    return bool((changes > 0).any() and not (changes < 0).any())


def _into_year(stamps: Stamps, year: int | None, notes: list[str]) -> tuple[Stamps, IntArray]:
    """Each month moved into this year, and the rows that then count. February is made to fit."""
    rows = np.arange(len(stamps.wall))
    if year is None:
        return stamps, rows
    dates = pd.DatetimeIndex(stamps.midnights.astype("M8[s]"))
    months = 12 * (year - EPOCH.year) + dates.month.to_numpy() - 1
    if dates.month[-2:].tolist() == [12, 1] and dates.day[-1] == 1 and stamps.seconds[-1] == 0:
        months[-1] += 12  # The midnight that ends the year.
    month_starts = months.astype("M8[M]").astype("M8[s]").astype(int)
    midnights = month_starts + (dates.day.to_numpy() - 1) * DAY

    on_28th = (dates.month == 2) & (dates.day == 28)
    on_29th = (dates.month == 2) & (dates.day == 29)
    # A single row of the 29th is the midnight that ends the 28th.
    has_leap_day = on_29th.any() and on_29th.sum() >= on_28th.sum()
    name = f"{place(stamps.column, int(on_28th.argmax()))}: to fit {year}, 29 February"
    if has_leap_day and not calendar.isleap(year):
        rows = rows[~on_29th]
        midnights = midnights[~on_29th]
        notes.append(f"{name} is dropped.")
    elif calendar.isleap(year) and not has_leap_day and on_28th.any() and 3 in dates.month:
        copies = rows[on_28th & ~np.isin(stamps.seconds, stamps.seconds[on_29th])]
        after_28th = np.full(len(copies), copies.max(initial=0) + 1)
        rows = np.insert(rows, after_28th, copies)
        midnights = np.insert(midnights, after_28th, midnights[copies] + DAY)
        notes.append(f"{name} repeats the day before.")
    return replace(stamps.take(rows), midnights=midnights), rows


def _select_period(stamps: Stamps, entry: Entry, notes: list[str]) -> tuple[Stamps, BoolArray]:
    """The stamps whose intervals begin from `start` on and before `end`, and which those are."""
    kept = np.ones(len(stamps.wall), bool)
    if not (entry.start or entry.end):
        return stamps, kept
    # Whether stamps are starts or ends is judged first, since the cut would hide the signs of it.
    lag, edge = find_lag(stamps, entry, notes) if np.ptp(stamps.times) else (0, stamps.edge)
    # A register's counts at `start` and at `end` belong to the first and the last interval.
    if entry.start:
        kept &= _seconds_after(entry.start, stamps, entry) >= (0 if entry.cumulative else lag)
    if entry.end:
        kept &= _seconds_after(entry.end, stamps, entry) < (1 if entry.cumulative else lag)
    return replace(stamps.take(kept), edge=edge), kept


def _seconds_after(moment: datetime, stamps: Stamps, entry: Entry) -> IntArray:
    """[row] How long after a moment each stamp is. Without an offset, it is on their clock."""
    if moment.tzinfo is not None:
        if not np.isnan(stamps.offsets).any():
            return stamps.times - round(moment.timestamp())
        if entry.timezone is None:
            cure = "Leave that out, or set `timezone`."
            raise fault(stamps.column, 0, f"has no UTC offset, but `start` or `end` has. {cure}")
        moment = moment.astimezone(ZoneInfo(entry.timezone)).replace(tzinfo=None)
    return stamps.wall - round((moment - EPOCH).total_seconds())


def _without_copies(
    stamps: Stamps, numbers: pd.DataFrame, entry: Entry, notes: list[str]
) -> tuple[Stamps, pd.DataFrame]:
    """Leave out rows that repeat an earlier one's time and values, as a second download would."""
    if stamps.spacing.all():
        return stamps, numbers
    # Not by `times` alone, in which hour 24 of a day with 25 is the next day's midnight.
    keys = pd.DataFrame({"time": stamps.times, "date": stamps.midnights})
    is_copy = keys.join(numbers.reset_index(drop=True)).duplicated()
    # In the hour that clocks repeat, a second row is no copy unless another one differs.
    same_time = is_copy.groupby([keys.time, keys.date])
    are_alike = same_time.transform("sum") == same_time.transform("size") - 1
    is_copy &= ~(come_twice(stamps, entry.timezone) & are_alike & (same_time.cumcount() == 1))
    within_file = is_copy & keys.assign(file=numbers.index.get_level_values(0)).duplicated()
    if within_file.any():
        notes.append(
            f"{place(numbers, within_file.argmax())}: it repeats the time and the values of an "
            f"earlier row. Such rows count once, and {is_copy.sum():,} are left out."
            + ("" if entry.timezone or not np.isnan(stamps.offsets).all() else f" {CLOCK_CHANGE}")
        )
    return stamps.take(~is_copy.to_numpy()), numbers[~is_copy.to_numpy()]
