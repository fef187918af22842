"""What one step's germ says about the delta prices of the later steps."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plmp_gym.arrays import Array
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.pricing import steps_at_once
from plmp_gym.envs.scenarios import Episodes, germ_at, level_of, normal_scores, score_of

if TYPE_CHECKING:
    from plmp_gym.envs.spec import EnvironmentSpec

_WIDEST, _SPACING = 4.4, 0.02
_SCORES = np.linspace(-_WIDEST, _WIDEST, round(2 * _WIDEST / _SPACING) + 1)


class ConditionalForecast:
    """E[π_Δ of a later step | normal scores z], for some buses of one market.

    j steps later, a variable's score is ρ^j·z plus normal noise of variance 1 − ρ^2j. So the mean
    of each of its polynomials is that polynomial, as a function of the score, smoothed by the
    noise and read at ρ^j·z. It is tabulated over z and j. Each input follows its variables one by
    one, so no price has a term that mixes two.
    """

    def __init__(self, sites: Sequence[BusPrices], correlation: Array, age: int) -> None:
        """The scores will be those of `age` steps before the present one."""
        market = sites[0].market
        germ, self._steps = market.case.germ, market.case.steps
        delta = np.stack([each.delta / each.spread for each in sites])
        used = np.abs(delta).max(axis=(0, 1, 2))
        terms = [k for k, term in enumerate(germ.terms) if len(term) == 1 and used[k - 1]]
        self._variable = [next(iter(germ.terms[k])) for k in terms]
        by_term = np.moveaxis(delta[..., np.array(terms) - 1], 3, 0).astype(np.float32)
        padded = np.pad(by_term, [(0, 0)] * 3 + [(0, self._steps)])
        self._delta = np.ascontiguousarray(padded).reshape(len(terms), len(sites), -1)
        """[term, site, day · 2T] Each day is followed by one of zeros."""
        raw = germ_at(market, _SCORES[:, None].repeat(len(germ.variables), axis=1))
        lags = min(age, self._steps) + np.arange(1, self._steps)
        pairs = zip(germ.evaluate(raw, terms), correlation[self._variable], strict=True)
        self._mean = np.array([_later_means(psi, rho**lags) for psi, rho in pairs], np.float32)
        """[term, score, j]"""
        self._rise = np.diff(self._mean, axis=1)

    def expected(self, steps: Array, score: Array) -> Array:
        """[site, ..., step ahead] In spreads, and 0 past midnight.

        The present steps [...] are counted through all days, and `score` is [..., variable].
        """
        position = (score.clip(-_WIDEST, _WIDEST - 1e-9) + _WIDEST) / _SPACING
        node = position.astype(np.intp)
        beyond = (position - node).astype(np.float32)
        windows = sliding_window_view(self._delta, self._steps - 1, axis=2)
        following = steps + steps // self._steps * self._steps + 1
        expected = np.zeros((windows.shape[1], *steps.shape, self._steps - 1), np.float32)
        for term, variable in enumerate(self._variable):
            mean = self._rise[term].take(node[..., variable], axis=0)
            mean *= beyond[..., variable, None]
            mean += self._mean[term].take(node[..., variable], axis=0)
            for of_site, window in zip(expected, windows[term], strict=True):
                of_site += window[following] * mean
        return expected


def _later_means(psi: Array, kept_later: Array) -> Array:
    """A polynomial's values at `_SCORES` -> its mean [score, j], where ρ^j [j] is kept."""

    def mean(kept: float) -> Array:
        noise = max(np.sqrt(1 - kept**2) / _SPACING, 1e-3)
        kernel = np.exp(-0.5 * (np.arange(-round(6 * noise), round(6 * noise) + 1) / noise) ** 2)
        smooth = np.convolve(np.pad(psi, len(kernel) // 2, "edge"), kernel / kernel.sum(), "valid")
        return np.interp(kept * _SCORES, _SCORES, smooth)

    # The true mean is 0, and with no correlation the forecast should say exactly that.
    return (np.array([mean(kept) for kept in kept_later]) - mean(0)).T


class UpdatedForecast:
    """The scores, and the later prices that they imply. Both are as late as the price is shown,
    since they would give it away."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes) -> None:
        self._spec, self._episodes, self._block = spec, episodes, range(0)
        self._entries = spec.layout["score"], spec.layout["expected"]

    def show(self, entries: Array, step: int) -> None:
        if step < self._spec.price_delay:
            return
        if step not in self._block:
            self._work_out(step)
        place, (score, expected) = step - self._block.start, self._entries
        entries.T[..., score], entries.T[..., expected] = (
            self._score[place],
            self._expected[:, place],
        )

    def _work_out(self, first: int) -> None:
        spec, steps = self._spec, self._episodes.steps
        steps = steps[first : first + steps_at_once(steps.size)]
        self._block = range(first, first + len(steps))
        self._score = self._scores[first - spec.price_delay :][: len(steps)]
        expected = spec.outlook.expected(steps, self._score)
        self._expected = spec.per_agent(expected.clip(-BOUND, BOUND, out=expected), axis=0)

    @cached_property
    def _scores(self) -> Array:
        """[step, episode, variable] Rounded as the germ was, so that its replay shows the same."""
        score = normal_scores(self._spec.market, self._episodes).swapaxes(0, 1)
        return score if self._episodes.score is None else score_of(level_of(score))
