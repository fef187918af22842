"""Where the environment's options come from: `-o KEY=VALUE`, `-o FILE`, and a stored policy."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.weights.policy_file import Network
from plmp_gym.cli.arguments import alternatives, assignments
from plmp_gym.envs.options import Options
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file.document import _parse
from plmp_gym.readers.source import Source


@dataclass(frozen=True)
class GivenOptions:
    """The values of `-o`. A pair overrides any file, and a file those before it."""

    items: list[str]

    @property
    def files(self) -> list[str]:
        return [item for item in self.items if "=" not in item or os.path.isfile(item)]  # noqa: PTH113

    def values(self) -> dict[str, Any]:
        return self._from_files() | assignments(self._pairs)

    def alternatives(self) -> dict[str, list[Any]]:
        """For a sweep, in which a file's options have one value each."""
        fixed = {name: [value] for name, value in self._from_files().items()}
        return fixed | alternatives(self._pairs)

    @contextmanager
    def naming_files(self) -> Iterator[None]:
        """For errors that show only on the case."""
        try:
            yield
        except PLMPError as error:
            if not self.files:
                raise
            raise PLMPError(f"With the options of {shortlist(self.files)}: {error}") from error

    @property
    def _pairs(self) -> list[str]:
        return [item for item in self.items if item not in self.files]

    def _from_files(self) -> dict[str, Any]:
        return {name: value for file in self.files for name, value in _read(Path(file)).items()}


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
    table: dict[str, Any] = _with_paths(_parse(Source.read(path)), path.parent)
    if not table:
        raise PLMPError(f"{path} has no options. Write some, such as days = 7, or leave it out.")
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
