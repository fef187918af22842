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

_KEYS = re.compile(
    r"`(time\w+|fill\w*|decimal|separator|encoding|stamps|where|cumulative|year|prefix)\b"
)
_ENTRY_ONLY = re.compile(r"`((?:derive|start|end) = [^`]+)`")
_LEAVE_OUT_LINE = re.compile(r"^leave_out = \{.*\}$", re.MULTILINE)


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
    from plmp_gym.scaffold.folder import new_case

    try:
        made = new_case(
            folder,
            grid=grid,
            profiles=[_profile(text) for text in profiles or []],
            template=TASKS[template].case if template in TASKS else template,
            load_column=load_column,
            pv_column=pv_column,
            net_column=net_column,
            import_column=import_column,
            export_column=export_column,
            unit=unit,
            price_column=price_column,
            real_time_column=real_time_column,
            test_from=test_from,
            leave_out={name: _indices(value) for name, value in assignments(leave_out).items()},
            step_minutes=step_minutes,
            timezone=timezone,
            time_format=time_format,
            time_column=time_column,
            stamps=stamps,
            where=_conditions(where) if where else None,
            cumulative=cumulative,
            fill_gaps=fill_gaps,
            fill=fill,
            year=year,
            prefix=prefix,
            decimal=decimal,
            separator=separator,
            encoding=encoding,
        )
    except PLMPError as error:
        hint = _as_options(str(error)) if grid or profiles else ""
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


def _as_options(message: str) -> str:
    """There is no case file yet to put a message's keys in."""
    keys = dict.fromkeys(_KEYS.findall(message))
    forms = {"where": " COLUMN=VALUE"}
    options = [f"--{key.replace('_', '-')}{forms.get(key, '')}" for key in keys]
    if line := _LEAVE_OUT_LINE.search(message):
        tables = re.findall(r'(\w+) = [\["](.*?)[]"]', line[0].replace(", ", ","))
        options.append(" ".join(f"--leave-out {table}={indices}" for table, indices in tables))
    if entry_keys := ", ".join(_ENTRY_ONLY.findall(message)):
        options.append("--profiles " + shlex.quote(f'{{ file = "FILE", {entry_keys} }}'))
    return f"\nWith `new`, give it as an option: {', '.join(options)}." if options else ""
