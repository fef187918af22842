"""The grid at a step: every limited quantity is an offset plus slopes times the demand.

    demand = pattern · amounts        state = no-load state + J · demand        z = weights · state

Clearing, prices, envelopes, redispatch and validation all ask a `GridModel`. In `LinDistFlow` the
offsets and the Jacobian J are the same at all steps, and in `AcJacobian` each step has its own.
Neither builds J: `forward` and `backward` apply it and its transpose by sweeps over the tree.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.network.limits import ACTIVE_FLOW, Limits

NO_ROW = -1
"""Pads a set of rows. Its z is 0."""
IMPORT = -2
"""The row whose z is the import in MW, summed over the external grids. It has no limit."""
_NUMBERS_AT_ONCE = 2_000_000
"""Nodes × columns × steps in one sweep for slopes."""


class Multipliers(NamedTuple):
    """The multipliers of some rows at some steps. No pair of step and row comes twice."""

    step: IntArray
    """[entry] The position in the grid's `steps`."""
    row: IntArray
    """[entry]"""
    value: FloatArray
    """[entry, k]"""


class GridModel(ABC):
    """The grid at some steps of a case.

    `amounts` are [step, source, k], where k = 0 is the mean and any of the other terms may follow.
    `rows` are those of `Limits` that lie on the grid, or IMPORT: one set [row] for all steps, or
    each step's own [step, row]. Any other row has z = 0. Results may be read-only views.
    """

    is_constant: ClassVar[bool]
    """Whether all steps have the same offsets and slopes."""
    limits: Limits
    pattern: FloatArray
    """[2, node, source] The MW and Mvar of demand that one unit of each source makes."""
    steps: IntArray
    """[step] Counted through all days."""
    no_load: FloatArray
    """[3, node, step] The state's offset, its value with no demand. One step if `is_constant`."""

    @abstractmethod
    def take(self, positions: IntArray | slice) -> Self:
        """The same grid at some of its steps."""

    @abstractmethod
    def forward(self, demand: FloatArray) -> FloatArray:
        """Demand [2, node, column, step] -> the change of state [3, node, column, step]."""

    @abstractmethod
    def backward(self, weights: FloatArray) -> FloatArray:
        """The transpose of `forward`: weights on the state -> their sum's slope in demand."""

    @abstractmethod
    def state(self, amounts: FloatArray, part: int, nodes: IntArray) -> FloatArray:
        """[step, node, k] Squared voltage, or a flow, at these nodes."""

    @abstractmethod
    def slopes(self, rows: IntArray) -> FloatArray:
        """[step, row, source] The slope of z in each source's amount."""

    @abstractmethod
    def demand_slopes(self, rows: IntArray, nodes: IntArray) -> FloatArray:
        """[step, row, 2, node] The slope of z in the active and reactive demand at these nodes."""

    @abstractmethod
    def prices(
        self, multipliers: Multipliers, nodes: IntArray, *, reactive: bool, out: FloatArray
    ) -> None:
        """Fill `out` [step, node, k] with Σ multiplier × the row's slope in the node's demand."""

    @abstractmethod
    def excess(
        self, amounts: FloatArray, reach: FloatArray | None = None, sigmas: float = 0.0
    ) -> tuple[IntArray, FloatArray]:
        """The rows that may be over their target [row], and z_0 + γσ − target [step, row].

        No other row is over its target at any step.

        Args:
            amounts: [step, source, k]
            reach: [grid row] What is added to z_0.
            sigmas: γ is raised to this where it is less.
        """

    def values(self, rows: IntArray, amounts: FloatArray) -> FloatArray:
        """z [step, row, k]"""
        z = self.slopes(rows) @ amounts
        z[..., 0] += self.offsets(rows)
        return z

    def imported(self, amounts: FloatArray) -> FloatArray:
        """[step, k] The import, in MW."""
        return self.values(np.array([IMPORT]), amounts)[:, 0]

    def offsets(self, rows: IntArray) -> FloatArray:
        """[step, row] z with no demand."""
        offsets = self._rows_of(self.no_load[:, :, None], rows)[..., 0]
        return np.broadcast_to(offsets, (len(self.steps), rows.shape[-1]))

    def reach(self, nodes: IntArray, size: FloatArray) -> FloatArray:
        """[grid row] The most that demand of ± `size` [2, node] moves z at any step."""
        by_side = np.zeros((len(self.limits.sides), *self.no_load.shape[1:]))
        part, site = np.nonzero(size)
        for _, change in self._state_changes(part, nodes[site], size[part, site]):
            for total, weights in zip(by_side, self.limits.weights, strict=True):
                total += np.abs(np.tensordot(weights, change, 1)).sum(axis=1)
        return by_side.max(axis=2).ravel()

    def _state_changes(
        self, part: IntArray, nodes: IntArray, size: FloatArray
    ) -> Iterator[tuple[slice, FloatArray]]:
        """The state's change [3, node, site, step] for each site's P (part 0) or Q, in blocks."""
        for block in self._blocks(len(nodes)):
            count = len(nodes[block])
            demand = np.zeros((2, self.limits.nodes, count, 1))
            demand[part[block], nodes[block], range(count), 0] = size[block]
            yield block, self.forward(demand)

    def _blocks(self, columns: int) -> list[slice]:
        width = max(1, _NUMBERS_AT_ONCE // max(self.no_load[0].size, 1))
        return [slice(start, start + width) for start in range(0, columns, width)]

    def _rows_of(self, state: FloatArray, rows: IntArray) -> FloatArray:
        """A state [3, node, column, step] -> z [step, row, column]. One step stands for all."""
        node, weights = self.limits.on_state(rows)
        step = np.arange(state.shape[3])[:, None]
        z = sum(weights[..., part, None] * state[part, node, :, step] for part in range(3))
        is_import = rows == IMPORT
        if is_import.any():
            is_root = self.limits.case.feeder.parent < 0
            imported = state[ACTIVE_FLOW, is_root].sum(axis=0).T
            z = np.where(is_import[..., None], imported[:, None], z)
        return np.asarray(z)

    def _weights(self, rows: IntArray) -> FloatArray:
        """Rows [step, row] -> their weights on the state [3, node, row, step]."""
        node, at_node = self.limits.on_state(rows)
        step, slot = np.indices(rows.shape)
        weights = np.zeros((3, self.limits.nodes, *rows.T.shape))
        weights[:, node, slot, step] = np.moveaxis(at_node, -1, 0)
        is_root = self.limits.case.feeder.parent < 0
        weights[ACTIVE_FLOW, is_root] += rows.T == IMPORT
        return weights

    def _targets(self, reach: FloatArray | None, sigmas: float) -> tuple[FloatArray, FloatArray]:
        """[grid row] The target less the reach, and γ, as `excess` defines them."""
        on_grid = slice(self.limits.grid_rows)
        target = self.limits.target[on_grid]
        if reach is not None:
            target = target - reach
        return target, np.maximum(self.limits.gamma[on_grid], sigmas)
