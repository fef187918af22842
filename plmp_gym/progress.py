"""A progress bar that appears only on a terminal, and only once the work proves long."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_PATIENCE_S = 0.5
_IS_INSIDE_ANOTHER = ContextVar("is_inside_another", default=False)


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much more of `total` is done. Only the outermost shows."""
    may_show = sys.stderr and sys.stderr.isatty() and not _IS_INSIDE_ANOTHER.get()
    due = time.monotonic() + _PATIENCE_S if may_show else math.inf
    done = 0
    bar = None

    def advance(amount: int) -> None:
        nonlocal done, bar
        done += amount
        if bar is None and time.monotonic() > due:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            bar.add_task(escape(description), total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        stack.callback(_IS_INSIDE_ANOTHER.reset, _IS_INSIDE_ANOTHER.set(True))
        yield advance
