import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from plmp_gym.errors import PLMPError
from tests.readers.tables.builders import lines, load, read, times

ZURICH = "Europe/Zurich"
SPRING, AUTUMN = datetime(2025, 3, 29), datetime(2025, 10, 25)


def instants(start, minutes=60, zone=ZURICH):
    """Three times 24 hours from a local midnight, counted in UTC and shown on the local clock."""
    first = start.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    return [time.astimezone(ZoneInfo(zone)) for time in times(72 * 60 // minutes, minutes, first)]


def wall(stamps):
    return [stamp.replace(tzinfo=None) for stamp in stamps]


def shuffled(rows):
    return [rows[0], *random.Random(0).sample(rows[1:], len(rows) - 1)]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        (ZURICH, SPRING),
        (ZURICH, AUTUMN),
        ("America/New_York", datetime(2025, 11, 1)),
        ("America/Santiago", datetime(2025, 4, 5)),
    ],
)
def test_clock_changes(zone, start, minutes, direction):
    stamps = instants(start, minutes, zone)
    header, *body = lines(wall(stamps))
    profiles = read([header, *body[::direction]], timezone=zone, step_minutes=minutes)
    assert (profiles.start.isoformat(), profiles.days, profiles.notes) == (
        stamps[0].isoformat(),
        3,
        (),
    )
    assert profiles.values["load"].ravel().tolist() == list(range(len(stamps)))


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_without_a_timezone_the_error_asks_for_one(start):
    with pytest.raises(PLMPError, match="set `timezone`"):
        read(lines(wall(instants(start))))


def test_filling_the_spring_hour_mentions_the_timezone():
    assert "set `timezone`" in read(lines(wall(instants(SPRING))), fill_gaps=1).notes[1]


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_offsets_settle_any_order(start):
    profiles = read(shuffled(lines(instants(start))))
    assert profiles.start.isoformat() == instants(start)[0].isoformat()
    assert profiles.values["load"].ravel().tolist() == list(range(72))


def test_a_shuffled_repeated_hour_is_refused_unless_its_order_is_of_no_account():
    stamps = wall(instants(AUTUMN))
    with pytest.raises(PLMPError, match="comes twice"):
        read(shuffled(lines(stamps)), timezone=ZURICH)
    hours = [stamp.hour for stamp in stamps]
    assert load(shuffled(lines(stamps, hours)), timezone=ZURICH) == hours


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("clock", ["old", "new"])
def test_ends_of_intervals_by_either_clock(start, clock):
    step = timedelta(minutes=15)
    stamps = instants(start, 15)
    if clock == "old":
        ends = [stamp + step for stamp in wall(stamps)]
    else:
        ends = wall((stamp.astimezone(UTC) + step).astimezone(stamp.tzinfo) for stamp in stamps)
    values = load(lines(ends, header="end,load"), timezone=ZURICH, step_minutes=15)
    assert values == list(range(288))


def test_the_skipped_hour_may_have_an_empty_row_but_no_value():
    rows = lines(wall(instants(SPRING)))
    assert load([*rows[:27], "2025-03-30 02:00,", *rows[27:]], timezone=ZURICH) == list(range(72))
    with pytest.raises(PLMPError, match=r"line 28.*does not exist in Europe/Zurich"):
        read([*rows[:27], "2025-03-30 02:00,1", *rows[27:]], timezone=ZURICH)


def test_daily_values_follow_the_days_across_a_clock_change():
    days = [time.date() for time in times(4, 1440, SPRING)]
    assert load(lines(days), timezone=ZURICH) == np.repeat(range(4), 24).tolist()
