"""From a table's time stamps to its intervals, across clock changes and in any order."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.spacing import check_spacing, duration, local_steps, usual_step
from plmp_gym.readers.tables.timestamps import DAY, EPOCH, HOUR, Stamps
from plmp_gym.readers.tables.zones import utc_offsets


@dataclass(frozen=True, eq=False)
class Timeline:
    """The intervals, or slots, that a table's rows stand for, and those of its absent rows.

    Times are in seconds since 1970: in UTC, or on the table's own clock if `offset` is None.
    """

    edges: Array
    """[slot + 1] Where each begins, and where the last one ends."""
    instants: Array
    """[slot] The time of each one's stamp."""
    offset: int | None
    """The first stamp's UTC offset."""
    rows: Array
    """[n] The table's rows, in time order."""
    slots: Array
    """[n] The slot of each of those rows."""
    is_assumed: bool
    """Whether the stamps are taken as starts for want of any sign."""
    notes: tuple[str, ...]


def to_datetime(seconds: int, offset: int | None) -> datetime:
    zone = None if offset is None else timezone(timedelta(seconds=offset))
    return (EPOCH + timedelta(seconds=seconds + (offset or 0))).replace(tzinfo=zone)


def build_timeline(stamps: Stamps, values: Array, entry: Entry) -> Timeline:
    """Order the rows and check their spacing. `values` is [row, column], NaN where missing."""
    usual, first_step = _rough_steps(stamps)
    lag, notes = _lag(stamps, first_step, entry)
    are_ends, is_assumed = lag == first_step, not (entry.stamps or stamps.edge or notes)
    offsets, rows = utc_offsets(stamps, values, entry.timezone, are_ends=are_ends)
    offset = None if offsets is None else int(offsets[stamps.wall.argmin()])
    # Daily values follow the days, which are all cut at the first offset.
    times = stamps.wall - ((offset or 0) if offsets is None or usual == DAY else offsets)
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    spacing = np.diff(times)
    steps = local_steps(spacing) if spacing.any() else np.full(len(spacing), usual)
    notes += check_spacing(stamps, rows, spacing, steps, entry, is_naive=offset is None)
    counts: Array = spacing // steps
    instants = np.append(times[0], np.repeat(steps, counts)).cumsum()
    if are_ends:
        edges = np.append(times[0] - first_step, instants)
    else:
        edges = np.append(instants, times[-1] + (steps[-1] if steps.size else usual)) - lag
    slots = np.append(0, counts.cumsum())
    return Timeline(edges, instants, offset, rows, slots, is_assumed, tuple(notes))


def _rough_steps(stamps: Stamps) -> tuple[int, int]:
    """The usual step and the first one. A clock change, as yet unknown, disturbs neither."""
    spacing = np.diff(np.unique(stamps.times))
    if not spacing.size:
        raise stamps.column.fault(
            0, "the table has only this one time. Give a row for each time of a whole day."
        )
    if (usual := usual_step(spacing)) > DAY:
        raise stamps.column.fault(
            0,
            f"the rows are {duration(usual)} apart. Give at least one for each day, "
            "or set `time_format` if the dates were read in the wrong order.",
        )
    return usual, int(local_steps(spacing)[0])


def _lag(stamps: Stamps, step: int, entry: Entry) -> tuple[int, list[str]]:
    """How many seconds the first stamp lies after its interval's start, and a note if in doubt."""
    table = stamps.column.sheet.name
    first, last = int(stamps.wall.min()) % DAY, int(stamps.wall.max()) % DAY
    inside = first % step if HOUR % step == 0 else 0
    if entry.stamps == "end":
        return (inside if inside >= max(step - 60, 1) else step), []  # As in 00:59:59.
    if entry.stamps == "start":
        return 0, []
    if inside:
        return inside, [
            f"{table}: the time stamps lie {duration(inside)} into steps of {duration(step)}. "
            "Each value is taken for the step that its stamp is in, unless you set `stamps`."
        ]
    if stamps.edge:
        return (step if stamps.edge == "end" else 0), []
    if (first == step and last == 0) or (stamps.hour_24 and first != 0):
        return step, [
            f"{table}: the time stamps run up to midnight, so each is taken as the end of its "
            f'interval. If they are, set `stamps = "end"` {IN_ENTRY}; if not, "start".'
        ]
    if first != 0 and (first == step or last == 0):
        return 0, [
            f"{table}: each time stamp is taken as the start of its interval, but "
            f"{'the last is at' if last == 0 else 'the first is one step after'} midnight. If they "
            f'are ends, as with many meters, set `stamps = "end"` {IN_ENTRY}; if not, "start".'
        ]
    return 0, []
