"""The literal model, in cvxpy: every flow and voltage an unknown, and prices read from the duals.

It follows docs/market.md equation by equation, in per unit, and shares no arithmetic with the fast
clearing, which it is there to check. For each k and the branch from node i to node j:

    minimise    Σ_k c_k·import_k + Σ_units linear·P_0
                + Σ_units and slack (quadratic·P_0² + variance·σ(P)²)
    subject to  P_j = demand_j − injection_j + Σ P of the branches below j        (the same for Q)
                v_j = v_i / τ² − 2 (r·P_j + x·Q_j)
                z_0 + γ·σ(z) ≤ bound       for each limited voltage, flow and generator's power

Under AC, the losses r·ℓ and x·ℓ and the shunts join the demand, with the squared current ℓ
linearised. Unknowns are matrices [element, k], and what changes from step to step is a parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.network.ac_jacobian import AcJacobian
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.solution import TIE_BREAK
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import ProximalTerm, Units

_AtPosition = Callable[[int], FloatArray]
"""A value at each position among the grid's steps."""


class Cone(NamedTuple):
    """The chance constraints of some rows of `Limits`."""

    rows: IntArray
    gamma: float
    constraint: cp.SOC


class _Side(NamedTuple):
    """One kind of grid limit, at every node."""

    z: cp.Expression
    bound: FloatArray
    """Less the back-off. Infinite where the node has no such limit."""
    gamma: float
    size: FloatArray


class TieBreak(NamedTuple):
    problem: cp.Problem
    held: list[tuple[cp.Expression, cp.Parameter]]
    """The terms of the cost that all optima share, each with the parameter for its value."""
    tolerance: cp.Parameter
    """How far each may be from that."""


class LeastExcess(NamedTuple):
    problem: cp.Problem
    excess: cp.Variable
    """[grid row] In per unit."""
    size: FloatArray
    """[grid row] The limits' sizes, likewise."""


class LiteralModel:
    """One of a grid's steps at a time. `move_to` picks it."""

    def __init__(self, units: Units, grid: GridModel, proximal: ProximalTerm | None) -> None:
        self.units = units
        self.case = units.case
        self.grid = grid
        self.terms = len(self.case.germ.terms)
        self._parameters: list[tuple[cp.Parameter, _AtPosition]] = []
        self.physics: list[cp.Constraint] = []
        """All constraints but the grid's limits."""
        self.cones: list[Cone] = []
        self.steered: list[cp.Expression] = []
        """The steered sources' injections [source, k]: the generators', and then the plants'."""

        # A node's flow is that of the branch above it. At a root it is the import.
        feeder = self.case.feeder
        self.P = cp.Variable((len(feeder), self.terms))
        self.Q = cp.Variable((len(feeder), self.terms))
        self.v = cp.Variable((len(feeder), self.terms))
        self.imported = cp.sum(self.P[feeder.parent < 0], axis=0, keepdims=True)
        if units.generators:
            self._add_generators()
        if units.plants:
            self.share = cp.Variable((units.plants, 1), bounds=[0, 1])
            self.steered.append(self._given_up(lambda at: -self.available(at)))
        self._add_grid()

        self.widening = cp.Parameter(grid.limits.grid_rows)
        """[grid row] What is added to each bound."""
        limits = self._grid_limits(self.widening)
        self.cones += limits
        self.constraints = self.physics + [cone.constraint for cone in limits]
        self.linear_cost = self._linear_cost()
        self.squared_terms = self._proximal_terms(proximal) + self._cost_terms()
        """The sum of their squares is the rest of the cost."""
        cost = self.linear_cost + sum(cp.sum_squares(term) for term in self.squared_terms)
        self.problem = cp.Problem(cp.Minimize(cost), self.constraints)

    def move_to(self, position: int) -> None:
        for parameter, value_at in self._parameters:
            parameter.value = value_at(position)

    def available(self, position: int) -> FloatArray:
        """[2·plant, k] The P and the Q that each plant could give up."""
        available = self.units.available(self._step(position))[0] / self.case.base_mva
        expects_power = available[: self.units.plants, :1] > 0
        return available * np.tile(expects_power, (2, 1))

    def tie_break(self) -> TieBreak:
        """The program that picks among the optima, which share their linear cost and squares."""
        tolerance = cp.Parameter(nonneg=True)
        held = [
            (term, cp.Parameter(term.shape)) for term in [self.linear_cost, *self.squared_terms]
        ]
        same_cost = [cp.abs(term - value) <= tolerance for term, value in held]
        p, q = (cp.vstack(self.steered)[sources] for sources in self.units.sources)
        size = 1e3 * (TIE_BREAK[0] * cp.sum_squares(p) + TIE_BREAK[1] * cp.sum_squares(q))
        return TieBreak(
            cp.Problem(cp.Minimize(size), self.constraints + same_cost), held, tolerance
        )

    def least_excess(self) -> LeastExcess:
        """The program that breaks the grid's limits by the least sum of shares of their sizes."""
        size = np.concatenate([side.size for side in self._sides()])
        excess = cp.Variable(len(size), nonneg=True)
        total = np.where(np.isfinite(size), 1 / size, 1) @ excess
        limits = [cone.constraint for cone in self._grid_limits(self.widening + excess)]
        return LeastExcess(cp.Problem(cp.Minimize(total), self.physics + limits), excess, size)

    def _parameter(
        self, value_at: _AtPosition, *, varies: bool = True
    ) -> cp.Parameter | FloatArray:
        """A parameter that `move_to` sets, or the constant if it never `varies`."""
        if not varies:
            return value_at(0)
        parameter = cp.Parameter(np.shape(value_at(0)))
        self._parameters.append((parameter, value_at))
        return parameter

    def _step(self, position: int) -> IntArray:
        return self.grid.steps[position : position + 1]

    # The units

    def _add_generators(self) -> None:
        bounds = self.units.bounds(self.grid.steps) / self.case.base_mva
        low, high = bounds
        varies = bool(np.ptp(bounds, axis=1).any())
        sources = low.shape[1]
        power = cp.Variable((sources, self.terms))
        self.steered.append(power)

        # Two cones with no interior would trouble the solvers, so an equation stands in for them.
        is_fixed = low == high
        fixed = np.flatnonzero(is_fixed.any(axis=0))
        if len(fixed):
            is_mean = np.arange(self.terms) == 0
            fixed_value = (is_fixed * low)[:, fixed]
            switch = self._parameter(lambda at: 1.0 * is_fixed[at, fixed, None], varies=varies)
            value = self._parameter(lambda at: np.outer(fixed_value[at], is_mean), varies=varies)
            self.physics.append(cp.multiply(switch, power[fixed]) == value)

        ranged = np.flatnonzero(~is_fixed.all(axis=0))
        if len(ranged) == 0:
            return
        for end, (sign, bound) in enumerate([(1, high), (-1, low)]):
            limit = (sign * bound + is_fixed)[:, ranged]  # Out of the way while the equation holds.
            headroom = self._parameter(limit.__getitem__, varies=varies) - sign * power[ranged, 0]
            cone = cp.SOC(headroom, sign * self.case.gamma * power[ranged, 1:], axis=1)
            rows = self.grid.limits.grid_rows + end * sources + ranged
            self.physics.append(cone)
            self.cones.append(Cone(rows, self.case.gamma, cone))

    def _given_up(self, whole: _AtPosition) -> cp.Expression:
        """Each plant's share of its two rows in `whole` [2·plant, column]."""
        return cp.multiply(self._parameter(whole), cp.vstack([self.share] * 2))

    # The grid

    def _add_grid(self) -> None:
        case = self.case
        feeder = case.feeder
        fed = np.flatnonzero(feeder.parent >= 0)
        roots = np.flatnonzero(feeder.parent < 0)
        children = sparse.csr_array(
            (np.ones(len(fed)), (feeder.parent[fed], fed)), shape=(len(feeder), len(feeder))
        )

        profiles = self._parameter(lambda at: case.demand.weights.dense(self._step(at))[0])
        p_demand = case.demand.p_mw.T / case.base_mva @ profiles
        q_demand = case.demand.q_mvar.T / case.base_mva @ profiles
        if self.steered:
            p_pattern, q_pattern = self.units.pattern()
            p_demand += sparse.csr_array(p_pattern) @ cp.vstack(self.steered)
            q_demand += sparse.csr_array(q_pattern) @ cp.vstack(self.steered)

        r = case.base_mva * feeder.resistance[fed, None]
        x = case.base_mva * feeder.reactance[fed, None]
        upstream_v = cp.multiply(feeder.ratio[fed, None] ** -2, self.v[feeder.parent[fed]])
        drop = 2 * (cp.multiply(r, self.P[fed]) + cp.multiply(x, self.Q[fed]))
        if isinstance(self.grid, AcJacobian):
            current = self._squared_current(self.grid.point, fed, upstream_v)
            shunt = feeder.shunt[:, None] / case.base_mva
            at_node = sparse.eye_array(len(feeder), format="csc")[:, fed]
            p_demand += at_node @ cp.multiply(r, current) + cp.multiply(shunt.real, self.v)
            q_demand += at_node @ cp.multiply(x, current) - cp.multiply(shunt.imag, self.v)
            drop -= cp.multiply(r**2 + x**2, current)

        # cvxpy's dual of `a == b` is the slope of the cost in a, so the demand stands on the left.
        self.p_balance = p_demand + children @ self.P - self.P == 0
        self.q_balance = q_demand + children @ self.Q - self.Q == 0
        self.physics += [
            self.p_balance,
            self.q_balance,
            self.v[fed] == upstream_v - drop,
            self.v[roots, 0] == feeder.slack_voltage_pu[roots] ** 2,
            self.v[roots, 1:] == 0,
        ]

    def _squared_current(
        self, point: FloatArray, fed: IntArray, upstream_v: cp.Expression
    ) -> cp.Expression:
        """ℓ = (P² + Q²) / `upstream_v`, linearised at the power flow's point. It has no offset."""
        feeder = self.case.feeder
        v, p_mw, q_mvar = point
        u = v[feeder.parent[fed]] / feeder.ratio[fed, None] ** 2
        p_over_u = p_mw[fed] / self.case.base_mva / u
        q_over_u = q_mvar[fed] / self.case.base_mva / u

        def times(slope: FloatArray, z: cp.Expression) -> cp.Expression:
            return cp.multiply(self._parameter(lambda at: slope[:, at, None]), z)

        return (
            times(2 * p_over_u, self.P[fed])
            + times(2 * q_over_u, self.Q[fed])
            + times(-(p_over_u**2) - q_over_u**2, upstream_v)
        )

    def _grid_limits(self, widening: cp.Expression) -> list[Cone]:
        """z_0 + γ·σ(z) ≤ bound + widening, for each node with a finite limit."""
        cones = []
        for number, (z, bound, gamma, _) in enumerate(self._sides()):
            nodes = np.flatnonzero(np.isfinite(bound))
            if len(nodes):
                rows = number * len(bound) + nodes
                headroom = bound[nodes] + widening[rows] - z[nodes, 0]
                cones.append(Cone(rows, gamma, cp.SOC(headroom, gamma * z[nodes, 1:], axis=1)))
        return cones

    def _sides(self) -> list[_Side]:
        """In the order in which `Limits` has them."""
        case = self.case
        feeder = case.feeder
        v_min, v_max = case.voltage_pu
        is_bus = np.isin(np.arange(len(feeder)), feeder.bus_node) & (feeder.parent >= 0)
        upper = np.where(is_bus, (v_max - case.back_off) ** 2, np.inf)
        lower = np.where(is_bus, -((v_min + case.back_off) ** 2), np.inf)
        half_band = np.full(len(feeder), (v_max**2 - v_min**2) / 2)
        sides = [
            _Side(self.v, upper, case.gamma, half_band),
            _Side(-self.v, lower, case.gamma, half_band),
        ]

        f = v_min * feeder.rating_mva / case.base_mva
        flows = [self.P, self.Q, -self.P, -self.Q]
        gamma = case.gamma
        if case.flow_limit == "polygon":
            angles = np.arange(12) * np.pi / 6
            flows = [np.cos(angle) * self.P + np.sin(angle) * self.Q for angle in angles]
            f = f * np.cos(np.pi / 12)
        elif case.flow_limit == "box":
            f = f / np.sqrt(2)
        else:
            gamma *= np.sqrt(2)
        return sides + [_Side(flow, (1 - case.back_off) * f, gamma, f) for flow in flows]

    # The cost

    def _linear_cost(self) -> cp.Expression:
        units = self.units
        generators = units.generators
        upstream = self._parameter(lambda at: self.case.upstream_price(self._step(at))[0])
        cost = upstream @ self.imported[0]
        if generators:
            linear = self._parameter(lambda at: units.linear(self._step(at))[0, :generators])
            cost += linear @ self.steered[0][:generators, 0]
        if units.plants:

            def of_whole_plant(at: int) -> FloatArray:
                mean = self.available(at)[: units.plants, 0]
                return units.linear(self._step(at))[0, generators:] * mean

            cost += self._parameter(of_whole_plant) @ self.share[:, 0]
        return cost

    def _cost_terms(self) -> list[cp.Expression]:
        """√quadratic · P_0 and √variance · P_k, of the slack, the generators and the plants."""
        slack = self.case.slack
        units = self.units
        generators = units.generators
        powers = [(self.imported, np.array([slack.quadratic]), np.array([slack.variance]))]
        if generators:
            active = self.steered[0][:generators]
            powers.append((active, units.quadratic[:generators], units.variance[:generators]))
        if units.plants:
            active = self.steered[-1][: units.plants]
            powers.append((active, units.quadratic[generators:], units.variance[generators:]))
        terms = []
        for power, quadratic, variance in powers:
            for part, weight in (power[:, :1], quadratic), (power[:, 1:], variance):
                costly = np.flatnonzero(weight)
                if len(costly):
                    terms.append(cp.multiply(np.sqrt(weight[costly, None]), part[costly]))
        return terms

    def _proximal_terms(self, proximal: ProximalTerm | None) -> list[cp.Expression]:
        """√(curvature / 2) · (mean − centre), of every steered source."""
        if proximal is None:
            return []
        base_mva = self.case.base_mva
        first_plant = 2 * self.units.generators
        root = np.sqrt(proximal.curvature * base_mva / 2)[..., None]
        centre = root * proximal.centre[..., None] / base_mva
        terms = []
        if self.units.generators:
            # With losses, the tie-break's curvature on a deviation is large enough to move prices.
            scale = Scale.of(self.units)
            ties = scale.with_ties(lossless=self.grid.is_constant) - scale.curvature
            tie = ties[1, :first_plant, None] * scale.price / scale.power_mw
            power = self.steered[0]
            terms.append(cp.multiply(np.sqrt(tie * base_mva / 2), power[:, 1:]))
            mean = cp.multiply(self._parameter(lambda at: root[at, :first_plant]), power[:, :1])
            terms.append(mean - self._parameter(lambda at: centre[at, :first_plant]))
        if self.units.plants:
            mean = self._given_up(lambda at: -root[at, first_plant:] * self.available(at)[:, :1])
            terms.append(mean - self._parameter(lambda at: centre[at, first_plant:]))
        return terms
