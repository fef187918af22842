"""Tables that pandas holds or reads: DataFrames, Series and Parquet files."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from plmp_gym.errors import PLMPError, require
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.sheet import UNNAMED, Row, Sheet, check_size, to_cell

if TYPE_CHECKING:
    import pandas as pd

PARQUET_SIGNATURE = b"PAR1"


def read_frame(frame: pd.DataFrame | pd.Series, name: str) -> Sheet:
    if frame.ndim == 1:
        frame = frame.to_frame(UNNAMED if frame.name is None else frame.name)
    if frame.columns.nlevels > 1:
        names = [" ".join(str(level) for level in levels).strip() for levels in frame.columns]
        frame = frame.set_axis(names, axis="columns")
    check_size(name, len(frame), frame.size)
    return Sheet(name, partial(_rows, frame), length=len(frame))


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


def _rows(frame: pd.DataFrame) -> Iterator[Row]:
    """The names, then the rows counted from 1. Each level of the index is a column."""
    yield 0, [to_cell(name) for name in (*frame.index.names, *frame.columns)]
    is_nested = frame.index.nlevels > 1
    for line, (label, *values) in enumerate(frame.itertuples(name=None), start=1):
        yield line, [to_cell(value) for value in (*(label if is_nested else [label]), *values)]
