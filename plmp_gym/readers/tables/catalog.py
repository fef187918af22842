"""The tables in the user's files and DataFrames, and which of them has a name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.dates import check_time_format
from plmp_gym.readers.tables.delimited import read_delimited
from plmp_gym.readers.tables.sheet import Row, Sheet, name_key, to_cell
from plmp_gym.readers.tables.table import NoTableError, Table, find_table
from plmp_gym.readers.tables.workbook import ZIP_SIGNATURE, read_workbook

if TYPE_CHECKING:
    import pandas as pd


def read_sheets(source: Source, encoding: str | None) -> list[Sheet]:
    """The contents, not the suffix, tell a workbook from text."""
    if source.data.startswith(ZIP_SIGNATURE):
        return read_workbook(source)
    return [read_delimited(source, encoding)]


def find_tables(
    sources: Sequence[Source | pd.DataFrame],
    wanted: Sequence[str],
    time_format: str | None,
    encoding: str | None,
) -> list[Table]:
    if not sources:
        raise PLMPError("`profiles` names no table. Give at least one.")
    if time_format is not None:
        check_time_format(time_format)
    tables = []
    for number, source in enumerate(sources, start=1):
        if isinstance(source, Source):
            sheets = read_sheets(source, encoding)
        else:
            sheets = [Sheet(f"DataFrame {number}", partial(_frame_rows, source))]
        tables += _tables_in(sheets, wanted, time_format)
    return tables


def _tables_in(sheets: list[Sheet], wanted: Sequence[str], time_format: str | None) -> list[Table]:
    """A workbook's sheets with a time series each count as a table, and it must have one."""
    tables, failures = [], []
    for sheet in sheets:
        try:
            tables.append(find_table(sheet, wanted, time_format))
        except NoTableError as error:
            failures.append(error)
    if not tables:
        raise failures[0]
    return tables


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """The names, then the rows counted from 1. Each level of the index is a column."""
    yield 0, [to_cell(name) for name in (*frame.index.names, *frame.columns)]
    is_nested = frame.index.nlevels > 1
    for line, (label, *values) in enumerate(frame.itertuples(name=None), start=1):
        yield line, [to_cell(value) for value in (*(label if is_nested else [label]), *values)]


def locate(names: Sequence[str], tables: list[Table]) -> list[dict[str, int]]:
    """For each table, the names that it has, with their columns. An exact spelling goes first."""
    offers: dict[str, list[tuple[int, int]]] = {}
    for number, table in enumerate(tables):
        for index, name in table.profiles.items():
            offers.setdefault(name_key(name), []).append((number, index))
    located: list[dict[str, int]] = [{} for _ in tables]
    for name in names:
        places = offers.get(name_key(name), [])
        if not places:
            raise _unknown_column(name, tables)
        places = [(n, i) for n, i in places if tables[n].profiles[i] == name] or places
        if len(places) > 1:
            both = " and ".join(f"column {i + 1} of {tables[n].name}" for n, i in places[:2])
            raise PLMPError(f"The name {name!r} is used twice: for {both}. Rename one.")
        [(number, index)] = places
        located[number][name] = index
    return located


def _unknown_column(name: str, tables: list[Table]) -> PLMPError:
    known = [offer for table in tables for offer in table.profiles.values()]
    cure = suggest(name, known) if known else "Put the names in the row above the data."
    if not "".join(known).isascii():
        cure += " If the names look garbled, set `encoding`."
    places = "; ".join(table.header.sheet.place(table.header.line) for table in tables)
    return PLMPError(f"{places}: there is no column {name!r}. {cure}")
