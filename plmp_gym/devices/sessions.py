"""A car's charging sessions, and how they are laid on the days and steps of a case.

Sessions are drawn, or come from a log. They keep their local times of day, whatever the case's zone
and clock changes. On a case, they go through three changes, and each is counted in a note:

1. *Moved.* Days beyond a log's span repeat it, a whole number of weeks away.
2. *Split.* Of a session that crosses an episode's start or end, the episode has its own part, with
   energy in proportion to time.
3. *Merged.* Sessions that share a step become one, since a step has one power.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.clock import DAY, zone_offsets
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError
from plmp_gym.schedules import draw_by_date
from plmp_gym.timeline import Span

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
    """The clock's, in seconds. Without one, the times are read on the case's wall clock."""
    leads: IntArray | None = None
    """[2, session] The local wall clock's lead over that clock, at plugging in and out. Without
    them, the clock is the local one itself, unless it is UTC."""

    def __post_init__(self) -> None:
        given = vars(self)
        try:
            given["plug_in"] = np.array(self.plug_in, int, ndmin=1)
            given["plug_out"] = np.array(self.plug_out, int, ndmin=1)
            given["energy_kwh"] = np.array(self.energy_kwh, float, ndmin=1)
            shapes = {self.plug_in.shape, self.plug_out.shape, self.energy_kwh.shape}
            is_sound = shapes == {(max(self.plug_in.size, 1),)}
            if self.leads is not None:
                given["leads"] = np.array(self.leads, int).reshape(2, self.plug_in.size)
        except (TypeError, ValueError):
            is_sound = False
        if not (is_sound and self._are_in_order() and (self.energy_kwh >= 0).all()):
            raise PLMPError(
                "These are no charging sessions. Read a log with `ElectricVehicle.from_sessions`, "
                "or give `sessions` a table with its `file` and the names of its columns."
            )

    def _are_in_order(self) -> bool:
        return bool((np.diff(self.plug_in) >= 0).all() and (self.plug_in <= self.plug_out).all())


class Stays(NamedTuple):
    """[stay] The sessions as they lie on the steps of a span's episodes, in the order of time."""

    row: IntArray
    first_step: IntArray
    last_step: IntArray
    energy_kwh: FloatArray


@dataclass(frozen=True, eq=False)
class Timetable:
    """When a car is at its charger in the episodes of a span."""

    stays: Stays
    plugged_in: FloatArray
    """[row, step] The share of each step's time."""
    split: int
    """How many sessions were split."""
    outside_kwh: float
    """The energy of their parts that lie in no episode."""
    merged: int
    """How many were merged into the one before."""


def draw_overnight(case: Case, seed: int) -> Sessions:
    """A session in each night that touches the case. Each depends only on the seed and its date."""
    evening_before = case.time(0).date() - timedelta(1)
    levels = draw_by_date("car", seed, evening_before, case.days + 2, 3)
    arrival_hour = np.interp(levels[:, 0], _LEVELS, _ARRIVAL_HOUR)
    departure_hour = np.interp(levels[:, 1], _LEVELS, _DEPARTURE_HOUR) + 24
    midnights = (case.start_seconds // DAY - 1 + np.arange(len(levels))) * DAY
    return Sessions(
        plug_in=case.clock.to_fixed(midnights + np.round(60 * arrival_hour).astype(int) * 60),
        plug_out=case.clock.to_fixed(midnights + np.round(60 * departure_hour).astype(int) * 60),
        energy_kwh=np.interp(levels[:, 2], _LEVELS, _ENERGY_KWH),
    )


def repeat_log(log: Sessions, case: Case) -> tuple[Sessions, int]:
    """The sessions for a case's days, on its fixed clock, and how many days are beyond the log.

    The log spans the days on which its sessions begin. Its whole weeks are what is repeated.
    """
    fixed, wall = _on_both_clocks(log, case)
    log_day = np.maximum.accumulate((wall[0] - case.start_seconds) // DAY)
    first = int(log_day[0])
    last = int(log_day[-1])
    period = max((last - first + 1) // 7, 1) * 7

    # A session may reach into the case from an earlier day. It is not made up before a log begins.
    # After a clock change, the case's last hour may belong to the wall clock's next day.
    longest_days = int((log.plug_out - log.plug_in).max()) // DAY + 1
    days = np.arange(0 if first == 0 else -longest_days, case.days + 1)
    is_beyond = (days < first) | (days > last)
    source_days = np.where(is_beyond, first + (days - first) % period, days)
    starts = np.searchsorted(log_day, source_days)
    stops = np.searchsorted(log_day, source_days, "right")
    chosen = np.concatenate([np.arange(*ends) for ends in zip(starts, stops, strict=True)])
    if not (stops > starts)[:-1].any():
        raise PLMPError(
            f"No session of the log falls on a day of case {case.name!r}, which begins on "
            f"{case.time(0).date()}. Use a case with more days, or a log of those days."
        )
    shift = np.repeat((days - source_days) * DAY, stops - starts)
    plug_in, plug_out = _at_same_local_time(fixed[:, chosen] + shift, wall[:, chosen] + shift, case)
    order = np.argsort(plug_in, kind="stable")
    moved = Sessions(plug_in[order], plug_out[order], log.energy_kwh[chosen][order])
    return moved, int(is_beyond[(days >= 0) & (days < case.days)].sum())


def _on_both_clocks(log: Sessions, case: Case) -> tuple[IntArray, IntArray]:
    """[2, session] A log's times on the case's fixed clock, and on the car's own wall clock."""
    times = np.array([log.plug_in, log.plug_out])
    wall = times if log.leads is None else times + log.leads
    case_offset = case.time(0).utcoffset()
    if log.utc_offset is None or case_offset is None:
        return times, wall
    fixed = times - log.utc_offset + round(case_offset.total_seconds())
    if log.utc_offset != 0 or log.leads is not None:
        return fixed, wall
    if case.timezone is None:
        return fixed, case.clock.from_fixed(fixed)
    return fixed, times + zone_offsets(times, case.timezone)


def _at_same_local_time(fixed: IntArray, wall: IntArray, case: Case) -> tuple[IntArray, IntArray]:
    """[session] When the case's wall clock reads as the car's did, at plugging in and out."""
    # Where the two clocks agree already, that also settles the pass of a repeated hour.
    agree = case.clock.from_fixed(fixed) == wall
    plug_in, plug_out = np.where(agree, fixed, case.clock.to_fixed(wall))
    # A session within a repeated or a skipped hour keeps its length.
    return plug_in, np.where(plug_out > plug_in, plug_out, plug_in + fixed[1] - fixed[0])


def make_timetable(sessions: Sessions, span: Span) -> Timetable:
    """Split and merge sessions that are on the case's fixed clock."""
    step_seconds = 60 * span.case.step_minutes
    row, session, start, end = _parts(sessions, span)
    duration = (sessions.plug_out - sessions.plug_in)[session]
    share = np.where(duration > 0, (end - start) / np.maximum(duration, 1), 1)
    energy_kwh = share * sessions.energy_kwh[session]
    split = np.unique(session[share < 1])
    outside_kwh = sessions.energy_kwh[split].sum() - energy_kwh[np.isin(session, split)].sum()

    # A part adds its seconds to each step from its start on, and takes them off from its end on.
    changes = np.zeros((len(span.first_days), span.length + 2), int)
    for seconds, sign in (start, 1), (end, -1):
        step, into_step = np.divmod(seconds, step_seconds)
        np.add.at(changes, (row, step), sign * (step_seconds - into_step))
        np.add.at(changes, (row, step + 1), sign * into_step)
    # Where a log is repeated, its last session may overlap its first.
    plugged_in = (changes.cumsum(axis=1)[:, :-2] / step_seconds).clip(max=1)

    # Counted through all rows, a stay begins where no earlier part has reached its step.
    first = row * span.length + start // step_seconds
    last = row * span.length + np.maximum(end - 1, start) // step_seconds
    reached = np.maximum.accumulate(np.append(-1, last))
    begins = np.flatnonzero(first > reached[:-1])
    stays = Stays(
        row=row[begins],
        first_step=first[begins] % span.length,
        last_step=reached[np.append(begins, len(first))[1:]] % span.length,
        energy_kwh=np.add.reduceat(energy_kwh, begins),
    )
    return Timetable(stays, plugged_in, len(split), float(outside_kwh), len(row) - len(begins))


def _parts(sessions: Sessions, span: Span) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Each [part]: its row, its session, and its two ends in seconds since its episode's start."""
    row_starts = span.case.start_seconds + span.first_days * DAY
    duration = span.days * DAY
    last_second = np.maximum(sessions.plug_out - 1, sessions.plug_in)
    first = np.searchsorted(np.maximum.accumulate(last_second), row_starts)
    stop = np.searchsorted(sessions.plug_in, row_starts + duration)
    session = np.concatenate([np.arange(*ends) for ends in zip(first, stop, strict=True)])
    row = np.arange(len(first)).repeat(np.maximum(stop - first, 0))
    reaches_in = last_second[session] >= row_starts[row]
    row = row[reaches_in]
    session = session[reaches_in]
    start = (sessions.plug_in[session] - row_starts[row]).clip(0, duration)
    end = (sessions.plug_out[session] - row_starts[row]).clip(0, duration)
    return row, session, start, end
