"""Under redispatch: from the three prices that an observation shows to the curve behind them.

The prices are piecewise linear in the germ, so Newton's method finds a germ that gives them. That
often fixes where the price jumps, as when a generator's price tells how much it has to supply.
Where it does not, the curve is the mean of those that the prices allow.
"""

import numpy as np

from baselines.solvers.price_curves import LEAST_JUMP, Curve, curves, prices
from plmp_gym.arrays import Array
from plmp_gym.envs.copula import germ_at
from plmp_gym.envs.observation import BOUND, Reading
from plmp_gym.envs.prosumer import Prosumer

_SHOWN = np.array([-1.0, 0.0, 1.0])
"""The shares whose prices an observation has."""
_STARTS = 128
_NEWTON_STEPS = 3
_NUDGE = 1e-5
_FARTHEST = 4.0
"""In standard deviations, how far out the germ may lie in what the prices leave open."""
_BISECTIONS = 7
_TRAPEZOID = np.array([0.5, *[1] * 15, 0.5])


class CurveInference:
    """For a prosumer that is alone. Germs are raw, and their shifts in standard deviations."""

    def __init__(self, prosumer: Prosumer) -> None:
        self._prosumer, self._price_scale = prosumer, prosumer.prices.scale
        self._sees_germ = "score" in prosumer.layout
        self._starts = prosumer.market.case.germ.quasi_random(_STARTS)
        self._mean, self._scale = self._starts.mean(axis=0), self._starts.std(axis=0)
        self._scale[self._scale == 0] = 1
        oblique = np.random.default_rng(0).standard_normal(len(self._mean))
        self._oblique = oblique / np.linalg.norm(oblique)
        """[variable] A direction that is at right angles to nothing in particular."""
        self.germ = np.empty((0, len(self._mean)))
        """[batch, variable] As found for the last observations."""

    def curve(self, seen: Reading, day: Array) -> Curve:
        """[batch] For observations of one step, on days [batch]."""
        steps, market = day * seen.steps + seen.step, self._prosumer.market
        shown = np.hstack([seen["price_discharging"], seen["price"], seen["price_charging"]])
        shown *= self._price_scale
        start = germ_at(market, seen["score"]) if self._sees_germ else self._nearest(steps, shown)
        self.germ, lost = self._fit(steps, start, shown)
        curve = self.curve_at(steps, self.germ)
        # With no germ that fits, any trade may have to pay the price of a full one.
        curve.price[lost] = shown[lost][:, np.sign(curve.actions).astype(int) + 1]
        curve.breakpoint[lost] = 0
        return curve

    def curve_at(self, steps: Array, germ: Array) -> Curve:
        """[sample] As well as an observation tells it, at steps [sample] and their germs."""
        curve = curves(self._prosumer, steps, germ)
        if self._sees_germ or not len(rows := np.flatnonzero(curve.breakpoint.any(axis=1))):
            return curve
        steps, germ = steps[rows], germ[rows]
        shown = self._shown(steps, germ)
        slope = self._slope(steps, germ, shown)
        unseen = np.eye(len(self._mean)) - self._inverse(slope) @ slope
        moved = self._moved_knees(steps, germ, unseen, curve.map_arrays(lambda each: each[rows]))
        for way in -1, 1:
            side, knees = way * curve.actions > 0, way * curve.breakpoint[rows] > 0
            if (doubtful := (moved & knees).any(axis=1)).any():
                known = (each[doubtful] for each in (steps, germ, unseen, shown))
                mean = self._mean_prices(curve.actions[side], *known)
                curve.price[np.ix_(rows[doubtful], side)] = mean
                curve.breakpoint[rows[doubtful]] *= ~knees[doubtful]
        return curve

    def _shown(self, steps: Array, germ: Array) -> Array:
        """[..., 3] The prices as far as an observation can show them."""
        most = BOUND * self._price_scale
        return np.moveaxis(prices(self._prosumer, steps, germ, _SHOWN).clip(-most, most), 0, -1)

    def _agree(self, found: Array, shown: Array) -> Array:
        """[...] For prices [..., 3], within an observation's rounding."""
        return (np.abs(found - shown) <= 1e-6 * (self._price_scale + np.abs(found))).all(axis=-1)

    def _nearest(self, steps: Array, shown: Array) -> Array:
        """Of the fixed germs, the one whose prices are nearest, and so on the same linear piece."""
        distinct, which = np.unique(steps, return_inverse=True)
        known = np.moveaxis(self._shown(distinct[:, None], self._starts), -1, 0).astype(np.float32)
        gaps = (
            each[which] - seen[:, None]
            for each, seen in zip(known, shown.T.astype(np.float32), strict=True)
        )
        return self._starts[np.argmin(sum(map(np.abs, gaps)), axis=1)]

    def _fit(self, steps: Array, germ: Array, shown: Array) -> tuple[Array, Array]:
        """Germs that show these prices, and the rows for which none was found."""
        germ, left = germ.copy(), np.arange(len(germ))
        for attempt in range(_NEWTON_STEPS + 1):
            found = self._shown(steps[left], germ[left])
            misses = ~self._agree(found, shown[left])
            left, found = left[misses], found[misses]
            if attempt == _NEWTON_STEPS or not len(left):
                break
            inverse = self._inverse(self._slope(steps[left], germ[left], found))
            germ[left] += np.matvec(inverse, shown[left] - found) * self._scale
        return germ, left

    def _slope(self, steps: Array, germ: Array, shown: Array) -> Array:
        """[batch, 3, variable] Of the prices that these germs show."""
        nudged = self._shown(steps[:, None], germ[:, None] + _NUDGE * np.diag(self._scale))
        return (nudged - shown[:, None]).mT / _NUDGE

    def _inverse(self, slope: Array) -> Array:
        """[batch, variable, 3] The least shift for a change in the prices."""
        gram = slope @ slope.mT
        damping = 1e-10 * (np.trace(gram, axis1=1, axis2=2) + self._price_scale**2)
        return np.linalg.solve(gram + damping[:, None, None] * np.eye(3), slope).mT

    def _moved_knees(self, steps: Array, germ: Array, unseen: Array, curve: Curve) -> Array:
        """[batch, knee] Whether germs with the same prices are beyond it.

        `unseen` [batch, variable, variable] projects a shift on those that keep the prices.
        """
        knees = row, _ = np.nonzero(curve.breakpoint)
        shift = unseen[row] @ self._oblique * self._scale
        moved = np.zeros(curve.breakpoint.shape, bool)
        for other in germ[row] + shift, germ[row] - shift:
            found = prices(self._prosumer, steps[row], other, curve.breakpoint[knees][None])[0]
            moved[knees] |= (
                np.abs(found - curve.breakpoint_price[knees]) > LEAST_JUMP * self._price_scale
            )
        return moved

    def _mean_prices(
        self, shares: Array, steps: Array, germ: Array, unseen: Array, shown: Array
    ) -> Array:
        """[batch, level] Over the germs that show the same prices.

        They are taken on the one line along which the curve moves, and as normal on it.
        """
        line = self._line(shares, steps, germ, unseen)
        own, line = np.vecdot(line, (germ - self._mean) / self._scale), line * self._scale
        likely = germ - np.matvec(unseen, (germ - self._mean) / self._scale) * self._scale
        likely += own[:, None] * line
        germ = np.where(self._agree(self._shown(steps, likely), shown)[:, None], likely, germ)
        back, forth = self._stretch(steps, germ, shown, line, own)
        moves = np.linspace(back, forth, len(_TRAPEZOID))
        squared = (own + moves).T ** 2
        weight = _TRAPEZOID * np.exp((squared.min(axis=1, keepdims=True) - squared) / 2)
        found = prices(self._prosumer, steps, germ + moves[..., None] * line, shares)
        return np.vecmat(weight, found.T) / weight.sum(axis=1, keepdims=True)

    def _line(self, shares: Array, steps: Array, germ: Array, unseen: Array) -> Array:
        """[batch, variable] The unseen shift of length 1 that moves these shares' prices most."""
        probes = germ[:, None] + np.concatenate([unseen, -unseen], axis=1) * self._scale
        up, down = np.hsplit(prices(self._prosumer, steps[:, None], probes, shares).sum(axis=0), 2)
        line = np.matvec(unseen, up - down)
        return line / np.linalg.norm(line, axis=1, keepdims=True).clip(1e-100)

    def _stretch(self, steps: Array, germ: Array, shown: Array, line: Array, own: Array) -> Array:
        """[2, batch] The moves back and forth along the line up to which the prices stay."""
        width = np.stack([(-_FARTHEST - own).clip(None, 0), (_FARTHEST - own).clip(0)])
        ends = np.zeros_like(width)
        for _ in range(_BISECTIONS):
            width /= 2
            found = self._shown(steps, germ + (ends + width)[..., None] * line)
            ends += width * self._agree(found, shown)
        return ends
