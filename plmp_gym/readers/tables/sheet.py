"""Rows of cells, whatever they came from, and how a message names a place among them."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real

from plmp_gym.case.bounds import MAX_STEPS
from plmp_gym.errors import PLMPError

MAX_ROWS = MAX_STEPS
MAX_CELLS = 100_000_000
HEAD_ROWS = 300
"""The rows that a table's layout is judged by."""
UNNAMED = "value"
"""The name of the one column of a Series without a name, or of a table with a day in each row."""
OTHER_FORMATS = (
    "For any other format, read the file with pandas, and pass the DataFrame as in "
    "`plmp_gym.load_case(case, profiles=frame)`, or save it with `frame.to_csv`."
)
"""The end of each message that refuses a file's format or layout."""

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
    length: int = 0
    """The number of lines, where it is known before they are read."""
    quoted: frozenset[int] = frozenset()
    """Those of a text file's first lines that have quotes around their cells."""

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty."""
        size = 0
        for line, cells in self.stream():
            size += len(cells)
            if line > MAX_ROWS or size > MAX_CELLS:  # Tested here too, to save a call for each row.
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

    name: str
    sheets: Sequence[Sheet]
    """The sheet of each row, which differs where files were joined."""
    lines: Sequence[int]
    cells: list[Cell]

    @property
    def sheet(self) -> Sheet:
        """That of the first row."""
        return self.sheets[0]

    def take(self, rows: Iterable[int]) -> "Column":
        rows = list(rows)
        sheets = [self.sheets[row] for row in rows]
        lines = [self.lines[row] for row in rows]
        return Column(self.name, sheets, lines, [self.cells[row] for row in rows])

    @staticmethod
    def join(parts: Sequence["Column"]) -> "Column":
        sheets = [sheet for part in parts for sheet in part.sheets]
        lines = [line for part in parts for line in part.lines]
        return Column(parts[0].name, sheets, lines, [cell for part in parts for cell in part.cells])

    def place(self, row: int) -> str:
        return self.sheets[row].place(self.lines[row])

    def fault(self, row: int, message: str) -> PLMPError:
        """An error about one cell."""
        column = f", column {self.name!r}" if self.name else ""
        return PLMPError(f"{self.place(row)}{column}: {message}")

    def quote(self, row: int) -> str:
        return quote(self.cells[row])

    def cite(self, row: int, beside: int) -> str:
        """A cell and its line, for an error about the row `beside`."""
        sheet = self.sheets[row]
        place = sheet.line(self.lines[row]) if sheet is self.sheets[beside] else self.place(row)
        return f"{self.quote(row)} on {place}"


def toml_value(value: object) -> str:
    """Text, a number, a list or a table as it is written in a case file, on one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        pairs = (f"{_toml_key(key)} = {toml_value(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False, default=str)


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml_value(key)


def quote(cell: Cell) -> str:
    """A cell for a message, cut short if it is long."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def cell_at(cells: Sequence[Cell], index: int) -> Cell:
    """Rows may leave out their last cells when those are empty."""
    return cells[index] if index < len(cells) else ""


def to_cell(value: object) -> Cell:
    """A worksheet's or a DataFrame's value. Dates and times become their ISO text."""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()


def name_key(name: Cell) -> str:
    """What a column's name is compared by: neither letter case nor spacing counts."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("#").split())
