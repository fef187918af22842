"""The two kinds of unknown, and how each replies to the rows' multipliers y [step, row, k].

A *softness* raises a unit's curvature, and adds the cost of leaving its *centre* to match. The
reply is then a smoother function of y, and still the true one if it is at the centre. Every array
here is [..., step, unit]. Prices and values begin with k, which is the mean alone for a scalar.
"""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.triangles import FAR, TINY, Compliance, answer, dot, triangles

_LEAST_SLACK_CURVATURE = 1e-13


class Family(ABC):
    """Unknowns of one kind. `reply` sets the last four arrays."""

    linear: Array
    """[step, unit]"""
    deviation_cost: Array | None = None
    """The linear cost of each k ≥ 1."""
    curvature: Array
    role: Array
    """[2, unit] The share that a unit takes of the columns' softness, and of the rows'."""
    centre: Array
    softened: Array
    """The curvature with the softness."""
    offered: Array
    """The prices, less the linear cost, and with the draw of the centre."""
    value: Array
    pull: Array
    """By how much the draw of the centre falsifies the prices."""

    @property
    def side(self) -> Array:
        """[step, unit] +1 where the mean is held up by a bound, and −1 where it is held down."""
        return np.sign(self.value[0] - self.offered[0] / self.softened[0])

    def take(self, steps: Array) -> Self:
        part = copy(self)
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray) and name != "role":
                setattr(part, name, array.take(steps, axis=-2))
        return part

    def soften(self, softness: Array) -> Array:
        """The curvature under a softness [step, (columns, rows)]."""
        return np.maximum(self.curvature, softness @ self.role)

    def reply(self, y: Array, softness: Array) -> None:
        self.softened = self.soften(softness)
        extra = self.softened - self.curvature
        self.offered = self.prices(y)
        self.offered += extra * self.centre
        self.offered[0] -= self.linear
        if self.deviation_cost is not None:
            self.offered -= self.deviation_cost
        self.value = self._best()
        self.pull = np.multiply(extra, self.value - self.centre, out=extra)

    @abstractmethod
    def prices(self, y: Array) -> Array:
        """What the rows pay each unit."""

    @abstractmethod
    def effect(self, values: Array) -> Array:
        """[step, row, k] What these values add to z."""

    @abstractmethod
    def linearise(self, target: Array) -> Array:
        """[step, row·k, row·k] The fall of `effect` with y, as if the curvature were `target`."""

    @abstractmethod
    def move(self, prices: Array) -> Array:
        """The values' change for this change of the prices, as last linearised."""

    @abstractmethod
    def line(self, change: Array) -> Array:
        """The table that `earnings` needs, for this change of the prices."""

    @staticmethod
    @abstractmethod
    def earnings(line: Array, t: Array) -> Array:
        """[point, step] Σ change · value, after t [point, step, 1] times the change."""

    @abstractmethod
    def most_earned(self, y: Array) -> Array:
        """[step] The most that the columns can earn from these multipliers, costs aside."""

    @abstractmethod
    def _best(self) -> Array:
        """The values that answer `offered`."""


class Vectors(Family):
    """The generators' P and Q, and then each row's own z.

    A row's z is one more unit in a triangle, an endless one: the import has no bound, and any
    other row has an upper bound of 0. The rows then only say that two values are equal.
    """

    def __init__(self, cones: Cones, start: Point) -> None:
        steps, rows, count = cones.slope.shape
        table = np.zeros((6, steps, count + rows))
        table[:5, :, :count], table[5, :, :count] = cones.columns[..., :count], cones.margin
        table[3, :, count:], table[4, :, count], table[5, :, count:] = -FAR, FAR, cones.gamma
        table[1:3, :, count] = np.maximum(cones.slack, _LEAST_SLACK_CURVATURE)[:, None]
        self.linear, self.shape = table[0], triangles(*table[3:])
        self.curvature = table[1:3].repeat([1, start.y.shape[2] - 1], axis=0)
        if cones.deviation_price is not None:
            self.deviation_cost = np.zeros(self.curvature.shape)
            self.deviation_cost[..., :count] = cones.deviation_cost().transpose(2, 0, 1)
        self.role = np.zeros((2, count + rows))
        self.role[0, :count], self.role[1, count + 1 :] = 1 / cones.size, 1
        self.slope = np.empty((rows, steps, count + rows))
        self.slope[..., :count] = cones.slope.swapaxes(0, 1)
        self.slope[..., count:] = -np.eye(rows)[:, None]
        self.centre = np.concatenate([start.x, cones.values(start)], 1).transpose(2, 0, 1).copy()

    @cached_property
    def _pairs(self) -> Array:
        """[row·row, step, unit] The products of the slopes."""
        return (self.slope[:, None] * self.slope).reshape(-1, *self.slope.shape[1:])

    def prices(self, y: Array) -> Array:
        prices = np.empty(self.curvature.shape)
        np.matmul(-y.mT, self.slope.swapaxes(0, 1), out=prices.swapaxes(0, 1))
        return prices

    def effect(self, values: Array) -> Array:
        return self.slope.swapaxes(0, 1) @ values.transpose(1, 2, 0)

    def _best(self) -> Array:
        paid = self.offered[1:]
        self._length = np.sqrt(dot(paid, paid) + TINY)
        mean, self._sigma = answer(self.shape, self.softened, self.offered[0], self._length)
        value = self.offered * (self._sigma / self._length)
        value[0] = mean
        return value

    def linearise(self, target: Array) -> Array:
        (rows, steps, count), terms = self.slope.shape, len(target)
        held = np.maximum(self._length - self.softened[1] * self._sigma, 0)
        direction = self.offered[1:] / self._length
        self._compliance = Compliance.at(
            self.shape, self.side, self._sigma, held, direction, target
        )
        each = self._compliance.matrix().reshape(-1, steps, count).transpose(1, 2, 0)
        blocks = (self._pairs.swapaxes(0, 1) @ each).reshape(steps, rows, rows, terms, terms)
        return blocks.swapaxes(2, 3).reshape(steps, rows * terms, -1)

    def move(self, prices: Array) -> Array:
        return self._compliance.move(prices)

    def line(self, change: Array) -> Array:
        # The length of the deviation's price is √(square · (t − nearest)² + rest).
        square = dot(change[1:], change[1:]) + TINY
        nearest = -dot(self.offered[1:], change[1:]) / square
        rest = self.offered[1:] + nearest * change[1:]
        own = [self.offered[0], change[0], square, nearest, dot(rest, rest) + TINY]
        return np.concatenate([self.shape, self.softened[:2], own])

    @staticmethod
    def earnings(line: Array, t: Array) -> Array:
        offered, change, square, nearest, rest = line[6:]
        past = t - nearest
        lengthening = square * past
        length = np.sqrt(lengthening * past + rest)
        mean, sigma = answer(line[:4], line[4:6], offered + t * change, length)
        return np.einsum("ptu->pt", mean * change + sigma * lengthening / length)

    def most_earned(self, y: Array) -> Array:
        columns = (..., slice(-len(self.slope)))
        prices, (low, high, _, top) = self.prices(y)[columns], self.shape[columns]
        at_apex = top * np.sqrt(dot(prices[1:], prices[1:]))
        at_base = (high - low) / 2 * np.abs(prices[0])
        return ((high + low) / 2 * prices[0] + np.maximum(at_apex, at_base)).sum(axis=1)


class Scalars(Family):
    """Unknowns on an interval, such as what a plant gives up."""

    def __init__(self, cones: Cones, start: Point) -> None:
        steps, self.rows, _, count = cones.scalar_slope.shape
        table = cones.columns[..., -count:]
        self.linear, self.curvature, self.ends = table[0], table[1:2], table[3:]
        self.role = np.outer([1 / cones.size, 0], np.ones(count))
        self.slope = cones.scalar_slope.reshape(steps, -1, count).swapaxes(0, 1)
        self.centre = start.u[None]

    def prices(self, y: Array) -> Array:
        return (-y.reshape(len(y), 1, -1) @ self.slope.swapaxes(0, 1)).swapaxes(0, 1)

    def effect(self, values: Array) -> Array:
        total = self.slope.swapaxes(0, 1) @ values[0, :, :, None]
        return total.reshape(len(total), self.rows, -1)

    def _best(self) -> Array:
        return np.minimum(np.maximum(self.offered / self.softened, self.ends[0]), self.ends[1])

    def linearise(self, target: Array) -> Array:
        self._give = ((self.ends[0] < self.value) & (self.value < self.ends[1])) / target
        free = self._give.any(axis=(0, 1)).nonzero()[0]
        slope = self.slope.swapaxes(0, 1).take(free, axis=2)
        return (slope * self._give[0][:, None, free]) @ slope.mT

    def move(self, prices: Array) -> Array:
        return self._give * prices

    def line(self, change: Array) -> Array:
        rates = [self.offered / self.softened, change / self.softened, change]
        return np.concatenate([self.ends, *rates])

    @staticmethod
    def earnings(line: Array, t: Array) -> Array:
        low, high, wish, rate, change = line
        return np.vecdot(np.minimum(np.maximum(wish + t * rate, low), high), change)

    def most_earned(self, y: Array) -> Array:
        return (self.prices(y) * self.ends).max(axis=0).sum(axis=1)
