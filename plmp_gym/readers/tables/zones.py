"""The UTC offsets of wall-clock stamps, with the hour that clocks skip and the one they repeat."""

from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.tables.timestamps import DAY, Stamps


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise PLMPError(
            f'`timezone` {name!r} is not an IANA zone such as "Europe/Zurich". '
            + suggest(name, sorted(available_timezones()))
        ) from error


def utc_offsets(
    stamps: Stamps, values: FloatArray, timezone: str | None, *, are_ends: bool
) -> tuple[IntArray | None, IntArray]:
    """Each row's UTC offset in seconds, if it can be known, and the rows whose time exists."""
    column = stamps.column
    stated = ~np.isnan(stamps.offsets)
    zone = None if timezone is None or stated.all() else find_zone(timezone)
    counted = _counted_offsets(stamps, zone, are_ends=are_ends)
    if (late := (stamps.seconds > DAY) & np.isnan(counted)).any():
        row = int(late.argmax())
        raise column.fault(
            row,
            f"{column.quote(row)} has no valid time of day. Hours count up to 25 only as clocks go "
            + (f"back in {zone.key}, and in order." if zone else "back. For that, set `timezone`."),
        )
    if zone:
        return _zone_offsets(stamps, values, zone, counted, are_ends=are_ends)
    if stated.any() and not stated.all():
        row = int(stated.argmin())
        raise column.fault(
            row,
            f"{column.quote(row)} has no UTC offset, but {column.cite(int(stated.argmax()), row)} "
            'has one. Set `timezone` for the rows without, such as "Europe/Zurich".',
        )
    return stamps.offsets.astype(int) if stated.all() else None, np.arange(len(stated))


def come_twice(stamps: Stamps, timezone: str | None) -> BoolArray:
    """[row] Whether a stamp may be in the hour that the zone's clocks repeat, or end it."""
    twice = np.zeros(len(stamps.wall), bool)
    if timezone is not None:
        for wall in (stamps.wall, stamps.wall - 1):
            before, after = offsets_around_change(wall, find_zone(timezone))
            twice |= before > after
    return twice & np.isnan(stamps.offsets)


def _counted_offsets(stamps: Stamps, zone: ZoneInfo | None, *, are_ends: bool) -> FloatArray:
    """[row] Midnight's offset on a day whose times count on through a clock change, else NaN.

    Such a day has hours 1 to 23 or 1 to 25, where the wall clock skips or repeats one.
    """
    offsets = np.full(len(stamps.wall), np.nan)
    if zone is None or (are_ends and not stamps.seconds.all()):
        return offsets
    days = np.unique(stamps.midnights)
    at_start, _ = offsets_around_change(days, zone)
    at_end, _ = offsets_around_change(days + DAY, zone)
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
    stamps: Stamps, values: FloatArray, zone: ZoneInfo, counted: FloatArray, *, are_ends: bool
) -> tuple[IntArray, IntArray]:
    """As `utc_offsets`, by the zone's rules for the rows whose offset is not stated or counted."""
    # An interval that ends as the clocks change is stamped by the new clock or by the old one.
    # The right choice finds the whole repeated hour and no skipped time.
    readings = [offsets_around_change(stamps.wall, zone)]
    if are_ends:
        readings.append(offsets_around_change(stamps.wall - 1, zone))
    before, after = max(readings, key=lambda pair: np.sign(pair[0] - pair[1]).sum())
    if (foreign := ~np.isnan(stamps.offsets) & ~np.isin(stamps.offsets, [before, after])).any():
        row = int(foreign.argmax())
        raise stamps.column.fault(
            row,
            f"{stamps.column.quote(row)} is not a time of {zone.key}, which the rows without a "
            "UTC offset are taken in. Correct `timezone`.",
        )
    known = np.where(np.isnan(counted), stamps.offsets, counted)
    unknown = np.isnan(known)
    skipped = unknown & (before < after)
    repeated = before > after
    # Some exports keep an empty row for the hour that never was.
    wrong = skipped & (~np.isnan(values).all(axis=1) | skipped.all())
    if wrong.any():
        row = int(wrong.argmax())
        raise stamps.column.fault(
            row,
            f"{stamps.column.quote(row)} does not exist in {zone.key}, where clocks skip it. If "
            'the table ignores summer time, set `timezone` to a fixed one: "Etc/GMT-1" is UTC+1.',
        )
    is_second = np.zeros(len(known), bool)
    if (repeated & unknown).any():
        is_second = _second_pass(stamps, values, repeated)
    offsets = np.where(unknown, np.where(is_second, after, before), known)
    return offsets.astype(int), np.flatnonzero(~skipped)


def offsets_around_change(wall: IntArray, zone: ZoneInfo) -> tuple[IntArray, IntArray]:
    """[row] The offset before and after a clock change. They differ only for times within one."""
    # The zone is slow to ask, so it is asked for each row only around the days of a change.
    days, day_of_row = np.unique(wall // DAY * DAY, return_inverse=True)
    before = _offsets(days - DAY, zone, fold=0)[day_of_row]
    after = _offsets(days + 2 * DAY, zone, fold=0)[day_of_row]
    near_change = before != after
    before[near_change] = _offsets(wall[near_change], zone, fold=0)
    after[near_change] = _offsets(wall[near_change], zone, fold=1)
    return before, after


def _offsets(wall: IntArray, zone: ZoneInfo, *, fold: int) -> IntArray:
    moments = wall.astype("datetime64[s]").tolist()
    offsets = [zone.utcoffset(moment.replace(fold=fold)) for moment in moments]
    return np.array([offset.total_seconds() if offset else 0 for offset in offsets], dtype=int)


def _second_pass(stamps: Stamps, values: FloatArray, repeated: BoolArray) -> BoolArray:
    """[row] Whether a row is from the second pass of a repeated hour, by the order of the rows."""
    ascending = _is_ordered(stamps.wall, repeated)
    descending = not ascending and _is_ordered(stamps.wall[::-1], repeated[::-1])
    late = np.zeros(len(repeated), dtype=bool)
    first_rows: dict[int, int] = {}
    for row in np.flatnonzero(repeated)[:: -1 if descending else 1].tolist():
        first = first_rows.setdefault(stamps.wall[row], row)
        late[row] = row != first
        is_same = np.array_equal(values[row], values[first], equal_nan=True)
        if not (ascending or descending or is_same):
            raise stamps.column.fault(
                row,
                f"{stamps.column.quote(row)} comes twice as clocks go back, and the rows are in "
                "no order that tells which is first. Keep them as measured, or add UTC offsets.",
            )
    return late


def _is_ordered(wall: IntArray, repeated: BoolArray) -> bool:
    """Whether time never runs back, other than within a repeated hour."""
    return bool(((np.diff(wall) >= 0) | (repeated[1:] & repeated[:-1])).all())
