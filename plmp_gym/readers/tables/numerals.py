"""Numbers as people write them, with either decimal mark and with thousands grouped."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import filterfalse

import numpy as np
import pandas as pd

from plmp_gym.arrays import Array, FloatArray
from plmp_gym.readers.tables.sheet import HEAD_ROWS, Cell, fault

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
EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
"""Such as 1.234: a little over one, or over a thousand."""


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))
    return not math.isnan(cell)


def whole_number(cell: Cell) -> int | None:
    """The cell as a count, if it is one: 7, 07 or 7.0."""
    match = re.fullmatch(r"([0-9]{1,30})(?:[.,]0{1,2})?", str(cell))
    return int(match[1]) if match else None


def is_missing(cell: Cell) -> bool:
    return str(cell).lower() in MISSING


def to_number(cell: Cell, mark: str) -> float:
    """A cell's number with this decimal mark, or NaN if it has none."""
    if not isinstance(cell, str):
        return cell
    return float(cell.translate(TO_PLAIN[mark])) if NUMBER[mark].fullmatch(cell) else math.nan


def parse_numbers(
    column: pd.Series, decimal: str | None, neighbours: pd.DataFrame, separator: str | None
) -> FloatArray:
    """[row] A column's numbers, NaN where one is missing. `neighbours` may tell the mark."""
    codes, cells = pd.factorize(column.to_numpy(), use_na_sentinel=False)
    numbers = _plain_numbers(cells, decimal)
    if numbers is None:
        mark = decimal or _decimal_mark(column, neighbours, separator)
        numbers = np.array([to_number(cell, mark) for cell in cells], float)
        for cell in filterfalse(is_missing, cells[np.isnan(numbers)]):
            raise fault(column, column.tolist().index(cell), _complaint(cell, mark))
    numbers = numbers[codes]
    if (is_huge := np.abs(numbers) > LARGEST).any():
        raise fault(column, int(is_huge.argmax()), "is too large for a value. Correct it.")
    _refuse_placeholders(column, numbers)
    return numbers


def _plain_numbers(cells: Array, decimal: str | None) -> FloatArray | None:
    """All at once, if they are stored numbers, or digits and one mark that is surely decimal.

    That is the usual case, and several times as fast as cell by cell.
    """
    kind = pd.api.types.infer_dtype(cells, skipna=False)
    if kind != "string":
        return cells.astype(float) if kind in ("floating", "integer") else None
    text = ";".join(cells)
    mark = decimal or ("," if "," in text else ".")
    is_sure = mark not in text or re.search(rf"(?<!\d)0[{mark}]|[{mark}](?!\d{{3}}(?!\d))", text)
    if is_sure and not text.encode(errors="replace").translate(
        None, f"-+0123456789eE;{mark}".encode()
    ):
        with suppress(ValueError):
            plain = cells if mark == "." else np.array(text.replace(",", ".").split(";"), object)
            return np.where(plain == "", "nan", plain).astype(float).reshape(len(cells))
    return None


def _refuse_placeholders(column: pd.Series, numbers: FloatArray) -> None:
    """A run of nines is no reading if it is over ten times every other value of its sign."""
    nines = np.isin(np.abs(numbers), NINES)
    others = numbers[~nines & ~np.isnan(numbers)]
    is_far = (numbers < 10 * others.min(initial=0)) | (numbers > 10 * others.max(initial=0))
    if others.size and (stray := nines & is_far).any():
        raise fault(
            column,
            int(stray.argmax()),
            f"looks like a placeholder for a missing value (the column has {stray.sum()}). Empty "
            "or correct such cells. If it is real, change its last digit.",
        )


def _complaint(text: str, mark: str) -> str:
    if is_number(text):
        return f"is not a number with the decimal mark {mark!r}. Correct it, or set `decimal`."
    if text.startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet and save it."
    return f"is not a number. Write it like -0{mark}25, without a unit."


def _decimal_mark(column: pd.Series, neighbours: pd.DataFrame, separator: str | None) -> str:
    """The column's mark. A number like 1.234 needs proof of which way it is meant."""
    own = [cell for cell in column.unique() if isinstance(cell, str)]
    doubtful = list(filter(EITHER_WAY.fullmatch, own))
    proven = _proven_marks(own)
    if proven and not doubtful:
        return proven.most_common(1)[0][0]
    beside = [cell for cell in neighbours.head(HEAD_ROWS).to_numpy().flat if isinstance(cell, str)]
    if not proven and len(theirs := _proven_marks(beside)) == 1:
        proven = theirs
    mark = proven.most_common(1)[0][0] if proven else "."
    if proven or separator == ",":
        doubtful = [cell for cell in doubtful if mark not in cell]
    # A cell such as 1,234.5 proves that the other mark groups thousands.
    if doubtful and mark not in _proven_marks(c for c in own + beside if OTHER_MARK[mark] in c):
        message = 'could have a decimal mark or a thousands separator. Set `decimal` to "." or ",".'
        raise fault(column, column.tolist().index(doubtful[0]), message)
    return mark


def _proven_marks(texts: Iterable[str]) -> Counter[str]:
    """How many are numbers only with the one decimal mark, and with the other."""
    fitting = ([mark for mark in NUMBER if NUMBER[mark].fullmatch(text)] for text in texts)
    return Counter(marks[0] for marks in fitting if len(marks) == 1)
