"""The best response of every unknown to the rows' multipliers y [step, row, k].

At given y, the Lagrangian of `ConePrograms` falls apart into one small problem for each unknown v,
which the rows pay the price p = −Σ_r slope_r · y_r. A unit with a flat cost would jump from bound
to bound with its price. So its curvature h is raised to at least a *proximal weight* w, around a
*centre* c:

    minimise  (linear − p)·v + ½ h·v² + ½ (max(h, w) − h)·(v − c)²   within its own bounds

The response is then a smoother function of y. The added term shifts its price by the *proximal
bias*, (max(h, w) − h)·(v − c), which vanishes when the response is at the centre.

Every array here is [..., step, unit]. Prices and values begin with k, which for a scalar is the
mean alone. A proximal weight is [step, 2]: that of the columns, and that of the rows.
"""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.solver.cones import UNBOUNDED, Columns, ConePrograms, Point
from plmp_gym.market.solver.line_search import Ray
from plmp_gym.market.solver.triangle import TINY, ResponseJacobian, best_point, dot, triangles

COLUMNS, ROWS = range(2)
"""The last axis of a proximal weight."""
LEAST_IMPORT_CURVATURE = 1e-13


class Block(ABC):
    """The unknowns of one kind. `respond` sets the last four arrays."""

    linear: FloatArray
    """[step, unit] The linear cost of the mean."""
    deviation_cost: FloatArray | None = None
    """That of every k, with 0 for the mean, if the upstream price is uncertain."""
    curvature: FloatArray
    """h"""
    weight_share: FloatArray
    """[2, unit] A unit's w for each unit of the columns' proximal weight, and of the rows'."""
    centre: FloatArray

    raised_curvature: FloatArray
    """max(h, w)"""
    net_price: FloatArray
    """p, less the linear costs, plus the proximal term's (max(h, w) − h)·c."""
    value: FloatArray
    """The best response."""
    bias: FloatArray
    """The proximal bias."""

    def take(self, steps: IntArray) -> Self:
        part = copy(self)
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray) and name != "weight_share":
                setattr(part, name, array.take(steps, axis=-2))
        return part

    def curvature_under(self, weight: FloatArray) -> FloatArray:
        """max(h, w) for this proximal weight."""
        return np.maximum(self.curvature, weight @ self.weight_share)

    def respond(self, y: FloatArray, weight: FloatArray) -> None:
        self.raised_curvature = self.curvature_under(weight)
        added = self.raised_curvature - self.curvature
        self.net_price = self.prices(y)
        self.net_price += added * self.centre
        self.net_price[0] -= self.linear
        if self.deviation_cost is not None:
            self.net_price -= self.deviation_cost
        self.value = self._best_value()
        self.bias = np.multiply(added, self.value - self.centre, out=added)

    @abstractmethod
    def prices(self, y: FloatArray) -> FloatArray:
        """p: what the rows pay each unit."""

    @abstractmethod
    def effect(self, values: FloatArray) -> FloatArray:
        """[step, row, k] What these values add to the rows."""

    @abstractmethod
    def linearise(self, curvature: FloatArray) -> FloatArray:
        """[step, row·k, row·k] How `effect` falls with y, if the units had this curvature."""

    @abstractmethod
    def change(self, price_change: FloatArray) -> FloatArray:
        """The values' change for this change of the prices, as last linearised."""

    @abstractmethod
    def ray(self, price_change: FloatArray) -> Ray:
        """The responses as the prices move on in this direction."""

    @abstractmethod
    def most_earned(self, y: FloatArray) -> FloatArray:
        """[step] The most that the columns can earn from these multipliers, costs aside."""

    @abstractmethod
    def _best_value(self) -> FloatArray:
        """The response to `net_price` under `raised_curvature`."""


class Vectors(Block):
    """The generators' P and Q, and then a copy of each row's z.

    A copy is one more unit in a triangle, an endless one: the import has no bound, and any other
    row has an upper bound of 0. The rows are then equations, z = its copy, so y has no constraints.
    """

    def __init__(self, cones: ConePrograms, start: Point) -> None:
        steps, self.rows, vectors = cones.slope.shape
        terms = start.y.shape[2]
        columns = cones.vectors.followed_by(_row_copies(cones))
        gamma = np.hstack([np.full((steps, vectors), cones.column_gamma), cones.row_gamma])
        self.linear = columns.linear
        self.curvature = columns.curvature.repeat([1, terms - 1], axis=0)
        self.triangle = triangles(columns.low, columns.high, gamma)
        if (deviation_cost := cones.deviation_cost()) is not None:
            self.deviation_cost = np.zeros(self.curvature.shape)
            self.deviation_cost[..., :vectors] = deviation_cost.transpose(2, 0, 1)

        self.weight_share = np.zeros((2, vectors + self.rows))
        self.weight_share[COLUMNS, :vectors] = 1 / cones.typical_range
        self.weight_share[ROWS, vectors + 1 :] = 1  # The import's copy has no bound to jump to.
        self.slope = np.empty((self.rows, steps, vectors + self.rows))
        """[row, step, unit]"""
        self.slope[..., :vectors] = cones.slope.swapaxes(0, 1)
        self.slope[..., vectors:] = -np.eye(self.rows)[:, None]
        centre = np.concatenate([start.x, cones.values(start)], axis=1)
        self.centre = centre.transpose(2, 0, 1).copy()

    @property
    def x(self) -> FloatArray:
        """[step, vector, k] The generators' part of `value`."""
        return self.value[..., : -self.rows].transpose(1, 2, 0)

    @property
    def row_binds(self) -> BoolArray:
        """[step, row] Whether the row's copy is held down by its bound."""
        return self._side()[:, -self.rows :] < 0

    def prices(self, y: FloatArray) -> FloatArray:
        prices = np.empty(self.curvature.shape)
        np.matmul(-y.mT, self.slope.swapaxes(0, 1), out=prices.swapaxes(0, 1))
        return prices

    def effect(self, values: FloatArray) -> FloatArray:
        return self.slope.swapaxes(0, 1) @ values.transpose(1, 2, 0)

    def linearise(self, curvature: FloatArray) -> FloatArray:
        self._jacobian = ResponseJacobian.at(
            self.triangle,
            curvature,
            side=self._side(),
            sigma=self._sigma,
            held=np.maximum(self._price_norm - self.raised_curvature[1] * self._sigma, 0),
            direction=self.net_price[1:] / self._price_norm,
        )
        # Block (r, r′) of the result is Σ_unit slope_r · slope_r′ · the unit's Jacobian.
        rows, steps, units = self.slope.shape
        terms = len(curvature)
        jacobians = self._jacobian.matrix().reshape(-1, steps, units).transpose(1, 2, 0)
        blocks = self._slope_products.swapaxes(0, 1) @ jacobians
        blocks = blocks.reshape(steps, rows, rows, terms, terms)
        return blocks.swapaxes(2, 3).reshape(steps, rows * terms, -1)

    def change(self, price_change: FloatArray) -> FloatArray:
        return self._jacobian.times(price_change)

    def ray(self, price_change: FloatArray) -> Ray:
        # After t times the change, the deviation's price has the norm √(a·(t − t_0)² + b).
        price = self.net_price[1:]
        direction = price_change[1:]
        a = dot(direction, direction) + TINY
        t_0 = -dot(price, direction) / a
        closest = price + t_0 * direction
        b = dot(closest, closest) + TINY
        of_prices = [self.net_price[0], price_change[0], a, t_0, b]
        return _VectorRay(np.concatenate([self.triangle, self.raised_curvature[:2], of_prices]))

    def most_earned(self, y: FloatArray) -> FloatArray:
        # A linear function is largest at one of the triangle's corners.
        prices = self.prices(y)[..., : -self.rows]
        low, high, _, apex = self.triangle[..., : -self.rows]
        at_middle = (high + low) / 2 * prices[0]
        more_at_apex = apex * np.sqrt(dot(prices[1:], prices[1:]))
        more_at_an_end = (high - low) / 2 * np.abs(prices[0])
        return (at_middle + np.maximum(more_at_apex, more_at_an_end)).sum(axis=1)

    def _best_value(self) -> FloatArray:
        price = self.net_price
        self._price_norm = np.sqrt(dot(price[1:], price[1:]) + TINY)
        mean, sigma = best_point(self.triangle, self.raised_curvature, price[0], self._price_norm)
        self._sigma = sigma
        value = price * (sigma / self._price_norm)
        value[0] = mean
        return value

    def _side(self) -> FloatArray:
        """[step, unit] +1 where the mean is held up by a bound, and −1 where it is held down."""
        return np.sign(self.value[0] - self.net_price[0] / self.raised_curvature[0])

    @cached_property
    def _slope_products(self) -> FloatArray:
        """[row·row, step, unit]"""
        return (self.slope[:, None] * self.slope).reshape(-1, *self.slope.shape[1:])


def _row_copies(cones: ConePrograms) -> Columns:
    """The import's copy has the import's curvature. A limit's costs nothing, and is at most 0."""
    shape = cones.row_gamma.shape
    curvature = np.zeros((2, *shape))
    curvature[:, :, 0] = np.maximum(cones.import_curvature, LEAST_IMPORT_CURVATURE)[:, None]
    high = np.zeros(shape)
    high[:, 0] = UNBOUNDED
    return Columns(np.zeros(shape), curvature, np.full(shape, -UNBOUNDED), high)


class _VectorRay(Ray):
    def earnings(self, t: FloatArray) -> FloatArray:
        triangle = self.table[:4]
        curvature = self.table[4:6]
        mean_price, mean_price_change, a, t_0, b = self.table[6:]
        past_closest = t - t_0
        growth = a * past_closest  # The norm times its slope in t.
        norm = np.sqrt(growth * past_closest + b)
        mean, sigma = best_point(triangle, curvature, mean_price + t * mean_price_change, norm)
        return np.einsum("ptu->pt", mean * mean_price_change + sigma * growth / norm)


class Scalars(Block):
    """Unknowns on an interval, such as what a plant gives up."""

    def __init__(self, cones: ConePrograms, start: Point) -> None:
        steps, self.rows, _, scalars = cones.scalar_slope.shape
        columns = cones.scalars
        self.linear = columns.linear
        self.curvature = columns.curvature[:1]
        self.low = columns.low
        self.high = columns.high
        self.weight_share = np.zeros((2, scalars))
        self.weight_share[COLUMNS] = 1 / cones.typical_range
        self.slope = cones.scalar_slope.reshape(steps, -1, scalars).swapaxes(0, 1)
        """[row·k, step, unit]"""
        self.centre = start.u[None]

    def prices(self, y: FloatArray) -> FloatArray:
        return (-y.reshape(len(y), 1, -1) @ self.slope.swapaxes(0, 1)).swapaxes(0, 1)

    def effect(self, values: FloatArray) -> FloatArray:
        total = self.slope.swapaxes(0, 1) @ values[0, :, :, None]
        return total.reshape(len(total), self.rows, -1)

    def linearise(self, curvature: FloatArray) -> FloatArray:
        is_inside = (self.low < self.value) & (self.value < self.high)
        self._jacobian = is_inside / curvature
        movable = np.flatnonzero(is_inside.any(axis=(0, 1)))
        slope = self.slope.swapaxes(0, 1).take(movable, axis=2)
        return (slope * self._jacobian[0][:, None, movable]) @ slope.mT

    def change(self, price_change: FloatArray) -> FloatArray:
        return self._jacobian * price_change

    def ray(self, price_change: FloatArray) -> Ray:
        unclipped = self.net_price[0] / self.raised_curvature[0]
        rate = price_change[0] / self.raised_curvature[0]
        return _ScalarRay(np.array([self.low, self.high, unclipped, rate, price_change[0]]))

    def most_earned(self, y: FloatArray) -> FloatArray:
        price = self.prices(y)[0]
        return np.maximum(price * self.low, price * self.high).sum(axis=1)

    def _best_value(self) -> FloatArray:
        return np.minimum(np.maximum(self.net_price / self.raised_curvature, self.low), self.high)


class _ScalarRay(Ray):
    def earnings(self, t: FloatArray) -> FloatArray:
        low, high, unclipped, rate, price_change = self.table
        value = np.minimum(np.maximum(unclipped + t * rate, low), high)
        return np.vecdot(value, price_change)
