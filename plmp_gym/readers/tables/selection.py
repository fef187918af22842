"""Which of a table's data rows count: those of `where`, from `start` to `end`, and each once."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from plmp_gym.arrays import IntArray
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import names_hours, names_periods
from plmp_gym.readers.tables.numerals import is_number, whole_number
from plmp_gym.readers.tables.sheet import (
    Cell,
    Column,
    cell_at,
    name_key,
    quote,
    to_cell,
    toml_value,
)
from plmp_gym.readers.tables.table import Table
from plmp_gym.readers.tables.timeline import CLOCK_CHANGE, Lag, find_lag
from plmp_gym.readers.tables.timestamps import DAY, EPOCH, HOUR, Stamps, split_stamp
from plmp_gym.readers.tables.zones import come_twice, find_zone

ID_NAME = re.compile(r"id\b|ean|node|bus|meter|customer|number|\bn[or]\b", re.IGNORECASE)


def row_filter(table: Table, entry: Entry) -> Callable[[list[Cell]], bool]:
    """The test of whether a row has the values of `where`."""
    tests = [(table.header.find(name), _keys(value)) for name, value in entry.where.items()]
    return lambda cells: all(_key(cell_at(cells, index)) in keys for index, keys in tests)


def _keys(value: object) -> set[str]:
    values = value if isinstance(value, list) else [value]
    return {_key(to_cell(each)) for each in values}


def _key(cell: Cell) -> str:
    """Neither letter case nor spacing counts, and 7 is 7.0 and 007."""
    number = whole_number(cell)
    return name_key(cell) if number is None else str(number)


def no_row_left(table: Table, entry: Entry) -> PLMPError:
    """The error for a `where` that no row fits."""
    cure = "Each value occurs, but not in one row."
    for name, value in entry.where.items():
        index = table.header.find(name)
        found = dict.fromkeys(cell_at(cells, index) for _, cells in table.header.rows_below())
        if _keys(value).isdisjoint(map(_key, found)):
            cure = suggest(value, [str(cell) for cell in found if cell != ""])
    return PLMPError(f"{table.name}: no row fits `where = {toml_value(entry.where)}`. {cure}")


def select_period(stamps: Stamps, entry: Entry) -> tuple[Stamps, IntArray, list[str]]:
    """The stamps, the rows whose intervals begin from `start` on and before `end`, and notes.

    Whether stamps are starts or ends is judged first and kept in the result, since the cut would
    hide the signs of it.
    """
    lag = find_lag(stamps, entry) if np.ptp(stamps.times) else Lag(0, stamps.edge)
    # A register's counts at `start` and at `end` belong to the first and the last interval.
    earliest = 0 if entry.cumulative else lag.seconds
    too_late = 1 if entry.cumulative else lag.seconds
    kept = np.ones(len(stamps.wall), bool)
    if entry.start:
        kept &= _seconds_after(entry.start, stamps, entry) >= earliest
    if entry.end:
        kept &= _seconds_after(entry.end, stamps, entry) < too_late
    notes = list(lag.notes) if lag.edge else []  # Those on stamps inside their step come again.
    return replace(stamps, edge=lag.edge), np.flatnonzero(kept), notes


def _seconds_after(moment: datetime, stamps: Stamps, entry: Entry) -> IntArray:
    """[row] How long after a moment each stamp is. Without an offset, it is on their clock."""
    if moment.tzinfo is not None:
        if not np.isnan(stamps.offsets).any():
            return stamps.times - round(moment.timestamp())
        if entry.timezone is None:
            raise PLMPError(
                f"{stamps.column.sheet.name}: its times have no UTC offset, but {moment} in "
                "`start` or `end` has one. Leave that out, or set `timezone`."
            )
        moment = moment.astimezone(find_zone(entry.timezone)).replace(tzinfo=None)
    return stamps.wall - round((moment - EPOCH).total_seconds())


def select_first_copies(
    table: Table, stamps: Stamps, columns: dict[int, Column], entry: Entry
) -> tuple[IntArray, list[str]]:
    """The rows that repeat no earlier one in time and values, as a second download would.

    Raises a `PLMPError` if many times are left with several rows.
    """
    rows = np.arange(len(stamps.wall))
    shared = _sharing_a_time(stamps)
    if not shared.size:
        return rows, []
    copies = _copies(stamps, shared, list(columns.values()), entry)
    kept = np.delete(rows, copies)
    conflicts = kept[_sharing_a_time(stamps.take(kept))]
    if conflicts.size and _are_many(stamps):
        twins = np.flatnonzero(stamps.times == stamps.times[conflicts].min())
        choices, where = _telling_columns(table, stamps, twins, columns, entry)
        if choices:
            raise _duplicate_error(stamps, twins, choices, where)
        if _are_many(stamps.take(kept)):
            raise _duplicate_error(stamps, np.intersect1d(twins, kept), choices, where)
    if not copies:
        return kept, []
    note = (
        f"{stamps.column.place(min(copies))}: it repeats the time and the values of an earlier "
        f"row. Such rows count once, and {len(copies):,} are left out."
    )
    is_naive = entry.timezone is None and np.isnan(stamps.offsets).all()
    if is_naive and np.ptp(stamps.wall[copies] % DAY) < HOUR:
        note += f" {CLOCK_CHANGE}"
    return kept, [note]


def _sharing_a_time(stamps: Stamps) -> IntArray:
    """The rows whose time another row has too."""
    _, which, counts = np.unique(stamps.times, return_inverse=True, return_counts=True)
    return np.flatnonzero(counts[which] > 1)


def _copies(stamps: Stamps, rows: IntArray, columns: Sequence[Column], entry: Entry) -> list[int]:
    """Those of the rows that are like an earlier one, but for a clock change's second pass."""
    same_stamp: dict[tuple[int, int, int, bool], list[int]] = defaultdict(list)
    may_repeat = come_twice(stamps.take(rows), entry.timezone)
    for row, is_twice in zip(rows.tolist(), may_repeat.tolist(), strict=True):
        # Not by `times`, in which hour 24 of a day with 25 is the next day's midnight.
        same_stamp[stamps.midnights[row], stamps.seconds[row], stamps.times[row], is_twice] += [row]
    copies = []
    for (*_, is_twice), twins in same_stamp.items():
        originals: dict[tuple[Cell, ...], int] = {}
        for row in twins:
            originals.setdefault(tuple(column.cells[row] for column in columns), row)
        kept = set(twins[:2] if is_twice and len(originals) == 1 else originals.values())
        copies += [row for row in twins if row not in kept]
    return copies


def _repeated_times(stamps: Stamps) -> IntArray:
    return np.unique(stamps.times[_sharing_a_time(stamps)])


def _are_many(stamps: Stamps) -> bool:
    """Whether more times have several rows than a slip or a clock change would make."""
    repeated = _repeated_times(stamps)
    hours = np.unique(repeated % DAY // HOUR)
    return len(hours) >= 4 or 2 * len(repeated) >= len(np.unique(stamps.times))


def _telling_columns(
    table: Table, stamps: Stamps, rows: IntArray, values: Collection[int], entry: Entry
) -> tuple[str, dict[str, object]]:
    """Sentences on the columns that tell these rows apart, and a `where` that keeps the first."""
    lines = {stamps.column.lines[row] for row in rows}
    twins = [cells for line, cells in table.header.rows_below() if line in lines]
    where = dict(entry.where)
    choices = ""
    for index in _label_columns(table, twins[0], [*values, table.time, table.clock]):
        cells = list(dict.fromkeys(cell_at(cells, index) for cells in twins))
        if len(cells) > 1:
            name = table.header.names[index]
            where[name] = cells[0]
            seen = dict.fromkeys([*cells, *(cell_at(row, index) for row in table.sample)])
            choices += f" Column {name!r} tells them apart, with {shortlist(map(quote, seen))}."
            twins = [twin for twin in twins if cell_at(twin, index) == cells[0]]
    return choices, where


def _label_columns(table: Table, row: list[Cell], taken: Collection[int | None]) -> list[int]:
    """The columns that may say what a row is about: those of text first, then those of IDs."""
    texts = []
    ids = []
    for index, name in enumerate(table.header.names):
        cell = cell_at(row, index)
        if not name or index in taken or names_hours(name) or names_periods(name):
            continue
        if not is_number(cell):
            texts += [] if split_stamp(cell) else [index]
        elif ID_NAME.search(name) and whole_number(cell) is not None:
            ids.append(index)
    return texts + ids


def _duplicate_error(
    stamps: Stamps, twins: IntArray, choices: str, where: dict[str, object]
) -> PLMPError:
    cure = (
        f"Choose the rows to keep {IN_ENTRY}, as with `where = {toml_value(where)}`."
        if choices
        else "Keep one row for each time, or set `time_column` to all columns that make the time."
    )
    if choices and not stamps.seconds.any():  # `where` would keep one value for each whole day.
        cure = f"If that is the time of day, name it beside the date in `time_column`. Else: {cure}"
    first, second = twins[:2].tolist()
    return stamps.column.fault(
        second,
        f"{stamps.column.quote(second)} is a duplicate of {stamps.column.cite(first, second)}, "
        f"and {len(_repeated_times(stamps)):,} times have several rows.{choices} {cure}",
    )
