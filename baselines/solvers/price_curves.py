"""Under redispatch: a prosumer's price as a curve in its own power.

The curve is piecewise linear and rises with the power. It is sampled at a grid of actions. Where a
grid limit begins to bind it jumps, and the best trade often stops just short of that. So the
nearest large jumps are found by bisection, and the *breakpoint* before each is one more action to
choose from.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.problem import Stage

LEAST_JUMP = 0.02
"""In the price scale, the least jump that is worth finding."""
_PARTS = 16
"""Of the usable power, either way."""
_JUMPS_EACH_WAY = 2
_BISECTIONS = 7
_NEAR = 50
"""In least jumps, a move of the price that still leaves a trade worth making."""
_TRIALS = 256
_HALVINGS = 18
_usable_shares: WeakKeyDictionary[Prosumer, float] = WeakKeyDictionary()

PriceAt = Callable[[IntArray, FloatArray], FloatArray]
"""Rows [n], and actions [alternative, n or 1] -> prices [alternative, n]."""


@dataclass(frozen=True)
class Curve:
    """An array [...] of curves. Prices are per MWh."""

    actions: FloatArray
    """[level] Ascending from −1 to 1, with 0 in the middle."""
    price: FloatArray
    """[..., level]"""
    breakpoint: FloatArray
    """[..., slot] Actions just short of a jump. Slots that are not needed hold 0."""
    breakpoint_price: FloatArray

    @classmethod
    def without_jumps(cls, actions: FloatArray, price: FloatArray) -> Self:
        return cls(actions, price, price[..., :0], price[..., :0])

    @classmethod
    def trace(cls, actions: FloatArray, price_at: PriceAt, rows: int, least_jump: float) -> Self:
        """Curves [row], sampled at these actions."""
        price = _sample(actions, price_at, rows, rounding=1e-7 * least_jump)
        zero = len(actions) // 2
        jumps = [_jumps(actions[zero::way], price[zero::way], least_jump) for way in (1, -1)]
        direction = np.repeat([1, -1], [each.shape[1] for each in jumps])
        rank, row, cell = np.hstack(jumps)

        level = zero + direction * cell
        near = actions[level]
        width = actions[level + direction] - near
        near_price = price[level, row]
        halfway = (near_price + price[level + direction, row]) / 2
        for _ in range(_BISECTIONS if len(row) else 0):
            width = width / 2
            found = price_at(row, (near + width)[None])[0]
            is_short = direction * found < direction * halfway
            near = near + width * is_short
            near_price = np.where(is_short, found, near_price)

        slot = 2 * rank + (direction < 0)
        breakpoints = np.zeros((2 * _JUMPS_EACH_WAY, rows))
        # Stepping back keeps a rounded action, or a germ that was inferred, on the near side.
        breakpoints[slot, row] = direction * (direction * (near - width / 2)).clip(0)
        breakpoint_price = np.zeros(breakpoints.shape)
        breakpoint_price[slot, row] = near_price
        return cls(actions, price.T, breakpoints.T, breakpoint_price.T)

    @property
    def price_at_rest(self) -> FloatArray:
        return self.price[..., len(self.actions) // 2]

    def map_arrays(self, function: Callable[[Array], Array]) -> Self:
        """With the leading axes changed."""
        arrays = (self.price, self.breakpoint, self.breakpoint_price)
        return type(self)(self.actions, *map(function, arrays))

    def reshape(self, *shape: int) -> Self:
        return self.map_arrays(lambda values: values.reshape(*shape, values.shape[-1]))

    def level_of(self, action: FloatArray) -> IntArray:
        """The nearest level that trades at least as much."""
        zero = len(self.actions) // 2
        beyond = np.searchsorted(self.actions[zero:-1], np.abs(action) - 1e-9)
        return zero + np.where(action > 0, beyond, -beyond)

    def at(self, action: FloatArray) -> FloatArray:
        """A price for actions [candidate, ...] that is no better than the true one."""
        level = self.level_of(action)[..., None]
        table = self.price.reshape(*[1] * (level.ndim - self.price.ndim), *self.price.shape)
        price = np.take_along_axis(table, level, -1)[..., 0]
        for limit, paid in self.breakpoints():
            is_better = is_covered(action, limit) & (action * paid < action * price)
            price = np.where(is_better, paid, price)
        return price

    def breakpoints(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Each slot's actions [...], with their prices."""
        actions = np.moveaxis(self.breakpoint, -1, 0)
        return zip(actions, np.moveaxis(self.breakpoint_price, -1, 0), strict=True)


def with_curve(stage: Stage, curve: Curve) -> Stage:
    """The stages [...] of the paper's settlement, priced along these curves [...]."""
    return stage._replace(cost=stage.cost._replace(price=curve.price_at_rest, curve=curve))


def is_covered(action: FloatArray, limit: FloatArray) -> BoolArray:
    """Whether the action lies between zero and a breakpoint."""
    return (action * limit > 0) & (np.abs(action) <= np.abs(limit) + 1e-9)


def action_grid(small_action: float, usable: float = 1.0) -> FloatArray:
    """Even actions, or closer ones toward zero for a battery whose trades are small.

    Beyond the `usable` share, which fills the battery in one step, there is only the rated power.
    """
    finest = max(small_action / 3, 1e-5)
    widest = min(usable, 1) / _PARTS
    inward = [1.0, usable] if usable < 1 else [1.0]
    while inward[-1] > 1e-9:
        gap = min(max(inward[-1] / 6, finest), widest)
        inward.append(inward[-1] - gap if inward[-1] > 1.5 * gap else 0)
    outward = np.array(inward[-2::-1])
    return np.concatenate([-outward[::-1], [0], outward])


def _sample(actions: FloatArray, price_at: PriceAt, rows: int, rounding: float) -> FloatArray:
    """[level, row] The price is piecewise linear, so a stretch is halved only while it is bent."""
    price = np.empty((len(actions), rows))
    ends = np.array([0, len(actions) // 2, len(actions) - 1])
    price[ends] = price_at(np.arange(rows), actions[ends, None])
    low = ends[:-1]
    high = ends[1:]
    is_bent = np.ones((2, rows), bool)
    while len(low):
        middle = (low + high) // 2
        weight = (actions[middle] - actions[low]) / (actions[high] - actions[low])
        price[middle] = price[low] + weight[:, None] * (price[high] - price[low])
        row, stretch = np.nonzero(is_bent.T)
        if len(row):
            found = price_at(row, actions[None, middle[stretch]])[0]
            is_bent[stretch, row] = np.abs(found - price[middle[stretch], row]) > rounding
            price[middle[stretch], row] = found
        starts = np.append(low, middle)
        stops = np.append(middle, high)
        is_wide = stops - starts > 1
        low = starts[is_wide]
        high = stops[is_wide]
        is_bent = np.vstack([is_bent, is_bent])[is_wide]
    return price


def _jumps(actions: FloatArray, price: FloatArray, least: float) -> IntArray:
    """[(rank, row, cell), jump] Those that matter most in one direction's prices [level, row]."""
    width = np.abs(np.diff(actions))[:, None]
    rise = np.abs(np.diff(price, axis=0))
    excess = rise - width * (rise / width).min(axis=0)
    rows = np.flatnonzero(excess.max(axis=0) > least)
    # Nobody trades where the price has run away, although overloads add up to the largest jumps.
    moved = np.abs(price[:-1, rows] - price[0, rows]) + _NEAR * least
    weight = excess[:, rows] * (excess[:, rows] > least) / moved**2
    cell = np.argsort(-weight, axis=0)[:_JUMPS_EACH_WAY]
    rank, which = np.nonzero(excess[cell, rows] > least)
    return np.array([rank, rows[which], cell[rank, which]])


# A prosumer's curves. Steps are counted through all days, and germs are raw.


def prices(
    prosumer: Prosumer, steps: IntArray, germ: FloatArray, actions: FloatArray
) -> FloatArray:
    """[alternative, ...] At steps [...] and germs [..., variable].

    `actions` are [alternative], or [alternative, sample] for one axis of samples.
    """
    assert prosumer.redispatch is not None
    steps, germ, shape = _as_samples(steps, germ)
    power_mw = actions.reshape(len(actions), -1, 1) * prosumer.power_mw
    return prosumer.redispatch.solve(steps, germ, power_mw).delta_price.reshape(-1, *shape)


def curves(prosumer: Prosumer, steps: IntArray, germ: FloatArray) -> Curve:
    """[...] For a prosumer that is alone, at steps [...] and germs [..., variable]."""
    steps, germ, shape = _as_samples(steps, germ)

    def price_at(row: IntArray, actions: FloatArray) -> FloatArray:
        return prices(prosumer, steps[row], germ[row], actions)

    return _traced(prosumer, price_at, shape)


def curves_among(
    spec: EnvironmentSpec, agent: int, steps: IntArray, germ: FloatArray, power_mw: FloatArray
) -> Curve:
    """[...] For one agent, while the others keep their power [..., agent]."""
    redispatch = spec.redispatch
    assert redispatch is not None
    steps, germ, shape = _as_samples(steps, germ)
    is_other = np.arange(len(spec)) != agent
    others_mw = (power_mw * is_other).reshape(len(steps), -1) @ spec.at_site
    rated_mw = spec.at_site[agent] * spec.power_mw[agent]

    def price_at(row: IntArray, actions: FloatArray) -> FloatArray:
        at_site = others_mw[row] + actions[..., None] * rated_mw
        return redispatch.solve(steps[row], germ[row], at_site).delta_price[..., spec.site[agent]]

    return _traced(spec.prosumers[agent], price_at, shape)


def sampled_actions(prosumer: Prosumer) -> FloatArray:
    """[level] The actions at which its curves are sampled."""
    return action_grid(small_action(prosumer), 1 / prosumer.device.dynamics.rise)


def small_action(prosumer: Prosumer) -> float:
    """The least share of rated power that is worth resolving.

    A typical hour's price sensitivity tells it, unless the battery's trades run into a limit first.
    """
    impact = np.median(prosumer.market.price_response([prosumer.prices.bus])) * prosumer.power_mw
    by_sensitivity = float(0.1 * prosumer.prices.scale / (impact + 1e-100))
    usable = usable_share(prosumer)
    return min(by_sensitivity, usable / 5) if usable < 1 else by_sensitivity


def usable_share(prosumer: Prosumer) -> float:
    """How much of the rated power the market can take: four times a typical trade, up to 1.

    Those are the trades of a battery that never fills, at the marginal value that balances them.
    """
    if prosumer not in _usable_shares:
        case = prosumer.market.case
        steps = np.random.default_rng(0).integers(case.days * case.steps, size=_TRIALS)
        sizes = 0.5 ** np.arange(_HALVINGS)
        actions = np.concatenate([[0], sizes, -sizes])
        price = prices(prosumer, steps, case.germ.quasi_random(_TRIALS), actions)
        marginal_value = np.linspace(np.quantile(price[0], 0.02), np.quantile(price[0], 0.98), 65)
        earned = actions[:, None] * (marginal_value[:, None, None] - price)
        # By duality, the value at which the best trades earn least is the one that balances them.
        balancing = earned.max(axis=1).sum(axis=1).argmin()
        trades = actions[earned[balancing].argmax(axis=0)]
        _usable_shares[prosumer] = min(4 * float(np.abs(trades).mean()), 1.0) or 1.0
    return _usable_shares[prosumer]


def _traced(prosumer: Prosumer, price_at: PriceAt, shape: tuple[int, ...]) -> Curve:
    least_jump = LEAST_JUMP * prosumer.prices.scale
    curve = Curve.trace(sampled_actions(prosumer), price_at, math.prod(shape), least_jump)
    return curve.reshape(*shape)


def _as_samples(steps: IntArray, germ: FloatArray) -> tuple[IntArray, FloatArray, tuple[int, ...]]:
    """Steps [sample] and germs [sample, variable], and the shape that the two broadcast to."""
    shape = np.broadcast_shapes(np.shape(steps), germ.shape[:-1])
    germ = np.broadcast_to(germ, (*shape, germ.shape[-1])).reshape(-1, germ.shape[-1])
    return np.broadcast_to(steps, shape).ravel(), germ, shape
