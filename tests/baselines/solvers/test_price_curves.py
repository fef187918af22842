"""Price curves, on made-up prices."""

import numpy as np
from numpy.testing import assert_allclose

from baselines.solvers.price_curves import Curve, action_grid


def test_a_curve_has_its_breakpoints_just_short_of_the_jumps():
    edge = np.array([0.337, -0.71, 0.01, 5])

    def price_at(row, share):
        return share + 9 * np.sign(edge[row]) * (share / edge[row] > 1)

    curve = Curve.trace(action_grid(1), price_at, 4, least_jump=0.1)
    short = np.abs(edge[:3]) - np.abs(curve.breakpoint.sum(axis=1)[:3])
    assert ((short > 0) & (short < 1e-3)).all()
    assert not curve.breakpoint[3].any()
    powers, prices = curve.menus(1.0)
    assert_allclose(
        prices.T[powers.T != 0], price_at(np.arange(4), powers.T)[powers.T != 0], atol=1e-3
    )
