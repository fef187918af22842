"""The command that writes a first case: new."""

from pathlib import Path
from typing import Annotated

import typer

from plmp_gym.cli.arguments import AsJson, show


def new(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the case.")],
    grid: Annotated[
        str | None, typer.Option(help="A pandapower file, or a bundled network's name.")
    ] = None,
    profiles: Annotated[
        Path | None, typer.Option(help="A CSV or .xlsx file. [default: SimBench's year]")
    ] = None,
    template: Annotated[
        str | None, typer.Option("--from", metavar="CASE", help="Copy this case.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(help="Of the profiles, as Europe/Zurich.")] = None,
    time_format: Annotated[
        str | None, typer.Option(help="Of the profiles, as '%d/%m/%Y %H:%M'.")
    ] = None,
    fill_gaps: Annotated[int | None, typer.Option(help="The longest gap to fill, in rows.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The profiles' decimal mark.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Of the profiles, as cp1252.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write a commented case that clears as it stands, with its grid and profiles beside it.

    Example: plmp-gym new my-case --grid case33bw
    """
    from plmp_gym.scaffold.folder import new_case

    made = new_case(
        folder,
        grid=grid,
        profiles=profiles,
        template=template,
        timezone=timezone,
        time_format=time_format,
        fill_gaps=fill_gaps,
        decimal=decimal,
        encoding=encoding,
    )
    text = "\n".join([*made.notes, f"Wrote {made.path}", f"Next: plmp-gym compare {made.path}"])
    show(as_json, text, {"case": made.path, "notes": made.notes})
