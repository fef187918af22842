"""The `plmp-gym` command: the only place that joins `plmp_gym`, `baselines` and `training`."""

import codecs
import io
import signal
import sys
import unicodedata
import warnings
from contextlib import nullcontext
from functools import partial
from typing import Any

from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.name_clash import put_ours_first

_PLAIN_SIGNS = {
    "±": "+/-",
    "×": "x",
    "−": "-",
    "–": "-",
    "·": "*",
    "≥": ">=",
    "≤": "<=",
    "…": "...",
}


def main() -> None:
    """Run a command. A user's mistake is a short message and exit status 1."""
    put_ours_first()
    with warnings.catch_warnings(action="ignore", category=PLMPWarning):  # Of hidden modules.
        from plmp_gym.cli.app import app
        from plmp_gym.cli.arguments import stdout_reserved

    codecs.register_error("plmp-gym", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="plmp-gym")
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


def _spell_out(error: Any) -> tuple[str, int]:
    """A sign that the output's encoding lacks, as redirected output on Windows lacks ε."""
    sign = error.object[error.start]
    name = unicodedata.name(sign, "")
    if name.startswith("GREEK"):
        spelled = name.split()[-1].lower()
    else:
        spelled = _PLAIN_SIGNS.get(sign, ascii(sign)[1:-1])
    return spelled, error.start + 1
