"""Text files: their encoding and their separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.numerals import is_number
from plmp_gym.readers.tables.sheet import HEAD_ROWS, OTHER_FORMATS, Cell, Row, Sheet, check_size
from plmp_gym.readers.tables.timestamps import CLOCK, split_stamp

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


def read_delimited(source: Source, encoding: str | None) -> Sheet:
    encoding, text = _decode(source, encoding)
    name, length = str(source.path), max(text.count("\n"), text.count("\r"))
    check_size(name, length, 0)
    heads = {mark: _head(source, encoding, mark) for mark in SEPARATORS}
    separator = _separator(heads)
    # Each of the two may count too many: empty lines, or separators inside cells.
    widest = max(map(len, heads[separator]), default=0)
    check_size(name, length, min(length * widest, text.count(separator) + length))
    lines = enumerate(text[:MAX_LINE_LENGTH].splitlines()[:HEAD_ROWS], start=1)
    quoted = frozenset(number for number, line in lines if f'"{separator}"' in line)
    return Sheet(name, partial(_rows, source, encoding, separator), separator, length, quoted)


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


def _rows(source: Source, encoding: str, separator: str) -> Iterator[Row]:
    lines = _lines(source, encoding)
    # An open quote swallows the rest of the file, and this added empty line with it.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    start = end = 0
    cells: list[str] = []
    try:
        for cells in reader:
            start, end = end + 1, reader.line_num
            yield start, [cell.strip() for cell in cells]
    except (csv.Error, UnicodeError) as error:
        raise PLMPError(
            f"{source.path}, line {end + 1}: cannot be read ({error}). Look for an open quote."
        ) from error
    if cells:
        raise PLMPError(f"{source.path}, line {start}: a quote is never closed. Close or drop it.")


def _head(source: Source, encoding: str, separator: str) -> list[list[Cell]]:
    """The first rows, as far as they can be split at a separator that may be the wrong one."""
    rows = (cells for _, cells in _rows(source, encoding, separator) if any(cells))
    head = []
    with suppress(PLMPError):
        for cells in islice(rows, HEAD_ROWS):
            head.append(cells)
    return head


def _separator(heads: dict[str, list[list[Cell]]]) -> str:
    """The most trusted separator that splits a good share of the rows into data."""
    scores = {mark: _split_rows(head) for mark, head in heads.items()}
    unsplit = sum(_is_data(cells[0]) for cells in heads["\t"] if len(cells) == 1)
    best = max(unsplit, *scores.values())
    fitting = [mark for mark, score in scores.items() if 2 * score > best]
    # A mark inside the cells may split off numbers too, but leaves no time stamp whole.
    timed = (mark for mark in fitting if mark != " " and _has_stamps(heads[mark]))
    return next(chain(timed, fitting), "\t")


def _has_stamps(head: list[list[Cell]]) -> bool:
    return 2 * sum(any(map(_is_stamp, cells)) for cells in head) > len(head)


def _split_rows(head: list[list[Cell]]) -> int:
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
