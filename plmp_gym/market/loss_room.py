"""What envelopes keep free under AC power flow, for the losses that its linearisation leaves out.

The back-off takes the error that the germ causes, and a *reserve* takes any rest. At each limit,
the sites' common share a of their rated power then solves

    reserve + slope·a + curvature·a² = headroom.

Power that relieves a limit causes losses too, and harms it once those outweigh the relief. Up to
there a site is free, whatever the headroom.
"""

from typing import NamedTuple, Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.network.curvature import ErrorBound
from plmp_gym.market.network.limits import ROUNDING

_NO_ERROR = 1e-12
"""The sweeps of the tree leave less than this where a site does not move a limit."""


class LossRoom(NamedTuple):
    """For each entry of `NearLimits`."""

    table: FloatArray
    """[entry, 3] The reserve, the slope and the curvature, for one look-up."""
    free_share: FloatArray
    """[site, (charge, discharge), entry] 0 in the direction that harms the limit at once."""

    @classmethod
    def of(cls, errors: list[ErrorBound], charged: FloatArray, back_off: FloatArray) -> Self:
        """From the entries' errors, in chunks, and their back-off [entry].

        `charged` [entry, site] is the linearised change of z by charging at rated power.
        """
        error = ErrorBound(*map(np.concatenate, zip(*errors, strict=True)))
        reserve = np.maximum(error.by_germ - back_off, 0)
        slope = (np.abs(charged) + error.linear).sum(axis=1).clip(_NO_ERROR)
        curvature = error.quadratic.sum(axis=1)

        # A site is free until its losses pass its relief and its part of the unused back-off.
        spare = np.maximum(back_off - error.by_germ, ROUNDING)[:, None] / charged.shape[1]
        moved = np.stack([charged, -charged])
        linear = moved + error.linear
        quadratic = error.quadratic.clip(_NO_ERROR)
        root = (np.sqrt(linear**2 + 4 * quadratic * spare) - linear) / (2 * quadratic)
        free_share = np.where(moved > 0, 0, root).transpose(2, 0, 1)
        return cls(np.column_stack([reserve, slope, curvature]), free_share.copy())

    def share(self, entries: IntArray, headroom: FloatArray) -> FloatArray:
        """[entry] The root a, in the form that also holds with no curvature."""
        reserve, slope, curvature = self.table.take(entries, axis=0).T
        room = np.maximum(headroom - reserve, 0)
        return 2 * room / (slope + np.sqrt(slope**2 + 4 * curvature * room))
