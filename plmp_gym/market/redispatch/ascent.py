"""Any number of units: an active-set method on the dual.

At given multipliers y of the balance and of the grid limits, each unit's best output is a clipped
straight line. So the dual is concave and piecewise quadratic, and its only constraints are that
each limit's multiplier lies between 0 and its overload price. Newton steps with an exact line
search end at its top after finitely many pieces. The systems are as large as the number of limits
that are exactly met, however many units there are.
"""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError
from plmp_gym.market.redispatch.problem import Dispatches, Optimum, highest

_TOLERANCE = 1e-10
_ROUNDING = 2e-15
"""A price's relative error. Divided by a tiny curvature, it blurs that unit's output."""
_FAR = 1e9
"""No energy price comes near this."""


def solve(batch: Dispatches) -> Optimum:
    dual, samples = _Dual(batch), len(batch.demand)
    x, y = np.empty((samples, len(batch.supply))), np.empty_like(dual.y)
    left = np.arange(samples)
    for _ in range(50 + 10 * sum(dual.matrix.shape)):
        output, slope, done = dual.inspect()
        x[left[done]], y[left[done]] = output[done], dual.y[done]
        if done.all():
            return Optimum(x.T, y[:, 1:].T, y[:, 0])
        left = left[~done]
        dual.keep(~done)
        dual.climb(slope[~done])
    raise PLMPError(
        f"The real-time dispatch did not converge for {len(left)} of {samples} samples. Check that "
        "the costs and `overload_price` are within a few orders of magnitude of each other."
    )


class _Dual:
    """The samples that are still open, along the first axis. Row 0 is the balance."""

    def __init__(self, batch: Dispatches) -> None:
        self.matrix, self.curvature = np.vstack([-batch.supply, batch.slope]), batch.curvature
        self.floor = np.append(-_FAR, np.zeros(len(batch.slope)))
        self.ceiling = np.append(_FAR, batch.overload)
        self.linear, self.low, self.high = batch.linear.T, batch.low.T, batch.high.T
        self.room = np.vstack([-batch.demand, batch.room]).T
        hopeless = -highest(-batch.slope[:, 1:], batch.low[1:], batch.high[1:]) > batch.room
        self.y = np.vstack([batch.linear[0], hopeless * batch.overload[:, None]]).T.copy()
        self.working = np.zeros(self.y.shape, bool)
        """The multipliers that may move. All others are at 0 or at their overload price."""
        self.working[:, 0] = True

    def keep(self, samples: Array) -> None:
        for name in "linear", "low", "high", "room", "y", "working":
            setattr(self, name, getattr(self, name)[samples])

    def wish(self) -> Array:
        """[sample, unit] The best outputs if there were no bounds."""
        return -(self.linear + self.y @ self.matrix) / self.curvature

    def inspect(self) -> tuple[Array, Array, Array]:
        """The outputs, the dual's slope, and which samples are at the top.

        One that is at the top of its working set gets the row that gains most.
        """
        wish, size = self.wish(), np.abs(self.matrix)
        output = wish.clip(self.low, self.high)
        slope = output @ self.matrix.T - self.room
        blur = _ROUNDING * (np.abs(self.linear) + np.abs(self.y) @ size) / self.curvature
        tolerance = _TOLERANCE + (blur * (np.abs(wish - output) <= blur)) @ size.T
        level = ~(self.working & (np.abs(slope) > tolerance)).any(axis=1)
        gain = np.where(self.y > 0, -slope, slope) - 2 * tolerance
        gain[self.working] = 0
        best, gains = gain.argmax(axis=1), gain.max(axis=1) > 0
        self.working[level & gains, best[level & gains]] = True
        return output, slope, level & ~gains

    def climb(self, slope: Array) -> None:
        """One Newton step on the working set, as far as pays and the multipliers' range allows."""
        wish = self.wish()
        direction = self._direction(slope, (self.low < wish) & (wish < self.high))
        end = np.where(direction > 0, self.ceiling, self.floor)
        allowed = np.full(direction.shape, np.inf)
        np.divide(end - self.y, direction, out=allowed, where=direction != 0)
        length = self._top(wish, direction, allowed.min(axis=1))[:, None]
        stopped = allowed <= length
        self.y = np.where(stopped, end, self.y + length * direction)
        self.working &= ~stopped

    def _direction(self, slope: Array, free: Array) -> Array:
        """[sample, row] Where the dual has no curvature, it points along that ridge."""
        slots = self.working.sum(axis=1).max()
        rows = np.argsort(~self.working, axis=1, kind="stable")[:, :slots]
        used = np.take_along_axis(self.working, rows, 1)
        matrix = self.matrix[rows] * used[..., None]
        hessian = (matrix * (free / self.curvature)[:, None]) @ matrix.mT
        diagonal = np.einsum("nii->ni", hessian)
        diagonal += 1e-14 * diagonal + 1e-11
        step = np.linalg.solve(hessian, (np.take_along_axis(slope, rows, 1) * used)[..., None])
        direction = np.zeros(slope.shape)
        np.put_along_axis(direction, rows, step[..., 0], 1)
        return direction / np.abs(direction).max(axis=1, keepdims=True)

    def _top(self, wish: Array, direction: Array, longest: Array) -> Array:
        """[sample] The length of step at which the dual stops rising, by bisecting its kinks."""
        push, room = direction @ self.matrix, (direction * self.room).sum(axis=1)
        rate, each = push / self.curvature, np.arange(len(wish))

        def rise(length: Array) -> Array:
            output = (wish - length[:, None] * rate).clip(self.low, self.high)
            return np.einsum("nu,nu->n", output, push) - room

        with np.errstate(all="ignore"):
            kinks = np.hstack([(wish - self.low) / rate, (wish - self.high) / rate])
        kinks = np.sort(np.fmin(np.fmax(kinks, 0), longest[:, None]), axis=1)
        kinks = np.column_stack([0 * longest, kinks, longest])
        below, above = np.zeros(len(wish), int), np.full(len(wish), kinks.shape[1] - 1)
        while (above - below).max() > 1:
            middle = (below + above) // 2
            rising = (rise(kinks[each, middle]) > 0) | (middle == below)
            below, above = np.where(rising, middle, below), np.where(rising, above, middle)
        start, stop = kinks[each, below], kinks[each, above]
        first, last = np.maximum(rise(start), 0), rise(stop)
        share = first / np.maximum(first - last, 1e-300)
        return np.where(last > 0, stop, start + np.minimum(share, 1) * (stop - start))
