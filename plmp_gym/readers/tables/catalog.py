"""The columns that a case's `profiles` offer by name: those of its tables, and derived ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import Entry, ProfileSettings
from plmp_gym.readers.tables.formats import read_frame, read_sheets
from plmp_gym.readers.tables.numerals import is_number
from plmp_gym.readers.tables.reshape import join_time_parts, unfold_days
from plmp_gym.readers.tables.sheet import Cell, name_key
from plmp_gym.readers.tables.table import HEADER_ROWS, NoTableError, Table, find_table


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

    @property  # A cached one would keep the tables in a reference cycle.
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

    def __str__(self) -> str:
        return f"{self.group.name}, column {self.name!r}"

    @property
    def heading(self) -> str:
        """Its name, and what stands under that in the rows of units."""
        under = self.group.tables[0].below[:HEADER_ROWS].get(self.index, ())
        name = self.name.removeprefix(self.group.entry.prefix)
        return " ".join([name, *(str(cell) for cell in under if not is_number(cell))])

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
            name = by_file[0][0].sheet.name
            raise PLMPError(f"{name}: give all files of `file` the same sheets.")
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
            raise PLMPError(
                f"{groups[0].name}: {name!r} in `derive` needs {shortlist(map(repr, terms))} in "
                f"one table, each once. Choose from {shortlist(known)}."
            )


def locate(names: Sequence[str], groups: list[TableGroup], purpose: str = "") -> dict[str, Offer]:
    """The column of each name. An exact spelling goes first."""
    by_key: dict[str, list[Offer]] = {}
    for group in groups:
        for offer in group.offers:
            by_key.setdefault(name_key(offer.name), []).append(offer)
    known = [offer.name for offers in by_key.values() for offer in offers]
    located = {}
    for name in names:
        if not (similar := by_key.get(name_key(name))):
            places = "; ".join(group.tables[0].place for group in groups)
            cure = suggest(name, known) if known else "Add a header, or set `separator`."
            cure += "" if "".join(known).isascii() else " If names look garbled, set `encoding`."
            raise PLMPError(f"{places}: there is no column {name!r}{purpose}. {cure}")
        located[name], *rivals = [offer for offer in similar if offer.name == name] or similar
        if rivals:
            first, second = (
                f"{'`derive`' if x.index is None else f'column {x.index + 1}'} of {x.group.name}"
                for x in (located[name], rivals[0])
            )
            raise PLMPError(
                f"The name {name!r} is used twice: for {first} and {second}. Rename one. Of two "
                "tables, list both in one entry's `file` if they follow each other in time, and "
                "else give one a `prefix`."
            )
    return located
