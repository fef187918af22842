"""Tables with a day in each row, turned into a row for each time."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from plmp_gym.readers.tables.headings import MIDNIGHT, clock_headings
from plmp_gym.readers.tables.numerals import is_missing
from plmp_gym.readers.tables.sheet import HEAD_ROWS, UNNAMED, Row, cell_at, check_size, name_key
from plmp_gym.readers.tables.table import Header, Table
from plmp_gym.readers.tables.timestamps import split_stamp


def unfold_days(table: Table, wanted: Collection[str], time_format: str | None) -> Table:
    """If the headings are times of day, the table of their one column. Any other table as it is."""
    header = table.header
    clocks = clock_headings(header.names)
    splits = (split_stamp(cell_at(cells, table.time), time_format) for cells in table.sample)
    if not clocks or not all(split and MIDNIGHT.fullmatch(split[1]) for split in splits):
        return table
    asked = {name_key(name) for name in wanted}
    if asked & {name_key(name) for name in table.numeric_columns()}:
        note = (
            f"{table.name} seems to have a day in each row, and one of its columns is held for "
            f"the whole day. To follow the times in its header, use the column {UNNAMED!r}."
        )
        return replace(table, notes=(*table.notes, note))
    check_size(table.name, header.sheet.length * len(clocks), 0)
    labels = [index for index in range(len(header.names)) if index not in clocks]
    sheet = replace(header.sheet, stream=partial(_rows, header, labels, clocks))
    names = [*(header.names[index] for index in labels), "period", UNNAMED]
    return replace(
        table,
        header=Header(sheet, header.line, names),
        time=labels.index(table.time),
        clock=len(labels),
        units=(),
        profiles={len(labels) + 1: UNNAMED},
        sample=[cells for _, cells in islice(sheet.rows(), HEAD_ROWS)],
    )


def _rows(header: Header, labels: list[int], clocks: dict[int, str]) -> Iterator[Row]:
    """Empty cells give no row, since most days have nothing for a clock change's extra hour."""
    for line, cells in header.rows_below():
        if [str(cell) for cell in cells] != header.names:
            header.check_width(line, cells + [""] * (len(header.names) - len(cells)))
            start = [cell_at(cells, index) for index in labels]
            for index, clock in clocks.items():
                if not is_missing(cell := cell_at(cells, index)):
                    yield line, [*start, clock, cell]
