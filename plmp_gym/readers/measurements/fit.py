"""The model of all measured loads and plants, and the places where it fits badly:

measured[column] = mean[column] + scale[column] · Σ_i loadings[column, i] · ξ_i
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.readers.measurements.components import Component, principal_components
from plmp_gym.readers.measurements.forecasts import Forecast, Forecaster

_FEWEST_IDLE_DAYS = 7
_IDLE_SHARE = 0.01
"""Of a column's peak. A meter that is off may still show its own consumption."""
_FAR_BEYOND = 10
"""Times the largest measured error."""
_NEGLIGIBLE_SHARE = 0.02
"""Of a column's peak."""


@dataclass(frozen=True, eq=False)
class MeasuredColumn:
    """One column, over all days of the profiles."""

    kind: str
    """Either "load" or "pv"."""
    values: FloatArray
    """[day, step]"""
    forecast: FloatArray | None
    """[day, step] None for one from history."""
    size_mva: float
    """The power that follows it, for a value of 1."""
    sum_mw: float
    """The active part of that, with its elements' signs."""

    def late_start(self) -> int | None:
        """The day from which it runs, if it is idle for a week or more before that."""
        daily_peak = np.abs(self.values).max(axis=1)
        is_running = daily_peak > _IDLE_SHARE * daily_peak.max()
        first = int(is_running.argmax())
        # A load that is seldom on has no start, and a dark winter has no sudden end.
        following = daily_peak[first : first + 28]
        is_sudden = np.median(following) > 10 * daily_peak[:first].max(initial=0)
        return first if first >= _FEWEST_IDLE_DAYS and is_sudden else None


@dataclass(frozen=True)
class Overreach:
    """A time of day at which drawn errors can be far larger than any that was measured."""

    step: int
    drawn: float
    measured: float


@dataclass(frozen=True, eq=False)
class Fit:
    columns: Sequence[MeasuredColumn]
    forecasts: list[Forecast]
    """[column]"""
    components: dict[str, Component]
    """By the name of the variable that each becomes."""
    loadings: FloatArray
    """[column, component]"""
    missed_variance: FloatArray
    """[column] The share that the components which were left out carry."""
    held_out: BoolArray
    """[day] Whether it is a test day."""

    def measured(self, column: int) -> FloatArray:
        """[day, step] Without the days of history."""
        return self.columns[column].values[-len(self.held_out) :]

    def missed_steps(self, column: int) -> IntArray:
        """Where the germ does not reproduce a column, apart from what is left out by choice."""
        forecast = self.forecasts[column]
        error = forecast.error
        if not self.missed_variance[column]:
            error = np.zeros_like(error)
            for loading, each in zip(self.loadings[column], self.components.values(), strict=True):
                if loading:
                    error += loading * each.values
        measured = self.measured(column)
        miss = np.abs(forecast.mean + forecast.scale * error - measured)
        return np.flatnonzero(miss > 1e-4 * np.abs(measured).max())

    def overreach(self, column: int) -> Overreach | None:
        """The largest, if any. All times of day share one distribution of standardised errors."""
        forecast = self.forecasts[column]
        is_training = ~self.held_out
        values = self.measured(column)[is_training]
        measured = np.abs(values - forecast.mean[is_training]).max(axis=0)
        largest_error = np.abs(self.loadings[column] * self._largest_samples).max(initial=0)
        drawn = largest_error * forecast.scale[is_training].max(axis=0)
        is_far = drawn > np.maximum(
            _FAR_BEYOND * measured, _NEGLIGIBLE_SHARE * np.abs(values).max()
        )
        if not is_far.any():
            return None
        step = int((drawn * is_far).argmax())
        return Overreach(step, float(drawn[step]), float(measured[step]))

    @cached_property
    def _largest_samples(self) -> FloatArray:
        """[component]"""
        return np.array([np.abs(each.samples()).max() for each in self.components.values()])


def fit_errors(columns: Sequence[MeasuredColumn], forecaster: Forecaster, drivers: int) -> Fit:
    """Fit the columns' last days, as many as the forecaster has, with at most `drivers`."""
    forecasts = [_forecast(column, forecaster) for column in columns]
    candidates = list(_candidates(columns, forecasts, ~forecaster.held_out, drivers))
    by_power = np.argsort([-each.component.power_variance for each in candidates], kind="stable")
    kept = [candidates[i] for i in sorted(by_power[:drivers])]

    loadings = np.zeros((len(columns), len(kept)))
    missed = np.zeros(len(columns))
    for candidate in candidates:
        missed[candidate.columns] = 1
    for i, candidate in enumerate(kept):
        loadings[candidate.columns, i] = candidate.component.loadings
        missed[candidate.columns] -= candidate.component.explained
    missed[missed < 1e-9] = 0
    components = {candidate.name: candidate.component for candidate in kept}
    return Fit(columns, forecasts, components, loadings, missed, forecaster.held_out)


def _forecast(column: MeasuredColumn, forecaster: Forecaster) -> Forecast:
    if column.forecast is None:
        return forecaster.from_history(column.values, follows_week=column.kind == "load")
    days = len(forecaster.held_out)
    return forecaster.calibrate(column.values[-days:], column.forecast[-days:])


@dataclass(frozen=True, eq=False)
class _Candidate:
    name: str
    columns: list[int]
    component: Component


def _candidates(
    columns: Sequence[MeasuredColumn], forecasts: list[Forecast], is_training: BoolArray, most: int
) -> Iterator[_Candidate]:
    """The components of the loads, and then those of the PV."""
    for kind in ("load", "pv"):
        chosen = [
            i
            for i, column in enumerate(columns)
            if column.kind == kind and column.size_mva and forecasts[i].is_uncertain
        ]
        if not chosen:
            continue
        typical_scale = np.sqrt([np.mean(forecasts[i].scale[is_training] ** 2) for i in chosen])
        components = principal_components(
            errors=np.stack([forecasts[i].error for i in chosen]),
            counts=np.stack([forecasts[i].counts for i in chosen]),
            size_mw=typical_scale * [columns[i].size_mva for i in chosen],
            sum_mw=typical_scale * [columns[i].sum_mw for i in chosen],
            most=most,
        )
        for number, component in enumerate(components, 1):
            yield _Candidate(f"{kind} error {number}", chosen, component)
