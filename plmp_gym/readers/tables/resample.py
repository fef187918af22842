"""From a table's intervals to the market's steps: gaps are filled, then values averaged."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.tables.sheet import Column
from plmp_gym.readers.tables.timeline import Timeline


@dataclass(frozen=True)
class Window:
    """The whole days that are kept. Times and the step are in seconds, as in `Timeline`."""

    start: int
    end: int
    step: int

    def slots(self, timeline: Timeline) -> Array:
        """The table's intervals that reach into the window."""
        first = (self.start - timeline.start) // timeline.step
        last = (self.end - 1 - timeline.start) // timeline.step
        return np.arange(first, last + 1)


def resample(
    column: Column, values: Array, timeline: Timeline, window: Window, fill_gaps: int
) -> tuple[Array, int]:
    """A column's mean over each step of the window, and how many values were interpolated."""
    slots = window.slots(timeline)
    values = values[timeline.rows]
    known = ~np.isnan(values)
    _check_missing(column, timeline, known, slots, fill_gaps)
    filled = np.interp(slots, timeline.slots[known], values[known])
    count = int(np.isin(slots, timeline.slots[known], invert=True).sum())
    return _average(filled, timeline.start + slots * timeline.step, window), count


def _check_missing(
    column: Column, timeline: Timeline, known: Array, needed: Array, fill_gaps: int
) -> None:
    """Refuse a run of missing values that reaches into the needed slots and can't be filled."""
    anchors = np.concatenate([[-np.inf], timeline.slots[known], [np.inf]])
    following = np.searchsorted(anchors, timeline.slots[~known])
    first, last = anchors[following - 1] + 1, anchors[following] - 1
    lengths = last - first + 1
    faulty = (lengths > fill_gaps) & (first <= needed[-1]) & (last >= needed[0])
    if not faulty.any():
        return
    at = faulty.argmax()
    row = timeline.rows[~known][at]
    found = "the cell is empty" if column.cells[row] == "" else f"{column.quote(row)} is a gap"
    if np.isinf(lengths[at]):
        cure = "or delete its row: `fill_gaps` needs a value on both sides of a gap"
    else:
        cure = f"or set `fill_gaps = {lengths[at]:.0f}` to interpolate the gap"
    raise column.fault(row, f"{found}. Fill it in, {cure}.")


def _average(values: Array, starts: Array, window: Window) -> Array:
    """The mean over each step of values that each hold from their start to the next one's.

    Cutting time at both kinds of boundary serves finer, coarser and unaligned data alike.
    """
    steps = np.arange(window.start, window.end + 1, window.step)
    cuts = np.union1d(steps, starts[1:])
    pieces = values[np.searchsorted(starts, cuts[:-1], side="right") - 1]
    shares = np.diff(cuts) / window.step
    return np.bincount((cuts[:-1] - window.start) // window.step, weights=pieces * shares)
