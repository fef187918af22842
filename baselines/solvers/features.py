"""What `lsmc` regresses on: a few numbers for all that is known of the errors.

They are the expected prices' means over a few windows of the later steps, and the absolute
differences between those, since storage earns on differences. The own load has its windows too.
Without the updated forecast, they are hinges of the latest price and own load.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from baselines.reading import Reading
from baselines.solvers.horizon import Horizon
from baselines.solvers.problem import Problem
from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs.forecast import NEVER
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.spec import EnvironmentSpec

_MOST_LAGS = 24
_WINDOWS = 6
_LAST_WINDOW_FROM = 0.6
"""As a share of a day. The windows before it grow geometrically from one step."""
_EARLIER, _LATER = np.triu_indices(_WINDOWS, 1)
_DIFFERENCES = (np.eye(_WINDOWS)[:, _EARLIER] - np.eye(_WINDOWS)[:, _LATER]).astype(np.float32)
"""[window, pair]"""
_HINGES = np.array([-1, 0, 1], np.float32)
_FEW_STORES = 4
"""The energies of more enter as their sum."""


class Knowledge(NamedTuple):
    """What some observations show of the errors."""

    series: FloatArray
    """[series, ..., value] The delta price and any own load, in their observed units. With the
    updated forecast, their expected means in each window. Otherwise their latest value."""
    envelope: FloatArray | None
    """[(charge, discharge), ...] As it is in force."""

    def at(self, index: Any) -> "Knowledge":
        envelope = None if self.envelope is None else self.envelope[:, index]
        return Knowledge(self.series[:, index], envelope)


class Features:
    """Those of one prosumer, from its observations or from the forecast behind them.

    Attributes:
        units: The price scale and the power that the observation shows as 1.
    """

    def __init__(self, spec: EnvironmentSpec, problem: Problem) -> None:
        self.problem = problem
        self.sees_forecast = "expected" in spec.layout
        self.units = np.array([problem.prosumer.prices.scale, problem.prosumer.unit_mw])
        steps = spec.case.steps
        later = np.arange(1, steps)
        if len(later) > _MOST_LAGS:
            later = np.unique(np.geomspace(1, steps - 1, _MOST_LAGS).round().astype(int))
        self.forecast = spec.forecast_at(np.append(0, later) if spec.layout.delay else later)
        self._windows = _windows(steps, self.forecast.lags)

    def __call__(
        self, known: Knowledge, day_ahead: FloatArray, stored: FloatArray | None
    ) -> FloatArray:
        """φ [batch, feature], of which the first is 1.

        Args:
            known: Of one step.
            day_ahead: [window] That step's.
            stored: [batch, device] Each of several stores' energy above its least.
        """
        columns = [np.ones((known.series.shape[1], 1), np.float32)]
        if self.sees_forecast:
            price, *own_load = known.series
            columns += [price, np.abs((price + day_ahead) @ _DIFFERENCES)]
            for load in own_load:
                columns += [load, np.abs(load), load * price]
        else:
            for latest in known.series:
                columns += [latest, np.abs(latest - _HINGES)]
        if known.envelope is not None:
            columns.append(known.envelope.T)
        if stored is not None:
            is_few = stored.shape[1] <= _FEW_STORES
            columns.append((stored if is_few else stored.sum(axis=1)[:, None]) / self.units[1])
        return np.concatenate(columns, axis=1, dtype=np.float32)

    def read(self, seen: Reading) -> Knowledge:
        layout = seen.layout
        names = ("expected", "expected_own_load") if self.sees_forecast else ("price", "own_load")
        series = np.array([seen.observations[:, layout[name]] for name in names if name in layout])
        if self.sees_forecast:
            lags = self.forecast.lags
            series = series[..., lags - lags[0]] @ self._windows[seen.left - 1]
        return Knowledge(series, seen.envelope if self.problem.reads_envelope else None)

    def envelope_in(self, outcomes: Array) -> FloatArray | None:
        """As `Knowledge` holds it."""
        return np.array([outcomes["up"], outcomes["down"]]) if self.problem.reads_envelope else None

    def day_ahead(self, horizon: Horizon) -> FloatArray:
        """[step, window] The later steps' mean prices, in the price scale."""
        stages = horizon.one_store
        price = (stages["buy"] + stages["sell"]) / 2 / self.units[0]
        later = np.arange(len(horizon))[:, None, None] + self.forecast.lags
        return self.in_windows(horizon, price.astype(np.float32).take(later, mode="clip"))[:, 0]

    def expected(self, horizon: Horizon, terms: list[FloatArray], shape: Any) -> FloatArray:
        """[series, step, episode, lag] As the observation shows it, from the forecast's `terms`.

        `shape` is that of the horizon's first steps and of the episodes.
        """
        steps, episodes = shape
        later = np.arange(steps)[:, None, None] + self.forecast.lags
        times = np.append(horizon.market_times, NEVER).take(later, mode="clip")
        series = self.forecast.combine(terms, times, np.zeros(episodes, int))
        if (own_load := self.problem.prosumer.own_load) is not None:
            series = np.array([series[0], own_load.net(series[1:])])
        return series.clip(-BOUND, BOUND, out=series)

    def in_windows(self, horizon: Horizon, expected: FloatArray) -> FloatArray:
        """[..., step, episode, lag] -> [..., step, episode, window], from the horizon's start."""
        left = len(horizon) - np.arange(expected.shape[-3])
        return expected @ self._windows.take(left - 1, axis=0, mode="clip")


def _windows(steps: int, lags: Array) -> FloatArray:
    """[steps left − 1, lag, window] The weights that average over each window's later steps."""
    ends = np.geomspace(1, max(_LAST_WINDOW_FROM * steps, 1), _WINDOWS - 1).round()
    stands_for = np.diff(lags, append=steps)
    is_inside = [(start < lags) & (lags <= stop) for start, stop in pairwise([0, *ends, steps])]
    is_left = lags < np.arange(1, steps + 1)[:, None]
    weights = is_left[..., None] * (np.transpose(is_inside) * stands_for[:, None])
    return (weights / weights.sum(axis=1, keepdims=True).clip(1)).astype(np.float32)
