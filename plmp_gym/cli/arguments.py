"""The arguments that several commands share, and how results are printed."""

import json
import os
import shlex
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from baselines.evaluation.setting import Setting
from plmp_gym import load_case
from plmp_gym.errors import PLMPError

_RESULTS: ContextVar[TextIO | None] = ContextVar("results", default=None)
_KEY = "Replace a top-level key of the case file, such as infeasible=relax."
_SETTING = "A setting of PPO, such as learning_rate=1e-3."
_OPTION = (
    "An option of the environment, such as days=7, limits=enforce, device=ev or "
    "'tariff={import_fee=100}'. Or a TOML file of them."
)

Several = list[str] | None
"""The values of a flag that may be repeated."""
CaseName = Annotated[
    str,
    typer.Argument(
        metavar="CASE", help="A built-in case such as congestion, a task's id or a case file."
    ),
]
CaseNames = Annotated[
    list[str], typer.Argument(metavar="CASE...", help="Built-in cases, tasks' ids or case files.")
]
Episodes = Annotated[
    int | None, typer.Option(help="Episodes to draw. [default: to suit the environment]")
]
Samples = Annotated[int, typer.Option(help="Germs for each step of the validation.")]
Day = Annotated[int | None, typer.Option(help="The day, from 0. [default: the case's example day]")]
_DAYS = "test, train, all, or a list of days such as [0,7]."
Split = Annotated[str, typer.Option(help=f"The days to compare on: {_DAYS}")]
TrainSplit = Annotated[str, typer.Option(help=f"The days to learn on: {_DAYS}")]
Seed = Annotated[int, typer.Option(help="Fixes all that is random.")]
Out = Annotated[Path | None, typer.Option(help="The folder to write to. [default: runs/CASE]")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only the results, as JSON.")]


def flag(names: str, metavar: str, text: str) -> Any:
    return typer.Option(*names.split(), metavar=metavar, help=text)


def assignments(items: list[str] | None) -> dict[str, Any]:
    """KEY=VALUE pairs, whose values are read as TOML or else taken as text."""
    return {key: _value(text) for key, text in _pairs(items).items()}


def alternatives(items: list[str] | None) -> dict[str, list[Any]]:
    """KEY=VALUE,VALUE,… pairs. A comma inside a list or a table belongs to its value."""
    return {
        key: [_value(part) for part in _split_at_outer_commas(text)]
        for key, text in _pairs(items).items()
    }


def days(split: str) -> str | list[int]:
    """A split's name, or a list of days, whose brackets may be left out."""
    return _value(f"[{split}]" if split[:1].isdecimal() else split)


@dataclass(frozen=True)
class CaseFlags:
    """Like each dataclass in a command's signature, it stands for its fields."""

    key: Annotated[Several, flag("--key -k", "KEY=VALUE", _KEY)] = None
    network: Annotated[str | None, flag("--network", "linear|ac", "The case's network key.")] = None

    def source(self, case: str) -> Setting:
        """The case, with a task's options. Without any keys, a name stays a name."""
        keys = _with_shortcut(self.key, "network", self.network)
        if "case" in keys:
            raise PLMPError("A case file has no key 'case'. Its name is the key 'name'.")
        named = Setting.of(case, None, False, {})
        return named._replace(case=load_case(named.case, **keys)) if keys else named


@dataclass(frozen=True)
class EnvironmentFlags(CaseFlags):
    bus: Annotated[int | None, typer.Option(help="The bus. [default: the case's own]")] = None
    discrete: Annotated[bool, typer.Option("--discrete", help="Discharge, hold or charge.")] = False
    option: Annotated[Several, flag("--option -o", "KEY=VALUE|FILE", _OPTION)] = None


@dataclass(frozen=True)
class PPOFlags:
    steps: Annotated[int | None, typer.Option(help="Short for --set steps=N.")] = None
    setting: Annotated[Several, flag("--set", "KEY=VALUE", _SETTING)] = None

    def settings(self) -> dict[str, Any]:
        return _with_shortcut(self.setting, "steps", self.steps)


def command_line() -> str:
    return shlex.join(["plmp-gym", *sys.argv[1:]])


def show(as_json: bool, text: object, data: dict[str, Any]) -> None:
    if as_json:
        loose = json.dumps(data, default=lambda x: x.item() if hasattr(x, "item") else str(x))
        # Strict JSON has no NaN and no infinity.
        text = json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)
    typer.echo(str(text), file=_RESULTS.get())


@contextmanager
def stdout_reserved() -> Iterator[None]:
    """Let only `show` print to standard output. A policy's or a solver's words go to errors."""
    results = sys.stdout
    if results is sys.__stdout__:  # Compiled code and other processes write to the descriptor.
        results = os.fdopen(os.dup(1), "w", encoding="ascii")
        os.dup2(2, 1)
    token = _RESULTS.set(results)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _RESULTS.reset(token)


def _with_shortcut(items: Several, key: str, value: object) -> dict[str, Any]:
    return assignments([*(items or []), *([] if value is None else [f"{key}={value}"])])


def _pairs(items: list[str] | None) -> dict[str, str]:
    pairs = {}
    for item in items or []:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not equals or key in pairs:
            raise PLMPError(
                f"Cannot read {item!r}. Write KEY=VALUE, and each KEY once. A table needs quotes "
                "around it, as in 'tariff={import_fee=100, export_fee=10}'."
            )
        pairs[key] = text
    return pairs


def _split_at_outer_commas(text: str) -> list[str]:
    parts = [""]
    depth = 0
    for sign in text:
        depth += (sign in "[{") - (sign in "]}")
        if sign == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += sign
    return [part.strip() for part in parts]


def _value(text: str) -> Any:
    as_toml = text.lower() if text in ("True", "False") else text
    try:
        return tomllib.loads(f"value = {as_toml}")["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("{"):
            raise PLMPError(
                f"Cannot read the table {text}. Write it as in TOML, inside single quotes: "
                """'device={name="ev", v2g=true}'."""
            ) from None
    try:
        return float(text)
    except ValueError:
        return text
