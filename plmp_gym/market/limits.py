"""Every chance constraint of a case, as one row of the form z_0 + γ·σ(z) ≤ bound."""

import math
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.units import Units

VOLTAGE, ACTIVE_FLOW, REACTIVE_FLOW = range(3)
"""The first axis of the grid's state: each node's squared voltage, and the flows into it."""
ROUNDING = 1e-7
"""An excess below this, in MW or p.u.², is no violation."""
OVERLOAD_PRICE = 1000.0
"""Per MWh. By default, redispatch may exceed a grid limit at this price."""
_AXES = ("P downstream", "Q downstream", "P upstream", "Q upstream")


@dataclass(frozen=True)
class Side:
    """One kind of limit that every node has: z = weights · (v, P, Q) at the node."""

    name: str
    weights: tuple[float, float, float]
    gamma: float
    bound: Array
    """[node] Infinite where the node has no such limit."""
    target: Array
    """[node] The bound less the case's back-off."""


class Limits:
    """The rows, numbered side by side and node by node, and then the generators' own.

    Those are the upper bounds of every P and every Q, and then the lower ones. Saved markets
    refer to rows by these numbers.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.sides = _voltage_sides(case) + _flow_sides(case)
        self.nodes = len(case.feeder)
        self.grid_rows = len(self.sides) * self.nodes
        self.weights = np.array([side.weights for side in self.sides])
        """[side, 3]"""
        own = np.full(4 * len(case.generators), np.inf)
        self.bound = np.concatenate([*(side.bound for side in self.sides), own])
        """[row] The generators' bounds may change from step to step, so `Units` has those."""
        self.target = np.concatenate([*(side.target for side in self.sides), own])
        """[row] What clearing and envelopes keep to: the bound less the case's back-off."""
        gammas = np.repeat([side.gamma for side in self.sides], self.nodes)
        self.gamma = np.concatenate([gammas, np.full(len(own), case.gamma)])

    def on_state(self, rows: Array) -> tuple[Array, Array]:
        """Each row's node [...] and its weights [..., 3] on the state there; 0 off the grid."""
        on_grid = (rows >= 0) & (rows < self.grid_rows)
        side, node = np.divmod(rows * on_grid, self.nodes)
        return node, self.weights[side] * on_grid[..., None]

    def size(self, rows: Array) -> Array:
        """[row] The scale of a grid row's z: its bound for a flow, and half the band for v."""
        low, high = np.square(self.case.voltage_pu)
        return np.where(self.kind(rows) == "voltage", (high - low) / 2, self.bound[rows])

    def reading(self, rows: Array, z: Array) -> Array:
        """[row] Each row's z as a user reads it: a voltage in p.u., and any other as it is."""
        signed = self.on_state(rows)[1][:, VOLTAGE] * z
        return np.where(self.kind(rows) == "voltage", np.sqrt(np.maximum(signed, 0)), z)

    def kind(self, rows: Array) -> Array:
        """[row] "voltage", "flow" or "generator"."""
        which = np.searchsorted([2 * self.nodes, self.grid_rows], rows, "right")
        return np.array(["voltage", "flow", "generator"])[which]

    def describe(self, row: int) -> tuple[str, str]:
        """The element and its limit in the user's terms, as ("bus 9", "upper voltage")."""
        feeder, generators = self.case.feeder, self.case.generators
        if row >= self.grid_rows:
            end, reactive, index = np.unravel_index(row - self.grid_rows, (2, 2, len(generators)))
            return Units(self.case).names[index], f"{('upper', 'lower')[end]} {'PQ'[reactive]}"
        side, node = divmod(row, self.nodes)
        if self.sides[side].weights[VOLTAGE]:
            return f"bus {feeder.buses[feeder.bus_node == node][0]}", self.sides[side].name
        return str(feeder.branch_name[node]), self.sides[side].name


def _voltage_sides(case: Case) -> list[Side]:
    feeder = case.feeder
    limited = np.zeros(len(feeder), bool)
    limited[feeder.bus_node] = True
    limited &= feeder.parent >= 0
    sides = []
    for name, sign, limit_pu in zip(
        ("upper", "lower"), (1, -1), case.voltage_pu[::-1], strict=True
    ):
        bound = np.where(limited, sign * limit_pu**2, np.inf)
        target = np.where(limited, sign * (limit_pu - sign * case.back_off) ** 2, np.inf)
        sides.append(Side(f"{name} voltage", (sign, 0, 0), case.gamma, bound, target))
    return sides


def _flow_sides(case: Case) -> list[Side]:
    """The sides of the shape that stands in for the circle |S| ≤ f, anticlockwise from +P."""
    count, distance, widening = {
        "box": (4, math.sqrt(0.5), 1.0),
        "polygon": (12, math.cos(math.pi / 12), 1.0),
        "paper": (4, 1.0, math.sqrt(2)),
    }[case.flow_limit]
    bound = distance * case.voltage_pu[0] * case.feeder.rating_mva
    target = (1 - case.back_off) * bound
    sides = []
    for degrees in range(0, 360, 360 // count):
        active, reactive = (round(f(math.radians(degrees)), 15) for f in (math.cos, math.sin))
        name = f"flow at {degrees}°" if degrees % 90 else _AXES[degrees // 90]
        sides.append(Side(name, (0, active, reactive), widening * case.gamma, bound, target))
    return sides
