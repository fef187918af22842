"""What a figure reads from a market: one quantity on one day."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.checks import is_whole
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.market.quantities import UNITS
from plmp_gym.plots.bands import Bands
from plmp_gym.plots.style import date_of

_NAMES = {
    "active_price": "Price",
    "reactive_price": "Reactive price",
    "squared_voltage": "Squared voltage",
    "voltage": "Voltage",
    "active_flow": "Active flow",
    "reactive_flow": "Reactive flow",
    "active_dispatch": "Active output",
    "reactive_dispatch": "Reactive output",
    "curtailment": "Curtailed output",
    "slack_import": "Import",
}
_AT_BUSES = ("active_price", "reactive_price", "voltage", "squared_voltage")


@dataclass(frozen=True)
class Reading:
    market: Market
    quantity: str
    day: int

    @classmethod
    def of(cls, market: Market, quantity: str, day: int | None) -> "Reading":
        """From a user's arguments. The day is by default the case's example day."""
        if not isinstance(market, Market):
            raise PLMPError(f"A figure needs a Market, not {market!r}. Call plmp_gym.clear first.")
        market.elements(quantity)
        day = market.case.example_day if day is None else day
        market.case.step_range(day)
        return cls(market, quantity, day)

    @classmethod
    def of_buses(cls, market: Market, quantity: str, day: int | None) -> "Reading":
        reading = cls.of(market, quantity, day)
        if quantity not in _AT_BUSES:
            raise PLMPError(
                f"This figure shows buses, and `{quantity}` does not belong to a bus. "
                f"Choose from {', '.join(_AT_BUSES)}, or draw it with `fan`."
            )
        return reading

    @property
    def name(self) -> str:
        return _NAMES[self.quantity]

    @property
    def unit(self) -> str:
        return UNITS[self.quantity]

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})"

    @property
    def hours(self) -> Array:
        """[step + 1] When each step begins and ends."""
        return np.linspace(0, 24, self.market.case.steps + 1)

    def when(self, step: int | None = None) -> str:
        case = self.market.case
        if step is None:
            return date_of(case, self.day)
        return f"{date_of(case, self.day, step)}, {case.time(step):%H:%M}"

    def over_the_day(self, element: Any) -> Bands:
        return self._bands(self._coefficients([element])[:, 0])

    def at_step(self, step: int, elements: Sequence[Any]) -> Bands:
        steps = self.market.case.steps
        if not is_whole(step) or not 0 <= step < steps:
            raise PLMPError(f"A day has steps 0 to {steps - 1}, and no step {step!r}.")
        return self._bands(self._coefficients(elements)[step])

    def limits(self, element: Any = None) -> list[float]:
        """The lowest and highest value that the market allows, or nothing."""
        case = self.market.case
        if self.quantity.endswith("voltage"):
            return [each ** (1 if self.quantity == "voltage" else 2) for each in case.voltage_pu]
        if self.quantity.endswith("dispatch"):
            generator = case.generators[self.market.elements(self.quantity).index(element)]
            ends = generator.q_mvar if self._is_reactive else generator.p_mw
            # An end that follows a column is drawn where it is furthest out on this day.
            low, high = case.at_steps(list(ends), case.step_range(self.day)).T
            return sorted({float(low.min()), float(high.max())})
        if self.quantity.endswith("flow"):
            # Every side of the shape lies equally far out, and the last one limits a flow.
            side = self.market._quantities.limits.sides[-1]
            bound = float(side.bound[case.feeder.branch_name.tolist().index(element)])
            return [-bound, bound] if np.isfinite(bound) else []
        return []

    def binds(self, element: Any) -> Array:
        """[step] Whether one of the element's limits on this quantity binds."""
        feeder, binding = self.market.case.feeder, self.market.binding(self.day)
        if self.quantity.endswith("voltage"):
            element = f"bus {feeder.buses[feeder.bus_node == feeder.node(element)][0]}"
        on_other_power = binding.limit.str.contains("P" if self._is_reactive else "Q")
        steps = binding.step[(binding.element == element) & ~on_other_power]
        return np.isin(np.arange(self.market.case.steps), steps)

    @property
    def _is_reactive(self) -> bool:
        return self.quantity.startswith("reactive")

    def _coefficients(self, elements: Sequence[Any]) -> Array:
        """[step, element, k]"""
        polynomial = "squared_voltage" if self.quantity == "voltage" else self.quantity
        return self.market.coefficients(polynomial, self.day, elements)

    def _bands(self, coefficients: Array) -> Bands:
        return Bands.of(self.market.case.germ, coefficients, root=self.quantity == "voltage")
