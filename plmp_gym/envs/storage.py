"""The storage's physics and accounts, for every environment and baseline.

Each method takes floats or arrays that broadcast. The state of charge is a share of the capacity,
and an action is a share of the rated power at the grid, positive to charge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plmp_gym.arrays import Array

HALF_FULL = 0.5


@dataclass(frozen=True, eq=False)
class Storage:
    """For a fleet, `capacity_mwh` and `c_rate` are arrays [agent]."""

    capacity_mwh: Any
    c_rate: Any
    efficiency: float
    """Of the round trip."""
    wear_cost: float
    """Per MWh through the grid connection."""
    steps: int

    @cached_property
    def power_mw(self) -> Any:
        return self.capacity_mwh * self.c_rate

    @cached_property
    def step_mwh(self) -> Any:
        """The energy that one step at rated power trades."""
        return self.power_mw * 24 / self.steps

    @cached_property
    def rise(self) -> Any:
        """The state of charge that one step at rated power adds."""
        return self.step_mwh / self.capacity_mwh * self.efficiency**0.5

    @cached_property
    def fall(self) -> Any:
        """The state of charge that one step at rated power takes."""
        return self.step_mwh / self.capacity_mwh / self.efficiency**0.5

    @cached_property
    def corridor(self) -> list[tuple[Any, Any]]:
        """[step + 1] The lowest and highest state from which the day can still end half full."""
        return [self._ends(left, left) for left in range(self.steps, -1, -1)]

    def corridor_within(self, charge: Array, discharge: Array) -> tuple[Array, Array]:
        """The same, each [..., step + 1], if only these shares [..., step] may be used."""
        left = np.zeros((2, *charge.shape[:-1], self.steps + 1))
        left[..., -2::-1] = np.stack([charge, discharge])[..., ::-1].cumsum(axis=-1)
        return self._ends(*left)

    def move(
        self, step: int, state_of_charge: Any, action: Any, bounds: Sequence[Any] | None = None
    ) -> tuple[Any, Any]:
        """The next state of charge, and the action as far as it could be applied.

        The action is cut to the first two `bounds`, and then the next state to the last two. By
        default they are the rated power and `corridor`.
        """
        least, most, lowest, highest = self._bounds[step] if bounds is None else bounds
        action = clip(action, least, most)
        if self.efficiency == 1:
            after = clip(state_of_charge + action * self.rise, lowest, highest)
            return after, (after - state_of_charge) * (1 / self.rise)
        after = clip(state_of_charge + _by_sign(action, self.rise, self.fall), lowest, highest)
        return after, self.action_for(after - state_of_charge)

    def action_for(self, change: Any) -> Any:
        """The action that changes the state of charge by so much."""
        return _by_sign(change, 1 / self.rise, 1 / self.fall)

    def margin(self, action: Any, delta_price: Any, day_ahead: Any) -> Any:
        """An applied action's profit for each MWh of `step_mwh`."""
        margin = -action * delta_price
        if self.wear_cost:
            margin = margin - self.wear_cost * abs(action)
        if self.efficiency < 1:
            one_way = self.efficiency**0.5
            margin = margin - _by_sign(action, 1 - one_way, 1 - 1 / one_way) * day_ahead
        return margin

    @cached_property
    def _bounds(self) -> list[tuple[Any, ...]]:
        return [(-1.0, 1.0, *ends) for ends in self.corridor[1:]]

    def _ends(self, charging: Any, discharging: Any) -> tuple[Any, Any]:
        """The lowest and highest state, with so many steps' worth of rated power left."""
        return (
            clip(HALF_FULL - charging * self.rise, 0.0, 1.0),
            clip(HALF_FULL + discharging * self.fall, 0.0, 1.0),
        )


def _by_sign(value: Any, if_positive: Any, if_negative: Any) -> Any:
    """`value` times the factor for its sign."""
    return value * ((value > 0) * if_positive + (value <= 0) * if_negative)


def clip(value: Any, low: Any, high: Any) -> Any:
    """`np.clip`, without its microseconds of overhead on plain floats."""
    if type(value) is type(low) is type(high) is float:
        return low if value < low else high if value > high else value
    return np.minimum(np.maximum(value, low), high)
