"""The table of bills: a day's, and a year's where the days that were played can stand for one."""

from collections.abc import Mapping

import numpy as np

from baselines.evaluation.intervals import Estimate, Estimates, Estimator, over_groups
from plmp_gym.arrays import FloatArray, IntArray

_DAYS_PER_YEAR = 365
_LEAST_SHARE_OF_A_SEASON = 1 / 8
"""Each quarter of the year must have so much of the days that were played."""


def daily_bills(
    bills: Mapping[str, FloatArray] | None, uncontrolled: FloatArray | None, estimate: Estimator
) -> Estimates:
    """Each policy's bill and saving a day, after those of the uncontrolled devices."""
    if not bills or uncontrolled is None:
        return {}
    first_row = "uncontrolled" if "uncontrolled" not in bills else "the uncontrolled device"
    return {
        name: {"bill": estimate(bill), "saving": estimate(uncontrolled - bill)}
        for name, bill in {first_row: uncontrolled, **bills}.items()
    }


def yearly_bills(
    bills: Mapping[str, FloatArray], uncontrolled: FloatArray, day: IntArray, period: IntArray
) -> Estimates:
    """The same for 365 days, from values on each `day`. Empty unless those cover the seasons.

    The interval counts each `period`, such as a week, as one draw.
    """
    season = day % _DAYS_PER_YEAR * 4 // _DAYS_PER_YEAR
    if np.bincount(season, minlength=4).min() < max(_LEAST_SHARE_OF_A_SEASON * len(day), 1):
        return {}

    # Days that span a year and a half have half of the year twice.
    spanned = np.arange(day.min(), day.max() + 1) % _DAYS_PER_YEAR
    weight = 1 / np.bincount(spanned)[day % _DAYS_PER_YEAR]

    def estimate(values: FloatArray) -> Estimate:
        return over_groups(_DAYS_PER_YEAR * values, period, weight)

    return {
        name: {f"{column}_per_year": figure for column, figure in columns.items()}
        for name, columns in daily_bills(bills, uncontrolled, estimate).items()
    }
