"""The Lagrangian dual of `ConePrograms`: a concave function of the rows' multipliers y alone.

With each unknown's best response v(y), its slopes A in the rows and its Jacobian J in its price,

    gradient = constant + Σ A·v(y)        Hessian = −Σ A·J·Aᵀ.

The gradient is the primal *residual*: how far each row's z is from its copy. The Hessian has a line
for each coefficient of each row, however many units there are. That is what makes this method fast.

A point is optimal when the residual and the proximal bias both vanish. If the program is
infeasible, y grows without end, and its direction proves that (Farkas's lemma).
"""

from copy import copy
from typing import Self

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.solution import std_of
from plmp_gym.market.solver.best_response import Block, Scalars, Vectors
from plmp_gym.market.solver.cones import ConePrograms, Point
from plmp_gym.market.solver.line_search import search
from plmp_gym.market.solver.triangle import TINY

_RESIDUAL_TOLERANCE = 1e-10
_ROUNDING = 2e-14
"""The share of the multipliers' size to which prices can be known."""
_LEAST_DAMPING = 1e-10
_NO_SLOPE = 1e-19
"""A smaller gain is lost in rounding, so no line search can find it."""


class Dual:
    """The function at `y`. Its arrays begin with the step, and `evaluate` sets the last four."""

    residual: FloatArray
    """[step, row, k] The gradient."""
    largest_residual: FloatArray
    """[step]"""
    largest_bias: FloatArray
    """[step] Of the units' proximal biases."""
    magnitude: FloatArray
    """[step] 1 + the largest multiplier."""

    def __init__(self, cones: ConePrograms, start: Point) -> None:
        self.y = start.y.copy()
        self.constant = cones.constant
        self.gamma = cones.row_gamma[:, 1:]
        self.vectors = Vectors(cones, start)
        self.scalars = Scalars(cones, start) if start.u.size else None
        self._negligible_bias = _RESIDUAL_TOLERANCE * cones.columns.curvature.min(initial=1)

    @property
    def blocks(self) -> list[Block]:
        return [self.vectors] if self.scalars is None else [self.vectors, self.scalars]

    def take(self, steps: IntArray) -> Self:
        part = copy(self)
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray):
                setattr(part, name, array[steps])
        part.vectors = self.vectors.take(steps)
        part.scalars = None if self.scalars is None else self.scalars.take(steps)
        return part

    def evaluate(self, weight: FloatArray) -> None:
        """Let every unit respond to `y`, under this proximal weight."""
        self.residual = self.constant
        for block in self.blocks:
            block.respond(self.y, weight)
            self.residual = self.residual + block.effect(block.value)
        self.largest_residual = largest(self.residual)
        self.largest_bias = largest_of_units([block.bias for block in self.blocks])
        self.magnitude = 1 + largest(self.y)

    def is_optimal(self, tolerance: float = 0.0) -> BoolArray:
        """[step] Whether the responses meet the rows, and are those to the true prices."""
        allowed_residual = _RESIDUAL_TOLERANCE + tolerance * self.magnitude
        allowed_bias = (_ROUNDING + tolerance) * self.magnitude + self._negligible_bias
        return (self.largest_residual <= allowed_residual) & (self.largest_bias <= allowed_bias)

    def is_infeasible(self) -> BoolArray:
        """[step] Whether `y` proves it: its sum of the limits is broken whatever the units do."""
        y = self.projected_y()
        y[:, 0] = 0
        least_sum = inner(y, self.constant) - sum(block.most_earned(y) for block in self.blocks)
        return least_sum > 10 * _RESIDUAL_TOLERANCE * largest(y)

    def point(self) -> Point:
        """The responses, and `y` with exact zeros in the limits that do not bind."""
        y = self.y.copy()
        y[:, 1:] *= self.vectors.row_binds[:, 1:, None]
        u = np.zeros((len(y), 0)) if self.scalars is None else self.scalars.value[0]
        return Point(self.vectors.x, u, y)

    def projected_y(self) -> FloatArray:
        """The nearest multipliers to `y` that limits can have: those with σ(y) ≤ γ·y_0."""
        y = self.y.copy()
        of_limits = y[:, 1:]
        mean = of_limits[..., 0]
        sigma = std_of(of_limits)
        on_surface = (mean + self.gamma * sigma) / (1 + self.gamma**2)
        mean = np.maximum(mean, on_surface).clip(0)
        of_limits *= np.minimum(self.gamma * mean / (sigma + TINY), 1)[..., None]
        of_limits[..., 0] = mean
        return y

    def prices(self, y: FloatArray) -> list[FloatArray]:
        """What these multipliers pay each block's units."""
        return [block.prices(y) for block in self.blocks]

    def newton_direction(
        self, weight: FloatArray, radius: FloatArray, released: list[FloatArray] | None = None
    ) -> FloatArray:
        """The change of y that removes the residual, were each response linear in its price.

        The Hessian is damped as by Levenberg and Marquardt, so it may be singular.

        Args:
            weight: The proximal weight that the change is for.
            radius: [step] About the longest change, which it reaches where no unit responds.
            released: The bias that each block's prices get back, as the centres follow.
        """
        parts = [block.linearise(block.curvature_under(weight)) for block in self.blocks]
        matrix = sum(parts[1:], np.ascontiguousarray(parts[0]))
        steps, size, _ = matrix.shape
        diagonal = matrix.reshape(steps, -1)[:, :: size + 1]
        diagonal *= 1 + 1e-14  # Rows may be parallel, and their entries huge.
        diagonal += (self.largest_residual / radius + _LEAST_DAMPING)[:, None]

        residual = self.residual
        if released is not None:
            for block, bias in zip(self.blocks, released, strict=True):
                residual = residual + block.effect(block.change(bias))
        residual = residual.reshape(steps, size, 1)
        try:
            return np.linalg.solve(matrix, residual).reshape(self.y.shape)
        except np.linalg.LinAlgError:
            return (np.linalg.pinv(matrix) @ residual).reshape(self.y.shape)

    def step_length(
        self,
        direction: FloatArray,
        price_changes: list[FloatArray],
        slope: FloatArray,
        *,
        searched: BoolArray,
        rough: bool,
    ) -> FloatArray:
        """[step] The share of a change of y that gains about the most where `searched`, else 1.

        `price_changes` are the direction's `prices`, and `slope` [step] is direction · residual.
        """
        length = np.ones(len(slope))
        steps = (searched & (slope > _NO_SLOPE)).nonzero()[0]
        if len(steps):
            changes = zip(self.blocks, price_changes, strict=True)
            rays = [block.ray(change).take(steps) for block, change in changes]
            constant_slope = inner(direction, self.constant)[steps]
            length[steps] = search(rays, constant_slope, slope[steps], rough=rough)
        return length


def inner(first: FloatArray, second: FloatArray) -> FloatArray:
    """[step] The inner product of two arrays [step, row, k]."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1))


def largest(values: FloatArray) -> FloatArray:
    """[step] The largest size in an array [step, row, k]."""
    return np.maximum.reduce(np.abs(values), axis=(1, 2))


def largest_of_units(blocks: list[FloatArray]) -> FloatArray:
    """[step] The largest size in each block's array [k, step, unit]."""
    first, *others = (np.maximum.reduce(np.abs(each), axis=(0, 2)) for each in blocks)
    return np.maximum(first, others[0]) if others else first
