"""The closed form for the slack and at most one other unit, whose output is the one unknown."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.redispatch.problem import Dispatches, Optimum


def solve(batch: Dispatches) -> Optimum:
    """Its time grows with the square of the number of rows that the unit moves."""
    multiplier = (batch.room < 0) * batch.overload[:, None]
    x = np.empty(batch.linear.shape)
    if len(x) > 1:
        moved = np.flatnonzero(batch.slope[:, 1])
        x[1], multiplier[moved] = _steer(batch.rows(moved))
    x[0] = batch.demand - batch.supply[1:] @ x[1:]
    return Optimum(x, multiplier, batch.linear[0] + batch.curvature[0] * x[0])


def _steer(batch: Dispatches) -> tuple[Array, Array]:
    """The output [sample] and the multipliers [row, sample].

    The cost's slope in the output is a straight line that jumps up at each row's kink. Left of a
    kink it is known, which gives a candidate for its zero, and the largest candidate is right.
    """
    slope, supply = batch.slope[:, 1], batch.supply[1]
    curvature = batch.curvature[1] + supply**2 * batch.curvature[0]
    jump, kink = batch.overload * np.abs(slope), batch.room / slope[:, None]
    line = batch.linear[1] - supply * (batch.linear[0] + batch.curvature[0] * batch.demand)
    line -= jump[slope < 0].sum()
    x = (line + jump.sum()) / -curvature
    before = np.empty(kink.shape)
    for row, at in enumerate(kink):
        # Equal kinks count in the order of their rows.
        before[row] = line + jump[:row] @ (kink[:row] <= at) + jump[row:] @ (kink[row:] < at)
        x = np.maximum(x, np.minimum(at, before[row] / -curvature))
    x = np.minimum(np.maximum(x, batch.low[1]), batch.high[1])
    taken = (-(before + curvature * x) / jump[:, None]).clip(0, 1)
    taken = np.where(kink == x, taken, kink < x)
    return x, np.where(slope[:, None] > 0, taken, 1 - taken) * batch.overload[:, None]
