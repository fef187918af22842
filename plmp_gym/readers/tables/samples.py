"""One column of numbers from a table that needs no times, such as measured forecast errors."""

import re

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.body import is_remark
from plmp_gym.readers.tables.entry import Reading
from plmp_gym.readers.tables.formats import read_sheets
from plmp_gym.readers.tables.numerals import is_missing, parse_numbers
from plmp_gym.readers.tables.sheet import fault, name_key, place, quote
from plmp_gym.readers.tables.table import Header, has_values, named_header

_LIKE_A_VALUE = re.compile(r"[-+−.,]*(\d|inf$)|.*\d[.,]\d|nan?$|n/a$|=|#", re.IGNORECASE)
"""A number, or what was meant to be one: not a unit or a footer."""


def read_samples(file: Source, name: str, reading: Reading, notes: list[str]) -> FloatArray:
    """The numbers under a name, in the table's order."""
    header = _find_header(file, name, reading)
    rows = header.below.to_numpy()
    is_data = np.array([not is_remark(cells) for cells in rows], bool)
    header.check_widths(is_data & np.array([has_values(cells, -1) for cells in rows], bool))
    column = header.below[header.find(name)].rename(name)[is_data]
    values = np.flatnonzero([bool(_LIKE_A_VALUE.match(str(cell))) for cell in column])
    if not values.size:
        raise PLMPError(f"{header.place}: column {name!r} has no numbers. Add some.")
    kept = column.iloc[values[0] : values[-1] + 1]
    samples = parse_numbers(kept, reading.decimal, header.below, header.sheet.separator)
    if (missing := np.isnan(samples)).any():
        raise fault(kept, int(missing.argmax()), "is a missing value. Add it, or delete the row.")
    # Text around the values is a unit or a footer. With a digit, it may be a mistyped value.
    notes += [
        f"{place(column, row)}, column {name!r}: {quote(cell)} is no number, and is left out."
        for row, cell in enumerate(column)
        if not values[0] <= row <= values[-1] and (is_missing(cell) or re.search(r"\d", cell))
    ][:1]
    return samples


def _find_header(file: Source, name: str, reading: Reading) -> Header:
    """The first row of a sheet that has the name."""
    key = name_key(name)
    sheets = read_sheets(file, reading, name)
    named = [each for each in sheets if any(key in map(name_key, row) for row in each.head())]
    headers = [named_header(sheet, [name]) for sheet in named or sheets[:1]]
    found = [(header, each) for header in headers for each in header.names if name_key(each) == key]
    (header, _), *rivals = [pair for pair in found if pair[1] == name] or found
    if rivals:
        raise PLMPError(f"{rivals[0][0].place}: the name {name!r} is used twice. Rename one.")
    return header
