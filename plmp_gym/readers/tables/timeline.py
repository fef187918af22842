"""From a table's time stamps to the intervals that its rows stand for.

That takes the edge of its interval that a stamp marks, the rows' order across clock changes, and
the table's step, which tells a gap from a change of resolution.
"""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.clock import WallClock
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import Edge
from plmp_gym.readers.tables.sheet import MAX_ROWS
from plmp_gym.readers.tables.timestamps import DAY, EPOCH, HOUR, Stamps, month_of, to_datetime
from plmp_gym.readers.tables.zones import utc_offsets

STEADY_ROWS = 6
STEADY_SECONDS = 6 * HOUR
"""How long rows must keep a longer spacing, for it to be a step and not a series of gaps."""
LONG_GAP = 12 * HOUR
"""From here on, a straight line through a gap is no longer advised."""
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
    offsets, rows = utc_offsets(stamps, values, entry.timezone, are_ends=are_ends)
    if offsets is None:
        offset = None
        times = stamps.wall
    else:
        offset = int(offsets[stamps.wall.argmin()])
        # Daily values follow the days, which are all cut at the first offset.
        times = stamps.wall - (offset if usual == DAY else offsets)
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]

    spacing: IntArray = np.diff(times)
    steps = local_steps(spacing) if spacing.any() else np.full(len(spacing), usual)
    spacing_notes = check_spacing(stamps, rows, times - lag.seconds, steps, offset, entry)
    slots_to_next_row: IntArray = spacing // steps
    instants = np.append(times[0], np.repeat(steps, slots_to_next_row)).cumsum()
    if are_ends:
        edges = np.append(times[0] - first_step, instants)
    else:
        last_step = steps[-1] if steps.size else usual
        edges = np.append(instants, times[-1] + last_step) - lag.seconds
    return Timeline(
        edges,
        instants,
        offset,
        WallClock() if offsets is None else WallClock.from_leads(times, offsets[rows]),
        rows,
        slots=np.append(0, slots_to_next_row.cumsum()),
        is_assumed=not (entry.stamps or stamps.edge or lag.notes),
        notes=(*lag.notes, *spacing_notes),
    )


def _rough_steps(stamps: Stamps) -> tuple[int, int]:
    """The usual step and the first one. A clock change, as yet unknown, disturbs neither."""
    in_order: IntArray = np.sort(stamps.times)
    spacing = in_order[1:] - in_order[:-1]
    spacing = spacing[spacing > 0]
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


def duration(seconds: int) -> str:
    """A length of time, for a message."""
    units = (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
    return next(f"{seconds // size} {unit}" for unit, size in units if seconds % size == 0)


def usual_step(spacing: IntArray) -> int:
    steps, counts = np.unique(spacing[spacing > 0], return_counts=True)
    return int(steps[counts.argmax()])


def local_steps(spacing: IntArray) -> IntArray:
    """[n] The table's step at each of the spacings between its rows. The rest is a gap.

    A run of equal spacings sets a step if it is steady. Any other run takes the step of the steady
    run before or after it: the longer one that divides its spacing.
    """
    usual = usual_step(spacing)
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


def check_spacing(
    stamps: Stamps,
    rows: IntArray,
    starts: IntArray,
    steps: IntArray,
    offset: int | None,
    entry: Entry,
) -> list[str]:
    """Refuse duplicates, uneven steps and long gaps. Note changes of step and of the clock.

    `starts` are those of the intervals of `rows`, in time order, and `steps` the table's step after
    each. Faults are reported in the order in which their cures can do no harm: `fill_gaps` comes
    last, and is advised for the longest gap.
    """
    column = stamps.column
    spacing = np.diff(starts)
    is_naive = offset is None

    def refuse(at: np.intp, cure: str) -> None:
        row = rows[at + 1]
        before = column.cite(rows[at], rows[at + 1])
        fault = f"is a duplicate of {before}."
        if spacing[at]:
            late = duration(spacing[at])
            step = duration(steps[at])
            fault = f"comes {late} after {before}, but the usual step is {step}."
        raise column.fault(row, f"{column.quote(row)} {fault} {cure}")

    absent = spacing // steps - 1
    unfilled = absent > entry.fill_gaps
    skips_hour = is_naive & (spacing == steps + HOUR) & may_change_clocks(stamps.wall[rows[:-1]])
    if (twice := spacing == 0).any():
        refuse(twice.argmax(), f"{CLOCK_CHANGE} If not, keep one." if is_naive else "Keep one.")
    if (uneven := spacing % steps != 0).any():
        refuse(uneven.argmax(), "Correct the time, or resample the table to one step.")
    if (skips_hour & unfilled).any():
        refuse((skips_hour & unfilled).argmax(), f"{CLOCK_CHANGE} If not, add the missing rows.")
    if unfilled.any():
        at = absent.argmax()
        gap = Gap(absent[at], spacing[at], start=starts[at] + steps[at], end=starts[at + 1])
        hint = (
            "If `where` drops the rows between, give it a list of values. " if entry.where else ""
        )
        refuse(at, f"{hint}Correct the time, or {gap.cure(starts, offset, entry)}")
    if absent.sum() + len(rows) > MAX_ROWS:
        refuse(absent.argmax(), f"Filled, it would have over {MAX_ROWS:,} rows. Check the time.")

    notes = []
    if skips_hour.any():
        place = column.place(rows[skips_hour.argmax() + 1])
        notes.append(f"{place}: an hour is missing before it. {CLOCK_CHANGE}")
    if (changes := np.diff(steps) != 0).any():
        at = changes.argmax()
        notes.append(
            f"{column.place(rows[at + 1])}: the step changes from {duration(steps[at])} to "
            f"{duration(steps[at + 1])}. Each value holds for its own step, as power and prices "
            "do. Energy per row must be converted to power first."
        )
    return notes


@dataclass(frozen=True)
class Gap:
    """A run of missing rows or cells. Times are in seconds, as in `Timeline`."""

    rows: int
    seconds: int
    """The time between the values on its two sides."""
    start: int
    end: int

    def cure(self, edges: IntArray, offset: int | None, entry: Entry) -> str:
        """The end of a sentence on what to do. `edges` run from the table's start to its end."""
        if entry.fill == "hold":
            return f"set `fill_gaps = {self.rows}` to hold the value before the gap."
        if self.seconds > LONG_GAP and self.rows > 3:
            is_late = self.start - edges[0] > edges[-1] - self.end
            key, other = ("end", "start") if is_late else ("start", "end")
            moment = to_datetime(int(self.start if is_late else self.end), offset)
            return (
                "add the missing values: the gap is too long to interpolate. Or keep its longer "
                f'side, with `{key} = "{moment}"` '
                f"{IN_ENTRY}, or the other with `{other}`. If repeated values were left out, see "
                "`fill` and `fill_gaps`."
            )
        if entry.fill:
            return f"set `fill_gaps = {self.rows}` to interpolate the gap."
        return (
            f'set `fill_gaps = {self.rows}` {IN_ENTRY}: with `fill = "hold"` if a value stands '
            'until the next one, as prices do, or with `fill = "linear"` if readings were lost.'
        )


def may_change_clocks(wall: IntArray) -> BoolArray:
    """Whether each time is in a night from Thursday to Monday, in a month when clocks go on."""
    in_month = np.isin(month_of(wall) % 12 + 1, (3, 4, 9, 10))
    night = wall + 2 * HOUR  # So that the hours from 22:00 count to the next day.
    weekday = (night // DAY + EPOCH.weekday()) % 7
    return in_month & np.isin(weekday, (4, 5, 6, 0)) & (night % DAY < 6 * HOUR)
