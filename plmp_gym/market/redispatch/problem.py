"""A batch of real-time dispatches, as quadratic programs that differ only in their vectors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import Array


@dataclass(frozen=True)
class Dispatches:
    """For each sample, in numbers of order 1:

        minimise    Σ (linear·x + ½ curvature·x²) + Σ overload · max(slope @ x − room, 0)
        subject to  supply @ x = demand,  low ≤ x ≤ high

    Unit 0 is the slack. It supplies 1, has no bounds to speak of, and moves no grid limit.
    """

    curvature: Array
    """[unit] Above 0."""
    supply: Array
    """[unit] The active power that each gives."""
    slope: Array
    """[row, unit]"""
    overload: Array
    """[row]"""
    linear: Array
    low: Array
    high: Array
    """[unit, sample] each."""
    demand: Array
    """[sample]"""
    room: Array
    """[row, sample]"""

    def rows(self, chosen: Array) -> "Dispatches":
        return replace(
            self, slope=self.slope[chosen], overload=self.overload[chosen], room=self.room[chosen]
        )

    def samples(self, chosen: Array) -> "Dispatches":
        names = "linear", "low", "high", "demand", "room"
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in names})


class Optimum(NamedTuple):
    x: Array
    """[unit, sample]"""
    multiplier: Array
    """[row, sample] From 0 to the row's `overload`."""
    energy_price: Array
    """[sample] The slope of the cost in the demand."""


def highest(slopes: Array, low: Array, high: Array) -> Array:
    """[row, ...] The most that slopes [row, item] @ x can be, for x between these [item, ...]."""
    return np.maximum(slopes, 0) @ high + np.minimum(slopes, 0) @ low
