"""The model of all measured columns: a mean at each step, plus a scale times the germ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.measurements.components import Component, principal_components
from plmp_gym.readers.measurements.forecasts import Expectation, Forecaster


@dataclass(frozen=True, eq=False)
class Measured:
    """One column, over all days of the profiles."""

    kind: str
    """Either "load" or "pv"."""
    values: Array
    """[day, step]"""
    forecast: Array | None
    """[day, step] None for one from history."""
    size_mva: float
    """The power that follows it, for a value of 1."""
    sum_mw: float
    """The active part of that, with its elements' signs."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A column's standardised error is Σ loadings · values, over the components."""

    expected: list[Expectation]
    """[column]"""
    components: dict[str, Component]
    """By the name of the variable that each becomes."""
    loadings: Array
    """[column, component]"""
    missed_variance: Array
    """[column]"""

    def missed_steps(self, column: int, measured: Array) -> Array:
        """Where the germ does not reproduce a column, apart from what is left out by choice."""
        expected = self.expected[column]
        error = expected.error
        if not self.missed_variance[column]:
            parts = zip(self.loadings[column], self.components.values(), strict=True)
            terms = (loading * each.values for loading, each in parts if loading)
            error = sum(terms, np.zeros_like(error))
        missed = np.abs(expected.mean + expected.scale * error - measured)
        return np.flatnonzero(missed > 1e-4 * np.abs(measured).max())


def fit_errors(columns: Sequence[Measured], forecaster: Forecaster, drivers: int) -> Fit:
    """Fit the columns' last days, as many as the forecaster has, with at most `drivers`."""
    expected = [_expect(column, forecaster) for column in columns]
    found = list(_components(columns, expected, ~forecaster.held_out, drivers))
    largest = np.argsort([-each.power_variance for _, _, each in found], kind="stable")[:drivers]
    kept = [found[i] for i in sorted(largest)]
    loadings, missed = np.zeros((len(columns), len(kept))), np.zeros(len(columns))
    for _, chosen, _ in found:
        missed[chosen] = 1
    for i, (_, chosen, component) in enumerate(kept):
        loadings[chosen, i] = component.loadings
        missed[chosen] -= component.explained
    missed[missed < 1e-9] = 0
    return Fit(expected, {name: component for name, _, component in kept}, loadings, missed)


def _expect(column: Measured, forecaster: Forecaster) -> Expectation:
    days = len(forecaster.held_out)
    if column.forecast is None:
        forecast = forecaster.from_history(column.values, follows_week=column.kind == "load")
    else:
        forecast = column.forecast[-days:]
    return forecaster.expect(column.values[-days:], forecast)


def _components(
    columns: Sequence[Measured], expected: list[Expectation], is_training: Array, most: int
) -> Iterator[tuple[str, list[int], Component]]:
    """Each component of the loads and then of the PV, with its name and its columns."""
    for kind in ("load", "pv"):
        chosen = [
            i
            for i, column in enumerate(columns)
            if column.kind == kind and column.size_mva and expected[i].is_uncertain
        ]
        if not chosen:
            continue
        scale = np.sqrt([np.mean(expected[i].scale[is_training] ** 2) for i in chosen])
        components = principal_components(
            np.stack([expected[i].error for i in chosen]),
            np.stack([expected[i].counts for i in chosen]),
            scale * [columns[i].size_mva for i in chosen],
            scale * [columns[i].sum_mw for i in chosen],
            most,
        )
        for number, component in enumerate(components, 1):
            yield f"{kind} error {number}", chosen, component
