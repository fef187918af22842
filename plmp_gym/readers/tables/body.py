"""The rows under a header: which of them are data, and the cells that are kept of those."""

import re
from collections.abc import Iterator, Sequence

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.numerals import is_missing
from plmp_gym.readers.tables.sheet import Cell, Column, cell_at, name_key, quote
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


def read_columns(
    table: Table, indices: Sequence[int], time_format: str | None
) -> tuple[Stamps, list[Column], list[str]]:
    """The table's times, the columns at `indices`, and a note if rows were passed over."""
    header = table.header
    kept = [table.time, *indices, *([] if table.clock is None else [table.clock])]
    lines: list[int] = []
    columns = {i: Column(header.sheet, str(cell_at(header.names, i)), lines, []) for i in kept}
    splits: list[Split] = []
    notes: list[str] = []
    for line, cells in header.rows_below():
        if split := split_stamp(cell_at(cells, table.time), time_format):
            header.check_width(line, cells)
            lines.append(line)
            splits.append(split)
            for index, column in columns.items():
                column.cells.append(cell_at(cells, index))
        elif not is_remark(cells):
            if lines:
                _check_repeated_header(table, line, cells)
            notes += _judge_unstamped(table, line, cells)
    clock = None if table.clock is None else columns[table.clock]
    stamps = parse_stamps(columns[table.time], splits, clock, time_format)
    return stamps, [columns[index] for index in indices], notes[:1]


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
