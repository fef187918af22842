"""The upstream real-time price, as its difference from the day-ahead price:

    real time = day ahead + scale[time of day] · error

No bias is fitted, as the day-ahead price must stay the given one. Real differences have very heavy
tails, so the scale is their mean absolute value, not a standard deviation, and it is pooled over
all training days and the neighbouring times of day.
"""

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.measurements.components import ErrorSeries

_POOLED_HOURS = 1
"""Before and after each time of day."""
_FLOOR_OF_MEAN = 0.01
"""Of the scale, so that a difference at any time of day can be replayed."""
_DOUBTFUL_RATIO = 4
_IMPOSSIBLE_RATIO = 50
"""Between the two prices' typical sizes. In real markets the ratio is near 1."""


def fit_real_time_price(
    column: str, real_time: FloatArray, day_ahead: FloatArray, held_out: BoolArray, notes: list[str]
) -> tuple[FloatArray, ErrorSeries]:
    """The scale [step] and the errors of prices [day, step], fitted to days not `held_out`."""
    difference = real_time - day_ahead
    training = difference[~held_out]
    if np.ptp(training) <= 1e-9 * np.abs(real_time).max():
        relation = "differs by a constant from" if training.any() else "equals"
        raise PLMPError(
            f"{column!r} {relation} the day-ahead price on all training days, so nothing is "
            "uncertain. Name the column of real-time or imbalance prices, or remove `real_time`."
        )
    notes += _check_unit(column, real_time, day_ahead)

    by_time_of_day = np.abs(training).mean(axis=0)
    reach = len(by_time_of_day) * _POOLED_HOURS // 24
    scale = np.mean([np.roll(by_time_of_day, lag) for lag in range(-reach, reach + 1)], axis=0)
    scale = np.maximum(scale, _FLOOR_OF_MEAN * scale.mean())
    counts = np.broadcast_to(~held_out[:, None], difference.shape)
    return scale, ErrorSeries(difference / scale, counts)


def _check_unit(column: str, real_time: FloatArray, day_ahead: FloatArray) -> list[str]:
    """Refuse or note a ratio that looks like kWh against MWh, cents, or another currency."""
    are_priced = (real_time != 0) & (day_ahead != 0)
    if not are_priced.any():
        return []
    real_time_size = np.median(np.abs(real_time[are_priced]))
    day_ahead_size = np.median(np.abs(day_ahead[are_priced]))
    mismatch = max(day_ahead_size / real_time_size, real_time_size / day_ahead_size)
    if mismatch < _DOUBTFUL_RATIO:
        return []
    message = (
        f"{column!r} is typically {real_time_size:.3g}, and the day-ahead price "
        f"{day_ahead_size:.3g}. Both must be whole prices per MWh, in one currency. `derive` "
        "converts a column."
    )
    if mismatch >= _IMPOSSIBLE_RATIO:
        raise PLMPError(message)
    return [f"The real-time price {message}"]
