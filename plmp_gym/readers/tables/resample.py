"""From a table's intervals to the market's steps: gaps are filled, then values averaged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.clock import HOUR
from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.body import data_rows
from plmp_gym.readers.tables.catalog import Offer
from plmp_gym.readers.tables.entry import IN_ENTRY
from plmp_gym.readers.tables.numerals import is_number
from plmp_gym.readers.tables.sheet import cite, toml_value
from plmp_gym.readers.tables.timeline import CLOCK_CHANGE, Timeline, duration

Kind = Literal["level", "energy", "register"]
"""What a column has: values that hold, sums over their intervals, or counts at their stamps."""
LONG_GAP = 12 * HOUR
"""From here on, a straight line through a gap is no longer advised."""


@dataclass(frozen=True, eq=False)
class Signal:
    """One column on its table's timeline."""

    offer: Offer
    kind: Kind
    timeline: Timeline
    rows: IntArray
    """[value] The timeline's rows that have one."""
    values: FloatArray
    """[value] Energy is per hour already."""

    @cached_property
    def slots(self) -> IntArray:
        return self.timeline.slots[self.rows]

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


def resample(signal: Signal, steps: IntArray, notes: list[str]) -> FloatArray:
    """The mean between each two of these times."""
    offer = signal.offer
    entry = offer.group.entry
    if (longest := int(np.diff(signal.timeline.edges).max())) > steps[1] - steps[0]:
        notes.append(f"{offer.group.name}: each value is held for up to {duration(longest)}.")
    is_register = signal.kind == "register"
    first_slot = np.searchsorted(signal.edges, steps[0], "right") - 1
    # A register also needs its count at the last step's end.
    needed = np.arange(first_slot, np.searchsorted(signal.edges, steps[-1]) + is_register)
    slots = signal.slots
    reaches_in = (slots[1:] > needed[0]) & (slots[:-1] < needed[-1])
    missing = (np.diff(slots) - 1) * reaches_in
    if missing.max(initial=0) > entry.fill_gaps:
        raise _gap_error(signal, missing)

    if entry.fill == "hold":
        values = signal.values[np.searchsorted(slots, needed, "right") - 1]
    else:
        values = np.interp(needed, slots, signal.values)
    if missing.any():
        filled = "held" if entry.fill == "hold" else "interpolated"
        doubt = tariff_advice(offer) if 10 * missing.sum() > len(needed) else ""
        doubt = CLOCK_CHANGE if _may_be_clock_changes(signal).any() else doubt
        notes.append(f"{offer}: missing values {filled}: {missing.sum():,}. {doubt}".strip())
    starts = signal.edges[needed]
    if is_register:
        return _average(np.diff(values) * HOUR / np.diff(starts), starts[:-1], steps)
    if _is_like_register(np.diff(signal.values) / np.diff(slots), offer.name):
        notes.append(
            f"{offer}: it keeps rising, like a meter's register, but is taken as it stands. To "
            f"follow its rise per hour, set `cumulative = {toml_value([offer.name])}` {IN_ENTRY}."
        )
    return _average(values, starts, steps)


def _gap_error(signal: Signal, missing: IntArray) -> PLMPError:
    """About the longest gap, or one that a `timezone` would close. `missing` is [value - 1]."""
    is_change = _may_be_clock_changes(signal) & (missing > signal.offer.group.entry.fill_gaps)
    gap = int(is_change.argmax() if is_change.any() else missing.argmax())
    before, after = (cite(signal.timeline.column, row) for row in signal.rows[gap : gap + 2])
    found = (
        f"{duration(signal.gap_seconds[gap])} of values are missing between {before} and {after}"
    )
    if is_change.any():
        return PLMPError(f"{signal.offer}: {found}. {CLOCK_CHANGE} If not, fill them in.")
    cure = tariff_advice(signal.offer) or _gap_cure(signal, missing)
    return PLMPError(f"{signal.offer}: {found}. {cure}")


def _gap_cure(signal: Signal, missing: IntArray) -> str:
    """Keys get a value only where that gives the right data."""
    fill_gaps = f"`fill_gaps = {missing.max()}` {IN_ENTRY}"
    rises = np.diff(signal.values)
    across = rises[(signal.gap_seconds >= LONG_GAP / 2) & (missing > 0)]
    is_idle = across.size and across.max() <= rises[missing == 0].max(initial=0)
    if signal.offer.group.entry.fill == "hold" or (signal.kind == "register" and is_idle):
        return f'To keep the value before each gap, set `fill = "hold"` and {fill_gaps}.'
    if ((signal.gap_seconds >= LONG_GAP) & (missing > 3)).any():
        return (
            "That is too long to interpolate. Correct the time, or add the values. `start` or "
            "`end` keeps one side of an outage, and `year` joins the months of a typical year."
        )
    if np.median(missing) > 0 or missing.sum() > 10 * len(missing):
        return "Most of the table is gaps. Resample it to one step."
    return (
        f'Fill them in, or set {fill_gaps}: with `fill = "hold"` if a value stands until the next '
        'one, as prices do, or with `fill = "linear"` if readings were lost.'
    )


def tariff_advice(offer: Offer) -> str:
    """Empty, unless other columns have values only where this one has none.

    That is how meters export the energy of day and night tariffs.
    """
    table = offer.group.tables[0]
    if offer.index is None:
        return ""
    rows, _ = data_rows(table, offer.group.entry, [])
    filled = rows[rows[offer.index].map(is_number)]
    others = [table.names[i] for i in table.numeric_columns if not any(map(is_number, filled[i]))]
    derive = toml_value({"total": dict.fromkeys([table.names[offer.index], *others], 1)})
    advice = (
        "Another column has values only where this one has none. If they are parts of one "
        f'quantity, set `derive = {derive}` {IN_ENTRY}, and use the column "total".'
    )
    return advice if others else ""


def _may_be_clock_changes(signal: Signal) -> BoolArray:
    """[value - 1] Whether the gap after it is an hour in a night when some clocks go on."""
    is_hour = (signal.gap_seconds == HOUR) & (signal.timeline.offset is None)
    # Two hours later, so that the time from 22:00 counts to the next day.
    before = signal.timeline.instants[signal.slots[:-1][is_hour]]
    times = pd.to_datetime(before + 2 * HOUR, unit="s")
    is_weekend_night = times.weekday.isin([4, 5, 6, 0]) & (times.hour < 6)
    is_hour[is_hour] = times.month.isin([3, 4, 9, 10]) & is_weekend_night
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
