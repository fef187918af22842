"""Rows of cells, whatever they came from, and how a message names a place among them."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from numbers import Integral, Real

from plmp_gym.case.bounds import MAX_STEPS
from plmp_gym.errors import PLMPError

MAX_ROWS = MAX_STEPS
MAX_CELLS = 100_000_000
HEAD_ROWS = 300
"""The rows that a table's layout is judged by."""

Cell = str | float
"""Stripped text, or a number that its source stores as one, so that it has no decimal mark."""

Row = tuple[int, list[Cell]]
"""A line number and that line's cells."""


@dataclass(frozen=True)
class Sheet:
    """A text file, a worksheet or a DataFrame. It is streamed, so unused columns take no memory."""

    name: str
    stream: Callable[[], Iterator[Row]]
    separator: str | None = None
    """Only text files have one."""

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty."""
        size = 0
        for line, cells in self.stream():
            size += len(cells)
            check_size(self.name, line, size)
            if cells.count("") < len(cells):
                yield line, cells

    def head(self) -> list[Row]:
        return list(islice(self.rows(), HEAD_ROWS))

    def line(self, number: int) -> str:
        return f"{'line' if self.separator else 'row'} {number}"

    def place(self, line: int) -> str:
        return f"{self.name}, {self.line(line)}"


def check_size(name: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise PLMPError(
            f"{name}: the table is above the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Average it to longer steps or drop unused columns."
        )


@dataclass(frozen=True)
class Column:
    """A column's cells in the table's data rows."""

    sheet: Sheet
    name: str
    lines: Sequence[int]
    cells: list[Cell]

    def fault(self, row: int, message: str) -> PLMPError:
        """An error about one cell."""
        column = f", column {self.name!r}" if self.name else ""
        return PLMPError(f"{self.sheet.place(self.lines[row])}{column}: {message}")

    def quote(self, row: int) -> str:
        return quote(self.cells[row])


def quote(cell: Cell) -> str:
    """A cell for a message, cut short if it is long."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def cell_at(cells: Sequence[Cell], index: int) -> Cell:
    """Rows may leave out their last cells when those are empty."""
    return cells[index] if index < len(cells) else ""


def to_cell(value: object) -> Cell:
    """A worksheet's or a DataFrame's value. Dates and times become their ISO text."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()


def name_key(name: Cell) -> str:
    """What a column's name is compared by: neither letter case nor spacing counts."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("#").split())
