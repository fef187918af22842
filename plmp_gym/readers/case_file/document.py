"""A case file and the bytes of every file that it names, not yet validated.

`gym.make` comes through here to look a market up in the cache, so only the standard library is
imported.
"""

import codecs
import hashlib
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike
from plmp_gym.readers.source import Source

BUILT_IN = ("balancing", "congestion", "voltage", "oberrhein", "measured", "overnight")
DATA_FOLDER = Path(__file__).parents[2] / "data"
DEFAULT_FILE_NAME = "case.toml"

# Paths are found in the text, to keep their backslashes and to rename them in a copy. These
# patterns are the least of a TOML lexer that does it. In a path, a backslash escapes no quote.
_PATH_KEYS = ("grid", "profiles", "file")
_PATH_STRING = r"""(?:"[^"\n]*"|'[^'\n]*')"""
_STRING = r"""(?:"{3}(?s:.*?)"{3}|'{3}(?s:.*?)'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')"""
_TOKEN = rf"(?P<key>[\w-]+|{_PATH_STRING})[ \t]*=|#.*|[\w-]+|(?s:.)"
_NEXT_TOKEN = {
    is_path: re.compile(rf"(?P<string>{string})(?![ \t]*=)|{_TOKEN}")
    for is_path, string in ((True, _PATH_STRING), (False, _STRING))
}
_PROPERLY_ESCAPED = re.compile(r"(?:[^\\]|\\\\|\\u[0-9a-fA-F]{4})*")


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
        return cls(name, source, attach_files(_parse(source), folder))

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
        named = [self.table.get("grid")]
        for entry in self.table.get("profiles", []):
            named += _as_list(entry.get("file") if isinstance(entry, dict) else entry)
        named += [variable.get("file") for variable in _germ_tables(self.table).values()]
        return [file for file in named if isinstance(file, Source)]

    def text_with(self, names: Mapping[Path, str]) -> str:
        """The file's text, comments and all, with new names for its files."""

        def rename(string: str) -> str:
            written = tomllib.loads(f"x = {string}")["x"]
            name = names.get(self.source.path.parent / _path(written))
            return string if name is None else quoted(name)

        return _edit_paths(_toml_text(self.source.data), rename)


def quoted(text: str) -> str:
    """Text as a TOML string."""
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda char: f"\\u{ord(char[0]):04x}", text) + '"'


def attach_files(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy with each path replaced by its `Source`, or by the `PLMPError` of reading it.

    `profiles` becomes a list, and the name of a bundled network stays text. Whatever has the wrong
    type is left as it is, so that validation can report it with all the other mistakes.
    """
    attached = dict(table)
    if "grid" in table and not _names_network(table["grid"], folder):
        attached["grid"] = _read(table["grid"], folder)
    if "profiles" in table:
        attached["profiles"] = [_read_entry(each, folder) for each in _as_list(table["profiles"])]
    for name, variable in _germ_tables(table).items():
        if "file" in variable:
            with_file = variable | {"file": _read(variable["file"], folder)}
            attached["germ"] = attached["germ"] | {name: with_file}
    return attached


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


def _parse(source: Source) -> dict[str, Any]:
    try:
        table = tomllib.loads(_toml_text(source.data))
        garbled = "\N{REPLACEMENT CHARACTER}" in repr(table)
    except (ValueError, RecursionError) as error:
        raise PLMPError(
            f"{source.path} is not valid TOML: {error}. Use straight quotes, plain spaces and "
            "decimal points."
        ) from error
    if garbled:
        raise PLMPError(f"{source.path} has letters in an unknown encoding. Save it as UTF-8.")
    return table


def _toml_text(data: bytes) -> str:
    # Bytes of a legacy code page do no harm in a comment; `_parse` refuses them anywhere else.
    text = data.decode(_encoding(data), errors="replace").lstrip("\N{BYTE ORDER MARK}")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return _edit_paths(text, _keep_backslashes)


def _edit_paths(text: str, edit: Callable[[str], str]) -> str:
    """Edit each string, quotes included, that is given for a key that takes paths."""
    parts: list[str] = []
    keys = [""]  # One for the line, and one for each open bracket.
    at = 0
    while True:
        is_path = keys[-1] in _PATH_KEYS and "where" not in keys
        if not (token := _NEXT_TOKEN[is_path].match(text, at)):
            return "".join(parts)
        at = token.end()
        parts.append(edit(token[0]) if is_path and token["string"] else token[0])
        if token["key"]:
            keys[-1] = token["key"].strip("\"'")
        elif token[0] in ("[", "{"):
            keys.append(keys[-1])
        elif token[0] in ("]", "}") and len(keys) > 1:
            keys.pop()
        elif token[0] == "\n" and len(keys) == 1:
            keys = [""]


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
        return "utf-16-le"
    if data.startswith((codecs.BOM_UTF16_BE, b"\0")):
        return "utf-16-be"
    return "utf-8"


def _keep_backslashes(string: str) -> str:
    r"""In "data\new.csv", the user means a folder and not a line break."""
    if string.startswith("'") or _PROPERLY_ESCAPED.fullmatch(string):
        return string
    return string.replace("\\", "\\\\")


def _germ_tables(table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    germ = table.get("germ")
    variables = germ.items() if isinstance(germ, dict) else ()
    return {name: each for name, each in variables if isinstance(each, dict)}


def _names_network(grid: object, folder: Path) -> bool:
    return isinstance(grid, str) and grid.isidentifier() and not os.path.isfile(folder / grid)  # noqa: PTH113


def _path(path: PathLike) -> Path:
    return Path(os.path.expanduser(os.fspath(path).replace("\\", "/")))  # noqa: PTH111


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _read_entry(entry: object, folder: Path) -> object:
    if isinstance(entry, dict) and "file" in entry:
        return entry | {"file": [_read(path, folder) for path in _as_list(entry["file"])]}
    return _read(entry, folder)


def _read(path: object, folder: Path) -> object:
    if not isinstance(path, str | os.PathLike):
        return path
    try:
        return Source.read(folder / _path(path))
    except PLMPError as error:
        return error
