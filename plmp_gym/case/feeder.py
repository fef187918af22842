"""A radial grid as arrays, and the two sweeps over its tree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.checks import is_whole
from plmp_gym.errors import PLMPError, shortlist


@dataclass(frozen=True, eq=False)
class Feeder:
    """One tree of nodes per external grid.

    A node is a bus, or several that closed switches join, or a point inside a three-winding
    transformer. Nodes are in depth-first order, so all that lies behind a node follows it
    directly. Each node but a root owns the branch from its parent. Impedances are per unit on
    1 MVA, so they combine with powers in MW, and a branch obeys

        v[node] = v[parent] / ratio² − 2 (resistance · P + reactance · Q).
    """

    buses: IntArray
    """[bus] The grid's own indices of the supplied buses, ascending."""
    bus_node: IntArray
    """[bus] The node of each bus."""
    coordinates: FloatArray
    """[bus, 2] Where to draw each bus, NaN where the grid doesn't say."""
    parent: IntArray
    """[node] -1 at a root."""
    resistance: FloatArray
    """[node] 0 at a root."""
    reactance: FloatArray
    """[node] 0 at a root."""
    ratio: FloatArray
    """[node] The off-nominal turns ratio, taps included; 1 for a line and at a root."""
    rating_mva: FloatArray
    """[node] At nominal voltage; infinite at a root and for a branch with no rating."""
    branch_name: Array
    """[node] Text such as "line 8-9" or "transformer 0-1": the user's buses, upstream first."""
    shunt: Array
    """[node] Complex admittance to ground. Only the AC power flow uses it."""
    slack_voltage_pu: FloatArray
    """[node] The voltage at the root of the node's tree."""

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def node_of(self) -> dict[int, int]:
        """The node of each supplied bus."""
        return dict(zip(self.buses.tolist(), self.bus_node.tolist(), strict=True))

    def position(self, bus: int) -> int:
        """Where one of the user's buses stands in `buses`."""
        if not is_whole(bus) or bus not in self.buses:
            raise PLMPError(
                f"The grid has no supplied bus {bus!r}. Choose from {shortlist(self.buses, 20)}."
            )
        return int(np.searchsorted(self.buses, bus))

    def node(self, bus: int) -> int:
        """The node of one of the user's buses."""
        return int(self.bus_node[self.position(bus)])

    def sum_behind(self, values: Array) -> Array:
        """[node, ...] Each node's value plus those of all nodes behind it."""
        running = np.zeros((len(self) + 1, *values.shape[1:]), values.dtype)
        np.cumsum(values, axis=0, out=running[1:])
        return running[self._subtree_end] - running[:-1]

    def sum_along_path(self, values: Array) -> Array:
        """[node, ...] Each node's value plus those of all nodes between it and its root."""
        order, closed = self._closing_order
        # Of the nodes up to this one, those whose subtree has ended are not on its path.
        ended = np.zeros((len(self) + 1, *values.shape[1:]), values.dtype)
        np.cumsum(values[order], axis=0, out=ended[1:])
        return np.cumsum(values, axis=0) - ended[closed]

    @cached_property
    def gain(self) -> FloatArray:
        """[node] Squared voltage over the slack's at no load: Π 1/ratio² along the path."""
        return np.exp(self.sum_along_path(-2 * np.log(self.ratio)))

    @cached_property
    def _subtree_end(self) -> IntArray:
        """[node] The first node that is not behind it."""
        end = list(range(1, len(self) + 1))
        for node, parent in reversed(list(enumerate(self.parent.tolist()))):
            if parent >= 0:
                end[parent] = max(end[parent], end[node])
        return np.array(end)

    @cached_property
    def _closing_order(self) -> tuple[IntArray, IntArray]:
        """Nodes in the order that their subtrees end, and how many have ended at each node."""
        order = np.argsort(self._subtree_end, kind="stable")
        return order, np.searchsorted(self._subtree_end[order], np.arange(len(self)), "right")
