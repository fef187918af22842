"""Numbers as people write them, with either decimal mark and with thousands grouped."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.sheet import Cell, Column

MISSING = {"", "-", "–", "nan", "nat", "na", "n/a", "#n/a", "#nv", "n/e", "null", "none", "<na>"}
LARGEST = 1e30
"""Anything larger is an overflow or a stand-in for a missing value, as in netCDF exports."""

NINES = [float("9" * whole + "." + "9" * part) for whole in range(3, 9) for part in range(4)]
"""The sizes, like 9999 and 999.9, that meters and weather services write for a missing value."""

OTHER_MARK = {".": ",", ",": "."}
SPACERS = " '’\u00a0\u2009\u202f"


def _grammar(mark: str) -> re.Pattern[str]:
    # Spaces and the other mark don't mix: 4 200,000 is not four million.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{OTHER_MARK[mark]}]\d{{3}})+|(?:[{SPACERS}]\d{{3}})+)"
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+−]?(?:{digits})(?:[eE][-+]?\d+)?")


NUMBER = {mark: _grammar(mark) for mark in OTHER_MARK}
TO_PLAIN = {
    mark: str.maketrans(mark + "−", ".-", other + SPACERS) for mark, other in OTHER_MARK.items()
}
WHOLE = re.compile(r"([0-9]{1,30})(?:[.,]0{1,2})?")
EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
"""Such as 1.234: a little over one, or over a thousand."""
_PLAIN = re.compile(r"[-+0-9.eE;]*")
_SURE_DECIMAL_POINT = re.compile(r"(?<!\d)0\.|\.(?!\d{3}(?!\d))")
"""One that cannot group thousands."""


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))
    return isinstance(cell, int) or not math.isnan(cell)


def whole_number(cell: Cell) -> int | None:
    """The cell as a count, if it is one: 7, 07 or 7.0."""
    match = WHOLE.fullmatch(str(cell))
    return int(match[1]) if match else None


def is_missing(cell: Cell) -> bool:
    return str(cell).lower() in MISSING


@dataclass(frozen=True)
class Neighbours:
    """Other cells of a table. They tell the decimal mark if a column's own don't."""

    cells: Sequence[Cell]

    @cached_property
    def proven_marks(self) -> Counter[str]:
        return _proven_marks(self.cells)

    @cached_property
    def marks_with_grouping(self) -> set[str]:
        return {mark for mark in OTHER_MARK if _groups_thousands(self.cells, mark)}


def parse_numbers(column: Column, decimal: str | None, neighbours: Neighbours) -> FloatArray:
    """[row] The column's numbers, NaN where one is missing."""
    if decimal not in (None, *OTHER_MARK):
        raise PLMPError(f'`decimal` must be "." or ",", not {decimal!r}.')
    if not column.cells:
        return np.empty(0)
    numbers = _plain_numbers(column.cells, decimal)
    if numbers is None:
        mark = decimal or _decimal_mark(column, neighbours)
        numbers = np.array([_parse(column, row, mark) for row in range(len(column.cells))], float)
    _refuse_placeholders(column, numbers)
    return numbers


def _plain_numbers(cells: list[Cell], decimal: str | None) -> FloatArray | None:
    """All at once, if the cells have only digits, signs and one mark that is surely decimal.

    That is the usual case, and several times as fast as cell by cell.
    """
    if set(map(type, cells)) != {str}:  # A stored number proves nothing of the texts beside it.
        return None
    text = ";".join(map(str, cells))
    mark = decimal or ("," if "," in text else ".")
    if OTHER_MARK[mark] in text:
        return None
    text = text.replace(mark, ".")
    if not _PLAIN.fullmatch(text) or ("." in text and not _SURE_DECIMAL_POINT.search(text)):
        return None
    try:
        numbers = np.array([float(cell or "nan") for cell in text.split(";")])
    except ValueError:
        return None
    is_sound = len(numbers) == len(cells) and not (np.abs(numbers) > LARGEST).any()
    return numbers if is_sound else None


def _refuse_placeholders(column: Column, numbers: FloatArray) -> None:
    """A run of nines is no reading if it is over ten times every other value of its sign."""
    nines = np.isin(np.abs(numbers), NINES)
    others = numbers[~nines & ~np.isnan(numbers)]
    if not others.size:
        return
    low = 10 * others.min(initial=0)
    high = 10 * others.max(initial=0)
    if (stray := nines & ((numbers < low) | (numbers > high))).any():
        row = int(stray.argmax())
        raise column.fault(
            row,
            f"{column.quote(row)} looks like a placeholder for a missing value (the column has "
            f"{stray.sum()}). Empty or correct such cells. If it is real, change its last digit.",
        )


def to_number(cell: Cell, mark: str) -> float:
    """A cell's number with this decimal mark, or NaN if it has none."""
    if not isinstance(cell, str):
        return cell
    return float(cell.translate(TO_PLAIN[mark])) if NUMBER[mark].fullmatch(cell) else math.nan


def _parse(column: Column, row: int, mark: str) -> float:
    cell = column.cells[row]
    number = to_number(cell, mark)
    if abs(number) > LARGEST:
        raise column.fault(row, f"{column.quote(row)} is too large for a value. Correct it.")
    if math.isnan(number) and not is_missing(cell):
        raise column.fault(row, f"{column.quote(row)} {_complaint(str(cell), mark)}")
    return number


def _complaint(text: str, mark: str) -> str:
    if is_number(text):
        return f"is not a number with the decimal mark {mark!r}. Correct it, or set `decimal`."
    if text.startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet and save it."
    return f"is not a number. Write it like -0{mark}25, without a unit."


def _decimal_mark(column: Column, neighbours: Neighbours) -> str:
    """The column's mark. A number like 1.234 needs proof of which way it is meant."""
    proven = _proven_marks(column.cells)
    if not proven and len(neighbours.proven_marks) == 1:
        proven = neighbours.proven_marks
    mark = proven.most_common(1)[0][0] if proven else "."
    is_settled = bool(proven) or column.sheet.separator == ","
    for row, cell in enumerate(column.cells):
        if not (isinstance(cell, str) and EITHER_WAY.fullmatch(cell)):
            continue
        if is_settled and mark in cell:
            continue
        if mark in neighbours.marks_with_grouping or _groups_thousands(column.cells, mark):
            break
        raise column.fault(
            row,
            f"{column.quote(row)} could have a decimal mark or a thousands separator. "
            'Set `decimal` to "." or ",".',
        )
    return mark


def _proven_marks(cells: Iterable[Cell]) -> Counter[str]:
    """How many cells are numbers only with the one decimal mark, and with the other."""
    marks: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, str):
            point = NUMBER["."].fullmatch(cell)
            comma = NUMBER[","].fullmatch(cell)
            if bool(point) != bool(comma):
                marks["." if point else ","] += 1
    return marks


def _groups_thousands(cells: Iterable[Cell], mark: str) -> bool:
    """Whether some cell, such as 1,234.5, proves that the other mark groups thousands."""
    grouped = (cell for cell in cells if isinstance(cell, str) and OTHER_MARK[mark] in cell)
    return mark in _proven_marks(grouped)
