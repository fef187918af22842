"""From what `plmp-gym new` is given to the start of a draft, with each file read once."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file.document import DATA_FOLDER, attach_files
from plmp_gym.readers.case_file.schema import Settings
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.catalog import find_groups
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.draft import Draft

SHIPPED_PROFILES = DATA_FOLDER / "profiles.csv"
_SIMBENCH_TABLES = ("load", "renewables", "powerplants")

Profile = PathLike | Mapping[str, Any]
"""A path, or the keys of an entry of `profiles`."""


def start_draft(grid: str | None, profiles: Sequence[Profile], keys: Mapping[str, Any]) -> Draft:
    """With the given tables, or else those in the grid's file, or else the shipped one.

    Any of `keys` that a case lacks holds for all tables that don't set it. Files with the same
    columns become one entry.
    """
    source = None if grid is None else _grid_source(grid)
    top_level = {key: keys[key] for key in keys if key in Settings.model_fields}
    if not profiles and source and (own := _simbench_files(source)):
        draft = Draft(source, [{"file": [file]} for file in own], top_level)
        draft.keys["timezone"] = "Europe/Berlin"
        draft.remarks.append("The profiles are those that SimBench saved in the grid's file.")
        return draft
    shared = {key: keys[key] for key in keys if key not in top_level}
    merged: dict[str, dict[str, Any]] = {}
    for profile in profiles or [SHIPPED_PROFILES]:
        own_keys = profile if isinstance(profile, Mapping) else {"file": profile}
        [entry] = attach_files({"profiles": {**shared, **own_keys}}, Path())["profiles"]
        alone = Draft(None, [entry], top_level).settings
        names = sorted(Columns.of(find_groups(alone)).cells) if len(profiles) > 1 else []
        kind = repr((names, entry | {"file": None}))
        merged.setdefault(kind, entry | {"file": []})["file"] += alone.profiles[0].file
    return Draft(source, list(merged.values()), top_level)


def _grid_source(grid: str) -> Source:
    from plmp_gym.readers.grids.opening import bundled_json  # A meter needs no pandapower.

    source = attach_files({"grid": grid}, Path())["grid"]
    if isinstance(source, PLMPError):
        raise source
    if isinstance(source, str):
        # Saved as a file, the network can be edited and does not move with pandapower's versions.
        return Source(Path(f"{source}.json"), bundled_json(source).encode())
    return source


def _simbench_files(grid: Source) -> list[Source]:
    """The tables in a saved grid's `profiles`, as CSV files."""
    files = []
    with suppress(ValueError, LookupError, TypeError, RecursionError):  # Most grids have none.
        saved = json.loads(grid.data)["_object"]["profiles"]
        for name in (name for name in _SIMBENCH_TABLES if name in saved):
            table = json.loads(saved[name]["_object"])
            if "time" in table["columns"] and len(table["columns"]) > 1:
                text = pd.DataFrame(table["data"], columns=table["columns"]).to_csv(index=False)
                files.append(Source(Path(f"{name}.csv"), text.encode()))
    return files
