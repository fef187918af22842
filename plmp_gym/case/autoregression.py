"""Errors with a memory: an autoregression of each measured variable's normal score.

    z[t] = Σ_lag φ[lag] · z[t − lag] + σ · ε[t],    ε independent and standard normal

φ is fitted by least squares to the training days. Its regressors are the last three steps, which
give errors their momentum, the hours 23 to 26 before, and the mean of all steps in between, which
is the day's level. With steps of under an hour, whole hours enter as means, and so do the last
three. σ is not the residual's: it is set for a stationary variance of 1, which keeps every step's
published distribution.

In an episode, the scores are what the past predicts plus the responses to its own innovations,

    z[t] = prior[t] + Σ_{s ≤ t} ψ[t − s] · ε[s],

where ψ is the impulse response. So an episode needs only its `prior`, however long the lags are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.distributions import Variable, normal_quantiles

_RECENT_LAGS = (1, 2, 3)
_RECENT_HOURS = (1, 2, 3)
_HOURS_AROUND_A_DAY = (-2, -1, 0, 1, 2)
_FEWEST_DAYS_FOR_YESTERDAY = 21
"""Errors within a day are far from independent, so these lags need many days, not many steps."""
_FEWEST_STEPS_PER_REGRESSOR = 20
_LARGEST_ROOT_PER_HOUR = 0.999


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The fitted model of all germ variables, which are independent of each other."""

    coefficients: FloatArray
    """[variable, lag − 1] φ. It is 0 for a variable that was not measured."""
    past: FloatArray
    """[step, variable] The measured scores before day 0, as many as there are lags, the latest
    last. They are 0, the median, where nothing was measured."""
    steps: int
    """In a day."""
    note: str = ""
    """What a user must be told of the fit."""

    @classmethod
    def fit(cls, scores: FloatArray, is_measured: BoolArray, is_training: BoolArray) -> Self:
        """Fit normal scores [day, step, variable], of these variables and on these days."""
        steps = scores.shape[1]
        series = scores.reshape(-1, len(is_measured))
        is_usable = is_training.repeat(steps)
        regressors, note = _affordable_regressors(is_usable, steps)
        longest_lag = regressors.shape[1]
        rows = _complete_rows(is_usable, longest_lag)

        coefficients = np.zeros((len(is_measured), longest_lag))
        for variable in np.flatnonzero(is_measured):
            score = series[:, variable]
            # Entry i of a convolution sums the steps up to i, so it is the regressor of step i + 1.
            design = np.stack([np.convolve(score, each)[rows - 1] for each in regressors], axis=1)
            weights = np.linalg.lstsq(design, score[rows])[0]
            coefficients[variable] = _damped(weights @ regressors, steps)
        return cls(coefficients, np.zeros((longest_lag, len(is_measured))), steps, note)

    def after(self, scores: FloatArray) -> Self:
        """The same model, for a case that begins after these days [day, step, variable]."""
        return replace(self, past=self._with_past(scores)[-len(self.past) :])

    def measured_past(self, scores: FloatArray, days: IntArray) -> FloatArray:
        """[variable, lag, day] The real scores before each of these days, the latest last."""
        windows = sliding_window_view(self._with_past(scores), len(self.past), axis=0)
        return windows[days * self.steps].transpose(1, 2, 0)

    def run(self, past: FloatArray, innovations: FloatArray) -> FloatArray:
        """[variable, step, n] The scores of whole days, after a past [variable, lag, n]."""
        lags = len(self.past)
        series = np.concatenate([past, innovations], axis=1)
        for start in range(lags, series.shape[1], self.steps):
            day = series[:, start : start + self.steps]
            day[:] = self._day_prediction @ series[:, start - lags : start] + self.colouring @ day
        return series[:, lags:]

    def prediction(self, steps: int) -> FloatArray:
        """[variable, step, lag] The next scores' means, as a linear function of the past."""
        variables, lags = self.coefficients.shape
        return self._continue(np.broadcast_to(np.eye(lags), (variables, lags, lags)), steps)

    def impulse_response(self, steps: int) -> FloatArray:
        """[variable, lag] ψ, for the lags 0 to `steps`. ψ[0] is σ."""
        lags = self.coefficients.shape[1]
        explained = (self.coefficients * self.autocorrelation[:, 1 : lags + 1]).sum(axis=1)
        impulse = np.zeros((len(explained), lags, 1))
        impulse[:, -1] = 1
        to_unit_impulse = np.insert(self._continue(impulse, steps)[..., 0], 0, 1, axis=1)
        return np.sqrt(1 - explained)[:, None] * to_unit_impulse

    @cached_property
    def autocorrelation(self) -> FloatArray:
        """[variable, lag] From lag 0 to at least a day."""
        known = np.array([_yule_walker(phi) for phi in self.coefficients])
        later = self._continue(known[:, 1:, None], self.steps)[..., 0]
        return np.hstack([known, later])

    @cached_property
    def colouring(self) -> FloatArray:
        """[variable, step, step] The lower triangular L in a day's  z = prior + L ε."""
        return np.tril(self.impulse_response(self.steps)[:, _lags_between(self.steps)])

    @cached_property
    def prior_root(self) -> FloatArray:
        """[variable, step, step] The root of a day's prior's covariance, for a stationary past."""
        of_scores = self.autocorrelation[:, _lags_between(self.steps)]
        return _symmetric_root(of_scores - self.colouring @ self.colouring.swapaxes(1, 2))

    @cached_property
    def past_root(self) -> FloatArray:
        """[variable, lag, lag] The root of a stationary past's covariance."""
        return _symmetric_root(self.autocorrelation[:, _lags_between(len(self.past))])

    @cached_property
    def _day_prediction(self) -> FloatArray:
        return self.prediction(self.steps)

    def _continue(self, past: FloatArray, steps: int) -> FloatArray:
        """Run the recursion with no innovations: [variable, step, n] in and out."""
        variables, lags, columns = past.shape
        series = np.concatenate([past, np.zeros((variables, steps, columns))], axis=1)
        oldest_first = self.coefficients[:, None, ::-1].copy()
        for step in range(steps):
            series[:, lags + step] = (oldest_first @ series[:, step : step + lags])[:, 0]
        return series[:, lags:]

    def _with_past(self, scores: FloatArray) -> FloatArray:
        return np.vstack([self.past, *scores])


def _lags_between(steps: int) -> IntArray:
    step = np.arange(steps)
    return np.abs(step[:, None] - step)


def _symmetric_root(covariance: FloatArray) -> FloatArray:
    """It is unique, so a seed draws the same days everywhere."""
    variances, axes = np.linalg.eigh(covariance)
    variances[variances < 1e-10] = 0
    return axes * np.sqrt(variances)[:, None] @ axes.swapaxes(1, 2)


def empirical_scores(variable: Variable, values: FloatArray) -> FloatArray:
    """The normal scores of values, among the samples of a measured variable.

    Tied samples get the score of their mid-rank, and values between samples are interpolated.
    """
    samples, ties = np.unique(variable.parameters, return_counts=True)
    probabilities = (ties.cumsum() - ties / 2) / ties.sum()
    return np.interp(values, samples, normal_quantiles(probabilities.tolist()))


def _affordable_regressors(is_usable: BoolArray, steps: int) -> tuple[FloatArray, str]:
    """[regressor, lag − 1] The most regressors that the usable steps can carry, and a note."""
    hour = max(1, steps // 24)
    recent = sorted({*_RECENT_LAGS, *(hours * hour for hours in _RECENT_HOURS)})
    yesterday = {steps + hours * hour for hours in _HOURS_AROUND_A_DAY}
    full = _means_up_to(recent + sorted(lag for lag in yesterday if lag > recent[-1]))
    days = len(_complete_rows(is_usable, full.shape[1])) // steps
    if days >= _FEWEST_DAYS_FOR_YESTERDAY:
        return full, ""
    affordable = int(is_usable.sum()) // _FEWEST_STEPS_PER_REGRESSOR
    fewer = _means_up_to(recent[: max(1, affordable)])
    note = (
        f"only {days} training days follow another, and the lags of a day take "
        f"{_FEWEST_DAYS_FOR_YESTERDAY}. So the autoregression looks back {fewer.shape[1]} "
        f"step{'s' * (fewer.shape[1] > 1)}, and errors don't repeat from day to day. Give "
        f"{_FEWEST_DAYS_FOR_YESTERDAY + 2} training days in a row, or more."
    )
    return fewer, note


def _means_up_to(last_lags: Sequence[int]) -> FloatArray:
    """[window, lag − 1] The weights that average over adjacent windows, which end at these lags."""
    weights = np.zeros((len(last_lags), last_lags[-1]))
    for row, (start, stop) in zip(weights, pairwise([0, *last_lags]), strict=True):
        row[start:stop] = 1 / (stop - start)
    return weights


def _complete_rows(is_usable: BoolArray, lags: int) -> IntArray:
    """The steps that are usable together with all their lags."""
    unusable_before = np.insert(np.cumsum(~is_usable), 0, 0)
    step = np.arange(lags, len(is_usable))
    return step[unusable_before[step + 1] == unusable_before[step - lags]]


def _damped(coefficients: FloatArray, steps: int) -> FloatArray:
    """A stationary φ. Multiplying φ[lag] by r^lag multiplies every characteristic root by r."""
    largest = np.abs(np.roots(np.insert(-coefficients, 0, 1))).max()
    allowed = _LARGEST_ROOT_PER_HOUR ** (24 / steps)
    if largest <= allowed:
        return coefficients
    return coefficients * (allowed / largest) ** np.arange(1, len(coefficients) + 1)


def _yule_walker(coefficients: FloatArray) -> FloatArray:
    """ρ[0 … p], which solves  ρ[k] = Σ_lag φ[lag] · ρ[|k − lag|]  for k ≥ 1, with ρ[0] = 1."""
    order = len(coefficients)
    k = np.arange(1, order + 1)
    equations = np.eye(order + 1)
    for lag, phi in enumerate(coefficients, 1):
        equations[k, np.abs(k - lag)] -= phi
    return np.linalg.solve(equations, np.eye(order + 1)[0])
