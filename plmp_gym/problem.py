"""The day's problem, stated once for the simulator and for every baseline.

The state s is the state of charge, as a share of the capacity. The action a is the power at the
grid, as a share of the rated power and positive to charge. A day is a sequence of stages:

    maximise    Σ_t  cost_t(u_t) − cost_t(a_t)
    subject to  s_{t+1} = retention · s_t − drain_t + rise_t · a_t⁺ − fall · a_t⁻
                power_min_t ≤ a_t ≤ power_max_t
                soc_min_t ≤ s_{t+1} ≤ soc_max_t

u is the uncontrolled action. Options change only these data:

| option | changes |
|---|---|
| a device | `Dynamics` and `Bounds` |
| an operating envelope | `Bounds` |
| the settlement, a tariff, wear | the price and the kinks of the `StageCost` |
| price impact, redispatch | its `impact` or `curve` |

Every datum is a float, or an array. The arrays of one `Stage` have the same axes, of which some
may have length 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from plmp_gym.arrays import Array, FloatArray

Value = Any
"""A float, or an array of floats. The single environment computes in plain floats, for speed."""
_Tree = TypeVar("_Tree")


class Dynamics(NamedTuple):
    """How a step changes the state of charge. All but `retention` are shares of the capacity."""

    retention: Value
    """The share of the stored energy that a step keeps."""
    drain: Value
    """What the demand takes."""
    rise: Value
    """What charging at rated power adds."""
    fall: Value
    """What discharging at rated power takes."""
    is_ideal: bool
    """Whether there is neither loss nor demand, so that s′ = s + rise · a."""

    @classmethod
    def create(cls, retention: Value, drain: Value, rise: Value, fall: Value) -> Self:
        is_ideal = np.all(retention == 1) and np.all(drain == 0) and np.all(rise == fall)
        return cls(retention, drain, rise, fall, bool(is_ideal))

    def idle(self, soc: Value) -> Value:
        """The next state of charge at zero power."""
        return soc if self.is_ideal else self.retention * soc - self.drain

    def change(self, action: Value) -> Value:
        """What an action adds to the idle state of charge."""
        return by_sign(action, self.rise, self.fall)

    def action_for(self, change: Value) -> Value:
        """The action that adds so much to the idle state of charge."""
        return by_sign(change, 1 / self.rise, 1 / self.fall)

    def state_before(self, soc: Value, action: Value) -> Value:
        """The state of charge from which an action leads to this one."""
        return (soc + self.drain - self.change(action)) / self.retention


class Bounds(NamedTuple):
    """The bounds on a step's action, and on the state of charge after it."""

    power_min: Value
    power_max: Value
    soc_min: Value
    soc_max: Value


class Kink(NamedTuple):
    """The cost  above · (a − at)⁺ + below · (at − a)⁺,  with slopes per MWh."""

    at: Value
    above: Value
    below: Value

    def cost(self, action: Value) -> Value:
        return by_sign(action - self.at, self.above, -self.below)


class PriceCurve(Protocol):
    """A price per MWh that depends on the device's own action."""

    def at(self, action: FloatArray) -> FloatArray: ...

    def map_arrays(self, function: Callable[[Array], Array]) -> Self: ...


class StageCost(NamedTuple):
    """cost(a) = price(a) · a + the kinks' costs, for each MWh that rated power trades in a step."""

    price: Value
    """Per MWh, at zero power."""
    kinks: tuple[Kink, ...] = ()
    uncontrolled: Value = 0.0
    """The action against whose cost the profit is counted."""
    impact: Value = None
    """Under linear price impact, how far charging at rated power lifts the price."""
    curve: PriceCurve | None = None
    """Under redispatch, the price at each action."""

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the device takes the price as given."""
        return self.impact is None and self.curve is None

    def price_at(self, action: Value) -> Value:
        if self.curve is not None:
            return self.curve.at(action)
        if self.impact is not None:
            return self.price + self.impact * action
        return self.price

    def profit(self, action: Value) -> Value:
        """cost(u) − cost(a). A device that moves its price has u = 0."""
        profit = (self.uncontrolled - action) * self.price_at(action)
        for kink in self.kinks:
            profit = profit + (kink.cost(self.uncontrolled) - kink.cost(action))
        return profit


class Stage(NamedTuple):
    """One step of the problem, or an array of steps.

    The bounds on the state of charge are the feasible range: from any state within them, the rest
    of the day can be completed. The last step's range is the single final state.
    """

    dynamics: Dynamics
    bounds: Bounds
    cost: StageCost

    def select(self, index: Any) -> "Stage":
        """The stages at an index into the arrays' leading axes."""
        return map_arrays(lambda values: values[index], self)


def transition(
    dynamics: Dynamics, bounds: Bounds, soc: Value, action: Value
) -> tuple[Value, Value]:
    """The next state of charge, and the action as far as the bounds let it be applied."""
    power_min, power_max, soc_min, soc_max = bounds
    action = clip(action, power_min, power_max)
    if dynamics.is_ideal:
        next_soc = clip(soc + action * dynamics.rise, soc_min, soc_max)
        return next_soc, (next_soc - soc) * (1 / dynamics.rise)
    idle = dynamics.idle(soc)
    next_soc = clip(idle + dynamics.change(action), soc_min, soc_max)
    # Clipped again, so that rounding gives no power to a device that is unplugged.
    applied = clip(dynamics.action_for(next_soc - idle), power_min, power_max)
    return next_soc, applied


def feasible_range(dynamics: Dynamics, bounds: Bounds) -> tuple[FloatArray, FloatArray]:
    """The lowest and highest state after each step from which all later bounds can be kept.

    Args:
        dynamics: With arrays [step, ...].
        bounds: Likewise. `soc_min` and `soc_max` must be arrays of the result's shape.
    """
    lowest = np.array(bounds.soc_min, float)
    highest = np.array(bounds.soc_max, float)
    steps = unstack((dynamics, bounds), len(lowest))
    for step in range(len(lowest) - 1, 0, -1):
        motion, limits = steps[step]
        needed = motion.state_before(lowest[step], limits.power_max)
        allowed = motion.state_before(highest[step], limits.power_min)
        lowest[step - 1] = clip(needed, lowest[step - 1], highest[step - 1])
        highest[step - 1] = clip(allowed, lowest[step - 1], highest[step - 1])
    return lowest, highest


def by_sign(value: Value, if_positive: Value, if_negative: Value) -> Value:
    """`value` times the factor for its sign."""
    if type(value) is float:
        return value * (if_positive if value > 0 else if_negative)
    return np.maximum(value, 0.0) * if_positive + np.minimum(value, 0.0) * if_negative


def clip(value: Value, low: Value, high: Value) -> Value:
    """`np.clip`, without its microseconds of overhead on plain floats."""
    if type(value) is type(low) is type(high) is float:
        return low if value < low else high if value > high else value
    return np.minimum(np.maximum(value, low), high)


def map_arrays(function: Callable[[Array], Any], tree: _Tree) -> _Tree:
    """Apply a function to each array in nested tuples, such as a `Stage`. Floats stay."""
    if isinstance(tree, np.ndarray):
        return function(tree)
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [map_arrays(function, item) for item in tree])
    if hasattr(tree, "map_arrays"):
        return tree.map_arrays(function)
    return tree


def unstack(tree: _Tree, count: int) -> list[_Tree]:
    """Split nested tuples along their arrays' first axis. Arrays of one axis become floats."""
    if isinstance(tree, np.ndarray):
        return tree.tolist() if tree.ndim == 1 else list(tree)
    if isinstance(tree, tuple) and tree:
        rows = zip(*(unstack(item, count) for item in tree), strict=True)
        return [tuple.__new__(type(tree), row) for row in rows]
    return [tree] * count
