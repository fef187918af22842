"""The list of commands."""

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
)
for command in (
    learning.run,
    markets.clear,
    learning.train,
    policies.compare,
    markets.validate,
    policies.report,
    policies.benchmark,
    learning.sweep,
    new.new,
    markets.cache,
):
    app.command()(command)
