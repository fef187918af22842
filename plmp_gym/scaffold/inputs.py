"""What `plmp-gym new` is given, read once, and how each part is written in a case file."""

import csv
import io
import json
import textwrap
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.document import DATA_FOLDER, CaseFile, attach_files, quoted
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.cells import LeaveOut
from plmp_gym.readers.grids.opening import grid_json, open_grid
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.profiles import first_cells, profile_columns
from plmp_gym.readers.tables.sheet import toml_value
from plmp_gym.scaffold.columns import Columns

SHIPPED_PROFILES = DATA_FOLDER / "profiles.csv"
SIMBENCH_TABLES = ("load", "renewables", "powerplants")
SIMBENCH_ZONE = "Europe/Berlin"
_FIRST_LINE = (
    "A plmp-gym case. Paths are relative to this file, and docs/case-file.md explains every key."
)

Profile = PathLike | Mapping[str, Any]
"""A path, or the keys of an entry of `profiles`."""


@dataclass(frozen=True)
class Choices:
    """What the user has chosen. Anything else is chosen for them."""

    load_column: str | None = None
    pv_column: str | None = None
    price_column: str | None = None
    real_time_column: str | None = None
    test_from: str | None = None
    leave_out: LeaveOut = field(default_factory=dict)

    @property
    def options(self) -> list[str]:
        """Those that were given, as on the command line."""
        return [f"--{name.replace('_', '-')}" for name, value in vars(self).items() if value]

    def spelt_as_in(self, columns: Columns) -> "Choices":
        """With each column's name as the tables have it."""

        def find(name: str | None, option: str) -> str | None:
            found = name and columns.find(name)
            if name is not None and not found:
                cure = suggest(name, columns.cells) if columns.cells else "The profiles have none."
                raise PLMPError(f"{option}: there is no column of numbers named {name!r}. {cure}")
            return found

        return replace(
            self,
            load_column=find(self.load_column, "--load-column"),
            pv_column=find(self.pv_column, "--pv-column"),
            price_column=find(self.price_column, "--price-column"),
            real_time_column=find(self.real_time_column, "--real-time-column"),
        )

    def price_notes(self) -> Iterator[str]:
        if self.price_column:
            yield f"The upstream price follows the column {self.price_column!r}."
        else:
            yield "The upstream price is a placeholder: edit `[slack]`, or give --price-column."
        if self.real_time_column:
            yield f"Its real-time value follows the column {self.real_time_column!r}."

    @property
    def text(self) -> str:
        """Those that are top-level keys of the case file."""
        return _lines({"test_from": self.test_from or None, "leave_out": self.leave_out or None})


@dataclass(frozen=True)
class Tables:
    """A case's `profiles`, and its keys that say how to read them all."""

    entries: list[dict[str, Any]]
    """Each `file` is a list of `Source`."""
    reading: Mapping[str, Any]
    notes: tuple[str, ...] = ()

    @property
    def settings(self) -> schema.ProfileSettings:
        try:
            return schema.ProfileSettings.model_validate({"profiles": self.entries, **self.reading})
        except ValidationError as error:
            mistakes = Mistakes("--profiles")
            mistakes.add_invalid(error)
            mistakes.raise_any()
            raise

    @property
    def are_shipped(self) -> bool:
        return all(file.path == SHIPPED_PROFILES for each in self.entries for file in each["file"])

    def columns(self) -> Columns:
        settings = self.settings
        return Columns(first_cells(settings.profiles, **settings.reader_options))

    @property
    def text(self) -> str:
        """As keys of the case file, written as briefly as they can be."""
        entries = [_entry_text(entry) for entry in self.entries]
        if len(entries) == 1 and not entries[0].startswith("{"):
            profiles = entries[0]
        else:
            profiles = "[\n" + "".join(f"    {entry},\n" for entry in entries) + "]"
        return f"profiles = {profiles}\n{_lines(self.reading)}"


def heading(notes: Sequence[str]) -> str:
    """The first lines of a new case file, which repeat what was chosen."""
    lines = [_FIRST_LINE]
    for note in notes:
        lines += textwrap.wrap(note, 98, break_on_hyphens=False)
    return "".join(f"# {line}\n" for line in lines) + f"\nformat = {schema.FORMAT}\n"


def case_file(path: Path, text: str, tables: Tables, grid: Source | None = None) -> CaseFile:
    """The file that is to be written to `path`, with the files that have been read already."""
    table = tomllib.loads(text) | {"profiles": tables.entries}
    if grid is not None:
        table["grid"] = grid
    # The text names the files from the working directory, and is renamed when it is written.
    return CaseFile(path.parent.name, Source(Path(path.name), text.encode()), table)


def _lines(keys: Mapping[str, object]) -> str:
    return "".join(f"{key} = {toml_value(keys[key])}\n" for key in keys if keys[key] is not None)


def _entry_text(entry: Mapping[str, Any]) -> str:
    paths = [quoted(file.path.as_posix()) for file in entry["file"]]
    keys = [f"{key} = {toml_value(value)}" for key, value in entry.items() if key != "file"]
    if len(paths) == 1 and not keys:
        return paths[0]
    file = paths[0] if len(paths) == 1 else f"[{', '.join(paths)}]"
    return "{ " + ", ".join([f"file = {file}", *keys]) + " }"


def grid_source(grid: str) -> Source:
    source = attach_files({"grid": grid}, Path())["grid"]
    if isinstance(source, PLMPError):
        raise source
    if isinstance(source, str):
        # Saved as a file, the network can be edited and does not move with pandapower's versions.
        return Source(Path(f"{source}.json"), grid_json(open_grid(source)).encode())
    return source


def read_tables(
    profiles: Sequence[Profile], keys: Mapping[str, Any], grid: Source | None
) -> Tables:
    """The given tables, or else those in the grid's file, or else the shipped one.

    Each of `keys` holds for all tables that don't set it. Files with the same columns become one
    entry.
    """
    if not profiles:
        if grid is not None and (own := _simbench_files(grid)):
            note = "The profiles are those that SimBench saved in the grid's file."
            return Tables([{"file": [file]} for file in own], {"timezone": SIMBENCH_ZONE}, (note,))
        profiles = [SHIPPED_PROFILES]
    reading = {key: keys[key] for key in keys if key in schema.ProfileSettings.model_fields}
    shared = {key: keys[key] for key in keys if key not in reading}
    merged: dict[str, dict[str, Any]] = {}
    for profile in profiles:
        own_keys = profile if isinstance(profile, Mapping) else {"file": profile}
        entry = _attached({**shared, **own_keys})
        settings = Tables([entry], reading).settings
        names = []
        if len(profiles) > 1:
            names = profile_columns(settings.profiles, **settings.reader_options)
        kind = repr((sorted(names), entry | {"file": None}))
        earlier_files = merged[kind]["file"] if kind in merged else []
        merged[kind] = entry | {"file": earlier_files + entry["file"]}
    return Tables(list(merged.values()), reading)


def _attached(entry: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(files := entry.get("file", []), list):
        files = [files]
    return attach_files({"profiles": [entry | {"file": files}]}, Path())["profiles"][0]


def _simbench_files(grid: Source) -> list[Source]:
    """The tables in a saved grid's `profiles`, as CSV files."""
    files = []
    with suppress(ValueError, LookupError, TypeError, RecursionError):  # Most grids have none.
        saved = json.loads(grid.data)["_object"]["profiles"]
        for name in (name for name in SIMBENCH_TABLES if name in saved):
            table = json.loads(saved[name]["_object"])
            if "time" in table["columns"] and len(table["columns"]) > 1:
                text = io.StringIO()
                csv.writer(text).writerows([table["columns"], *table["data"]])
                files.append(Source(Path(f"{name}.csv"), text.getvalue().encode()))
    return files
