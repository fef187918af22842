"""Between a germ variable's raw values, its equally likely levels and its normal scores."""

from collections.abc import Iterable
from functools import cache
from statistics import NormalDist
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.market import Market

LEVELS = 2**16
"""Each germ variable is drawn from this many equally likely quantiles, so that a draw of any
distribution is one look-up."""
_CELLS_PER_UNIT = 2**15
"""A cell of scores is narrower than the narrowest level, √(2π) / LEVELS."""
_WIDEST = 4.5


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
