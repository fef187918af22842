"""A horizon's value functions by least-squares Monte Carlo (Longstaff and Schwartz, 2001).

What is known of the errors, and what several stores hold, is too large a state for a grid. So the
value of each store's next energy e′ is regressed, over drawn episodes, on features φ of that state:

    C_t(e′, x) = φ(x) · w_t(e′)  ≈  E[V_{t+1}(e′, x_{t+1}) | x_t = x]

The features are the expected prices' means over a few windows of the later steps, and the absolute
differences between those, since storage earns on differences. The own load has its windows too.

One store takes one backward pass of `value_iteration`. Several take rounds: simulate the episodes,
and go backward by `merit_order`, for each store while the others are where the simulation left them.
Their energies before the step are features too.

Most of the noise in V_{t+1} comes from the next step's innovations. Those have a mean of 0 whatever x
is, so they join the regression as control variates and are left out of C_t.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from baselines.reading import Reading
from baselines.solvers import merit_order
from baselines.solvers.horizon import Horizon
from baselines.solvers.problem import Problem
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs.forecast import NEVER
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.scenarios import ErrorModel
from plmp_gym.envs.spec import EnvironmentSpec

_SEED = np.random.SeedSequence(0, spawn_key=(2001,))
"""No user's seed gives this stream, so a policy is never scored on the episodes of its fit."""
_EPISODES = 1024
_FEWEST_EPISODES = 256
_STEPS_DRAWN = 50_000
"""For each day. It lowers the number of episodes on a day of many steps."""
_ROUNDS = 10
_MOST_LAGS = 24
_WINDOWS = 6
_LAST_WINDOW_FROM = 0.6
"""As a share of a day. The windows before it grow geometrically from one step."""
_EARLIER, _LATER = np.triu_indices(_WINDOWS, 1)
_FEW_STORES = 4
"""The energies of more enter the features as their sum."""
_CELLS = 32
_RIDGE = 1e-4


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


@dataclass(eq=False)
class Fit:
    """The regressions of one horizon. Those of a step are [feature, target]."""

    horizon: Horizon
    day_ahead: FloatArray
    """[step, window] The later steps' mean prices, in the price scale."""
    recursion: Recursion | None
    """For one store."""
    weights: list[FloatArray] = field(default_factory=list)
    """[step] Of the value at each state of the next grid, or of several stores' slopes."""
    now: list[FloatArray] = field(default_factory=list)
    """[step] Under a delay without the updated forecast, of the step's own price and load."""

    def after(self, step: int, features: FloatArray) -> FloatArray:
        """One store's values [batch, state], or several stores' slopes [batch, device, cell]."""
        values = features @ self.weights[step]
        if self.recursion is not None:
            return values
        slopes = values.reshape(len(values), -1, merit_order.CELLS)
        return np.negative(np.sort(-slopes), dtype=float)

    def clearing(
        self, step: int, outcomes: Array, energy: FloatArray, slopes: FloatArray
    ) -> tuple[Any, ...]:
        """The arguments that the kernels of `merit_order` share."""
        stages = self.horizon.stages
        ranges = self.horizon.reachable[:, step + 1].copy()
        meter = merit_order.meter_stages(stages[step : step + 1])
        book = merit_order.book_for(stages.shape[1])
        return (
            stages[step],
            meter,
            np.ascontiguousarray(outcomes),
            np.ascontiguousarray(energy),
            ranges,
            slopes,
            book,
        )


class Regression:
    """Fits a prosumer's horizons, all on the same drawn errors.

    Args:
        spec: Of that prosumer alone.
    """

    def __init__(self, spec: EnvironmentSpec, problem: Problem) -> None:
        self.spec = spec
        self.problem = problem
        self.sees_forecast = "expected" in spec.layout
        steps = spec.case.steps
        self._delay = spec.layout.delay
        later = np.arange(1, steps)
        if len(later) > _MOST_LAGS:
            later = np.unique(np.geomspace(1, steps - 1, _MOST_LAGS).round().astype(int))
        self.forecast = spec.forecast_at(np.append(0, later) if self._delay else later)
        self._windows = _windows(steps, self.forecast.lags)
        self._units = np.array([problem.prosumer.prices.scale, problem.prosumer.unit_mw])

        count = int(np.clip(_STEPS_DRAWN // steps, _FEWEST_EPISODES, _EPISODES))
        count = count if spec.devices == 1 else _FEWEST_EPISODES
        days = 1 if spec.options.days == 1 else 3
        model = ErrorModel(spec.market, spec.options.correlation)
        episodes = model.episodes(np.random.default_rng(_SEED), np.zeros(count, int), days)
        self._germ = episodes.germ.swapaxes(0, 1)
        history = self.forecast.history(episodes)
        self._terms = list(
            self.forecast.terms(history, slice(0, episodes.length), len(self.forecast.lags))
        )
        mean, deviation = self.forecast.next_scores(history)
        innovations = ((history.scores - mean) / deviation.clip(1e-9)).transpose(1, 2, 0)
        self._innovations = np.concatenate([innovations, 0 * innovations[:1]]).astype(np.float32)

    def read(self, seen: Reading) -> Knowledge:
        layout = seen.layout
        names = ("expected", "expected_own_load") if self.sees_forecast else ("price", "own_load")
        series = np.array([seen.observations[:, layout[name]] for name in names if name in layout])
        if self.sees_forecast:
            lags = self.forecast.lags
            series = series[..., lags - lags[0]] @ self._windows[seen.left - 1]
        return Knowledge(series, seen.envelope if self.problem.reads_envelope else None)

    def expected(self, horizon: Horizon, steps: slice, terms: list[FloatArray]) -> FloatArray:
        """[series, step, episode, lag] As the observation shows it, from the forecast's `terms`."""
        later = np.arange(len(horizon))[steps, None] + self.forecast.lags
        times = np.append(horizon.market_times, NEVER)[np.minimum(later, len(horizon))]
        one_row = np.zeros(terms[0].shape[1] if terms else 1, int)
        series = self.forecast.combine(terms, times[:, None], one_row)
        if (own_load := self.problem.prosumer.own_load) is not None:
            series = np.array([series[0], own_load.net(series[1:])])
        return series.clip(-BOUND, BOUND, out=series)

    def in_windows(self, horizon: Horizon, steps: slice, expected: FloatArray) -> FloatArray:
        """[..., step, episode, lag] -> [..., step, episode, window]"""
        left = np.minimum(len(horizon) - np.arange(len(horizon))[steps], len(self._windows))
        return expected @ self._windows[left - 1]

    def features(
        self, fit: Fit, step: int, known: Knowledge, energy: FloatArray | None = None
    ) -> FloatArray:
        """φ [batch, feature], of which the first is 1. Several stores need their `energy`."""
        columns = [np.ones((known.series.shape[1], 1), np.float32)]
        if self.sees_forecast:
            price, *own_load = known.series
            whole_price = price + fit.day_ahead[step]
            columns += [price, np.abs(whole_price @ _DIFFERENCES)]
            for load in own_load:
                columns += [load, np.abs(load), load * price]
        else:
            for latest in known.series:
                columns += [latest, np.abs(latest - np.float32([-1, 0, 1]))]
        if known.envelope is not None:
            columns.append(known.envelope.T)
        if fit.recursion is None and energy is not None:
            stored = (energy - fit.horizon.reachable[0, step]) / self._units[1]
            columns.append(
                stored if stored.shape[1] <= _FEW_STORES else stored.sum(axis=1)[:, None]
            )
        return np.concatenate(columns, axis=1, dtype=np.float32)

    def expected_now(self, fit: Fit, step: int, features: FloatArray) -> Array:
        """[batch] The outcomes under a delay, for a policy without the updated forecast."""
        return self._outcomes(
            fit.horizon.market_times[step], (features[:, : len(fit.now[step])] @ fit.now[step]).T
        )

    def fit(self, horizon: Horizon) -> Fit:
        every = slice(0, len(horizon))
        stages = horizon.one_store
        later = np.minimum(np.arange(len(horizon))[:, None] + self.forecast.lags, len(horizon) - 1)
        mean_price = ((stages["buy"] + stages["sell"]) / 2 / self._units[0])[later].astype(
            np.float32
        )
        recursion = None
        if self.spec.devices == 1:
            # The grid of a long day grows with √steps, and half that growth earns as much.
            cells = _CELLS * min(24 / self.spec.case.steps, 1) ** 0.25
            recursion = self.problem.recursion(horizon, cells, discrete=self.spec.discrete)
        fit = Fit(horizon, self.in_windows(horizon, every, mean_price[:, None])[:, 0], recursion)

        outcomes, known = self._sample(fit)
        if recursion is not None:
            self._fit_one(fit, recursion, outcomes, known)
        else:
            self._fit_several(fit, outcomes, known)
        del fit.weights[horizon.used :]
        return fit

    def _sample(self, fit: Fit) -> tuple[Array, Knowledge]:
        """The drawn episodes as a policy meets them: outcomes [step, episode], and what it knows."""
        horizon = fit.horizon
        every = slice(0, len(horizon))
        times = horizon.market_times[:, None]
        outcomes = self.problem.at_germs(horizon, self._germ[every]).outcomes
        envelope = (
            np.array([outcomes["up"], outcomes["down"]]) if self.problem.reads_envelope else None
        )
        if self.sees_forecast:
            expected = self.expected(horizon, every, [each[every] for each in self._terms])
            expected = np.broadcast_to(
                expected, (len(expected), *outcomes.shape, expected.shape[3])
            )
            if self._delay:
                outcomes = self._outcomes(times, expected[..., 0])
            return outcomes, Knowledge(self.in_windows(horizon, every, expected), envelope)

        series = 1 if self.problem.prosumer.own_load is None else 2
        now = (np.array([outcomes["price"], outcomes["own_load"]]) / self._units[:, None, None])[
            :series
        ]
        latest = np.pad(now, [(0, 0), (self._delay, 0), (0, 0)])[:, every]
        if self._delay and not horizon.starts_episode:
            latest[:, 0] = now[:, 0]  # The step before the horizon is taken to be like its first.
        known = Knowledge(latest.clip(-BOUND, BOUND)[..., None], envelope)
        for step in range(len(horizon) * self._delay):
            features = self.features(fit, step, known.at(step))
            fit.now.append(_least_squares(features, features[:, :0], now[:, step].T))
            outcomes[step] = self.expected_now(fit, step, features)
        return outcomes, known

    def _outcomes(self, market_times: Any, series: FloatArray) -> Array:
        own_load = series[1] * self._units[1] if len(series) > 1 else None
        return self.problem.outcomes(market_times, series[0] * self._units[0], own_load)

    def _fit_one(self, fit: Fit, recursion: Recursion, outcomes: Array, known: Knowledge) -> None:
        value = recursion.last_values.repeat(outcomes.shape[1], axis=0)
        for step in reversed(range(len(outcomes))):
            features = self.features(fit, step, known.at(step))
            weights = _least_squares(features, self._controls(step), value)
            fit.weights.insert(0, weights)
            value = recursion.backup(step, features @ weights, outcomes[step])

    def _fit_several(self, fit: Fit, outcomes: Array, known: Knowledge) -> None:
        horizon = fit.horizon
        steps, count = outcomes.shape
        least, most = horizon.reachable[:, :, None]
        # Before there is a policy, each store stands anywhere within its range.
        share = np.random.default_rng(_SEED).random((count, self.spec.devices))
        energy = least + share * (most - least)
        fit.weights = [np.zeros(1, np.float32)] * steps
        for done in range(_ROUNDS):
            for step in range(steps - 1 if done else 0):
                features = self.features(fit, step, known.at(step), energy[step])
                clearing = fit.clearing(
                    step, outcomes[step], energy[step], fit.after(step, features)
                )
                _, energy[step + 1] = merit_order.clear(*clearing)

            targets = np.tile(horizon.salvage.repeat(merit_order.CELLS), (count, 1))
            for step in reversed(range(steps)):
                features = self.features(fit, step, known.at(step), energy[step])
                weights = _least_squares(features, self._controls(step), targets).astype(np.float32)
                fit.weights[step] = fit.weights[step] + (weights - fit.weights[step]) / (
                    1 + done / 2
                )
                clearing = fit.clearing(
                    step, outcomes[step], energy[step], fit.after(step, features)
                )
                before = merit_order.slopes_before(*clearing, horizon.reachable[:, step].copy())
                targets = before.reshape(count, -1)

    def _controls(self, step: int) -> FloatArray:
        """[episode, variable] The innovations that are revealed by the next step."""
        return self._innovations[step + 1 - self._delay]


_DIFFERENCES = (np.eye(_WINDOWS)[:, _EARLIER] - np.eye(_WINDOWS)[:, _LATER]).astype(np.float32)
"""[window, pair]"""


def _least_squares(features: FloatArray, controls: FloatArray, targets: FloatArray) -> FloatArray:
    """The features' weights [feature, target], for targets [batch, target].

    A slight ridge settles features that are constant or move together, as they do under AR(1).
    """
    design = np.concatenate([features, controls], axis=1, dtype=float)
    mean = np.add.reduce(design) / len(design)
    mean[0] = 0
    design -= mean
    gram = design.T @ design
    diagonal = gram.ravel()[len(gram) + 1 :: len(gram) + 1]
    diagonal += _RIDGE * diagonal + _RIDGE**2 * len(design)
    weights = np.linalg.inv(gram) @ (design.T @ targets)
    weights[0] -= mean @ weights
    return weights[: features.shape[1]]


def _windows(steps: int, lags: Array) -> FloatArray:
    """[steps left − 1, lag, window] The weights that average over the later steps of each window."""
    ends = np.geomspace(1, max(_LAST_WINDOW_FROM * steps, 1), _WINDOWS - 1).round()
    stands_for = np.diff(lags, append=steps)
    is_inside = [(start < lags) & (lags <= stop) for start, stop in pairwise([0, *ends, steps])]
    is_left = lags < np.arange(1, steps + 1)[:, None]
    weights = is_left[..., None] * (np.transpose(is_inside) * stands_for[:, None])
    return (weights / weights.sum(axis=1, keepdims=True).clip(1)).astype(np.float32)
