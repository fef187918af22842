"""What can be expected of a column a day ahead, and how far that may be off.

Arrays are [day, step]. Each day is estimated from other days that are known to it. A training day
knows training days alone, so no test day reaches anything that is fitted to those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from plmp_gym.arrays import Array

HISTORY_DAYS = 14
"""The days that a forecast from history needs before its first."""
FEWEST_DAYS = 7
"""To fit errors to."""
_LAG = 2
"""When the market clears, the last whole day is the day before yesterday."""
_LIKE_DAYS = 4
_ERROR_DAYS = 28
_FRIDAY = 4
_FLOOR_OF_PEAK, _FLOOR_OF_ERROR = 0.01, 0.25
"""The scale's floor is the lower of these shares, so that it never hides a good forecast."""


@dataclass(frozen=True, eq=False)
class Expectation:
    """measured = mean + scale · error, wherever the scale is above 0."""

    mean: Array
    scale: Array
    """0 at the times of day when the column has never been anything but 0."""
    error: Array
    counts: Array
    """The steps of training days whose scale comes from errors, and not from its floor."""

    @property
    def is_uncertain(self) -> bool:
        return bool(self.error[self.counts].any())


@dataclass(frozen=True, eq=False)
class Forecaster:
    """It serves all columns of a case, as the days that each day draws on are the same for all."""

    held_out: Array
    """[day] Whether it is a test day."""
    weekday: int
    """Of day 0, with Monday as 0."""

    def from_history(self, measured: Array, follows_week: bool) -> Array:
        """`measured` starts HISTORY_DAYS before day 0, and the forecast on day 0."""
        return (self._like_days if follows_week else self._last_days) @ measured

    def expect(self, measured: Array, forecast: Array) -> Expectation:
        """Correct the forecast's bias and find its scale, by the time of day over four weeks."""
        training, raw = measured[~self.held_out], measured - forecast
        bias = self._error_days @ raw
        scale = np.sqrt(np.maximum(self._error_days @ raw**2 - bias**2, 0))
        floor = _floor(np.abs(training).max(), scale[~self.held_out].mean(axis=0).max())
        is_live = training.any(axis=0) | (forecast != 0)
        has_spread = is_live & (scale > floor) & (floor > 0)
        counts = has_spread & ~self.held_out[:, None]
        scale = np.maximum(scale, floor) * (is_live & (floor > 0))
        per_scale = np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)

        lowest = 0 if training.min() >= 0 else -np.inf
        mean = np.maximum((forecast + bias) * is_live, lowest)
        if counts.any():  # The window lags behind a trend, which leaves some bias overall.
            left = ((measured - mean) * per_scale)[counts].mean()
            mean = np.maximum(mean + left * scale * has_spread, lowest)
        return Expectation(mean, scale, (measured - mean) * per_scale, counts)

    @cached_property
    def _last_days(self) -> csr_array:
        return self._averaging([past[-HISTORY_DAYS:] for _, past in self._history], HISTORY_DAYS)

    @cached_property
    def _like_days(self) -> csr_array:
        """The kinds of day are weekdays, Saturdays and Sundays."""
        weekday = (self.weekday + np.arange(-HISTORY_DAYS, len(self.held_out))) % 7
        kind = np.maximum(weekday, _FRIDAY)
        windows = [past[kind[past] == kind[day]][-_LIKE_DAYS:] for day, past in self._history]
        return self._averaging(windows, HISTORY_DAYS)

    @cached_property
    def _history(self) -> list[tuple[int, Array]]:
        """Each day and its past, both counted from the start of the history."""
        held_out = np.append(np.zeros(HISTORY_DAYS, bool), self.held_out)
        return [(day, _past(day, held_out)) for day in range(HISTORY_DAYS, len(held_out))]

    @cached_property
    def _error_days(self) -> csr_array:
        """The last four weeks. Near the start, the next training days make up the number."""
        held_out, windows = self.held_out, []
        for day in range(len(held_out)):
            later = np.arange(max(day - _LAG + 1, 0), min(day + 2 * _ERROR_DAYS, len(held_out)))
            later = later[~held_out[later] & (later != day)]
            windows.append(np.append(_past(day, held_out)[-_ERROR_DAYS:], later)[:_ERROR_DAYS])
        return self._averaging(windows)

    def _averaging(self, windows: list[Array], earlier_days: int = 0) -> csr_array:
        """[day, other day] It takes the mean over each day's window."""
        sizes = np.array([len(window) for window in windows])
        return csr_array(
            (np.repeat(1 / sizes, sizes), np.concatenate(windows), np.append(0, sizes.cumsum())),
            shape=(len(windows), earlier_days + len(self.held_out)),
        )


def _past(day: int, held_out: Array) -> Array:
    """The recent days that are over when this day's market clears, and are known to it."""
    past = np.arange(max(day - 3 * _ERROR_DAYS, 0), day - _LAG + 1)
    return past if held_out[day] else past[~held_out[past]]


def _floor(peak: float, typical_scale: float) -> float:
    """0 if the scale is so small that it may be rounding alone."""
    if typical_scale <= 1e-7 * peak:
        return 0.0
    return min(_FLOOR_OF_PEAK * peak, _FLOOR_OF_ERROR * typical_scale)
