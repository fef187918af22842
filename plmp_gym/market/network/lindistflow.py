"""LinDistFlow, the lossless branch flow model of Baran and Wu (1989).

For the branch into node j, with the squared voltage v and the turns ratio τ:

    P_j = demand_j + Σ P of the branches below j        (the same for Q)
    v_j = v_parent / τ² − 2 (r·P_j + x·Q_j)

The equations are linear, so they serve every coefficient k alike.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.model import Case
from plmp_gym.market.network.limits import ACTIVE_FLOW, REACTIVE_FLOW, VOLTAGE, Limits
from plmp_gym.market.network.model import IMPORT, GridModel, Multipliers
from plmp_gym.market.units import source_demand

_NUMBERS_AT_ONCE = 200_000
"""In one block of the check of all limits, so that it stays in the processor's cache."""
_STEPS_AT_ONCE = 512
"""Few distinct limits bind in so short a time, so their slopes stay a thin matrix."""


def grid_state(feeder: Feeder, demand: FloatArray) -> FloatArray:
    """Demand [2, node, column], in MW and Mvar -> the state [3, node, column] that it causes.

    The state is the change of squared voltage from no load, and the two flows into each node.
    """
    active = feeder.sum_behind(demand[0])
    reactive = feeder.sum_behind(demand[1])
    drop = 2 * (feeder.resistance[:, None] * active + feeder.reactance[:, None] * reactive)
    gain = feeder.gain[:, None]
    voltage_change = -gain * feeder.sum_along_path(drop / gain)
    return np.stack([voltage_change, active, reactive])


def demand_slopes(feeder: Feeder, weights: FloatArray) -> FloatArray:
    """Weights on the state [3, node, column] -> their sum's slope in demand [2, node, column].

    This is the transpose of `grid_state`.
    """
    gain = feeder.gain[:, None]
    per_drop = -2 * feeder.sum_behind(gain * weights[VOLTAGE]) / gain
    active = weights[ACTIVE_FLOW] + feeder.resistance[:, None] * per_drop
    reactive = weights[REACTIVE_FLOW] + feeder.reactance[:, None] * per_drop
    return np.stack([feeder.sum_along_path(active), feeder.sum_along_path(reactive)])


def no_load_voltage(feeder: Feeder) -> FloatArray:
    """[node] Squared voltage."""
    return feeder.gain * feeder.slack_voltage_pu**2


class _LimitedRows(NamedTuple):
    """The grid's rows that have a limit."""

    rows: IntArray
    slopes: FloatArray
    """[row, source]"""
    absolute_slopes: FloatArray
    offsets: FloatArray
    """[row]"""


class LinDistFlow(GridModel):
    """The lossless model. One sweep of the sources serves all steps."""

    is_constant = True

    def __init__(self, limits: Limits, pattern: FloatArray, steps: IntArray) -> None:
        self.limits = limits
        self.pattern = pattern
        self.steps = steps
        self.feeder = limits.case.feeder
        self.no_load = np.zeros((3, limits.nodes, 1))
        self.no_load[VOLTAGE, :, 0] = no_load_voltage(self.feeder)
        self._per_source = grid_state(self.feeder, pattern)
        """[3, node, source]"""
        self._limited: list[_LimitedRows] = []
        """Filled on demand. It is a list so that the copies which `take` makes share it."""

    @classmethod
    def of(cls, case: Case) -> Self:
        """The grid at all steps of a case, with the case's own sources."""
        return cls(Limits(case), source_demand(case), np.arange(case.days * case.steps))

    def take(self, positions: IntArray | slice) -> Self:
        part = copy(self)
        part.steps = self.steps[positions]
        return part

    def forward(self, demand: FloatArray) -> FloatArray:
        state = grid_state(self.feeder, _steps_as_columns(demand))
        return state.reshape(3, *demand.shape[1:])

    def backward(self, weights: FloatArray) -> FloatArray:
        slopes = demand_slopes(self.feeder, _steps_as_columns(weights))
        return slopes.reshape(2, *weights.shape[1:])

    def state(self, amounts: FloatArray, part: int, nodes: IntArray) -> FloatArray:
        values = self._per_source[part, nodes] @ amounts
        values[:, :, 0] += self.no_load[part, nodes, 0]
        return values

    def offsets(self, rows: IntArray) -> FloatArray:
        node, weights = self.limits.on_state(rows)
        return self._for_each_step(weights[..., VOLTAGE] * self.no_load[VOLTAGE, node, 0], rows)

    def slopes(self, rows: IntArray) -> FloatArray:
        distinct = np.unique(rows)
        slopes = self._source_slopes(distinct)
        return self._for_each_step(slopes[distinct.searchsorted(rows)], rows)

    def demand_slopes(self, rows: IntArray, nodes: IntArray) -> FloatArray:
        distinct, place = np.unique(rows, return_inverse=True)
        slopes = np.moveaxis(self._node_slopes(distinct)[:, nodes], 2, 0)
        return self._for_each_step(slopes[place.reshape(rows.shape)], rows)

    def prices(
        self, multipliers: Multipliers, nodes: IntArray, *, reactive: bool, out: FloatArray
    ) -> None:
        step, row, value = multipliers
        for start in range(0, len(out), _STEPS_AT_ONCE):
            block = out[start : start + _STEPS_AT_ONCE]
            inside = np.flatnonzero((step >= start) & (step < start + len(block)))
            rows, place = np.unique(row[inside], return_inverse=True)
            dense = np.zeros((len(block), len(rows), value.shape[1]))
            dense[step[inside] - start, place] = value[inside]
            np.matmul(self._node_slopes(rows)[int(reactive), nodes], dense, out=block)

    def excess(
        self, amounts: FloatArray, reach: FloatArray | None = None, sigmas: float = 0.0
    ) -> tuple[IntArray, FloatArray]:
        rows, slopes, absolute_slopes, offsets = self._limited_rows()
        target, gamma = self._targets(reach, sigmas)
        target = target[rows]
        gamma = gamma[rows]
        amounts = np.ascontiguousarray(amounts.transpose(1, 2, 0))  # [source, k, step]

        # Screening: a row is a suspect if it is over its target with every source at its worst.
        lowest = amounts[:, 0].min(axis=1)
        highest = amounts[:, 0].max(axis=1)
        widest = np.sqrt(np.einsum("skt,skt->st", amounts[:, 1:], amounts[:, 1:]).max(axis=1))
        worst_mean = slopes @ (highest + lowest) / 2 + absolute_slopes @ (highest - lowest) / 2
        worst_std = absolute_slopes @ widest
        suspects = np.flatnonzero(offsets + worst_mean + gamma * worst_std > target)

        sources = np.flatnonzero(np.abs(lowest) + np.abs(highest) + widest)
        if len(sources) < len(amounts):
            amounts = amounts[sources]
        excess = np.empty((len(suspects), len(self.steps)))
        width = max(1, _NUMBERS_AT_ONCE // (amounts.shape[1] * amounts.shape[2]))
        for start in range(0, len(suspects), width):
            block = suspects[start : start + width]
            z = np.tensordot(slopes[block[:, None], sources], amounts, 1)
            std = np.sqrt(np.einsum("rkt,rkt->rt", z[:, 1:], z[:, 1:]))
            margin = gamma[block, None] * std
            excess[start : start + width] = z[:, 0] + margin + (offsets - target)[block, None]
        return rows[suspects], excess.T

    def _source_slopes(self, rows: IntArray) -> FloatArray:
        """[row, source]"""
        node, weights = self.limits.on_state(rows)
        slopes = np.einsum("rq,qrs->rs", weights, self._per_source[:, node])
        slopes[rows == IMPORT] = self.pattern[0].sum(axis=0)
        return slopes

    def _node_slopes(self, rows: IntArray) -> FloatArray:
        """[2, node, row]"""
        return self.backward(self._weights(rows[None]))[..., 0]

    def _limited_rows(self) -> _LimitedRows:
        if not self._limited:
            rows = self.limits.finite_grid_rows()
            slopes = self._source_slopes(rows)
            self._limited.append(_LimitedRows(rows, slopes, np.abs(slopes), self.offsets(rows)[0]))
        return self._limited[0]

    def _for_each_step(self, values: FloatArray, rows: IntArray) -> FloatArray:
        """Give values [row, ...] a step axis, unless each step has its own rows already."""
        if rows.ndim == 2:
            return values
        return np.broadcast_to(values, (len(self.steps), *values.shape))


def _steps_as_columns(values: FloatArray) -> FloatArray:
    """[part, node, column, step] -> [part, node, column·step]"""
    return values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])
