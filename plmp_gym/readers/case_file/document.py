"""A case file and the bytes of every file that it names, not yet validated.

`gym.make` comes through here to look a market up in the cache, so nothing heavy is imported.
"""

import hashlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike
from plmp_gym.readers.source import Source

BUILT_IN = ("balancing", "congestion", "voltage", "oberrhein", "measured", "overnight")
DATA_FOLDER = Path(__file__).parents[2] / "data"
DEFAULT_FILE_NAME = "case.toml"
HISTORY_NOTE = "days of the profiles serve as history for the forecasts, and are dropped."
"""What `forecast = "history"` asks for, so that it is noted and not warned of."""

_STRING = re.compile(r'"(?:[^"\\\n]|\\\\|\\u[0-9a-fA-F]{4}|\\"|(\\))*+"')
"""Text in double quotes. Its group is a backslash that is not plainly an escape."""


@dataclass(frozen=True, eq=False)
class CaseFile:
    """What a case file says, with the files that it names read once."""

    name: str
    """What the case is called unless it has a `name` key."""
    source: Source
    table: dict[str, Any]
    """The TOML, as `attach_files` leaves it."""

    @classmethod
    def read(cls, case: PathLike) -> "CaseFile":
        """Read a built-in case by name, a case file, or the `case.toml` in a folder."""
        source = Source.read(_locate(case))
        folder = source.path.parent
        name = folder.resolve().name if source.path.name == DEFAULT_FILE_NAME else source.path.stem
        return cls(name, source, attach_files(parse_toml(source), folder))

    @property
    def key(self) -> str:
        """A hash that changes whenever anything that the case is made from does."""
        parts = [os.fsencode(self.name), self.source.data, *(file.data for file in self.files)]
        if isinstance(self.table.get("grid"), str):
            from importlib.metadata import version

            parts.append(version("pandapower").encode())
        return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()

    @property
    def is_built_in(self) -> bool:
        return self.source.path.parent == DATA_FOLDER

    @property
    def files(self) -> list[Source]:
        """Those of the named files that could be read."""
        named = (owner[key] for owner, key in _path_places(self.table))
        return [file for file in named if isinstance(file, Source)]

    def text_with(self, names: Mapping[Path, str]) -> str:
        """The file's text, comments and all, with new names for its files."""
        import tomlkit

        document = tomlkit.parse(_toml_text(self.source))
        for owner, key in _path_places(document):
            if name := names.get(self.source.path.parent / _path(owner[key])):
                owner[key] = name
        return document.as_string()


def attach_files(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy with each path replaced by its `Source`, or by the `PLMPError` of reading it.

    `profiles` becomes a list, and the name of a bundled network stays text. Whatever has the wrong
    type is left as it is, so that validation can report it with all the other mistakes.
    """
    attached = _as_toml(dict(table))
    for owner, key in _path_places(attached):
        path = owner[key]
        if not isinstance(path, str | os.PathLike):
            continue
        try:
            owner[key] = Source.read(folder / _path(path))
        except PLMPError as error:
            is_network = key == "grid" and isinstance(path, str) and path.isidentifier()
            owner[key] = path if is_network else error
    if not isinstance(attached.get("profiles", []), list):
        attached["profiles"] = [attached["profiles"]]
    return dict(attached)


def _as_toml(value: Any) -> Any:
    """A copy with tuples, ranges and numpy values as the lists and numbers of a case file."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    if type(value) is dict:  # A pandapowerNet is a dict too, and stays as it is.
        return {key: _as_toml(item) for key, item in value.items()}
    return value


def _path_places(table: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    """Each table or list that has a path, with its key or index there."""

    def files(owner: Any, key: Any) -> Iterator[tuple[Any, Any]]:
        if isinstance(owner[key], list):
            for index in range(len(owner[key])):
                yield from files(owner[key], index)
        elif isinstance(owner[key], dict) and "file" in owner[key]:
            yield from files(owner[key], "file")
        else:
            yield owner, key

    for key in ("grid", "profiles"):
        if key in table:
            yield from files(table, key)
    germ = table.get("germ")
    for variable in germ.values() if isinstance(germ, dict) else ():
        if isinstance(variable, dict) and "file" in variable:
            yield variable, "file"


def _locate(case: PathLike) -> Path:
    if not isinstance(case, str | os.PathLike):
        raise PLMPError(f"A case is a built-in name or a path, not {type(case).__name__}.")
    if case in BUILT_IN:
        return DATA_FOLDER / f"{case}.toml"
    path = _path(case)
    # os.path, unlike pathlib, answers "no" to a name that is too long or may not be looked at.
    if os.path.isdir(path):  # noqa: PTH112
        return path / DEFAULT_FILE_NAME
    if not os.path.exists(path):  # noqa: PTH110
        built_in = "" if path.suffix else f" Nor is it a built-in case. {suggest(case, BUILT_IN)}"
        raise PLMPError(f"There is no case file {os.fspath(case)!r}.{built_in}")
    return path


def parse_toml(source: Source) -> dict[str, Any]:
    try:
        return tomllib.loads(_toml_text(source))
    except (ValueError, RecursionError) as error:
        raise PLMPError(
            f"{source.path} is not valid TOML: {error}. Use straight quotes, plain spaces and "
            "decimal points, and write paths with forward slashes."
        ) from error


def _toml_text(source: Source) -> str:
    r"""In "data\new.csv", the user means a folder and not a line break."""
    text = re.sub(r"\r\n?", "\n", source.text())

    def mend(string: re.Match[str]) -> str:
        is_path = string[1] and re.search(r'\.[A-Za-z]\w*"$', string[0])
        return string[0].replace("\\", "/") if is_path else string[0]

    return _STRING.sub(mend, text)


def _path(path: PathLike) -> Path:
    return Path(os.path.expanduser(os.fspath(path).replace("\\", "/")))  # noqa: PTH111
