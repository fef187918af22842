"""The clearing of some steps as `Cones`."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import IMPORT, NO_ROW, GridModel
from plmp_gym.market.solution import Solution, Widening
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.scale import TIE_CURVATURE, Scale
from plmp_gym.market.units import Pull, Units

FEASIBILITY = 1e-9
"""The largest scaled excess over a limit that counts as rounding."""
_NO_SLOPE = 1e-13
"""The sweeps leave rounding of this share where a unit has no effect at all."""


def used_terms(units: Units) -> Array:
    """The k that are not zero throughout. There is always one beside the mean."""
    return np.union1d([0, 1], units.case.demand.weights.used_terms)


class Program:
    """The steps of a grid. Methods take `at` [step], their positions in it.

    The vectors are the generators' P and Q that are not always 0. The scalars are what the plants
    give up, as the length of its coefficients. k runs over `terms`. A set of rows is [step, row]:
    IMPORT first, and NO_ROW to pad it.
    """

    may_exceed = False
    """Whether grid limits may be broken at a cost."""

    def __init__(self, units: Units, scale: Scale, grid: GridModel, pull: Pull | None) -> None:
        self.units, self.scale, self.grid, self.limits = units, scale, grid, grid.limits
        self.case, self.terms = units.case, used_terms(units)
        self.weights = self.case.demand.weights.dense(grid.steps, self.terms)
        """[step, group, k]"""
        bounds = units.bounds(grid.steps) / scale.power
        self.vectors = np.flatnonzero(bounds.any(axis=(0, 1)))
        """[vector] Its steered source."""
        self.widened = Widening()
        curvature = scale.with_ties(grid.constant)
        linear = np.zeros((len(grid.steps), units.sources.size))
        linear[:, units.sources[0]] = units.linear(grid.steps) / scale.price
        linear[:, 2 * units.generators :] *= -1
        pulled = np.zeros_like(linear)
        if pull is not None:
            pulled = pull.curvature * (scale.power / scale.price)
            linear -= pulled * pull.centre / scale.power
        self.columns = np.empty((5, len(grid.steps), len(self.vectors) + units.plants))
        """As in `Cones`, but without the import's linear cost."""
        own = self.columns[..., : len(self.vectors)]
        own[0], own[3:] = linear[:, self.vectors], bounds[..., self.vectors]
        own[1:3] = curvature[:, None, self.vectors]
        own[1] += pulled[:, self.vectors]
        self.per_scalar = np.zeros((len(grid.steps), 2, len(self.terms), 0))
        """[step, 2, k, plant] The injection of P and of Q for each unit of a plant's scalar."""
        if units.plants:
            self._set_plants(linear, pulled)

    def _set_plants(self, linear: Array, pulled: Array) -> None:
        """From the cost of each steered source's mean, and its added curvature [step, source]."""
        plants, scale, steps = self.units.plants, self.scale, len(self.grid.steps)
        available = self.units.available(self.grid.steps, self.terms)
        available = available.reshape(steps, 2, plants, len(self.terms)).transpose(0, 1, 3, 2)
        length = np.sqrt(np.einsum("tqkp,tqkp->tp", available, available))
        length *= available[:, 0, 0] > 0  # A plant that expects nothing has nothing to give up.
        self.per_scalar = np.ascontiguousarray(available)
        self.per_scalar *= (-1.0 * (length > 0) / np.where(length > 0, length, 1))[:, None, None]
        sources = self.units.sources[:, self.units.generators :]
        means, deviations = self.per_scalar[:, :, 0], self.per_scalar[:, :, 1:]
        squares = means**2, np.einsum("tqkp,tqkp->tqp", deviations, deviations)
        curvature = scale.curvature[:, sources[0]]
        curvature = curvature[0] * squares[0][:, 0] + curvature[1] * squares[1][:, 0]
        ties = TIE_CURVATURE * (scale.ties[sources] * (squares[0] + squares[1])).sum(axis=1)
        curvature = np.where(curvature > 0, curvature, np.where(length > 0, ties, 1))
        own = self.columns[..., len(self.vectors) :]
        own[0] = (linear[:, sources] * means).sum(axis=1)
        own[1:3] = curvature + (pulled[:, sources] * squares[0]).sum(axis=1)
        own[3], own[4] = 0, length / scale.power

    def cones(self, at: Array, rows: Array) -> tuple[Cones, Array]:
        """These steps with these rows, and the z that counts as 1 in each [step, row]."""
        grid, groups, scale = self.grid.take(at), self.weights.shape[1], self.scale
        slopes, limited = grid.slopes(rows), rows >= 0
        constant = slopes[..., :groups] @ self.weights[at]
        constant[..., 0] += grid.offsets(rows) - np.where(limited, self.bound(at, rows), 0)
        slope = slopes[..., groups + self.vectors]
        of_plants = slopes[..., groups + 2 * self.units.generators :]
        of_plants = of_plants.reshape(*rows.shape, 2, self.units.plants)
        scalar_slope = np.einsum("trqp,tqkp->trkp", of_plants, self.per_scalar[at])
        largest = np.abs(slopes).max(axis=2, initial=0)
        steered = np.abs(slopes[..., groups:]).max(axis=2, initial=0)
        unit = np.where(limited & (steered > _NO_SLOPE * largest), steered, 1)
        constant /= scale.power * unit[..., None]
        constant[rows == NO_ROW, 0] = -1
        slope /= unit[..., None]
        scalar_slope /= unit[..., None, None]
        columns = self.columns[:, at]
        upstream = self.case.slack.linear.ravel()[grid.steps, None] / scale.price
        columns[0] += upstream * np.hstack([slope[:, 0], scalar_slope[:, 0, 0]])
        gamma = self.limits.gamma[rows] * limited
        cones = Cones(
            constant, slope, scalar_slope, gamma, columns, self.case.gamma, scale.slack, scale.size
        )
        return cones, scale.power * unit

    def bound(self, at: Array, rows: Array) -> Array:
        """[step, row] As widened."""
        bound = np.broadcast_to(self.limits.bound[rows], (len(at), rows.shape[-1]))
        if len(self.widened) == 0:
            return bound
        width = len(self.limits.bound) + 2
        known, asked = self.widened.step * width + self.widened.row, at[:, None] * width + rows
        entry = np.minimum(np.searchsorted(known, asked), len(known) - 1)
        return bound + np.where(known[entry] == asked, self.widened.amount[entry], 0)

    def basis(self, at: Array, cones: Cones) -> Array | None:
        """[step, k, fewer k] Orthonormal. It spans every deviation that these cones can give.

        None if it would be no smaller.
        """
        groups = sorted({group for p in self.case.curtailable for group in (p.group, p.q_group)})
        count = cones.constant.shape[1] + len(groups)
        if count + 1 >= len(self.terms):
            return None
        spanning = np.concatenate([cones.constant, self.weights[at[:, None], groups]], axis=1)
        basis = np.zeros((len(at), len(self.terms), count + 1))
        basis[:, 0, 0], basis[:, 1:, 1:] = 1, np.linalg.qr(spanning[..., 1:].mT)[0]
        return basis

    def excess(self, at: Array, x: Array, u: Array) -> tuple[Array, Array]:
        """The grid's rows that may be broken [row], and by how much [step, row], in z's unit."""
        groups, power = self.weights.shape[1], self.scale.power
        # The steps come last in memory, as the bulk check wants them.
        amounts = np.zeros((self.grid.pattern.shape[2], len(self.terms), len(at)))
        amounts[:groups] = self.weights[at].transpose(1, 2, 0)
        amounts[groups + self.vectors] = x.transpose(1, 2, 0) * power
        given_up = self.per_scalar[at] * (power * u[:, None, None, : self.units.plants])
        of_plants = amounts[groups + 2 * self.units.generators :]
        of_plants.reshape(2, -1, *amounts.shape[1:])[:] = given_up.transpose(1, 3, 2, 0)
        rows, excess = self.grid.take(at).excess(amounts.transpose(2, 0, 1))
        if len(self.widened):
            excess = excess - (self.bound(at, rows) - self.limits.bound[rows])
        return rows, excess

    def directions(self, at: Array, rows: Array) -> Array:
        """[row, source] The rows' slopes in what can move, at the first of these steps."""
        slopes = self.grid.take(at[:1]).slopes(rows)[0]
        plants = np.arange(2 * self.units.generators, self.units.sources.size)
        steered = slopes[:, self.weights.shape[1] + np.concatenate([self.vectors, plants])]
        return steered * (np.abs(steered) > _NO_SLOPE * np.abs(slopes).max(axis=1)[:, None])

    def guess(self, start: Solution | None) -> tuple[Array, Point]:
        """Rows and a point to start from. Its y is in the units of `Solution.multiplier`."""
        steps, terms, power = len(self.grid.steps), len(self.terms), self.scale.power
        if start is None:
            x, u = np.zeros((steps, len(self.vectors), terms)), np.zeros((steps, self.units.plants))
            return np.full((steps, 1), IMPORT), Point(x, u, np.zeros((steps, 1, terms)))
        rows, entry = start.grid_entries(self.limits.grid_rows)
        rows = np.column_stack([np.full(steps, IMPORT), rows])
        y = np.zeros((*rows.shape, terms))
        y[rows >= 0] = start.multipliers(entry[entry >= 0], self.terms)
        x = self.units.dispatch(start, slice(None), self.terms)[:, self.vectors] / power
        u = self.columns[4, :, len(self.vectors) :] * (0 if start.share is None else start.share)
        return rows, Point(x, u, y)

    def complete(self, cones: Cones, point: Point, first: bool) -> Point:
        """A start for these cones. At `first`, the import's y is set to its marginal cost."""
        if first:
            point.y[:, 0] = cones.values(point)[:, 0] * cones.slack[np.minimum(self.terms, 1)]
        return point
