"""One day's value functions when the errors persist: on the germ's scores, or on the price's.

Each score z is AR(1), so it joins the state:

    V_t(s, z) = max_a  profit_t(a, z) + E[V_{t+1}(s after a, z′) | z]

With a price delay of one step, z is the score of the step before, and the stage is taken at the
price and the own load that it lets one expect.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from baselines.solvers.price_curves import Curve
from baselines.solvers.problem import DayProblem
from baselines.solvers.score_grid import ScoreGrid, normal_weights, transition_matrix
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.copula import germ_at
from plmp_gym.problem import Stage

_CELLS = 32
"""Of the state grid, where no small one is exact."""
_VALUES_A_DAY = 240_000
_LEAST_POINTS = 1000
_LEAST_INDEPENDENT_POINTS = 400
_LEAST_POINTS_A_DAY = 38_400
"""Summed over the steps. It lowers the two above on a day of many."""
_POINTS_WITH_CURVES = 120
"""Each takes some twenty dispatches at each step."""
_PROBE = 1.5
"""The score, either way, at which each variable's influence is measured."""
_PRICE_BINS = 64
_LOAD_BINS = 4


def markov_recursion(problem: DayProblem, day: int, *, discrete: bool) -> Recursion:
    """Losses and wear add a bend wherever an envelope leaves the device, and get more cells."""
    device = problem.prosumer.device.device
    has_losses = np.any(device.charge_efficiency != 1) or device.discharge_efficiency < 1
    has_bends = problem.keeps_envelope and (has_losses or device.wear_cost > 0)
    return problem.recursion(day, cells=2 * _CELLS if has_bends else _CELLS, discrete=discrete)


class GermValue:
    """V_t(state of charge, the germ's scores), before acting at step t.

    Attributes:
        values: [step + 1][state, point] In single precision, to keep many days in memory.
    """

    def __init__(
        self, problem: DayProblem, day: int, recursion: Recursion, *, delayed: bool = False
    ) -> None:
        market = problem.prosumer.market
        correlation = problem.prosumer.correlation
        axes = np.eye(len(correlation))
        probes = _PROBE * np.vstack([axes, -axes, 0 * axes[0]])
        probed = problem.at_germs(day, germ_at(market, probes))
        points = _POINTS_WITH_CURVES if probed.cost.curve else _points(recursion, correlation)
        self.grid = ScoreGrid.fitted(_influence(probed), correlation, points)

        germ = germ_at(market, self.grid.scores)
        if delayed:
            price, load = problem.price_and_load(day, germ)
            expected_load = None if load is None else self.grid.step_back(load)
            step = problem.steps[:, None]
            stages = problem.stage(day, step, self.grid.step_back(price), expected_load)
        else:
            stages = problem.at_germs(day, germ)

        value: FloatArray = np.zeros((1, len(germ)))
        values = [value]
        for index in reversed(problem.steps.tolist()):
            value = recursion.backup(index, self.grid.step_back(value), stages.select(index))
            values.append(value.astype(np.float32))
        self.values = values[::-1]

    def after(self, step: int, score: FloatArray) -> FloatArray:
        """[state, batch] E V_{step+1}, given the latest scores [batch, variable]."""
        return self.grid.expected(self.values[step + 1], score)

    def penalty(self, step: int, score: FloatArray) -> FloatArray:
        """[state, episode] V_step less its mean a step before, at scores [episode, step, ...].

        Its mean is 0 at every state, however far V is from the truth.
        """
        values = self.values[step]
        if step:
            mean = self.after(step - 1, score[:, step - 1])
        else:
            mean = self.grid.expected_at_first(values)
        return self.grid.at(values, score[:, step]) - mean


class PriceValue:
    """V_t(state of charge, the price's normal score), as if that score were AR(1).

    The score is taken as the combination of the germ's scores that fits it best. It is stored as
    one of some equally likely bins of the price.

    Attributes:
        values: [step + 1][state, bin]
    """

    def __init__(
        self, problem: DayProblem, day: int, recursion: Recursion, *, delayed: bool = False
    ) -> None:
        load_bins = 1 if problem.prosumer.own_load is None else _LOAD_BINS
        bins = problem.bins(day, _PRICE_BINS, load_bins, members=True)
        assert bins.members is not None
        stages = problem.in_bins(day, bins)
        self._delay = int(delayed)
        self._price = bins.delta_price.mean(axis=2)
        self._load = 0 * self._price if bins.own_load is None else bins.own_load.mean(axis=2)
        self._correlation = _price_correlation(problem, bins.members, self._price)

        value = np.zeros((1, _PRICE_BINS))
        values = [value]
        for step in reversed(problem.steps.tolist()):
            # With a delay, step 0 takes the last entry: no correlation, since nothing is known.
            matrix = _bin_transitions(self._correlation[step - self._delay])
            stage = stages.select(step)
            if delayed:
                price = matrix @ self._price[step, :, None]
                stage = problem.stage(day, step, price, matrix @ self._load[step, :, None])
            value = recursion.backup(step, (value @ matrix.T)[..., None], stage).mean(axis=2)
            values.append(value.astype(np.float32))
        self.values = values[::-1]

    def after(self, step: int, price: FloatArray) -> FloatArray:
        """[state, batch] E V_{step+1}, given the latest delta prices [batch]."""
        return self.values[step + 1] @ self._next_bins(step, price).T

    def expected(self, step: int, price: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With a delay: this step's delta price and own load, given the last prices [batch]."""
        weights = self._next_bins(step, price)
        return weights @ self._price[step], weights @ self._load[step]

    def _next_bins(self, step: int, price: FloatArray) -> FloatArray:
        """[batch, bin] The weights of the bins at the step after that of the latest price."""
        known = self._price[step - self._delay]
        correlation = self._correlation[step - self._delay]
        score = np.interp(price, _extended(known), _extended(_BIN_SCORES))
        return normal_weights(_BIN_SCORES, correlation * score, np.sqrt(1 - correlation**2))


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


def _price_correlation(problem: DayProblem, members: IntArray, price: FloatArray) -> list[float]:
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


def _points(recursion: Recursion, correlation: FloatArray) -> int:
    """How many the grid of scores may have."""
    steps = len(recursion.grid) - 1
    least = _LEAST_POINTS if correlation.any() else _LEAST_INDEPENDENT_POINTS
    least = min(least, _LEAST_POINTS_A_DAY // steps)
    return max(_VALUES_A_DAY // sum(map(len, recursion.grid)), least)


def _influence(probed: Stage) -> FloatArray:
    """[variable, variable] How much the scores move the day's costs and bounds, per MWh.

    The stages [step, point] are with each score raised, with each lowered, and with none moved.
    """
    _, bounds, cost = probed

    def is_uncertain(values: FloatArray) -> bool:
        return np.shape(values) == cost.price.shape

    moved = [cost.price]
    typical_price = np.abs(cost.price).max(axis=1, keepdims=True) / _PROBE
    for power in filter(is_uncertain, bounds[:2]):
        moved.append(typical_price * power / (np.abs(power).mean() + 1e-100))
    moved += [(k.above + k.below) * k.at for k in cost.kinks if is_uncertain(k.at)]
    if isinstance(cost.curve, Curve):
        moved += [cost.curve.price[..., 0], cost.curve.price[..., -1]]

    variables = cost.price.shape[1] // 2
    up, down, middle = np.split(np.vstack(moved), [variables, 2 * variables], axis=1)
    slope = up - down
    curvature = up + down - 2 * middle
    return slope.T @ slope + np.diag((curvature**2).sum(axis=0))
