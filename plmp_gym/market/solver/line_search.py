"""How far to go along a change Δy of the multipliers.

Along y + t·Δy the dual function is concave, with the slope

    Δy · constant − Σ_unit (the change of its price) · (its response at t).

That slope may drop all at once, where a unit with a flat cost crosses its range. So the search
first brackets the slope's zero with lengths in equal ratios, and ends with a secant step.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray

_MAX_ITERATIONS = 12
_NUMBERS_AT_ONCE = 12_000
"""So few cost little more than numpy's overhead, so a small batch tries many lengths at once."""
_MOST_TRIALS = 24
_LONGEST = 1e7
_LEVEL = 0.5
"""A slope below this share of the first is low enough."""
_NARROW = 1.5
"""A rough search ends once its bracket's ends are within this ratio."""


@dataclass(frozen=True)
class Ray(ABC):
    """Some units' responses, as their prices move on in one direction."""

    table: FloatArray
    """[quantity, step, unit] All that `earnings` needs, stacked so that one call picks steps."""

    def take(self, steps: IntArray) -> Self:
        return type(self)(self.table.take(steps, axis=1))

    @abstractmethod
    def earnings(self, t: FloatArray) -> FloatArray:
        """[trial, step] Σ price change · response, at the lengths t [trial, step, 1]."""


class _Bracket(NamedTuple):
    """Lengths [step] before and past the slope's zero, and the slopes there, relative to t = 0."""

    before: FloatArray
    slope_before: FloatArray
    past: FloatArray
    """Infinite until a slope below 0 is found."""
    slope_past: FloatArray


def search(
    rays: list[Ray], constant_slope: FloatArray, first_slope: FloatArray, *, rough: bool
) -> FloatArray:
    """[step] A length t at which the slope has fallen from `first_slope` to about 0."""
    steps = len(first_slope)
    units = sum(ray.table.shape[2] for ray in rays)
    length = np.ones(steps)
    places = np.arange(steps)  # Of the steps that are still open.
    bracket = _Bracket(np.zeros(steps), np.ones(steps), np.full(steps, np.inf), -np.ones(steps))
    for iteration in range(_MAX_ITERATIONS):
        affordable = min(_NUMBERS_AT_ONCE // (len(places) * units), _MOST_TRIALS)
        if iteration == 0:
            trials = _first_trials(max(affordable, 1), steps)
        else:
            trials = _trials_inside(bracket, max(affordable, 2))
        earnings = sum(ray.earnings(trials[..., None]) for ray in rays)
        bracket = _narrowed(bracket, trials, (constant_slope - earnings) / first_slope)

        length[places], will_do = _best_length(bracket)
        if rough:
            will_do |= bracket.past <= 1.001 * _NARROW * bracket.before
        rest = (~will_do).nonzero()[0]
        if len(rest) == 0:
            break
        places = places[rest]
        bracket = _Bracket(*(each[rest] for each in bracket))
        constant_slope = constant_slope[rest]
        first_slope = first_slope[rest]
        rays = [ray.take(rest) for ray in rays]
    return length


def _first_trials(count: int, steps: int) -> FloatArray:
    """[trial, step] Lengths in equal ratios, up to the full step."""
    ratio = _NARROW if count == _MOST_TRIALS else 2.0
    return (ratio ** np.arange(1 - count, 1))[:, None].repeat(steps, axis=1)


def _trials_inside(bracket: _Bracket, count: int) -> FloatArray:
    """[trial, step] Lengths in equal ratios. An end may be 0 or infinite, but not both."""
    span = min(8.0**count, 1e6)
    low = np.where(bracket.before > 0, bracket.before, bracket.past / span)
    high = np.where(bracket.past < np.inf, bracket.past, bracket.before * span)
    return low * (high / low) ** (np.arange(1, count + 1)[:, None] / (count + 1))


def _narrowed(bracket: _Bracket, trials: FloatArray, slopes: FloatArray) -> _Bracket:
    """Around the first slope below 0, among the bracket's ends and the trials between them."""
    lengths = np.concatenate([bracket.before[None], trials, bracket.past[None]])
    slopes = np.concatenate([bracket.slope_before[None], slopes, bracket.slope_past[None]])
    step = np.arange(lengths.shape[1])
    past = (slopes < 0).argmax(axis=0)
    before = past - 1
    return _Bracket(
        lengths[before, step], slopes[before, step], lengths[past, step], slopes[past, step]
    )


def _best_length(bracket: _Bracket) -> tuple[FloatArray, BoolArray]:
    """The best length that the bracket tells of, and whether it will do."""
    before, slope_before, past, slope_past = bracket
    is_closed = past < np.inf
    is_level = slope_before < _LEVEL
    # Where the slope has hardly begun to fall, a kink lies ahead, and a secant would overshoot it.
    is_gentle = is_closed & (slope_past > np.where(slope_before > 0.9, -0.1, -0.6))
    width = np.where(is_closed & (is_gentle | ~is_level), past - before, 0)
    secant = before + width * slope_before / (slope_before - slope_past)
    return secant, is_level | is_gentle | (before > _LONGEST)
