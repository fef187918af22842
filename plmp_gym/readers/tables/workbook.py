"""The visible worksheets of an .xlsx file."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from plmp_gym.case.bounds import MAX_FILE_BYTES
from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.sheet import OTHER_FORMATS, Cell, Row, Sheet, to_cell

ZIP_SIGNATURE = b"PK\x03\x04"


def read_workbook(source: Source) -> list[Sheet]:
    with _reading(source):
        _check_size(source)
        formulas, results = _open(source, data_only=False), _open(source, data_only=True)
        calculated = _is_calculated(source)
        sheets = [
            Sheet(
                f"{source.path}, sheet {sheet.title!r}",
                partial(_rows, source, sheet, results[sheet.title], calculated),
            )
            for sheet in formulas.worksheets
            if sheet.sheet_state == "visible"
        ]
    if not sheets:
        raise PLMPError(f"{source.path}: the workbook has no visible worksheet. Unhide the table.")
    return sheets


@contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        yield
    except PLMPError:
        raise
    except Exception as error:  # A damaged file fails in zipfile, zlib, expat or openpyxl.
        raise PLMPError(
            f"{source.path}: cannot be read as an .xlsx workbook ({error}). "
            f"Save it again as .xlsx or as CSV. {OTHER_FORMATS}"
        ) from error


def _check_size(source: Source) -> None:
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


def _open(source: Source, *, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and the like.
        book = openpyxl.load_workbook(
            io.BytesIO(source.data), read_only=True, data_only=data_only, keep_links=False
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state a size that would cut the table short.
    return book


def _rows(source: Source, formulas: Any, results: Any, calculated: bool) -> Iterator[Row]:
    with _reading(source):
        # Advanced only up to a row with a formula, so a sheet without any is parsed once.
        result_rows = enumerate(results.iter_rows(), start=1)
        for line, row in enumerate(formulas.iter_rows(), start=1):
            if any(cell.data_type == "f" for cell in row):
                saved = next(cells for number, cells in result_rows if number == line)
                yield line, [_result(*pair, calculated) for pair in zip(row, saved, strict=True)]
            else:
                yield line, [to_cell(cell.value) for cell in row]


def _result(cell: Any, saved: Any, calculated: bool) -> Cell:
    """A formula without a saved result stays as text, so that it can't pass for a gap or a 0."""
    unsaved = saved.value is None or (saved.value == 0 and not calculated)
    if cell.data_type == "f" and saved.data_type == "n" and unsaved:
        return str(getattr(cell.value, "text", cell.value))
    return to_cell(saved.value)
