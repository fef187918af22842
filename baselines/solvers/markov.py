"""A horizon's value functions when the errors persist: on the germ's scores, or on the price's.

Each score z is AR(1), so it joins the state:

    V_t(e, z) = max_p  profit_t(p, z) + E[V_{t+1}(e after p, z′) | z]

With a price delay of one step, z is the score of the step before, and the stage is taken at the
price and the own load that it lets one expect.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from baselines.solvers.horizon import Horizon
from baselines.solvers.problem import Problem, Scenarios
from baselines.solvers.score_grid import ScoreGrid, normal_weights, transition_matrix
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.copula import germ_at

_CELLS = 32
"""Of the state grid, where no small one is exact."""
_VALUES_A_DAY = 240_000
_LEAST_POINTS = 500
_LEAST_INDEPENDENT_POINTS = 400
_LEAST_POINTS_A_DAY = 38_400
"""Summed over the steps. It lowers the two above on a day of many."""
_POINTS_WITH_CURVES = 120
"""Each takes some twenty dispatches at each step."""
_PROBE = 1.5
"""The score, either way, at which each variable's influence is measured."""
_PRICE_BINS = 64
_LOAD_BINS = 4


class GermValue:
    """V_t(energy, the germ's scores), before acting at step t.

    Attributes:
        values: [used step + 1][point, state] In single precision, to keep many days in memory.
    """

    def __init__(
        self, problem: Problem, horizon: Horizon, *, discrete: bool, delayed: bool
    ) -> None:
        market = problem.prosumer.market
        correlation = problem.prosumer.correlation
        self.recursion = recursion = _recursion(problem, horizon, discrete=discrete)
        axes = np.eye(len(correlation))
        probes = _PROBE * np.vstack([axes, -axes, 0 * axes[0]])
        probed = problem.at_germs(horizon, germ_at(market, probes)[None])
        points = _POINTS_WITH_CURVES if probed.curves else _points(problem, recursion)
        self.grid = ScoreGrid.fitted(_influence(horizon, probed), correlation, points)

        outcomes, curves = problem.at_germs(horizon, germ_at(market, self.grid.scores)[None])
        if delayed:
            price = self.grid.step_back(outcomes["price"].T).T
            own_load = self.grid.step_back(outcomes["own_load"].T).T
            outcomes = problem.outcomes(horizon.market_times[:, None], price, own_load)

        value = recursion.last_values.repeat(outcomes.shape[1], axis=0)
        values = [value.astype(np.float32)] * (horizon.used == len(horizon))
        for step in reversed(range(len(horizon))):
            after = self.grid.step_back(value)
            value = recursion.backup(step, after, outcomes[step], curves and curves.at(step))
            if step <= horizon.used:
                values.append(value.astype(np.float32))
        self.values = values[::-1]

    def after(self, step: int, score: FloatArray) -> FloatArray:
        """[batch, state] E V_{step+1}, given the latest scores [batch, variable]."""
        return self.grid.expected(self.values[step + 1], score)

    def penalty(self, step: int, score: FloatArray, before: FloatArray | None) -> FloatArray:
        """[batch, state] V_step at these scores, less its mean given those a step before, if any.

        Its mean is 0 at every state, however far V is from the truth.
        """
        values = self.values[step]
        if before is None:
            return self.grid.at(values, score) - self.grid.expected_at_first(values)
        return self.grid.at(values, score) - self.grid.expected(values, before)


class PriceValue:
    """V_t(energy, the price's normal score), as if that score were AR(1).

    The score is taken as the combination of the germ's scores that fits it best. It is stored as
    one of some equally likely bins of the price.

    Attributes:
        values: [used step + 1][bin, state]
    """

    def __init__(
        self, problem: Problem, horizon: Horizon, *, discrete: bool, delayed: bool
    ) -> None:
        self.recursion = recursion = _recursion(problem, horizon, discrete=discrete)
        load_bins = 1 if problem.prosumer.own_load is None else _LOAD_BINS
        (outcomes, curves), members = problem.in_bins(horizon, _PRICE_BINS, load_bins)
        by_bin = outcomes.reshape(len(horizon), _PRICE_BINS, -1)
        self._price = by_bin["price"].mean(axis=2)
        self._load = by_bin["own_load"].mean(axis=2)
        correlation = _price_correlation(problem, members, self._price)
        self._known = self._price
        """[step, bin] The prices of the latest step that is shown."""
        self._kept = correlation
        """[step] Its correlation with the one after it."""
        if delayed:
            # The step before a horizon is taken to be like its first. Before an episode is nothing.
            self._known = np.vstack([self._price[0], self._price[:-1]])
            self._kept = [correlation[0] * (not horizon.starts_episode), *correlation[:-1]]

        value = recursion.last_values.repeat(_PRICE_BINS, axis=0)
        values = [value]
        for step in reversed(range(len(horizon))):
            matrix = _bin_transitions(self._kept[step])
            own = outcomes[step]
            if delayed:
                expected = (matrix @ self._price[step], matrix @ self._load[step])
                own = problem.outcomes(horizon.market_times[step], *expected)
            after = (matrix @ value).repeat(len(own) // _PRICE_BINS, axis=0)
            value = recursion.backup(step, after, own, curves and curves.at(step))
            value = value.reshape(_PRICE_BINS, -1, value.shape[1]).mean(axis=1)
            values.append(value.astype(np.float32))
        self.values = values[::-1][: horizon.used + 1]

    def after(self, step: int, price: FloatArray) -> FloatArray:
        """[batch, state] E V_{step+1}, given the latest delta prices [batch]."""
        return self._next_bins(step, price) @ self.values[step + 1]

    def expected(self, step: int, price: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With a delay: this step's delta price and own load, given the last prices [batch]."""
        weights = self._next_bins(step, price)
        return weights @ self._price[step], weights @ self._load[step]

    def _next_bins(self, step: int, price: FloatArray) -> FloatArray:
        """[batch, bin] The weights of the bins at the step after that of the latest price."""
        known = self._known[step]
        correlation = self._kept[step]
        score = np.interp(price, _extended(known), _extended(_BIN_SCORES))
        return normal_weights(_BIN_SCORES, correlation * score, np.sqrt(1 - correlation**2))


def _recursion(problem: Problem, horizon: Horizon, *, discrete: bool) -> Recursion:
    """Losses and wear add a bend wherever an envelope leaves the device, and get more cells."""
    stages = horizon.one_store
    has_losses = (stages["gain"] != stages["loss"]).any() or stages["wear_cost"].any()
    cells = 2 * _CELLS - 1 if problem.keeps_envelope and has_losses else _CELLS
    return problem.recursion(horizon, cells, discrete=discrete)


def _bin_scores() -> FloatArray:
    """[bin] The mean normal score in each."""
    edges = ndtri(np.arange(_PRICE_BINS + 1) / _PRICE_BINS)
    density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    return -np.diff(density) * _PRICE_BINS


_BIN_SCORES = _bin_scores()


@lru_cache(maxsize=64)
def _bin_transitions(correlation: float) -> FloatArray:
    return transition_matrix(_BIN_SCORES, correlation)


def _extended(means: FloatArray) -> FloatArray:
    """The outer bins reach far, so their slope goes on beyond their means."""
    first = means[0] + 10 * (means[0] - means[1])
    last = means[-1] + 10 * (means[-1] - means[-2])
    return np.concatenate([[first], means, [last]])


def _price_correlation(problem: Problem, members: IntArray, price: FloatArray) -> list[float]:
    """[step] Of the price's score with that of the next step, and 0 for the last."""
    steps = len(price)
    rank = np.linspace(-1, 1, _PRICE_BINS) * 3**0.5
    mean_scores = problem.scores[members.reshape(steps, _PRICE_BINS, -1)].mean(axis=2)
    slope = rank @ mean_scores / _PRICE_BINS
    slope *= np.ptp(price, axis=1, keepdims=True) > 0
    # Where the price does not rise with any combination, the short slope is left short.
    slope /= np.linalg.norm(slope, axis=1, keepdims=True).clip(0.8)
    correlation = (slope[:-1] * slope[1:]) @ problem.prosumer.correlation
    return [*correlation.tolist(), 0.0]


def _points(problem: Problem, recursion: Recursion) -> int:
    """How many the grid of scores may have."""
    steps = problem.prosumer.case.steps
    least = _LEAST_POINTS if problem.prosumer.correlation.any() else _LEAST_INDEPENDENT_POINTS
    states_a_day = steps * sum(map(len, recursion.grid)) // len(recursion.grid)
    return max(_VALUES_A_DAY // states_a_day, min(least, _LEAST_POINTS_A_DAY // steps))


def _influence(horizon: Horizon, probed: Scenarios) -> FloatArray:
    """[variable, variable] How much the scores move the costs and bounds, per MWh.

    The outcomes [step, point] are with each score raised, with each lowered, and with none moved.
    """
    stages = horizon.stages
    outcomes, curves = probed
    price = outcomes["price"]
    typical_price = np.abs(price + stages["buy"]).max(axis=1, keepdims=True) / _PROBE
    rated_mw = max(stages["power_max"].max(), -stages["power_min"].min(), 1e-100)
    spread = np.abs(stages["buy"] - stages["sell"] * (stages["export_limit"] > 0))
    moved = [price, spread * outcomes["own_load"] / rated_mw]
    moved += [
        typical_price * outcomes[way] / (outcomes[way].mean() + 1e-100) for way in ("up", "down")
    ]
    if curves is not None:
        moved += [curves.prices[..., 1], curves.prices[..., 2]]

    variables = price.shape[1] // 2
    up, down, middle = np.split(np.vstack(moved), [variables, 2 * variables], axis=1)
    slope = up - down
    curvature = up + down - 2 * middle
    return slope.T @ slope + np.diag((curvature**2).sum(axis=0))
