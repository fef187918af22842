"""From a table's time stamps to the intervals that its rows stand for.

That takes the edge of its interval that a stamp marks, the rows' order across clock changes, and
the table's step, which tells a gap from a change of resolution.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.clock import DAY, HOUR, WallClock, zone_offsets
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import Edge
from plmp_gym.readers.tables.sheet import MAX_ROWS, cite, fault, place
from plmp_gym.readers.tables.zones import Stamps, utc_offsets

STEADY_ROWS = 6
STEADY_SECONDS = 6 * HOUR
"""How long rows must keep a longer spacing, for it to be a step and not a series of gaps."""
CLOCK_CHANGE = 'If this is a clock change, set `timezone`, such as "Europe/Zurich".'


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
    clock: WallClock
    """The stamps' clock beside UTC."""
    rows: IntArray
    """[n] The table's rows, in time order."""
    slots: IntArray
    """[n] The slot of each of those rows."""
    column: pd.Series
    """[n] Their stamps as they are written."""


def build_timeline(stamps: Stamps, values: FloatArray, entry: Entry, notes: list[str]) -> Timeline:
    """Order the rows and check their spacing. `values` is [row, column], NaN where missing."""
    usual, first_step = _rough_steps(stamps)
    lag, edge = find_lag(stamps, entry, notes)
    offsets, rows = utc_offsets(stamps, values, entry.timezone, are_ends=edge == "end")
    offset = None
    times = stamps.wall
    if offsets is not None:
        offset = int(offsets[stamps.wall.argmin()])
        # Daily values follow the days, which are all cut at the first offset.
        times = stamps.wall - (offset if usual == DAY else offsets)
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    column = stamps.column.iloc[rows]

    spacing: IntArray = np.diff(times)
    steps = local_steps(spacing) if spacing.any() else np.full(len(spacing), usual)
    _check_spacing(column, spacing, steps, is_naive=offset is None)
    for at in np.flatnonzero(np.diff(steps))[:1]:
        notes.append(
            f"{place(column, at + 1)}: the step changes from {duration(steps[at])} to "
            f"{duration(steps[at + 1])}. Each value holds for its own step, as power and prices "
            "do. Name a column of energy per row in `energy`."
        )
    slots_to_next_row: IntArray = spacing // steps
    instants = np.append(times[0], np.repeat(steps, slots_to_next_row)).cumsum()
    if edge == "end":
        edges = np.append(times[0] - first_step, instants)
    else:
        edges = np.append(instants, times[-1] + (steps[-1] if steps.size else usual)) - lag
    clock = WallClock() if offsets is None else WallClock.from_leads(times, offsets[rows])
    slots = np.append(0, slots_to_next_row.cumsum())
    return Timeline(edges, instants, offset, clock, rows, slots, column)


def _rough_steps(stamps: Stamps) -> tuple[int, int]:
    """The usual step and the first one. A clock change, as yet unknown, disturbs neither."""
    spacing = stamps.spacing
    spacing = spacing[spacing > 0]
    if not spacing.size:
        raise fault(stamps.column, 0, "is the only time. Give a row for each time of a whole day.")
    if (usual := _usual_step(spacing)) > DAY:
        raise fault(
            stamps.column,
            0,
            f"begins rows that are {duration(usual)} apart. Give at least one for each day, or set "
            "`time_format` if the dates were read in the wrong order.",
        )
    return usual, int(local_steps(spacing)[0])


def find_lag(stamps: Stamps, entry: Entry, notes: list[str]) -> tuple[int, Edge | None]:
    """How long after its interval's start the first stamp is, and the edge that it marks, if any.

    By the key `stamps`, else by the column's name, else by the first and last time of day.
    """
    _, step = _rough_steps(stamps)
    row = int(stamps.wall.argmin())
    first = int(stamps.wall[row]) % DAY
    last = int(stamps.wall.max()) % DAY
    if entry.timezone and not np.isnan(stamps.offsets).any():
        utc = stamps.times[[row]]
        if (utc + zone_offsets(utc, entry.timezone)) % DAY == 0:  # It is the local midnight.
            first = 0
    inside = first % step if HOUR % step == 0 else 0
    if entry.stamps == "end":
        is_just_before_end = inside >= max(step - 60, 1)  # As in 00:59:59.
        return (inside, None) if is_just_before_end else (step, "end")
    if entry.stamps == "start":
        return 0, "start"
    start = f"{place(stamps.column, row)}: the time stamps"
    if inside:
        notes.append(
            f"{start} lie {duration(inside)} into steps of {duration(step)}. Each value is taken "
            "for the step that its stamp is in, unless you set `stamps`."
        )
        return inside, None
    if stamps.edge or first == 0:
        return (step, "end") if stamps.edge == "end" else (0, "start")
    are_ends = (first == step and last == 0) or stamps.seconds.max() >= DAY
    if are_ends or first == step or last == 0:
        notes.append(
            f"{start} do not begin at midnight, and each is taken as the "
            f"{'end' if are_ends else 'start'} of its interval. If they are ends, as with many "
            f'meters, set `stamps = "end"` {IN_ENTRY}; if not, "start".'
        )
    return (step, "end") if are_ends else (0, "start")


def duration(seconds: int) -> str:
    """A length of time, for a message."""
    units = (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
    return next(f"{seconds // size} {unit}" for unit, size in units if seconds % size == 0)


def _usual_step(spacing: IntArray) -> int:
    steps, counts = np.unique(spacing[spacing > 0], return_counts=True)
    return int(steps[counts.argmax()])


def local_steps(spacing: IntArray) -> IntArray:
    """[n] The table's step at each of the spacings between its rows. The rest is a gap.

    A run of equal spacings sets a step if it is steady. Any other run takes the step of the steady
    run before or after it: the longer one that divides its spacing.
    """
    usual = _usual_step(spacing)
    run_starts = np.flatnonzero(np.diff(spacing, prepend=-1))
    run_spacing = spacing[run_starts]
    run_rows = np.diff(run_starts, append=len(spacing))
    lasts_long = (run_rows * run_spacing >= STEADY_SECONDS) & (run_spacing <= DAY)
    may_be_step = (run_spacing > 0) & ((run_spacing <= usual) | lasts_long)
    steady = np.flatnonzero(may_be_step & (run_rows >= STEADY_ROWS))
    if not steady.size:
        return np.full(len(spacing), usual)
    runs = np.arange(len(run_starts))
    before = run_spacing[steady].take(np.searchsorted(steady, runs, "right") - 1, mode="clip")
    after = run_spacing[steady].take(np.searchsorted(steady, runs), mode="clip")
    candidates = [np.maximum(before, after), np.minimum(before, after)]
    run_steps = np.select([run_spacing % step == 0 for step in candidates], candidates, usual)
    return np.repeat(run_steps, run_rows)


def _check_spacing(
    column: pd.Series, spacing: IntArray, steps: IntArray, *, is_naive: bool
) -> None:
    """Refuse duplicates, uneven steps, and gaps that no table could fill."""
    if not spacing.all():
        at = int(spacing.argmin())
        cure = (
            "Keep one row for each time. If more columns make the time, set `time_column`. If the "
            "rows are of several things, choose one with `where`, or give each file a `prefix`."
        )
        hint = f" {CLOCK_CHANGE}" if is_naive else ""
        raise fault(column, at + 1, f"is a duplicate of {cite(column, at)}. {cure}{hint}")
    is_uneven = spacing % steps != 0
    if is_uneven.any() or (spacing // steps).sum() > MAX_ROWS:
        at = int(is_uneven.argmax() if is_uneven.any() else spacing.argmax())
        raise fault(
            column,
            at + 1,
            f"comes {duration(spacing[at])} after {cite(column, at)}, but the usual step is "
            f"{duration(steps[at])}. Correct the time, or resample the table to one step.",
        )
