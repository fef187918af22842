"""Under redispatch: from the three prices that an observation shows to the curve behind them.

The prices are piecewise linear in the germ, so Newton's method finds a germ that gives them. That
often fixes where the price jumps, as when a generator's price tells how much it has to supply.
Where it does not, the curve is the worst of those that the prices allow.
"""

from functools import cached_property

import numpy as np

from baselines.planning.redispatched import JUMP, offers, prices
from baselines.solvers.curve import Curve
from plmp_gym.arrays import Array
from plmp_gym.envs.observation import BOUND, Reading
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.scores import germ_at

_SHOWN = np.array([-1.0, 0.0, 1.0])
"""The shares whose prices an observation has."""
_STARTS = 128
_NEWTON_STEPS = 3
_DOUBT = 4.5
"""In standard deviations, how far the germ may be off in what the prices leave open."""


class Inference:
    """For a prosumer that is alone in the market."""

    def __init__(self, prosumer: Prosumer) -> None:
        self._prosumer, self._spread = prosumer, prosumer.prices.spread
        self._starts = prosumer.market.case.germ.quasi_random(_STARTS)
        self._mean, self._scale = self._starts.mean(axis=0), self._starts.std(axis=0)
        self._scale[self._scale == 0] = 1
        self.germ = np.empty((0, len(self._mean)))
        """[batch, variable] Raw, as found for the last observations."""

    def curve(self, seen: Reading, day: Array) -> Curve:
        """[batch] For observations of one step, on days [batch]."""
        prosumer, steps = self._prosumer, day * seen.steps + seen.step
        shown = np.hstack([seen["price_discharging"], seen["price"], seen["price_charging"]])
        shown, is_known = shown * self._spread, "score" in seen.layout
        start = germ_at(prosumer.market, seen["score"]) if is_known else self._nearest(steps, shown)
        self.germ, unseen, fits = self._fit(steps, start, shown, is_known)
        curve = offers(prosumer, steps, self.germ).curve
        assert curve is not None
        doubtful = ~fits if is_known else ~fits | self._knees_move(steps, curve, unseen)
        if doubtful.any():
            worst = self._worst(
                steps[doubtful], self.germ[doubtful], unseen[doubtful], curve.shares
            )
            worst[~fits[doubtful]] = np.where(curve.shares > 0, np.inf, -np.inf)
            low, rest, high = shown[doubtful].T[..., None]
            worst[:, [0, -1]] = -np.inf, np.inf
            curve.price[doubtful] = np.where(
                curve.shares > 0, worst.clip(rest, high), worst.clip(low, rest)
            )
            curve.knee[doubtful] = 0
        return curve

    def _shown(self, steps: Array, germ: Array) -> Array:
        """[3, ...] The prices as far as an observation can show them."""
        most = BOUND * self._spread
        return prices(self._prosumer, steps, germ, _SHOWN).clip(-most, most)

    def _nearest(self, steps: Array, shown: Array) -> Array:
        """Of the fixed germs, the one whose prices are nearest, and so on the same linear piece."""
        distinct, which = np.unique(steps, return_inverse=True)
        known = self._shown(distinct[:, None], self._starts).astype(np.float32)
        gaps = (
            each[which] - seen[:, None]
            for each, seen in zip(known, shown.T.astype(np.float32), strict=True)
        )
        return self._starts[np.argmin(sum(map(np.abs, gaps)), axis=1)]

    def _fit(
        self, steps: Array, germ: Array, shown: Array, is_known: bool
    ) -> tuple[Array, Array, Array]:
        """The germs, the projections on what the prices leave open, and whether they fit."""
        variables, left = germ.shape[1], np.arange(len(germ))
        germ, unseen = germ.copy(), np.zeros((len(germ), variables, variables))
        for attempt in range(_NEWTON_STEPS + 1):
            found = self._shown(steps[left], germ[left]).T
            misses = np.abs(found - shown[left]) > 1e-6 * (self._spread + np.abs(found))
            if attempt or is_known:
                left, found = left[misses.any(axis=1)], found[misses.any(axis=1)]
            if attempt == _NEWTON_STEPS or not len(left):
                break
            nudged = germ[left, None] + 1e-5 * np.diag(self._scale)
            slope = self._shown(steps[left, None], nudged).swapaxes(0, 1)
            slope = (slope - found[..., None]) / 1e-5
            gram = slope @ slope.mT
            damping = 1e-10 * (np.trace(gram, axis1=1, axis2=2) + self._spread**2)
            inverse = np.linalg.solve(gram + damping[:, None, None] * np.eye(3), slope).mT
            germ[left] += np.matvec(inverse, shown[left] - found) * self._scale
            unseen[left] = np.eye(variables) - inverse @ slope
        return germ, unseen, ~np.isin(np.arange(len(germ)), left)

    def _knees_move(self, steps: Array, curve: Curve, unseen: Array) -> Array:
        """[batch] Whether germs with the same three prices are beyond a knee."""
        row, slot = np.nonzero(curve.knee)
        shift = unseen[row] @ self._direction * self._scale
        moved = np.zeros(len(steps), bool)
        for germ in (self.germ[row] + shift, self.germ[row] - shift) if len(row) else ():
            found = prices(self._prosumer, steps[row], germ, curve.knee[None, row, slot])[0]
            moved[row[np.abs(found - curve.knee_price[row, slot]) > JUMP * self._spread]] = True
        return moved

    def _worst(self, steps: Array, germ: Array, unseen: Array, shares: Array) -> Array:
        """[batch, level] The least welcome prices, over germs that differ in what is unseen."""
        likely = germ - np.matvec(unseen, (germ - self._mean) / self._scale) * self._scale
        shifts = _DOUBT * np.concatenate([unseen, -unseen], axis=1) * self._scale
        germs = np.concatenate([germ[:, None], likely[:, None] + shifts], axis=1)
        found = prices(self._prosumer, steps[:, None], germs, shares)
        return np.where(shares > 0, found.max(axis=2).T, found.min(axis=2).T)

    @cached_property
    def _direction(self) -> Array:
        """[variable] One that is at right angles to nothing in particular."""
        direction = np.random.default_rng(0).standard_normal(len(self._mean))
        return direction / np.linalg.norm(direction)
