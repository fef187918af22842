"""Time series from the user's tables, on the market's grid of whole days and steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.bounds import MAX_COEFFICIENTS, MAX_STEPS
from plmp_gym.case.clock import DAY, HOUR, WallClock, is_utc, zone_offsets
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.catalog import find_groups, locate
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.readers.tables.resample import resample
from plmp_gym.readers.tables.series import Series, read_series
from plmp_gym.readers.tables.timeline import duration
from plmp_gym.readers.tables.timestamps import to_datetime


@dataclass(frozen=True)
class Profiles:
    """The requested columns, over the whole days that their tables share."""

    start: datetime
    """Of the first step, with a UTC offset if stamps or `timezone` give one."""
    values: dict[str, FloatArray]
    """[day, step] for each name, spelled as it was requested."""
    days: int
    notes: tuple[str, ...]
    """What the user must be told, such as a dropped part of a day or filled gaps."""
    timezone: str | None
    clock: WallClock
    """The wall clock, beside the fixed clock of `start`."""


def read_profiles(settings: ProfileSettings, columns: Sequence[str]) -> Profiles:
    """Read `columns` from the tables, joined on time and averaged to the steps."""
    series = read_all_series(settings, columns)
    zone = _local_zone(series, settings.timezone)
    offset = _shared_offset(series, zone)
    steps = _whole_days(series, offset, settings)
    start = int(steps[0])
    end = int(steps[-1])
    days = (end - start) // DAY
    values = {}
    notes = []
    for one in series:
        notes += one.notes
        if (one.timeline.edges[0], one.timeline.edges[-1]) != (start, end):
            notes.append(
                f"{_coverage(one, offset)}. Only the whole days from {_span(start, end, offset)} "
                "are kept, and the rest is dropped."
            )
        if (longest := int(np.diff(one.timeline.edges).max())) > 60 * settings.step_minutes:
            held = f"{duration(longest)}, over steps of {settings.step_minutes} min"
            notes.append(f"{one.name}: each value is held for up to {held}.")
        for name, signal in one.signals.items():
            means, remarks = resample(signal, steps, one.entry)
            values[name] = means.reshape(days, -1)
            notes += [f"{one.name}, column {signal.name!r}: {remark}" for remark in remarks]
    clock = WallClock.of_zone(zone, start, end, offset or 0) if zone else _own_clock(series, offset)
    values = {name: values[name] for name in columns}
    return Profiles(
        to_datetime(start, offset), values, days, tuple(dict.fromkeys(notes)), zone, clock
    )


def read_all_series(settings: ProfileSettings, columns: Sequence[str]) -> list[Series]:
    """Those of the tables that have one of the columns, or of all if no column is requested."""
    groups = find_groups(settings, columns)
    offers = locate(columns, groups)
    by_group = {g: {name: each for name, each in offers.items() if each.group is g} for g in groups}
    return [
        read_series(group, own, groups) for group, own in by_group.items() if own or not columns
    ]


def _local_zone(series: list[Series], case_zone: str | None) -> str | None:
    """The case's zone, or else a table's, unless an earlier table has clock changes of its own."""
    if case_zone and not is_utc(case_zone):
        return case_zone
    for one in series:
        if one.entry.timezone and not is_utc(one.entry.timezone):
            return one.entry.timezone
        if one.timeline.clock.changes:
            break
    return None


def _own_clock(series: list[Series], offset: int | None) -> WallClock:
    """That of the first table whose UTC offset changes, beside the fixed clock of `offset`."""
    for clock in (one.timeline.clock for one in series):
        if clock.changes and offset is not None:
            changes = tuple(time + offset for time in clock.changes)
            return WallClock(changes, tuple(lead - offset for lead in clock.leads))
    return WallClock()


def _shared_offset(series: list[Series], zone: str | None) -> int | None:
    """The UTC offset that days are cut at: the zone's at the first stamp, or else the stamp's."""
    naive = [one.name for one in series if one.timeline.offset is None]
    aware = [one.name for one in series if one.timeline.offset is not None]
    if naive and aware:
        raise PLMPError(
            f"{naive[0]}: its times have no UTC offset, so they cannot be joined with those of "
            f'{aware[0]}. Set `timezone` to their zone, such as "Europe/Zurich" or "UTC".'
        )
    first = series[0].timeline
    return int(zone_offsets(first.instants[:1], zone)[0]) if zone and aware else first.offset


def _whole_days(series: list[Series], offset: int | None, settings: ProfileSettings) -> IntArray:
    """[step + 1] The edges of the steps in the days that all columns cover."""
    spans = np.array([signal.span for one in series for signal in one.signals.values()])
    cut = settings.day_starts * HOUR - (offset or 0)
    start = spans[:, 0].max()
    start += (cut - start) % DAY
    end = spans[:, 1].min()
    end -= (end - cut) % DAY
    covered = "; ".join(_coverage(one, offset) for one in series)
    if end <= start:
        # What is known of the stamps or the gaps may be the cause.
        doubts = [note for one in series for note in one.notes]
        doubts += [signal.gap_advice() for one in series for signal in one.signals.values()]
        hour = f"{settings.day_starts}:00" if settings.day_starts else "midnight"
        cure = " ".join([f"Give data from {hour} to {hour}.", *filter(None, doubts)])
        raise PLMPError(f"{covered}. That leaves no whole day. {cure}")
    steps = (end - start) // (60 * settings.step_minutes)
    if steps > MAX_STEPS or steps * len(spans) > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{covered}. That is {steps:,} steps, and the limits are {MAX_STEPS:,} steps and "
            f"{MAX_COEFFICIENTS:,} values. Give fewer days, or raise `step_minutes`."
        )
    return np.arange(start, end + 1, 60 * settings.step_minutes)


def _coverage(series: Series, offset: int | None) -> str:
    shortest = min(series.signals.values(), key=lambda signal: np.ptp(signal.span))
    return f"{series.name} covers {_span(*shortest.span, offset)} in column {shortest.name!r}"


def _span(start: int, end: int, offset: int | None) -> str:
    return " to ".join(to_datetime(time, offset).isoformat(" ", "minutes") for time in (start, end))
