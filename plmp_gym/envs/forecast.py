"""The updated forecast: what the errors so far say about later prices, load and PV.

Given the past, a variable's later normal score is normal, with a mean m that follows the errors and
a deviation s that depends on the horizon alone. So the expectation of one of its polynomials is
that polynomial, as a function of the score, smoothed with a normal kernel of width s and read at m.
This is tabulated once. Each input follows its variables one by one, so no price or load has a term
that mixes two.

| errors | m, j steps after the score z[t] | s² |
|---|---|---|
| AR(1) | ρ^j · z[t] | 1 − ρ^2j |
| autoregressive | the prior, plus what the scores' distances from it predict | Σ_{i < j} ψ[i]² |
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.copula import germ_at
from plmp_gym.envs.scenarios import Episodes, normal_scores
from plmp_gym.market.market import Market

_WIDEST = 4.4
_SPACING = 0.02
_SCORES = np.linspace(-_WIDEST, _WIDEST, round(2 * _WIDEST / _SPACING) + 1)
_LONGEST_DELAY_DAYS = 7
NEVER = -1
"""The time of a step past the episode's end, at which every forecast is 0."""


class History(NamedTuple):
    """The errors of a batch of episodes, each [variable, step, episode]."""

    scores: FloatArray
    prior: FloatArray | None = None
    """Under the autoregression. It goes on for a day past the episode's end."""
    distances: FloatArray | None = None
    """The scores less the prior, after as many zeros as the lags and the delay reach back."""


class Forecast(ABC):
    """The expectations of some series under one model of the errors.

    Args:
        market: With the germ.
        series: [series, time, k] The coefficients of what is forecast.
        lags: [lag] The steps ahead at which it is, ascending.
        delay: The age in steps of the latest scores that are known.
    """

    first_step: int
    """The first step of an episode at which anything is known of its errors."""

    def __init__(self, market: Market, series: FloatArray, lags: IntArray, delay: int) -> None:
        self.market = market
        self.lags = lags
        self.delay = delay
        self._horizons = min(delay, _LONGEST_DELAY_DAYS * market.case.steps) + lags
        germ = market.case.germ
        used = np.flatnonzero(series.any(axis=(0, 1))).tolist()
        terms = [k for k in used if len(germ.terms[k]) == 1]
        self.variables = [next(iter(germ.terms[k])) for k in terms]
        """[term] The one on which each depends."""
        raw = germ_at(market, _SCORES[:, None].repeat(len(germ.variables), axis=1))
        self._polynomials = list(germ.evaluate(raw, terms))

        padded = np.pad(series[..., [0, *terms]], [(0, 0), (0, 1), (0, 0)]).astype(np.float32)
        self._series = len(series)
        self._coefficients = [
            {place: own.copy() for place, own in enumerate(by_series) if own.any()}
            for by_series in padded.transpose(2, 0, 1)
        ]
        """For the mean and each term, by series that has it, [time]. `NEVER` reads 0."""

    def history(self, episodes: Episodes) -> History:
        return History(normal_scores(self.market, episodes).T)

    def terms(
        self, history: History, steps: slice, count: int, latest: FloatArray | None = None
    ) -> Iterator[FloatArray]:
        """For each term, its expected polynomial [step, episode, lag] at the first `count` lags.

        `latest` [variable, step, episode] takes the place of each step's latest known scores.
        """
        for expected in self._terms(history, steps, count, latest):
            expected[: max(self.first_step - steps.start, 0)] = 0
            yield expected

    def combine(self, terms: Iterable[FloatArray], times: IntArray, row: IntArray) -> FloatArray:
        """[series, step, episode, lag] From `terms`, for the forecast times [step, row, lag].

        `row` [episode] is each episode's place among those.
        """
        totals = np.zeros((self._series, len(times), len(row), times.shape[2]), np.float32)
        for by_series, expected in zip(self._coefficients, chain([None], terms), strict=True):
            for series, coefficients in by_series.items():
                at_times = coefficients.take(times)
                if times.shape[1] > 1:
                    at_times = at_times.take(row, axis=1)
                totals[series] += at_times if expected is None else at_times * expected
        return totals

    @abstractmethod
    def next_scores(self, history: History) -> tuple[FloatArray, FloatArray]:
        """Each score's mean and deviation [variable, step, episode or 1], given those before."""

    @abstractmethod
    def _terms(
        self, history: History, steps: slice, count: int, latest: FloatArray | None
    ) -> Iterator[FloatArray]: ...


class MarkovForecast(Forecast):
    """Under AR(1) errors, where the latest scores say all."""

    def __init__(
        self,
        market: Market,
        series: FloatArray,
        lags: IntArray,
        delay: int,
        correlation: FloatArray,
    ) -> None:
        super().__init__(market, series, lags, delay)
        self.first_step = delay
        self._correlation = correlation
        self._tables = []
        """[term][score, lag]"""
        for polynomial, rho in zip(self._polynomials, correlation[self.variables], strict=True):
            by_horizon = [
                np.interp(kept * _SCORES, _SCORES, _expectation(polynomial, np.sqrt(1 - kept**2)))
                for kept in rho**self._horizons
            ]
            table = np.array(by_horizon) - _tabulated_mean(polynomial)
            self._tables.append(table.T.astype(np.float32))
        self._rises = [np.diff(table, axis=0) for table in self._tables]

    def next_scores(self, history: History) -> tuple[FloatArray, FloatArray]:
        kept = np.outer(self._correlation, np.arange(history.scores.shape[1]) > 0)[..., None]
        return kept * np.roll(history.scores, 1, axis=1), np.sqrt(1 - kept**2)

    def _terms(
        self, history: History, steps: slice, count: int, latest: FloatArray | None
    ) -> Iterator[FloatArray]:
        if latest is None:
            known = np.arange(steps.start, steps.stop) - self.delay
            latest = history.scores.take(known, axis=1, mode="clip")
        position = (latest.clip(-_WIDEST, _WIDEST - 1e-9) + _WIDEST) / _SPACING
        node = position.astype(np.intp)
        beyond = (position - node).astype(np.float32)
        for table, rises, variable in zip(self._tables, self._rises, self.variables, strict=True):
            expected = rises[:, :count].take(node[variable], axis=0)
            expected *= beyond[variable, ..., None]
            expected += table[:, :count].take(node[variable], axis=0)
            yield expected


class AutoregressiveForecast(Forecast):
    """Under the case's autoregression, from all scores that are known."""

    def __init__(self, market: Market, series: FloatArray, lags: IntArray, delay: int) -> None:
        super().__init__(market, series, lags, delay)
        # The day before is known in full one step before the episode's first score is.
        self.first_step = max(delay - 1, 0)
        model = market.case.autoregression
        longest = int(self._horizons[-1])
        self._lags_back = len(model.past)
        prediction = model.prediction(longest)
        self._next_step = prediction[:, 0]
        self._prediction = prediction[:, self._horizons - 1].astype(np.float32, order="C")
        """[variable, lag, past step]"""
        deviations = np.sqrt(np.cumsum(model.impulse_response(longest) ** 2, axis=1))
        self._innovation = deviations[:, 0]

        self._tables = []
        """[term][lag · score]"""
        for polynomial, variable in zip(self._polynomials, self.variables, strict=True):
            by_horizon = [
                _expectation(polynomial, s) for s in deviations[variable, self._horizons - 1]
            ]
            table = np.array(by_horizon) - _tabulated_mean(polynomial)
            self._tables.append(table.astype(np.float32).ravel())
        self._rises = [np.diff(table) for table in self._tables]
        self._row_starts = np.arange(len(lags), dtype=np.float32)[:, None] * len(_SCORES)

    def history(self, episodes: Episodes) -> History:
        scores = super().history(episodes).scores
        variables, length, count = scores.shape
        prior = np.zeros((variables, length + self.market.case.steps, count), np.float32)
        if episodes.prior is not None:
            prior[:, :length] = episodes.prior.T
        padding = self._lags_back + min(self.delay, length)
        distances = np.zeros((variables, padding + length, count), np.float32)
        distances[:, padding:] = scores - prior[:, :length]
        return History(scores, prior, distances)

    def next_scores(self, history: History) -> tuple[FloatArray, FloatArray]:
        assert history.prior is not None and history.distances is not None
        length = history.scores.shape[1]
        windows = sliding_window_view(history.distances, self._lags_back, axis=1)
        before = windows[:, -length - 1 : -1]
        mean = history.prior[:, :length] + np.einsum("vsep,vp->vse", before, self._next_step)
        return mean, np.broadcast_to(self._innovation[:, None, None], (*mean.shape[:2], 1))

    def _terms(
        self, history: History, steps: slice, count: int, latest: FloatArray | None
    ) -> Iterator[FloatArray]:
        assert history.prior is not None and history.distances is not None
        # Within this method the episodes come last, as they do in the history.
        windows = sliding_window_view(history.distances, self._lags_back, axis=1)
        known = windows[:, steps.start + 1 : steps.stop + 1].swapaxes(2, 3)
        later = np.arange(steps.start, steps.stop)[:, None] + self.lags[:count]
        for table, rises, variable in zip(self._tables, self._rises, self.variables, strict=True):
            prediction = self._prediction[variable, :count]
            position = prediction @ known[variable]
            position += history.prior[variable].take(later, axis=0)
            if latest is not None:
                shift = latest[variable] - history.scores[variable, steps]
                position += shift[:, None].astype(np.float32) * prediction[:, -1:]
            position *= 1 / _SPACING
            position += _WIDEST / _SPACING
            position.clip(0, len(_SCORES) - 1.001, out=position)
            node = np.floor(position)
            position -= node
            node += self._row_starts[:count]
            entry = node.astype(np.intp)
            expected = rises.take(entry, mode="wrap")
            expected *= position
            expected += table.take(entry, mode="wrap")
            yield np.ascontiguousarray(expected.swapaxes(1, 2))


def _expectation(polynomial: FloatArray, deviation: float) -> FloatArray:
    """A polynomial on the grid of scores -> its expectation, for a normal score about each."""
    width = max(deviation / _SPACING, 1e-3)
    reach = round(6 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.convolve(np.pad(polynomial, reach, "edge"), kernel / kernel.sum(), "valid")


def _tabulated_mean(polynomial: FloatArray) -> float:
    """The grid's error in the true mean of 0. Without it, knowing nothing forecasts exactly 0."""
    return float(np.interp(0, _SCORES, _expectation(polynomial, 1)))
