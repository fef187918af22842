"""Under redispatch: a prosumer's price as a curve in its own power.

The curve is piecewise linear and rises with the power. It is sampled at a grid of actions. Where a
grid limit begins to bind it jumps, and the best trade often stops just short of that. So the
nearest large jumps are found by bisection, and the *breakpoint* before each is one more action to
choose from.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from baselines.solvers.value_iteration import Menus
from plmp_gym.arrays import FloatArray, IntArray, Number
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec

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

    def reshape(self, *shape: int) -> Self:
        arrays = (self.price, self.breakpoint, self.breakpoint_price)
        return type(self)(self.actions, *(x.reshape(*shape, x.shape[-1]) for x in arrays))

    def menus(self, rated_mw: float) -> Menus:
        """[..., option] The sampled powers and the breakpoints."""
        order = menu_order(len(self.actions))
        actions = np.broadcast_to(self.actions[order], self.price.shape)
        powers = np.concatenate([actions, self.breakpoint], axis=-1) * rated_mw
        return Menus(
            powers, np.concatenate([self.price[..., order], self.breakpoint_price], axis=-1)
        )


def menu_order(levels: int) -> IntArray:
    """Of ascending actions: rest, the two ends, and then the others."""
    first = [levels // 2, 0, levels - 1]
    return np.concatenate([first, np.delete(np.arange(levels), first)])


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


class Curves:
    """The curves of one agent. Times are on the case's axis, and germs are raw."""

    def __init__(self, spec: EnvironmentSpec, agent: int = 0) -> None:
        assert spec.redispatch is not None
        self.prosumer = spec.prosumers[agent]
        self._redispatch = spec.redispatch
        self._bus = spec.bus_place[agent]
        self._rated_mw = spec.at_bus[agent] * spec.power_mw[agent]

    def prices(self, times: IntArray, germ: FloatArray, actions: FloatArray) -> FloatArray:
        """[alternative, ...] With the others at rest, at times [...] and germs [..., variable].

        `actions` are [alternative], or [alternative, sample] for one axis of samples.
        """
        times, germ, shape = _as_samples(times, germ)
        return self._price(times, germ, actions.reshape(len(actions), -1), 0.0).reshape(-1, *shape)

    def at(self, times: IntArray, germ: FloatArray, others_mw: FloatArray | None = None) -> Curve:
        """[...] While the other agents keep their power [..., bus], by default 0."""
        times, germ, shape = _as_samples(times, germ)

        def price_at(row: IntArray, actions: FloatArray) -> FloatArray:
            others = 0.0 if others_mw is None else others_mw.reshape(len(times), -1)[row]
            return self._price(times[row], germ[row], actions, others)

        least_jump = LEAST_JUMP * self.prosumer.prices.scale
        return Curve.trace(self.actions, price_at, len(times), least_jump).reshape(*shape)

    @cached_property
    def actions(self) -> FloatArray:
        """[level] Those at which the curves are sampled."""
        return action_grid(self.small_action, steps_to_fill(self.prosumer))

    @cached_property
    def small_action(self) -> float:
        """The least share of rated power that is worth resolving.

        A typical hour's price sensitivity tells it, unless the trades run into a limit first.
        """
        prosumer = self.prosumer
        impact = np.median(prosumer.market.price_response([prosumer.prices.bus]))
        by_sensitivity = small_action(prosumer, float(impact))
        return min(by_sensitivity, self.usable / 5) if self.usable < 1 else by_sensitivity

    @cached_property
    def usable(self) -> float:
        """How much of the rated power the market can take: four times a typical trade, up to 1.

        Those are the trades of a battery that never fills, at the value that balances them.
        """
        case = self.prosumer.case
        times = np.random.default_rng(0).integers(case.days * case.steps, size=_TRIALS)
        sizes = 0.5 ** np.arange(_HALVINGS)
        actions = np.concatenate([[0], sizes, -sizes])
        price = self.prices(times, case.germ.quasi_random(_TRIALS), actions)
        marginal_value = np.linspace(np.quantile(price[0], 0.02), np.quantile(price[0], 0.98), 65)
        earned = actions[:, None] * (marginal_value[:, None, None] - price)
        # By duality, the value at which the best trades earn least is the one that balances them.
        balancing = earned.max(axis=1).sum(axis=1).argmin()
        trades = actions[earned[balancing].argmax(axis=0)]
        return min(4 * float(np.abs(trades).mean()), 1.0) or 1.0

    def _price(
        self, times: IntArray, germ: FloatArray, actions: FloatArray, others_mw: Number
    ) -> FloatArray:
        power_mw = others_mw + actions[..., None] * self._rated_mw
        return self._redispatch.solve(times, germ, power_mw).delta_price[..., self._bus]


def small_action(prosumer: Prosumer, impact: float) -> float:
    """At a price π the best power is about π / (2 · impact). A fifth of that, as a share."""
    return 0.1 * prosumer.prices.scale / (impact * prosumer.unit_mw + 1e-100)


def steps_to_fill(prosumer: Prosumer) -> float:
    """At rated power, for a battery without losses."""
    return float(prosumer.capacity_mwh[0]) / prosumer.unit_mw * prosumer.case.steps / 24


def _as_samples(times: IntArray, germ: FloatArray) -> tuple[IntArray, FloatArray, tuple[int, ...]]:
    """Times [sample] and germs [sample, variable], and the shape that the two broadcast to."""
    shape = np.broadcast_shapes(np.shape(times), germ.shape[:-1])
    germ = np.broadcast_to(germ, (*shape, germ.shape[-1])).reshape(-1, germ.shape[-1])
    return np.broadcast_to(times, shape).ravel(), germ, shape
