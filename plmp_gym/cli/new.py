"""The command that writes a first case: new."""

import re
import shlex
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from plmp_gym.cli.arguments import AsJson, assignments, show
from plmp_gym.envs.tasks import TASKS
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file.document import BUILT_IN

_AS_OPTIONS = (
    "\nWith `new`, such a key is an option, as in --fill-gaps 2, --where area=north or --leave-out "
    "line=12,13. Any key of a table can also go in --profiles '{ file = \"a.csv\", KEY = VALUE }'."
)
"""There is no case file yet to put a message's keys in."""


def _table_key(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading the profiles")


def _meter_key(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="One meter, with no grid")


def new(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the case.")],
    grid: Annotated[
        str | None, typer.Option(help="A pandapower or MATPOWER file, or a bundled network's name.")
    ] = None,
    profiles: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="A CSV, .xlsx or Parquet file, or '{ file = ..., KEY = ... }'. Give one for each "
            "table. [default: SimBench's year]",
        ),
    ] = None,
    template: Annotated[
        str | None, typer.Option("--from", metavar="CASE", help="Copy this case.")
    ] = None,
    load_column: Annotated[str | None, typer.Option(help="The column for all loads.")] = None,
    pv_column: Annotated[str | None, typer.Option(help="The column for all PV.")] = None,
    net_column: Annotated[str | None, _meter_key("Its imports less its exports.")] = None,
    import_column: Annotated[str | None, _meter_key("Its imports.")] = None,
    export_column: Annotated[str | None, _meter_key("Its exports.")] = None,
    unit: Annotated[
        str | None,
        _meter_key("W, kW or MW, or Wh, kWh or MWh per interval. [default: from the names]"),
    ] = None,
    price_column: Annotated[str | None, typer.Option(help="The upstream price, per MWh.")] = None,
    real_time_column: Annotated[
        str | None, typer.Option(help="The upstream real-time or imbalance price, per MWh.")
    ] = None,
    test_from: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The first test day. [default: every fifth week]"),
    ] = None,
    leave_out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TABLE=N,N", help="Take elements out of service, as line=12 or gen=all."
        ),
    ] = None,
    step_minutes: Annotated[int | None, _table_key("The market's step.")] = None,
    timezone: Annotated[str | None, _table_key("Their zone, as Europe/Zurich.")] = None,
    time_format: Annotated[str | None, _table_key("As '%d/%m/%Y %H:%M'.")] = None,
    time_column: Annotated[list[str] | None, _table_key("Each column that makes the time.")] = None,
    stamps: Annotated[str | None, _table_key("What the times mark.", "start|end")] = None,
    where: Annotated[list[str] | None, _table_key("The rows to keep.", "COLUMN=VALUE")] = None,
    cumulative: Annotated[list[str] | None, _table_key("A meter's register.", "COLUMN")] = None,
    fill_gaps: Annotated[int | None, _table_key("The longest gap to fill, in rows.")] = None,
    fill: Annotated[str | None, _table_key("How to fill gaps.", "linear|hold")] = None,
    year: Annotated[int | None, _table_key("The year for a typical year's months.")] = None,
    prefix: Annotated[str | None, _table_key("Goes before each column's name.")] = None,
    decimal: Annotated[str | None, _table_key("The decimal mark.")] = None,
    separator: Annotated[str | None, _table_key("The sign between the cells.")] = None,
    encoding: Annotated[str | None, _table_key("As cp1252.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write a commented case that clears as it stands, with its grid and profiles beside it.

    Example: plmp-gym new my-case --grid case33bw

    One meter needs no grid: give --profiles, --load-column and --pv-column. Nor does a table of
    prices: give --profiles, --price-column and --real-time-column.
    """
    options = dict(locals())  # `new_case` takes all but `as_json`, under the same names.
    from plmp_gym.scaffold.folder import new_case

    del options["as_json"]
    options["template"] = TASKS[template].case if template in TASKS else template
    options["profiles"] = [_profile(text) for text in profiles or []]
    options["leave_out"] = {name: _indices(text) for name, text in assignments(leave_out).items()}
    options["where"] = _conditions(where or [])
    try:
        made = new_case(**options)
    except PLMPError as error:
        hint = _AS_OPTIONS if (grid or profiles) and re.search("`|leave_out", str(error)) else ""
        raise PLMPError(f"{error}{hint}") from error
    command = ["plmp-gym", "compare", _as_argument(made.path)]
    written = f"Wrote {made.path}"
    purpose = ""
    if made.options:
        command[2:] = [_as_argument(folder), "-o", _as_argument(made.options)]
        written += f" and {made.options}"
        purpose = "\nThat gives the yearly bill with and without the battery."
    text = "\n".join([*made.notes, written, f"Next: {shlex.join(command)}{purpose}"])
    show(as_json, text, {"case": made.path, "options": made.options, "notes": made.notes})


def _as_argument(path: Path) -> str:
    """A path that a command takes neither for an option nor for a case's or a task's name."""
    text = path.as_posix()
    return f"./{text}" if text.startswith("-") or text in (*BUILT_IN, *TASKS) else text


def _profile(text: str) -> str | dict[str, Any]:
    if not re.match(r"\s*\{.*=", text):
        return text
    try:
        return tomllib.loads(f"entry = {text}")["entry"]
    except tomllib.TOMLDecodeError as error:
        raise PLMPError(
            f"--profiles: {text} is no TOML table ({error}). "
            """Write it like '{ file = "meter.csv", stamps = "end" }'."""
        ) from error


def _conditions(items: list[str]) -> dict[str, Any]:
    """Values stay text, as cells are compared by theirs. A column may have several."""
    values: dict[str, list[str]] = {}
    for item in items:
        column, equals, value = (part.strip().strip('"') for part in item.partition("="))
        if not equals:
            raise PLMPError(f"Cannot read --where {item!r}. Write COLUMN=VALUE.")
        values.setdefault(column, []).append(value)
    return {column: each if each[1:] else each[0] for column, each in values.items()}


def _indices(value: object) -> list[int] | str:
    words = re.findall(r"[^\s,\[\]]+", str(value))
    if value != "all" and not (words and all(word.isdecimal() for word in words)):
        raise PLMPError(
            f"Cannot read {value!r} in --leave-out. Write it like line=12,13 or gen=all."
        )
    return "all" if value == "all" else [int(word) for word in words]
