"""The `plmp-gym` command: the only place that joins `plmp_gym`, `baselines` and `training`."""

import io
import signal
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from typing import Any

from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.name_clash import put_ours_first


def main() -> None:
    """Run a command. A user's mistake is a short message and exit status 1."""
    put_ours_first()
    with warnings.catch_warnings(action="ignore", category=PLMPWarning):  # Of hidden modules.
        from plmp_gym.cli.app import app
        from plmp_gym.cli.arguments import stdout_reserved

    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            # Redirected output on Windows would have an encoding that lacks ε.
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # Unwinding lets a terminated command remove its unfinished file and stop its processes.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    is_json = "--json" in sys.argv and not {"-h", "--help"} & set(sys.argv)
    try:
        with warnings.catch_warnings(), stdout_reserved() if is_json else nullcontext():
            warnings.showwarning = partial(_show_once, set())
            app(prog_name="plmp-gym")
    except PLMPError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        signal.signal(signal.SIGTERM, usual)


def _show_once(shown: set[str], message: Any, *where: Any, **more: Any) -> None:
    """A command may make the same environment several times."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {message}", file=sys.stderr)
