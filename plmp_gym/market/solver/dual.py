"""The dual of a batch of `Cones`: a concave function of the rows' multipliers y alone.

At given y every unit has its own best reply. The *gap* that the replies leave in the rows is the
function's slope, and their compliance is its curvature. So the only matrix to solve has a line for
each coefficient of each row, however many units there are.
"""

from copy import copy
from typing import Self

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import spread
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.families import Family, Scalars, Vectors
from plmp_gym.market.solver.line_search import Line, search
from plmp_gym.market.solver.triangles import TINY

_GAP = 1e-10
"""The largest gap at an optimum."""
_ROUNDING = 2e-14
"""The share of the multipliers' size to which prices can be known."""
_LEAST_DAMPING = 1e-10
_NO_RISE = 1e-19
"""A smaller gain is lost in rounding, so no search can find it."""


class Dual:
    """The function at `y`. Its arrays begin with the step, and `reply` sets the last four."""

    gap: Array
    """[step, row, k]"""
    miss: Array
    """[step] The largest gap."""
    bias: Array
    """[step] The largest pull of a centre."""
    height: Array
    """[step] 1 + the largest multiplier."""

    def __init__(self, cones: Cones, start: Point) -> None:
        self.y, self.constant, self.gamma = start.y.copy(), cones.constant, cones.gamma[:, 1:]
        self.families: list[Family] = [Vectors(cones, start)]
        if start.u.size:
            self.families.append(Scalars(cones, start))
        self._least_bias = _GAP * cones.columns[1:3].min(initial=1)

    def take(self, steps: Array) -> Self:
        part = copy(self)
        for name in "y", "constant", "gamma", "gap", "miss", "bias", "height":
            setattr(part, name, getattr(self, name)[steps])
        part.families = [family.take(steps) for family in self.families]
        return part

    def reply(self, softness: Array) -> None:
        """Let every unit reply to `y`, under a softness [step, (columns, rows)]."""
        self.gap = self.constant
        for family in self.families:
            family.reply(self.y, softness)
            self.gap = self.gap + family.effect(family.value)
        self.miss, self.height = largest(self.gap), 1 + largest(self.y)
        self.bias = largest_of([family.pull for family in self.families])

    def is_optimal(self, tolerance: float = 0.0) -> Array:
        """[step] Whether the replies close the gap, and are those to the true prices."""
        unbiased = self.bias <= (_ROUNDING + tolerance) * self.height + self._least_bias
        return unbiased & (self.miss <= _GAP + tolerance * self.height)

    def point(self) -> Point:
        """The replies, and `y` with exact zeros in the rows that do not bind."""
        rows, y = self.y.shape[1], self.y.copy()
        vectors, *scalars = self.families
        y[:, 1:] *= (vectors.side[:, -rows:] < 0)[:, 1:, None]
        u = scalars[0].value[0] if scalars else np.zeros((len(y), 0))
        return Point(vectors.value[..., :-rows].transpose(1, 2, 0), u, y)

    def newton(self, target: Array, pulls: list[Array], radius: Array) -> Array:
        """The change of y that closes the gap, were each reply linear.

        Args:
            target: The softness that the change is for.
            pulls: What each family's prices gain besides, as the centres let go.
            radius: [step] About the longest change, which it reaches where no unit responds.
        """
        wanted, matrices = self.gap, [each.linearise(each.soften(target)) for each in self.families]
        for family, pull in zip(self.families, pulls, strict=False):
            wanted = wanted + family.effect(family.move(pull))
        matrix = sum(matrices[1:], np.ascontiguousarray(matrices[0]))
        diagonal = matrix.reshape(len(matrix), -1)[:, :: matrix.shape[1] + 1]
        diagonal *= 1 + 1e-14  # Rows may be parallel, and their compliance huge.
        diagonal += (self.miss / radius + _LEAST_DAMPING)[:, None]
        wanted = wanted.reshape(len(matrix), -1, 1)
        try:
            return np.linalg.solve(matrix, wanted).reshape(self.y.shape)
        except np.linalg.LinAlgError:
            return (np.linalg.pinv(matrix) @ wanted).reshape(self.y.shape)

    def length(
        self, change: Array, prices: list[Array], rise: Array, wanted: Array, rough: bool = False
    ) -> Array:
        """[step] The share of a change that gains about the most where `wanted`, and else 1.

        `prices` are each family's for the change, and `rise` [step] is change · gap.
        """
        length = np.ones(len(rise))
        if len(some := (wanted & (rise > _NO_RISE)).nonzero()[0]):
            lines: list[Line] = [
                (family.earnings, family.line(price).take(some, axis=1))
                for family, price in zip(self.families, prices, strict=True)
            ]
            length[some] = search(lines, inner(change, self.constant)[some], rise[some], rough)
        return length

    def is_infeasible(self) -> Array:
        """[step] Whether `y` proves it: its sum of the limits is broken whatever the units do."""
        y = self.in_cones()
        y[:, 0] = 0
        least = inner(y, self.constant) - sum(family.most_earned(y) for family in self.families)
        return least > 10 * _GAP * largest(y)

    def in_cones(self) -> Array:
        """The nearest multipliers to `y` that limits can have: γ·y_0 ≥ σ(y)."""
        y = self.y.copy()
        mean, length = y[:, 1:, 0], spread(y[:, 1:])
        mean = np.maximum(mean, (mean + self.gamma * length) / (1 + self.gamma**2)).clip(0)
        y[:, 1:] *= np.minimum(self.gamma * mean / (length + TINY), 1)[..., None]
        y[:, 1:, 0] = mean
        return y


def inner(first: Array, second: Array) -> Array:
    """[step, row, k] twice -> [step]"""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1))


def largest(values: Array) -> Array:
    """[step, row, k] -> [step] In size."""
    return np.maximum.reduce(np.abs(values), axis=(1, 2))


def largest_of(families: list[Array]) -> Array:
    """Each family's [k, step, unit] -> [step] In size."""
    first, *others = (np.maximum.reduce(np.abs(each), axis=(0, 2)) for each in families)
    return np.maximum(first, others[0]) if others else first
