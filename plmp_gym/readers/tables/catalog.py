"""The columns that a case's `profiles` offer by name: those of its tables, and derived ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import Entry, ProfileSettings
from plmp_gym.readers.tables.formats import read_frame, read_sheets
from plmp_gym.readers.tables.reshape import join_time_parts, unfold_days
from plmp_gym.readers.tables.sheet import Cell, name_key
from plmp_gym.readers.tables.table import NoTableError, Table, find_table


@dataclass(frozen=True, eq=False)
class TableGroup:
    """Tables that follow each other in time, one from each file. The first gives the names."""

    entry: Entry
    number: int
    """The entry's place in `profiles`, from 0."""
    tables: tuple[Table, ...]

    @property
    def name(self) -> str:
        first, *rest = self.tables
        return first.sheet.name + (f" and {len(rest)} more" if rest else "")

    @cached_property
    def offers(self) -> list["Offer"]:
        """The derived columns whose terms are all here, and the own ones that they don't hide."""
        table = self.tables[0]
        own = set(map(name_key, table.profiles.values()))
        derived = {
            name: {table.find(term): weight for term, weight in terms.items()}
            for name, terms in self.entry.derive.items()
            if own >= set(map(name_key, terms))
        }
        hidden = set(map(name_key, derived))
        prefix = self.entry.prefix
        offers = [Offer(self, prefix + name, terms, None) for name, terms in derived.items()]
        for index, name in table.profiles.items():
            if name_key(name) not in hidden:
                offers.append(Offer(self, prefix + name, {index: 1}, index))
        return offers


@dataclass(frozen=True, eq=False)
class Offer:
    """A column under the name that the case calls it."""

    group: TableGroup
    name: str
    terms: dict[int, float]
    """The table's own columns that make it up, with their weights."""
    index: int | None
    """None for one of `derive`."""

    @property
    def first_cells(self) -> list[Cell]:
        """Those of `Table.numeric_columns`, and none if it holds no numbers."""
        columns = self.group.tables[0].numeric_columns
        return [cell for term in self.terms for cell in columns.get(term, [])]


def find_groups(settings: ProfileSettings, wanted: Sequence[str] = ()) -> list[TableGroup]:
    """A group for each entry, or for each sheet of its workbooks. `wanted` tells the headers."""
    groups = []
    for number, entry in enumerate(settings.profiles):
        entry = entry.with_defaults(settings)
        names = [name.removeprefix(entry.prefix) for name in wanted]
        names += [term for terms in entry.derive.values() for term in terms]
        by_file = [list(find_tables(file, entry, names, number)) for file in entry.file]
        if len(set(map(len, by_file))) > 1:
            raise PLMPError(
                f"{by_file[0][0].sheet.name}: give all files of `file` the same sheets."
            )
        own = [TableGroup(entry, number, tables) for tables in zip(*by_file, strict=True)]
        _check_derived(entry, own)
        groups += own
    return groups


def find_tables(file: object, entry: Entry, wanted: Sequence[str], number: int) -> Iterator[Table]:
    """A workbook's sheets with a time series each count as a table, and it must have one."""
    if isinstance(file, Source):
        sheets = read_sheets(file, entry)
    else:  # DataFrames have no names, so messages count them.
        sheets = [read_frame(file, f"{type(file).__name__} {number + 1}")]
    failures = []
    for sheet in sheets:
        try:
            table = find_table(*join_time_parts(sheet, entry), wanted)
            yield unfold_days(table, wanted, entry.time_format)
        except NoTableError as error:
            failures.append(error)
    if len(failures) == len(sheets):
        raise failures[0]


def _check_derived(entry: Entry, groups: list[TableGroup]) -> None:
    """Each column of `derive` needs one sheet that has all of its terms."""
    made = {each.name: each.terms for g in groups for each in g.offers if each.index is None}
    known = [name for group in groups for name in group.tables[0].profiles.values()]
    for name, terms in entry.derive.items():
        if len(made.get(entry.prefix + name, ())) < len(terms):
            absent = [term for term in terms if name_key(term) not in map(name_key, known)]
            need = (
                f"{absent[0]!r}. {suggest(absent[0], known)}"
                if absent
                else "one sheet's columns, each once."
            )
            raise PLMPError(f"{groups[0].name}: {name!r} in `derive` needs {need}")


def locate(names: Sequence[str], groups: list[TableGroup]) -> dict[str, Offer]:
    """The column of each name. An exact spelling goes first."""
    by_key: dict[str, list[Offer]] = {}
    for group in groups:
        for offer in group.offers:
            by_key.setdefault(name_key(offer.name), []).append(offer)
    if unknown := [name for name in names if name_key(name) not in by_key]:
        known = [offer.name for offers in by_key.values() for offer in offers]
        places = "; ".join(group.tables[0].place for group in groups)
        faults = [f"no column {name!r}. {suggest(name, known)}" for name in unknown[:5]]
        if not known:
            raise PLMPError(f"{places}: no column has a name. Add a header, or set `separator`.")
        hint = "" if "".join(known).isascii() else " If the names look garbled, set `encoding`."
        raise PLMPError(f"{places}: there is {' There is '.join(faults)}{hint}")
    located = {}
    for name in names:
        similar = by_key[name_key(name)]
        located[name], *rivals = [offer for offer in similar if offer.name == name] or similar
        if rivals:
            raise _used_twice(located[name], rivals[0])
    return located


def _used_twice(first: Offer, second: Offer) -> PLMPError:
    both = " and ".join(
        f"{'`derive`' if each.index is None else f'column {each.index + 1}'} of {each.group.name}"
        for each in (first, second)
    )
    cure = "Rename one."
    if first.group.entry is not second.group.entry:
        cure = (
            "If the tables follow each other in time, list both in the `file` of one entry of "
            '`profiles`, as in `{ file = ["a.csv", "b.csv"] }`. If not, give one a `prefix`.'
        )
    return PLMPError(f"The name {first.name!r} is used twice: for {both}. {cure}")
