"""The literal model, in cvxpy: every flow and voltage an unknown, and prices read from the duals.

It follows docs/market.md equation by equation, in per unit, and shares no arithmetic with the
fast clearing, which it is there to check. Unknowns are matrices [element, k], and whatever changes
from step to step is a parameter.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from plmp_gym.arrays import Array
from plmp_gym.market.ac_jacobian import AcJacobian
from plmp_gym.market.grid_model import GridModel
from plmp_gym.market.solution import TIE_BREAK
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import Pull, Units


class LiteralModel:
    """One of a grid's steps at a time. `move_to` picks it."""

    def __init__(self, units: Units, grid: GridModel, pull: Pull | None) -> None:
        self.units, self.case, self.grid, self.pull = units, units.case, grid, pull
        case, self.terms = units.case, len(units.case.germ.terms)
        self._parameters: list[tuple[Any, Callable[[int], Any]]] = []
        self.constraints: list[Any] = []
        """All but the grid's limits."""
        self.cones: list[tuple[Array, float, Any]] = []
        """Each limit's rows in `Limits`, its γ and its constraint."""
        # A node's flow is that of the branch above it. At a root it is the import.
        self.P, self.Q, self.v = (cp.Variable((len(case.feeder), self.terms)) for _ in range(3))
        self.imported = cp.sum(self.P[case.feeder.parent < 0], axis=0, keepdims=True)
        self._add_units()
        self._add_grid()
        self.wider = cp.Parameter(grid.limits.grid_rows, nonneg=True)
        """[grid row] What is added to each bound."""
        self.kept = self.constraints + self._grid_limits(self.wider, self.cones)
        self.problem = cp.Problem(cp.Minimize(self._cost()), self.kept)

    def move_to(self, position: int) -> None:
        for parameter, value in self._parameters:
            parameter.value = value(position)

    def _follow(self, value: Callable[[int], Any], varies: bool = True) -> Any:
        """A parameter that has this value at each position."""
        if not varies:
            return value(0)
        self._parameters.append((parameter := cp.Parameter(np.shape(value(0))), value))
        return parameter

    def _step(self, position: int) -> Array:
        return self.grid.steps[position : position + 1]

    def _add_units(self) -> None:
        """Each steered source's injection, as a list of blocks [source, k]."""
        self.steered: list[Any] = []
        if self.units.generators:
            self._add_generators()
        if self.units.plants:
            self.share = cp.Variable((self.units.plants, 1), bounds=[0, 1])
            self.steered.append(self._given_up(lambda at: -self.available(at)))

    def _add_generators(self) -> None:
        bounds = self.units.bounds(self.grid.steps) / self.case.base_mva
        meet, varies = bounds[0] == bounds[1], bool(np.ptp(bounds, axis=1).any())
        z, is_mean = cp.Variable((bounds.shape[2], self.terms)), np.arange(self.terms) == 0
        self.steered.append(z)
        # Two cones with no interior would trouble the solvers, so an equation stands in for them.
        if len(some := np.flatnonzero(meet.any(axis=0))):
            held = self._follow(lambda at: 1.0 * meet[at, some, None], varies)
            value = self._follow(lambda at: np.outer((meet * bounds[0])[at, some], is_mean), varies)
            self.constraints.append(cp.multiply(held, z[some]) == value)
        if len(ranged := np.flatnonzero(~meet.all(axis=0))) == 0:
            return
        for end, sign in enumerate([1, -1]):
            limit = (sign * bounds[1 - end] + meet)[:, ranged]
            room = self._follow(limit.__getitem__, varies) - sign * z[ranged, 0]
            cone = cp.SOC(room, sign * self.case.gamma * z[ranged, 1:], axis=1)
            rows = self.grid.limits.grid_rows + end * bounds.shape[2] + ranged
            self.constraints.append(cone)
            self.cones.append((rows, self.case.gamma, cone))

    def available(self, position: int) -> Array:
        """[2·plant, k] The P and the Q that each plant could give up."""
        available = self.units.available(self._step(position))[0] / self.case.base_mva
        return available * np.tile(available[: self.units.plants, :1] > 0, (2, 1))

    def _given_up(self, whole: Callable[[int], Array]) -> Any:
        """Each plant's share of its two rows in `whole` [2·plant, column]."""
        return cp.multiply(self._follow(whole), cp.vstack([self.share] * 2))

    def _add_grid(self) -> None:
        case, feeder, base = self.case, self.case.feeder, self.case.base_mva
        fed, roots = np.flatnonzero(feeder.parent >= 0), np.flatnonzero(feeder.parent < 0)
        children = sparse.csr_array(
            (np.ones(len(fed)), (feeder.parent[fed], fed)), (len(feeder),) * 2
        )
        profiles = self._follow(lambda at: case.demand.weights.dense(self._step(at))[0])
        p_demand, q_demand = (
            each.T / base @ profiles for each in (case.demand.p_mw, case.demand.q_mvar)
        )
        if self.steered:
            at_nodes = [sparse.csr_array(part) for part in self.units.pattern()]
            p_demand += at_nodes[0] @ cp.vstack(self.steered)
            q_demand += at_nodes[1] @ cp.vstack(self.steered)

        r, x = base * feeder.resistance[fed, None], base * feeder.reactance[fed, None]
        above = cp.multiply(feeder.ratio[fed, None] ** -2, self.v[feeder.parent[fed]])
        drop = 2 * (cp.multiply(r, self.P[fed]) + cp.multiply(x, self.Q[fed]))
        if isinstance(self.grid, AcJacobian):
            current = self._squared_current(self.grid.point, fed, above)
            shunt = feeder.shunt[:, None] / base
            into = sparse.eye_array(len(feeder), format="csc")[:, fed]
            p_demand += into @ cp.multiply(r, current) + cp.multiply(shunt.real, self.v)
            q_demand += into @ cp.multiply(x, current) - cp.multiply(shunt.imag, self.v)
            drop -= cp.multiply(r**2 + x**2, current)
        # cvxpy's dual of `a == b` is the slope of the cost in a, so the demand stands on the left.
        self.p_balance = p_demand + children @ self.P - self.P == 0
        self.q_balance = q_demand + children @ self.Q - self.Q == 0
        self.constraints += [
            self.p_balance,
            self.q_balance,
            self.v[fed] == above - drop,
            self.v[roots, 0] == feeder.slack_voltage_pu[roots] ** 2,
            self.v[roots, 1:] == 0,
        ]

    def _squared_current(self, point: Array, fed: Array, above: Any) -> Any:
        """The tangent of (P² + Q²) / `above` at the AC power flow's point. It has no offset."""
        feeder, (v, p, q) = self.case.feeder, point
        u = v[feeder.parent[fed]] / feeder.ratio[fed, None] ** 2
        p, q = p[fed] / self.case.base_mva / u, q[fed] / self.case.base_mva / u
        slopes = [(2 * p, self.P[fed]), (2 * q, self.Q[fed]), (-(p**2) - q**2, above)]
        return sum(cp.multiply(self._follow(s.T[..., None].__getitem__), z) for s, z in slopes)

    def _grid_limits(self, wider: Any, cones: list[tuple[Array, float, Any]]) -> list[Any]:
        """z_0 + γ·σ(z) ≤ high + wider, for each node with a finite limit. They join `cones`."""
        constraints = []
        for number, (z, high, gamma, _) in enumerate(self._sides()):
            if len(limited := np.flatnonzero(np.isfinite(high))):
                rows = number * len(high) + limited
                room = high[limited] + wider[rows] - z[limited, 0]
                constraints.append(cp.SOC(room, gamma * z[limited, 1:], axis=1))
                cones.append((rows, gamma, constraints[-1]))
        return constraints

    def _sides(self) -> list[tuple[Any, Array, float, Array]]:
        """Each z with its bound, its γ and its size, in the order in which `Limits` has them."""
        case, feeder, gamma = self.case, self.case.feeder, self.case.gamma
        v_min, v_max = case.voltage_pu
        is_bus = np.isin(np.arange(len(feeder)), feeder.bus_node) & (feeder.parent >= 0)
        half_band = np.full(len(feeder), (v_max**2 - v_min**2) / 2)
        sides = [
            (self.v, np.where(is_bus, (v_max - case.back_off) ** 2, np.inf), gamma, half_band),
            (-self.v, np.where(is_bus, -((v_min + case.back_off) ** 2), np.inf), gamma, half_band),
        ]
        f, flows = v_min * feeder.rating_mva / case.base_mva, [self.P, self.Q, -self.P, -self.Q]
        if case.flow_limit == "polygon":
            angles = np.arange(12) * np.pi / 6
            flows = [np.cos(angle) * self.P + np.sin(angle) * self.Q for angle in angles]
            f = f * np.cos(np.pi / 12)
        elif case.flow_limit == "box":
            f = f / np.sqrt(2)
        else:
            gamma *= np.sqrt(2)
        return sides + [(flow, (1 - case.back_off) * f, gamma, f) for flow in flows]

    def _cost(self) -> Any:
        case, units, count = self.case, self.units, self.units.generators
        upstream = self._follow(lambda at: case.upstream_price(self._step(at))[0])
        self.linear_cost = upstream @ self.imported[0]
        powers = [(self.imported, np.array([[case.slack.quadratic, case.slack.variance]]))]
        weights = np.column_stack([units.quadratic, units.variance])
        if count:
            linear = self._follow(lambda at: units.linear(self._step(at))[0, :count])
            self.linear_cost += linear @ self.steered[0][:count, 0]
            powers.append((self.steered[0][:count], weights[:count]))
        if units.plants:
            linear = self._follow(
                lambda at: (
                    units.linear(self._step(at))[0, count:] * self.available(at)[: units.plants, 0]
                )
            )
            self.linear_cost += linear @ self.share[:, 0]
            powers.append((self.steered[-1][: units.plants], weights[count:]))
        self.curved = self._pulled() if self.pull and self.steered else []
        """Terms whose squares are costs."""
        for power, (quadratic, variance) in ((power, each.T) for power, each in powers):
            for z, weight in (power[:, :1], quadratic), (power[:, 1:], variance):
                if len(some := np.flatnonzero(weight)):
                    self.curved.append(cp.multiply(np.sqrt(weight[some, None]), z[some]))
        return self.linear_cost + sum(cp.sum_squares(z) for z in self.curved)

    def _pulled(self) -> list[Any]:
        assert self.pull is not None
        base, own = self.case.base_mva, 2 * self.units.generators
        root = np.sqrt(self.pull.curvature * base / 2)[..., None]
        centre, terms = root * self.pull.centre[..., None] / base, []
        if own:
            scale = Scale.of(self.units)
            tie = (scale.with_ties(self.grid.constant) - scale.curvature)[1, :own, None]
            terms.append(
                cp.multiply(
                    np.sqrt(tie * scale.price / scale.power * base / 2), self.steered[0][:, 1:]
                )
            )
            mean = cp.multiply(self._follow(root[:, :own].__getitem__), self.steered[0][:, :1])
            terms.append(mean - self._follow(centre[:, :own].__getitem__))
        if self.units.plants:
            mean = self._given_up(lambda at: -root[at, own:] * self.available(at)[:, :1])
            terms.append(mean - self._follow(centre[:, own:].__getitem__))
        return terms

    def tie_break(self, leeway: Any) -> tuple[Any, list[tuple[Any, Any]]]:
        """A problem that picks among the optima, which share their linear cost and squares.

        With it come those terms, each with the parameter that holds its value.
        """
        held = [(z, cp.Parameter(z.shape)) for z in [self.linear_cost, *self.curved]]
        same_cost = [cp.abs(z - value) <= leeway for z, value in held]
        p, q = (cp.vstack(self.steered)[sources] for sources in self.units.sources)
        size = 1e3 * (TIE_BREAK[0] * cp.sum_squares(p) + TIE_BREAK[1] * cp.sum_squares(q))
        return cp.Problem(cp.Minimize(size), self.kept + same_cost), held

    def least_excess(self) -> tuple[Any, Any, Array]:
        """The problem of the least excesses, those [grid row] in per unit, and their sizes."""
        size = np.concatenate([side[3] for side in self._sides()])
        excess = cp.Variable(len(size), nonneg=True)
        total = np.where(np.isfinite(size), 1 / size, 1) @ excess
        limits = self._grid_limits(self.wider + excess, [])
        return cp.Problem(cp.Minimize(total), self.constraints + limits), excess, size
