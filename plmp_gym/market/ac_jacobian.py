"""The AC power flow, linearised at each step's own mean demand.

The branch into node j has the squared voltage u = v[parent] / ratio² at its upstream end and v at
j. It delivers R and X, the node's demand, its shunt's, and the flows P and Q into its children.
With the squared current l = (R² + X²) / v, exactly

    P = R + r·l        Q = X + x·l        u = v + 2 (r·R + x·X) + (r² + x²)·l.

Linearised, all that lies behind a node draws `stiffness`·dv + β, where β depends on demand alone.
Eliminating from the leaves to the roots gives each branch a few factors. With them the Jacobian,
and its transpose, are applied exactly by one pass up the tree and one pass down.
"""

from copy import copy
from typing import Self

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.feeder import Feeder
from plmp_gym.market.ac import branches, power_flow
from plmp_gym.market.grid_model import IMPORT, Entries, GridModel, spread
from plmp_gym.market.limits import ACTIVE_FLOW, VOLTAGE, Limits


class AcJacobian(GridModel):
    """Exact at the mean amounts [step, source]. All is NaN at steps that the grid cannot carry."""

    constant = False

    def __init__(
        self, limits: Limits, pattern: Array, steps: Array, mean: Array, guess: Array | None = None
    ) -> None:
        self.limits, self.pattern, self.steps = limits, pattern, steps
        self.feeder = feeder = limits.case.feeder
        self._branches = branches(feeder)
        demand = pattern @ mean.T
        flow = power_flow(feeder, demand[0], demand[1], guess)
        self.phasor = flow.phasor
        """[node, step] A `guess` for the next power flow."""
        self.point = flow.state()
        """[3, node, step] The state at which it is linearised."""
        self._factors = _eliminate(feeder, self.point)
        self.at_rest = self.point - self.forward(demand[:, :, None])[:, :, 0]

    def take(self, positions: Array | slice) -> Self:
        chosen = np.arange(len(self.steps))[positions]
        if np.array_equal(chosen, np.arange(len(self.steps))):
            return self
        part = copy(self)
        for name in "steps", "phasor", "point", "_factors", "at_rest":
            setattr(part, name, getattr(self, name).take(chosen, axis=-1))
        return part

    def forward(self, demand: Array) -> Array:
        # For each node, (dv, dP, dQ) = factors · (the parent's dv, β).
        factors = self._factors[:, :, :, None]
        state = np.empty((3, *demand.shape[1:3], len(self.steps)))
        state[VOLTAGE], state[1:] = 0, demand
        for node, parent in reversed(self._branches):
            own = state[:, node]
            own[:] = factors[node, 1] * own[1] + factors[node, 2] * own[2]
            state[1:, parent] += own[1:]
        for node, parent in self._branches:
            state[:, node] += factors[node, 0] * state[VOLTAGE, parent]
        return state

    def backward(self, weights: Array) -> Array:
        factors = self._factors[:, :, :, None]
        total = np.empty((*weights.shape[:3], len(self.steps)))
        total[:] = weights
        for node, parent in reversed(self._branches):
            total[VOLTAGE, parent] += (factors[node, 0] * total[:, node]).sum(axis=0)
        for node, parent in self._branches:
            own = total[:, node]
            own[1:] += total[1:, parent]
            own[1:] = (factors[node, 1:] * own).sum(axis=1)
        return total[1:]

    def state(self, amounts: Array, part: int, nodes: Array) -> Array:
        return self._state(amounts)[part, nodes].transpose(2, 0, 1)

    def values(self, rows: Array, amounts: Array) -> Array:
        if 2 * rows.shape[-1] > amounts.shape[2]:
            return self._of_rows(self._state(amounts), rows)
        z = self.slopes(rows) @ amounts
        z[..., 0] += self.offsets(rows)
        return z

    def slopes(self, rows: Array) -> Array:
        used = np.flatnonzero(self.pattern.any(axis=(0, 2)))
        slopes = self._swept_back(rows, used).reshape(
            len(self.steps), rows.shape[-1], 2 * len(used)
        )
        return np.tensordot(slopes, np.concatenate(self.pattern[:, used]), 1)

    def demand_slopes(self, rows: Array, nodes: Array) -> Array:
        if 2 * len(nodes) >= rows.shape[-1]:
            return self._swept_back(rows, nodes)
        slopes = np.empty((len(self.steps), rows.shape[-1], 2 * len(nodes)))
        part, site = np.indices((2, len(nodes))).reshape(2, -1)
        for block, change in self._changes(part, nodes[site], np.ones(len(site))):
            slopes[..., block] = self._of_rows(change, rows)
        return slopes.reshape(*slopes.shape[:2], 2, len(nodes))

    def prices(self, entries: Entries, nodes: Array, reactive: bool, out: Array) -> None:
        step, row, multiplier = entries
        node, own = self.limits.on_state(row)
        weights = np.zeros((3, self.limits.nodes, multiplier.shape[1], len(self.steps)))
        np.add.at(weights.transpose(1, 3, 0, 2), (node, step), own[..., None] * multiplier[:, None])
        is_import = row == IMPORT
        for root in np.flatnonzero(self.feeder.parent < 0):
            weights[ACTIVE_FLOW, root, :, step[is_import]] += multiplier[is_import]
        out[:] = self.backward(weights)[int(reactive), nodes].transpose(2, 0, 1)

    def excess(
        self, amounts: Array, reach: Array | None = None, sigmas: float = 0.0
    ) -> tuple[Array, Array]:
        bound, gamma = self._margins(reach, sigmas)
        state, weights = self._state(amounts), self.limits.weights
        # The suspects are over their limit if each part of the state is at its worst at once.
        low, high = state[:, :, 0].min(axis=2), state[:, :, 0].max(axis=2)
        variance = np.einsum("qnkt,qnkt->qnt", state[:, :, 1:], state[:, :, 1:]).max(axis=2)
        mean = weights @ (high + low) / 2 + np.abs(weights) @ (high - low) / 2
        sigma = np.abs(weights) @ np.sqrt(variance)
        rows = np.flatnonzero(mean.ravel() + gamma * sigma.ravel() > bound)
        z = self._of_rows(state, rows)
        return rows, z[..., 0] + gamma[rows] * spread(z) - bound[rows]

    def _state(self, amounts: Array) -> Array:
        """[3, node, k, step]"""
        state = self.forward(np.tensordot(self.pattern, amounts.transpose(1, 2, 0), 1))
        state[:, :, 0] += self.at_rest
        return state

    def _swept_back(self, rows: Array, nodes: Array) -> Array:
        """[step, row, 2, node] From a sweep for each row."""
        rows = np.atleast_2d(rows)
        slopes = np.empty((len(self.steps), rows.shape[1], 2, len(nodes)))
        for block in self._blocks(rows.shape[1]):
            swept = self.backward(self._weights(rows[:, block]))
            slopes[:, block] = swept[:, nodes].transpose(3, 2, 0, 1)
        return slopes


def _eliminate(feeder: Feeder, point: Array) -> Array:
    """[node, input, output, step] The slopes of (v, P, Q) in (the parent's v, β)."""
    (v, p, q), r, x = point, feeder.resistance, feeder.reactance
    per_current = np.column_stack([r**2 + x**2, r, x])[..., None]
    lossless = np.tile(np.eye(3), (len(feeder), 1, 1))
    lossless[:, 1, 0], lossless[:, 2, 0] = 2 * r, 2 * x
    stiffness = np.zeros((len(feeder), 2, v.shape[1]))
    stiffness += np.column_stack([feeder.shunt.real, -feeder.shunt.imag])[..., None]
    slopes, of_current = np.zeros((len(feeder), 3, 3, v.shape[1])), np.empty((3, v.shape[1]))
    for node, parent in reversed(branches(feeder)):
        # The slopes of l, and then of (u, P, Q), in (v, R, X).
        own, turns = slopes[node], feeder.ratio[node] ** 2
        current = (p[node] ** 2 + q[node] ** 2) * turns / v[parent]
        of_current[0] = current / -2
        of_current[1:] = point[1:, node] - per_current[node, 1:] * current
        of_current *= 2 / v[node]
        np.multiply(of_current[:, None], per_current[node], out=own)
        own += lossless[node, ..., None]
        # From R and X to β, and then from v to the parent's v.
        own[0] += stiffness[node, 0] * own[1] + stiffness[node, 1] * own[2]
        pivot = 1 / own[0, 0]
        own[0] *= pivot
        own[0, 0] = pivot
        own[1:, 1:] -= own[1:, :1] * own[0, 1:]
        own[1:, 0] *= -pivot
        own[0] /= turns
        stiffness[parent] += own[0, 1:]
    return slopes
