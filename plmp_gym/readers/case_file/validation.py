"""Checking a case file against the schema, its grid and its profiles, all in one pass."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from plmp_gym.case.feeder import Feeder
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.groups import Assignment, assign
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.grid import BranchChange, Elements, Grid, read_grid
from plmp_gym.readers.tables.profiles import profile_columns, read_profiles

Keys = Mapping[str, Any]
"""A table of the case file, not yet validated."""

_NEEDS_GRID = "needs a `grid`, and the case has none. Add one, or remove this key."


def validate(table: Keys, mistakes: Mistakes) -> tuple[schema.Settings, Grid, Assignment]:
    """The settings, the grid and its groups, or an error with every mistake that can be seen yet.

    The grid and the profiles are opened first, from whichever of their own keys are sound, so that
    an unknown bus or column is reported beside a misspelt key and not only after it is mended.
    """
    _check_format(table.get("format"), mistakes)
    has_grid = "grid" in table
    if has_grid:
        grid = _read_grid(table, mistakes)
    else:
        grid = _single_bus()
        table = _on_single_bus(table, mistakes)
    profile_keys = table.keys() & schema.ProfileSettings.model_fields
    reading = _if_valid(schema.ProfileSettings, {key: table[key] for key in profile_keys})
    germ = table.get("germ", {})
    known = schema.Known(
        buses=set(grid.feeder.buses.tolist()) if grid else None,
        variables=list(germ) if isinstance(germ, dict) else None,
        check_column=_column_check(reading, mistakes) if reading else None,
        has_grid=has_grid,
    )
    try:
        settings = schema.Settings.model_validate(table, context=known)
    except ValidationError as error:
        mistakes.add_invalid(error)
    if has_grid:
        _check_overlap("load", _groups(table, "load"), mistakes)
        _check_overlap("pv", _groups(table, "pv"), mistakes)
    if mistakes.lines and reading:  # It ends here, so look for faults in the times now.
        with mistakes.under("profiles"):
            read_profiles(reading.profiles, [], **reading.reader_options)
    mistakes.raise_any()

    assert grid is not None and known.check_column is not None
    assignment = assign(settings, grid, mistakes)
    _check_patterns(assignment, known.check_column, mistakes)
    mistakes.raise_any()
    return settings, grid, assignment


def _if_valid(kind: Any, value: object) -> Any:
    """The value if it is valid, else None: validating the whole file then says why."""
    try:
        return TypeAdapter(kind).validate_python(value, strict=True)
    except ValidationError:
        return None


def _groups(table: Keys, kind: str) -> list[dict[str, Any]]:
    return _if_valid(list[dict[str, Any]], table.get(kind)) or []


def _check_format(number: object, mistakes: Mistakes) -> None:
    """A newer format is refused alone, since its other keys would only look like mistakes."""
    if isinstance(number, int) and number > schema.FORMAT:
        mistakes.add(
            "format",
            f"{number} is newer than format {schema.FORMAT}, which this version reads. "
            "Upgrade plmp-gym.",
        )
        mistakes.raise_any()


def _read_grid(table: Keys, mistakes: Mistakes) -> Grid | None:
    source = _if_valid(schema.GridInput, table["grid"])
    # Without a sound `leave_out`, the grid might have a ring that the key is meant to open.
    leave_out = _if_valid(schema.LeaveOut, table.get("leave_out", {}))
    if source is None or leave_out is None:
        return None
    slack = _if_valid(schema.SlackTable, table.get("slack"))
    voltage_pu = slack.voltage_pu if slack else None
    branches = _if_valid(list[schema.BranchTable], table.get("branch")) or []
    changes = [BranchChange(**branch.model_dump()) for branch in branches]
    read = partial(read_grid, source, slack_voltage_pu=voltage_pu, leave_out=leave_out)
    with mistakes.under("grid"):
        try:
            return read(changes=changes)
        except PLMPError as error:
            if not changes:
                raise
            # If the grid reads without the changes, they are at fault, and its buses are known.
            unchanged = read()
            mistakes.add("branch", str(error))
            return unchanged
    return None


def _single_bus() -> Grid:
    """Bus 0, with nothing connected to it."""
    feeder = Feeder(
        buses=np.array([0]),
        bus_node=np.array([0]),
        coordinates=np.full((1, 2), np.nan),
        parent=np.array([-1]),
        resistance=np.zeros(1),
        reactance=np.zeros(1),
        ratio=np.ones(1),
        rating_mva=np.array([np.inf]),
        branch_name=np.array(["external grid at bus 0"]),
        shunt=np.zeros(1, complex),
        slack_voltage_pu=np.ones(1),
    )
    nothing = Elements.of([])
    return Grid(feeder, loads=nothing, static_generators=nothing, fixed=nothing, notes=())


def _on_single_bus(table: Keys, mistakes: Mistakes) -> Keys:
    """The table with the defaults of a case with no grid. What needs one is a mistake."""
    for key in ("leave_out", "branch"):
        if table.get(key):
            mistakes.add(key, _NEEDS_GRID)
    if table.get("network") == "ac":
        mistakes.add("network", f'"ac" {_NEEDS_GRID}')
    completed = {"base_mva": 1, "slack": {"cost": {}}, **table}
    for kind in ("load", "pv"):
        groups = _groups(table, kind)
        for number, group in enumerate(groups, 1):
            for key in ("elements", "profile_by", "asymmetric"):
                if group.get(key):
                    mistakes.add(f"{key} in {kind} {number}", _NEEDS_GRID)
            if "p_mw" not in group:
                mistakes.add(
                    f"p_mw in {kind} {number}",
                    "is missing, and the case has no `grid` to take the power from. Add either.",
                )
        if groups:
            completed[kind] = [
                group if "elements" in group else {"buses": [0], **group} for group in groups
            ]
    return completed


def _column_check(
    reading: schema.ProfileSettings, mistakes: Mistakes
) -> Callable[[str], None] | None:
    def check(name: str) -> None:
        if name.casefold() not in numeric:
            # Only the reader can tell a missing column from one that holds text.
            read_profiles(reading.profiles, [name], **reading.reader_options)

    with mistakes.under("profiles"):
        names = profile_columns(reading.profiles, **reading.reader_options)
        numeric = {name.casefold() for name in names}
        return check
    return None


def _check_overlap(kind: str, groups: list[dict[str, Any]], mistakes: Mistakes) -> None:
    take_rest = [
        number
        for number, group in enumerate(groups, 1)
        if group.get("buses") is None and group.get("elements") is None
    ]
    if len(take_rest) > 1:
        mistakes.add(
            f"buses in {kind} {shortlist(take_rest)}",
            "is missing, but only one group can take all the other buses. Name the rest's buses.",
        )
    owner: dict[int, int] = {}
    for number, group in enumerate(groups, 1):
        buses = _if_valid(list[int], group["buses"]) if "buses" in group else None
        key = f"buses in {kind} {number}"
        counts = Counter(buses or [])
        if twice := [bus for bus, count in counts.items() if count > 1]:
            mistakes.add(key, f"names bus {shortlist(twice)} twice. Name each bus once.")
        for bus in counts:
            if owner.setdefault(bus, number) != number:
                mistakes.add(key, f"bus {bus} is in {kind} {owner[bus]} too. Keep it in one group.")


def _check_patterns(
    assignment: Assignment, check_column: Callable[[str], None], mistakes: Mistakes
) -> None:
    """Report the first column that each group with `profile_by` lacks."""
    patterned = (part for part in assignment.parts if part.table.profile_by)
    for owner, parts in groupby(patterned, lambda part: part.owner):
        with mistakes.under(f"profile_by in {owner}"):
            for part in parts:
                check_column(part.column)
                if part.forecast:
                    check_column(part.forecast)
