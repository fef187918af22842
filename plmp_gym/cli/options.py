"""Where the environment's options come from: `-o KEY=VALUE`, `-o FILE`, and a stored policy."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from baselines.weights.policy_file import Network
from plmp_gym.envs.options import Options
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file.document import parse_toml
from plmp_gym.readers.source import Source


def files_and_pairs(items: list[str] | None) -> tuple[list[str], list[str]]:
    """The two kinds of value of `-o`. A pair overrides any file."""
    files = [item for item in items or [] if "=" not in item or os.path.isfile(item)]  # noqa: PTH113
    return files, [item for item in items or [] if item not in files]


def read_files(files: list[str]) -> dict[str, Any]:
    """A file overrides those before it."""
    return {name: value for file in files for name, value in _read(Path(file)).items()}


def check_options(options: Mapping[str, Any]) -> None:
    """As far as that needs no case. `days="all"` is left to the command."""
    Options.create(**{name: x for name, x in options.items() if (name, x) != ("days", "all")})


def trained_with(network: Network) -> dict[str, Any]:
    """A stored policy's options, but for two defaults that adapt to the split and the command."""
    options = network.options()
    if options["tariff"] and options["days"] > 1:
        del options["days"]
    if options["correlation"] == "autoregressive":
        del options["correlation"]
    return options


def _read(path: Path) -> dict[str, Any]:
    if not os.path.isfile(path):  # noqa: PTH113
        raise PLMPError(
            f"There is no file of options {str(path)!r}. Give -o a TOML file, or KEY=VALUE. A "
            "table needs quotes around it, as in 'tariff={import_fee=100, export_fee=10}'."
        )
    table: dict[str, Any] = _with_paths(parse_toml(Source.read(path)), path.parent)
    if not table:
        raise PLMPError(f"{path} has no options. Write some, such as days = 7, or leave it out.")
    if "profiles" in table:  # Every case file has this key.
        raise PLMPError(
            f"{path} is a case file, and -o takes a file of the environment's options. Give the "
            f"case as the command's argument, as in: plmp-gym compare {shlex.quote(str(path))}"
        )
    try:
        check_options(table)
    except PLMPError as error:
        # In TOML, a key that is added at the file's end belongs to the last table.
        cure = "".join(
            f" For the option `{name}`, put it above the first [table]."
            for name in Options().data()
            if f"has no argument {name!r}" in str(error)
        )
        raise PLMPError(f"{path}: {error}{cure}") from error
    return table


def _with_paths(value: Any, folder: Path) -> Any:
    """With each `file`, as of a charging log, counted from the folder."""
    if not isinstance(value, dict):
        return value
    table = {key: _with_paths(each, folder) for key, each in value.items()}
    if isinstance(table.get("file"), str):
        table["file"] = str(folder / table["file"].replace("\\", "/"))
    return table
