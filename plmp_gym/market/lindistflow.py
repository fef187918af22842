"""LinDistFlow, forward and in reverse. Both are linear, so they serve every k alike."""

from copy import copy
from typing import Self

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.feeder import Feeder
from plmp_gym.market.grid_model import IMPORT, Entries, GridModel
from plmp_gym.market.limits import ACTIVE_FLOW, REACTIVE_FLOW, VOLTAGE, Limits

_BLOCK = 200_000
"""Numbers in one block of the bulk check, so that it stays in the processor's cache."""
_STEPS_AT_ONCE = 512
"""Few distinct limits bind in so short a time, so their slopes stay a thin matrix."""


def grid_state(feeder: Feeder, demand: Array) -> Array:
    """Demand [2, node, column], in MW and Mvar -> the state [3, node, column] that it causes.

    The state is the change of squared voltage from no load, and the two flows into each node.
    """
    active, reactive = feeder.sum_behind(demand[0]), feeder.sum_behind(demand[1])
    gain = feeder.gain[:, None]
    drop = 2 * (feeder.resistance[:, None] * active + feeder.reactance[:, None] * reactive)
    return np.stack([-gain * feeder.sum_along_path(drop / gain), active, reactive])


def demand_slopes(feeder: Feeder, weights: Array) -> Array:
    """Weights on the state [3, node, column] -> their sum's slope in demand [2, node, column].

    This is the transpose of `grid_state`.
    """
    gain = feeder.gain[:, None]
    per_drop = -2 * feeder.sum_behind(gain * weights[VOLTAGE]) / gain
    active = weights[ACTIVE_FLOW] + feeder.resistance[:, None] * per_drop
    reactive = weights[REACTIVE_FLOW] + feeder.reactance[:, None] * per_drop
    return np.stack([feeder.sum_along_path(active), feeder.sum_along_path(reactive)])


def no_load_voltage(feeder: Feeder) -> Array:
    """[node] Squared voltage."""
    return feeder.gain * feeder.slack_voltage_pu**2


class LinDistFlow(GridModel):
    """The lossless model. One sweep of the sources serves all steps."""

    constant = True

    def __init__(self, limits: Limits, pattern: Array, steps: Array) -> None:
        self.limits, self.pattern, self.steps = limits, pattern, steps
        self.feeder = limits.case.feeder
        self.at_rest = np.zeros((3, limits.nodes, 1))
        self.at_rest[VOLTAGE, :, 0] = no_load_voltage(self.feeder)
        self._per_source = grid_state(self.feeder, pattern)
        """[3, node, source]"""
        self._kept: list[Array] = []
        """The grid's finite rows, their slopes and their offsets. Copies share the list."""

    def take(self, positions: Array | slice) -> Self:
        part = copy(self)
        part.steps = self.steps[positions]
        return part

    def forward(self, demand: Array) -> Array:
        state = grid_state(self.feeder, _flat(demand))
        return state.reshape(3, *demand.shape[1:])

    def backward(self, weights: Array) -> Array:
        slopes = demand_slopes(self.feeder, _flat(weights))
        return slopes.reshape(2, *weights.shape[1:])

    def state(self, amounts: Array, part: int, nodes: Array) -> Array:
        values = self._per_source[part, nodes] @ amounts
        values[:, :, 0] += self.at_rest[part, nodes, 0]
        return values

    def values(self, rows: Array, amounts: Array) -> Array:
        z = self.slopes(rows) @ amounts
        z[..., 0] += self.offsets(rows)
        return z

    def offsets(self, rows: Array) -> Array:
        node, weights = self.limits.on_state(rows)
        return self._at_steps(weights[..., VOLTAGE] * self.at_rest[VOLTAGE, node, 0], rows)

    def slopes(self, rows: Array) -> Array:
        distinct = np.unique(rows)
        return self._at_steps(self._slopes(distinct)[distinct.searchsorted(rows)], rows)

    def demand_slopes(self, rows: Array, nodes: Array) -> Array:
        distinct, which = np.unique(rows, return_inverse=True)
        slopes = self.backward(self._weights(distinct[None]))[..., 0][:, nodes]
        return self._at_steps(np.moveaxis(slopes, 2, 0)[which.reshape(rows.shape)], rows)

    def prices(self, entries: Entries, nodes: Array, reactive: bool, out: Array) -> None:
        step, row, multiplier = entries
        for start in range(0, len(out), _STEPS_AT_ONCE):
            block = out[start : start + _STEPS_AT_ONCE]
            inside = np.flatnonzero((step >= start) & (step < start + len(block)))
            rows, column = np.unique(row[inside], return_inverse=True)
            factors = np.zeros((len(block), len(rows), multiplier.shape[1]))
            factors[step[inside] - start, column] = multiplier[inside]
            slopes = self.backward(self._weights(rows[None]))[int(reactive), nodes, :, 0]
            np.matmul(slopes, factors, out=block)

    def excess(
        self, amounts: Array, reach: Array | None = None, sigmas: float = 0.0
    ) -> tuple[Array, Array]:
        rows, slopes, size, offsets = self._limited()
        bound, gamma = (each[rows] for each in self._margins(reach, sigmas))
        amounts = np.ascontiguousarray(amounts.transpose(1, 2, 0))
        # The suspects are over their limit if every source is at its worst at once.
        low, high = amounts[:, 0].min(axis=1), amounts[:, 0].max(axis=1)
        sigma = np.sqrt(np.einsum("skt,skt->st", amounts[:, 1:], amounts[:, 1:]).max(axis=1))
        mean = slopes @ (high + low) / 2 + size @ (high - low) / 2
        suspects = np.flatnonzero(offsets + mean + gamma * (size @ sigma) > bound)
        over = np.empty((len(suspects), len(self.steps)))
        if len(used := np.flatnonzero(np.abs(low) + np.abs(high) + sigma)) < len(amounts):
            amounts = amounts[used]
        width = max(1, _BLOCK // (amounts.shape[1] * amounts.shape[2]))
        for start in range(0, len(suspects), width):
            block = suspects[start : start + width]
            z = np.tensordot(slopes[block[:, None], used], amounts, 1)
            margin = gamma[block, None] * np.sqrt(np.einsum("rkt,rkt->rt", z[:, 1:], z[:, 1:]))
            over[start : start + width] = z[:, 0] + margin + (offsets - bound)[block, None]
        return rows[suspects], over.T

    def _slopes(self, rows: Array) -> Array:
        """[row, source]"""
        node, weights = self.limits.on_state(rows)
        slopes = np.einsum("rq,qrs->rs", weights, self._per_source[:, node])
        slopes[rows == IMPORT] = self.pattern[0].sum(axis=0)
        return slopes

    def _limited(self) -> list[Array]:
        """The grid's rows that have a limit, their slopes, the slopes' sizes and their offsets."""
        if not self._kept:
            rows = np.flatnonzero(np.isfinite(self.limits.bound[: self.limits.grid_rows]))
            slopes = self._slopes(rows)
            self._kept += [rows, slopes, np.abs(slopes), self.offsets(rows)[0]]
        return self._kept

    def _at_steps(self, values: Array, rows: Array) -> Array:
        return (
            values if rows.ndim == 2 else np.broadcast_to(values, (len(self.steps), *values.shape))
        )


def _flat(values: Array) -> Array:
    """[part, node, column, step] -> [part, node, column·step]"""
    return values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])
