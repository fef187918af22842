"""Text files, .xlsx workbooks, Parquet files and DataFrames, each read into sheets of cells."""

import bz2
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cache
from itertools import chain, islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from plmp_gym.arrays import IntArray
from plmp_gym.case.bounds import MAX_FILE_BYTES
from plmp_gym.errors import PLMPError, require, shortlist
from plmp_gym.readers.source import Source, check_bytes
from plmp_gym.readers.tables.entry import Reading
from plmp_gym.readers.tables.sheet import (
    HEAD_ROWS,
    OTHER_FORMATS,
    UNNAMED,
    Cell,
    Sheet,
    check_size,
    name_key,
)

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKUP = re.compile(r'\s*(\[\s*)*\{\s*"|\s*\[\s*\[|\s*<(\?xml|!doctype|html|table)', re.IGNORECASE)
_SAMPLE_LENGTH = 100_000
_ROWS_AT_ONCE = 256
_WIDE = 8
"""From so many columns on, equal cells share their memory. That is slow if few are equal."""
_DAY_1 = (datetime(1900, 1, 1), datetime(1904, 1, 2))
"""How the two calendars of spreadsheets store a time of 24:00."""


def read_sheets(source: Source, reading: Reading, column: str | None = None) -> list[Sheet]:
    """The contents, not the suffix, tell a file's kind. `column` may be the file's only one."""
    try:
        source = Source(source.path, _unpacked(source))
        if source.data.startswith(b"PK\x03\x04"):
            return _read_workbook(source)
        if source.data.startswith(b"PAR1"):
            return [_read_parquet(source)]
    except PLMPError:
        raise
    except Exception as error:  # A damaged file fails in any number of libraries.
        raise PLMPError(
            f"{source.path}: cannot be read ({error}). Save it again, as CSV or as .xlsx. "
            + OTHER_FORMATS
        ) from error
    return [_read_delimited(source, reading, column)]


def _unpacked(source: Source) -> bytes:
    file = io.BytesIO(source.data)
    for signature, library in _PACKED.items():
        if source.data.startswith(signature):
            data = library.open(file).read(MAX_FILE_BYTES + 1)
            check_bytes(source.path, len(data))
            return bytes(data)
    if not source.data.startswith(b"PK\x03\x04"):
        return source.data
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if "xl/workbook.xml" in names:
        return source.data
    if len(names) != 1:
        raise PLMPError(f"{source.path} holds {shortlist(names)}. Unpack it, and name the table.")
    check_bytes(source.path, archive.getinfo(names[0]).file_size)
    return archive.read(names[0])


def _read_delimited(source: Source, reading: Reading, column: str | None) -> Sheet:
    name = str(source.path)
    text = source.text(reading.encoding)
    if "\0" in text[:20] or _MARKUP.match(text):
        raise PLMPError(f"{name}: this is no table in CSV, .xlsx or Parquet. {OTHER_FORMATS}")
    text = text.replace("\0", "\N{REPLACEMENT CHARACTER}")  # pandas would end a cell there.
    sample = "\n".join(text[:_SAMPLE_LENGTH].splitlines()[:HEAD_ROWS])
    # A line with the name alone heads a single column, in which a comma is a decimal mark.
    is_alone = column and name_key(column) in (name_key(x.strip('"')) for x in sample.split("\n"))
    separator = "\t" if is_alone else reading.separator or _detect_separator(sample)
    length = text.count("\n") or text.count("\r")
    separators = text.count(separator)
    check_size(name, length, separators + length)

    # An open quote swallows the rest of the file, and the added empty line with it.
    lines = chain(io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8"), "\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    words = sample.split(separator)
    are_repeated = separators > _WIDE * length and 2 * len(set(words)) < len(words)
    strip = cache(str.strip) if are_repeated else str.strip
    cells: list[Cell] = []
    lengths: list[int] = []
    try:
        while rows := list(islice(reader, _ROWS_AT_ONCE)):
            cells += map(strip, chain.from_iterable(rows))
            lengths += map(len, rows)
    except csv.Error as error:
        message = f"{name}: a quote before line {reader.line_num} is never closed."
        raise PLMPError(message) from error
    widths = np.array(lengths)
    numbers = np.arange(len(widths)) + 1
    if reader.line_num > len(widths):  # A quoted cell runs over several lines.
        breaks = np.cumsum([0, *(str(cell).count("\n") for cell in cells)])
        numbers += breaks[widths.cumsum() - widths]
    if widths[-1]:
        raise PLMPError(f"{name}, line {numbers[-1]}: a quote is never closed. Close or drop it.")
    sheet = _sheet(name, cells, widths[:-1], numbers, "line")
    return replace(sheet, separator=separator, is_quoted=f'"{separator}"' in sample)


def _detect_separator(sample: str) -> str:
    """Spaces separate the cells if nothing else does."""
    import clevercsv

    # The library judges cells by the types that it knows, and most stamps are not among those.
    skeleton = re.sub(r'[^,;\t|"\n]+', "1", sample)
    dialect = clevercsv.Detector().detect(skeleton, delimiters=list(",;\t|"))
    return (dialect and dialect.delimiter) or " "


def _sheet(name: str, cells: Iterable[Cell], widths: IntArray, lines: IntArray, unit: str) -> Sheet:
    """From the cells of all rows, one after the other, and what messages call each row."""
    width = int(widths.max(initial=1))
    check_size(name, 0, len(widths) * width)
    flat = np.fromiter(cells, object, widths.sum())
    if len(flat) == len(widths) * width:
        grid = flat.reshape(-1, width)
    else:
        grid = np.full((len(widths), width), "", object)
        grid[np.arange(width) < widths[:, None]] = flat
    is_filled = grid[:, 0] != ""
    is_filled[~is_filled] = (grid[~is_filled] != "").any(axis=1)
    kept = np.flatnonzero(is_filled)
    index = pd.MultiIndex([[f"{name}, {unit}"], lines], [0 * kept, kept], verify_integrity=False)
    frame = pd.DataFrame(grid if is_filled.all() else grid[kept], index, dtype=object)
    return Sheet(name, frame, widths[kept])


def open_workbook(source: Source, *, data_only: bool = True) -> Any:
    import openpyxl

    # zipfile unpacks no more than the size that an entry declares, so that size can be trusted.
    file = io.BytesIO(source.data)
    check_bytes(source.path, sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()))
    with warnings.catch_warnings(action="ignore"):  # They are about styles and the like.
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state a size that would cut the table short.
    return book


def _read_workbook(source: Source) -> list[Sheet]:
    """A formula without a saved result stays as text, so that it can't pass for a gap or a 0."""
    # Scripts that write formulas leave 0 as each result, and ask for a calculation on opening.
    settings = zipfile.ZipFile(io.BytesIO(source.data)).read("xl/workbook.xml")
    unsaved = (None, 0) if b'fullCalcOnLoad="1"' in settings else (None,)
    results = open_workbook(source)
    book = open_workbook(source, data_only=False)
    sheets = []
    for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
        name = f"{source.path}, sheet {sheet.title!r}"
        rows: list[list[Cell]] = []
        size = 0
        # Advanced only up to a row with a formula, so a sheet without any is parsed once.
        saved_rows = enumerate(results[sheet.title].iter_rows())
        for number, row in enumerate(sheet.iter_rows()):
            values = [getattr(cell.value, "text", cell.value) for cell in row]
            if any(cell.data_type == "f" for cell in row):
                saved = next(cells for at, cells in saved_rows if at == number)
                for column, cell in enumerate(saved):
                    if cell.data_type != "n" or cell.value not in unsaved:
                        values[column] = cell.value
            rows.append([to_cell(_hour_24(value)) for value in values])
            size += len(values)
            check_size(name, len(rows), size)
        widths = np.array([len(row) for row in rows], int)
        sheets.append(_sheet(name, chain(*rows), widths, np.arange(len(rows)) + 1, "row"))
    if not sheets:
        raise PLMPError(f"{source.path}: the workbook has no visible worksheet. Unhide the table.")
    return sheets


def _hour_24(value: object) -> object:
    for day_1 in _DAY_1:
        if isinstance(value, datetime) and day_1 <= value <= day_1 + timedelta(hours=1):
            return value - day_1 + timedelta(days=1)
    return value


def _read_parquet(source: Source) -> Sheet:
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(source.data))
    rows = file.metadata.num_rows
    check_size(str(source.path), rows, rows * file.metadata.num_columns)
    return read_frame(file.read(use_threads=False).to_pandas(use_threads=False), str(source.path))


def read_frame(frame: pd.DataFrame | pd.Series, name: str) -> Sheet:
    """The names, then the rows counted from 1. Each level of the index is a column."""
    if frame.ndim == 1:
        frame = frame.to_frame(UNNAMED if frame.name is None else frame.name)
    check_size(name, len(frame), frame.size)
    columns = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns += [values for _, values in frame.items()]
    names = [*frame.index.names, *frame.columns]
    grid = np.empty((len(frame) + 1, len(columns)), object)
    grid[0] = [to_cell(" ".join(map(str, each)) if type(each) is tuple else each) for each in names]
    for index, values in enumerate(columns):
        is_plain = values.dtype in (float, int)
        grid[1:, index] = values if is_plain else [to_cell(value) for value in values]
    return _sheet(name, grid.flat, np.full(len(grid), len(columns)), np.arange(len(grid)), "row")


def to_cell(value: object) -> Cell:
    """A worksheet's or a DataFrame's value. Dates and times become their ISO text."""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()
