"""The model of all measured loads and plants, and the places where it fits badly:

measured[column] = mean[column] + scale[column] · Σ_i loadings[column, i] · ξ_i
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.errors import shortlist
from plmp_gym.readers.measurements.components import Component, principal_components
from plmp_gym.readers.measurements.forecasts import Forecast, Forecaster
from plmp_gym.readers.tables.entry import IN_ENTRY

NOTABLE_MISSED_VARIANCE = 0.01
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

    name: str
    kind: str
    """Either "load" or "pv"."""
    values: FloatArray
    """[day, step]"""
    stated_forecast: FloatArray | None
    """[day, step] None for one from history."""
    size_mva: float
    """The power that follows it, for a value of 1."""
    sum_mw: float
    """The active part of that, with its elements' signs."""


@dataclass(frozen=True, eq=False)
class FittedColumn(MeasuredColumn):
    forecast: Forecast
    loadings: FloatArray
    """[component]"""
    missed_variance: float
    """The share that the components which were left out carry."""

    @property
    def measured(self) -> FloatArray:
        """[day, step] Without the days of history."""
        return self.values[-len(self.forecast.mean) :]


def fit_errors(
    columns: Sequence[MeasuredColumn], forecaster: Forecaster, drivers: int
) -> tuple[dict[str, Component], list[FittedColumn]]:
    """Fit the columns' last days, as many as the forecaster has, with at most `drivers`.

    The components are named as the variables that they become: the loads', and then the PV's.
    """
    forecasts = [_forecast(column, forecaster) for column in columns]
    is_training = ~forecaster.held_out
    candidates = {}
    members = {}
    missed = np.zeros(len(columns))
    for kind in ("load", "pv"):
        of_kind = [i for i, column in enumerate(columns) if column.kind == kind and column.size_mva]
        if not (chosen := [i for i in of_kind if forecasts[i].is_uncertain]):
            continue
        missed[chosen] = 1
        typical_scale = np.sqrt([np.mean(forecasts[i].scale[is_training] ** 2) for i in chosen])
        components = principal_components(
            errors=np.stack([forecasts[i].error for i in chosen]),
            counts=np.stack([forecasts[i].counts for i in chosen]),
            size_mw=typical_scale * [columns[i].size_mva for i in chosen],
            sum_mw=typical_scale * [columns[i].sum_mw for i in chosen],
            most=drivers,
        )
        for number, component in enumerate(components, 1):
            candidates[f"{kind} error {number}"] = component
            members[component] = chosen

    strongest = sorted(members, key=lambda component: -component.power_variance)[:drivers]
    kept = {name: each for name, each in candidates.items() if each in strongest}
    loadings = np.zeros((len(columns), len(kept)))
    for i, component in enumerate(kept.values()):
        loadings[members[component], i] = component.loadings
        missed[members[component]] -= component.explained
    missed[missed < 1e-9] = 0
    fits = zip(columns, forecasts, loadings, missed.tolist(), strict=True)
    return kept, [FittedColumn(*vars(column).values(), *fit) for column, *fit in fits]


def _forecast(column: MeasuredColumn, forecaster: Forecaster) -> Forecast:
    if column.stated_forecast is None:
        return forecaster.from_history(column.values, follows_week=column.kind == "load")
    days = len(forecaster.held_out)
    return forecaster.calibrate(column.values[-days:], column.stated_forecast[-days:])


def fit_notes(
    columns: Sequence[FittedColumn],
    components: Mapping[str, Component],
    held_out: BoolArray,
    start: datetime,
) -> Iterator[str]:
    """Where the fit is poor, for the columns that any power follows. They begin at `start`."""
    used = [column for column in columns if column.size_mva]
    errors = np.array([each.values for each in components.values()])
    largest = np.array([np.abs(each.samples()).max() for each in components.values()])
    missed = max((column.missed_variance for column in used), default=0)
    first_days = {column: day for column in used if (day := _late_start(column.values))}
    date = (start + timedelta(max(first_days.values(), default=0))).date()
    if names := [repr(each.name) for each in used if not each.forecast.is_uncertain]:
        yield f"No errors to fit, so taken as certain: {shortlist(names)}."
    if names := [
        repr(each.name) for each in used if each.missed_variance > NOTABLE_MISSED_VARIANCE
    ]:
        lack = f"up to {missed:.0%} of the variance of the errors of {shortlist(names)}"
        yield f"`drivers = {len(components)}` leaves out {lack}. More `drivers` keep more."
    if names := [repr(each.name) for each in used if _is_missed_in_replay(each, errors)]:
        yield f"Replayed prices miss errors of {shortlist(names)} that no training day has."
    if names := [repr(each.name) for each in first_days]:
        yield (
            f"Idle at first, and running only from {date}: {shortlist(names)}. The start's large "
            f"errors are drawn on any day. Leave them out with `start = {date}` {IN_ENTRY}."
        )
    elif names := [repr(each.name) for each in used if _overreaches(each, largest, ~held_out)]:
        yield (
            f"Drawn errors reach over {_FAR_BEYOND} times as far as the measured ones at some "
            f"times of day, for {shortlist(names)}. A replay is not affected."
        )


def _late_start(values: FloatArray) -> int:
    """The day from which a column runs, if it is idle for a week or more before that. Else 0."""
    daily_peak = np.abs(values).max(axis=1)
    first = int(np.argmax(daily_peak > _IDLE_SHARE * daily_peak.max()))
    # A load that is seldom on has no start, and a dark winter has no sudden end.
    is_sudden = np.median(daily_peak[first : first + 28]) > 10 * daily_peak[:first].max(initial=0)
    return first if first >= _FEWEST_IDLE_DAYS and is_sudden else 0


def _is_missed_in_replay(column: FittedColumn, errors: FloatArray) -> bool:
    """Apart from what `drivers` leaves out. `errors` is [component, day, step]."""
    if column.missed_variance:
        return False
    forecast = column.forecast
    replayed = forecast.mean + forecast.scale * np.tensordot(column.loadings, errors, 1)
    # Where the scale is 0, a little PV at dusk is missed by design.
    tolerance = np.where(forecast.scale > 0, 1e-4, _NEGLIGIBLE_SHARE)
    missed = np.abs(replayed - column.measured)
    return bool((missed > tolerance * np.abs(column.measured).max()).any())


def _overreaches(column: FittedColumn, largest: FloatArray, is_training: BoolArray) -> bool:
    """All times of day share one distribution, whose `largest` [component] may not suit each."""
    values = column.measured[is_training]
    measured = np.abs(values - column.forecast.mean[is_training]).max(axis=0)
    largest_error = np.abs(column.loadings * largest).max(initial=0)
    drawn = largest_error * column.forecast.scale[is_training].max(axis=0)
    negligible = _NEGLIGIBLE_SHARE * np.abs(values).max()
    return bool((drawn > np.maximum(_FAR_BEYOND * measured, negligible)).any())
