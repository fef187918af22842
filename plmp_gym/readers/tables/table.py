"""Finding the table in a sheet: its header, its time column and its first data rows."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from statistics import mode

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.numerals import is_missing, is_number
from plmp_gym.readers.tables.sheet import Cell, Row, Sheet, cell_at, name_key
from plmp_gym.readers.tables.timestamps import CLOCK, split_stamp

HEADER_ROWS = 5
"""How far above the data the names may be, over rows of units and the like."""

TIME_NAME = re.compile(r"time|date|datum|zeit|epoch|unix|stamp|fecha|yyyymm|mtu", re.IGNORECASE)
CLOCK_NAME = re.compile(
    r"(hour|hr|he|stunde|heure|hora|time|zeit|uhrzeit)( (end|begin|start)\w*| of day)?( ?\(.*)?"
)
# The short words count only at either end of a name: not in "converted to UTC".
END_NAME = re.compile(r"\b(end(e|ing|time|date)?|bis|until)\b|^(to|he|fin)\b|\b(to|fin)$")
START_NAME = re.compile(r"start|begin|anfang|début|\b(von|from)\b")


class NoTableError(PLMPError):
    """A sheet has no time series, which is no fault if another sheet of the workbook has."""


@dataclass(frozen=True)
class Header:
    """A sheet's row of names."""

    sheet: Sheet
    line: int
    names: list[str]

    def rows_below(self) -> Iterator[Row]:
        return (row for row in self.sheet.rows() if row[0] > self.line)

    def check_width(self, line: int, cells: list[Cell]) -> None:
        """In a text file, a separator too many or too few moves values to the wrong column."""
        if not self.sheet.separator or len(cells) == len(self.names):
            return
        named = max((index + 1 for index, name in enumerate(self.names) if name), default=0)
        too_long = len(cells) > len(self.names) and any(cells[named:])
        if too_long or len(cells) < named:
            raise PLMPError(
                f"{self.sheet.place(line)}: there are {len(cells)} cells under the {named} "
                f"columns of line {self.line}. Give each column one cell, and put quotes around "
                f"a cell that contains {self.sheet.separator!r}."
            )


@dataclass(frozen=True)
class Table:
    """A time series, located but not yet read. Columns are known by their index."""

    header: Header
    time: int
    clock: int | None
    """The column with the time of day, for when the time column has only dates."""
    profiles: dict[int, str]
    """The named columns that hold no times."""
    sample: list[list[Cell]]
    """The first data rows."""
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.header.sheet.name

    def sample_cells(self) -> list[Cell]:
        return [cell_at(cells, index) for cells in self.sample for index in self.profiles]

    def numeric_names(self) -> list[str]:
        return [name for index, name in self.profiles.items() if self._is_numeric(index)]

    def _is_numeric(self, index: int) -> bool:
        cells = [cell for row in self.sample if not is_missing(cell := cell_at(row, index))]
        return 2 * sum(map(is_number, cells)) > len(cells)


def find_table(sheet: Sheet, wanted: Collection[str], time_format: str | None) -> Table:
    """Locate the time series. The `wanted` names help to tell the header from its neighbours."""
    head = sheet.head()
    times = _time_columns(head, time_format)
    data = _data_rows(head, times[0], time_format) if times else []
    if not data:
        raise NoTableError(
            f"{sheet.name}: found no rows with a time stamp. A table needs a header, then a row "
            "for each time, written like 2025-06-02 13:45. For other spellings set `time_format`, "
            'and if the times are plain numbers, name their column "time".'
        )
    header = _find_header(sheet, [row for row in head if row[0] < data[0][0]], data, times, wanted)
    sample = [cells for _, cells in data]
    names = dict(enumerate(header.names))
    clocks = [i for i in names if i not in times and _is_clock_column(names[i], i, sample)]
    time, *others = _starts(times, names)
    notes = [
        f"{sheet.name}: times are taken from column {names.get(time, '')!r}, "
        f"not from {names.get(other, '')!r}."
        for other in others
    ]
    profiles = {i: name for i, name in names.items() if name and i not in times + clocks}
    clock = _starts(clocks, names)[0] if clocks else None
    return Table(header, time, clock, profiles, sample, tuple(notes))


def names_ends(name: str) -> bool:
    """Whether a time column's name says that it holds the ends of intervals."""
    return bool(END_NAME.search(_words(name))) and not names_starts(name)


def names_starts(name: str) -> bool:
    return bool(START_NAME.search(_words(name)))


def _words(name: str) -> str:
    """A name as words in lower case, also if it is in snake_case or CamelCase."""
    return name_key(re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name))


def _starts(columns: list[int], names: dict[int, str]) -> list[int]:
    """Of columns with times, those that aren't the ends of intervals, if there are any."""
    return [index for index in columns if not names_ends(names.get(index, ""))] or columns


def _time_columns(head: list[Row], time_format: str | None) -> list[int]:
    """The columns that are mostly time stamps. Plain numbers count only under a fitting name."""
    written: Counter[int] = Counter()
    counted: Counter[int] = Counter()
    named = set()
    for _, cells in head:
        for index, cell in enumerate(cells):
            if is_number(cell):
                counted[index] += index in named and bool(split_stamp(cell, time_format))
            elif split_stamp(cell, time_format):
                written[index] += 1
            elif TIME_NAME.search(str(cell)):
                named.add(index)
    most = max([*written.values(), *counted.values()], default=0)
    found = [sorted(i for i in kind if 2 * kind[i] > most) for kind in (written, counted)]
    return found[0] or found[1]


def _data_rows(head: list[Row], time: int, time_format: str | None) -> list[Row]:
    """The rows with a time stamp, but for a date among the titles."""
    stamped = [bool(split_stamp(cell_at(cells, time), time_format)) for _, cells in head]
    for first, (_, cells) in enumerate(head):
        starts_a_run = sum(stamped[first : first + 3]) == 3
        if starts_a_run or (stamped[first] and has_values(cells, time)):
            return [row for index, row in enumerate(head) if index >= first and stamped[index]]
    return []


def has_values(cells: list[Cell], time: int) -> bool:
    return any(is_number(cell) for index, cell in enumerate(cells) if index != time)


def _find_header(
    sheet: Sheet, above: list[Row], data: list[Row], times: list[int], wanted: Collection[str]
) -> Header:
    """Of the rows just above the data, the one that is most like a row of names."""
    if not above:
        raise NoTableError(
            f"{sheet.place(data[0][0])}: the data have no header. Add a row of names above them."
        )
    keys = {name_key(name) for name in wanted}
    width = mode(len(cells) for _, cells in data)

    def likeness(row: Row) -> tuple[int, ...]:
        line, cells = row
        names = {name_key(cell) for i, cell in enumerate(cells[:width]) if i not in times}
        words = [name for name in names if not is_missing(name) and not is_number(name)]
        names_time = bool(TIME_NAME.search(str(cell_at(cells, times[0]))))
        return len(keys & names), len(words), names_time, line

    line, cells = max(above[-HEADER_ROWS:], key=likeness)
    return Header(sheet, line, [str(cell) for cell in cells])


def _is_clock_column(name: str, index: int, sample: list[list[Cell]]) -> bool:
    """Whether a column has times of day. Plain numbers count only under a name like "hour"."""
    texts = [str(cell_at(cells, index)) for cells in sample]
    is_named = CLOCK_NAME.fullmatch(_words(name))
    return 2 * sum(bool((is_named or ":" in t) and CLOCK.fullmatch(t)) for t in texts) > len(texts)
