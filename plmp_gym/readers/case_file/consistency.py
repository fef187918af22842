"""Checking a case file against the schema, its grid and its profiles, all in one pass."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any

from pydantic import TypeAdapter, ValidationError

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.groups import Assignment, assign
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.grid import BranchChange, Grid, read_grid
from plmp_gym.readers.tables.profiles import profile_columns, read_profiles

_NAMING = ("buses", "elements")


def validate(
    table: Mapping[str, Any], mistakes: Mistakes
) -> tuple[schema.Settings, Grid, Assignment]:
    """The settings, the grid and its groups, or an error with every mistake that can be seen yet.

    The grid and the profiles are opened first, from whichever of their own keys are sound, so that
    an unknown bus or column is reported beside a misspelt key and not only after it is mended.
    """
    _check_format(table.get("format"), mistakes)
    grid, germ = _grid(table, mistakes), table.get("germ", {})
    profile_keys = table.keys() & schema.ProfileSettings.model_fields
    reading = _if_valid(schema.ProfileSettings, {key: table[key] for key in profile_keys})
    known = schema.Known(
        buses=set(grid.feeder.buses.tolist()) if grid else None,
        variables=list(germ) if isinstance(germ, dict) else None,
        check_column=_column_check(reading, mistakes) if reading else None,
    )
    try:
        settings = schema.Settings.model_validate(table, context=known)
    except ValidationError as error:
        mistakes.add_invalid(error)
    for kind in ("load", "pv"):
        _check_overlap(kind, _if_valid(list[dict[str, Any]], table.get(kind)) or [], mistakes)
    if mistakes.lines and reading:  # It ends here, so look for faults in the times now.
        with mistakes.under("profiles"):
            read_profiles(reading.profiles, [], **reading.reader_options)
    mistakes.raise_any()
    assert grid is not None and known.check_column is not None
    assignment = assign(settings, grid, mistakes)
    _check_patterns(assignment, known.check_column, mistakes)
    mistakes.raise_any()
    return settings, grid, assignment


def _check_patterns(
    assignment: Assignment, check_column: Callable[[str], None], mistakes: Mistakes
) -> None:
    """Report the first column that each group with `profile_by` lacks."""
    for owner, parts in groupby(assignment.parts, lambda part: part.owner):
        with mistakes.under(f"profile_by in {owner}"):
            for part in parts:
                for name in filter(None, (part.column, part.forecast)):
                    if part.table.profile_by:
                        check_column(name)


def _if_valid(kind: Any, value: object) -> Any:
    """The value if it is valid, else None: validating the whole file then says why."""
    try:
        return TypeAdapter(kind).validate_python(value, strict=True)
    except ValidationError:
        return None


def _check_format(number: object, mistakes: Mistakes) -> None:
    """A newer format is refused alone, since its other keys would only look like mistakes."""
    if isinstance(number, int) and number > schema.FORMAT:
        mistakes.add(
            "format",
            f"{number} is newer than format {schema.FORMAT}, which this version reads. "
            "Upgrade plmp-gym.",
        )
        mistakes.raise_any()


def _grid(table: Mapping[str, Any], mistakes: Mistakes) -> Grid | None:
    source = _if_valid(schema.GridInput, table.get("grid"))
    if source is None:
        return None
    slack = _if_valid(schema.SlackTable, table.get("slack"))
    branches = _if_valid(list[schema.BranchTable], table.get("branch")) or []
    changes = [BranchChange(**branch.model_dump()) for branch in branches]
    voltage_pu = slack.voltage_pu if slack else None
    leave_out = _if_valid(schema.LeaveOut, table.get("leave_out", {}))
    if leave_out is None:  # The grid might have a ring that this key is meant to open.
        return None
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


def _column_check(
    reading: schema.ProfileSettings, mistakes: Mistakes
) -> Callable[[str], None] | None:
    def check(name: str) -> None:
        if name.casefold() not in numeric:
            # Only the reader can tell a missing column from one that holds text.
            read_profiles(reading.profiles, [name], **reading.reader_options)

    with mistakes.under("profiles"):
        numeric = set(
            map(str.casefold, profile_columns(reading.profiles, **reading.reader_options))
        )
        return check
    return None


def _check_overlap(kind: str, groups: list[dict[str, Any]], mistakes: Mistakes) -> None:
    catch_all = [n for n, each in enumerate(groups, 1) if all(each.get(k) is None for k in _NAMING)]
    if len(catch_all) > 1:
        mistakes.add(
            f"buses in {kind} {shortlist(catch_all)}",
            "is missing, but only one group can take all the other buses. Name the rest's buses.",
        )
    owner: dict[int, int] = {}
    for number, group in enumerate(groups, 1):
        buses = _if_valid(list[int], group.get("buses")) or []
        key = f"buses in {kind} {number}"
        if twice := [bus for bus, count in Counter(buses).items() if count > 1]:
            mistakes.add(key, f"names bus {shortlist(twice)} twice. Name each bus once.")
        for bus in dict.fromkeys(buses):
            if owner.setdefault(bus, number) != number:
                mistakes.add(key, f"bus {bus} is in {kind} {owner[bus]} too. Keep it in one group.")
