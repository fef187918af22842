"""The grid at a step: every limited quantity is an offset plus slopes times the demand.

Clearing, prices, envelopes, redispatch and validation all ask a `GridModel`. In `LinDistFlow`
offsets and slopes are the same at all steps, and in `AcJacobian` each step has its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.limits import ACTIVE_FLOW, Limits

NO_ROW = -1
"""Pads a set of rows. Its z is 0."""
IMPORT = -2
"""The row whose z is the import in MW, summed over the external grids. It has no limit."""
Entries = tuple[Array, Array, Array]
"""Positions in `steps` [entry], rows [entry] and multipliers [entry, k]. No pair comes twice."""
_NUMBERS_AT_ONCE = 2_000_000
"""Nodes × columns × steps in one sweep for slopes."""


class GridModel(ABC):
    """The grid at some steps of a case.

    Demand is given by sources: it is `pattern` [2, node, source] times `amounts` [step, source, k],
    where k = 0 is the mean and any of the other terms may follow. `rows` are those of `Limits`
    that lie on the grid, or IMPORT: one set [row] for all steps, or each step's own [step, row].
    Any other row has z = 0. Results may be read-only views.
    """

    constant: ClassVar[bool]
    """Whether all steps have the same offsets and slopes."""
    limits: Limits
    pattern: Array
    """[2, node, source] The MW and Mvar of demand that one unit of each source makes."""
    steps: Array
    """[step] Counted through all days."""
    at_rest: Array
    """[3, node, step] The state's offset, its value with no demand. One step if `constant`."""

    @abstractmethod
    def take(self, positions: Array | slice) -> Self:
        """The same grid at some of its steps."""

    @abstractmethod
    def forward(self, demand: Array) -> Array:
        """Demand [2, node, column, step] -> the change of state [3, node, column, step]."""

    @abstractmethod
    def backward(self, weights: Array) -> Array:
        """The transpose of `forward`: weights on the state -> their sum's slope in demand."""

    @abstractmethod
    def state(self, amounts: Array, part: int, nodes: Array) -> Array:
        """[step, node, k] Squared voltage, or a flow, at these nodes."""

    @abstractmethod
    def values(self, rows: Array, amounts: Array) -> Array:
        """z [step, row, k]"""

    @abstractmethod
    def slopes(self, rows: Array) -> Array:
        """[step, row, source] The slope of z in each source's amount."""

    @abstractmethod
    def demand_slopes(self, rows: Array, nodes: Array) -> Array:
        """[step, row, 2, node] The slope of z in the active and reactive demand at these nodes."""

    @abstractmethod
    def prices(self, entries: Entries, nodes: Array, reactive: bool, out: Array) -> None:
        """Fill `out` [step, node, k] with Σ multiplier × the row's slope in the node's demand."""

    @abstractmethod
    def excess(
        self, amounts: Array, reach: Array | None = None, sigmas: float = 0.0
    ) -> tuple[Array, Array]:
        """The rows that may be over their limit [row], and z_0 + γσ − bound [step, row].

        No other row is over its limit at any step. `reach` [grid row] is added to z_0, and γ is
        raised to `sigmas` where it is less.
        """

    def offsets(self, rows: Array) -> Array:
        """[step, row] z with no demand."""
        offsets = self._of_rows(self.at_rest[:, :, None], rows)[..., 0]
        return np.broadcast_to(offsets, (len(self.steps), rows.shape[-1]))

    def reach(self, nodes: Array, size: Array) -> Array:
        """[grid row] The most that demand of ± `size` [2, node] moves z at any step."""
        total = np.zeros((len(self.limits.sides), *self.at_rest.shape[1:]))
        part, site = np.nonzero(size)
        for _, change in self._changes(part, nodes[site], size[part, site]):
            for side, weights in zip(total, self.limits.weights, strict=True):
                side += np.abs(np.tensordot(weights, change, 1)).sum(axis=1)
        return total.max(axis=2).ravel()

    def _changes(self, part: Array, nodes: Array, size: Array) -> Iterator[tuple[slice, Array]]:
        """The state's change [3, node, site, step] for each site's P (part 0) or Q, in blocks."""
        for block in self._blocks(len(nodes)):
            count = len(nodes[block])
            demand = np.zeros((2, self.limits.nodes, count, 1))
            demand[part[block], nodes[block], range(count), 0] = size[block]
            yield block, self.forward(demand)

    def _blocks(self, columns: int) -> list[slice]:
        width = max(1, _NUMBERS_AT_ONCE // max(self.at_rest[0].size, 1))
        return [slice(start, start + width) for start in range(0, columns, width)]

    def _of_rows(self, state: Array, rows: Array) -> Array:
        """A state [3, node, column, step] -> z [step, row, column]. One step stands for all."""
        node, weights = self.limits.on_state(rows)
        step = np.arange(state.shape[3])[:, None]
        z = sum(weights[..., part, None] * state[part, node, :, step] for part in range(3))
        if (is_import := rows == IMPORT).any():
            imported = state[ACTIVE_FLOW, self.limits.case.feeder.parent < 0].sum(axis=0).T
            z = np.where(is_import[..., None], imported[:, None], z)
        return np.asarray(z)

    def _weights(self, rows: Array) -> Array:
        """Rows [step, row] -> their weights on the state [3, node, row, step]."""
        node, own = self.limits.on_state(rows)
        weights = np.zeros((3, self.limits.nodes, *rows.T.shape))
        step, slot = np.indices(rows.shape)
        weights[:, node, slot, step] = np.moveaxis(own, -1, 0)
        weights[ACTIVE_FLOW, self.limits.case.feeder.parent < 0] += rows.T == IMPORT
        return weights

    def _margins(self, reach: Array | None, sigmas: float) -> tuple[Array, Array]:
        """[grid row] The bound, less the reach, and γ, as `excess` defines them."""
        on_grid = slice(self.limits.grid_rows)
        bound = self.limits.target[on_grid] - (0 if reach is None else reach)
        return bound, np.maximum(self.limits.gamma[on_grid], sigmas)


def spread(z: Array) -> Array:
    """Coefficients [..., k] -> σ [...]."""
    return np.sqrt(np.einsum("...k,...k->...", z[..., 1:], z[..., 1:]))
