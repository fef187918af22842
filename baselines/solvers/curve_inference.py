"""Under redispatch: from the three prices that an observation shows to the curve behind them.

The prices are piecewise linear in the germ, so Newton's method finds a germ that gives them. That
often fixes where the price jumps, as when a generator's price tells how much it has to supply.
Where it does not, the germ can move in the null space of the prices' Jacobian, and the curve is
the mean of those that the prices allow.
"""

import numpy as np

from baselines.reading import Reading
from baselines.solvers.price_curves import LEAST_JUMP, Curve, Curves
from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.envs.copula import germ_at
from plmp_gym.envs.layout import BOUND

_SHOWN_ACTIONS = np.array([-1.0, 0.0, 1.0])
_STARTS = 128
_NEWTON_STEPS = 3
_DIFFERENCE = 1e-5
"""In standard deviations, the step of the Jacobian's finite differences."""
_FARTHEST = 4.0
"""In standard deviations, how far out the germ may lie in what the prices leave open."""
_BISECTIONS = 7
_TRAPEZOID = np.array([0.5, *[1] * 15, 0.5])


class CurveInference:
    """For a prosumer that is alone.

    Germs are raw, and their shifts in standard deviations.

    Attributes:
        germ: [batch, variable] As found for the last observations.
    """

    def __init__(self, curves: Curves) -> None:
        self._curves = curves
        self._prosumer = prosumer = curves.prosumer
        self._price_scale = prosumer.prices.scale
        self._starts = prosumer.market.case.germ.quasi_random(_STARTS)
        self._mean = self._starts.mean(axis=0)
        self._std = self._starts.std(axis=0)
        self._std[self._std == 0] = 1
        # A random direction is at right angles to nothing in particular.
        direction = np.random.default_rng(0).standard_normal(len(self._mean))
        self._direction = direction / np.linalg.norm(direction)
        self.germ: FloatArray = np.empty((0, len(self._mean)))

    def curve(self, seen: Reading, times: IntArray) -> Curve:
        """[batch] For observations at these times [batch]."""
        shown = np.hstack([seen["price_discharging"], seen["price"], seen["price_charging"]])
        shown *= self._price_scale
        if "score" in seen.layout:
            start = germ_at(self._prosumer.market, seen["score"])
        else:
            start = self._nearest_start(times, shown)
        self.germ, unfitted = self._newton(times, start, shown)

        curve = self.curve_at(times, self.germ)
        # With no germ that fits, any trade may have to pay the price of a full one.
        curve.price[unfitted] = shown[unfitted][:, np.sign(curve.actions).astype(int) + 1]
        curve.breakpoint[unfitted] = 0
        return curve

    def curve_at(self, times: IntArray, germ: FloatArray) -> Curve:
        """[sample] As well as an observation tells it, at times [sample] and their germs."""
        curve = self._curves.at(times, germ)
        rows = np.flatnonzero(curve.breakpoint.any(axis=1))
        if "score" in self._prosumer.layout or not len(rows):
            return curve
        times = times[rows]
        germ = germ[rows]
        shown = self._shown(times, germ)
        jacobian = self._jacobian(times, germ, shown)
        null_space = np.eye(len(self._mean)) - self._pseudo_inverse(jacobian) @ jacobian
        is_loose = self._loose_breakpoints(times, germ, null_space, curve, rows)

        for direction in (-1, 1):
            levels = direction * curve.actions > 0
            slots = direction * curve.breakpoint[rows] > 0
            doubtful = (is_loose & slots).any(axis=1)
            if doubtful.any():
                known = times[doubtful], germ[doubtful], null_space[doubtful], shown[doubtful]
                mean = self._mean_prices(curve.actions[levels], *known)
                curve.price[np.ix_(rows[doubtful], levels)] = mean
                curve.breakpoint[rows[doubtful]] *= ~slots[doubtful]
        return curve

    # Finding a germ.

    def _shown(self, times: IntArray, germ: FloatArray) -> FloatArray:
        """[..., 3] The prices as far as an observation can show them."""
        most = BOUND * self._price_scale
        found = self._curves.prices(times, germ, _SHOWN_ACTIONS)
        return np.moveaxis(found.clip(-most, most), 0, -1)

    def _agree(self, found: FloatArray, shown: FloatArray) -> BoolArray:
        """[...] For prices [..., 3], within an observation's rounding."""
        tolerance = 1e-6 * (self._price_scale + np.abs(found))
        return (np.abs(found - shown) - tolerance).max(axis=-1) <= 0

    def _nearest_start(self, times: IntArray, shown: FloatArray) -> FloatArray:
        """Of the fixed germs, the one whose prices are nearest, and so on the same linear piece."""
        distinct, which = np.unique(times, return_inverse=True)
        at_starts = self._shown(distinct[:, None], self._starts).astype(np.float32)
        distance = np.zeros((len(times), _STARTS), np.float32)
        for entry, price in enumerate(shown.T.astype(np.float32)):
            distance += np.abs(at_starts[..., entry][which] - price[:, None])
        return self._starts[distance.argmin(axis=1)]

    def _newton(
        self, times: IntArray, germ: FloatArray, shown: FloatArray
    ) -> tuple[FloatArray, IntArray]:
        """Germs that show these prices, and the rows for which none was found."""
        germ = germ.copy()
        left = np.arange(len(germ))
        for attempt in range(_NEWTON_STEPS + 1):
            found = self._shown(times[left], germ[left])
            misses = ~self._agree(found, shown[left])
            left = left[misses]
            if attempt == _NEWTON_STEPS or not len(left):
                break
            jacobian = self._jacobian(times[left], germ[left], found[misses])
            shift = np.matvec(self._pseudo_inverse(jacobian), shown[left] - found[misses])
            germ[left] += shift * self._std
        return germ, left

    def _jacobian(self, times: IntArray, germ: FloatArray, shown: FloatArray) -> FloatArray:
        """[batch, 3, variable] Of the prices that these germs show."""
        nudged = self._shown(times[:, None], germ[:, None] + _DIFFERENCE * np.diag(self._std))
        return (nudged - shown[:, None]).mT / _DIFFERENCE

    def _pseudo_inverse(self, jacobian: FloatArray) -> FloatArray:
        """[batch, variable, 3] The least shift for a change in the prices."""
        gram = jacobian @ jacobian.mT
        damping = 1e-10 * (np.trace(gram, axis1=1, axis2=2) + self._price_scale**2)
        return np.linalg.solve(gram + damping[:, None, None] * np.eye(3), jacobian).mT

    # What the prices leave open. `null_space` [batch, variable, variable] projects a shift on those
    # that keep the prices.

    def _loose_breakpoints(
        self,
        times: IntArray,
        germ: FloatArray,
        null_space: FloatArray,
        curve: Curve,
        rows: IntArray,
    ) -> BoolArray:
        """[batch, slot] Whether germs with the same prices are past these rows' breakpoints."""
        row, slot = np.nonzero(curve.breakpoint[rows])
        action = curve.breakpoint[rows[row], slot]
        price = curve.breakpoint_price[rows[row], slot]
        shift = null_space[row] @ self._direction * self._std
        is_loose = np.zeros((len(rows), curve.breakpoint.shape[1]), bool)
        for other in (germ[row] + shift, germ[row] - shift):
            found = self._curves.prices(times[row], other, action[None])[0]
            is_loose[row, slot] |= np.abs(found - price) > LEAST_JUMP * self._price_scale
        return is_loose

    def _mean_prices(
        self,
        actions: FloatArray,
        times: IntArray,
        germ: FloatArray,
        null_space: FloatArray,
        shown: FloatArray,
    ) -> FloatArray:
        """[batch, level] Over the germs that show the same prices.

        They are taken on the one line along which the curve moves most, and as normal on it.
        """
        standardised = (germ - self._mean) / self._std
        unit_line = self._steepest_line(actions, times, germ, null_space)
        place = np.vecdot(unit_line, standardised)
        line = unit_line * self._std

        # Across the line, the germ is moved to its likeliest value if that keeps the prices.
        likeliest = germ - np.matvec(null_space, standardised) * self._std
        likeliest += place[:, None] * line
        keeps_prices = self._agree(self._shown(times, likeliest), shown)
        germ = np.where(keeps_prices[:, None], likeliest, germ)

        back, forth = self._extent(times, germ, shown, line, place)
        moves = np.linspace(back, forth, len(_TRAPEZOID))
        squared = (place + moves).T ** 2
        weight = _TRAPEZOID * np.exp((squared.min(axis=1, keepdims=True) - squared) / 2)
        found = self._curves.prices(times, germ + moves[..., None] * line, actions)
        return np.vecmat(weight, found.T) / weight.sum(axis=1, keepdims=True)

    def _steepest_line(
        self, actions: FloatArray, times: IntArray, germ: FloatArray, null_space: FloatArray
    ) -> FloatArray:
        """[batch, variable] The unseen shift of length 1 that moves these actions' prices most."""
        probes = germ[:, None] + np.concatenate([null_space, -null_space], axis=1) * self._std
        total = self._curves.prices(times[:, None], probes, actions).sum(axis=0)
        up, down = np.hsplit(total, 2)
        line = np.matvec(null_space, up - down)
        return line / np.linalg.norm(line, axis=1, keepdims=True).clip(1e-100)

    def _extent(
        self,
        times: IntArray,
        germ: FloatArray,
        shown: FloatArray,
        line: FloatArray,
        place: FloatArray,
    ) -> FloatArray:
        """[2, batch] The moves back and forth along the line up to which the prices stay."""
        width = np.stack([(-_FARTHEST - place).clip(None, 0), (_FARTHEST - place).clip(0)])
        ends = np.zeros_like(width)
        for _ in range(_BISECTIONS):
            width /= 2
            found = self._shown(times, germ + (ends + width)[..., None] * line)
            ends += width * self._agree(found, shown)
        return ends
