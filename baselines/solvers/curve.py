"""A price that rises with the storage's own power in any way, as under redispatch.

It is sampled at a lattice of shares of rated power. Where a limit begins to bind it jumps, and the
best trade often stops just short of that. So the nearest large jumps are found by bisection, and
the *knee* before each is one more share to choose from.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import Array

_PARTS = 16
"""Of the usable power, either way."""
_KNEES_EACH_WAY = 2
_BISECTIONS = 7
_NEAR = 50
"""In least jumps, a move of the price that still leaves a trade worth making."""


class Curve(NamedTuple):
    """Prices are per MWh."""

    shares: Array
    """[level] Ascending from −1 to 1, with 0 in the middle."""
    price: Array
    """[..., level]"""
    knee: Array
    """[..., knee] Shares, of which those that are not needed are 0."""
    knee_price: Array

    @classmethod
    def without_knees(cls, shares: Array, price: Array) -> "Curve":
        return cls(shares, price, price[..., :0], price[..., :0])

    @classmethod
    def trace(
        cls, shares: Array, price_at: Callable[[Array, Array], Array], rows: int, jump: float
    ) -> "Curve":
        """Curves [row].

        Args:
            price_at: Rows [n], and shares [alternative, n or 1] -> prices [alternative, n].
            jump: The least one worth finding.
        """
        price, rest = _sampled(shares, price_at, rows, 1e-7 * jump), len(shares) // 2
        ways = [_jumps(shares[rest::way], price[rest::way], jump) for way in (1, -1)]
        way = np.repeat([1, -1], [len(slot) for slot, *_ in ways])
        slot, row, cell = np.concatenate(ways, axis=1)
        level = rest + way * cell
        near, width = shares[level], shares[level + way] - shares[level]
        best, halfway = price[level, row], (price[level, row] + price[level + way, row]) / 2
        for _ in range(_BISECTIONS if len(row) else 0):
            width = width / 2
            found = price_at(row, (near + width)[None])[0]
            short = way * found < way * halfway
            near, best = near + width * short, np.where(short, found, best)
        knee, knee_price = np.zeros((2, 2 * _KNEES_EACH_WAY, rows))
        # The margin keeps a rounded action, or a germ that was inferred, on the near side.
        knee[2 * slot + (way < 0), row] = way * (way * (near - width / 2)).clip(0)
        knee_price[2 * slot + (way < 0), row] = best
        return cls(shares, price.T, knee.T, knee_price.T)

    def map(self, change: Callable[[Array], Array]) -> "Curve":
        """With the leading axes changed."""
        return Curve(self.shares, *map(change, self[1:]))

    def level_of(self, share: Array) -> Array:
        """The nearest level that trades at least as much."""
        rest = len(self.shares) // 2
        beyond = np.searchsorted(self.shares[rest:-1], np.abs(share) - 1e-9)
        return rest + np.where(share > 0, beyond, -beyond)

    def at(self, share: Array) -> Array:
        """A price for shares [choice, ...] that is no better than the true one."""
        level = self.level_of(share)[..., None]
        table = self.price.reshape(*[1] * (level.ndim - self.price.ndim), *self.price.shape)
        price = np.take_along_axis(table, level, -1)[..., 0]
        for knee, paid in self.knees():
            price = np.where(covers(knee, share) & (share * paid < share * price), paid, price)
        return price

    def knees(self) -> Iterator[tuple[Array, Array]]:
        """Each knee [...] with its price."""
        return zip(np.moveaxis(self.knee, -1, 0), np.moveaxis(self.knee_price, -1, 0), strict=True)


def covers(knee: Array, share: Array) -> Array:
    """Whether the share lies between rest and the knee."""
    return (share * knee > 0) & (np.abs(share) <= np.abs(knee) + 1e-9)


def lattice_of_shares(small_action: float, usable: float = 1.0) -> Array:
    """Even shares, or closer ones toward rest for a storage whose trades are small.

    Beyond the `usable` share, which fills the storage in one step, there is only the rated power.
    """
    finest, shares = max(small_action / 3, 1e-5), [1.0, usable] if usable < 1 else [1.0]
    while shares[-1] > 1e-9:
        gap = min(max(shares[-1] / 6, finest), min(usable, 1) / _PARTS)
        shares.append(shares[-1] - gap if shares[-1] > 1.5 * gap else 0)
    outward = np.array(shares[-2::-1])
    return np.concatenate([-outward[::-1], [0], outward])


def _sampled(
    shares: Array, price_at: Callable[[Array, Array], Array], rows: int, rounding: float
) -> Array:
    """[level, row] The price is piecewise linear, so a stretch is halved only while it is bent."""
    price, ends = np.empty((len(shares), rows)), np.array([0, len(shares) // 2, len(shares) - 1])
    price[ends] = price_at(np.arange(rows), shares[ends, None])
    low, high, bent = ends[:-1], ends[1:], np.ones((2, rows), bool)
    while len(low):
        middle = (low + high) // 2
        weight = (shares[middle] - shares[low]) / (shares[high] - shares[low])
        price[middle] = price[low] + weight[:, None] * (price[high] - price[low])
        row, stretch = np.nonzero(bent.T)
        if len(row):
            found = price_at(row, shares[None, middle[stretch]])[0]
            bent[stretch, row] = np.abs(found - price[middle[stretch], row]) > rounding
            price[middle[stretch], row] = found
        low, high = np.append(low, middle), np.append(middle, high)
        wide = high - low > 1
        low, high, bent = low[wide], high[wide], np.vstack([bent, bent])[wide]
    return price


def _jumps(shares: Array, price: Array, least: float) -> tuple[Array, Array, Array]:
    """The rank, row and cell of the jumps that matter most in one way's prices [level, row]."""
    width, rise = np.abs(np.diff(shares)), np.abs(np.diff(price, axis=0))
    excess = rise - width[:, None] * (rise / width[:, None]).min(axis=0)
    rows = np.flatnonzero(excess.max(axis=0) > least)
    # Nobody trades where the price has run away, although overloads add up to the largest jumps.
    moved = np.abs(price[:-1, rows] - price[0, rows]) + _NEAR * least
    weight = excess[:, rows] * (excess[:, rows] > least) / moved**2
    cell = np.argsort(-weight, axis=0)[:_KNEES_EACH_WAY]
    slot, which = np.nonzero(excess[cell, rows] > least)
    return slot, rows[which], cell[slot, which]
