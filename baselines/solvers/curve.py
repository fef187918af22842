"""A price that rises with the storage's own power in any way, as under redispatch.

It is sampled at a lattice of shares of rated power. Where a limit begins to bind it jumps, and the
best trade often stops just short of that. So the largest jumps are found by bisection, and the
*knee* before each is one more share to choose from.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import Array

_PARTS = 16
"""Of the rated power, either way."""
_KNEES_EACH_WAY = 2
_BISECTIONS = 7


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
        price, rest = price_at(np.arange(rows), shares[:, None]), len(shares) // 2
        knee, knee_price = np.zeros((2, 2 * _KNEES_EACH_WAY, rows))
        knee_price += price[rest]
        for first, way in (0, 1), (_KNEES_EACH_WAY, -1):
            outward, paid = shares[rest::way], way * price[rest::way]
            slot, row, cell = _jumps(np.abs(np.diff(outward)), np.diff(paid, axis=0), jump)
            near, width = outward[cell], outward[cell + 1] - outward[cell]
            best, halfway = paid[cell, row], (paid[cell, row] + paid[cell + 1, row]) / 2
            for _ in range(_BISECTIONS if len(row) else 0):
                width = width / 2
                found = way * price_at(row, (near + width)[None])[0]
                near, best = np.where(found < halfway, [near + width, found], [near, best])
            # The margin keeps a rounded action, or a germ that was inferred, on the near side.
            knee[first + slot, row] = way * (way * (near - width / 2)).clip(0)
            knee_price[first + slot, row] = way * best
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


def lattice_of_shares(small_action: float) -> Array:
    """Even shares, and ever smaller ones down to the least that is worth resolving."""
    ladder = 3 / _PARTS * 0.7 ** np.arange(1, 25)
    ladder = ladder[(ladder > small_action) & (small_action < 1 / _PARTS)]
    outward = np.union1d(np.arange(1, _PARTS + 1) / _PARTS, ladder)
    return np.concatenate([-outward[::-1], [0], outward])


def _jumps(width: Array, rise: Array, least: float) -> tuple[Array, Array, Array]:
    """The rank, row and cell of the largest jumps among rises [cell, row]."""
    excess = rise - width[:, None] * (rise / width[:, None]).min(axis=0)
    rows = np.flatnonzero(excess.max(axis=0) > least)
    cell = np.argsort(-excess[:, rows], axis=0)[:_KNEES_EACH_WAY]
    slot, which = np.nonzero(excess[cell, rows] > least)
    return slot, rows[which], cell[slot, which]
