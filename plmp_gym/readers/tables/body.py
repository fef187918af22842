"""The rows under a header: which of them are data, and the cells that are kept of those."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.numerals import is_missing, parse_numbers
from plmp_gym.readers.tables.repeats import no_row_left, refuse_repeats, row_filter
from plmp_gym.readers.tables.sheet import Cell, Column, Sheet, cell_at, name_key, quote
from plmp_gym.readers.tables.table import Table, has_values
from plmp_gym.readers.tables.timestamps import Split, Stamps, parse_stamps, split_stamp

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
    numbers: Array
    """[row, column] NaN where one is missing."""
    notes: tuple[str, ...]

    def take(self, rows: Array) -> "Body":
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
    """The table's times, and its columns at `indices`."""
    kept = [table.time, *indices, *([] if table.clock is None else [table.clock])]
    columns, splits, notes = _collect(table, kept, entry)
    clock = None if table.clock is None else columns[table.clock]
    stamps = parse_stamps(columns[table.time], splits, clock, entry.time_format)
    if table.is_utc:
        stamps = replace(stamps, offsets=np.nan_to_num(stamps.offsets))
    elif table.utc_line and entry.timezone not in (None, "UTC") and np.isnan(stamps.offsets[0]):
        notes.append(
            f"{table.header.sheet.place(table.utc_line)} speaks of UTC, but the times are taken "
            f'in {entry.timezone}. If they are in UTC, set `timezone = "UTC"` {IN_ENTRY}.'
        )
    refuse_repeats(table, stamps, indices, entry)
    wanted, neighbours = [columns[index] for index in indices], table.sample_cells()
    numbers = [parse_numbers(column, entry.decimal, neighbours) for column in wanted]
    return Body(stamps, wanted, np.reshape(numbers, (len(wanted), len(splits))).T, tuple(notes))


def _collect(
    table: Table, indices: list[int], entry: Entry
) -> tuple[dict[int, Column], list[Split], list[str]]:
    """The cells of the data rows, their split stamps, and a note if rows were passed over."""
    header, is_kept = table.header, row_filter(table, entry)
    lines: list[tuple[Sheet, int]] = []
    columns = {i: Column(str(cell_at(header.names, i)), lines, []) for i in indices}
    splits: list[Split] = []
    notes: list[str] = []
    for line, cells in header.rows_below():
        if split := split_stamp(cell_at(cells, table.time), entry.time_format):
            header.check_width(line, cells)
            if is_kept(cells):
                lines.append((header.sheet, line))
                splits.append(split)
                for index, column in columns.items():
                    column.cells.append(cell_at(cells, index))
        elif not is_remark(cells):
            if lines:
                _check_repeated_header(table, line, cells)
            notes += _judge_unstamped(table, line, cells)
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
    names, again = ([name_key(cell) for cell in row if cell != ""] for row in (header.names, cells))
    time_name = name_key(cell_at(header.names, table.time))
    if again != names and (sorted(again) == sorted(names) or time_name in again[:1]):
        raise PLMPError(
            f"{header.sheet.place(line)}: this header differs from the one on "
            f"{header.sheet.line(header.line)}. Give all rows the same columns."
        )


def _judge_unstamped(table: Table, line: int, cells: list[Cell]) -> Iterator[str]:
    """Refuse a row that is broken data, note one that might be, and pass over mere text."""
    place = table.header.sheet.place(line)
    label = str(cell_at(cells, table.time))
    is_caption = label[:1].isalpha() and not is_missing(label)
    if BROKEN_STAMP.match(label) or (has_values(cells, table.time) and not is_caption):
        raise PLMPError(
            f"{place}, column {cell_at(table.header.names, table.time)!r}: {quote(label)} is not "
            "a time stamp. Correct it, or delete the row if it holds no data."
        )
    if has_values(cells, table.time):
        yield f"{place}: {quote(label)} is not a time stamp, so rows like it are left out."
