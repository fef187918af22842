"""Scenarios: a day from the split, and a germ for each of its steps.

An error model gives the germs. All drawn ones keep each step's published distribution.

| model | selected by | a variable's normal score |
|---|---|---|
| `IndependentErrors` | `correlation=0` | is drawn anew at each step |
| `PersistentErrors` | any other numbers | is AR(1) |
| `AutoregressiveErrors` | `correlation="autoregressive"` | follows the case's autoregression |
| `MeasuredErrors` | `errors="measured"` | is the day's real one |
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Final, Protocol

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.envs.copula import LEVELS, germ_at, germ_at_levels, germ_quantiles, score_at, score_of
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market

AUTOREGRESSIVE: Final = "autoregressive"
Correlation = float | tuple[float, ...] | str
"""AR(1) coefficients, for all variables or for each, or `AUTOREGRESSIVE`."""
_PRIOR = "_prior"
"""The option of `reset` by which a comparison passes an episode's past through wrappers."""


@dataclass(frozen=True)
class Episodes:
    """A batch of days, with all that is random in them."""

    day: IntArray
    """[episode]"""
    germ: FloatArray
    """[episode, step, variable] Raw."""
    score: FloatArray | None = None
    """[episode, step, variable] For correlated draws, the normal scores behind the germ."""
    level: IntArray | None = None
    """[episode, step, variable] For independent draws, the levels behind it."""
    prior: FloatArray | None = None
    """[episode, step, variable] Under the autoregression, the scores that the days before predict.
    None stands for a past at the median, which predicts 0."""

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, part: slice | Array) -> Episodes:
        return Episodes(
            day=self.day[part],
            germ=self.germ[part],
            score=None if self.score is None else self.score[part],
            level=None if self.level is None else self.level[part],
            prior=None if self.prior is None else self.prior[part],
        )

    @property
    def is_drawn(self) -> bool:
        """Whether the germs are neither measured nor given."""
        return self.score is not None or self.level is not None

    def parts(self, size: int) -> Iterator[Episodes]:
        """Consecutive batches of at most `size`."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def reset_options(self, index: int) -> dict[str, Any]:
        """Those with which an environment replays one episode, after the same past."""
        options = {"day": self.day[index], "germ": self.germ[index]}
        return options if self.prior is None else options | {_PRIOR: self.prior[index]}

    @cached_property
    def steps(self) -> IntArray:
        """[step, episode] Counted through all days."""
        count = self.germ.shape[1]
        return self.day * count + np.arange(count)[:, None]


def normal_scores(market: Market, episodes: Episodes) -> FloatArray:
    """[episode, step, variable] As they were drawn, or else as the germ implies."""
    if episodes.level is not None:
        return score_of(episodes.level)
    if episodes.score is not None:
        return episodes.score
    return score_at(market, episodes.germ)


class ErrorModel(Protocol):
    def episodes(self, rng: np.random.Generator, day: IntArray) -> Episodes:
        """An episode for each of these days."""


@dataclass(frozen=True)
class IndependentErrors:
    market: Market

    def episodes(self, rng: np.random.Generator, day: IntArray) -> Episodes:
        level = rng.integers(LEVELS, size=_draw_shape(self.market, day), dtype=np.uint16)
        germ = germ_at_levels(self.market, level, level.shape)
        return Episodes(day, germ.T, level=level.T)


@dataclass(frozen=True)
class PersistentErrors:
    """z[t] = ρ · z[t − 1] + √(1 − ρ²) · ε[t], from a stationary z[0]."""

    market: Market
    correlation: FloatArray
    """[variable] ρ"""

    def episodes(self, rng: np.random.Generator, day: IntArray) -> Episodes:
        correlation = self.correlation[:, None]
        score = rng.standard_normal(_draw_shape(self.market, day))
        score[:, 1:] *= np.sqrt(1 - correlation**2)[:, None]
        for before, after in pairwise(score.swapaxes(0, 1)):
            after += correlation * before
        return Episodes(day, germ_at(self.market, score.T), score.T)


@dataclass(frozen=True)
class AutoregressiveErrors:
    """Each day follows its own stationary past; see `plmp_gym.case.autoregression`."""

    market: Market

    def episodes(self, rng: np.random.Generator, day: IntArray) -> Episodes:
        model = self.market.case.autoregression
        shape = _draw_shape(self.market, day)
        prior = model.prior_root @ rng.standard_normal(shape)
        score = model.colouring @ rng.standard_normal(shape)
        score += prior
        return Episodes(day, germ_at(self.market, score.T), score.T, prior=prior.T)


@dataclass(frozen=True)
class MeasuredErrors:
    germ: FloatArray
    """[day, step, variable]"""
    prior: FloatArray | None
    """[day, step, variable] Under the autoregression, what the real past predicts."""

    def episodes(self, rng: np.random.Generator, day: IntArray) -> Episodes:
        return Episodes(day, self.germ[day], prior=None if self.prior is None else self.prior[day])


def error_model(market: Market, correlation: Correlation | None, errors: str) -> ErrorModel:
    """The model that the options `correlation` and `errors` select."""
    case = market.case
    is_autoregressive = isinstance(correlation, str)
    if errors == "measured":
        prior = None
        if is_autoregressive:
            prior = case.autoregression.measured_priors(case.measured_scores)
        return MeasuredErrors(market.measured_germ, prior)
    if is_autoregressive:
        return AutoregressiveErrors(market)
    by_variable = np.full(len(case.germ.variables), correlation, float)
    if by_variable.any():
        return PersistentErrors(market, by_variable)
    return IndependentErrors(market)


class Sampler:
    """Draws days from a split, and their germs from an error model.

    Attributes:
        split: As it was given, a name or a list of days.
        days: The days that it stands for.
    """

    def __init__(
        self,
        market: Market,
        split: str | Sequence[int],
        correlation: Correlation | None,
        errors: str = "drawn",
    ) -> None:
        self.case = market.case
        self.split = split
        self.days = market.case.split_days(split)
        self._model = error_model(market, correlation, errors)

    def draw(
        self, rng: np.random.Generator, count: int, options: Mapping[str, Any] | None = None
    ) -> Episodes:
        """Draw episodes. `reset`'s options may fix their "day" and "germ", for all or for each."""
        options = options or {}
        for name in options:
            if name not in ("day", "germ", _PRIOR):
                raise PLMPError(f"reset has no option {name!r}. It takes 'day' and 'germ'.")
        if options.get("day") is None:
            day = self._draw_days(rng, count)
        else:
            day = _for_each("day", self.case.check_days(options["day"]), (count,))
        if options.get("germ") is None:
            return self._model.episodes(rng, day)
        germ = self.case.check_germ(options["germ"]).copy()
        shape = (count, self.case.steps, len(self.case.germ.variables))
        prior = np.broadcast_to(options[_PRIOR], shape) if _PRIOR in options else None
        return Episodes(day, _for_each("germ", germ, shape), prior=prior)

    def each_day(self, rng: np.random.Generator | None = None) -> Episodes:
        """Every day of the split once."""
        return self._model.episodes(np.random.default_rng(rng), self.days)

    def _draw_days(self, rng: np.random.Generator, count: int) -> IntArray:
        if count > 1:
            return self.days[rng.integers(len(self.days), size=count)]
        # Without a size numpy draws the same number, in a third of the time.
        return self.days[[rng.integers(len(self.days))]]


def germ_range(market: Market, errors: str) -> FloatArray:
    """[(lowest, highest), variable] Of the drawn germs, and of measured ones that are played."""
    germs = germ_quantiles(market)[:, [0, -1]].T
    measurements = market.case.measurements
    if errors == "measured" and measurements is not None:
        germs = np.vstack([germs, *measurements.germ])
    return np.array([germs.min(axis=0), germs.max(axis=0)])


def _draw_shape(market: Market, day: IntArray) -> tuple[int, int, int]:
    """[variable, step, episode], the order in which a step's episodes lie side by side."""
    case = market.case
    return len(case.germ.variables), case.steps, len(day)


def _for_each(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape not in (shape, shape[1:]):
        raise PLMPError(
            f"reset's {name} has shape {values.shape}. Give one for all episodes, shaped "
            f"{shape[1:]}, or one for each, shaped {shape}."
        )
    return np.broadcast_to(values, shape)
