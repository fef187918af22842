"""Between the market and the solver: steps as `ConePrograms`, and their optimum as a `Solution`.

Flows and voltages are linear in the injections, so the grid's own unknowns drop out. A limit
becomes one row in the units' coefficients. Each row is divided by its steepest slope in a unit, so
that voltages and flows are alike in size.
"""

from dataclasses import replace

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.market.network.model import IMPORT, NO_ROW, GridModel, Multipliers
from plmp_gym.market.solution import Solution, Widening, sorted_entries, std_of
from plmp_gym.market.solver.cones import ConePrograms, Point
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.solver.unknowns import Unknowns
from plmp_gym.market.units import ProximalTerm, Units

FEASIBILITY = 1e-9
"""The largest scaled excess over a limit that counts as rounding."""
_NO_SLOPE = 1e-13
"""The sweeps leave rounding of this share where a unit has no effect at all."""
_NO_MULTIPLIER = 1e-12
"""A generator's own limit with a smaller scaled multiplier does not bind."""
_WORTH_REDUCING = 100
"""A smaller basis costs more than it saves, unless it leaves out so many coefficients."""


def solved_terms(case: Case) -> IntArray:
    """The k that are not zero throughout. The solver needs at least one beside the mean."""
    return np.union1d([0, 1], case.used_terms)


class Program:
    """The clearing of a grid's steps. Methods take `at` [step], their positions in it.

    k runs over `terms`. A set of rows is [step, row]: IMPORT first, and NO_ROW to pad it.
    """

    may_exceed = False
    """Whether grid limits may be broken at a cost."""

    def __init__(
        self,
        units: Units,
        scale: Scale,
        grid: GridModel,
        proximal: ProximalTerm | None = None,
        widened: Widening | None = None,
    ) -> None:
        self.case = units.case
        self.units = units
        self.scale = scale
        self.grid = grid
        self.limits = grid.limits
        self.widened = widened or Widening()
        self.terms = solved_terms(self.case)
        self.groups = len(self.case.demand.names)
        self.weights = self.case.demand.weights.dense(grid.steps, self.terms)
        """[step, group, k] The demand groups' amounts."""
        self.unknowns = Unknowns(
            units, scale, grid.steps, self.terms, proximal, lossless=grid.is_constant
        )

    # Stating the programs

    def cones(self, at: IntArray, rows: IntArray) -> tuple[ConePrograms, FloatArray]:
        """These steps with these rows, and the z that counts as 1 in each [step, row]."""
        grid = self.grid.take(at)
        is_limit = rows >= 0
        slopes = grid.slopes(rows)
        of_units = slopes[..., self.groups :]

        steepest = np.abs(of_units).max(axis=2, initial=0)
        is_steered = steepest > _NO_SLOPE * np.abs(slopes).max(axis=2, initial=0)
        row_scale = np.where(is_limit & is_steered, steepest, 1)

        constant = slopes[..., : self.groups] @ self.weights[at]
        constant[..., 0] += grid.offsets(rows) - np.where(is_limit, self.target(at, rows), 0)
        constant /= self.scale.power_mw * row_scale[..., None]
        constant[rows == NO_ROW, 0] = -1  # Padding is a limit that always holds.
        slope = of_units[..., self.unknowns.vector_sources] / row_scale[..., None]
        of_plants = of_units[..., self.unknowns.plant_sources] / row_scale[..., None, None]
        per_scalar = self.unknowns.per_scalar[at]
        scalar_slope = np.einsum("trqp,tqkp->trkp", of_plants, per_scalar, order="C")

        # The import's linear cost goes to the columns that move it.
        upstream = self.case.upstream_price(grid.steps, self.terms) / self.scale.price
        columns = self.unknowns.columns.take(at)
        linear = columns.linear + upstream[:, :1] * np.hstack([slope[:, 0], scalar_slope[:, 0, 0]])
        deviation_price = None
        if self.case.slack.real_time is not None:
            deviation_price = upstream * (self.terms > 0)
            of_scalars = np.einsum("tk,tkp->tp", deviation_price, scalar_slope[:, 0])
            linear[:, slope.shape[2] :] += of_scalars

        cones = ConePrograms(
            constant=constant,
            slope=slope,
            scalar_slope=scalar_slope,
            row_gamma=self.limits.gamma[rows] * is_limit,
            columns=replace(columns, linear=linear),
            column_gamma=self.case.gamma,
            import_curvature=self.scale.import_curvature,
            typical_range=self.scale.typical_range,
            deviation_price=deviation_price,
        )
        return cones, self.scale.power_mw * row_scale

    def target(self, at: IntArray, rows: IntArray) -> FloatArray:
        """[step, row] The limits' targets, as widened."""
        target = np.broadcast_to(self.limits.target[rows], (len(at), rows.shape[-1]))
        if len(self.widened) == 0:
            return target
        # One number for each pair of step and row, with space for IMPORT and NO_ROW.
        stride = len(self.limits.target) + 2
        known = self.widened.step * stride + self.widened.row
        asked = at[:, None] * stride + rows
        entry = np.minimum(np.searchsorted(known, asked), len(known) - 1)
        return target + np.where(known[entry] == asked, self.widened.amount[entry], 0)

    def reduced_basis(self, at: IntArray, cones: ConePrograms) -> FloatArray | None:
        """[step, k, fewer k] Orthonormal, or None if it would save next to nothing.

        Every deviation at the optimum lies in the span of the rows' constants, the plants' groups
        and the upstream price. With many germ variables, those are far fewer than the terms.
        """
        plants = [self.case.curtailable[plant] for plant in self.unknowns.plants.tolist()]
        groups = sorted({group for plant in plants for group in (plant.group, plant.q_group)})
        count = cones.constant.shape[1] + len(groups) + (cones.deviation_price is not None)
        left_out = len(self.terms) - count - 1
        if left_out * cones.columns.linear.size < _WORTH_REDUCING:
            return None
        spanning = [cones.constant, self.weights[at[:, None], groups]]
        if cones.deviation_price is not None:
            spanning.append(cones.deviation_price[:, None])
        deviations = np.concatenate(spanning, axis=1)[..., 1:]
        basis = np.zeros((len(at), len(self.terms), count + 1))
        basis[:, 0, 0] = 1
        basis[:, 1:, 1:] = np.linalg.qr(deviations.mT).Q
        return basis

    # Where to start

    def cold_start(self) -> tuple[IntArray, Point]:
        """Rows and a point for all steps: the import alone, and all at 0."""
        steps = len(self.grid.steps)
        point = Point(
            x=np.zeros((steps, len(self.unknowns.vector_sources), len(self.terms))),
            u=np.zeros((steps, len(self.unknowns.plants))),
            y=np.zeros((steps, 1, len(self.terms))),
        )
        return np.full((steps, 1), IMPORT), point

    def warm_start(self, start: Solution) -> tuple[IntArray, Point]:
        """The same from a similar problem's solution. y is in its multipliers' units."""
        binding, entry = start.grid_entries(self.limits.grid_rows)
        rows = np.column_stack([np.full(len(binding), IMPORT), binding])
        y = np.zeros((*rows.shape, len(self.terms)))
        y[rows >= 0] = start.multipliers(entry[entry >= 0], self.terms)
        dispatch = self.units.dispatch(start, slice(None), self.terms)
        x = dispatch[:, self.unknowns.vector_sources] / self.scale.power_mw
        share = 0 if start.share is None else start.share[:, self.unknowns.plants]
        return rows, Point(x, self.unknowns.full_curtailment * share, y)

    def complete(self, cones: ConePrograms, point: Point, *, is_first: bool) -> Point:
        """A start for these cones. At first, the import's y is set to its marginal cost."""
        if is_first:
            curvature = cones.import_curvature[np.minimum(self.terms, 1)]
            point.y[:, 0] = cones.values(point)[:, 0] * curvature
        return point

    # Checking all limits

    def excess(self, at: IntArray, x: FloatArray, u: FloatArray) -> tuple[IntArray, FloatArray]:
        """The grid's rows that may be broken [row], and by how much [step, row], in z's unit."""
        unknowns = self.unknowns
        power_mw = self.scale.power_mw
        # The steps come last in memory, as `LinDistFlow.excess` wants them.
        amounts = np.zeros((self.grid.pattern.shape[2], len(self.terms), len(at)))
        amounts[: self.groups] = self.weights[at].transpose(1, 2, 0)
        steered = amounts[self.groups :]
        steered[unknowns.vector_sources] = x.transpose(1, 2, 0) * power_mw
        curtailed = np.flatnonzero(u[:, : len(unknowns.plants)].any(axis=0))
        if len(curtailed):
            per_scalar = unknowns.per_scalar[at][..., curtailed]
            injection = per_scalar * (power_mw * u[:, None, None, curtailed])
            steered[unknowns.plant_sources[:, curtailed]] = injection.transpose(1, 3, 2, 0)

        grid = self.grid.take(at)
        amounts = amounts.transpose(2, 0, 1)
        if len(self.widened) == 0:
            return grid.excess(amounts)
        # A negative widening narrows a limit, so the grid must look out for it that much sooner.
        narrowed = np.zeros(self.limits.grid_rows)
        np.maximum.at(narrowed, self.widened.row, -self.widened.amount)
        rows, excess = grid.excess(amounts, narrowed)
        return rows, excess - narrowed[rows] - (self.target(at, rows) - self.limits.target[rows])

    def normals(self, at: IntArray, rows: IntArray) -> FloatArray:
        """[row, source] The rows' slopes in what can move, at the first of these steps."""
        slopes = self.grid.take(at[:1]).slopes(rows)[0]
        sources = np.append(self.unknowns.vector_sources, self.unknowns.plant_sources)
        steered = slopes[:, self.groups + sources]
        return steered * (np.abs(steered) > _NO_SLOPE * np.abs(slopes).max(axis=1)[:, None])

    # Reading the optimum

    def generator_multipliers(self, at: IntArray, cones: ConePrograms, point: Point) -> Multipliers:
        """Of the generators' own limits that bind at this optimum.

        What the bounds hold of the mean's price is η_upper − η_lower. What they hold of the
        deviation's has the length Γ·(η_upper + η_lower), so at the apex both bind.
        """
        held = cones.bound_multipliers(point)
        eta_sum = np.maximum(np.abs(held[..., 0]), std_of(held) / max(cones.column_gamma, 1e-9))
        eta = np.array([eta_sum + held[..., 0], eta_sum - held[..., 0]]) / 2

        vectors = cones.vectors
        mean = point.x[..., 0]
        margin = cones.column_gamma * std_of(point.x)
        headroom = np.array([vectors.high - mean, mean - vectors.low]) - margin
        binds = (headroom <= 10 * FEASIBILITY) & (eta > _NO_MULTIPLIER)
        binds &= vectors.low < vectors.high

        end, step, vector = np.nonzero(binds)  # The upper end is 0, and the lower one 1.
        signed_share = (1 - 2 * end) * eta[binds] / eta_sum[step, vector]
        multiplier = held[step, vector] * signed_share[:, None]
        multiplier[:, 0] = eta[binds]
        first_row = self.limits.grid_rows + end * 2 * self.units.generators
        row = first_row + self.unknowns.vector_sources[vector]
        return Multipliers(at[step], row, multiplier * self.scale.price)

    def solution(self, x: FloatArray, u: FloatArray, binding: list[Multipliers]) -> Solution:
        """From every step's unknowns, and the limits that bind."""
        unknowns = self.unknowns
        dispatch = np.zeros((len(x), 2 * self.units.generators, len(self.terms)))
        dispatch[:, unknowns.vector_sources] = x * self.scale.power_mw
        whole = np.where(unknowns.full_curtailment > 0, unknowns.full_curtailment, 1)
        share = np.zeros((len(x), self.units.plants))
        share[:, unknowns.plants] = np.clip(u / whole, 0, 1)
        step, row, multiplier = sorted_entries(binding)
        return Solution(
            dispatch=dispatch,
            entry_step=step,
            entry_row=row,
            multiplier=multiplier,
            unit_mw=self.scale.power_mw,
            terms=self.terms,
            share=share if self.units.plants else None,
            widened=self.widened,
        )
