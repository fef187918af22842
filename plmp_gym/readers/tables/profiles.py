"""Time series from the user's tables, on the market's grid of whole days and steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.bounds import MAX_COEFFICIENTS, MAX_STEPS
from plmp_gym.case.clock import DAY, HOUR, WallClock, is_utc, zone_offsets
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.catalog import find_groups
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.readers.tables.resample import Signal, resample, tariff_advice
from plmp_gym.readers.tables.series import read_signals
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
    notes: list[str] = []
    by_name = read_signals(find_groups(settings, columns), columns, notes)
    signals = list(by_name.values())
    zone = _local_zone(signals, settings.timezone)
    offset = _shared_offset(signals, zone)
    steps = _whole_days(signals, offset, settings, notes)
    start, end = steps[[0, -1]].tolist()
    days = (end - start) // DAY
    means = {name: resample(signal, steps, notes) for name, signal in by_name.items()}
    values = {name: means[name].reshape(days, -1) for name in columns}
    clock = (
        WallClock.of_zone(zone, start, end, offset or 0) if zone else _own_clock(signals, offset)
    )
    first = to_datetime(start, offset)
    return Profiles(first, values, days, tuple(dict.fromkeys(notes)), zone, clock)


def _local_zone(signals: list[Signal], case_zone: str | None) -> str | None:
    """The case's zone, or else a table's, unless an earlier table has clock changes of its own."""
    for signal in signals:
        for zone in (case_zone, signal.offer.group.entry.timezone):
            if zone and not is_utc(zone):
                return zone
        if signal.timeline.clock.changes:
            break
    return None


def _own_clock(signals: list[Signal], offset: int | None) -> WallClock:
    """That of the first table whose UTC offset changes, beside the fixed clock of `offset`."""
    for clock in (signal.timeline.clock for signal in signals):
        if clock.changes and offset is not None:
            changes = tuple(time + offset for time in clock.changes)
            return WallClock(changes, tuple(lead - offset for lead in clock.leads))
    return WallClock()


def _shared_offset(signals: list[Signal], zone: str | None) -> int | None:
    """The UTC offset that days are cut at: the zone's at the first stamp, or else the stamp's."""
    naive = [each.offer.group.name for each in signals if each.timeline.offset is None]
    aware = [each.offer.group.name for each in signals if each.timeline.offset is not None]
    if naive and aware:
        raise PLMPError(
            f"{naive[0]}: its times have no UTC offset, so they cannot be joined with those of "
            f'{aware[0]}. Set `timezone` to their zone, such as "Europe/Zurich" or "UTC".'
        )
    first = signals[0].timeline
    return int(zone_offsets(first.instants[:1], zone)[0]) if zone and aware else first.offset


def _whole_days(
    signals: list[Signal], offset: int | None, settings: ProfileSettings, notes: list[str]
) -> IntArray:
    """[step + 1] The edges of the steps in the days that all columns cover."""

    def between(*times: int) -> str:
        return " to ".join(to_datetime(time, offset).isoformat(" ", "minutes") for time in times)

    last_to_begin = max(signals, key=lambda signal: signal.span[0])
    first_to_end = min(signals, key=lambda signal: signal.span[1])
    cut = settings.day_starts * HOUR - (offset or 0)
    start = last_to_begin.span[0] + (cut - last_to_begin.span[0]) % DAY
    end = first_to_end.span[1] - (first_to_end.span[1] - cut) % DAY
    shortest = dict.fromkeys([last_to_begin, first_to_end])
    covered = "; ".join(f"{each.offer} covers {between(*each.span)}" for each in shortest)
    if end <= start:
        hour = f"{settings.day_starts}:00"
        # What is known of the stamps or the gaps may be the cause.
        cure = [f"Give data from {hour} to {hour}.", *notes, tariff_advice(last_to_begin.offer)]
        raise PLMPError(f"{covered}. That leaves no whole day. {' '.join(cure).strip()}")
    steps = (end - start) // (60 * settings.step_minutes)
    if steps > MAX_STEPS or steps * len(signals) > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{covered}. That is {steps:,} steps, and the limits are {MAX_STEPS:,} steps and "
            f"{MAX_COEFFICIENTS:,} values. Give fewer days, or raise `step_minutes`."
        )
    if any(each.timeline.edges[[0, -1]].tolist() != [start, end] for each in signals):
        kept = f"Only the whole days from {between(start, end)} are kept"
        notes.append(f"{covered}. {kept}, and the rest is dropped.")
    return np.arange(start, end + 1, 60 * settings.step_minutes)
