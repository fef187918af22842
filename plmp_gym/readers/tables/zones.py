"""The UTC offsets of wall-clock stamps, with the hour that clocks skip and the one they repeat."""

from datetime import timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.tables.timestamps import Stamps


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise PLMPError(
            f'`timezone` {name!r} is not an IANA zone such as "Europe/Zurich". '
            + suggest(name, sorted(available_timezones()))
        ) from error


def zone_offsets(
    stamps: Stamps, values: Array, zone: ZoneInfo, *, are_ends: bool
) -> tuple[Array, Array]:
    """Each row's UTC offset in seconds, and the rows whose time exists."""
    # An interval that ends as the clocks change is stamped by the new clock or by the old one.
    # The right choice finds the whole repeated hour and no skipped time.
    readings = [_both_offsets(stamps.wall - back, zone) for back in ((0, 1) if are_ends else (0,))]
    before, after = max(readings, key=lambda pair: np.sign(pair[0] - pair[1]).sum())
    skipped = before < after
    # Some exports keep an empty row for the hour that never was.
    wrong = skipped & (~np.isnan(values).all(axis=1) | skipped.all())
    if wrong.any():
        row = int(wrong.argmax())
        raise stamps.column.fault(
            row,
            f"{stamps.column.quote(row)} does not exist in {zone.key}, where clocks skip it. If "
            'the table ignores summer time, set `timezone` to a fixed one: "Etc/GMT-1" is UTC+1.',
        )
    late = _second_pass(stamps, values, before > after)
    return np.where(late, after, before), np.flatnonzero(~skipped)


def _both_offsets(wall: Array, zone: ZoneInfo) -> tuple[Array, Array]:
    """[row] The offset before and after a clock change. They differ only for times within one."""
    moments = wall.astype("datetime64[s]").tolist()
    before = [zone.utcoffset(moment) for moment in moments]
    after = [zone.utcoffset(moment.replace(fold=1)) for moment in moments]
    return _seconds(before), _seconds(after)


def _seconds(offsets: list[timedelta | None]) -> Array:
    return np.array([offset.total_seconds() if offset else 0 for offset in offsets], dtype=int)


def _second_pass(stamps: Stamps, values: Array, repeated: Array) -> Array:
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


def _is_ordered(wall: Array, repeated: Array) -> bool:
    """Whether time never runs back, other than within a repeated hour."""
    return bool(((np.diff(wall) >= 0) | (repeated[1:] & repeated[:-1])).all())
