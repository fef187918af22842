"""Scenarios: a day from the split, and a germ for each of its steps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from statistics import NormalDist
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market

LEVELS = 2**16
"""Each germ variable is drawn from this many equally likely quantiles, so that a draw of any
distribution is one look-up."""
_CELLS_PER_UNIT = 2**15
"""A cell of scores is narrower than the narrowest level, √(2π) / LEVELS."""
_WIDEST = 4.5


@dataclass(frozen=True)
class Episodes:
    day: Array
    """[episode]"""
    germ: Array
    """[episode, step, variable] Raw."""
    score: Array | None = None
    """[episode, step, variable] For persistent draws, the AR(1) normal scores behind the germ."""
    level: Array | None = None
    """[episode, step, variable] For independent draws, the levels behind it."""

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, part: slice | Array) -> "Episodes":
        behind = (None if each is None else each[part] for each in (self.score, self.level))
        return Episodes(self.day[part], self.germ[part], *behind)

    @property
    def is_drawn(self) -> bool:
        """Whether the germs are neither measured nor given."""
        return self.score is not None or self.level is not None

    def parts(self, size: int) -> Iterator["Episodes"]:
        return (self[start : start + size] for start in range(0, len(self), size))

    @cached_property
    def steps(self) -> Array:
        """[step, episode] Counted through all days."""
        count = self.germ.shape[1]
        return self.day * count + np.arange(count)[:, None]


def normal_scores(market: Market, episodes: Episodes) -> Array:
    """[episode, step, variable] As they were drawn, or else as the germ implies."""
    if episodes.level is not None:
        return score_of(episodes.level)
    return score_at(market, episodes.germ) if episodes.score is None else episodes.score


class Sampler:
    """Germs are independent draws, persistent draws, or each day's measurements."""

    def __init__(
        self, market: Market, split: str | Sequence[int], correlation: Any, errors: str = "drawn"
    ) -> None:
        self.market, self.case, self.days = market, market.case, market.case.split_days(split)
        self._correlation = np.broadcast_to(correlation, len(self.case.germ.variables))
        drawn = self._persistent if self._correlation.any() else self._independent
        self._with_germs: Callable[[np.random.Generator, Array], Episodes] = (
            self._measured if errors == "measured" else drawn
        )

    def draw(self, rng: np.random.Generator, count: int, options: Any = None) -> Episodes:
        """Draw episodes. `reset`'s options may fix their "day" and "germ", for all or for each."""
        options = options or {}
        for name in options:
            if name not in ("day", "germ"):
                raise PLMPError(f"reset has no option {name!r}. It takes 'day' and 'germ'.")
        day, germ = options.get("day"), options.get("germ")
        if day is None:
            # Without a size numpy draws the same number, in a third of the time.
            days = len(self.days)
            day = self.days[rng.integers(days, size=count) if count > 1 else [rng.integers(days)]]
        else:
            day = _for_each("day", self.case.check_days(day), (count,))
        if germ is None:
            return self._with_germs(rng, day)
        shape = count, self.case.steps, len(self._correlation)
        return Episodes(day, _for_each("germ", self.case.check_germ(germ).copy(), shape))

    def each_day(self, rng: np.random.Generator | None = None) -> Episodes:
        """Every day of the split once."""
        return self._with_germs(np.random.default_rng(rng), self.days)

    def _independent(self, rng: np.random.Generator, day: Array) -> Episodes:
        level = rng.integers(LEVELS, size=self._shape(day), dtype=np.uint16)
        return Episodes(day, germ_at_levels(self.market, level, level.shape).T, level=level.T)

    def _persistent(self, rng: np.random.Generator, day: Array) -> Episodes:
        """An AR(1) Gaussian copula, which keeps each step's distribution."""
        score, correlation = rng.standard_normal(self._shape(day)), self._correlation[:, None]
        score[:, 1:] *= np.sqrt(1 - correlation**2)[:, None]
        for before, after in pairwise(score.swapaxes(0, 1)):
            after += correlation * before
        return Episodes(day, germ_at(self.market, score.T), score.T)

    def _measured(self, rng: np.random.Generator, day: Array) -> Episodes:
        assert self.case.measurements is not None
        return Episodes(day, self.case.measurements.germ[day])

    def _shape(self, day: Array) -> tuple[int, int, int]:
        return len(self._correlation), self.case.steps, len(day)


def _for_each(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape not in (shape, shape[1:]):
        raise PLMPError(
            f"reset's {name} has shape {values.shape}. Give one for all episodes, shaped "
            f"{shape[1:]}, or one for each, shaped {shape}."
        )
    return np.broadcast_to(values, shape)


def germ_quantiles(market: Market) -> Array:
    """[variable, level] The middle of each of LEVELS equally likely slices."""

    def compute() -> Array:
        middles = (np.arange(LEVELS) + 0.5) / LEVELS
        return np.stack([variable.quantile(middles) for variable in market.case.germ.variables])

    return market._derived("quantiles", compute)


def germ_range(market: Market, errors: str) -> Array:
    """[(lowest, highest), variable] Of all germs that are drawn, and of the measured ones if they
    are played."""
    germs, measurements = germ_quantiles(market)[:, [0, -1]].T, market.case.measurements
    if errors == "measured" and measurements is not None:
        germs = np.vstack([germs, *measurements.germ])
    return np.array([germs.min(axis=0), germs.max(axis=0)])


def germ_at(market: Market, score: Array) -> Array:
    """Normal scores [..., variable] -> the raw germ that is drawn for them."""
    return germ_at_levels(market, map(level_of, score.T), score.T.shape).T


def germ_at_levels(market: Market, levels: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """Each variable's levels -> the raw germ, of this shape [variable, ...]."""
    germ = np.empty(shape)
    for i, (quantiles, level) in enumerate(zip(germ_quantiles(market), levels, strict=True)):
        quantiles.take(level, out=germ[i, ...], mode="wrap")
    return germ


def score_at(market: Market, germ: Array) -> Array:
    """Raw germ [..., variable] -> normal scores. Levels of equal value share their middle one's."""
    score = np.empty(germ.shape)
    for i, (values, scores) in enumerate(_distinct_levels(market)):
        score[..., i] = np.interp(germ[..., i], values, scores)
    return score


def level_of(score: Array) -> Array:
    """⌊LEVELS · Φ(score)⌋, by two look-ups, which is several times quicker than Φ."""
    cell = ((score + _WIDEST) * _CELLS_PER_UNIT).astype(np.intp)
    lowest, upper_edge = _cells()
    level = lowest.take(cell, mode="clip").astype(np.intp)
    level += score >= upper_edge.take(level, mode="wrap")
    return level


def score_of(level: Array) -> Array:
    """That of each level's middle."""
    return _half_levels()[::2][level]


def _distinct_levels(market: Market) -> list[tuple[Array, Array]]:
    """For each variable, its distinct quantiles and their scores."""
    if market not in _DISTINCT:
        found = (np.unique(each, True, False, True) for each in germ_quantiles(market))
        _DISTINCT[market] = [(each, _half_levels()[2 * at + n - 1]) for each, at, n in found]
    return _DISTINCT[market]


_DISTINCT: WeakKeyDictionary[Market, list[tuple[Array, Array]]] = WeakKeyDictionary()


@cache
def _half_levels() -> Array:
    """The scores of the first level's middle, its upper edge, the next one's middle, and so on."""
    chances = (np.arange(1, LEVELS) / (2 * LEVELS)).tolist()
    below = np.array(list(map(NormalDist().inv_cdf, chances)))
    return np.concatenate([below, [0], -below[::-1]])


@cache
def _cells() -> tuple[Array, Array]:
    """The lowest level [cell] that a score in the cell can have, and the upper edges [level]."""
    edges = np.append(_half_levels()[1::2], np.inf)
    starts = np.arange(2 * _WIDEST * _CELLS_PER_UNIT) / _CELLS_PER_UNIT - _WIDEST
    return np.searchsorted(edges, starts - 1e-9).astype(np.uint16), edges
