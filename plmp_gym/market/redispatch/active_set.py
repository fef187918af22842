"""`Dispatches` with any number of units: an active-set method on the dual.

Let A hold the balance and the rows, b their right-hand sides, and y their multipliers. At given y,
each unit's best output is a clipped straight line, and the dual's gradient is

    A·x(y) − b,    with  x(y) = clip(−(linear + Aᵀy) / curvature, low, high).

So the dual is concave and piecewise quadratic. Its only constraints are that each row's multiplier
lies between 0 and its overload price. The *working set* holds the multipliers that may move
(Nocedal and Wright, Numerical Optimization, chapter 16). Newton steps on it, with an exact line
search, reach the top after finitely many pieces. The systems are as large as the number of limits
that are exactly met, however many units there are.
"""

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.errors import PLMPError
from plmp_gym.market.redispatch.problem import Dispatches, Optimum, highest

_TOLERANCE = 1e-10
_ROUNDING = 2e-15
"""A price's relative error. Divided by a tiny curvature, it blurs that unit's output."""
_UNBOUNDED = 1e9
"""No energy price comes near this."""


def solve_by_active_set(batch: Dispatches) -> Optimum:
    samples = len(batch.demand)
    dual = _Dual(batch)
    x = np.empty((samples, len(batch.supply)))
    y = np.empty_like(dual.y)
    places = np.arange(samples)  # Of the samples that are still open.
    for _ in range(50 + 10 * sum(dual.matrix.shape)):
        output, gradient, is_optimal = dual.evaluate()
        x[places[is_optimal]] = output[is_optimal]
        y[places[is_optimal]] = dual.y[is_optimal]
        if is_optimal.all():
            return Optimum(x.T, multiplier=y[:, 1:].T, energy_price=y[:, 0])
        places = places[~is_optimal]
        dual.keep(~is_optimal)
        dual.ascend(gradient[~is_optimal])
    raise PLMPError(
        f"The real-time dispatch did not converge for {len(places)} of {samples} samples. Check "
        "that the costs and `overload_price` are within a few orders of magnitude of each other."
    )


class _Dual:
    """The samples that are still open, along the first axis. Row 0 is the balance."""

    def __init__(self, batch: Dispatches) -> None:
        self.matrix = np.vstack([-batch.supply, batch.slope])
        """[row, unit] A"""
        self.curvature = batch.curvature
        self.lowest_y = np.append(-_UNBOUNDED, np.zeros(len(batch.slope)))
        self.highest_y = np.append(_UNBOUNDED, batch.overload)
        self.linear = batch.linear.T
        self.low = batch.low.T
        self.high = batch.high.T
        self.right_side = np.vstack([-batch.demand, batch.headroom]).T
        """[sample, row] b"""

        least_reachable = -highest(-batch.slope[:, 1:], batch.low[1:], batch.high[1:])
        is_exceeded_anyway = least_reachable > batch.headroom
        self.y = np.vstack([batch.linear[0], is_exceeded_anyway * batch.overload[:, None]]).T.copy()
        self.working = np.zeros(self.y.shape, bool)
        """The multipliers that may move. All others are at 0 or at their overload price."""
        self.working[:, 0] = True

    def keep(self, samples: BoolArray) -> None:
        for name in "linear", "low", "high", "right_side", "y", "working":
            setattr(self, name, getattr(self, name)[samples])

    def evaluate(self) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The outputs [sample, unit], the gradient [sample, row], and which samples are optimal.

        For one that is only at the top of its working set, the row that gains most joins that.
        """
        unclipped = self._unclipped_output()
        output = unclipped.clip(self.low, self.high)
        gradient = output @ self.matrix.T - self.right_side

        size = np.abs(self.matrix)
        blur = _ROUNDING * (np.abs(self.linear) + np.abs(self.y) @ size) / self.curvature
        is_blurred = np.abs(unclipped - output) <= blur
        tolerance = _TOLERANCE + (blur * is_blurred) @ size.T
        is_stationary = ~(self.working & (np.abs(gradient) > tolerance)).any(axis=1)

        gain = np.where(self.y > 0, -gradient, gradient) - 2 * tolerance
        gain[self.working] = 0
        can_gain = gain.max(axis=1) > 0
        grows = is_stationary & can_gain
        self.working[grows, gain.argmax(axis=1)[grows]] = True
        return output, gradient, is_stationary & ~can_gain

    def ascend(self, gradient: FloatArray) -> None:
        """One Newton step on the working set. A multiplier that reaches an end leaves that."""
        unclipped = self._unclipped_output()
        is_free = (self.low < unclipped) & (unclipped < self.high)
        direction = self._newton_direction(gradient, is_free)
        end = np.where(direction > 0, self.highest_y, self.lowest_y)
        length_to_end = np.full(direction.shape, np.inf)
        np.divide(end - self.y, direction, out=length_to_end, where=direction != 0)
        length = self._line_search(unclipped, direction, length_to_end.min(axis=1))[:, None]
        is_at_end = length_to_end <= length
        self.y = np.where(is_at_end, end, self.y + length * direction)
        self.working &= ~is_at_end

    def _unclipped_output(self) -> FloatArray:
        """[sample, unit] The best outputs if there were no bounds."""
        return -(self.linear + self.y @ self.matrix) / self.curvature

    def _newton_direction(self, gradient: FloatArray, is_free: BoolArray) -> FloatArray:
        """[sample, row] Of length 1. Where the dual has no curvature, it follows that ridge."""
        slots = self.working.sum(axis=1).max()
        rows = np.argsort(~self.working, axis=1, kind="stable")[:, :slots]
        is_used = np.take_along_axis(self.working, rows, axis=1)
        matrix = self.matrix[rows] * is_used[..., None]
        hessian = (matrix * (is_free / self.curvature)[:, None]) @ matrix.mT
        diagonal = np.einsum("nii->ni", hessian)  # A view.
        diagonal += 1e-14 * diagonal + 1e-11
        own_gradient = np.take_along_axis(gradient, rows, axis=1) * is_used
        step = np.linalg.solve(hessian, own_gradient[..., None])[..., 0]
        direction = np.zeros(gradient.shape)
        np.put_along_axis(direction, rows, step, axis=1)
        return direction / np.abs(direction).max(axis=1, keepdims=True)

    def _line_search(
        self, unclipped: FloatArray, direction: FloatArray, longest: FloatArray
    ) -> FloatArray:
        """[sample] The length, up to `longest`, at which the dual stops rising.

        Its slope is linear between the kinks at which a unit meets a bound. Bisection finds the
        two kinks around the zero.
        """
        price_change = direction @ self.matrix
        constant_slope = (direction * self.right_side).sum(axis=1)
        rate = price_change / self.curvature

        def slope_at(length: FloatArray) -> FloatArray:
            output = (unclipped - length[:, None] * rate).clip(self.low, self.high)
            return np.einsum("nu,nu->n", output, price_change) - constant_slope

        with np.errstate(all="ignore"):  # A unit that does not move has no kink.
            kinks = np.hstack([(unclipped - self.low) / rate, (unclipped - self.high) / rate])
        kinks = np.sort(np.fmin(np.fmax(kinks, 0), longest[:, None]), axis=1)
        kinks = np.column_stack([np.zeros(len(longest)), kinks, longest])

        sample = np.arange(len(kinks))
        below = np.zeros(len(kinks), int)
        above = np.full(len(kinks), kinks.shape[1] - 1)
        while (above - below).max() > 1:
            middle = (below + above) // 2
            is_rising = (slope_at(kinks[sample, middle]) > 0) | (middle == below)
            below = np.where(is_rising, middle, below)
            above = np.where(is_rising, above, middle)

        start = kinks[sample, below]
        stop = kinks[sample, above]
        first_slope = np.maximum(slope_at(start), 0)
        last_slope = slope_at(stop)
        share = first_slope / np.maximum(first_slope - last_slope, 1e-300)
        return np.where(last_slope > 0, stop, start + np.minimum(share, 1) * (stop - start))
