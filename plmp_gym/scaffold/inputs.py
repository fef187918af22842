"""The grid and the profiles that `plmp-gym new` is given, read once."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.document import DATA_FOLDER, attach_files
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.opening import grid_json, open_grid
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.profiles import profile_columns

SHIPPED_PROFILES = DATA_FOLDER / "profiles.csv"
SIMBENCH_TABLES = ("load", "renewables", "powerplants")
SIMBENCH_ZONE = "Europe/Berlin"

Profile = PathLike | Mapping[str, Any]
"""A path, or the keys of an entry of `profiles`."""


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


def grid_source(grid: str) -> Source:
    source = attach_files({"grid": grid}, Path())["grid"]
    if isinstance(source, PLMPError):
        raise source
    if isinstance(source, str):
        # Saved as a file, the network can be edited and does not move with pandapower's versions.
        return Source(Path(f"{source}.json"), grid_json(open_grid(source)).encode())
    return source


def read_tables(profiles: Sequence[Profile], keys: Mapping[str, Any], grid: Source) -> Tables:
    """The given tables, or else those in the grid's file, or else the shipped one.

    Each of `keys` holds for all tables that don't set it. Files with the same columns become one
    entry.
    """
    if not profiles:
        if own := _simbench_files(grid):
            note = "The profiles are those that SimBench saved in the grid's file."
            return Tables([{"file": [file]} for file in own], {"timezone": SIMBENCH_ZONE}, (note,))
        profiles = [SHIPPED_PROFILES]
    reading = {key: keys[key] for key in keys if key in schema.ProfileSettings.model_fields}
    shared = {key: keys[key] for key in keys if key not in reading}
    merged: dict[str, dict[str, Any]] = {}
    for profile in profiles:
        entry = _attached(
            {**shared, **(profile if isinstance(profile, Mapping) else {"file": profile})}
        )
        settings = Tables([entry], reading).settings
        names = (
            profile_columns(settings.profiles, **settings.reader_options) if profiles[1:] else []
        )
        kind = repr((sorted(names), entry | {"file": None}))
        merged[kind] = entry | {"file": merged.get(kind, {}).get("file", []) + entry["file"]}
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
