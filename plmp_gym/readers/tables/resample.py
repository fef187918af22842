"""From a table's intervals to the market's steps: gaps are filled, then values averaged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.sheet import Column, toml_value
from plmp_gym.readers.tables.timeline import CLOCK_CHANGE, Gap, Timeline, may_change_clocks
from plmp_gym.readers.tables.timestamps import HOUR


@dataclass(frozen=True)
class Window:
    """The whole days that are kept. Times and the step are in seconds, as in `Timeline`."""

    start: int
    end: int
    step: int


@dataclass(frozen=True, eq=False)
class Signal:
    """One column on its table's timeline."""

    column: Column
    numbers: FloatArray
    """[row] NaN where one is missing."""
    timeline: Timeline
    registers: tuple[tuple[Column, FloatArray], ...]
    """The meters' counts that it is made of, with their numbers. None of them may fall."""
    gap_advice: str = ""
    """What to do about its gaps, if the table shows that they are not to be filled."""

    @property
    def is_register(self) -> bool:
        """Whether it is a count at each stamp, so that its rise per hour is the profile."""
        return bool(self.registers)

    @cached_property
    def known(self) -> BoolArray:
        """[n] Which of the timeline's rows have a value."""
        return ~np.isnan(self.numbers[self.timeline.rows])

    @property
    def edges(self) -> IntArray:
        return self.timeline.instants if self.is_register else self.timeline.edges

    @property
    def longest_gap(self) -> int:
        """The longest run of missing rows or cells between two values."""
        return int(np.diff(self.timeline.slots[self.known]).max(initial=1)) - 1

    @property
    def span(self) -> tuple[int, int]:
        """The time from the column's first value to its last, within that of its table."""
        slots = self.timeline.slots[self.known]
        if not slots.size:
            raise self.column.fault(0, "the column is empty throughout. Choose another one.")
        return int(self.edges[slots[0]]), int(self.edges[slots[-1] + (not self.is_register)])


def resample(signal: Signal, window: Window, entry: Entry) -> tuple[FloatArray, list[str]]:
    """The mean over each step of the window, and notes on what was filled or looks wrong."""
    first_slot = np.searchsorted(signal.edges, window.start, "right") - 1
    # A register also needs its count at the window's end.
    stop_slot = np.searchsorted(signal.edges, window.end) + signal.is_register
    needed = np.arange(first_slot, stop_slot)
    _check_missing(signal, needed, entry)

    rows = signal.timeline.rows[signal.known]
    slots = signal.timeline.slots[signal.known]
    readings = signal.numbers[rows]
    if entry.fill == "hold":
        values = readings[np.searchsorted(slots, needed, "right") - 1]
    else:
        values = np.interp(needed, slots, readings)
    filled = int(np.isin(needed, slots, invert=True).sum())
    notes = [_fill_note(filled, signal, entry)] if filled else []

    starts = signal.edges[needed]
    if signal.is_register:
        rows_in_window = rows[(slots >= needed[0]) & (slots <= needed[-1])]
        for column, counts in signal.registers:
            _check_rising(column, counts, rows_in_window)
        values = np.diff(values) * HOUR / np.diff(starts)
        starts = starts[:-1]
    elif _is_like_register(np.diff(readings) / np.diff(slots), signal.column.name):
        notes.append(
            "it keeps rising, like a meter's register, but is taken as it stands. To follow its "
            f"rise per hour, set `cumulative = {toml_value([signal.column.name])}` {IN_ENTRY}."
        )
    return _average(values, starts, window), notes


def _check_missing(signal: Signal, needed: IntArray, entry: Entry) -> None:
    """Refuse the longest run of missing values that reaches into the needed slots, if too long."""
    column = signal.column
    timeline = signal.timeline
    known = np.flatnonzero(signal.known)
    slots = timeline.slots[known]
    reaches_in = (slots[1:] > needed[0]) & (slots[:-1] < needed[-1])
    lengths = np.where(reaches_in, np.diff(slots) - 1, 0)
    if lengths.max(initial=0) <= entry.fill_gaps:
        return
    gap = lengths.argmax()
    row = timeline.rows[known[gap] + 1]
    found = "the cell is empty" if column.cells[row] == "" else f"{column.quote(row)} is a gap"
    if _empty_clock_changes(signal)[gap]:
        raise column.fault(row, f"{found}. {CLOCK_CHANGE} If not, fill it in.")
    if signal.gap_advice:
        raise column.fault(row, f"{found}. {signal.gap_advice}")
    before, after = slots[gap : gap + 2]
    seconds = timeline.instants[after] - timeline.instants[before]
    missing = Gap(lengths[gap], seconds, timeline.edges[before + 1], timeline.edges[after])
    cure = missing.cure(timeline.edges, timeline.offset, entry)
    raise column.fault(row, f"{found}. Fill it in, or {cure}")


def _empty_clock_changes(signal: Signal) -> BoolArray:
    """[value] Whether the gap after it may be the hour that clocks skip, kept as empty rows."""
    timeline = signal.timeline
    slots = timeline.slots[signal.known]
    seconds = timeline.edges[slots[1:]] - timeline.edges[slots[:-1] + 1]
    in_night = may_change_clocks(timeline.instants[slots[:-1]])
    return (timeline.offset is None) & (seconds == HOUR) & in_night


def _fill_note(count: int, signal: Signal, entry: Entry) -> str:
    note = f"missing values {'held' if entry.fill == 'hold' else 'interpolated'}: {count}."
    if signal.gap_advice:
        note += f" {signal.gap_advice}"
    elif not (entry.fill or signal.is_register):
        note += f' If repeated values were left out, set `fill = "hold"` {IN_ENTRY}.'
    if _empty_clock_changes(signal).any():
        note += f" One gap is an hour in a night when clocks may go on. {CLOCK_CHANGE}"
    return note


def _check_rising(column: Column, counts: FloatArray, rows: IntArray) -> None:
    if (falls := np.diff(counts[rows]) < 0).any():
        before, row = rows[falls.argmax() :][:2]
        raise column.fault(
            row,
            f"the register falls from {column.cite(before, row)} to "
            f"{column.quote(row)}. If the meter was reset, add its last count to the later "
            "rows. If this is no register, take it out of `cumulative`.",
        )


def _is_like_register(changes: FloatArray, name: str) -> bool:
    """Whether values rise but for a rare reset. An even ramp counts only if it is of energy."""
    rises = changes[changes > 0]
    if len(rises) < max(8, 50 * (changes < 0).sum()):
        return False
    return "wh" in name.lower() or not np.allclose(rises, np.median(rises))


def _average(values: FloatArray, starts: IntArray, window: Window) -> FloatArray:
    """The mean over each step of values that each hold from their start to the next one's.

    Cutting time at both kinds of boundary serves finer, coarser and unaligned data alike.
    """
    steps = np.arange(window.start, window.end + 1, window.step)
    cuts = np.union1d(steps, starts[1:])
    pieces = values[np.searchsorted(starts, cuts[:-1], side="right") - 1]
    shares = np.diff(cuts) / window.step
    step_of_piece = (cuts[:-1] - window.start) // window.step
    return np.asarray(np.bincount(step_of_piece, weights=pieces * shares), float)
