"""CSV export in which a name stays text when a spreadsheet opens it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.files import PathLike, atomic_write

if TYPE_CHECKING:
    import pandas as pd


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    with appending_csv(path) as append:
        append(table)


@contextmanager
def appending_csv(path: PathLike) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that adds rows to a file, which appears once the block has ended."""
    with atomic_write(path) as file:

        def append(rows: pd.DataFrame) -> None:
            is_first = file.tell() == 0
            text = _safe(rows).to_csv(header=is_first, float_format="%.9g", lineterminator="\n")
            file.write(text.encode())

        yield append


def _safe(table: pd.DataFrame) -> pd.DataFrame:
    safe = table.rename(index=_as_text, columns=_as_text)
    for column in safe.select_dtypes(exclude=["number", "datetime", "datetimetz"]):
        safe[column] = safe[column].map(_as_text)
    if isinstance(safe.index.dtype, np.dtype) and safe.index.dtype.kind == "M":
        # pandas would leave the time out of a piece whose rows are all at midnight.
        safe.index = safe.index.map(str)
    return safe


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from taking the text for a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
