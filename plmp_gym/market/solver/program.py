"""The clearing of some steps as `Cones`."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import IMPORT, NO_ROW, GridModel
from plmp_gym.market.solution import Solution, Widening
from plmp_gym.market.solver.columns import Columns
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import Pull, Units

FEASIBILITY = 1e-9
"""The largest scaled excess over a limit that counts as rounding."""
_NO_SLOPE = 1e-13
"""The sweeps leave rounding of this share where a unit has no effect at all."""
_WORTH_TURNING = 100
"""A smaller basis costs more than it saves, unless it leaves out so many coefficients."""


def used_terms(units: Units) -> Array:
    """The k that are not zero throughout. There is always one beside the mean."""
    return np.union1d([0, 1], units.case.used_terms)


class Program:
    """The steps of a grid. Methods take `at` [step], their positions in it.

    k runs over `terms`. A set of rows is [step, row]: IMPORT first, and NO_ROW to pad it.
    """

    may_exceed = False
    """Whether grid limits may be broken at a cost."""

    def __init__(self, units: Units, scale: Scale, grid: GridModel, pull: Pull | None) -> None:
        self.units, self.scale, self.grid, self.limits = units, scale, grid, grid.limits
        self.case, self.terms = units.case, used_terms(units)
        self.weights = self.case.demand.weights.dense(grid.steps, self.terms)
        """[step, group, k]"""
        self.columns = Columns(units, scale, grid.steps, self.terms, grid.constant, pull)
        self.widened = Widening()

    def cones(self, at: Array, rows: Array) -> tuple[Cones, Array]:
        """These steps with these rows, and the z that counts as 1 in each [step, row]."""
        grid, groups, scale = self.grid.take(at), self.weights.shape[1], self.scale
        slopes, limited = grid.slopes(rows), rows >= 0
        constant = slopes[..., :groups] @ self.weights[at]
        constant[..., 0] += grid.offsets(rows) - np.where(limited, self.bound(at, rows), 0)
        largest = np.abs(slopes).max(axis=2, initial=0)
        steered = np.abs(slopes[..., groups:]).max(axis=2, initial=0)
        unit = np.where(limited & (steered > _NO_SLOPE * largest), steered, 1)
        constant /= scale.power * unit[..., None]
        constant[rows == NO_ROW, 0] = -1
        slope = slopes[..., groups + self.columns.vectors] / unit[..., None]
        of_plants = slopes[..., groups + self.columns.plant_sources] / unit[..., None, None]
        scalar_slope = np.einsum(
            "trqp,tqkp->trkp", of_plants, self.columns.per_scalar[at], order="C"
        )
        columns = self.columns.table.take(at, axis=1)
        upstream = self.case.upstream_price(grid.steps, self.terms) / scale.price
        columns[0] += upstream[:, :1] * np.hstack([slope[:, 0], scalar_slope[:, 0, 0]])
        deviation_price = None
        if self.case.slack.real_time is not None:
            deviation_price = upstream * (self.terms > 0)
            of_scalars = np.einsum("tk,tkp->tp", deviation_price, scalar_slope[:, 0])
            columns[0, :, slope.shape[2] :] += of_scalars
        gamma = self.limits.gamma[rows] * limited
        cones = Cones(
            constant,
            slope,
            scalar_slope,
            gamma,
            columns,
            self.case.gamma,
            scale.slack,
            scale.size,
            deviation_price,
        )
        return cones, scale.power * unit

    def bound(self, at: Array, rows: Array) -> Array:
        """[step, row] As widened."""
        bound = np.broadcast_to(self.limits.target[rows], (len(at), rows.shape[-1]))
        if len(self.widened) == 0:
            return bound
        width = len(self.limits.bound) + 2
        known, asked = self.widened.step * width + self.widened.row, at[:, None] * width + rows
        entry = np.minimum(np.searchsorted(known, asked), len(known) - 1)
        return bound + np.where(known[entry] == asked, self.widened.amount[entry], 0)

    def basis(self, at: Array, cones: Cones) -> Array | None:
        """[step, k, fewer k] Orthonormal. It spans every deviation that these cones can give.

        None if it would save next to nothing.
        """
        plants = [self.case.curtailable[plant] for plant in self.columns.plants.tolist()]
        groups = sorted({group for plant in plants for group in (plant.group, plant.q_group)})
        count = cones.constant.shape[1] + len(groups) + (cones.deviation_price is not None)
        if (len(self.terms) - count - 1) * cones.columns[0].size < _WORTH_TURNING:
            return None
        spanning = np.concatenate([cones.constant, self.weights[at[:, None], groups]], axis=1)
        if cones.deviation_price is not None:
            spanning = np.concatenate([spanning, cones.deviation_price[:, None]], axis=1)
        basis = np.zeros((len(at), len(self.terms), count + 1))
        basis[:, 0, 0], basis[:, 1:, 1:] = 1, np.linalg.qr(spanning[..., 1:].mT)[0]
        return basis

    def excess(self, at: Array, x: Array, u: Array) -> tuple[Array, Array]:
        """The grid's rows that may be broken [row], and by how much [step, row], in z's unit."""
        groups, power, columns = self.weights.shape[1], self.scale.power, self.columns
        # The steps come last in memory, as the bulk check wants them.
        amounts = np.zeros((self.grid.pattern.shape[2], len(self.terms), len(at)))
        amounts[:groups] = self.weights[at].transpose(1, 2, 0)
        amounts[groups + columns.vectors] = x.transpose(1, 2, 0) * power
        if len(some := np.flatnonzero(u[:, : len(columns.plants)].any(axis=0))):
            given_up = columns.per_scalar[at][..., some] * (power * u[:, None, None, some])
            amounts[groups + columns.plant_sources[:, some]] = given_up.transpose(1, 3, 2, 0)
        rows, excess = self.grid.take(at).excess(amounts.transpose(2, 0, 1))
        if len(self.widened):
            excess = excess - (self.bound(at, rows) - self.limits.target[rows])
        return rows, excess

    def directions(self, at: Array, rows: Array) -> Array:
        """[row, source] The rows' slopes in what can move, at the first of these steps."""
        slopes = self.grid.take(at[:1]).slopes(rows)[0]
        sources = np.append(self.columns.vectors, self.columns.plant_sources)
        steered = slopes[:, self.weights.shape[1] + sources]
        return steered * (np.abs(steered) > _NO_SLOPE * np.abs(slopes).max(axis=1)[:, None])

    def guess(self, start: Solution | None) -> tuple[Array, Point]:
        """Rows and a point to start from. Its y is in the units of `Solution.multiplier`."""
        steps, terms, columns = len(self.grid.steps), len(self.terms), self.columns
        if start is None:
            x, u = np.zeros((steps, len(columns.vectors), terms)), np.zeros_like(columns.most)
            return np.full((steps, 1), IMPORT), Point(x, u, np.zeros((steps, 1, terms)))
        rows, entry = start.grid_entries(self.limits.grid_rows)
        rows = np.column_stack([np.full(steps, IMPORT), rows])
        y = np.zeros((*rows.shape, terms))
        y[rows >= 0] = start.multipliers(entry[entry >= 0], self.terms)
        x = self.units.dispatch(start, slice(None), self.terms)[:, columns.vectors]
        u = columns.most * (0 if start.share is None else start.share[:, columns.plants])
        return rows, Point(x / self.scale.power, u, y)

    def complete(self, cones: Cones, point: Point, first: bool) -> Point:
        """A start for these cones. At `first`, the import's y is set to its marginal cost."""
        if first:
            point.y[:, 0] = cones.values(point)[:, 0] * cones.slack[np.minimum(self.terms, 1)]
        return point
