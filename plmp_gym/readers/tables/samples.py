"""One column of numbers from a table that needs no times, such as measured forecast errors."""

import re

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.body import is_remark
from plmp_gym.readers.tables.formats import read_sheets
from plmp_gym.readers.tables.numerals import Neighbours, is_missing, is_number, parse_numbers
from plmp_gym.readers.tables.sheet import Cell, Column, Row, Sheet, cell_at, name_key, quote
from plmp_gym.readers.tables.table import Header

LIKE_A_VALUE = re.compile(r"[-+−.,]*(\d|inf$)|.*\d[.,]\d|nan?$|n/a$|=|#", re.IGNORECASE)
"""A number, or what was meant to be one: not a unit or a footer."""


def read_samples(
    table: Source, column: str, *, decimal: str | None = None, encoding: str | None = None
) -> tuple[FloatArray, list[str]]:
    """The numbers under the name `column`, in the table's order, and notes of what is left out."""
    header, index = _find_column(table, column, encoding)
    sheet = header.sheet
    rows = _value_rows(header, index)
    if not rows:
        raise PLMPError(f"{sheet.place(header.line)}: column {column!r} has no numbers. Add some.")
    lines = [line for line, _ in rows]
    cells = Column(column, [sheet] * len(rows), lines, [cell for _, cell in rows])
    neighbours = [cell for line, row in sheet.head() if line > header.line for cell in row]
    samples = parse_numbers(cells, decimal, Neighbours(neighbours))
    if (missing := np.isnan(samples)).any():
        raise cells.fault(int(missing.argmax()), "the value is missing. Add it or delete the row.")
    return samples, [*_empty_notes(header, index, cells), *_text_notes(header, index, cells)]


def _find_column(source: Source, name: str, encoding: str | None) -> tuple[Header, int]:
    """The header is the first row of a sheet that has the name."""
    heads = [(sheet, sheet.head()) for sheet in read_sheets(source, encoding)]
    found = [place for sheet, head in heads for place in _places(sheet, head, name)]
    if not found:
        cells = [cell for _, head in heads for _, row in head for cell in row]
        words = [str(cell) for cell in cells if cell and not LIKE_A_VALUE.match(str(cell))]
        cure = suggest(name, dict.fromkeys(words)) if words else "Add a row of names at the top."
        raise PLMPError(f"{source.path}: there is no column {name!r}. {cure}")
    found = [(header, i) for header, i in found if header.names[i] == name] or found
    if len(found) > 1:
        places = " and ".join(f"{h.sheet.place(h.line)}, column {i + 1}" for h, i in found[:2])
        raise PLMPError(f"The name {name!r} is used twice: in {places}. Rename one.")
    return found[0]


def _places(sheet: Sheet, head: list[Row], name: str) -> list[tuple[Header, int]]:
    key = name_key(name)
    for line, cells in head:
        if indices := [index for index, cell in enumerate(cells) if name_key(cell) == key]:
            header = Header(sheet, line, [str(cell) for cell in cells])
            return [(header, index) for index in indices]
    return []


def _value_rows(header: Header, index: int) -> list[tuple[int, Cell]]:
    """The column's lines and cells, without the units above the values and the footer below."""
    rows = []
    for line, cells in header.rows_below():
        if not is_remark(cells):
            if any(map(is_number, cells)):
                header.check_width(line, cells)
            rows.append((line, cell_at(cells, index)))
    values = [row for row, (_, cell) in enumerate(rows) if LIKE_A_VALUE.match(str(cell))]
    return rows[values[0] : values[-1] + 1] if values else []


def _empty_notes(header: Header, index: int, kept: Column) -> list[str]:
    """Empty cells around the values are left out, and so are empty rows among them."""
    filled = dict.fromkeys(kept.lines, True)
    for line, cells in header.rows_below():
        filled.setdefault(line, is_remark(cells) or not is_missing(cell_at(cells, index)))
    empty = [line for line, is_filled in filled.items() if not is_filled]
    if sum(map(bool, header.names)) == 1:  # Here, an empty cell is an empty row.
        empty += [line for line in range(header.line + 1, kept.lines[-1]) if line not in filled]
    if not empty:
        return []
    return [
        f"{header.sheet.place(min(empty))}, column {kept.name!r}: the value is missing. "
        f"Rows left out for that: {len(empty)}."
    ]


def _text_notes(header: Header, index: int, kept: Column) -> list[str]:
    """Text around the values is a unit or a footer. With a digit, it may be a mistyped value."""
    first = kept.lines[0]
    last = kept.lines[-1]
    for line, cells in header.rows_below():
        text = str(cell_at(cells, index))
        if not (first <= line <= last or is_remark(cells)) and re.search(r"\d", text):
            place = f"{header.sheet.place(line)}, column {kept.name!r}"
            return [f"{place}: {quote(text)} is no number, and is left out. Correct or delete it."]
    return []
