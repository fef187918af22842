"""Time series from the user's tables, on the market's grid of whole days and steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS, MAX_STEPS
from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables import samples
from plmp_gym.readers.tables.body import read_columns
from plmp_gym.readers.tables.catalog import find_tables, locate
from plmp_gym.readers.tables.entry import Entry
from plmp_gym.readers.tables.numerals import parse_numbers
from plmp_gym.readers.tables.resample import Window, resample
from plmp_gym.readers.tables.sheet import Column
from plmp_gym.readers.tables.table import Table
from plmp_gym.readers.tables.timeline import Timeline, build_timeline, duration, to_datetime
from plmp_gym.readers.tables.timestamps import DAY
from plmp_gym.readers.tables.zones import find_zone

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Profiles", "profile_columns", "read_profiles", "read_samples"]


@dataclass(frozen=True)
class Profiles:
    """The requested columns, over the whole days that their tables share."""

    start: str
    """The first step's start in ISO form, with a UTC offset if stamps or `timezone` give one."""
    values: dict[str, Array]
    """[day, step] for each name, spelled as it was requested."""
    days: int
    notes: tuple[str, ...]
    """What the user must be told, such as a dropped part of a day or filled gaps."""


@dataclass(frozen=True, eq=False)
class _Series:
    """A table's requested columns, at the table's own step."""

    name: str
    timeline: Timeline
    columns: dict[str, tuple[Column, Array]]
    notes: tuple[str, ...]


def read_profiles(
    tables: Sequence[Entry | Source | pd.DataFrame],
    columns: Sequence[str],
    *,
    step_minutes: int = 60,
    timezone: str | None = None,
    time_format: str | None = None,
    fill_gaps: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Profiles:
    """Read `columns` from the tables, joined on time and averaged to steps of `step_minutes`.

    The options are the case file's keys of the same names. Only the tables that have one of the
    columns decide which days are kept, or all tables if no column is requested.
    """
    _check_options(step_minutes, fill_gaps)
    zone = None if timezone is None else find_zone(timezone)
    found = find_tables(
        [f for t in tables for f in Entry.of(t).file], columns, time_format, encoding
    )
    series = [
        _read_series(table, indices, zone, time_format, fill_gaps, decimal)
        for table, indices in zip(found, locate(columns, found), strict=True)
        if indices or not columns
    ]
    offset = _shared_offset(series)
    window = _whole_days(series, offset, step_minutes * 60)
    days = (window.end - window.start) // DAY
    start = to_datetime(window.start, offset)
    values, notes = {}, _zone_notes(series[0], zone)
    for one in series:
        notes += [*one.notes, *_window_notes(one, window, offset)]
        for name, (column, numbers) in one.columns.items():
            means, filled = resample(column, numbers, one.timeline, window, fill_gaps)
            values[name] = means.reshape(days, -1)
            if filled:
                notes.append(f"{one.name}, column {name!r}: missing values interpolated: {filled}.")
    return Profiles(start.isoformat(), {name: values[name] for name in columns}, days, tuple(notes))


def profile_columns(
    tables: Sequence[Entry | Source | pd.DataFrame],
    *,
    step_minutes: int = 60,
    timezone: str | None = None,
    time_format: str | None = None,
    fill_gaps: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
) -> list[str]:
    """The names of the numeric columns, judged by the tables' first rows.

    It takes the options of `read_profiles`, so that one set serves both. Only `time_format` and
    `encoding` bear on the answer; faults in the data are left for `read_profiles` to report.
    """
    found = find_tables([f for t in tables for f in Entry.of(t).file], (), time_format, encoding)
    return [name for table in found for name in table.numeric_names()]


def read_samples(table: Source, column: str, **options: str | None) -> Array:
    return samples.read_samples(table, column, **options)[0]


def _check_options(step_minutes: int, fill_gaps: int) -> None:
    if step_minutes < 1 or DAY % (step_minutes * 60):
        raise PLMPError(f"`step_minutes` must divide a day, like 15 or 60, not {step_minutes}.")
    if not 0 <= fill_gaps <= MAX_STEPS:
        raise PLMPError(f"`fill_gaps` must be from 0 to {MAX_STEPS:,} rows, not {fill_gaps}.")


def _read_series(
    table: Table,
    indices: dict[str, int],
    zone: ZoneInfo | None,
    time_format: str | None,
    fill_gaps: int,
    decimal: str | None,
) -> _Series:
    stamps, columns, notes = read_columns(table, list(indices.values()), time_format)
    neighbours = table.sample_cells()
    numbers = [parse_numbers(column, decimal, neighbours) for column in columns]
    by_row = np.reshape(numbers, (len(columns), len(stamps.wall))).T
    timeline = build_timeline(stamps, by_row, zone, fill_gaps)
    named = dict(zip(indices, zip(columns, numbers, strict=True), strict=True))
    return _Series(table.name, timeline, named, (*table.notes, *notes, *timeline.notes))


def _shared_offset(series: list[_Series]) -> int | None:
    """The UTC offset that days are cut at: that of the first table's first stamp."""
    naive = [one.name for one in series if one.timeline.offset is None]
    aware = [one.name for one in series if one.timeline.offset is not None]
    if naive and aware:
        raise PLMPError(
            f"{naive[0]}: its times have no UTC offset, so they cannot be joined with those of "
            f'{aware[0]}. Set `timezone` to their zone, such as "Europe/Zurich" or "UTC".'
        )
    return series[0].timeline.offset


def _whole_days(series: list[_Series], offset: int | None, step: int) -> Window:
    start = max(one.timeline.start for one in series)
    end = min(one.timeline.end for one in series)
    start += -(start + (offset or 0)) % DAY
    end -= (end + (offset or 0)) % DAY
    spans = "; ".join(f"{one.name} covers {_span(one.timeline, offset)}" for one in series)
    if end <= start:
        raise PLMPError(f"{spans}. That leaves no whole day. Give data from midnight to midnight.")
    steps = (end - start) // step
    if steps > MAX_STEPS or steps * sum(len(one.columns) for one in series) > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{spans}. That is {steps:,} steps, and the limits are {MAX_STEPS:,} steps and "
            f"{MAX_COEFFICIENTS:,} values. Give fewer days, or raise `step_minutes`."
        )
    return Window(start, end, step)


def _span(period: Timeline | Window, offset: int | None) -> str:
    start, end = (to_datetime(time, offset) for time in (period.start, period.end))
    return f"{start.isoformat(' ', 'minutes')} to {end.isoformat(' ', 'minutes')}"


def _window_notes(series: _Series, window: Window, offset: int | None) -> Iterator[str]:
    timeline = series.timeline
    if (timeline.start, timeline.end) != (window.start, window.end):
        yield (
            f"{series.name} covers {_span(timeline, offset)}. Only the whole days from "
            f"{_span(window, offset)} are kept, and the rest is dropped."
        )
    if timeline.step > window.step:
        yield (
            f"{series.name}: each value is held for {duration(timeline.step)}, "
            f"over steps of {duration(window.step)}."
        )


def _zone_notes(first: _Series, zone: ZoneInfo | None) -> list[str]:
    """`timezone` doesn't move stamps that have an offset, though a user may expect it to."""
    start = to_datetime(first.timeline.start, first.timeline.offset)
    if zone is None or start.astimezone(zone).utcoffset() == start.utcoffset():
        return []
    return [
        f"{first.name}: days are cut at midnight {start.tzname()}, the offset of its first time "
        "stamp. `timezone` applies only to stamps without an offset."
    ]
