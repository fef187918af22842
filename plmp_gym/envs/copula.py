"""Between a germ variable's values and its normal scores, z = Φ⁻¹(F(ξ)).

Errors persist in their scores, a Gaussian copula, so each step keeps its published distribution.
Both ways go through a table of `LEVELS` equally likely quantiles, so that a draw of any
distribution is one look-up.
"""

from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray, blocks_of
from plmp_gym.case.distributions import normal_quantiles
from plmp_gym.market.market import Market

LEVELS = 2**16
_CELLS_PER_UNIT = 2**15
"""A cell of scores is narrower than the narrowest level, √(2π) / LEVELS."""
_WIDEST_SCORE = 4.5

_distinct_by_market: WeakKeyDictionary[Market, list[tuple[FloatArray, FloatArray]]] = (
    WeakKeyDictionary()
)


def germ_quantiles(market: Market) -> FloatArray:
    """[variable, level] The middle of each of `LEVELS` equally likely bins."""

    def compute() -> FloatArray:
        middles = (np.arange(LEVELS) + 0.5) / LEVELS
        return np.stack([variable.quantile(middles) for variable in market.case.germ.variables])

    return market._derived("quantiles", compute)


def germ_at(market: Market, score: FloatArray) -> FloatArray:
    """Normal scores [..., variable] -> the raw germ that is drawn for them."""
    return germ_at_levels(market, level_of(score.T)).T


def germ_at_levels(market: Market, levels: IntArray) -> FloatArray:
    """Levels [variable, ...] -> the raw germ, of the same shape."""
    germ = np.empty(levels.shape)
    quantiles = germ_quantiles(market)
    for i in range(len(levels)):
        quantiles[i].take(levels[i], out=germ[i, ...], mode="wrap")
    return germ


def score_at(market: Market, germ: FloatArray) -> FloatArray:
    """Raw germ [..., variable] -> normal scores. Tied levels get the score of their mid-rank."""
    score = np.empty(germ.shape)
    for i, (values, scores) in enumerate(_distinct_quantiles(market)):
        score[..., i] = np.interp(germ[..., i], values, scores)
    return score


def level_of(score: FloatArray) -> IntArray:
    """⌊LEVELS · Φ(score)⌋, by two look-ups, which is several times quicker than Φ."""
    lowest_level, upper_edge = _cells()
    scores = np.ravel(score)
    levels = np.empty(len(scores), np.intp)
    for block in blocks_of(scores):
        cell = ((scores[block] + _WIDEST_SCORE) * _CELLS_PER_UNIT).astype(np.intp)
        level = levels[block]
        level[:] = lowest_level.take(cell, mode="clip")
        level += scores[block] >= upper_edge.take(level, mode="wrap")
    return levels.reshape(np.shape(score))


def score_of(level: IntArray) -> FloatArray:
    """The score of each level's middle."""
    return _middle_scores().take(level.T, mode="wrap").T


def _distinct_quantiles(market: Market) -> list[tuple[FloatArray, FloatArray]]:
    """For each variable, its distinct quantiles and their scores."""
    if market not in _distinct_by_market:
        tables = []
        for quantiles in germ_quantiles(market):
            values, first, ties = np.unique(quantiles, return_index=True, return_counts=True)
            tables.append((values, _half_level_scores()[2 * first + ties - 1]))
        _distinct_by_market[market] = tables
    return _distinct_by_market[market]


@cache
def _half_level_scores() -> FloatArray:
    """The scores of the first level's middle, its upper edge, the next one's middle, and so on."""
    probabilities = (np.arange(1, LEVELS) / (2 * LEVELS)).tolist()
    below_median = normal_quantiles(probabilities)
    return np.concatenate([below_median, [0], -below_median[::-1]])


@cache
def _middle_scores() -> FloatArray:
    return _half_level_scores()[::2].copy()


@cache
def _cells() -> tuple[IntArray, FloatArray]:
    """The lowest level [cell] that a score in the cell can have, and the upper edges [level]."""
    edges = np.append(_half_level_scores()[1::2], np.inf)
    starts = np.arange(2 * _WIDEST_SCORE * _CELLS_PER_UNIT) / _CELLS_PER_UNIT - _WIDEST_SCORE
    return np.searchsorted(edges, starts - 1e-9).astype(np.uint16), edges
