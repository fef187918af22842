"""From a table's intervals to the market's steps: gaps are filled, then values averaged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.clock import DAY, HOUR
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.sheet import cite, place, toml_value
from plmp_gym.readers.tables.timeline import CLOCK_CHANGE, Timeline, duration
from plmp_gym.readers.tables.timestamps import to_datetime

Kind = Literal["level", "energy", "register"]
"""What a column has: values that hold, sums over their intervals, or counts at their stamps."""
LONG_GAP = 12 * HOUR
"""From here on, a straight line through a gap is no longer advised."""


@dataclass(frozen=True, eq=False)
class Signal:
    """One column on its table's timeline."""

    name: str
    numbers: FloatArray
    """[n] Those of the timeline's rows, NaN where one is missing. Energy is per hour already."""
    timeline: Timeline
    kind: Kind
    gap_advice: Callable[[], str] = str
    """Says what to do about its gaps, if the table shows that they are not to be filled."""

    @cached_property
    def known(self) -> IntArray:
        """The timeline's rows that have a value."""
        rows = np.flatnonzero(~np.isnan(self.numbers))
        if not rows.size:
            raise self.fault(0, "the column is empty throughout. Choose another one.")
        return rows

    @cached_property
    def slots(self) -> IntArray:
        return self.timeline.slots[self.known]

    @property
    def edges(self) -> IntArray:
        return self.timeline.instants if self.kind == "register" else self.timeline.edges

    @property
    def span(self) -> tuple[int, int]:
        """The time from the column's first value to its last."""
        last = self.slots[-1] + (self.kind != "register")
        return int(self.edges[self.slots[0]]), int(self.edges[last])

    @cached_property
    def gap_seconds(self) -> IntArray:
        """[value - 1] The time that is missing after each value."""
        return self.timeline.edges[self.slots[1:]] - self.timeline.edges[self.slots[:-1] + 1]

    def fault(self, row: int, message: str) -> PLMPError:
        return PLMPError(f"{place(self.timeline.column, row)}, column {self.name!r}: {message}")


def resample(signal: Signal, steps: IntArray, entry: Entry) -> tuple[FloatArray, list[str]]:
    """The mean between each two of these times, and notes on what was filled or looks wrong."""
    is_register = signal.kind == "register"
    first_slot = np.searchsorted(signal.edges, steps[0], "right") - 1
    # A register also needs its count at the last step's end.
    needed = np.arange(first_slot, np.searchsorted(signal.edges, steps[-1]) + is_register)
    slots = signal.slots
    reaches_in = (slots[1:] > needed[0]) & (slots[:-1] < needed[-1])
    missing = (np.diff(slots) - 1) * reaches_in
    if missing.max(initial=0) > entry.fill_gaps:
        raise _gap_error(signal, missing, entry)

    readings = signal.numbers[signal.known]
    if entry.fill == "hold":
        values = readings[np.searchsorted(slots, needed, "right") - 1]
    else:
        values = np.interp(needed, slots, readings)
    notes = []
    if missing.any():
        filled = f"missing values {'held' if entry.fill == 'hold' else 'interpolated'}"
        doubt = signal.gap_advice() if 10 * missing.sum() > len(needed) else ""
        doubt = CLOCK_CHANGE if _may_be_clock_changes(signal).any() else doubt
        notes.append(f"{filled}: {missing.sum():,}. {doubt}".strip())
    starts = signal.edges[needed]
    if is_register:
        values = np.diff(values) * HOUR / np.diff(starts)
        starts = starts[:-1]
    elif _is_like_register(np.diff(readings) / np.diff(slots), signal.name):
        notes.append(
            "it keeps rising, like a meter's register, but is taken as it stands. To follow its "
            f"rise per hour, set `cumulative = {toml_value([signal.name])}` {IN_ENTRY}."
        )
    return _average(values, starts, steps), notes


def _gap_error(signal: Signal, missing: IntArray, entry: Entry) -> PLMPError:
    """About the longest gap, or one that a `timezone` would close. `missing` is [value - 1]."""
    is_clock_change = _may_be_clock_changes(signal) & (missing > entry.fill_gaps)
    gap = int(is_clock_change.argmax() if is_clock_change.any() else missing.argmax())
    before, after = signal.known[gap : gap + 2].tolist()
    stamps = signal.timeline.column
    found = (
        f"{duration(signal.gap_seconds[gap])} of values are missing between {cite(stamps, before)} "
        f"and {cite(stamps, after)}."
    )
    if is_clock_change.any():
        return signal.fault(before + 1, f"{found} {CLOCK_CHANGE} If not, fill them in.")
    cure = signal.gap_advice() or _gap_cure(signal, missing, entry)
    hint = " If `where` drops their rows, give it a list of values." if entry.where else ""
    return signal.fault(before + 1, f"{found}{hint} {cure}")


def _gap_cure(signal: Signal, missing: IntArray, entry: Entry) -> str:
    """Keys are named only where following them gives the right data."""
    fill_gaps = f"`fill_gaps = {missing.max()}`"
    is_long = (signal.gap_seconds >= LONG_GAP) & (missing > 3)
    if signal.kind == "register":
        rises = np.diff(signal.numbers[signal.known])
        across = rises[(signal.gap_seconds >= LONG_GAP / 2) & (missing > 0)]
        if across.size and across.max() <= rises[missing == 0].max(initial=0):
            return (
                f'The count hardly moves there, so set `fill = "hold"` and {fill_gaps} {IN_ENTRY}.'
            )
    if entry.fill == "hold":
        return f"To hold the value before each gap, set {fill_gaps}."
    if is_long.any():
        cure = "That is too long to interpolate. Correct the time, or add the values."
        return cure + _longest_run(signal, is_long)
    if np.median(missing) > 0 or missing.sum() > 10 * len(missing):
        return "Most of the table is gaps. Resample it to one step."
    if entry.fill or signal.kind != "level":
        return f"To interpolate them, set {fill_gaps}."
    return (
        f'Fill them in, or set {fill_gaps} {IN_ENTRY}: with `fill = "hold"` if a value stands '
        'until the next one, as prices do, or with `fill = "linear"` if readings were lost.'
    )


def _longest_run(signal: Signal, is_long: BoolArray) -> str:
    """Advice to keep the longest time between the long gaps, if that is a good part of the rows."""
    firsts = np.flatnonzero(np.append(True, is_long))
    lasts = np.flatnonzero(np.append(is_long, True))
    run = (lasts - firsts).argmax()
    start = int(signal.edges[signal.slots[firsts[run]]])
    end = int(signal.edges[signal.slots[lasts[run]] + (signal.kind != "register")])
    if end - start < DAY or 4 * (lasts - firsts)[run] < len(is_long):
        return ""
    keys = [
        f'`{key} = "{to_datetime(time, signal.timeline.offset)}"`'
        for key, time in (("start", start), ("end", end))
        if time not in signal.span
    ]
    return f" Or keep the longest unbroken run, with {' and '.join(keys)} {IN_ENTRY}."


def _may_be_clock_changes(signal: Signal) -> BoolArray:
    """[value - 1] Whether the gap after it is an hour in a night when some clocks go on."""
    is_hour = (signal.gap_seconds == HOUR) & (signal.timeline.offset is None)
    # Two hours later, so that the time from 22:00 counts to the next day.
    times = pd.to_datetime(
        signal.timeline.instants[signal.slots[:-1][is_hour]] + 2 * HOUR, unit="s"
    )
    is_hour[is_hour] = (
        times.month.isin([3, 4, 9, 10]) & times.weekday.isin([4, 5, 6, 0]) & (times.hour < 6)
    )
    return is_hour


def _is_like_register(changes: FloatArray, name: str) -> bool:
    """Whether values rise but for a rare reset. An even ramp counts only if it is of energy."""
    rises = changes[changes > 0]
    if len(rises) < max(8, 50 * (changes < 0).sum()):
        return False
    return "wh" in name.lower() or not np.allclose(rises, np.median(rises))


def _average(values: FloatArray, starts: IntArray, steps: IntArray) -> FloatArray:
    """The mean over each step of values that each hold from their start to the next one's.

    Cutting time at both kinds of boundary serves finer, coarser and unaligned data alike.
    """
    if np.array_equal(starts, steps[:-1]):
        return values
    cuts = np.sort(np.append(steps, starts[1:]), kind="stable")
    pieces = values[np.searchsorted(starts, cuts[:-1], side="right") - 1]
    step = steps[1] - steps[0]
    weighted = pieces * (np.diff(cuts) / step)
    return np.asarray(np.bincount((cuts[:-1] - steps[0]) // step, weighted), float)
