"""A progress bar that appears only on a terminal, and only once the work proves long."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PATIENCE_S = 0.5
_IS_INSIDE_ANOTHER = ContextVar("is_inside_another", default=False)


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much more of `total` is done. Only the outermost shows."""
    if _IS_INSIDE_ANOTHER.get() or not (sys.stderr and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    columns, rows = shutil.get_terminal_size()  # tqdm would draw nothing if a terminal says 0.
    size = {"ncols": min(columns, 100), "nrows": rows}
    token = _IS_INSIDE_ANOTHER.set(True)
    try:
        with tqdm(desc=description, total=total, delay=_PATIENCE_S, leave=False, **size) as bar:
            yield bar.update
    finally:
        _IS_INSIDE_ANOTHER.reset(token)
