"""A sheet of cells, whatever it came from, and how a message names a place in it.

Rows are indexed by their place, such as ("meter.csv, line", 7), and keep that through every stage.
"""

import unicodedata
from dataclasses import dataclass
from typing import Any

import pandas as pd
import tomlkit

from plmp_gym.arrays import IntArray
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

Cell = str | float
"""Stripped text, or a number that its source stores as one, so that it has no decimal mark."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of a text file, a worksheet or a DataFrame that are not empty."""

    name: str
    cells: pd.DataFrame
    """Columns are numbered from 0. Short rows are filled up with empty text."""
    widths: IntArray
    """[row] How many cells each had."""
    separator: str | None = None
    """Only text files have one."""
    is_quoted: bool = False

    def head(self) -> list[list[Cell]]:
        return self.cells.head(HEAD_ROWS).to_numpy().tolist()


def check_size(name: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise PLMPError(
            f"{name}: the table is above the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Average it to longer steps or drop unused columns."
        )


def place(rows: pd.DataFrame | pd.Series, row: int) -> str:
    return "{} {}".format(*rows.index[row])


def fault(column: pd.Series, row: int, message: str) -> PLMPError:
    """An error about one cell. Its message goes on from the quoted cell."""
    name = f", column {column.name!r}" if column.name else ""
    return PLMPError(f"{place(column, row)}{name}: {quote(column.iloc[row])} {message}")


def cite(column: pd.Series, row: int) -> str:
    """Another cell and its place, for such a message."""
    return f"{quote(column.iloc[row])} ({place(column, row)})"


def quote(cell: Cell) -> str:
    """A cell for a message, cut short if it is long."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def toml_value(value: Any) -> str:
    """Text, a number, a list or a table as it is written in a case file, on one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):  # tomlkit would leave out the spaces.
        pairs = (f"{tomlkit.key(key).as_string()} = {toml_value(value[key])}" for key in value)
        return f"{{ {', '.join(pairs)} }}"
    return tomlkit.item(value).as_string()


def name_key(name: Cell) -> str:
    """What names are compared by: neither letter case, spacing nor the Unicode form counts."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("#").split())
