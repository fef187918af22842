"""The list of commands."""

from importlib import metadata
from typing import Annotated

import typer

from plmp_gym.cli import learning, markets, new, policies

app = typer.Typer(
    name="plmp-gym",
    help="Clear a local electricity market, train storage policies in it and measure their regret."
    "\n\nExample: plmp-gym run",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        typer.echo(f"plmp-gym {metadata.version('plmp-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


for command in (
    learning.run,
    markets.clear,
    learning.train,
    policies.compare,
    policies.diagnose,
    markets.validate,
    policies.report,
    policies.benchmark,
    learning.sweep,
    new.new,
    markets.cache,
):
    app.command()(command)
