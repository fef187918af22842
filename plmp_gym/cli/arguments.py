"""The arguments that several commands share, and how results are printed."""

import json
import math
import re
import shlex
import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from plmp_gym.errors import PLMPError

CaseName = Annotated[
    str,
    typer.Argument(
        metavar="CASE", help="A built-in case such as congestion, a task's id or a case file."
    ),
]
CaseNames = Annotated[
    list[str], typer.Argument(metavar="CASE...", help="Built-in cases, tasks' ids or case files.")
]
CaseKeys = Annotated[
    list[str] | None,
    typer.Option(
        "--key",
        "-k",
        metavar="KEY=VALUE",
        help="Replace a top-level key of the case file, such as infeasible=relax.",
    ),
]
Network = Annotated[
    str | None, typer.Option(metavar="linear|ac", help="Short for --key network=linear or ac.")
]
Bus = Annotated[int | None, typer.Option(help="The storage's bus. [default: the case's own]")]
Discrete = Annotated[bool, typer.Option("--discrete", help="Discharge, hold or charge only.")]
EnvOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        "-o",
        metavar="KEY=VALUE",
        help="An option of the environment, such as correlation=0.8, forecast=updated, "
        "errors=measured, limits=enforce or price_impact=redispatch.",
    ),
]
PPOSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="A setting of PPO, such as learning_rate=1e-3."
    ),
]
Steps = Annotated[int | None, typer.Option(help="Training steps; short for --set steps=N.")]
Episodes = Annotated[int, typer.Option(help="Episodes to compare on.")]
Samples = Annotated[int, typer.Option(help="Germs for each step of the validation.")]
Day = Annotated[int | None, typer.Option(help="The day, from 0. [default: the case's example day]")]
Seed = Annotated[int, typer.Option(help="Fixes all that is random.")]
Out = Annotated[Path | None, typer.Option(help="The folder to write to. [default: runs/CASE]")]
Policies = Annotated[
    list[str] | None,
    typer.Option(
        "--policy",
        "-p",
        metavar="[NAME=]POLICY",
        help="Your own policy: an .npz, an SB3 .zip (a pickle: trust it like code) or module:Name.",
    ),
]
Wrappers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME=]module:wrap",
        help="A function that wraps an environment as it was in the policy's training.",
    ),
]
Normalize = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME=]FILE",
        help="The policy's saved VecNormalize (a pickle: trust it like code).",
    ),
]
FrameStack = Annotated[
    list[str] | None, typer.Option(metavar="[NAME=]N", help="The policy's VecFrameStack.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the results as JSON.")]


def assignments(items: list[str] | None) -> dict[str, Any]:
    """KEY=VALUE pairs, whose values are read as TOML or else taken as text."""
    pairs = {}
    for item in items or []:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not equals or key in pairs:
            raise PLMPError(f"Cannot read {item!r}. Write KEY=VALUE, and each KEY once.")
        pairs[key] = _value(text)
    return pairs


def alternatives(items: list[str] | None) -> dict[str, list[Any]]:
    """KEY=VALUE,VALUE,… pairs. A comma inside brackets belongs to its value."""
    return {
        key: [_value(text.strip()) for text in re.split(r",(?![^\[]*\])", value)]
        if isinstance(value, str)
        else [value]
        for key, value in assignments(items).items()
    }


def ppo_settings(steps: int | None, items: list[str] | None) -> dict[str, Any]:
    return assignments([*(items or []), *([] if steps is None else [f"steps={steps}"])])


def case_keys(items: list[str] | None, network: str | None) -> dict[str, Any]:
    keys = assignments([*(items or []), *([] if network is None else [f"network={network}"])])
    if "case" in keys:
        raise PLMPError("A case file has no key 'case'. Its name is the key 'name'.")
    return keys


def command_line() -> str:
    return shlex.join(["plmp-gym", *sys.argv[1:]])


def show(as_json: bool, text: object, data: dict[str, Any]) -> None:
    typer.echo(json.dumps(_plain(data), indent=2) if as_json else str(text))


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN, paths or numpy numbers."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value.item() if hasattr(value, "item") else value
