"""The updated forecast: what the errors so far say about the later prices and own load."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.pricing import steps_at_once
from plmp_gym.envs.scenarios import Episodes, germ_at, level_of, normal_scores, score_of
from plmp_gym.market.market import Market

if TYPE_CHECKING:
    from plmp_gym.envs.spec import EnvironmentSpec

_WIDEST = 4.4
_SPACING = 0.02
_SCORES = np.linspace(-_WIDEST, _WIDEST, round(2 * _WIDEST / _SPACING) + 1)


class ConditionalForecast:
    """E[a polynomial of a later step | normal scores z], for some series of polynomials.

    j steps later, a variable's score is ρ^j·z plus normal noise of variance 1 − ρ^2j. So the mean
    of each of its polynomials is that polynomial, as a function of the score, smoothed by the
    noise and read at ρ^j·z. It is tabulated over z and j. Each input follows its variables one by
    one, so no series has a term that mixes two.

    Args:
        series: Each has coefficients [day, step, k].
        correlation: [variable] ρ
        age: The scores will be those of so many steps before the present one.
        first: The forecast begins so many steps after the present one.
    """

    def __init__(
        self,
        market: Market,
        series: Sequence[FloatArray],
        correlation: FloatArray,
        age: int,
        first: int,
    ) -> None:
        germ = market.case.germ
        self._steps = market.case.steps
        self._first = first
        coefficients = np.stack(series)
        is_used = coefficients.any(axis=(0, 1, 2))
        terms = [k for k, term in enumerate(germ.terms) if len(term) == 1 and is_used[k]]
        self._variable = [next(iter(germ.terms[k])) for k in terms]

        # Each day is followed by one of zeros, so that a window past its end reads 0.
        by_term = np.moveaxis(coefficients[..., [0, *terms]], 3, 0).astype(np.float32)
        padded = np.pad(by_term, [(0, 0)] * 3 + [(0, self._steps)])
        self._padded = np.ascontiguousarray(padded).reshape(len(by_term), len(series), -1)
        """[the mean and each term, series, day · 2T]"""
        self._has_mean = by_term[0].any(axis=(1, 2))

        raw = germ_at(market, _SCORES[:, None].repeat(len(germ.variables), axis=1))
        lags = min(age, self._steps) + np.arange(first, self._steps)
        pairs = zip(germ.evaluate(raw, terms), correlation[self._variable], strict=True)
        self._mean = [_later_means(psi, rho**lags).astype(np.float32) for psi, rho in pairs]
        """[term][score, j]"""
        self._rise = [np.diff(mean, axis=0) for mean in self._mean]

    @classmethod
    def of(cls, spec: EnvironmentSpec) -> ConditionalForecast:
        """Its series are each site's delta price, then each kind's own load, as they are shown."""
        zero_mean = [(0, 0), (0, 0), (1, 0)]
        series = [np.pad(each.delta / each.scale, zero_mean) for each in spec.sites]
        series += [each.own_load for each in spec.kinds if each.own_load is not None]
        first = 0 if spec.layout.delay else 1
        return cls(spec.market, series, spec.prosumers[0].correlation, spec.price_delay, first)

    def expected(self, steps: IntArray, score: FloatArray) -> FloatArray:
        """[series, ..., step ahead], and 0 past the day's end.

        The present steps [...] are counted through all days, and `score` is [..., variable].
        """
        position = (score.clip(-_WIDEST, _WIDEST - 1e-9) + _WIDEST) / _SPACING
        node = position.astype(np.intp)
        beyond = (position - node).astype(np.float32)
        ahead = self._steps - self._first
        means, *windows = sliding_window_view(self._padded, ahead, axis=2)
        start = steps + steps // self._steps * self._steps + self._first

        expected = np.zeros((len(means), *steps.shape, ahead), np.float32)
        for series in np.flatnonzero(self._has_mean):
            expected[series] = means[series][start]
        for term, variable in enumerate(self._variable):
            psi = self._rise[term].take(node[..., variable], axis=0)
            psi *= beyond[..., variable, None]
            psi += self._mean[term].take(node[..., variable], axis=0)
            for total, window in zip(expected, windows[term], strict=True):
                total += window[start] * psi
        return expected


def _later_means(psi: FloatArray, kept_later: FloatArray) -> FloatArray:
    """A polynomial's values at `_SCORES` -> its mean [score, j], where ρ^j [j] is kept."""

    def mean(kept: float) -> FloatArray:
        noise = max(np.sqrt(1 - kept**2) / _SPACING, 1e-3)
        reach = round(6 * noise)
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / noise) ** 2)
        smooth = np.convolve(np.pad(psi, reach, "edge"), kernel / kernel.sum(), "valid")
        return np.interp(kept * _SCORES, _SCORES, smooth)

    # The true mean is 0, and with no correlation the forecast should say exactly that.
    return (np.array([mean(kept) for kept in kept_later]) - mean(0)).T


class UpdatedForecast:
    """What `forecast="updated"` adds to the observations of a batch of episodes.

    The scores, and what they imply, are as late as the price is shown: they would give it away.
    """

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes) -> None:
        self._spec = spec
        self._episodes = episodes
        self._block = range(0)

    def show(self, entries: FloatArray, step: int) -> None:
        """Write into observations [feature, ...]."""
        layout = self._spec.layout
        has_own_load = "expected_own_load" in layout
        if step < self._spec.price_delay:
            if has_own_load:
                later = layout["expected_own_load"]
                mean = layout["mean_own_load"]
                entries[later] = entries[mean.stop - (later.stop - later.start) : mean.stop]
            return
        if step not in self._block:
            self._work_out(step)
        place = step - self._block.start
        by_agent = entries.T
        by_agent[..., layout["score"]] = self._score[place]
        by_agent[..., layout["expected"]] = self._price[:, place]
        if has_own_load:
            by_agent[..., layout["expected_own_load"]] = self._own_load[:, place]

    def _work_out(self, first: int) -> None:
        spec = self._spec
        steps = self._episodes.steps
        steps = steps[first : first + steps_at_once(steps.size)]
        self._block = range(first, first + len(steps))
        self._score = self._scores[first - spec.price_delay :][: len(steps)]
        expected = spec.conditional_forecast.expected(steps, self._score)
        expected.clip(-BOUND, BOUND, out=expected)
        self._price = spec.per_agent(expected[: len(spec.sites)], axis=0)
        if spec.own_load is not None:
            self._own_load = spec.by_kind(expected[len(spec.sites) :], axis=0)

    @cached_property
    def _scores(self) -> FloatArray:
        """[step, episode, variable] Rounded as the germ was, so that its replay shows the same."""
        score = normal_scores(self._spec.market, self._episodes).swapaxes(0, 1)
        return score if self._episodes.score is None else score_of(level_of(score))
