"""The AC power flow, linearised at each step's own mean demand.

The branch into node j has the squared voltage u = v_parent / τ² at its upstream end, and v at j. It
delivers R and X: the node's demand, its shunt's, and the flows P and Q into its children. With the
squared current ℓ = (R² + X²) / v, the branch flow equations of Baran and Wu (1989) are exactly

    P = R + r·ℓ        Q = X + x·ℓ        u = v + 2 (r·R + x·X) + (r² + x²)·ℓ.

Linearised, all that lies behind a node draws (dR, dX) = G·dv + β, where G is like an admittance and
β depends on the demand alone. Gaussian elimination from the leaves to the roots leaves each branch
a 3 × 3 matrix of *factors*,

    (dv, dP, dQ) = factors · (the parent's dv, β).

With those, one pass up the tree and one pass down apply the Jacobian, or its transpose, exactly.
"""

from copy import copy
from typing import Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.feeder import Feeder
from plmp_gym.market.network.limits import ACTIVE_FLOW, VOLTAGE, Limits
from plmp_gym.market.network.model import IMPORT, GridModel, Multipliers
from plmp_gym.market.network.power_flow import ComplexArray, branches, power_flow
from plmp_gym.market.solution import std_of

_FLOWS = slice(1, 3)
"""P and Q in the state, or the two parts of β among the factors' inputs."""


class AcJacobian(GridModel):
    """Exact at the `mean` amounts [step, source]. All is NaN where the power flow fails."""

    is_constant = False

    def __init__(
        self,
        limits: Limits,
        pattern: FloatArray,
        steps: IntArray,
        mean: FloatArray,
        guess: ComplexArray | None = None,
    ) -> None:
        self.limits = limits
        self.pattern = pattern
        self.steps = steps
        self.feeder = limits.case.feeder
        self._branches = branches(self.feeder)

        demand = pattern @ mean.T
        flow = power_flow(self.feeder, demand[0], demand[1], guess)
        self.phasor = flow.phasor
        """[node, step] A `guess` for the next power flow."""
        self.point = flow.state()
        """[3, node, step] The state at which it is linearised."""
        self._factors = _eliminate(self.feeder, self.point)
        self.no_load = self.point - self.forward(demand[:, :, None])[:, :, 0]

    def take(self, positions: IntArray | slice) -> Self:
        every = np.arange(len(self.steps))
        chosen = every[positions]
        if np.array_equal(chosen, every):
            return self
        part = copy(self)
        for name in "steps", "phasor", "point", "_factors", "no_load":
            setattr(part, name, getattr(self, name).take(chosen, axis=-1))
        return part

    def forward(self, demand: FloatArray) -> FloatArray:
        factors = self._factors[:, :, :, None]
        state = np.empty((3, *demand.shape[1:3], len(self.steps)))
        state[VOLTAGE] = 0
        state[_FLOWS] = demand
        # Upwards, each node's flows first hold its β, and then what that adds to its state.
        for node, parent in reversed(self._branches):
            own = state[:, node]
            own[:] = factors[node, 1] * own[1] + factors[node, 2] * own[2]
            state[_FLOWS, parent] += own[_FLOWS]
        # Downwards comes what the parent's voltage adds.
        for node, parent in self._branches:
            state[:, node] += factors[node, 0] * state[VOLTAGE, parent]
        return state

    def backward(self, weights: FloatArray) -> FloatArray:
        factors = self._factors[:, :, :, None]
        adjoint = np.empty((*weights.shape[:3], len(self.steps)))
        adjoint[:] = weights
        for node, parent in reversed(self._branches):
            adjoint[VOLTAGE, parent] += (factors[node, 0] * adjoint[:, node]).sum(axis=0)
        for node, parent in self._branches:
            own = adjoint[:, node]
            own[_FLOWS] += adjoint[_FLOWS, parent]
            own[_FLOWS] = (factors[node, _FLOWS] * own).sum(axis=1)
        return adjoint[_FLOWS]

    def state(self, amounts: FloatArray, part: int, nodes: IntArray) -> FloatArray:
        return self._whole_state(amounts)[part, nodes].transpose(2, 0, 1)

    def values(self, rows: IntArray, amounts: FloatArray) -> FloatArray:
        # It takes a forward sweep for each k, or a backward one for each row.
        if 2 * rows.shape[-1] > amounts.shape[2]:
            return self._rows_of(self._whole_state(amounts), rows)
        return super().values(rows, amounts)

    def slopes(self, rows: IntArray) -> FloatArray:
        nodes = np.flatnonzero(self.pattern.any(axis=(0, 2)))
        by_node = self._backward_slopes(rows, nodes)
        by_node = by_node.reshape(len(self.steps), rows.shape[-1], 2 * len(nodes))
        return np.tensordot(by_node, np.concatenate(self.pattern[:, nodes]), 1)

    def demand_slopes(self, rows: IntArray, nodes: IntArray) -> FloatArray:
        # It takes a backward sweep for each row, or a forward one for each node's P and Q.
        if 2 * len(nodes) >= rows.shape[-1]:
            return self._backward_slopes(rows, nodes)
        slopes = np.empty((len(self.steps), rows.shape[-1], 2 * len(nodes)))
        part, site = np.indices((2, len(nodes))).reshape(2, -1)
        for block, change in self._state_changes(part, nodes[site], np.ones(len(site))):
            slopes[..., block] = self._rows_of(change, rows)
        return slopes.reshape(*slopes.shape[:2], 2, len(nodes))

    def prices(
        self, multipliers: Multipliers, nodes: IntArray, *, reactive: bool, out: FloatArray
    ) -> None:
        step, row, value = multipliers
        node, at_node = self.limits.on_state(row)
        weights = np.zeros((3, self.limits.nodes, value.shape[1], len(self.steps)))
        by_node_and_step = weights.transpose(1, 3, 0, 2)
        np.add.at(by_node_and_step, (node, step), at_node[..., None] * value[:, None])
        is_import = row == IMPORT
        for root in np.flatnonzero(self.feeder.parent < 0):
            weights[ACTIVE_FLOW, root, :, step[is_import]] += value[is_import]
        out[:] = self.backward(weights)[int(reactive), nodes].transpose(2, 0, 1)

    def excess(
        self, amounts: FloatArray, reach: FloatArray | None = None, sigmas: float = 0.0
    ) -> tuple[IntArray, FloatArray]:
        target, gamma = self._targets(reach, sigmas)
        state = self._whole_state(amounts)

        # Screening: a row is a suspect if it is over its target with v, P and Q at their worst.
        weights = self.limits.weights
        lowest = state[:, :, 0].min(axis=2)
        highest = state[:, :, 0].max(axis=2)
        variance = np.einsum("qnkt,qnkt->qnt", state[:, :, 1:], state[:, :, 1:]).max(axis=2)
        worst_mean = weights @ (highest + lowest) / 2 + np.abs(weights) @ (highest - lowest) / 2
        worst_std = np.abs(weights) @ np.sqrt(variance)
        rows = np.flatnonzero(worst_mean.ravel() + gamma * worst_std.ravel() > target)

        z = self._rows_of(state, rows)
        return rows, z[..., 0] + gamma[rows] * std_of(z) - target[rows]

    def _whole_state(self, amounts: FloatArray) -> FloatArray:
        """[3, node, k, step]"""
        state = self.forward(np.tensordot(self.pattern, amounts.transpose(1, 2, 0), 1))
        state[:, :, 0] += self.no_load
        return state

    def _backward_slopes(self, rows: IntArray, nodes: IntArray) -> FloatArray:
        """[step, row, 2, node] From a backward sweep for each row."""
        rows = np.atleast_2d(rows)
        slopes = np.empty((len(self.steps), rows.shape[1], 2, len(nodes)))
        for block in self._blocks(rows.shape[1]):
            swept = self.backward(self._weights(rows[:, block]))
            slopes[:, block] = swept[:, nodes].transpose(3, 2, 0, 1)
        return slopes


def _eliminate(feeder: Feeder, point: FloatArray) -> FloatArray:
    """The factors [node, input, output, step]: the slopes of (v, P, Q) in (the parent's v, β)."""
    v, p, q = point
    nodes, steps = v.shape
    r = feeder.resistance
    x = feeder.reactance
    per_current = np.column_stack([r**2 + x**2, r, x])[..., None]  # The slopes of (u, P, Q) in ℓ.
    lossless = np.tile(np.eye(3), (nodes, 1, 1))  # Their slopes in (v, R, X), at a fixed ℓ.
    lossless[:, 1, 0] = 2 * r
    lossless[:, 2, 0] = 2 * x
    admittance = np.zeros((nodes, 2, steps))  # G
    admittance += np.column_stack([feeder.shunt.real, -feeder.shunt.imag])[..., None]

    factors = np.zeros((nodes, 3, 3, steps))
    current_slopes = np.empty((3, steps))
    for node, parent in reversed(branches(feeder)):
        own = factors[node]
        squared_ratio = feeder.ratio[node] ** 2

        # The slopes of ℓ in (v, R, X) are (−ℓ, 2R, 2X) / v.
        current = (p[node] ** 2 + q[node] ** 2) * squared_ratio / v[parent]
        current_slopes[0] = current / -2
        current_slopes[_FLOWS] = point[_FLOWS, node] - per_current[node, _FLOWS] * current
        current_slopes *= 2 / v[node]

        # By the chain rule, those of (u, P, Q) in (v, R, X), and then in (v, β).
        np.multiply(current_slopes[:, None], per_current[node], out=own)
        own += lossless[node, ..., None]
        own[0] += admittance[node, 0] * own[1] + admittance[node, 1] * own[2]

        # A pivot on du/dv makes u an input and v an output.
        pivot = 1 / own[0, 0]
        own[0] *= pivot
        own[0, 0] = pivot
        own[_FLOWS, _FLOWS] -= own[_FLOWS, :1] * own[0, _FLOWS]
        own[_FLOWS, 0] *= -pivot

        # From u to the parent's v, whose G gains what this branch draws.
        own[0] /= squared_ratio
        admittance[parent] += own[0, _FLOWS]
    return factors
