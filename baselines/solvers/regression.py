"""One day's value function by least-squares Monte Carlo (Longstaff and Schwartz, 2001).

Under the autoregression, what is known of the errors is too large a state for a grid. So the value
of each next state of charge s′ is regressed, over drawn episodes, on features φ of that knowledge:

    C_t(s′, x) = φ(x) · w_t(s′)  ≈  E[V_{t+1}(s′, x_{t+1}) | x_t = x]
    V_t(s, x)  = max_a  profit_t(a, x) + C_t(s after a, x)

The features are the expected prices' means over a few windows of the later steps, and the absolute
differences between those, since storage earns on differences. The own load has its windows too.

Most of the noise in V_{t+1} comes from how the next step revises the forecast. That revision has a
mean of 0 whatever x is, so it joins the regression as a control variate and is left out of C_t.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.solvers.problem import DayProblem
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.observation import BOUND, Reading
from plmp_gym.envs.scenarios import Episodes, error_model, normal_scores
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.envelope import Envelope
from plmp_gym.problem import Stage

_SEED = np.random.SeedSequence(0, spawn_key=(2001,))
"""No user's seed gives this stream, so a policy is never scored on the episodes of its fit."""
_EPISODES = 1024
_FEWEST_EPISODES = 384
_STEPS_DRAWN = 50_000
"""For each day. It lowers the number of episodes on a day of many steps."""
_WINDOWS = 6
_LAST_WINDOW_FROM = 0.6
"""As a share of a day. The windows before it grow geometrically from one step."""
_CELLS = 32
_RIDGE = 1e-4


class Knowledge(NamedTuple):
    """What a batch of observations shows of the errors."""

    series: FloatArray
    """[series, batch, step] The delta price in price scales, and any own load as a share of rated
    power. With the updated forecast, from this step to the day's end. Otherwise only the latest."""
    envelope: Envelope | None
    """Each [batch], as it is in force."""

    @classmethod
    def read(cls, seen: Reading) -> "Knowledge":
        layout = seen.layout
        series = []
        for latest, expected in ("price", "expected"), ("own_load", "expected_own_load"):
            if latest in layout:
                blocks = [latest, expected] if expected in layout else [latest]
                series.append(np.hstack([seen[name] for name in blocks]))
        known = np.array(series)
        if layout.delay and "expected" in layout:
            known = known[..., 1:]  # The latest step is past.
        return cls(known, seen.envelope if "charge_limit" in layout else None)


class Regression:
    """Fits a prosumer's days, all on the same drawn errors.

    Args:
        spec: Of that prosumer alone.
    """

    def __init__(self, spec: EnvironmentSpec) -> None:
        self.spec = spec
        self.prosumer = spec.prosumers[0]
        self.problem = DayProblem(self.prosumer)
        self.sees_forecast = "expected" in spec.layout
        count = int(np.clip(_STEPS_DRAWN // spec.steps, _FEWEST_EPISODES, _EPISODES))
        model = error_model(spec.market, spec.options.correlation, "drawn")
        self._episodes = model.episodes(np.random.default_rng(_SEED), np.zeros(count, int))
        self._scores = normal_scores(spec.market, self._episodes).swapaxes(0, 1)
        paid_ahead = self.prosumer.rates.price / self.prosumer.prices.scale
        self._day_ahead = np.broadcast_to(paid_ahead, (spec.steps, spec.market.case.days)).T

    def recursion(self, day: int) -> Recursion:
        # The grid of a long day grows with √steps, and half that growth earns as much.
        cells = _CELLS * min(24 / self.spec.steps, 1) ** 0.25
        return self.problem.recursion(day, cells=round(cells))

    def fit(self, day: int) -> "DayWeights":
        """Run the recursion backward through one day."""
        recursion = self.recursion(day)
        sample = _Sample(self.spec, self._episodes_on(day), self._scores)
        weights = DayWeights([], [])
        value: FloatArray = np.zeros((1, len(self._episodes)))
        later_forecast = None
        for step in reversed(range(self.spec.steps)):
            forecast = sample.forecast(step)
            known = sample.knowledge(step, forecast)
            features = self.features(day, step, known)
            controls = np.empty((len(features), 0))
            if later_forecast is not None:
                revision = later_forecast - forecast[..., 1:]
                controls = np.hstack(list(self._window_means(revision)))
            weights.value.append(_least_squares(features, controls, value))

            now = forecast[..., 0]
            if self.spec.price_delay and not self.sees_forecast:
                weights.now.append(_least_squares(features, controls[:, :0], now))
                now = weights.now[-1] @ features.T
            stage = self.stage(day, step, now, known.envelope)
            value = recursion.backup(step, weights.value[-1] @ features.T, stage)
            later_forecast = forecast
        weights.value.reverse()
        weights.now.reverse()
        return weights

    def stage(self, day: int, step: int, now: FloatArray, envelope: Envelope | None) -> Stage:
        """[batch] At this step's values of `Knowledge.series`, [series, batch]."""
        own_load = now[1] if len(now) > 1 else None
        delta_price = now[0] * self.prosumer.prices.scale
        return self.problem.stage(day, step, delta_price, own_load, envelope)

    def features(self, day: int | IntArray, step: int, known: Knowledge) -> FloatArray:
        """φ [batch, feature], on one day or on each one's own. The first is 1."""
        columns = [np.ones((known.series.shape[1], 1))]
        if self.sees_forecast:
            price, *own_load = self._window_means(known.series[..., 1:])
            whole_price = price + self._window_means(self._day_ahead[day, step + 1 :])
            earlier, later = _pairs(price.shape[1])
            columns += [price, np.abs(whole_price[:, earlier] - whole_price[:, later])]
            for load in own_load:
                columns += [load, np.abs(load), load * price]
        else:
            for latest in known.series:
                columns += [latest, np.abs(latest - [-1, 0, 1])]
        if known.envelope is not None:
            columns.append(np.stack(known.envelope, axis=1))
        return np.hstack(columns)

    def _window_means(self, later: FloatArray) -> FloatArray:
        """[..., later step] -> [..., window]"""
        return later @ _windows(self.spec.steps, later.shape[-1])

    def _episodes_on(self, day: int) -> Episodes:
        return replace(self._episodes, day=self._episodes.day + day)


class DayWeights(NamedTuple):
    """The regressions of one day, each [step][target, feature]."""

    value: list[FloatArray]
    """Of the value of each state on the next step's grid."""
    now: list[FloatArray]
    """Under a delay without the updated forecast, of the step's own price and load."""


class _Sample:
    """Drawn episodes of one day, as the environment would show them."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, scores: FloatArray) -> None:
        self._spec = spec
        self._episodes = episodes
        self._forecast_at = spec.conditional_forecast.along(episodes, scores)
        realised = [spec.delta_prices(episodes) / spec.price_scale]
        if (own_load := spec.own_loads(episodes)) is not None:
            realised.append(own_load)
        self._realised = np.array(realised)[..., 0]
        """[series, step, episode]"""
        self._envelope = None
        if spec.prosumers[0].has_envelope:
            self._envelope = np.array(spec.envelope(episodes))[..., 0]

    def forecast(self, step: int) -> FloatArray:
        """[series, episode, this step and the later ones] Given all that is revealed by then."""
        spec = self._spec
        remaining = spec.steps - step
        if step < spec.conditional_forecast.first_step:
            means = np.zeros((len(self._realised), len(self._episodes), remaining))
            if (own_load := spec.prosumers[0].own_load) is not None:
                means[1] = own_load[self._episodes.day[0], step:, 0]
            return means
        expected = self._forecast_at(slice(step, step + 1))[:, 0]
        if not spec.price_delay:
            expected = np.concatenate([self._realised[:, step, :, None], expected], axis=2)
        return expected[..., :remaining].clip(-BOUND, BOUND)

    def knowledge(self, step: int, forecast: FloatArray) -> Knowledge:
        envelope = None if self._envelope is None else Envelope(*self._envelope[:, step])
        if "expected" in self._spec.layout:
            return Knowledge(forecast, envelope)
        latest_step = step - self._spec.price_delay
        latest = self._realised[:, latest_step, :, None] * (latest_step >= 0)
        return Knowledge(latest.clip(-BOUND, BOUND), envelope)


def _least_squares(features: FloatArray, controls: FloatArray, targets: FloatArray) -> FloatArray:
    """The features' weights [target, feature], for targets [target, batch].

    A slight ridge settles features that are constant or move together, as they do under AR(1).
    """
    design = np.hstack([features[:, 1:], controls])
    mean = design.mean(axis=0)
    design -= mean
    gram = design.T @ design
    gram += np.diag(_RIDGE * gram.diagonal() + _RIDGE**2 * len(design))
    slopes = np.linalg.solve(gram, (targets @ design).T).T
    intercept = targets.mean(axis=1) - slopes @ mean
    return np.column_stack([intercept, slopes[:, : features.shape[1] - 1]])


@cache
def _windows(steps: int, remaining: int) -> FloatArray:
    """[later step, window] The weights that average over each window within the day."""
    ends = np.geomspace(1, max(_LAST_WINDOW_FROM * steps, 1), _WINDOWS - 1).round().astype(int)
    edges = sorted({0, *np.minimum(ends, remaining).tolist(), remaining})
    weights = np.zeros((remaining, len(edges) - 1))
    for window, (start, stop) in enumerate(pairwise(edges)):
        weights[start:stop, window] = 1 / (stop - start)
    return weights


@cache
def _pairs(windows: int) -> tuple[IntArray, ...]:
    return np.triu_indices(windows, 1)
