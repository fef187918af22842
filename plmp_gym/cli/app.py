"""The list of commands."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from importlib import metadata
from inspect import Parameter, Signature, signature
from typing import Annotated, Any, cast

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


def _with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Let each parameter whose type is a dataclass stand for that class's fields."""
    groups = {}
    flags: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = kind = cast(Any, parameter.annotation)
            flags += signature(kind).parameters.values()
        else:
            flags.append(parameter)

    def run(**given: Any) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{field.name: given.pop(field.name) for field in fields(kind)})
        command(**given)

    wrapper: Any = wraps(command)(run)
    wrapper.__signature__ = Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flags])
    wrapper.__annotations__ = {each.name: each.annotation for each in flags}
    return run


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
    app.command()(_with_flags(command))
