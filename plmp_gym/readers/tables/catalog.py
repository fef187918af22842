"""The tables in a case's `profiles`, and which of them has a name."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.dates import check_time_format
from plmp_gym.readers.tables.day_rows import unfold_days
from plmp_gym.readers.tables.delimited import read_delimited
from plmp_gym.readers.tables.entry import Entry
from plmp_gym.readers.tables.frames import PARQUET_SIGNATURE, read_frame, read_parquet
from plmp_gym.readers.tables.sheet import Cell, Sheet, name_key
from plmp_gym.readers.tables.table import NoTableError, Table, find_table
from plmp_gym.readers.tables.time_parts import join_time_parts
from plmp_gym.readers.tables.workbook import ZIP_SIGNATURE, read_workbook


@dataclass(frozen=True, eq=False)
class Chain:
    """A table from each file of an entry. The first gives the names."""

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


def read_sheets(source: Source, encoding: str | None) -> list[Sheet]:
    """The contents, not the suffix, tell a file's kind."""
    if source.data.startswith(ZIP_SIGNATURE):
        return read_workbook(source)
    if source.data.startswith(PARQUET_SIGNATURE):
        return [read_parquet(source)]
    return [read_delimited(source, encoding)]


def find_chains(entries: Sequence[Entry], wanted: Sequence[str]) -> list[Chain]:
    if not entries:
        raise PLMPError("`profiles` names no table. Give at least one.")
    chains, numbers = [], count(1)
    for entry in entries:
        if entry.time_format is not None:
            check_time_format(entry.time_format)
        own = [name.removeprefix(entry.prefix) for name in wanted if name.startswith(entry.prefix)]
        own += [term for terms in entry.derive.values() for term in terms]
        files = []
        for file, number in zip(entry.file, numbers, strict=False):
            if isinstance(file, Source):
                sheets = read_sheets(file, entry.encoding)
            else:
                sheets = [read_frame(file, f"{type(file).__name__} {number}")]
            files.append(_tables_in(sheets, own, entry))
        if uneven := [tables for tables in files if len(tables) != len(files[0])]:
            raise PLMPError(
                f"{uneven[0][0].name}: the files of one `file` must have the same sheets, but this "
                f"has {len(uneven[0])} with times, and the first has {len(files[0])}."
            )
        sheet_chains = [Chain(entry, tables) for tables in zip(*files, strict=True)]
        _check_derived(entry, sheet_chains)
        chains += sheet_chains
    return chains


def _check_derived(entry: Entry, chains: list[Chain]) -> None:
    """Each column of `derive` needs one sheet that has all of its terms."""
    made = {name: weights for chain in chains for name, weights in chain.derived.values()}
    known = [name for chain in chains for name in chain.tables[0].profiles.values()]
    for name, terms in entry.derive.items():
        if len(made.get(name, ())) == len(terms):
            continue
        absent = [term for term in terms if name_key(term) not in map(name_key, known)]
        fault = "needs columns of one sheet, and each of them once."
        if absent:
            fault = f"needs {absent[0]!r}, which is no column. {suggest(absent[0], known)}"
        raise PLMPError(f"{chains[0].name}: {name!r} in `derive` {fault}")


def _tables_in(sheets: list[Sheet], wanted: Sequence[str], entry: Entry) -> list[Table]:
    """A workbook's sheets with a time series each count as a table, and it must have one."""
    tables, failures = [], []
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


def locate(names: Sequence[str], chains: list[Chain]) -> list[dict[str, int]]:
    """For each chain, the names that it has, with their columns. An exact spelling goes first."""
    profiles = [chain.profiles for chain in chains]
    offers: dict[str, list[tuple[int, int]]] = {}
    for number, columns in enumerate(profiles):
        for index, name in columns.items():
            offers.setdefault(name_key(name), []).append((number, index))
    located: list[dict[str, int]] = [{} for _ in chains]
    for name in names:
        places = offers.get(name_key(name), [])
        if not places:
            raise _unknown_column(name, chains)
        places = [(n, i) for n, i in places if profiles[n][i] == name] or places
        if len(places) > 1:
            raise _used_twice(name, [(chains[n], i) for n, i in places[:2]])
        [(number, index)] = places
        located[number][name] = index
    return located


def _used_twice(name: str, places: list[tuple[Chain, int]]) -> PLMPError:
    both = " and ".join(
        f"{'`derive`' if index < 0 else f'column {index + 1}'} of {chain.name}"
        for chain, index in places
    )
    cure = "Rename one."
    if places[0][0].entry is not places[1][0].entry:
        cure = (
            "If the tables follow each other in time, list both in the `file` of one entry of "
            '`profiles`, as in `{ file = ["a.csv", "b.csv"] }`. If not, give one a `prefix`.'
        )
    return PLMPError(f"The name {name!r} is used twice: for {both}. {cure}")


def _unknown_column(name: str, chains: list[Chain]) -> PLMPError:
    known = [offer for chain in chains for offer in chain.profiles.values()]
    cure = suggest(name, known) if known else "Put the names in the row above the data."
    if not "".join(known).isascii():
        cure += " If the names look garbled, set `encoding`."
    headers = (chain.tables[0].header for chain in chains)
    places = "; ".join(header.sheet.place(header.line) for header in headers)
    return PLMPError(f"{places}: there is no column {name!r}. {cure}")
