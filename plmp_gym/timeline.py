"""The one time axis, the episodes that are cut from it, and what is known when.

A *time* counts a case's steps through all of its days. An episode is a first day and a number of
days, and its *steps* count from its own start up to its *length*. `case.steps` is a day's length.

An episode's first day is known at its start. Each later calendar day's market is published at 13:00
on the day before, by the case's fixed clock. Where the market is not yet out, that of 24 hours
earlier stands in for it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from plmp_gym.arrays import Array, IntArray, distinct
from plmp_gym.case.model import Case

_PUBLICATION_MINUTE = 13 * 60
_MINUTES_A_DAY = 24 * 60


@dataclass(frozen=True, eq=False)
class Span:
    """Episodes of one length on a case. Their tables have a *row* for each first day."""

    case: Case
    first_days: IntArray
    """[row] Ascending."""
    days: int

    @classmethod
    def every(cls, case: Case, days: int, stride: int = 1) -> Self:
        """All that fit into the case, or those that start `stride` days apart."""
        return cls(case, np.arange(0, case.days - days + 1, stride), days)

    @property
    def length(self) -> int:
        return self.days * self.case.steps

    @cached_property
    def times(self) -> IntArray:
        """[step, row]"""
        return self.first_days * self.case.steps + np.arange(self.length)[:, None]

    def cut(self, series: Array) -> Array:
        """[time, ...] -> [step, row, ...], or [1, 1, ...] if it never varies."""
        if (series == series[0]).all():
            return series[None, :1]
        return series[self.times]

    def place(self, step: int, row: int) -> str:
        """Such as "day 3, step 7", for a message."""
        days_on, step_of_day = divmod(step, self.case.steps)
        return f"day {self.first_days[row] + days_on}, step {step_of_day}"


def published_until(case: Case, step: IntArray) -> IntArray:
    """At these steps of an episode, how many of its steps have their market published."""
    start_minute = 60 * case.day_starts
    day, minute = np.divmod(start_minute + step * case.step_minutes, _MINUTES_A_DAY)
    known_days = day + 1 + (minute >= _PUBLICATION_MINUTE)
    known_steps = (known_days * _MINUTES_A_DAY - start_minute) // case.step_minutes
    return np.maximum(known_steps, case.steps)


def as_published(case: Case, now: IntArray, later: IntArray) -> IntArray:
    """The steps whose market stands for `later` ones, as seen from the steps `now`."""
    return later - case.steps * (later >= published_until(case, now))


def runs_of(days: IntArray) -> list[IntArray]:
    """The unbroken runs among some days."""
    ordered, _ = distinct(days)
    return np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)


def months_of(case: Case) -> tuple[IntArray, IntArray]:
    """Each [day]: its calendar month, counted from 1970, and that month's number of days."""
    dates = np.datetime64(case.time(0).date()) + np.arange(case.days)
    months = dates.astype("datetime64[M]")
    lengths = (months + 1).astype("datetime64[D]") - months.astype("datetime64[D]")
    return months.astype(int), lengths.astype(int)
