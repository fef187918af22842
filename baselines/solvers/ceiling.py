"""The most that a price taker can make of known prices, less charges on its states of charge.

The charges are linear between nodes, and need not be convex. An envelope leads to states between
the nodes, where a value that is read off the nodes may be too low. So each step raises its nodes
by what the lines between them miss, and the result is never below the true optimum. On exact
nodes nothing is missed.
"""

from collections.abc import Sequence

import numpy as np

from baselines.solvers.bellman import Bellman
from baselines.solvers.offer import Offer
from baselines.solvers.piecewise import locate, value_at
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL


def ceiling(bellman: Bellman, offers: Offer, charges: Sequence[Array]) -> Array:
    """[row] From offers [step, row], and charges [step][node, row] on the state before each."""
    value = np.zeros((1, offers.price.shape[1]))
    for step in range(len(charges) - 1, 0, -1):
        value = _from_above(bellman, step, value, offers[step]) - charges[step]
    start = np.array([[HALF_FULL]])
    first = value_at(charges[0], locate(start, bellman.nodes[0]))
    return (bellman.worth_from(0, start, value, offers[0]) - first)[0]


def _from_above(bellman: Bellman, step: int, after: Array, offer: Offer) -> Array:
    """[node, row] Values whose lines lie on or above the step's true value.

    That value bends down only where a full move or a rest ends on a node. Between those states it
    is a maximum of lines, so it is furthest above a line at one of them.
    """
    storage, nodes, rows = bellman.storage, bellman.nodes[step], after.shape[1]
    least, most = offer.reach
    moves = [most * storage.rise, least * storage.fall]
    if storage.wear_cost or storage.efficiency < 1:
        moves.append(0 * most)
    bends = np.vstack([bellman.nodes[step + 1][:, None] - move for move in moves])
    bends = bends.clip(nodes[0], nodes[-1])
    value, position = bellman.backup(step, after, offer), locate(bends, nodes)
    if np.abs(position - position.round()).max() < 1e-9:
        return value
    missed = bellman.worth_from(step, bends, after, offer) - value_at(value, position)
    by_cell = np.zeros((len(nodes) + 1, rows))
    cell = (position.astype(np.intp) + 1) * rows + np.arange(rows)
    np.maximum.at(by_cell.ravel(), cell.ravel(), missed.ravel())
    return value + np.maximum(by_cell[:-1], by_cell[1:])
