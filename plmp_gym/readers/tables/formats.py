"""Text files, .xlsx workbooks, Parquet files and DataFrames, each read into sheets of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from plmp_gym.case.bounds import MAX_FILE_BYTES
from plmp_gym.errors import PLMPError, require
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.numerals import is_number
from plmp_gym.readers.tables.sheet import (
    HEAD_ROWS,
    OTHER_FORMATS,
    UNNAMED,
    Cell,
    Row,
    Sheet,
    check_size,
    to_cell,
)
from plmp_gym.readers.tables.timestamps import CLOCK, split_stamp

if TYPE_CHECKING:
    import pandas as pd

PARQUET_SIGNATURE = b"PAR1"

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# In order of trust: commas and spaces also occur inside numbers and time stamps.
SEPARATORS = "\t;|, "
MAX_LINE_LENGTH = 2_000_000
_MARKUP = re.compile(r'\s*(\[\s*)*\{\s*"|\s*\[\s*\[|\s*<(\?xml|!doctype|html|table)', re.IGNORECASE)

ZIP_SIGNATURE = b"PK\x03\x04"


def read_sheets(source: Source, encoding: str | None) -> list[Sheet]:
    """The contents, not the suffix, tell a file's kind."""
    if source.data.startswith(ZIP_SIGNATURE):
        return read_workbook(source)
    if source.data.startswith(PARQUET_SIGNATURE):
        return [read_parquet(source)]
    return [read_delimited(source, encoding)]


def read_delimited(source: Source, encoding: str | None) -> Sheet:
    encoding, text = _decode(source, encoding)
    name = str(source.path)
    length = max(text.count("\n"), text.count("\r"))
    check_size(name, length, 0)
    heads = {mark: _head(source, encoding, mark) for mark in SEPARATORS}
    separator = _separator(heads)
    # Each of the two may count too many: empty lines, or separators inside cells.
    widest = max(map(len, heads[separator]), default=0)
    check_size(name, length, min(length * widest, text.count(separator) + length))
    lines = enumerate(text[:MAX_LINE_LENGTH].splitlines()[:HEAD_ROWS], start=1)
    quoted = frozenset(number for number, line in lines if f'"{separator}"' in line)
    return Sheet(name, partial(_text_rows, source, encoding, separator), separator, length, quoted)


def _decode(source: Source, stated: str | None) -> tuple[str, str]:
    """The encoding that the file marks, else the stated one, else the likely one; and the text."""
    marked = [name for name, marks in BYTE_ORDER_MARKS.items() if source.data.startswith(marks)]
    encoding = marked[0] if marked else stated or _likely_encoding(source.data)
    try:
        text = source.data.decode(encoding)
    except UnicodeError as error:
        raise PLMPError(
            f"{source.path}: this is not {encoding} text ({error}). "
            'Set `encoding`, such as "cp1250", or save it as CSV in UTF-8 or as .xlsx. '
            + OTHER_FORMATS
        ) from error
    except (LookupError, ValueError) as error:
        raise PLMPError(
            f'`encoding` {encoding!r} is unknown. Give one such as "utf-8" or "cp1252".'
        ) from error
    if "\0" in text[:20]:  # As in .xls and compressed files. One further down spoils only its cell.
        raise PLMPError(
            f"{source.path}: this is not a text file. Save it as CSV or as .xlsx. {OTHER_FORMATS}"
        )
    if _MARKUP.match(text):
        raise PLMPError(f"{source.path}: this is JSON, XML or HTML, not a table. {OTHER_FORMATS}")
    return encoding, text


def _likely_encoding(data: bytes) -> str:
    """A wrong guess garbles only names, never digits, and a garbled name is not found."""
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"


def _lines(source: Source, encoding: str) -> Iterator[str]:
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(source.data), encoding), start=1):
        if len(line) > MAX_LINE_LENGTH:
            raise PLMPError(
                f"{source.path}, line {number}: it is above the limit of {MAX_LINE_LENGTH:,} "
                "characters. Give each time its own line."
            )
        yield line


def _text_rows(source: Source, encoding: str, separator: str) -> Iterator[Row]:
    lines = _lines(source, encoding)
    # An open quote swallows the rest of the file, and this added empty line with it.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    start = 0
    end = 0  # A quoted cell may run over several lines.
    cells: list[str] = []
    try:
        for cells in reader:
            start = end + 1
            end = reader.line_num
            yield start, list(map(str.strip, cells))
    except (csv.Error, UnicodeError) as error:
        raise PLMPError(
            f"{source.path}, line {end + 1}: cannot be read ({error}). Look for an open quote."
        ) from error
    if cells:
        raise PLMPError(f"{source.path}, line {start}: a quote is never closed. Close or drop it.")


def _head(source: Source, encoding: str, separator: str) -> list[list[Cell]]:
    """The first rows, as far as they can be split at a separator that may be the wrong one."""
    rows = (cells for _, cells in _text_rows(source, encoding, separator) if any(cells))
    head = []
    with suppress(PLMPError):
        for cells in islice(rows, HEAD_ROWS):
            head.append(cells)
    return head


def _separator(heads: dict[str, list[list[Cell]]]) -> str:
    """The most trusted separator that splits a good share of the rows into data."""
    data_rows = {mark: _count_split_rows(head) for mark, head in heads.items()}
    single_cells = sum(_is_data(cells[0]) for cells in heads["\t"] if len(cells) == 1)
    most_rows = max(single_cells, *data_rows.values())
    fitting = [mark for mark, count in data_rows.items() if 2 * count > most_rows]
    # A mark inside the cells may split off numbers too, but leaves no time stamp whole.
    with_stamps = (mark for mark in fitting if mark != " " and _has_stamps(heads[mark]))
    return next(chain(with_stamps, fitting), "\t")


def _has_stamps(head: list[list[Cell]]) -> bool:
    return 2 * sum(any(map(_is_stamp, cells)) for cells in head) > len(head)


def _count_split_rows(head: list[list[Cell]]) -> int:
    split = [cells for cells in head if len(cells) > 1]
    # Under a header that isn't split, "0,25" is one number and not two.
    if all(is_number(cell) for cells in split for cell in cells):
        return 0
    return sum(any(map(_is_data, cells)) for cells in split)


def _is_data(cell: Cell) -> bool:
    return is_number(cell) or _is_stamp(cell)


def _is_stamp(cell: Cell) -> bool:
    split = None if is_number(cell) else split_stamp(cell)
    return bool(split and CLOCK.fullmatch(split[1]))


def read_workbook(source: Source) -> list[Sheet]:
    with _reading_workbook(source):
        _check_unpacked_size(source)
        formulas = _open_workbook(source, data_only=False)
        results = _open_workbook(source, data_only=True)
        calculated = _is_calculated(source)
        sheets = [
            Sheet(
                f"{source.path}, sheet {sheet.title!r}",
                partial(_worksheet_rows, source, sheet, results[sheet.title], calculated),
            )
            for sheet in formulas.worksheets
            if sheet.sheet_state == "visible"
        ]
    if not sheets:
        raise PLMPError(f"{source.path}: the workbook has no visible worksheet. Unhide the table.")
    return sheets


@contextmanager
def _reading_workbook(source: Source) -> Iterator[None]:
    try:
        yield
    except PLMPError:
        raise
    except Exception as error:  # A damaged file fails in zipfile, zlib, expat or openpyxl.
        raise PLMPError(
            f"{source.path}: cannot be read as an .xlsx workbook ({error}). "
            f"Save it again as .xlsx or as CSV. {OTHER_FORMATS}"
        ) from error


def _check_unpacked_size(source: Source) -> None:
    """zipfile unpacks no more than the size that an entry declares, so that size can be trusted."""
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > MAX_FILE_BYTES:
        raise PLMPError(
            f"{source.path}: it unpacks to {size / 1e6:,.0f} MB, above the limit of "
            f"{MAX_FILE_BYTES / 1e6:,.0f} MB. Drop unused sheets, or save the table as CSV."
        )


def _is_calculated(source: Source) -> bool:
    """Scripts that write formulas leave 0 as each result, and ask for a calculation on opening."""
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        return b'fullCalcOnLoad="1"' not in archive.read("xl/workbook.xml")


def _open_workbook(source: Source, *, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and the like.
        book = openpyxl.load_workbook(
            io.BytesIO(source.data), read_only=True, data_only=data_only, keep_links=False
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state a size that would cut the table short.
    return book


def _worksheet_rows(source: Source, formulas: Any, results: Any, calculated: bool) -> Iterator[Row]:
    with _reading_workbook(source):
        # Advanced only up to a row with a formula, so a sheet without any is parsed once.
        result_rows = enumerate(results.iter_rows(), start=1)
        for line, row in enumerate(formulas.iter_rows(), start=1):
            if any(cell.data_type == "f" for cell in row):
                saved = next(cells for number, cells in result_rows if number == line)
                yield (
                    line,
                    [_formula_result(*pair, calculated) for pair in zip(row, saved, strict=True)],
                )
            else:
                yield line, [to_cell(cell.value) for cell in row]


def _formula_result(cell: Any, saved: Any, calculated: bool) -> Cell:
    """A formula without a saved result stays as text, so that it can't pass for a gap or a 0."""
    unsaved = saved.value is None or (saved.value == 0 and not calculated)
    if cell.data_type == "f" and saved.data_type == "n" and unsaved:
        return str(getattr(cell.value, "text", cell.value))
    return to_cell(saved.value)


def read_frame(frame: pd.DataFrame | pd.Series, name: str) -> Sheet:
    if frame.ndim == 1:
        frame = frame.to_frame(UNNAMED if frame.name is None else frame.name)
    if frame.columns.nlevels > 1:
        names = [" ".join(str(level) for level in levels).strip() for levels in frame.columns]
        frame = frame.set_axis(names, axis="columns")
    check_size(name, len(frame), frame.size)
    return Sheet(name, partial(_frame_rows, frame), length=len(frame))


def read_parquet(source: Source) -> Sheet:
    parquet = require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(source.data))
        rows = file.metadata.num_rows
        check_size(str(source.path), rows, rows * file.metadata.num_columns)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except PLMPError:
        raise
    except Exception as error:  # A damaged file fails in Arrow, in JSON or in pandas.
        raise PLMPError(
            f"{source.path}: cannot be read as Parquet ({error}). Save it again, or as CSV."
        ) from error
    return read_frame(frame, str(source.path))


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """The names, then the rows counted from 1. Each level of the index is a column."""
    yield 0, [to_cell(name) for name in (*frame.index.names, *frame.columns)]
    is_nested = frame.index.nlevels > 1
    for line, (label, *values) in enumerate(frame.itertuples(name=None), start=1):
        yield line, [to_cell(value) for value in (*(label if is_nested else [label]), *values)]
