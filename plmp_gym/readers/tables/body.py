"""The data rows of a table, read into time stamps and numbers.

Comments, totals and footers are passed over. The rows of an entry's files are then joined into one
run of time, and the months of a typical year are moved into one year.
"""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.numerals import (
    LARGEST,
    Neighbours,
    is_missing,
    parse_numbers,
    to_number,
)
from plmp_gym.readers.tables.selection import (
    no_row_left,
    row_filter,
    select_first_copies,
    select_period,
)
from plmp_gym.readers.tables.sheet import Cell, Column, Row, cell_at, name_key, quote
from plmp_gym.readers.tables.table import Table, has_values
from plmp_gym.readers.tables.timestamps import (
    DAY,
    Split,
    Stamps,
    StampSplitter,
    month_of,
    move_closing_midnights,
    parse_stamps,
)

COMMENT = re.compile(r"#(?![A-Z/0#]+[!?]?$)")  # Not a spreadsheet's #N/A or ####.
SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|min|minimum|max"
    r"|maximum|std|count)\b",
    re.IGNORECASE,
)
BROKEN_STAMP = re.compile(r"=|[-\d./: T]{4,}$")
"""A formula without a result, or what is left of a stamp on a line that was cut short."""


@dataclass(frozen=True, eq=False)
class Body:
    """The data rows of a table, in its own order: their times and the requested columns."""

    stamps: Stamps
    columns: list[Column]
    numbers: FloatArray
    """[row, column] NaN where one is missing."""
    notes: tuple[str, ...]

    def take(self, rows: IntArray) -> "Body":
        columns = [column.take(rows) for column in self.columns]
        return Body(self.stamps.take(rows), columns, self.numbers[rows], self.notes)

    @staticmethod
    def join(parts: Sequence["Body"]) -> "Body":
        return Body(
            Stamps.join([part.stamps for part in parts]),
            [Column.join(same) for same in zip(*(part.columns for part in parts), strict=True)],
            np.concatenate([part.numbers for part in parts]),
            tuple(note for part in parts for note in part.notes),
        )


def read_body(table: Table, indices: Sequence[int], entry: Entry) -> Body:
    """The table's times, and its columns at `indices`, in the rows that the entry keeps."""
    clock = [] if table.clock is None else [table.clock]
    cells, splits, notes = collect_rows(table, [table.time, *indices, *clock], entry)
    stamps, stamp_notes = _read_stamps(table, cells, splits, entry)
    notes += stamp_notes
    columns = {index: cells[index] for index in indices}

    if (entry.start or entry.end) and entry.year is None:  # A typical year is cut once it is moved.
        stamps, rows, period_notes = select_period(stamps, entry)
        stamps, columns = _take(stamps, columns, rows)
        notes += period_notes
    rows, copy_notes = select_first_copies(table, stamps, columns, entry)
    stamps, columns = _take(stamps, columns, rows)
    notes += copy_notes

    neighbours = Neighbours(table.sample_cells())
    numbers = np.empty((len(rows), len(indices)))
    for position, index in enumerate(indices):
        numbers[:, position] = parse_numbers(columns[index], entry.decimal, neighbours)
    return Body(stamps, [columns[index] for index in indices], numbers, tuple(notes))


def _take(
    stamps: Stamps, columns: dict[int, Column], rows: IntArray
) -> tuple[Stamps, dict[int, Column]]:
    if len(rows) == len(stamps.wall):
        return stamps, columns
    return stamps.take(rows), {index: column.take(rows) for index, column in columns.items()}


def _read_stamps(
    table: Table, cells: dict[int, Column], splits: list[Split], entry: Entry
) -> tuple[Stamps, list[str]]:
    clock = None if table.clock is None else cells[table.clock]
    stamps = parse_stamps(cells[table.time], splits, clock, entry.time_format)
    notes = []
    if moved := move_closing_midnights(stamps):
        stamps = moved
        if entry.stamps != "end":
            notes.append(
                f"{table.name}: 00:00 is the last row of its date, so it is read as 24:00."
            )
    if table.is_utc:
        stamps = replace(stamps, offsets=np.nan_to_num(stamps.offsets))
    elif table.utc_line and entry.timezone not in (None, "UTC") and np.isnan(stamps.offsets[0]):
        notes.append(
            f"{table.header.sheet.place(table.utc_line)} speaks of UTC, but the times are taken "
            f'in {entry.timezone}. If they are in UTC, set `timezone = "UTC"` {IN_ENTRY}.'
        )
    return stamps, notes


def collect_rows(
    table: Table, indices: list[int], entry: Entry
) -> tuple[dict[int, Column], list[Split], list[str]]:
    """The cells of the data rows, their split stamps, and a note if rows were passed over."""
    header = table.header
    width = len(header.names)
    last_index = max(indices)
    split_of = StampSplitter(entry.time_format)
    fits_where = row_filter(table, entry) if entry.where else None
    lines: list[int] = []
    splits: list[Split] = []
    kept: list[Cell] = []  # Those at `indices`, row after row.
    unstamped: list[Row] = []
    for line, cells in header.rows_below():
        is_whole = len(cells) == width and width > last_index
        padded = cells if is_whole else cells + [""] * (last_index + 1 - len(cells))
        split = split_of(padded[table.time])
        if split is None:
            if not is_remark(cells):
                if lines:
                    _check_repeated_header(table, line, cells)
                unstamped.append((line, cells))
            continue
        if not is_whole:
            header.check_width(line, cells)
        if fits_where is None or fits_where(cells):
            lines.append(line)
            splits.append(split)
            kept += map(padded.__getitem__, indices)
    notes = _judge_unstamped(table, unstamped)
    if not lines:
        raise no_row_left(table, entry)
    sheets = [header.sheet] * len(lines)
    columns = {
        index: Column(str(cell_at(header.names, index)), sheets, lines, kept[place :: len(indices)])
        for place, index in enumerate(indices)
    }
    return columns, splits, notes[:1]


def is_remark(cells: list[Cell]) -> bool:
    """Whether a row is a comment or a summary, such as a row of totals."""
    label = next(str(cell) for cell in cells if cell != "")
    return bool(COMMENT.match(label) or SUMMARY.match(label))


def _check_repeated_header(table: Table, line: int, cells: list[Cell]) -> None:
    """Files that were pasted together repeat their header, and it must stay the same."""
    header = table.header
    names = [name_key(cell) for cell in header.names if cell != ""]
    again = [name_key(cell) for cell in cells if cell != ""]
    time_name = name_key(cell_at(header.names, table.time))
    if again != names and (sorted(again) == sorted(names) or time_name in again[:1]):
        raise PLMPError(
            f"{header.sheet.place(line)}: this header differs from the one on "
            f"{header.sheet.line(header.line)}. Give all rows the same columns."
        )


def _judge_unstamped(table: Table, rows: list[Row]) -> list[str]:
    """Refuse rows that are broken data, note those that might be, and pass over mere text."""
    totals = _total_lines(table, rows)
    notes = []
    for line, cells in rows:
        place = table.header.sheet.place(line)
        label = str(cell_at(cells, table.time))
        has_numbers = has_values(cells, table.time)
        is_caption = label[:1].isalpha() and not is_missing(label)
        if line in totals:
            continue
        if BROKEN_STAMP.match(label) or (has_numbers and not is_caption):
            raise PLMPError(
                f"{place}, column {cell_at(table.header.names, table.time)!r}: {quote(label)} is "
                "not a time stamp. Correct it, or delete the row if it holds no data."
            )
        if has_numbers:
            notes.append(
                f"{place}: {quote(label)} is not a time stamp, so rows like it are left out."
            )
    return notes


def _total_lines(table: Table, unstamped: list[Row]) -> set[int]:
    """The lines without a time that have a column's sum: of all rows, or of those since the last.

    Lines directly after such a one, as with a mean, count too.
    """
    unlabelled = {
        line: cells
        for line, cells in unstamped
        if cell_at(cells, table.time) == "" and has_values(cells, table.time)
    }
    if not unlabelled:
        return set()
    other_lines = {line for line, _ in unstamped}
    sums = np.zeros((len(table.profiles), 2))
    at_last_total = sums
    totals = set()
    for line, cells in table.header.rows_below():
        if line in unlabelled:
            if _has_sum(table, cells, sums - at_last_total):
                totals.add(line)
            at_last_total = sums
        elif line not in other_lines and not is_remark(cells):
            sums = sums + _readings(table, cells)
    for line, cells in unlabelled.items():
        if line - 1 in totals or _has_sum(table, cells, sums):
            totals.add(line)
    return totals


def _readings(table: Table, cells: list[Cell]) -> FloatArray:
    """[column, mark] A row's numbers with either decimal mark, and 0 for any other cell."""
    numbers = [[to_number(cell_at(cells, i), mark) for mark in ".,"] for i in table.profiles]
    return np.nan_to_num(np.clip(np.reshape(numbers, (-1, 2)), -LARGEST, LARGEST))


def _has_sum(table: Table, cells: list[Cell], sums: FloatArray) -> bool:
    """The tolerance allows for readings that were rounded after they were added up."""
    return bool((np.isclose(_readings(table, cells), sums, rtol=0.005) & (sums != 0)).any())


def join_files(parts: list[Body]) -> Body:
    """The rows of all, in the first one's direction of time. Rows that two share count once."""
    is_backward = bool(parts[0].stamps.times[0] > parts[0].stamps.times[-1])
    parts = sorted(parts, key=lambda part: part.stamps.times.min(), reverse=is_backward)
    return Body.join([parts[0], *(_unshared(*pair) for pair in pairwise(parts))])


def _unshared(before: Body, part: Body) -> Body:
    shared = np.isin(part.stamps.times, before.stamps.times)
    theirs = before.numbers[np.isin(before.stamps.times, part.stamps.times)]
    if not np.array_equal(theirs, part.numbers[shared], equal_nan=True):
        row = int(shared.argmax())
        column = part.stamps.column
        raise column.fault(
            row,
            f"from {column.quote(row)} on, the times are in {before.stamps.column.sheet.name} too, "
            "with other values. Delete them from one file or, if the two measure different "
            "things, give each an entry of `profiles` with its own `prefix`.",
        )
    return part.take(np.flatnonzero(~shared))


def refuse_typical_year(stamps: Stamps) -> None:
    """Refuse rows that run on through the calendar while their year jumps from month to month."""
    days_apart = np.abs(np.diff(stamps.midnights)) / DAY
    off_whole_years = np.abs(days_apart - 365.25 * np.round(days_apart / 365.25))
    jumps = (days_apart > 300) & (off_whole_years < 4)
    # As an end, a month's first midnight belongs to the month before.
    if jumps.any() and (_each_month_once(stamps.wall) or _each_month_once(stamps.wall - 1)):
        raise stamps.column.fault(
            int(jumps.argmax()) + 1,
            "the year changes with the month. Correct it or, if this is a typical year, put its "
            f"months into one {IN_ENTRY}, as with `year = 2019`.",
        )


def _each_month_once(seconds: IntArray) -> bool:
    months = np.unique(month_of(seconds))
    return len(np.unique(months % 12)) == len(months)


def into_year(body: Body, year: int) -> Body:
    """Each month moved into this year. Its February loses a day, or has one twice, to fit."""
    stamps = body.stamps
    old_months = month_of(stamps.midnights)
    month = old_months % 12  # January is 0.
    day = (stamps.midnights - _start_of(old_months)) // DAY + 1
    ends_at_new_year = month[-2:].tolist() == [11, 0] and day[-1] == 1 and stamps.seconds[-1] == 0
    if ends_at_new_year:
        month[-1] = 12
    january = 12 * (year - 1970)
    midnights = _start_of(january + month) + (day - 1) * DAY

    on_28th = (month == 1) & (day == 28)
    on_29th = (month == 1) & (day == 29)
    # A single row of the 29th is the midnight that ends the 28th.
    has_leap_day = on_29th.any() and on_29th.sum() >= on_28th.sum()
    rows = np.arange(len(day))
    change = None
    if has_leap_day and not calendar.isleap(year):
        rows = rows[~on_29th]
        midnights = midnights[~on_29th]
        change = "is dropped"
    elif calendar.isleap(year) and not has_leap_day and on_28th.any() and (month == 2).any():
        copies = rows[on_28th & ~np.isin(stamps.seconds, stamps.seconds[on_29th])]
        after_28th = np.full(len(copies), copies.max(initial=0) + 1)
        rows = np.insert(rows, after_28th, copies)
        midnights = np.insert(midnights, after_28th, midnights[copies] + DAY)
        change = "repeats the day before"
    moved = body.take(rows)
    notes = [f"{stamps.column.sheet.name}: to fit {year}, 29 February {change}."] if change else []
    stamps = replace(moved.stamps, midnights=midnights)
    return replace(moved, stamps=stamps, notes=(*body.notes, *notes))


def _start_of(months: IntArray) -> IntArray:
    """From months since 1970 to seconds."""
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(int)
