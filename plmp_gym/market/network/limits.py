"""Every chance constraint of a case, as one *row* of the form

    z_0 + γ·σ(z) ≤ bound,

where z is a squared voltage, a flow or a generator's power, with the sign that makes the limit an
upper one. z_0 is its mean and σ(z) its standard deviation. docs/market.md gives γ and the shapes
that stand in for a branch's circle |S| ≤ f.
"""

import math
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.market.units import Units

VOLTAGE, ACTIVE_FLOW, REACTIVE_FLOW = range(3)
"""The first axis of the grid's *state*: each node's squared voltage, and the flows into it."""
ROUNDING = 1e-7
"""An excess below this, in MW or p.u.², is no violation."""
OVERLOAD_PRICE = 1000.0
"""Per MWh. The least default price at which redispatch may exceed a grid limit."""

_AXES = ("P downstream", "Q downstream", "P upstream", "Q upstream")
_FLOW_SHAPES = {
    "box": (4, math.sqrt(0.5), 1.0),
    "polygon": (12, math.cos(math.pi / 12), 1.0),
    "paper": (4, 1.0, math.sqrt(2)),
}
"""The number of sides, their distance from the origin as a share of f, and a factor on γ."""


@dataclass(frozen=True)
class Side:
    """One kind of limit that every node has, on z = weights · (v, P, Q) at the node."""

    name: str
    weights: tuple[float, float, float]
    gamma: float
    bound: FloatArray
    """[node] Infinite where the node has no such limit."""
    target: FloatArray
    """[node] The bound less the case's back-off."""


class Limits:
    """A case's rows: first the grid's, side by side and node by node, and then the generators'.

    The generators' are the upper bounds of every P and every Q, and then the lower ones. Saved
    markets refer to rows by these numbers.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.sides = _voltage_sides(case) + _flow_sides(case)
        self.nodes = len(case.feeder)
        self.grid_rows = len(self.sides) * self.nodes
        self.weights: FloatArray = np.array([side.weights for side in self.sides])
        """[side, 3]"""

        # The generators' bounds may change from step to step, so `Units` has those.
        of_generators = np.full(4 * len(case.generators), np.inf)
        self.bound: FloatArray = np.concatenate([*(s.bound for s in self.sides), of_generators])
        """[row] The true limit, against which violations count."""
        self.target: FloatArray = np.concatenate([*(s.target for s in self.sides), of_generators])
        """[row] What clearing and envelopes keep to: the bound less the case's back-off."""
        self.gamma: FloatArray = np.full(len(self.bound), case.gamma)
        """[row]"""
        self.gamma[: self.grid_rows] = np.repeat([side.gamma for side in self.sides], self.nodes)

    def finite_grid_rows(self) -> IntArray:
        """The grid's rows that have a limit at all."""
        return np.flatnonzero(np.isfinite(self.bound[: self.grid_rows]))

    def on_state(self, rows: IntArray) -> tuple[IntArray, FloatArray]:
        """Each row's node [...], and its weights [..., 3] on the state there; 0 off the grid."""
        on_grid = (rows >= 0) & (rows < self.grid_rows)
        side, node = np.divmod(rows * on_grid, self.nodes)
        return node, self.weights[side] * on_grid[..., None]

    def size(self, rows: IntArray) -> FloatArray:
        """[row] The scale of a grid row's z: its bound for a flow, and half the band for v."""
        low, high = np.square(self.case.voltage_pu)
        return np.where(self.kind(rows) == "voltage", (high - low) / 2, self.bound[rows])

    def reading(self, rows: IntArray, z: FloatArray) -> FloatArray:
        """[row] Each row's z as a user reads it: a voltage in p.u., and any other as it is."""
        _, weights = self.on_state(rows)
        voltage_pu = np.sqrt(np.maximum(weights[:, VOLTAGE] * z, 0))
        return np.where(self.kind(rows) == "voltage", voltage_pu, z)

    def kind(self, rows: IntArray) -> Array:
        """[row] "voltage", "flow" or "generator"."""
        which = np.searchsorted([2 * self.nodes, self.grid_rows], rows, side="right")
        return np.array(["voltage", "flow", "generator"])[which]

    def describe(self, row: int) -> tuple[str, str]:
        """The element and its limit in the user's terms, as ("bus 9", "upper voltage")."""
        if row >= self.grid_rows:
            shape = (2, 2, len(self.case.generators))
            end, part, generator = np.unravel_index(row - self.grid_rows, shape)
            return Units(self.case).names[generator], f"{('upper', 'lower')[end]} {'PQ'[part]}"
        feeder = self.case.feeder
        number, node = divmod(row, self.nodes)
        side = self.sides[number]
        if side.weights[VOLTAGE]:
            return f"bus {feeder.buses[feeder.bus_node == node][0]}", side.name
        return str(feeder.branch_name[node]), side.name


def _voltage_sides(case: Case) -> list[Side]:
    feeder = case.feeder
    is_limited = np.zeros(len(feeder), bool)
    is_limited[feeder.bus_node] = True
    is_limited &= feeder.parent >= 0

    def side(name: str, sign: int, limit_pu: float) -> Side:
        target_pu = limit_pu - sign * case.back_off
        bound = np.where(is_limited, sign * limit_pu**2, np.inf)
        target = np.where(is_limited, sign * target_pu**2, np.inf)
        return Side(name, (sign, 0, 0), case.gamma, bound, target)

    low_pu, high_pu = case.voltage_pu
    return [side("upper voltage", 1, high_pu), side("lower voltage", -1, low_pu)]


def _flow_sides(case: Case) -> list[Side]:
    """The sides of the shape that stands in for the circle |S| ≤ f, anticlockwise from +P."""
    count, distance, gamma_factor = _FLOW_SHAPES[case.flow_limit]
    bound = distance * case.voltage_pu[0] * case.feeder.rating_mva
    target = (1 - case.back_off) * bound
    sides = []
    for degrees in range(0, 360, 360 // count):
        active = round(math.cos(math.radians(degrees)), 15)
        reactive = round(math.sin(math.radians(degrees)), 15)
        name = f"flow at {degrees}°" if degrees % 90 else _AXES[degrees // 90]
        sides.append(Side(name, (0, active, reactive), gamma_factor * case.gamma, bound, target))
    return sides
