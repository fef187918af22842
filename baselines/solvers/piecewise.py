"""Batches of functions that are linear between nodes, given by their values [node, ...].

A position counts nodes: 2.25 is a quarter of the way from the third node to the fourth.
"""

import numpy as np

from plmp_gym.arrays import Array


def locate(points: Array, nodes: Array) -> Array:
    """The points' positions. Those outside the nodes are at the nearer end."""
    return np.interp(points, nodes, np.arange(len(nodes)))


def value_at(values: Array, position: Array, row: Array | None = None) -> Array:
    """Each function at its positions [point, ...], or the `row` of values [node, row] for each."""
    below = position.astype(np.intp)
    weight = position - below
    low = _pick(values, below, row)
    if not weight.any():
        return low
    return low + weight * (_pick(values, below + (weight > 0), row) - low)


def highest(values: Array, start: Array, stop: Array) -> Array:
    """Each function's maximum between two positions [point, ...].

    It is at an end or at a node. Two runs of 2^k nodes cover those nodes, and the runs' maxima
    are tabulated by doubling.
    """
    ends = np.maximum(value_at(values, start), value_at(values, stop))
    first, last = start.astype(np.intp), stop.astype(np.intp)
    count, nodes = last - first, len(values)
    runs = np.empty((int(count.max()).bit_length() + 1, *values.shape))
    if len(runs) == 1:
        return ends
    # Table k holds the maximum of the 2^(k−1) nodes after each node, and table 0 that of none.
    runs[0], runs[1, :-1] = -np.inf, values[1:]
    for k in range(2, len(runs)):
        half, starts = 2 ** (k - 2), nodes - 2 ** (k - 1)
        np.maximum(runs[k - 1, :starts], runs[k - 1, half : half + starts], out=runs[k, :starts])
    table = np.frexp(np.arange(nodes))[1].astype(np.intp)
    runs = runs.reshape(-1, *values.shape[1:])
    left = _pick(runs, (table * nodes).take(count) + first)
    right = _pick(runs, (table * nodes - 2**table // 2).take(count) + last)
    return np.maximum(ends, np.maximum(left, right))


def _pick(values: Array, node: Array, row: Array | None = None) -> Array:
    if row is None:
        if node.size == len(node):
            return values[node.ravel()]
        row = np.arange(values[0].size).reshape(values.shape[1:])
    return values.take(node * values[0].size + row)
