"""The most that a price taker can make of known prices, less charges on its states of charge.

The charges are linear between nodes, and need not be convex. An envelope leads to states between
the nodes, where a value that is read off the nodes may be too low. So each step raises its nodes
by what the lines between them miss, and the result is never below the true optimum. That excess
shrinks with the cells, which are therefore cut finer. On exact nodes nothing is missed.
"""

from collections.abc import Sequence

import numpy as np

from baselines.solvers.bellman import Bellman
from baselines.solvers.offer import Offer
from baselines.solvers.piecewise import locate, value_at
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL

_PARTS_OF_A_CELL = 4


def ceiling(bellman: Bellman, offers: Offer, charges: Sequence[Array]) -> Array:
    """[row] From offers [step, row], and charges [step][node, row] on the state before each."""
    steps, coarse = range(len(charges) - 1, 0, -1), bellman.nodes
    is_exact = all(_bends_at_nodes(bellman, step, offers[step]) for step in steps)
    if not is_exact:
        bellman = Bellman(bellman.storage, False, list(map(_finer, coarse)))

    def charge(step: int, states: Array) -> Array:
        return value_at(charges[step], locate(states, coarse[step]))

    value, start = np.zeros((1, offers.price.shape[1])), np.array([[HALF_FULL]])
    for step in steps:
        after, value = value, bellman.backup(step, value, offers[step])
        if not is_exact:
            value += _missed(bellman, step, value, after, offers[step])
        value -= charge(step, bellman.nodes[step][:, None])
    return (bellman.worth_from(0, start, value, offers[0]) - charge(0, start))[0]


def _finer(nodes: Array) -> Array:
    positions = np.arange(_PARTS_OF_A_CELL * (len(nodes) - 1) + 1) / _PARTS_OF_A_CELL
    return np.interp(positions, np.arange(len(nodes)), nodes)


def _bends(bellman: Bellman, step: int, offer: Offer) -> Array:
    """[bend, row or 1] The states from which a full move or a rest ends on a node.

    The step's true value bends down only there. Between them it is a maximum of lines.
    """
    storage, (least, most) = bellman.storage, offer.reach
    moves = [most * storage.rise, least * storage.fall]
    if storage.wear_cost or storage.efficiency < 1:
        moves.append(0 * most)
    bends = np.vstack([bellman.nodes[step + 1][:, None] - move for move in moves])
    return bends.clip(*bellman.nodes[step][[0, -1]])


def _bends_at_nodes(bellman: Bellman, step: int, offer: Offer) -> bool:
    position = locate(_bends(bellman, step, offer), bellman.nodes[step])
    return bool(np.abs(position - position.round()).max() < 1e-9)


def _missed(bellman: Bellman, step: int, value: Array, after: Array, offer: Offer) -> Array:
    """[node, row] What lifts the lines between the values onto or above the step's true value.

    That is furthest above a line at one of its bends.
    """
    bends, rows = _bends(bellman, step, offer), after.shape[1]
    position = locate(bends, bellman.nodes[step])
    missed = bellman.worth_from(step, bends, after, offer) - value_at(value, position)
    by_cell = np.zeros((len(value) + 1, rows))
    cell = (position.astype(np.intp) + 1) * rows + np.arange(rows)
    np.maximum.at(by_cell.ravel(), cell.ravel(), missed.ravel())
    return np.maximum(by_cell[:-1], by_cell[1:])
