"""What `plmp-gym new` is given: the user's choices, and their files, read once."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file.document import DATA_FOLDER, attach_files
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.cells import LeaveOut
from plmp_gym.readers.grids.opening import grid_json, open_grid
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.catalog import find_groups
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.scaffold.columns import Columns

SHIPPED_PROFILES = DATA_FOLDER / "profiles.csv"
SIMBENCH_TABLES = ("load", "renewables", "powerplants")
SIMBENCH_ZONE = "Europe/Berlin"

Profile = PathLike | Mapping[str, Any]
"""A path, or the keys of an entry of `profiles`."""


@dataclass(frozen=True)
class Choices:
    """What the user has chosen. Anything else is chosen for them."""

    load_column: str | None = None
    pv_column: str | None = None
    net_column: str | None = None
    import_column: str | None = None
    export_column: str | None = None
    price_column: str | None = None
    real_time_column: str | None = None
    unit: str | None = None
    test_from: str | None = None
    leave_out: LeaveOut = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, str]:
        """Those that were named, by their role, such as "pv"."""
        named = {key: name for key, name in vars(self).items() if name and key.endswith("_column")}
        return {key.removesuffix("_column"): name for key, name in named.items()}

    def spelt_as_in(self, columns: Columns) -> "Choices":
        """With each column's name as the tables have it."""
        found: dict[str, Any] = {}
        for role, name in self.columns.items():
            found[f"{role}_column"] = columns.find(name)
            if not columns.find(name):
                cure = suggest(name, columns.cells) if columns.cells else "The profiles have none."
                raise PLMPError(f"{option(role)}-column: no column of numbers is {name!r}. {cure}")
        return replace(self, **found)


def option(key: str) -> str:
    """As on the command line."""
    return "--" + key.replace("_", "-")


@dataclass(frozen=True)
class Tables:
    """A case's `profiles`, and its keys that say how to read them all."""

    entries: list[dict[str, Any]]
    """Each `file` is a list of `Source`."""
    reading: Mapping[str, Any]
    notes: tuple[str, ...] = ()

    @property
    def settings(self) -> ProfileSettings:
        keys = {"profiles": self.entries, **self.reading}
        return Mistakes("--profiles").validated(ProfileSettings, keys)

    @property
    def files(self) -> list[Source]:
        return [file for entry in self.entries for file in entry["file"]]

    def columns(self) -> Columns:
        offers = [offer for group in find_groups(self.settings) for offer in group.offers]
        return Columns({offer.name: offer.first_cells for offer in offers if offer.first_cells})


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
    if not profiles and grid and (own := _simbench_files(grid)):
        note = "The profiles are those that SimBench saved in the grid's file."
        return Tables([{"file": [file]} for file in own], {"timezone": SIMBENCH_ZONE}, (note,))
    reading = {key: keys[key] for key in keys if key in ProfileSettings.model_fields}
    shared = {key: keys[key] for key in keys if key not in reading}
    merged: dict[str, dict[str, Any]] = {}
    for profile in profiles or [SHIPPED_PROFILES]:
        own_keys = profile if isinstance(profile, Mapping) else {"file": profile}
        [entry] = attach_files({"profiles": {**shared, **own_keys}}, Path())["profiles"]
        alone = Tables([entry], reading)
        files = alone.settings.profiles[0].file
        names = sorted(alone.columns().cells) if len(profiles) > 1 else []
        kind = repr((names, entry | {"file": None}))
        merged.setdefault(kind, entry | {"file": []})["file"] += files
    return Tables(list(merged.values()), reading)


def _simbench_files(grid: Source) -> list[Source]:
    """The tables in a saved grid's `profiles`, as CSV files."""
    files = []
    with suppress(ValueError, LookupError, TypeError, RecursionError):  # Most grids have none.
        saved = json.loads(grid.data)["_object"]["profiles"]
        for name in (name for name in SIMBENCH_TABLES if name in saved):
            table = json.loads(saved[name]["_object"])
            if "time" in table["columns"] and len(table["columns"]) > 1:
                text = pd.DataFrame(table["data"], columns=table["columns"]).to_csv(index=False)
                files.append(Source(Path(f"{name}.csv"), text.encode()))
    return files
