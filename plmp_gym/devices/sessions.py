"""A car's charging sessions, and how they are laid on the days and steps of a case.

Sessions are drawn, or come from a log. On a case, they go through three changes, and each is
counted in a note:

1. *Moved.* Days beyond a log's span repeat it, a whole number of weeks away.
2. *Split.* A session that crosses the start of a day becomes one for each day, with energy in
   proportion to time, since every day is an episode of its own.
3. *Merged.* Sessions that share a step become one, since a step has one power.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, timedelta
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError
from plmp_gym.schedules import draw_by_date

HOUR = 3600
DAY = 24 * HOUR

# The quantiles of overnight sessions in Norwegian homes (Sørensen and others, Zenodo 13896176).
# The two ends are our own, and keep a session between one noon and the next.
_LEVELS = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)
_ARRIVAL_HOUR = (13, 14.5, 16.8, 19.3, 21.3, 23, 23.75)
_DEPARTURE_HOUR = (4.25, 5.2, 7, 7.8, 9.4, 11.5, 12)
_ENERGY_KWH = (1, 2.9, 6.6, 11.2, 19, 41.5, 48)


@dataclass(frozen=True, eq=False)
class Sessions:
    """[session] In the order of time, in seconds since 1970 on one fixed clock."""

    plug_in: IntArray
    plug_out: IntArray
    energy_kwh: FloatArray
    """As metered."""
    utc_offset: int | None = None
    """The clock's, in seconds. Without one, it is taken to be the case's clock."""

    def __post_init__(self) -> None:
        given = vars(self)
        try:
            given["plug_in"] = np.array(self.plug_in, int, ndmin=1)
            given["plug_out"] = np.array(self.plug_out, int, ndmin=1)
            given["energy_kwh"] = np.array(self.energy_kwh, float, ndmin=1)
            shapes = {self.plug_in.shape, self.plug_out.shape, self.energy_kwh.shape}
            is_sound = shapes == {(max(self.plug_in.size, 1),)}
        except (TypeError, ValueError):
            is_sound = False
        if not (is_sound and self._are_in_order() and (self.energy_kwh >= 0).all()):
            raise PLMPError(
                "These are no charging sessions. Read a log with `ElectricVehicle.from_sessions`, "
                "or give `sessions` a table with its `file` and the names of its columns."
            )

    def _are_in_order(self) -> bool:
        return bool((np.diff(self.plug_in) >= 0).all() and (self.plug_in <= self.plug_out).all())


@dataclass(frozen=True)
class Stay:
    """A session within one day of a case."""

    day: int
    first_step: int
    last_step: int
    energy_kwh: float


@dataclass(frozen=True, eq=False)
class Timetable:
    """When a car is at its charger on the days of a case."""

    stays: list[Stay]
    plugged_in: FloatArray
    """[day, step] The share of each step's time."""
    split: int
    """How many sessions were split."""
    outside_kwh: float
    """The energy of their parts before the case's first step or after its last."""
    merged: int
    """How many were merged into the one before."""


def draw_overnight(case: Case, seed: int) -> Sessions:
    """A session in each night that touches the case. Each depends only on the seed and its date."""
    evening_before = case.time(0).date() - timedelta(1)
    levels = draw_by_date("car", seed, evening_before, case.days + 2, 3)
    arrival_hour = np.interp(levels[:, 0], _LEVELS, _ARRIVAL_HOUR)
    departure_hour = np.interp(levels[:, 1], _LEVELS, _DEPARTURE_HOUR) + 24
    midnights = (_start_of(case) // DAY - 1 + np.arange(len(levels))) * DAY
    return Sessions(
        plug_in=midnights + np.round(60 * arrival_hour).astype(int) * 60,
        plug_out=midnights + np.round(60 * departure_hour).astype(int) * 60,
        energy_kwh=np.interp(levels[:, 2], _LEVELS, _ENERGY_KWH),
    )


def repeat_log(log: Sessions, case: Case) -> tuple[Sessions, int]:
    """The sessions for all days of a case, on its clock, and how many days are beyond the log.

    The log spans the days on which its sessions begin. Its whole weeks are what is repeated.
    """
    case_offset = case.time(0).utcoffset()
    to_case_clock = 0
    if case_offset is not None and log.utc_offset is not None:
        to_case_clock = round(case_offset.total_seconds()) - log.utc_offset
    log_day = (log.plug_in + to_case_clock - _start_of(case)) // DAY
    first = int(log_day[0])
    last = int(log_day[-1])
    period = max((last - first + 1) // 7, 1) * 7

    # A session may reach into the case from an earlier day. It is not made up before a log begins.
    longest_days = int((log.plug_out - log.plug_in).max()) // DAY + 1
    days = np.arange(0 if first == 0 else -longest_days, case.days)
    is_beyond = (days < first) | (days > last)
    source_days = np.where(is_beyond, first + (days - first) % period, days)
    starts = np.searchsorted(log_day, source_days)
    stops = np.searchsorted(log_day, source_days, "right")
    chosen = np.concatenate([np.arange(*ends) for ends in zip(starts, stops, strict=True)])
    if not chosen.size:
        raise PLMPError(
            f"No session of the log falls on a day of case {case.name!r}, which begins on "
            f"{case.time(0).date()}. Use a case with more days, or a log of those days."
        )
    shift = np.repeat((days - source_days) * DAY, stops - starts) + to_case_clock
    moved = Sessions(
        log.plug_in[chosen] + shift, log.plug_out[chosen] + shift, log.energy_kwh[chosen]
    )
    return moved, int(is_beyond[days >= 0].sum())


def make_timetable(sessions: Sessions, case: Case) -> Timetable:
    """Split and merge sessions that are on the case's clock."""
    step_seconds = 60 * case.step_minutes
    edges = np.arange(case.steps + 1) * step_seconds
    plugged_in = np.zeros((case.days, case.steps))
    stays: list[Stay] = []
    merged = 0
    parts, split, outside_kwh = _split_by_day(sessions, case)
    for day, start, end, energy_kwh in sorted(parts):
        plugged_in[day] += np.diff(edges.clip(start, end)) / step_seconds
        stay = Stay(day, start // step_seconds, max(end - 1, start) // step_seconds, energy_kwh)
        if stays and stays[-1].day == day and stays[-1].last_step >= stay.first_step:
            before = stays.pop()
            last_step = max(before.last_step, stay.last_step)
            stay = Stay(day, before.first_step, last_step, before.energy_kwh + energy_kwh)
            merged += 1
        stays.append(stay)
    # Where a log is repeated, its last session may overlap its first.
    return Timetable(stays, plugged_in.clip(max=1), split, outside_kwh, merged)


class _Part(NamedTuple):
    """What a session has of one day. Times are in seconds since that day's start."""

    day: int
    start: int
    end: int
    energy_kwh: float


def _split_by_day(sessions: Sessions, case: Case) -> tuple[list[_Part], int, float]:
    """The parts on the case's days, and `Timetable`'s `split` and `outside_kwh`."""
    starts = (sessions.plug_in - _start_of(case)).tolist()
    ends = (sessions.plug_out - _start_of(case)).tolist()
    kept = []
    split = 0
    outside_kwh = 0.0
    for start, end, energy_kwh in zip(starts, ends, sessions.energy_kwh.tolist(), strict=True):
        parts = list(_parts(start, end, energy_kwh))
        in_case = [part for part in parts if 0 <= part.day < case.days]
        kept += in_case
        if in_case and len(parts) > 1:
            split += 1
            outside_kwh += sum(part.energy_kwh for part in parts if part not in in_case)
    return kept, split, outside_kwh


def _parts(start: int, end: int, energy_kwh: float) -> Iterator[_Part]:
    for day in range(start // DAY, max(end - 1, start) // DAY + 1):
        own_start = max(start - day * DAY, 0)
        own_end = min(end - day * DAY, DAY)
        share = (own_end - own_start) / (end - start) if end > start else 1
        yield _Part(day, own_start, own_end, share * energy_kwh)


def _start_of(case: Case) -> int:
    """The case's first step, in seconds since 1970 on its own clock."""
    return round(case.time(0).replace(tzinfo=UTC).timestamp())
