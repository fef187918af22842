"""One day's value functions when the errors persist: on the germ's scores, or on the price's."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from baselines.solvers.bellman import Bellman
from baselines.solvers.offer import Offer
from baselines.solvers.score_grid import ScoreGrid, normal_weights, transition
from plmp_gym.arrays import Array

_VALUES_A_DAY = 240_000
_LEAST_POINTS = 1000
_LEAST_INDEPENDENT_POINTS = 400
_LEAST_POINTS_A_DAY = 38_400
"""Summed over the steps. It lowers the two above on a day of many."""
_POINTS_WITH_CURVES = 120
"""Each takes some twenty dispatches at each step."""
_PROBE = 1.5
"""The score, either way, at which each variable's influence is measured."""


class GermValue:
    """V_t(state of charge, scores), before acting at step t.

    Args:
        offers_at: Scores [point, variable] -> the day's offers [step, point].
        correlation: [variable]
    """

    def __init__(
        self, bellman: Bellman, offers_at: Callable[[Array], Offer], correlation: Array
    ) -> None:
        axes = np.eye(len(correlation))
        probed = offers_at(_PROBE * np.vstack([axes, -axes, 0 * axes[0]]))
        points = _points(bellman, correlation) if probed.curve is None else _POINTS_WITH_CURVES
        self.grid = ScoreGrid.fitted(_influence(probed), correlation, points)
        offers, value = offers_at(self.grid.scores), np.zeros((1, len(self.grid.scores)))
        self.values = [value]
        """[step + 1][node, point] In single precision, to keep a year of days in memory."""
        for step in reversed(range(bellman.storage.steps)):
            value = bellman.backup(step, self.grid.step_back(value), offers[step])
            self.values.insert(0, value.astype(np.float32))

    def after(self, step: int, score: Array) -> Array:
        """[node, batch] E V_{step+1}, given this step's scores [batch, variable]."""
        return self.grid.expected(self.values[step + 1], score)

    def surprise(self, step: int, score: Array) -> Array:
        """[node, episode] V_step less its mean a step before, for scores [episode, step, variable].

        Its mean is 0 at every node, however far V is from the truth.
        """
        values = self.values[step]
        mean = (
            self.after(step - 1, score[:, step - 1])
            if step
            else self.grid.expected_at_first(values)
        )
        return self.grid.at(values, score[:, step]) - mean


class PriceValue:
    """V_t(state of charge, the price's normal score), as if that score were AR(1).

    Args:
        offers: [step, slice] Equally likely, by rising price.
        correlation: [step] Of the score, with that of the next step.
    """

    def __init__(self, bellman: Bellman, offers: Offer, correlation: Array) -> None:
        slices = offers.price.shape[1]
        edges = np.exp(-(ndtri(np.arange(slices + 1) / slices) ** 2) / 2) / np.sqrt(2 * np.pi)
        self._scores, self._prices = -np.diff(edges) * slices, offers.price
        self._correlation = correlation
        self._values = [np.zeros((1, slices))]
        for step in reversed(range(bellman.storage.steps)):
            after = self._values[0] @ transition(self._scores, correlation[step]).T
            self._values.insert(0, bellman.backup(step, after, offers[step]))

    def after(self, step: int, price: Array) -> Array:
        """[node, batch] E V_{step+1}, given this step's prices [batch]."""
        known, correlation = self._prices[step], self._correlation[step]
        # The outer slices reach far, so their slope goes on beyond their means.
        ends = known[[0, -1]] + 10 * (known[[0, -1]] - known[[1, -2]])
        far = self._scores[-1] + 10 * (self._scores[-1] - self._scores[-2])
        score = np.interp(price, [ends[0], *known, ends[1]], [-far, *self._scores, far])
        weights = normal_weights(self._scores, correlation * score, np.sqrt(1 - correlation**2))
        return self._values[step + 1] @ weights.T


def _points(bellman: Bellman, correlation: Array) -> int:
    """How many the grid of scores may have."""
    least = _LEAST_POINTS if correlation.any() else _LEAST_INDEPENDENT_POINTS
    least = min(least, _LEAST_POINTS_A_DAY // bellman.storage.steps)
    return max(_VALUES_A_DAY // sum(map(len, bellman.nodes)), least)


def _influence(offers: Offer) -> Array:
    """[variable, variable] How much the scores move the day's prices and envelopes.

    The offers [step, point] are with each score raised, with each lowered, and with none moved.
    """
    moved, variables = [offers.price], offers.price.shape[1] // 2
    if offers.room is not None:
        typical = np.abs(offers.price).max(axis=1, keepdims=True) / _PROBE
        moved += [typical * share / (np.abs(share).mean() + 1e-100) for share in offers.reach]
    if offers.curve is not None:
        moved += [offers.curve.price[..., 0], offers.curve.price[..., -1]]
    up, down, middle = np.split(np.vstack(moved), [variables, 2 * variables], axis=1)
    return (up - down).T @ (up - down) + np.diag(((up + down - 2 * middle) ** 2).sum(axis=0))
