"""The closed form of `Dispatches` for the slack and at most one other unit.

The slack supplies the rest, so the unit's output x is the one unknown. The cost's slope in x is

    intercept + curvature·x + Σ jump_r · [x > kink_r],

a straight line that jumps up by overload·|slope_r| where row r is just met. Just left of a kink
the intercept is known, which gives a candidate for the slope's zero. The largest one is right.
"""

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.market.redispatch.problem import Dispatches, Optimum


def solve_in_closed_form(batch: Dispatches) -> Optimum:
    """Its time grows with the square of the number of rows that the unit moves."""
    multiplier = (batch.headroom < 0) * batch.overload[:, None]
    x = np.empty(batch.linear.shape)
    if len(x) > 1:
        moved = np.flatnonzero(batch.slope[:, 1])
        x[1], multiplier[moved] = _best_output(batch.rows(moved))
    x[0] = batch.demand - batch.supply[1:] @ x[1:]
    energy_price = batch.linear[0] + batch.curvature[0] * x[0]
    return Optimum(x, multiplier, energy_price)


def _best_output(batch: Dispatches) -> tuple[FloatArray, FloatArray]:
    """The unit's output [sample], and the multipliers [row, sample]."""
    slope = batch.slope[:, 1]
    supply = batch.supply[1]
    curvature = batch.curvature[1] + supply**2 * batch.curvature[0]
    jump = batch.overload * np.abs(slope)
    kink = batch.headroom / slope[:, None]
    # Far to the left, the rows that the unit relieves are all exceeded.
    intercept = batch.linear[1] - supply * (batch.linear[0] + batch.curvature[0] * batch.demand)
    intercept -= jump[slope < 0].sum()

    x = (intercept + jump.sum()) / -curvature  # The candidate to the right of all kinks.
    intercept_before = np.empty(kink.shape)
    for row, own in enumerate(kink):
        # Equal kinks count in the order of their rows.
        of_earlier_rows = jump[:row] @ (kink[:row] <= own)
        of_later_rows = jump[row:] @ (kink[row:] < own)
        intercept_before[row] = intercept + of_earlier_rows + of_later_rows
        x = np.maximum(x, np.minimum(own, intercept_before[row] / -curvature))
    x = np.minimum(np.maximum(x, batch.low[1]), batch.high[1])

    # On a kink, a row takes the share of its jump that brings the slope to 0.
    share_on_kink = (-(intercept_before + curvature * x) / jump[:, None]).clip(0, 1)
    share = np.where(kink == x, share_on_kink, kink < x)
    return x, np.where(slope[:, None] > 0, share, 1 - share) * batch.overload[:, None]
