"""The rows under a header: which of them are data, and the cells that are kept of those."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.numerals import LARGEST, is_missing, parse_numbers, to_number
from plmp_gym.readers.tables.selection import (
    no_row_left,
    row_filter,
    select_first_copies,
    select_period,
)
from plmp_gym.readers.tables.sheet import Cell, Column, Row, Sheet, cell_at, name_key, quote
from plmp_gym.readers.tables.table import Table, has_values
from plmp_gym.readers.tables.timestamps import (
    Split,
    Stamps,
    move_closing_midnights,
    parse_stamps,
    split_stamp,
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
    cells, splits, notes = _collect(table, [table.time, *indices, *clock], entry)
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

    neighbours = table.sample_cells()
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


def _collect(
    table: Table, indices: list[int], entry: Entry
) -> tuple[dict[int, Column], list[Split], list[str]]:
    """The cells of the data rows, their split stamps, and a note if rows were passed over."""
    header = table.header
    is_kept = row_filter(table, entry)
    lines: list[tuple[Sheet, int]] = []
    columns = {index: Column(str(cell_at(header.names, index)), lines, []) for index in indices}
    splits: list[Split] = []
    unstamped: list[Row] = []
    for line, cells in header.rows_below():
        split = split_stamp(cell_at(cells, table.time), entry.time_format)
        if split is None:
            if not is_remark(cells):
                if lines:
                    _check_repeated_header(table, line, cells)
                unstamped.append((line, cells))
            continue
        header.check_width(line, cells)
        if is_kept(cells):
            lines.append((header.sheet, line))
            splits.append(split)
            for index, column in columns.items():
                column.cells.append(cell_at(cells, index))
    notes = _judge_unstamped(table, unstamped)
    if not lines:
        raise no_row_left(table, entry)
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
