"""What can be expected of a column a day ahead, and how far that may be off:

    measured = forecast + bias + scale · error

The bias and the scale are the rolling mean and standard deviation of the forecast's errors at each
time of day. Arrays are [day, step]. Each day is estimated from other days that are known to it. A
training day knows training days alone, so no test day reaches anything that is fitted to those.
"""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from plmp_gym.arrays import BoolArray, FloatArray, IntArray

HISTORY_DAYS = 14
"""The days that a forecast from history needs before its first."""
FEWEST_DAYS = 7
"""To fit errors to."""
_LAG_DAYS = 2
"""When the market clears, the last whole day is the day before yesterday."""
_SIMILAR_DAYS = 4
_ERROR_DAYS = 28
_FRIDAY = 4
_CLEARLY_BETTER = 0.95
"""A ratio of mean squared errors."""
# The scale's floor is the lower of these two shares, so that it never hides a good forecast.
_FLOOR_OF_PEAK = 0.01
_FLOOR_OF_ERROR = 0.25


@dataclass(frozen=True, eq=False)
class Forecast:
    """measured = mean + scale · error, wherever the scale is above 0."""

    mean: FloatArray
    scale: FloatArray
    """0 where the forecast is 0, as the column is at that time of every training day."""
    error: FloatArray
    counts: BoolArray
    """The steps of training days whose scale comes from errors, and not from its floor."""

    @property
    def is_uncertain(self) -> bool:
        return bool(self.error[self.counts].any())


@dataclass(frozen=True, eq=False)
class Forecaster:
    """It serves all columns of a case, as the days that each day draws on are the same for all.

    Each rolling mean is a sparse matrix [day, other day].
    """

    held_out: BoolArray
    """[day] Whether it is a test day."""
    start: datetime
    """Of day 0."""

    def from_history(self, measured: FloatArray, *, follows_week: bool) -> Forecast:
        """`measured` starts HISTORY_DAYS before day 0, and the forecast on day 0.

        A few days forecast a smooth column best. One home is so erratic that their mean is mostly
        noise, and the plain mean of four weeks does better.
        """
        own = measured[HISTORY_DAYS:]
        recent = self.calibrate(own, self._from_few_days(measured, follows_week=follows_week))
        steady = self._last_days[_ERROR_DAYS] @ measured
        recent_error, steady_error = (
            np.mean((own - each)[~self.held_out] ** 2) for each in (recent.mean, steady)
        )
        if steady_error < _CLEARLY_BETTER * recent_error:
            return self.calibrate(own, steady, has_bias=False)
        return recent

    def _from_few_days(self, measured: FloatArray, *, follows_week: bool) -> FloatArray:
        if not follows_week:
            return self._last_days[HISTORY_DAYS] @ measured
        similar_days, similar_next_days = self._similar_days
        forecast = similar_days @ measured
        if self.start.hour:  # The steps after midnight belong to the next day of the week.
            steps = measured.shape[1]
            after_midnight = self.start.hour * steps + 24 * np.arange(steps) >= 24 * steps
            forecast[:, after_midnight] = similar_next_days @ measured[:, after_midnight]
        return forecast

    def calibrate(
        self, measured: FloatArray, forecast: FloatArray, *, has_bias: bool = True
    ) -> Forecast:
        """Correct the forecast's bias, and find its scale."""
        is_training = ~self.held_out
        training = measured[is_training]
        residual = measured - forecast
        bias = self._error_days @ residual * has_bias
        std = np.sqrt(np.maximum(self._error_days @ residual**2 - bias**2, 0))

        usual_floor = _floor(np.abs(training).max(), std[is_training].mean(axis=0).max())
        # Where a column shows only noise, as PV does at night, the drawn errors must stay as small.
        largest_error = np.abs(residual[is_training]).max(axis=0)
        lowered = largest_error.clip(usual_floor / 10, usual_floor)
        floor = np.where(largest_error > 0, lowered, usual_floor)
        is_live = training.any(axis=0) | (forecast != 0)
        is_uncertain = is_live & (floor > 0)
        is_above_floor = is_uncertain & (std > floor)
        counts = is_above_floor & is_training[:, None]
        scale = np.maximum(std, floor) * is_uncertain
        per_scale = np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)

        lowest = 0 if training.min() >= 0 else -np.inf
        mean = np.maximum((forecast + bias) * is_live, lowest)
        if counts.any():  # The window lags behind a trend, which leaves some bias overall.
            remaining_bias = ((measured - mean) * per_scale)[counts].mean()
            mean = np.maximum(mean + remaining_bias * scale * is_above_floor, lowest)
        return Forecast(mean, scale, (measured - mean) * per_scale, counts)

    @cached_property
    def _last_days(self) -> dict[int, csr_array]:
        """By their number."""
        pasts = self._pasts.values()
        lengths = (HISTORY_DAYS, _ERROR_DAYS)
        return {n: self._rolling_mean([past[-n:] for past in pasts], HISTORY_DAYS) for n in lengths}

    @cached_property
    def _similar_days(self) -> list[csr_array]:
        """Those of a day's kind, and of the next day's: weekdays, Saturdays or Sundays."""
        means = []
        for first_weekday in (self.start.weekday(), self.start.weekday() + 1):
            weekday = (first_weekday + np.arange(-HISTORY_DAYS, len(self.held_out))) % 7
            kind = np.maximum(weekday, _FRIDAY)
            similar = [past[kind[past] == kind[day]] for day, past in self._pasts.items()]
            windows = [days[-_SIMILAR_DAYS:] for days in similar]
            means.append(self._rolling_mean(windows, earlier_days=HISTORY_DAYS))
        return means

    @cached_property
    def _pasts(self) -> dict[int, IntArray]:
        """Each day's past, with all days counted from the start of the history."""
        held_out = np.append(np.zeros(HISTORY_DAYS, bool), self.held_out)
        return {day: _past(day, held_out) for day in range(HISTORY_DAYS, len(held_out))}

    @cached_property
    def _error_days(self) -> csr_array:
        """The last four weeks. Near the start, the next training days make up the number."""
        days = len(self.held_out)
        windows = []
        for day in range(days):
            past = _past(day, self.held_out)[-_ERROR_DAYS:]
            later = np.arange(max(day - _LAG_DAYS + 1, 0), min(day + 2 * _ERROR_DAYS, days))
            later = later[~self.held_out[later] & (later != day)]
            windows.append(np.append(past, later)[:_ERROR_DAYS])
        return self._rolling_mean(windows, earlier_days=0)

    def _rolling_mean(self, windows: list[IntArray], earlier_days: int) -> csr_array:
        sizes = np.array([len(window) for window in windows])
        weights = np.repeat(1 / sizes, sizes)
        row_starts = np.append(0, sizes.cumsum())
        shape = len(windows), earlier_days + len(self.held_out)
        return csr_array((weights, np.concatenate(windows), row_starts), shape=shape)


def _past(day: int, held_out: BoolArray) -> IntArray:
    """The recent days that are over when this day's market clears, and are known to it."""
    past = np.arange(max(day - 3 * _ERROR_DAYS, 0), day - _LAG_DAYS + 1)
    return past if held_out[day] else past[~held_out[past]]


def _floor(peak: float, typical_scale: float) -> float:
    """0 if the scale is so small that it may be rounding alone."""
    if typical_scale <= 1e-7 * peak:
        return 0.0
    return min(_FLOOR_OF_PEAK * peak, _FLOOR_OF_ERROR * typical_scale)
