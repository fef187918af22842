"""How far to go along a line, on a concave function whose slope may drop all at once."""

from collections.abc import Callable

import numpy as np

from plmp_gym.arrays import Array

Line = tuple[Callable[[Array, Array], Array], Array]
"""A family's `earnings` and its `line`."""
_ROUNDS = 12
_NUMBERS_AT_ONCE = 12_000
"""So few cost little more than numpy's overhead, so a small batch tries many lengths at once."""
_MOST_POINTS = 24
_LONGEST = 1e7
_LEVEL = 0.5
"""A slope below this share of the first is low enough."""
_NARROW = 1.5
"""A rough search ends once its bracket's ends are within this ratio."""


def search(lines: list[Line], base: Array, rise: Array, rough: bool) -> Array:
    """[step] A length at which the slope, `base` − earnings, has fallen from `rise` to about 0."""
    length, open_ = np.ones(len(rise)), np.arange(len(rise))
    units = sum(table.shape[2] for _, table in lines)
    # The two ends of a bracket [end, (length, slope as a share of `rise`), step].
    ends = np.array([[0, 1], [np.inf, -1]])[..., None] * length
    for number in range(_ROUNDS):
        points = min(
            max(_NUMBERS_AT_ONCE // (len(open_) * units), 2 if number else 1), _MOST_POINTS
        )
        tried = np.empty((points + 2, *ends.shape[1:]))
        tried[0], tried[-1] = ends
        t = tried[1:-1, 0]
        ratio = _NARROW if points == _MOST_POINTS else 2.0
        t[:] = _between(ends, points) if number else ratio ** np.arange(1 - points, 1)[:, None]
        tried[1:-1, 1] = (base - sum(earn(table, t[..., None]) for earn, table in lines)) / rise
        past = (tried[:, 1] < 0).argmax(axis=0)
        ends = tried[[past - 1, past], :, np.arange(len(past))].swapaxes(1, 2)
        length[open_], found = _best(ends)
        if rough:
            found |= ends[1, 0] <= 1.001 * _NARROW * ends[0, 0]
        if not len(rest := (~found).nonzero()[0]):
            break
        open_, ends, base, rise = open_[rest], ends[..., rest], base[rest], rise[rest]
        lines = [(earn, table.take(rest, axis=1)) for earn, table in lines]
    return length


def _between(ends: Array, points: int) -> Array:
    """[point, step] Lengths in equal ratios. An end may be 0 or infinite, but not both."""
    (low, high), span = ends[:, 0], min(8.0**points, 1e6)
    low, high = np.where(low > 0, low, high / span), np.where(high < np.inf, high, low * span)
    return low * (high / low) ** (np.arange(1, points + 1)[:, None] / (points + 1))


def _best(ends: Array) -> tuple[Array, Array]:
    """The best length that the bracket tells of, and whether it will do."""
    (low, rising), (high, falling) = ends
    level = rising < _LEVEL
    # Where the slope has hardly begun to fall, a kink lies ahead, and a secant would overshoot it.
    gentle = (high < np.inf) & (falling > np.where(rising > 0.9, -0.1, -0.6))
    secant = np.where((high < np.inf) & (gentle | ~level), high - low, 0) * rising
    return low + secant / (rising - falling), level | gentle | (low > _LONGEST)
