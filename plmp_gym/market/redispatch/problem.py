"""A batch of real-time dispatches: quadratic programs that differ only in their vectors.

For each sample, in numbers of order 1:

    minimise    Σ_units (linear·x + ½ curvature·x²) + Σ_rows overload · max(slope @ x − headroom, 0)
    subject to  supply @ x = demand,   low ≤ x ≤ high

Unit 0 is the slack. It supplies 1, has no bounds to speak of, and moves no grid limit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Dispatches:
    """The data of the programs in this module's docstring."""

    curvature: FloatArray
    """[unit] Above 0."""
    supply: FloatArray
    """[unit] The active power that each gives: 1 for a P, and 0 for a Q."""
    slope: FloatArray
    """[row, unit]"""
    overload: FloatArray
    """[row]"""
    linear: FloatArray
    """[unit, sample]"""
    low: FloatArray
    """[unit, sample]"""
    high: FloatArray
    """[unit, sample]"""
    demand: FloatArray
    """[sample]"""
    headroom: FloatArray
    """[row, sample]"""

    def rows(self, chosen: IntArray | BoolArray) -> "Dispatches":
        return replace(
            self,
            slope=self.slope[chosen],
            overload=self.overload[chosen],
            headroom=self.headroom[chosen],
        )

    def samples(self, chosen: IntArray) -> "Dispatches":
        names = "linear", "low", "high", "demand", "headroom"
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in names})


class Optimum(NamedTuple):
    x: FloatArray
    """[unit, sample]"""
    multiplier: FloatArray
    """[row, sample] From 0 to the row's `overload`."""
    energy_price: FloatArray
    """[sample] The slope of the cost in the demand."""


def highest(slopes: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """[row, ...] The most that slopes [row, item] @ x can be, for x between these [item, ...]."""
    return np.maximum(slopes, 0) @ high + np.minimum(slopes, 0) @ low
