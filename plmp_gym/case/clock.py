"""The wall clock that people live by, beside the fixed clock on which a case's days are cut.

Times are whole seconds since 1970, as read on the clock that each function names.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from plmp_gym.arrays import IntArray

HOUR = 3600
DAY = 24 * HOUR


@dataclass(frozen=True)
class WallClock:
    """How far the wall clock is ahead of a fixed clock. By default the two are the same."""

    changes: tuple[int, ...] = ()
    """When the wall clock is set on or back, on the fixed clock, ascending."""
    leads: tuple[int, ...] = (0,)
    """Its lead in seconds before the first change, and then after each."""

    @classmethod
    def from_leads(cls, times: IntArray, leads: IntArray) -> "WallClock":
        """The clock that has these leads from these ascending times of the fixed clock on."""
        changed = np.flatnonzero(np.diff(leads)) + 1
        return cls(tuple(times[changed].tolist()), (int(leads[0]), *leads[changed].tolist()))

    @classmethod
    def of_zone(cls, zone: str, first: int, last: int, offset: int) -> "WallClock":
        """A zone's clock between two UTC times, beside the fixed clock of this UTC offset."""
        days = np.arange(first // DAY, last // DAY + 2) * DAY
        days_of_change = days[np.flatnonzero(np.diff(zone_offsets(days, zone)))]
        quarter_hours = days_of_change[:, None] + np.arange(0, DAY + 1, HOUR // 4)
        times = np.append(days[0], quarter_hours)
        return cls.from_leads(times + offset, zone_offsets(times, zone) - offset)

    def from_fixed(self, fixed: IntArray) -> IntArray:
        """What the wall clock reads at these times of the fixed clock."""
        return fixed + np.array(self.leads)[np.searchsorted(self.changes, fixed, "right")]

    def to_fixed(self, wall: IntArray) -> IntArray:
        """The first time of the fixed clock at which the wall clock has reached each reading."""
        leads = np.array(self.leads)
        last_readings = np.array(self.changes, int) + leads[:-1]
        period = np.searchsorted(last_readings, wall, "right")
        period_starts = np.array([np.iinfo(int).min, *self.changes])
        return np.maximum(wall - leads[period], period_starts[period])


def zone_offsets(utc: IntArray, zone: str) -> IntArray:
    """A zone's seconds ahead of UTC at each of these UTC times."""
    from zoneinfo import ZoneInfo  # A default start is spared it.

    rules = ZoneInfo(zone)
    epoch = datetime.fromtimestamp(0, ZoneInfo("UTC"))
    moments = [(epoch + timedelta(seconds=int(time))).astimezone(rules) for time in utc.flat]
    offsets = [moment.utcoffset() or timedelta() for moment in moments]
    return np.array([offset.total_seconds() for offset in offsets], int).reshape(utc.shape)


def is_utc(zone: str) -> bool:
    """Whether a zone's name stands for UTC, in which data are stored and nobody lives."""
    return zone.removeprefix("Etc/") in ("UTC", "GMT", "GMT0", "GMT+0", "GMT-0", "Zulu")
