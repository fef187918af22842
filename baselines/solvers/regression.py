"""A horizon's value functions by least-squares Monte Carlo (Longstaff and Schwartz, 2001).

What is known of the errors, and what several stores hold, is too large a state for a grid. So the
value of each store's next energy e′ is regressed, over sample paths, on `features` φ of that state:

    C_t(e′, x) = φ(x) · w_t(e′)  ≈  E[V_{t+1}(e′, x_{t+1}) | x_t = x]

One store takes one backward pass of `value_iteration`. Several take rounds: simulate the paths, and
go backward by `merit_order`, for each store while the others are where the simulation left them.

Most of the noise in V_{t+1} comes from the next step's innovations. Those have a mean of 0 whatever
x is, so they join the regression as control variates and are left out of C_t.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from baselines.solvers.features import Features, Knowledge
from baselines.solvers.horizon import Horizon
from baselines.solvers.merit_order import CELLS, MeritOrder
from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.scenarios import Episodes, ErrorModel
from plmp_gym.envs.spec import EnvironmentSpec

_SEED = np.random.SeedSequence(0, spawn_key=(2001,))
"""No user's seed gives this stream, so a policy is never scored on the paths of its fit."""
_FEWEST_PATHS = 256
_MOST_PATHS = 1024
_STEPS_DRAWN = 50_000
"""For each day. It lowers the number of paths on a day of many steps."""
_MOST_MEASURED_PATHS = 384
_PATH_DAYS = 4
"""A horizon takes its steps from the same time of day, and ends within so many."""
_DAYS_REMEMBERED = 2
"""By the autoregression."""
_RIDGE = 10
"""It shrinks the weights as much as so many more paths with no effect would."""
_GRID_CELLS = 32
_ROUNDS = 10
_ROUNDS_TO_HALF = 5
"""After so many, a round moves the weights half of the way. The first rounds are far off."""


class Paths:
    """The errors to which all of a prosumer's horizons are fitted.

    Attributes:
        germ: [step, path, variable]
        terms: Those of the forecast along them.
        controls: [step, path, variable] The innovations that the next step reveals.
    """

    def __init__(self, spec: EnvironmentSpec, features: Features) -> None:
        episodes = _sample_paths(spec)
        forecast = features.forecast
        history = forecast.history(episodes)
        self.germ = episodes.germ.swapaxes(0, 1)
        self.terms = list(forecast.terms(history, slice(0, episodes.length), len(forecast.lags)))
        self.delay = spec.layout.delay
        mean, deviation = forecast.next_scores(history)
        innovations = ((history.scores - mean) / deviation.clip(1e-9)).transpose(1, 2, 0)
        padded = np.concatenate([innovations, 0 * innovations[:1]], dtype=np.float32)
        self.controls = padded[1 - self.delay :]


class Fit(ABC):
    """The regressions of one horizon.

    Attributes:
        weights: [used step][feature, target] Those of C_t.
    """

    def __init__(self, features: Features, paths: Paths, horizon: Horizon) -> None:
        self.horizon = horizon
        self.weights: list[FloatArray] = []
        self._features = features
        self._day_ahead = features.day_ahead(horizon)
        self._now: list[FloatArray] = []
        """[step] Under a delay without the updated forecast, of the step's own price and load."""
        first = horizon.times[0] % features.problem.prosumer.case.steps
        steps = slice(first, first + len(horizon))
        self._regress(*self._along(paths, steps), paths.controls[steps])
        del self.weights[horizon.used :]

    @abstractmethod
    def best_powers(
        self, step: int, known: Knowledge, outcomes: Array, energy: FloatArray
    ) -> FloatArray:
        """[batch, device]"""

    def faced(self, step: int, known: Knowledge, outcomes: Array) -> Array:
        """[batch] The step's outcomes, or what the latest ones let one expect of them."""
        if not self._now:
            return outcomes
        expected = self._features_at(step, known) @ self._now[step]
        return self._outcomes(self.horizon.market_times[step], expected.T)

    @abstractmethod
    def _regress(self, outcomes: Array, known: Knowledge, controls: FloatArray) -> None: ...

    def _features_at(
        self, step: int, known: Knowledge, stored: FloatArray | None = None
    ) -> FloatArray:
        return self._features(known, self._day_ahead[step], stored)

    def _along(self, paths: Paths, steps: slice) -> tuple[Array, Knowledge]:
        """The paths as a policy meets them: the outcomes [step, path], and what it knows."""
        horizon = self.horizon
        features = self._features
        outcomes = features.problem.at_germs(horizon, paths.germ[steps]).outcomes
        envelope = features.envelope_in(outcomes)
        if features.sees_forecast:
            terms = [each[steps] for each in paths.terms]
            expected = features.expected(horizon, terms, outcomes.shape)
            if paths.delay:
                outcomes = self._outcomes(horizon.market_times[:, None], expected[..., 0])
            return outcomes, Knowledge(features.in_windows(horizon, expected), envelope)

        names = ["price"] if features.problem.prosumer.own_load is None else ["price", "own_load"]
        now = np.array([outcomes[name] for name in names])
        now /= features.units[: len(names), None, None]
        latest = np.pad(now, [(0, 0), (paths.delay, 0), (0, 0)])[:, : len(horizon)]
        if not horizon.starts_episode:
            latest[:, 0] = now[:, 0]  # The step before the horizon is taken to be like its first.
        known = Knowledge(latest.clip(-BOUND, BOUND)[..., None], envelope)
        for step in range(len(horizon) if paths.delay else 0):
            design = self._features_at(step, known.at(step))
            self._now.append(self._least_squares(design, design[:, :0], now[:, step].T))
            outcomes[step] = self.faced(step, known.at(step), outcomes[step])
        return outcomes, known

    def _outcomes(self, market_times: Any, series: FloatArray) -> Array:
        price_scale, unit_mw = self._features.units
        own_load = series[1] * unit_mw if len(series) > 1 else None
        return self._features.problem.outcomes(market_times, series[0] * price_scale, own_load)

    def _least_squares(
        self, features: FloatArray, controls: FloatArray, targets: FloatArray
    ) -> FloatArray:
        """The features' weights [feature, target], for targets [path, target].

        The ridge also settles features that are constant or move together, as they do under AR(1).
        """
        design = np.concatenate([features, controls], axis=1, dtype=float)
        mean = np.add.reduce(design) / len(design)
        mean[0] = 0
        design -= mean
        gram = design.T @ design
        diagonal = gram.ravel()[len(gram) + 1 :: len(gram) + 1]
        diagonal += _RIDGE / len(design) * diagonal + 1e-8 * len(design)
        weights = np.linalg.solve(gram, design.T @ targets)
        weights[0] -= mean @ weights
        return weights[: features.shape[1]]


class OneStore(Fit):
    """C_t is [batch, state], on the grid of its `recursion`."""

    def after(self, step: int, known: Knowledge) -> FloatArray:
        return self._features_at(step, known) @ self.weights[step]

    def best_powers(
        self, step: int, known: Knowledge, outcomes: Array, energy: FloatArray
    ) -> FloatArray:
        after = self.after(step, known)
        return self.recursion.best_powers(step, energy[:, 0], outcomes, after)[:, None]

    def _regress(self, outcomes: Array, known: Knowledge, controls: FloatArray) -> None:
        problem = self._features.problem
        # Other grids grow with √steps, but here the sampling's noise outweighs the grid's error.
        cells = _GRID_CELLS * min(24 / problem.prosumer.case.steps, 1) ** 0.5
        self.recursion = problem.recursion(self.horizon, cells, discrete=problem.prosumer.discrete)
        value = self.recursion.last_values.repeat(outcomes.shape[1], axis=0)
        for step in reversed(range(len(outcomes))):
            features = self._features_at(step, known.at(step))
            self.weights.insert(0, self._least_squares(features, controls[step], value))
            value = self.recursion.backup(step, features @ self.weights[0], outcomes[step])


class SeveralStores(Fit):
    """C_t is each store's slopes [batch, device, cell], as its `merit_order` takes them.

    Where a few paths pay for excess, a linear fit gives others a slope far below any that occurred,
    and the store would wait too long. So each slope stays within the range of its targets.
    """

    def after(self, step: int, known: Knowledge, energy: FloatArray) -> FloatArray:
        return self._slopes(step, self._with_energy(step, known, energy))

    def best_powers(
        self, step: int, known: Knowledge, outcomes: Array, energy: FloatArray
    ) -> FloatArray:
        return self.merit_order.clear(step, outcomes, energy, self.after(step, known, energy))[0]

    def _with_energy(self, step: int, known: Knowledge, energy: FloatArray) -> FloatArray:
        return self._features_at(step, known, energy - self.horizon.reachable[0, step])

    def _slopes(self, step: int, features: FloatArray) -> FloatArray:
        """Sorting makes each store's value concave."""
        slopes = (features @ self.weights[step]).clip(*self._slope_limits[step])
        return np.negative(np.sort(-slopes.reshape(len(features), -1, CELLS)), dtype=float)

    def _regress(self, outcomes: Array, known: Knowledge, controls: FloatArray) -> None:
        self.merit_order = merit_order = MeritOrder(self.horizon)
        steps, count = outcomes.shape
        least, most = self.horizon.reachable[:, :, None]
        # Before there is a policy, each store stands anywhere within its range.
        share = np.random.default_rng(_SEED).random((count, least.shape[2]))
        energy = least + share * (most - least)
        self.weights = [np.zeros(1, np.float32)] * steps
        self._slope_limits = np.zeros((steps, 2, least.shape[2] * CELLS), np.float32)
        """[step, (lowest, highest), device · cell]"""
        for done in range(_ROUNDS):
            for step in range(steps - 1 if done else 0):
                slopes = self.after(step, known.at(step), energy[step])
                _, energy[step + 1] = merit_order.clear(step, outcomes[step], energy[step], slopes)

            pace = 1 / (1 + done / _ROUNDS_TO_HALF)
            targets = np.tile(self.horizon.salvage.repeat(CELLS), (count, 1))
            for step in reversed(range(steps)):
                features = self._with_energy(step, known.at(step), energy[step])
                weights = self._least_squares(features, controls[step], targets)
                moved = pace * weights + (1 - pace) * self.weights[step]
                self.weights[step] = moved.astype(np.float32)
                extremes = np.array([targets.min(axis=0), targets.max(axis=0)])
                self._slope_limits[step] += pace * (extremes - self._slope_limits[step])
                slopes = self._slopes(step, features)
                before = merit_order.slopes_before(step, outcomes[step], energy[step], slopes)
                targets = before.reshape(count, -1)


def _sample_paths(spec: EnvironmentSpec) -> Episodes:
    """Drawn errors. For one store's replay, the measured ones of the training days come first.

    Those have what the model leaves out, such as how long a spike lasts.
    """
    case = spec.case
    options = spec.options
    rng = np.random.default_rng(_SEED)
    days = 1 if options.days == 1 else _PATH_DAYS
    count = _FEWEST_PATHS
    if spec.devices == 1:
        count = int(np.clip(_STEPS_DRAWN // case.steps, _FEWEST_PATHS, _MOST_PATHS))
    drawn = ErrorModel(spec.market, options.correlation).episodes(rng, np.zeros(count, int), days)
    if options.errors == "drawn" or spec.devices > 1 or not case.has_test_days:
        return drawn

    training = case.split_days("train")
    touched = training[:, None] + np.arange(-_DAYS_REMEMBERED, days)
    first_days = rng.permutation(training[np.isin(touched, training).all(axis=1)])
    if not len(first_days):
        return drawn
    replay = ErrorModel(spec.market, options.correlation, "measured")
    measured = replay.episodes(rng, first_days[:_MOST_MEASURED_PATHS], days)
    rest = drawn[len(measured) :]
    prior = None if rest.prior is None else np.concatenate([measured.prior, rest.prior])
    germ = np.concatenate([measured.germ, rest.germ])
    return Episodes(np.zeros(len(germ), int), germ, days, prior=prior)
