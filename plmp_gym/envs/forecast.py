"""The updated forecast: what the errors so far say about the later prices and own load.

Given the past, a variable's later normal score is normal, with a mean m that follows the errors and
a deviation s that depends on the horizon alone. So the expectation of one of its polynomials is
that polynomial, as a function of the score, smoothed with a normal kernel of width s and read at m.
This is tabulated once. Each input follows its variables one by one, so no price or load has a term
that mixes two.

| errors | m, j steps after the score z[t] | s² |
|---|---|---|
| AR(1) | ρ^j · z[t] | 1 − ρ^2j |
| autoregressive | prior[t + j] + Σ_{u ≤ t} ψ[t + j − u] · ε[u] | Σ_{i < j} ψ[i]² |
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.copula import germ_at, level_of, score_of
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.pricing import steps_at_once
from plmp_gym.envs.scenarios import Episodes, normal_scores

if TYPE_CHECKING:
    from plmp_gym.envs.spec import EnvironmentSpec

_WIDEST = 4.4
_SPACING = 0.02
_SCORES = np.linspace(-_WIDEST, _WIDEST, round(2 * _WIDEST / _SPACING) + 1)

ForecastAt = Callable[[slice], FloatArray]
"""Steps of the day -> the forecast at each, [series, step, episode, step ahead]. It is 0 past the
day's end, and entries that lie there for all these steps may be left out. It is no closure,
since an environment must pickle in mid-episode."""


class ConditionalForecast(Protocol):
    """The expectations of `ForecastSeries` under one model of the errors."""

    first_step: int
    """The first step of a day at which anything is known of its errors."""

    def along(self, episodes: Episodes, scores: FloatArray) -> ForecastAt:
        """The forecasts in these episodes, whose normal scores are [step, episode, variable]."""


def conditional_forecast(spec: EnvironmentSpec) -> ConditionalForecast:
    """The forecast that an environment shows."""
    series = ForecastSeries(spec)
    if spec.options.is_autoregressive:
        return AutoregressiveForecast(series, spec.price_delay)
    return MarkovForecast(series, spec.prosumers[0].correlation, spec.price_delay)


class ForecastSeries:
    """What is forecast: each site's delta price, then each kind's own load, as they are shown.

    Attributes:
        first: The forecast begins so many steps after the present one.
        variables: [term] The variable of each polynomial that the series use.
        polynomials: [term][score] Their values on the grid of scores.
    """

    def __init__(self, spec: EnvironmentSpec) -> None:
        self.market = spec.market
        self.steps = spec.steps
        self.first = 0 if spec.layout.delay else 1
        zero_mean = [(0, 0), (0, 0), (1, 0)]
        series = [np.pad(each.delta / each.scale, zero_mean) for each in spec.sites]
        series += [each.own_load for each in spec.kinds if each.own_load is not None]
        coefficients = np.stack(series)

        germ = spec.market.case.germ
        used = np.flatnonzero(coefficients.any(axis=(0, 1, 2))).tolist()
        terms = [k for k in used if len(germ.terms[k]) == 1]
        self.variables = [next(iter(germ.terms[k])) for k in terms]
        raw = germ_at(spec.market, _SCORES[:, None].repeat(len(germ.variables), axis=1))
        self.polynomials = list(germ.evaluate(raw, terms))

        # Each day is followed by one of zeros, so that a window past its end reads 0.
        by_term = np.moveaxis(coefficients[..., [0, *terms]], 3, 0).astype(np.float32)
        padded = np.pad(by_term, [(0, 0)] * 3 + [(0, self.steps)])
        self._padded = np.ascontiguousarray(padded).reshape(len(by_term), len(series), -1)
        """[the mean and each term, series, day · 2T]"""
        self._has_mean = by_term[0].any(axis=(1, 2))

    def combine(self, steps: IntArray, expected: Iterable[FloatArray], ahead: int) -> FloatArray:
        """[series, ..., step ahead], from each term's expected polynomial [..., step ahead].

        The present steps [...] are counted through all days.
        """
        means, *windows = sliding_window_view(self._padded, ahead, axis=2)
        start = steps + steps // self.steps * self.steps + self.first
        totals = np.zeros((len(means), *steps.shape, ahead), np.float32)
        for series in np.flatnonzero(self._has_mean):
            totals[series] = means[series][start]
        for by_series, polynomial in zip(windows, expected, strict=True):
            for total, window in zip(totals, by_series, strict=True):
                total += window[start] * polynomial
        return totals


class MarkovForecast:
    """Under AR(1) errors, where the latest scores say all. They are `delay` steps old."""

    def __init__(self, series: ForecastSeries, correlation: FloatArray, delay: int) -> None:
        self.first_step = delay
        self._series = series
        horizons = min(delay, series.steps) + np.arange(series.first, series.steps)
        self._tables = []
        """[term][score, step ahead]"""
        for polynomial, rho in zip(series.polynomials, correlation[series.variables], strict=True):
            by_horizon = [
                np.interp(kept * _SCORES, _SCORES, _expectation(polynomial, np.sqrt(1 - kept**2)))
                for kept in rho**horizons
            ]
            table = np.array(by_horizon) - _tabulated_mean(polynomial)
            self._tables.append(table.T.astype(np.float32))
        self._rises = [np.diff(table, axis=0) for table in self._tables]

    def along(self, episodes: Episodes, scores: FloatArray) -> ForecastAt:
        return partial(self._at, episodes, scores)

    def _at(self, episodes: Episodes, scores: FloatArray, block: slice) -> FloatArray:
        series = self._series
        latest = scores[block.start - self.first_step : block.stop - self.first_step]
        ahead = series.steps - series.first
        return series.combine(episodes.steps[block], self._polynomials(latest), ahead)

    def _polynomials(self, score: FloatArray) -> Iterator[FloatArray]:
        """Scores [..., variable] -> for each term, its expectation [..., step ahead]."""
        position = (score.clip(-_WIDEST, _WIDEST - 1e-9) + _WIDEST) / _SPACING
        node = position.astype(np.intp)
        beyond = (position - node).astype(np.float32)
        for term, variable in enumerate(self._series.variables):
            expected = self._rises[term].take(node[..., variable], axis=0)
            expected *= beyond[..., variable, None]
            expected += self._tables[term].take(node[..., variable], axis=0)
            yield expected


class AutoregressiveForecast:
    """Under the case's autoregression, from all scores that are at least `delay` steps old."""

    def __init__(self, series: ForecastSeries, delay: int) -> None:
        # Yesterday is known in full one step before today's first score is.
        self.first_step = max(delay - 1, 0)
        self.series = series
        self._delay = delay
        self._model = series.market.case.autoregression
        steps = series.steps
        response = self._model.impulse_response
        horizons = np.minimum(min(delay, steps) + np.arange(series.first, steps), steps)

        deviations = np.sqrt(np.cumsum(response**2, axis=1))[:, horizons - 1]
        self._tables = []
        """[term][step ahead · score]"""
        for polynomial, variable in zip(series.polynomials, series.variables, strict=True):
            by_horizon = [_expectation(polynomial, each) for each in deviations[variable]]
            table = np.array(by_horizon) - _tabulated_mean(polynomial)
            self._tables.append(table.astype(np.float32).ravel())
        self._rises = [np.diff(table) for table in self._tables]
        self._row_starts = np.arange(len(horizons)) * len(_SCORES)

        # An innovation's effect depends on its age alone, and is 0 while it is still to come.
        ages = np.arange(steps - 1, -steps - 1, -1)[:, None]
        effects = response[:, (ages + horizons).clip(0, steps)] * (ages >= 0)
        self._effects = effects.astype(np.float32)
        """[variable, age from T − 1 down to −T, step ahead]"""

    def along(self, episodes: Episodes, scores: FloatArray) -> ForecastAt:
        return partial(self._at, episodes, self.score_means(episodes, scores))

    def _at(
        self, episodes: Episodes, score_means: Callable[[slice], FloatArray], block: slice
    ) -> FloatArray:
        return self.expected(episodes.steps[block], score_means(block))

    def score_means(self, episodes: Episodes, scores: FloatArray) -> Callable[[slice], FloatArray]:
        """Steps of the day -> m at each, [variable, step, episode, step ahead]."""
        steps = self.series.steps
        first = self.series.first
        prior: FloatArray = np.zeros(scores.shape[::-1])
        if episodes.prior is not None:
            prior = episodes.prior.transpose(2, 0, 1)
        whitened = (scores.T - prior) @ self._model.whitening.swapaxes(1, 2)
        innovations = whitened.astype(np.float32)[:, None]
        padded_prior = np.zeros((*prior.shape[:2], 2 * steps), np.float32)
        padded_prior[..., :steps] = prior
        # Both are [variable, step, ...]. The effects' steps count the innovations that are known.
        priors = sliding_window_view(padded_prior, steps, axis=2)[:, :, first:].swapaxes(1, 2)
        effects = sliding_window_view(self._effects, steps, axis=1)[:, ::-1].swapaxes(2, 3)
        return partial(self._means_at, priors, innovations, effects)

    def _means_at(
        self, priors: FloatArray, innovations: FloatArray, effects: FloatArray, block: slice
    ) -> FloatArray:
        known = slice(block.start + 1 - self._delay, block.stop + 1 - self._delay)
        most_known = known.stop - 1
        ahead = max(self.series.steps - self.series.first - block.start, 1)
        means = innovations[..., :most_known] @ effects[:, known, :most_known, :ahead]
        means += priors[:, block, :, :ahead]
        return means

    def expected(self, steps: IntArray, score_means: FloatArray) -> FloatArray:
        """[series, ..., step ahead] at steps [...], from m [variable, ..., step ahead]."""
        return self.series.combine(steps, self._polynomials(score_means), score_means.shape[-1])

    def _polynomials(self, score_means: FloatArray) -> Iterator[FloatArray]:
        row_starts = self._row_starts[: score_means.shape[-1]]
        for term, variable in enumerate(self.series.variables):
            position = score_means[variable] * (1 / _SPACING)
            position += _WIDEST / _SPACING
            position.clip(0, len(_SCORES) - 1.001, out=position)
            node = np.floor(position)
            position -= node
            entry = node.astype(np.intp)
            entry += row_starts
            expected = self._rises[term].take(entry, mode="wrap")
            expected *= position
            expected += self._tables[term].take(entry, mode="wrap")
            yield expected


def _expectation(polynomial: FloatArray, deviation: float) -> FloatArray:
    """A polynomial on the grid of scores -> its expectation, for a normal score about each."""
    width = max(deviation / _SPACING, 1e-3)
    reach = round(6 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.convolve(np.pad(polynomial, reach, "edge"), kernel / kernel.sum(), "valid")


def _tabulated_mean(polynomial: FloatArray) -> float:
    """The grid's error in the true mean of 0. Without it, knowing nothing forecasts exactly 0."""
    return float(np.interp(0, _SCORES, _expectation(polynomial, 1)))


class UpdatedForecast:
    """What `forecast="updated"` adds to the observations of a batch of episodes.

    The scores, and what they imply, are as late as the price is shown: they would give it away.
    """

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes) -> None:
        self._spec = spec
        self._scores = normal_scores(spec.market, episodes).swapaxes(0, 1)
        if episodes.score is not None:
            # Rounded as the germ was, so that its replay shows the same.
            self._scores = score_of(level_of(self._scores))
        self._forecast_at = spec.conditional_forecast.along(episodes, self._scores)
        self._first_step = spec.conditional_forecast.first_step
        self._block_size = steps_at_once(episodes.steps.size)
        self._block = slice(0, 0)

    def show(self, entries: FloatArray, step: int) -> None:
        """Write into observations [feature, ...]."""
        spec = self._spec
        layout = spec.layout
        has_own_load = "expected_own_load" in layout
        by_agent = entries.T
        if step >= spec.price_delay:
            by_agent[..., layout["score"]] = self._scores[step - spec.price_delay]
        if step < self._first_step:
            if has_own_load:
                later = layout["expected_own_load"]
                mean = layout["mean_own_load"]
                entries[later] = entries[mean.stop - (later.stop - later.start) : mean.stop]
            return
        if not self._block.start <= step < self._block.stop:
            self._work_out(slice(step, min(step + self._block_size, spec.steps)))
        place = step - self._block.start
        by_agent[..., self._price_entries] = self._price[:, place]
        if has_own_load:
            by_agent[..., self._own_load_entries] = self._own_load[:, place]

    def _work_out(self, block: slice) -> None:
        spec = self._spec
        self._block = block
        expected = self._forecast_at(block)
        expected.clip(-BOUND, BOUND, out=expected)
        ahead = expected.shape[-1]
        start = spec.layout["expected"].start
        self._price_entries = slice(start, start + ahead)
        self._price = spec.per_agent(expected[: len(spec.sites)], axis=0)
        if spec.own_load is not None:
            start = spec.layout["expected_own_load"].start
            self._own_load_entries = slice(start, start + ahead)
            self._own_load = spec.by_kind(expected[len(spec.sites) :], axis=0)
