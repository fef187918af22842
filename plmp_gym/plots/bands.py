"""Distributions as nested bands around their mean, and the limits drawn beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from plmp_gym.arrays import Array
from plmp_gym.case.germ import Germ
from plmp_gym.market.frames import GERM_POINTS
from plmp_gym.market.quantities import magnitude
from plmp_gym.plots.style import LIMIT_LINE, NAVY

_SHADES = {0.99: "#d9e8f5", 0.9: "#a9cce8", 0.5: "#6aa7d6"}
"""By the probability that a central band holds, widest first."""
_LEVELS = [[(1 - share) / 2, (1 + share) / 2] for share in _SHADES]


@dataclass(frozen=True)
class Bands:
    """A row of distributions: one for each step of a day, or for each bus."""

    mean: Array
    """[position]"""
    std: Array
    """[position]"""
    bounds: Array
    """[band, (low, high), position]"""

    @classmethod
    def of(cls, germ: Germ, coefficients: Array, root: bool = False) -> "Bands":
        """From coefficients [position, k]. With `root`, of the square root, as for a voltage."""
        samples = coefficients @ _fixed_basis(germ)
        mean, std = coefficients[:, 0], np.linalg.norm(coefficients[:, 1:], axis=1)
        if root:
            samples = magnitude(samples)
            std = samples.std(axis=1)
            mean = magnitude(mean - std**2)
        return cls(mean, std, np.quantile(samples, _LEVELS, axis=1, method="hazen"))

    def holds(self, values: Array) -> dict[float, Array]:
        """For each band, narrowest first, whether the values [position] lie inside it."""
        slack = 1e-9 * np.abs(values)
        inside = (self.bounds[:, 0] - slack <= values) & (values <= self.bounds[:, 1] + slack)
        return dict(sorted(zip(_SHADES, inside, strict=True)))

    def draw(self, axes: Axes, edges: Array, line_pt: float = 1.2) -> dict[str, Any]:
        """Each distribution spans two of `edges` [position + 1]. Returns the legend's entries."""
        entries: dict[str, Any] = {}
        for (share, colour), (low, high) in zip(_SHADES.items(), self.bounds, strict=True):
            entries[f"{share:.0%}"] = axes.fill_between(
                edges, held(low), held(high), step="post", color=colour, linewidth=0
            )
        (mean,) = axes.step(edges, held(self.mean), where="post", color=NAVY, linewidth=line_pt)
        return {"mean": mean} | dict(reversed(entries.items()))


def held(values: Array) -> Array:
    """With the last value repeated, so that a staircase shows its last step."""
    return np.append(values, values[-1:])


def value_range(values: Array, limits: Sequence[float] = ()) -> tuple[float, float]:
    """An axis range for the values, and for those limits that are not so far as to flatten them."""
    low, high = float(np.min(values)), float(np.max(values))
    reach = np.inf if is_constant(values) else high - low
    shown = [low, high, *(limit for limit in limits if low - reach <= limit <= high + reach)]
    low, high = min(shown), max(shown)
    margin = 0.06 * (max(abs(high), 1) if is_constant(np.array(shown)) else high - low)
    return low - margin, high + margin


def is_constant(values: Array) -> bool:
    """Whether they differ by no more than a solver's tolerance."""
    return bool(np.ptp(values) <= 1e-6 * max(1, np.abs(values).max()))


def draw_limits(axes: Axes, limits: Sequence[float]) -> dict[str, Any]:
    """Draw those within the axes' range. If none is, the legend's entry gives their values."""
    low, high = axes.get_ylim()
    lines = [axes.axhline(limit, **LIMIT_LINE) for limit in limits if low <= limit <= high]
    if lines:
        return {"limit": lines[0]}
    values = ", ".join(f"{limit:.4g}".replace("-", "−") for limit in limits)
    return {f"limits off scale: {values}": Line2D([], [], **LIMIT_LINE)} if limits else {}


@lru_cache(maxsize=4)
def _fixed_basis(germ: Germ) -> Array:
    """[k, point] On the germs of `Market.quantile`, so that a figure agrees with its table."""
    return germ.basis(germ.quasi_random(GERM_POINTS)).T
