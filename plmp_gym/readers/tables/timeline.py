"""From a table's time stamps to its intervals, across clock changes and in any order."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import Edge
from plmp_gym.readers.tables.spacing import check_spacing, duration, local_steps, usual_step
from plmp_gym.readers.tables.timestamps import DAY, HOUR, Stamps
from plmp_gym.readers.tables.zones import utc_offsets


@dataclass(frozen=True, eq=False)
class Timeline:
    """The intervals, or slots, that a table's rows stand for, and those of its absent rows.

    Times are in seconds since 1970: in UTC, or on the table's own clock if `offset` is None.
    """

    edges: IntArray
    """[slot + 1] Where each begins, and where the last one ends."""
    instants: IntArray
    """[slot] The time of each one's stamp."""
    offset: int | None
    """The first stamp's UTC offset."""
    rows: IntArray
    """[n] The table's rows, in time order."""
    slots: IntArray
    """[n] The slot of each of those rows."""
    is_assumed: bool
    """Whether the stamps are taken as starts for want of any sign."""
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Lag:
    """Where in their intervals a table's stamps lie."""

    seconds: int
    """How long after its interval's start the first stamp is."""
    edge: Edge | None
    """None for stamps inside their intervals."""
    notes: tuple[str, ...] = ()


def build_timeline(stamps: Stamps, values: FloatArray, entry: Entry) -> Timeline:
    """Order the rows and check their spacing. `values` is [row, column], NaN where missing."""
    usual, first_step = _rough_steps(stamps)
    lag = find_lag(stamps, entry)
    are_ends = lag.edge == "end"
    is_assumed = not (entry.stamps or stamps.edge or lag.notes)
    offsets, rows = utc_offsets(stamps, values, entry.timezone, are_ends=are_ends)
    offset = None if offsets is None else int(offsets[stamps.wall.argmin()])
    # Daily values follow the days, which are all cut at the first offset.
    times = stamps.wall - ((offset or 0) if offsets is None or usual == DAY else offsets)
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    spacing = np.diff(times)
    steps = local_steps(spacing) if spacing.any() else np.full(len(spacing), usual)
    starts = times - lag.seconds
    notes = [*lag.notes, *check_spacing(stamps, rows, starts, steps, offset, entry)]
    counts: IntArray = spacing // steps
    instants = np.append(times[0], np.repeat(steps, counts)).cumsum()
    if are_ends:
        edges = np.append(times[0] - first_step, instants)
    else:
        edges = np.append(instants, times[-1] + (steps[-1] if steps.size else usual)) - lag.seconds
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


def find_lag(stamps: Stamps, entry: Entry) -> Lag:
    """By the key `stamps`, else by the column's name, else by the first and last time of day."""
    table = stamps.column.sheet.name
    _, step = _rough_steps(stamps)
    first = int(stamps.wall.min()) % DAY
    last = int(stamps.wall.max()) % DAY
    inside = first % step if HOUR % step == 0 else 0
    if entry.stamps == "end":
        is_just_before_end = inside >= max(step - 60, 1)  # As in 00:59:59.
        return Lag(inside, None) if is_just_before_end else Lag(step, "end")
    if entry.stamps == "start":
        return Lag(0, "start")
    if inside:
        note = (
            f"{table}: the time stamps lie {duration(inside)} into steps of {duration(step)}. "
            "Each value is taken for the step that its stamp is in, unless you set `stamps`."
        )
        return Lag(inside, None, (note,))
    if stamps.edge:
        return Lag(step if stamps.edge == "end" else 0, stamps.edge)
    if (first == step and last == 0) or (stamps.hour_24 and first != 0):
        note = (
            f"{table}: the time stamps run up to midnight, so each is taken as the end of its "
            f'interval. If they are, set `stamps = "end"` {IN_ENTRY}; if not, "start".'
        )
        return Lag(step, "end", (note,))
    if first != 0 and (first == step or last == 0):
        note = (
            f"{table}: each time stamp is taken as the start of its interval, but "
            f"{'the last is at' if last == 0 else 'the first is one step after'} midnight. If they "
            f'are ends, as with many meters, set `stamps = "end"` {IN_ENTRY}; if not, "start".'
        )
        return Lag(0, "start", (note,))
    return Lag(0, "start")
