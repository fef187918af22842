"""Time series from the user's tables, on the market's grid of whole days and steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.bounds import MAX_COEFFICIENTS, MAX_STEPS
from plmp_gym.case.clock import WallClock, is_utc, zone_offsets
from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.body import Body, into_year, join_files, read_body, refuse_typical_year
from plmp_gym.readers.tables.catalog import (
    TableGroup,
    find_groups,
    locate,
    price_unit_notes,
    tariff_advice,
    weighted_sum,
)
from plmp_gym.readers.tables.entry import Entry
from plmp_gym.readers.tables.resample import Signal, Window, resample
from plmp_gym.readers.tables.selection import select_period
from plmp_gym.readers.tables.sheet import Cell
from plmp_gym.readers.tables.timeline import Timeline, build_timeline, duration, usual_step
from plmp_gym.readers.tables.timestamps import DAY, HOUR, to_datetime
from plmp_gym.readers.tables.zones import find_zone

if TYPE_CHECKING:
    import pandas as pd

    Tables = Sequence[Entry | Source | pd.DataFrame | pd.Series]


@dataclass(frozen=True)
class Profiles:
    """The requested columns, over the whole days that their tables share."""

    start: str
    """The first step's start in ISO form, with a UTC offset if stamps or `timezone` give one."""
    values: dict[str, FloatArray]
    """[day, step] for each name, spelled as it was requested."""
    days: int
    notes: tuple[str, ...]
    """What the user must be told, such as a dropped part of a day or filled gaps."""
    table_step_seconds: int
    """The shortest usual step of the tables that were used."""
    longest_gap: int
    """A `fill_gaps` that is enough for all requested columns."""
    timezone: str | None
    clock: WallClock
    """The wall clock, beside the fixed clock of `start`."""


@dataclass(frozen=True, eq=False)
class _Series:
    """A table's requested columns, at the table's own step."""

    name: str
    entry: Entry
    timeline: Timeline
    signals: dict[str, Signal]
    notes: tuple[str, ...]

    @property
    def span(self) -> tuple[int, int]:
        """The time in which all columns have values."""
        spans = [signal.span for signal in self.signals.values()]
        if not spans:
            return int(self.timeline.edges[0]), int(self.timeline.edges[-1])
        return max(start for start, _ in spans), min(end for _, end in spans)


def read_profiles(
    tables: Tables,
    columns: Sequence[str],
    *,
    step_minutes: int = 60,
    day_starts: int = 0,
    **defaults: Any,
) -> Profiles:
    """Read `columns` from the tables, joined on time and averaged to steps of `step_minutes`.

    Days are cut at the hour `day_starts`. `defaults` are keys of `Entry`, for the tables that don't
    set them. Only the tables that have one of the columns decide which days are kept, or all tables
    if no column is requested.
    """
    entries = [Entry.of(table, **defaults) for table in tables]
    _check_options(step_minutes, entries)
    groups = find_groups(entries, columns)
    series = [
        _read_series(group, indices, groups)
        for group, indices in zip(groups, locate(columns, groups), strict=True)
        if indices or not columns
    ]
    timezone = _local_zone(series, defaults.get("timezone"))
    offset = _shared_offset(series, timezone)
    window = _whole_days(series, offset, step_minutes * 60, day_starts)
    days = (window.end - window.start) // DAY
    values = {}
    notes: list[str] = []
    for one in series:
        notes += [*one.notes, *_window_notes(one, window, offset)]
        for name, signal in one.signals.items():
            means, remarks = resample(signal, window, one.entry)
            values[name] = means.reshape(days, -1)
            notes += [f"{one.name}, column {name!r}: {remark}" for remark in remarks]
    start = to_datetime(window.start, offset).isoformat()
    gaps = [signal.longest_gap for one in series for signal in one.signals.values()]
    return Profiles(
        start,
        {name: values[name] for name in columns},
        days,
        tuple(dict.fromkeys(notes)),
        table_step_seconds=min(usual_step(np.diff(one.timeline.edges)) for one in series),
        longest_gap=max(gaps, default=0),
        timezone=timezone,
        clock=_wall_clock(series, timezone, window, offset or 0),
    )


def profile_columns(tables: Tables, **options: Any) -> list[str]:
    """The names of the numeric columns, judged by their first values.

    It takes the options of `read_profiles`, so that one set serves both. Faults in the data are
    left for `read_profiles` to report.
    """
    return list(first_cells(tables, **options))


def first_cells(
    tables: Tables, *, step_minutes: int = 60, day_starts: int = 0, **defaults: Any
) -> dict[str, list[Cell]]:
    """For each of `profile_columns`, the cells that it was judged by."""
    groups = find_groups([Entry.of(table, **defaults) for table in tables], ())
    return {name: cells for group in groups for name, cells in group.numeric_columns().items()}


def _check_options(step_minutes: int, entries: list[Entry]) -> None:
    if step_minutes < 1 or DAY % (step_minutes * 60):
        raise PLMPError(f"`step_minutes` must divide a day, like 15 or 60, not {step_minutes}.")
    for entry in entries:
        if not 0 <= (rows := entry.fill_gaps) <= MAX_STEPS:
            raise PLMPError(f"`fill_gaps` must be from 0 to {MAX_STEPS:,} rows, not {rows}.")
        if entry.timezone is not None:
            find_zone(entry.timezone)


def _read_series(group: TableGroup, indices: dict[str, int], groups: list[TableGroup]) -> _Series:
    entry = group.entry
    table = group.tables[0]
    own = list(dict.fromkeys(term for index in indices.values() for term in group.terms(index)))
    body = _read_files(group, own)
    registers = _registers(group, groups)
    if own and registers >= set(own):  # Counts belong to instants.
        settled = {"stamps": entry.stamps or body.stamps.edge or "start"}
        entry = entry.model_copy(update=settled | {"fill": entry.fill or "linear"})
    timeline = build_timeline(body.stamps, body.numbers, entry)
    notes = [*table.notes, *body.notes, *timeline.notes]
    position_of = {term: position for position, term in enumerate(own)}
    signals = {}
    for name, index in indices.items():
        terms = group.terms(index)
        positions = [position_of[term] for term in terms]
        columns = [body.columns[position] for position in positions]
        numbers = body.numbers[:, positions]
        is_register = registers >= terms.keys()
        counts = tuple(zip(columns, numbers.T, strict=True)) if is_register else ()
        if index >= 0:
            advice = tariff_advice(table, index) if np.isnan(numbers).any() else ""
            signals[name] = Signal(columns[0], numbers[:, 0], timeline, counts, advice)
            notes += price_unit_notes(table, index)
        elif is_register or registers.isdisjoint(terms):
            weights = list(terms.values())
            column, sums = weighted_sum(name, columns, numbers, weights, is_register=is_register)
            signals[name] = Signal(column, sums, timeline, counts)
        else:
            raise PLMPError(
                f"{group.name}: {name!r} in `derive` adds a register to a column that is none. "
                "Name all of its columns in `cumulative`, or none."
            )
    return _Series(group.name, entry, timeline, signals, tuple(notes))


def _read_files(group: TableGroup, indices: list[int]) -> Body:
    """The first table's columns at `indices`, through all files, as one run of time."""
    entry = group.entry
    first, *others = group.tables
    names = [first.profiles[index] for index in indices]
    parts = [read_body(first, indices, entry)]
    parts += [read_body(table, list(map(table.header.find, names)), entry) for table in others]
    parts = [part for part in parts if len(part.numbers)] or parts[:1]
    body = join_files(parts) if parts[1:] else parts[0]
    if entry.year is None:
        refuse_typical_year(body.stamps)
    else:
        body = into_year(body, entry.year)
        if entry.start or entry.end:
            stamps, rows, notes = select_period(body.stamps, entry)
            body = replace(body, stamps=stamps, notes=(*body.notes, *notes)).take(rows)
    if not len(body.numbers):
        raise PLMPError(
            f"{group.name}: no row lies from `start` on and before `end`. Correct or remove them."
        )
    return body


def _registers(group: TableGroup, groups: list[TableGroup]) -> set[int]:
    """The table's own columns that `cumulative` names. Of a workbook, each is on some sheet."""
    entry = group.entry
    sheets = [each for each in groups if each.entry is entry]
    names = [entry.prefix + name.removeprefix(entry.prefix) for name in entry.cumulative]
    try:
        located = locate(names, sheets)
    except PLMPError as error:
        raise PLMPError(f"`cumulative`: {error}") from None
    return {term for index in located[sheets.index(group)].values() for term in group.terms(index)}


def _local_zone(series: list[_Series], case_zone: str | None) -> str | None:
    """The case's zone, or else a table's, unless an earlier table has clock changes of its own."""
    if case_zone and not is_utc(case_zone):
        return case_zone
    for one in series:
        if one.entry.timezone and not is_utc(one.entry.timezone):
            return one.entry.timezone
        if one.timeline.clock.changes:
            break
    return None


def _wall_clock(series: list[_Series], zone: str | None, window: Window, offset: int) -> WallClock:
    """The zone's, or else that of the first table whose UTC offset changes."""
    if zone:
        return WallClock.of_zone(zone, window.start, window.end, offset)
    for one in series:
        clock = one.timeline.clock
        if clock.changes:
            changes = tuple(time + offset for time in clock.changes)
            return WallClock(changes, tuple(lead - offset for lead in clock.leads))
    return WallClock()


def _shared_offset(series: list[_Series], zone: str | None) -> int | None:
    """The UTC offset that days are cut at: the zone's at the first stamp, or else the stamp's."""
    naive = [one.name for one in series if one.timeline.offset is None]
    aware = [one.name for one in series if one.timeline.offset is not None]
    if naive and aware:
        raise PLMPError(
            f"{naive[0]}: its times have no UTC offset, so they cannot be joined with those of "
            f'{aware[0]}. Set `timezone` to their zone, such as "Europe/Zurich" or "UTC".'
        )
    first = series[0].timeline
    if zone and first.offset is not None:
        return int(zone_offsets(first.instants[:1], zone)[0])
    return first.offset


def _whole_days(series: list[_Series], offset: int | None, step: int, day_starts: int) -> Window:
    starts, ends = zip(*(one.span for one in series), strict=True)
    start = max(starts)
    end = min(ends)
    cut = day_starts * HOUR - (offset or 0)
    start += (cut - start) % DAY
    end -= (end - cut) % DAY
    spans = "; ".join(_coverage(one, offset) for one in series)
    if end <= start:
        # What was said of the stamps may be the cause.
        doubts = "".join(f" {note}" for one in series for note in one.timeline.notes)
        for one in series:
            doubts += "".join(f" {s.gap_advice}" for s in one.signals.values() if s.gap_advice)
        hour = f"{day_starts}:00" if day_starts else "midnight"
        raise PLMPError(
            f"{spans}. That leaves no whole day. Give data from {hour} to {hour}.{doubts}"
        )
    steps = (end - start) // step
    if steps > MAX_STEPS or steps * sum(len(one.signals) for one in series) > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{spans}. That is {steps:,} steps, and the limits are {MAX_STEPS:,} steps and "
            f"{MAX_COEFFICIENTS:,} values. Give fewer days, or raise `step_minutes`."
        )
    return Window(start, end, step)


def _coverage(series: _Series, offset: int | None) -> str:
    short = [name for name, signal in series.signals.items() if not signal.known[[0, -1]].all()]
    cause = f", as column {short[0]!r} begins or ends with empty cells" if short else ""
    return f"{series.name} covers {_span(*series.span, offset)}{cause}"


def _span(start: int, end: int, offset: int | None) -> str:
    return " to ".join(to_datetime(time, offset).isoformat(" ", "minutes") for time in (start, end))


def _window_notes(series: _Series, window: Window, offset: int | None) -> Iterator[str]:
    timeline = series.timeline
    is_cut = any(not signal.known[[0, -1]].all() for signal in series.signals.values())
    if is_cut or series.span != (window.start, window.end):
        # Stamps that begin in the middle of a day give no sign of which edge they mark.
        is_blind = timeline.is_assumed and (timeline.edges[0] + (timeline.offset or 0)) % DAY
        doubt = " Times are taken as starts of intervals, unless you set `stamps`."
        yield (
            f"{_coverage(series, offset)}. Only the whole days from "
            f"{_span(window.start, window.end, offset)} are kept, and the rest is dropped."
            + (doubt if is_blind else "")
        )
    if (longest := int(np.diff(timeline.edges).max())) > window.step:
        yield (
            f"{series.name}: each value is held for up to {duration(longest)}, "
            f"over steps of {duration(window.step)}."
        )
