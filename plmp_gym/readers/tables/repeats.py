"""Tables with several rows for each time: keeping those of `where`, and advising on it."""

import re
from collections.abc import Callable, Collection

import numpy as np

from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import names_hours, names_periods
from plmp_gym.readers.tables.numerals import is_number, whole_number
from plmp_gym.readers.tables.sheet import Cell, cell_at, name_key, quote, to_cell, toml_value
from plmp_gym.readers.tables.table import Table
from plmp_gym.readers.tables.timestamps import DAY, HOUR, Stamps, split_stamp

ID_NAME = re.compile(r"id\b|ean|node|bus|meter|customer|number|\bn[or]\b", re.IGNORECASE)


def row_filter(table: Table, entry: Entry) -> Callable[[list[Cell]], bool]:
    """The test of whether a row has the values of `where`."""
    tests = [(table.header.find(name), _keys(value)) for name, value in entry.where.items()]
    return lambda cells: all(_key(cell_at(cells, index)) in keys for index, keys in tests)


def _keys(value: object) -> set[str]:
    return {_key(to_cell(each)) for each in (value if isinstance(value, list) else [value])}


def _key(cell: Cell) -> str:
    """Neither letter case nor spacing counts, and 7 is 7.0 and 007."""
    number = whole_number(cell)
    return name_key(cell) if number is None else str(number)


def no_row_left(table: Table, entry: Entry) -> PLMPError:
    cure = "Each value occurs, but not in one row."
    for name, value in entry.where.items():
        index = table.header.find(name)
        found = dict.fromkeys(cell_at(cells, index) for _, cells in table.header.rows_below())
        if _keys(value).isdisjoint(map(_key, found)):
            cure = suggest(value, [str(cell) for cell in found if cell != ""])
    return PLMPError(f"{table.name}: no row fits `where = {toml_value(entry.where)}`. {cure}")


def refuse_repeats(table: Table, stamps: Stamps, values: Collection[int], entry: Entry) -> None:
    """Refuse more duplicate times than a slip or a clock change makes, and name what differs."""
    times, counts = np.unique(stamps.times, return_counts=True)
    repeated = times[counts > 1]
    if len(np.unique(repeated % DAY // HOUR)) < 4 and 2 * len(repeated) < len(times):
        return
    rows = np.flatnonzero(stamps.times == repeated[0]).tolist()
    lines = {stamps.column.lines[row][1] for row in rows}
    twins = [cells for line, cells in table.header.rows_below() if line in lines]
    where, choices = dict(entry.where), ""
    for index in _labels(table, twins[0], [*values, table.time, table.clock]):
        cells = list(dict.fromkeys(cell_at(cells, index) for cells in twins))
        if len(cells) > 1:
            name = table.header.names[index]
            where[name] = cells[0]
            seen = dict.fromkeys([*cells, *(cell_at(row, index) for row in table.sample)])
            choices += f" Column {name!r} tells them apart, with {shortlist(map(quote, seen))}."
            twins = [twin for twin in twins if cell_at(twin, index) == cells[0]]
    cure = (
        f"Choose the rows to keep {IN_ENTRY}, as with `where = {toml_value(where)}`."
        if choices
        else "Keep one row for each time, or set `time_column` to all columns that make the time."
    )
    if choices and not stamps.seconds.any():  # `where` would keep one value for each whole day.
        cure = f"If that is the time of day, name it beside the date in `time_column`. Else: {cure}"
    raise stamps.column.fault(
        rows[1],
        f"{stamps.column.quote(rows[1])} is a duplicate of {stamps.column.cite(rows[0], rows[1])}, "
        f"and {len(repeated):,} times have several rows.{choices} {cure}",
    )


def _labels(table: Table, row: list[Cell], taken: Collection[int | None]) -> list[int]:
    """The columns that may say what a row is about: those of text first, then those of IDs."""
    texts, ids = [], []
    for index, name in enumerate(table.header.names):
        cell = cell_at(row, index)
        if not name or index in taken or names_hours(name) or names_periods(name):
            continue
        if not is_number(cell):
            texts += [] if split_stamp(cell) else [index]
        elif ID_NAME.search(name) and whole_number(cell) is not None:
            ids.append(index)
    return texts + ids
