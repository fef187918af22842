"""The columns that a case's `profiles` offer by name: those of its tables, and derived ones."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.formats import read_frame, read_sheets
from plmp_gym.readers.tables.names import per_mwh_factor
from plmp_gym.readers.tables.numerals import is_missing, is_number
from plmp_gym.readers.tables.reshape import join_time_parts, unfold_days
from plmp_gym.readers.tables.sheet import Cell, Column, Sheet, cell_at, name_key, toml_value
from plmp_gym.readers.tables.table import NoTableError, Table, find_table
from plmp_gym.readers.tables.timestamps import check_time_format


@dataclass(frozen=True, eq=False)
class TableGroup:
    """Tables that follow each other in time, one from each file of an entry.

    The first gives the names of the columns.
    """

    entry: Entry
    tables: tuple[Table, ...]

    @property
    def name(self) -> str:
        first, *rest = self.tables
        return first.name + (f" and {len(rest)} more" if rest else "")

    @cached_property
    def derived(self) -> dict[int, tuple[str, dict[int, float]]]:
        """The name and weights of each column of `derive` that is here, under a negative index."""
        table = self.tables[0]
        own = set(map(name_key, table.profiles.values()))
        return {
            -number: (name, {table.header.find(term): weight for term, weight in terms.items()})
            for number, (name, terms) in enumerate(self.entry.derive.items(), start=1)
            if own >= set(map(name_key, terms))
        }

    @cached_property
    def profiles(self) -> dict[int, str]:
        """The columns by the names that the case calls them. A derived one hides its namesake."""
        names = {index: name for index, (name, _) in self.derived.items()}
        hidden = set(map(name_key, names.values()))
        own = self.tables[0].profiles
        names |= {index: name for index, name in own.items() if name_key(name) not in hidden}
        return {index: self.entry.prefix + name for index, name in names.items()}

    def terms(self, index: int) -> dict[int, float]:
        """The table's own columns that make up a column, with their weights."""
        return self.derived[index][1] if index < 0 else {index: 1}

    def numeric_columns(self) -> dict[str, list[Cell]]:
        """As `Table.numeric_columns`, but by the names of `profiles`."""
        table = self.tables[0]
        own = table.numeric_columns()
        columns = {}
        for index, name in self.profiles.items():
            terms = [own.get(table.profiles[term], []) for term in self.terms(index)]
            if any(terms):
                columns[name] = [cell for cells in terms for cell in cells]
        return columns


def find_groups(entries: Sequence[Entry], wanted: Sequence[str]) -> list[TableGroup]:
    """A group for each entry, or for each sheet of its workbooks. `wanted` tells the headers."""
    if not entries:
        raise PLMPError("`profiles` names no table. Give at least one.")
    file_numbers = count(1)  # DataFrames have no names, so messages count them.
    return [group for entry in entries for group in _entry_groups(entry, wanted, file_numbers)]


def _entry_groups(
    entry: Entry, wanted: Sequence[str], file_numbers: Iterator[int]
) -> list[TableGroup]:
    if entry.time_format is not None:
        check_time_format(entry.time_format)
    names = [name.removeprefix(entry.prefix) for name in wanted if name.startswith(entry.prefix)]
    names += [term for terms in entry.derive.values() for term in terms]
    tables_by_file = []
    for file, number in zip(entry.file, file_numbers, strict=False):
        if isinstance(file, Source):
            sheets = read_sheets(file, entry.encoding)
        else:
            sheets = [read_frame(file, f"{type(file).__name__} {number}")]
        tables_by_file.append(_tables_in(sheets, names, entry))
    for tables in tables_by_file:
        if len(tables) != len(tables_by_file[0]):
            raise PLMPError(
                f"{tables[0].name}: the files of one `file` must have the same sheets, but this "
                f"has {len(tables)} with times, and the first has {len(tables_by_file[0])}."
            )
    groups = [TableGroup(entry, tables) for tables in zip(*tables_by_file, strict=True)]
    _check_derived(entry, groups)
    return groups


def _check_derived(entry: Entry, groups: list[TableGroup]) -> None:
    """Each column of `derive` needs one sheet that has all of its terms."""
    made = {name: weights for group in groups for name, weights in group.derived.values()}
    known = [name for group in groups for name in group.tables[0].profiles.values()]
    for name, terms in entry.derive.items():
        if len(made.get(name, ())) == len(terms):
            continue
        absent = [term for term in terms if name_key(term) not in map(name_key, known)]
        fault = "needs columns of one sheet, and each of them once."
        if absent:
            cure = suggest(absent[0], known) if known else "Add it to the table."
            fault = f"needs {absent[0]!r}, which is no column. {cure}"
        raise PLMPError(f"{groups[0].name}: {name!r} in `derive` {fault}")


def _tables_in(sheets: list[Sheet], wanted: Sequence[str], entry: Entry) -> list[Table]:
    """A workbook's sheets with a time series each count as a table, and it must have one."""
    tables = []
    failures = []
    for sheet in sheets:
        try:
            table = find_table(*join_time_parts(sheet, entry), wanted)
        except NoTableError as error:
            failures.append(error)
        else:
            tables.append(unfold_days(table, wanted, entry.time_format))
    if not tables:
        raise failures[0]
    return tables


def locate(names: Sequence[str], groups: list[TableGroup]) -> list[dict[str, int]]:
    """For each group, the names that it has, with their columns. An exact spelling goes first."""
    places_by_key: dict[str, list[tuple[TableGroup, int]]] = {}
    for group in groups:
        for index, name in group.profiles.items():
            places_by_key.setdefault(name_key(name), []).append((group, index))
    located: dict[TableGroup, dict[str, int]] = {group: {} for group in groups}
    for name in names:
        similar = places_by_key.get(name_key(name))
        if not similar:
            raise _unknown_column(name, groups)
        exact = [(group, index) for group, index in similar if group.profiles[index] == name]
        places = exact or similar
        if len(places) > 1:
            raise _used_twice(name, places[:2])
        [(group, index)] = places
        located[group][name] = index
    return list(located.values())


def _used_twice(name: str, places: list[tuple[TableGroup, int]]) -> PLMPError:
    both = " and ".join(
        f"{'`derive`' if index < 0 else f'column {index + 1}'} of {group.name}"
        for group, index in places
    )
    cure = "Rename one."
    if places[0][0].entry is not places[1][0].entry:
        cure = (
            "If the tables follow each other in time, list both in the `file` of one entry of "
            '`profiles`, as in `{ file = ["a.csv", "b.csv"] }`. If not, give one a `prefix`.'
        )
    return PLMPError(f"The name {name!r} is used twice: for {both}. {cure}")


def _unknown_column(name: str, groups: list[TableGroup]) -> PLMPError:
    known = [each for group in groups for each in group.profiles.values()]
    cure = suggest(name, known) if known else "Put the names in the row above the data."
    if not "".join(known).isascii():
        cure += " If the names look garbled, set `encoding`."
    headers = (group.tables[0].header for group in groups)
    places = "; ".join(header.sheet.place(header.line) for header in headers)
    return PLMPError(f"{places}: there is no column {name!r}. {cure}")


def weighted_sum(
    name: str, terms: list[Column], numbers: FloatArray, weights: list[float], *, is_register: bool
) -> tuple[Column, FloatArray]:
    """A derived column and its numbers, [row], from those of its terms, [row, term].

    An empty cell counts as 0 where another term has a value. A register has no such zeros, since
    an empty count is a lost reading.
    """
    missing = np.isnan(numbers)
    sums = np.nan_to_num(numbers) @ np.array(weights, float)
    is_gap = missing.any(axis=1) if is_register else missing.all(axis=1)
    sums[is_gap] = np.nan
    cells = ["" if np.isnan(total) else total for total in sums.tolist()]
    return replace(terms[0], name=name, cells=cells), sums


def price_unit_notes(table: Table, index: int) -> list[str]:
    """A note if a column's heading says that it is a price in another unit than per MWh."""
    factor = per_mwh_factor(table.heading(index))
    if factor == 1:
        return []
    name = table.profiles[index]
    return [
        f"{table.name}, column {name!r}: its heading speaks of kWh or cents, but prices are taken "
        f"per MWh. To convert it, set {_derive_key('price', {name: factor})} {IN_ENTRY}, and use "
        'the column "price".'
    ]


def tariff_advice(table: Table, index: int) -> str:
    """Advice on a column with gaps, if others have values only where it has none. Else empty.

    That is how meters export the energy of day and night tariffs.
    """
    if _filled_in(table.sample, index):
        others = _empty_beside(index, table.sparse_columns, table.sample)
    else:
        others = list(table.profiles)
    if not others:  # As in nearly all tables, which so are not read again.
        return ""
    others = _empty_beside(index, others, _stamped_rows(table))
    names = [table.profiles[other] for other in others if _filled_in(_stamped_rows(table), other)]
    if not names:
        return ""
    weights = dict.fromkeys([table.profiles[index], *names], 1)
    return (
        f"Column {names[0]!r} has values only where this one has none. If they are parts of one "
        f"quantity, as with day and night tariffs, set {_derive_key('total', weights)} {IN_ENTRY}, "
        'and use the column "total". If an empty cell means 0, give the others a weight of 0.'
    )


def _stamped_rows(table: Table) -> Iterator[list[Cell]]:
    """Without totals, in which all tariffs have a value."""
    rows = (cells for _, cells in table.header.rows_below())
    return (cells for cells in rows if re.search(r"\d", str(cell_at(cells, table.time))))


def _filled_in(rows: Iterable[list[Cell]], index: int) -> bool:
    return any(is_number(cell_at(cells, index)) for cells in rows)


def _empty_beside(index: int, others: list[int], rows: Iterable[list[Cell]]) -> list[int]:
    """Those of the other columns that are empty in all rows in which this one has a number."""
    for cells in rows:
        if not others:
            break
        if is_number(cell_at(cells, index)):
            others = [other for other in others if is_missing(cell_at(cells, other))]
    return others


def _derive_key(name: str, weights: Mapping[str, float]) -> str:
    return f"`derive = {toml_value({name: weights})}`"
