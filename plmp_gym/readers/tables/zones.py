"""A table's stamps, and their UTC offsets across the hour that clocks skip or repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.clock import DAY, WallClock
from plmp_gym.readers.tables.names import Edge
from plmp_gym.readers.tables.sheet import cite, fault


@dataclass(frozen=True, eq=False)
class Stamps:
    """A table's times, in the order of its rows."""

    column: pd.Series
    """The cells that have the time of day."""
    midnights: IntArray
    """[row] Each date, in seconds since 1970 on the clock that the stamps were written by."""
    seconds: IntArray
    """[row] The time of day. It may reach 25 h, on the day when clocks go back."""
    offsets: FloatArray
    """[row] That clock's seconds ahead of UTC, NaN where the table doesn't state them."""
    edge: Edge | None
    """What the stamps mark, if the table says so."""

    @cached_property
    def wall(self) -> IntArray:
        return self.midnights + self.seconds

    @cached_property
    def times(self) -> IntArray:
        """[row] In UTC if all rows state their offset, else as `wall`."""
        return self.wall if np.isnan(self.offsets).any() else self.wall - self.offsets.astype(int)

    @cached_property
    def spacing(self) -> IntArray:
        """[row - 1] Between the `times`, once they are sorted."""
        return np.asarray(np.diff(np.sort(self.times)), int)

    def take(self, rows: IntArray | BoolArray) -> "Stamps":
        column = self.column.iloc[rows]
        return Stamps(
            column, self.midnights[rows], self.seconds[rows], self.offsets[rows], self.edge
        )

    @staticmethod
    def join(parts: Sequence["Stamps"]) -> "Stamps":
        return Stamps(
            pd.concat([part.column for part in parts]),
            np.concatenate([part.midnights for part in parts]),
            np.concatenate([part.seconds for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            parts[0].edge,
        )


def offsets_around_change(wall: IntArray, zone: str) -> tuple[IntArray, IntArray]:
    """The offsets before and after a clock change. They differ only for times within one."""
    clock = WallClock.of_zone(zone, int(wall.min()) - DAY, int(wall.max()) + DAY, offset=0)
    leads = np.array(clock.leads)
    begins, ends = np.array(clock.changes, int) + np.sort([leads[:-1], leads[1:]], axis=0)
    return leads[ends.searchsorted(wall, "right")], leads[begins.searchsorted(wall, "right")]


def come_twice(stamps: Stamps, zone: str | None) -> BoolArray:
    """[row] Whether a stamp may be in the hour that the zone's clocks repeat, or end it."""
    if zone is None:
        return np.zeros(len(stamps.wall), bool)
    before, after = offsets_around_change(np.array([stamps.wall, stamps.wall - 1]), zone)
    return (before > after).any(axis=0) & np.isnan(stamps.offsets)


def utc_offsets(
    stamps: Stamps, values: FloatArray, zone: str | None, *, are_ends: bool
) -> tuple[IntArray | None, IntArray]:
    """Each row's UTC offset in seconds, if it can be known, and the rows whose time exists."""
    stated = ~np.isnan(stamps.offsets)
    zone = None if stated.all() else zone
    counted = _counted_offsets(stamps, zone, are_ends=are_ends)
    if (late := (stamps.seconds > DAY) & np.isnan(counted)).any():
        cure = f"in {zone}, and in order." if zone else "in a `timezone`, so set `timezone`."
        message = f"has no valid time of day. Hours count up to 25 only as clocks go back {cure}"
        raise fault(stamps.column, int(late.argmax()), message)
    if zone:
        known = np.where(np.isnan(counted), stamps.offsets, counted)
        return _zone_offsets(stamps, values, zone, known, are_ends=are_ends)
    if stated.any() and not stated.all():
        raise fault(
            stamps.column,
            int(stated.argmin()),
            f"has no UTC offset, but {cite(stamps.column, int(stated.argmax()))} has one. Set "
            '`timezone` for the rows without, such as "Europe/Zurich".',
        )
    return stamps.offsets.astype(int) if stated.all() else None, np.arange(len(stated))


def _counted_offsets(stamps: Stamps, zone: str | None, *, are_ends: bool) -> FloatArray:
    """[row] Midnight's offset on a day whose times count on through a clock change, else NaN.

    Such a day has hours 1 to 23 or 1 to 25, where the wall clock skips or repeats one.
    """
    offsets = np.full(len(stamps.wall), np.nan)
    if zone is None or (are_ends and not stamps.seconds.all()):
        return offsets
    days = pd.unique(stamps.midnights)
    (at_start, at_end), _ = offsets_around_change(np.array([days, days + DAY]), zone)
    for at in np.flatnonzero(at_start != at_end):
        rows = stamps.midnights == days[at]
        seconds = stamps.seconds[rows]
        length = DAY + at_start[at] - at_end[at]
        even = (np.arange(len(seconds)) + are_ends) * length / len(seconds)
        # Out of order, hour 25 may be the repeated hour and not the last one.
        orders = (seconds, seconds[::-1]) if length > DAY else (np.sort(seconds),)
        if len(seconds) > 1 and any(np.array_equal(order, even) for order in orders):
            offsets[rows] = at_start[at]
    return offsets


def _zone_offsets(
    stamps: Stamps, values: FloatArray, zone: str, known: FloatArray, *, are_ends: bool
) -> tuple[IntArray, IntArray]:
    """As `utc_offsets`, by the zone's rules for the rows whose offset is not `known`."""
    # An interval that ends as the clocks change is stamped by the new clock or by the old one.
    # The right choice finds the whole repeated hour and no skipped time.
    readings = [offsets_around_change(stamps.wall - lag, zone) for lag in range(1 + are_ends)]
    before, after = max(readings, key=lambda pair: np.sign(pair[0] - pair[1]).sum())
    is_foreign = ~np.isnan(stamps.offsets) & (stamps.offsets != before) & (stamps.offsets != after)
    if is_foreign.any():
        message = f"is not a time of {zone}, as the rows without an offset are. Correct `timezone`."
        raise fault(stamps.column, int(is_foreign.argmax()), message)
    skipped = np.isnan(known) & (before < after)
    # Some exports keep an empty row for the hour that never was.
    if (is_wrong := skipped & (~np.isnan(values).all(axis=1) | skipped.all())).any():
        raise fault(
            stamps.column,
            int(is_wrong.argmax()),
            f"does not exist in {zone}, where clocks skip it. If the table ignores summer time, "
            'set `timezone` to a fixed one: "Etc/GMT-1" is UTC+1.',
        )
    is_second = np.zeros(len(known), bool)
    if (np.isnan(known) & (before > after)).any():
        is_second = _in_second_pass(stamps, values, before > after)
    offsets = np.where(np.isnan(known), np.where(is_second, after, before), known)
    return offsets.astype(int), np.flatnonzero(~skipped)


def _in_second_pass(stamps: Stamps, values: FloatArray, repeated: BoolArray) -> BoolArray:
    """[row] Whether a row is from the second pass of a repeated hour, by the order of the rows."""
    spacing = np.diff(stamps.wall)[~(repeated[1:] & repeated[:-1])]
    is_backward = (spacing <= 0).all() and spacing.any()
    is_second = repeated & pd.Series(stamps.wall).duplicated("last" if is_backward else "first")
    if not (is_backward or (spacing >= 0).all()):
        differs = is_second & ~pd.DataFrame(values).assign(wall=stamps.wall).duplicated()
        if differs.any():
            raise fault(
                stamps.column,
                differs.argmax(),
                "comes twice as clocks go back, and the rows are in no order that tells which is "
                "first. Keep them as measured, or add UTC offsets.",
            )
    return is_second.to_numpy()
