"""One run of time from its pieces: files that follow each other, or months of different years."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.tables.body import Body
from plmp_gym.readers.tables.entry import IN_ENTRY
from plmp_gym.readers.tables.timestamps import DAY, Stamps


def join_files(parts: list[Body]) -> Body:
    """The rows of all, in the first one's direction of time. Rows that two share count once."""
    is_backward = bool(parts[0].stamps.times[0] > parts[0].stamps.times[-1])
    parts = sorted(parts, key=lambda part: part.stamps.times.min(), reverse=is_backward)
    return Body.join([parts[0], *(_unshared(*pair) for pair in pairwise(parts))])


def _unshared(before: Body, part: Body) -> Body:
    shared = np.isin(part.stamps.times, before.stamps.times)
    theirs = before.numbers[np.isin(before.stamps.times, part.stamps.times)]
    if not np.array_equal(theirs, part.numbers[shared], equal_nan=True):
        row, column = int(shared.argmax()), part.stamps.column
        raise column.fault(
            row,
            f"from {column.quote(row)} on, the times are in {before.stamps.column.sheet.name} too, "
            "with other values. Delete them from one file or, if the two measure different "
            "things, give each an entry of `profiles` with its own `prefix`.",
        )
    return part.take(np.flatnonzero(~shared))


def refuse_typical_year(stamps: Stamps) -> None:
    """Refuse rows that run on through the calendar while their year jumps from month to month."""
    days = np.abs(np.diff(stamps.midnights)) / DAY
    jumps = (days > 300) & (np.abs(days - 365.25 * np.round(days / 365.25)) < 4)
    # As an end, a month's first midnight belongs to the month before.
    months = (np.unique(_months(stamps.wall - back)).astype(int) for back in (0, 1))
    if jumps.any() and any(len(np.unique(each % 12)) == len(each) for each in months):
        row = int(jumps.argmax()) + 1
        raise stamps.column.fault(
            row,
            "the year changes with the month. Correct it or, if this is a typical year, put its "
            f"months into one {IN_ENTRY}, as with `year = 2019`.",
        )


def into_year(body: Body, year: int) -> Body:
    """Each month moved into this year. Its February loses a day, or has one twice, to fit."""
    stamps = body.stamps
    months = _months(stamps.midnights)
    month, day = months.astype(int) % 12, stamps.midnights - _seconds(months)
    if month[-2:].tolist() == [11, 0] and stamps.wall[-1] == _seconds(months[-1]):
        month[-1] = 12  # The midnight that ends the year.
    firsts = _seconds(np.datetime64(f"{year}-01") + np.arange(13))
    midnights, leap_day = firsts[month] + day, firsts[1] + 28 * DAY
    on_eve, on_leap_day = ((month == 1) & (day == days * DAY) for days in (27, 28))
    rows, change = np.arange(len(day)), None
    # A single row of the 29th is the midnight that ends the 28th.
    has_leap_day = on_leap_day.any() and on_leap_day.sum() >= on_eve.sum()
    if leap_day == firsts[2] and has_leap_day:
        rows, midnights, change = rows[~on_leap_day], midnights[~on_leap_day], "is dropped"
    elif leap_day < firsts[2] and not has_leap_day and on_eve.any() and (month == 2).any():
        copies = rows[on_eve & ~np.isin(stamps.seconds, stamps.seconds[on_leap_day])]
        at = np.full(len(copies), copies.max(initial=0) + 1)
        rows, midnights = np.insert(rows, at, copies), np.insert(midnights, at, leap_day)
        change = "repeats the day before"
    moved = body.take(rows)
    notes = [f"{stamps.column.sheet.name}: to fit {year}, 29 February {change}."] if change else []
    stamps = replace(moved.stamps, midnights=midnights)
    return replace(moved, stamps=stamps, notes=(*body.notes, *notes))


def _months(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]").astype("datetime64[M]")


def _seconds(months: Array) -> Array:
    return months.astype("datetime64[s]").astype(int)
