"""The time from row to row: telling a change of step from a gap, and advising on each fault."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.sheet import MAX_ROWS
from plmp_gym.readers.tables.timestamps import DAY, HOUR, Stamps, to_datetime

STEADY_ROWS, STEADY_SECONDS = 6, 6 * HOUR
"""How long rows must keep a longer spacing, for it to be a step and not a series of gaps."""
LONG_GAP = 12 * HOUR
"""From here on, a straight line through a gap is no longer advised."""
CLOCK_CHANGE = 'If this is a clock change, set `timezone`, such as "Europe/Zurich".'


def duration(seconds: int) -> str:
    """A length of time, for a message."""
    units = (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
    return next(f"{seconds // size} {unit}" for unit, size in units if seconds % size == 0)


def usual_step(spacing: Array) -> int:
    steps, counts = np.unique(spacing[spacing > 0], return_counts=True)
    return int(steps[counts.argmax()])


def local_steps(spacing: Array) -> Array:
    """[n] The table's step at each of the spacings between its rows. The rest is a gap."""
    usual = usual_step(spacing)
    firsts = np.flatnonzero(np.diff(spacing, prepend=-1))
    length, count = spacing[firsts], np.diff(firsts, append=len(spacing))
    lasts = (length <= usual) | ((count * length >= STEADY_SECONDS) & (length <= DAY))
    steady = np.flatnonzero(lasts & (count >= STEADY_ROWS) & (length > 0))
    if not steady.size:
        return np.full(len(spacing), usual)
    runs = np.arange(len(firsts))
    around = [np.searchsorted(steady, runs, "right") - 1, np.searchsorted(steady, runs)]
    shorter, longer = np.sort(length[steady].take(around, mode="clip"), axis=0)
    steps = np.select([length % longer == 0, length % shorter == 0], [longer, shorter], usual)
    return np.repeat(steps, count)


def check_spacing(
    stamps: Stamps, rows: Array, starts: Array, steps: Array, offset: int | None, entry: Entry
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
        row, before = rows[at + 1], column.cite(rows[at], rows[at + 1])
        fault = f"is a duplicate of {before}."
        if spacing[at]:
            late, step = duration(spacing[at]), duration(steps[at])
            fault = f"comes {late} after {before}, but the usual step is {step}."
        raise column.fault(row, f"{column.quote(row)} {fault} {cure}")

    absent = spacing // steps - 1
    unfilled = absent > entry.fill_gaps
    skipped = is_naive & (spacing == steps + HOUR) & may_change_clocks(stamps.wall[rows[:-1]])
    if (twice := spacing == 0).any():
        refuse(twice.argmax(), f"{CLOCK_CHANGE} If not, keep one." if is_naive else "Keep one.")
    if (uneven := spacing % steps != 0).any():
        refuse(uneven.argmax(), "Correct the time, or resample the table to one step.")
    if (skipped & unfilled).any():
        refuse((skipped & unfilled).argmax(), f"{CLOCK_CHANGE} If not, add the missing rows.")
    if unfilled.any():
        at = absent.argmax()
        kept = "If `where` drops the rows between, give it a list of values. " * bool(entry.where)
        gap = Gap(absent[at], spacing[at], starts[at] + steps[at], starts[at + 1])
        refuse(at, f"{kept}Correct the time, or {gap.cure(starts, offset, entry)}")
    if absent.sum() + len(rows) > MAX_ROWS:
        refuse(absent.argmax(), f"Filled, it would have over {MAX_ROWS:,} rows. Check the time.")
    return [
        *(
            f"{column.place(row)}: an hour is missing before it. {CLOCK_CHANGE}"
            for row in rows[1:][skipped][:1]
        ),
        *(
            f"{column.place(rows[at + 1])}: the step changes from {duration(steps[at])} to "
            f"{duration(steps[at + 1])}. Each value holds for its own step, as power and prices "
            "do. Energy per row must be converted to power first."
            for at in np.flatnonzero(np.diff(steps))[:1]
        ),
    ]


@dataclass(frozen=True)
class Gap:
    """A run of missing rows or cells. Times are in seconds, as in `Timeline`."""

    rows: int
    seconds: int
    """The time between the values on its two sides."""
    start: int
    end: int

    def cure(self, edges: Array, offset: int | None, entry: Entry) -> str:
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


def may_change_clocks(wall: Array) -> Array:
    """Whether each time is in a night from Thursday to Monday, in a month when clocks go on."""
    month = wall.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    night = wall + 2 * HOUR
    weekday = (night // DAY + 3) % 7
    return np.isin(month, (3, 4, 9, 10)) & np.isin(weekday, (4, 5, 6, 0)) & (night % DAY < 6 * HOUR)
