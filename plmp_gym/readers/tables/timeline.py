"""From a table's time stamps to evenly spaced intervals, across clock changes and in any order."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.tables.sheet import MAX_ROWS
from plmp_gym.readers.tables.table import names_ends, names_starts
from plmp_gym.readers.tables.timestamps import DAY, EPOCH, HOUR, Stamps
from plmp_gym.readers.tables.zones import zone_offsets

CLOCK_CHANGE = 'If this is a clock change, set `timezone`, such as "Europe/Zurich".'


@dataclass(frozen=True, eq=False)
class Timeline:
    """The intervals that a table's rows stand for. Times are in seconds since 1970."""

    start: int
    """In UTC, or on the table's own clock if `offset` is None."""
    step: int
    offset: int | None
    """The first stamp's UTC offset."""
    rows: Array
    """[n] The table's rows, in time order."""
    slots: Array
    """[n] The steps from `start` to each of those rows."""
    notes: tuple[str, ...]

    @property
    def end(self) -> int:
        return self.start + (int(self.slots[-1]) + 1) * self.step


def to_datetime(seconds: int, offset: int | None) -> datetime:
    zone = None if offset is None else timezone(timedelta(seconds=offset))
    return (EPOCH + timedelta(seconds=seconds + (offset or 0))).replace(tzinfo=zone)


def duration(seconds: int) -> str:
    """A length of time, for a message."""
    units = (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
    return next(f"{seconds // size} {unit}" for unit, size in units if seconds % size == 0)


def build_timeline(
    stamps: Stamps, values: Array, zone: ZoneInfo | None, fill_gaps: int
) -> Timeline:
    """Order the rows and check their spacing. `values` is [row, column], NaN where missing."""
    step = _usual_step(stamps)
    lag, notes = _lag(stamps, step)
    offsets, rows = stamps.offsets, np.arange(len(stamps.wall))
    if offsets is None and zone:
        offsets, rows = zone_offsets(stamps, values, zone, are_ends=lag == step)
    offset = None if offsets is None else int(offsets[stamps.wall.argmin()])
    # Daily values follow the days, which are all cut at the first offset.
    times = stamps.wall - ((offset or 0) if offsets is None or step == DAY else offsets)
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    notes += _check_spacing(stamps, rows, np.diff(times), step, fill_gaps, is_naive=offset is None)
    slots = (times - times[0]) // step
    return Timeline(int(times[0]) - lag, step, offset, rows, slots, tuple(notes))


def _usual_step(stamps: Stamps) -> int:
    times = stamps.wall if stamps.offsets is None else stamps.wall - stamps.offsets
    steps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    if not steps.size:
        raise stamps.column.fault(
            0, "the table has only this one time. Give a row for each time of a whole day."
        )
    if (step := int(steps[counts.argmax()])) > DAY:
        raise stamps.column.fault(
            0,
            f"the rows are {duration(step)} apart. Give at least one for each day, "
            "or set `time_format` if the dates were read in the wrong order.",
        )
    return step


def _lag(stamps: Stamps, step: int) -> tuple[int, list[str]]:
    """How many seconds each stamp lies after the start of its interval, and a note if inferred."""
    name, table = stamps.column.name, stamps.column.sheet.name
    first, last = int(stamps.wall.min()) % DAY, int(stamps.wall.max()) % DAY
    if HOUR % step == 0 and (lag := first % step):
        return lag, [
            f"{table}: the time stamps lie {duration(lag)} into steps of {duration(step)}. "
            "Each value is taken for the step that its stamp is in."
        ]
    if names_ends(name):
        return step, []
    like_ends = (first == step and last == 0) or (stamps.hour_24 and first != 0)
    if like_ends and not names_starts(name):
        return step, [
            f"{table}: the time stamps run up to midnight, so each is taken as the end of its "
            'interval. Name the time column "end" to confirm that, or "start" to overrule it.'
        ]
    return 0, []


def _check_spacing(
    stamps: Stamps, rows: Array, spacing: Array, step: int, fill_gaps: int, *, is_naive: bool
) -> list[str]:
    """Refuse duplicates, uneven steps and long gaps. Note a filled gap like a clock change."""
    column = stamps.column
    absent = spacing // step - 1
    like_clock_change = is_naive & ((spacing == 0) | (spacing == step + HOUR))
    faulty = (spacing == 0) | (spacing % step != 0) | (absent > fill_gaps)
    faulty |= np.cumsum(absent + 1) > MAX_ROWS
    if faulty.any():
        at = int(faulty.argmax())
        before = f"{column.quote(rows[at])} on {column.sheet.line(column.lines[rows[at]])}"
        fault = _spacing_fault(int(spacing[at]), step, before, fill_gaps)
        hint = f" {CLOCK_CHANGE}" if like_clock_change[at] else ""
        raise column.fault(rows[at + 1], f"{column.quote(rows[at + 1])} {fault}{hint}")
    return [
        f"{column.sheet.place(column.lines[row])}: an hour is missing before it. {CLOCK_CHANGE}"
        for row in rows[1:][like_clock_change][:1]
    ]


def _spacing_fault(spacing: int, step: int, before: str, fill_gaps: int) -> str:
    if spacing == 0:
        return f"is a duplicate of {before}. Keep one row for each time."
    fault = f"comes {duration(spacing)} after {before}, but the usual step is {duration(step)}."
    if spacing % step:
        return f"{fault} Correct the time, or resample the table to one step."
    if (absent := spacing // step - 1) <= fill_gaps:
        return f"{fault} Filling the gap would pass the limit of {MAX_ROWS:,} rows. Check the time."
    return f"{fault} Correct the time or fill the gap; `fill_gaps = {absent}` interpolates it."
