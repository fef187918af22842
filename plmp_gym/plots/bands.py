"""One quantity of a market on one day, as nested bands around its mean, with its limits."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.case.germ import Germ
from plmp_gym.checks import is_whole
from plmp_gym.envs.prices import fixed_basis
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.market.quantities import UNITS, magnitude
from plmp_gym.plots.style import LIMIT_LINE, NAVY, LegendEntries, date_of

Element = int | str
"""A bus, or the name of a branch, a generator or the slack."""

_SHADES = {0.99: "#d9e8f5", 0.9: "#a9cce8", 0.5: "#6aa7d6"}
"""By the probability that a central band holds, widest first."""
_LEVELS = [[(1 - share) / 2, (1 + share) / 2] for share in _SHADES]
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
_fixed_basis = lru_cache(maxsize=4)(fixed_basis)
"""On the germs of `Market.quantile`, so that a figure agrees with its table."""


class Bands(NamedTuple):
    """A row of distributions: one for each step of a day, or for each bus."""

    mean: FloatArray
    std: FloatArray
    """Each [position]."""
    bounds: FloatArray
    """[band, (low, high), position]"""

    @classmethod
    def of(cls, germ: Germ, coefficients: FloatArray, *, root: bool = False) -> "Bands":
        """From coefficients [position, k]. With `root`, of the square root, as for a voltage."""
        samples: FloatArray = coefficients[:, :1] + coefficients[:, 1:] @ _fixed_basis(germ)
        mean = coefficients[:, 0]
        std = np.linalg.norm(coefficients[:, 1:], axis=1)
        if root:
            samples = magnitude(samples)
            std = samples.std(axis=1)
            mean = magnitude(mean - std**2)
        return cls(mean, std, np.quantile(samples, _LEVELS, axis=1, method="hazen"))

    def holds(self, values: FloatArray) -> dict[float, BoolArray]:
        """For each band, narrowest first, whether the values [position] lie inside it."""
        slack = 1e-9 * np.abs(values)
        inside = (self.bounds[:, 0] - slack <= values) & (values <= self.bounds[:, 1] + slack)
        return dict(sorted(zip(_SHADES, inside, strict=True)))

    def draw(self, axes: Axes, edges: FloatArray, line_pt: float = 1.2) -> LegendEntries:
        """Each distribution spans two of `edges` [position + 1]. Returns the legend's entries."""
        entries: LegendEntries = {}
        for (share, colour), (low, high) in zip(_SHADES.items(), self.bounds, strict=True):
            entries[f"{share:.0%}"] = axes.fill_between(
                edges, held(low), held(high), step="post", color=colour, linewidth=0
            )
        (mean,) = axes.step(edges, held(self.mean), where="post", color=NAVY, linewidth=line_pt)
        return {"mean": mean} | dict(reversed(entries.items()))


def held(values: FloatArray | BoolArray) -> FloatArray:
    """With the last value repeated, so that a staircase shows its last step."""
    return np.append(values, values[-1:])


def value_range(values: FloatArray, limits: Sequence[float] = ()) -> tuple[float, float]:
    """An axis range for the values, and for those limits that are not so far as to flatten them."""
    low = float(np.min(values))
    high = float(np.max(values))
    reach = np.inf if is_constant(values) else high - low
    shown = [low, high, *(limit for limit in limits if low - reach <= limit <= high + reach)]
    low = min(shown)
    high = max(shown)
    height = max(abs(high), 1) if is_constant(np.array(shown)) else high - low
    padding = 0.06 * height
    return low - padding, high + padding


def is_constant(values: FloatArray) -> bool:
    """Whether they differ by no more than a solver's tolerance."""
    return bool(np.ptp(values) <= 1e-6 * max(1, np.abs(values).max()))


def draw_limits(axes: Axes, limits: Sequence[float]) -> LegendEntries:
    """Draw those within the axes' range. If none is, the legend's entry gives their values."""
    low, high = axes.get_ylim()
    lines = [axes.axhline(limit, **LIMIT_LINE) for limit in limits if low <= limit <= high]
    if lines:
        return {"limit": lines[0]}
    values = ", ".join(f"{limit:.4g}".replace("-", "−") for limit in limits)
    return {f"limits off scale: {values}": Line2D([], [], **LIMIT_LINE)} if limits else {}


def check_market(market: Market) -> None:
    if not isinstance(market, Market):
        raise PLMPError(f"A figure needs a Market, not {market!r}. Call plmp_gym.clear first.")


class DayView:
    """One quantity of a market on one day, by default the case's example day.

    Attributes:
        hours: [step + 1] When each step begins and ends.
    """

    def __init__(self, market: Market, quantity: str, day: int | None) -> None:
        check_market(market)
        self.market = market
        self.case = market.case
        self.quantity = quantity
        self.elements = market.elements(quantity)
        self.day = self.case.example_day if day is None else day
        self._times = self.case.step_range(self.day)
        self.name = _NAMES[quantity]
        self.unit = UNITS[quantity]
        self.label = f"{self.name} ({self.unit})"
        self.hours = np.linspace(0, 24, self.case.steps + 1)
        self._is_reactive = quantity.startswith("reactive")

    @classmethod
    def of_buses(cls, market: Market, quantity: str, day: int | None) -> "DayView":
        view = cls(market, quantity, day)
        market.case.require_grid("A figure of the buses")
        if quantity not in _AT_BUSES:
            raise PLMPError(
                f"This figure shows buses, and `{quantity}` does not belong to a bus. "
                f"Choose from {', '.join(_AT_BUSES)}, or draw it with `fan`."
            )
        return view

    def when(self, step: int | None = None) -> str:
        return date_of(self.case, self.day, step)

    def over_the_day(self, element: Element) -> Bands:
        return self._bands([element], np.s_[:, 0])

    def at_step(self, step: int, elements: Sequence[Element]) -> Bands:
        if not is_whole(step) or not 0 <= step < self.case.steps:
            raise PLMPError(f"A day has steps 0 to {self.case.steps - 1}, and no step {step!r}.")
        return self._bands(elements, step)

    def limits(self, element: Element | None = None) -> list[float]:
        """The lowest and highest value that the market allows, or nothing."""
        case = self.case
        if self.quantity.endswith("voltage"):
            power = 1 if self.quantity == "voltage" else 2
            return [limit**power for limit in case.voltage_pu]
        if self.quantity.endswith("dispatch"):
            generator = case.generators[self.elements.index(element)]
            ends = generator.q_mvar if self._is_reactive else generator.p_mw
            # An end that follows a column is drawn where it is furthest out on this day.
            low, high = case.at_steps(list(ends), self._times).T
            return sorted({float(low.min()), float(high.max())})
        if self.quantity.endswith("flow"):
            # Every side of the shape lies equally far out, and the last one limits a flow.
            side = self.market._quantities.limits.sides[-1]
            bound = float(side.bound[case.feeder.branch_name.tolist().index(element)])
            return [-bound, bound] if np.isfinite(bound) else []
        return []

    def binds(self, element: Element) -> BoolArray:
        """[step] Whether one of the element's limits on this quantity binds."""
        feeder = self.case.feeder
        binding = self.market.binding(self.day)
        if self.quantity.endswith("voltage"):
            element = f"bus {feeder.buses[feeder.bus_node == feeder.node(int(element))][0]}"
        on_other_power = binding.limit.str.contains("P" if self._is_reactive else "Q")
        steps = binding.step[(binding.element == element) & ~on_other_power]
        return np.isin(np.arange(self.case.steps), steps)

    def _bands(self, elements: Sequence[Element], row: Any) -> Bands:
        """`row` picks from [step, element]."""
        is_root = self.quantity == "voltage"
        polynomial = "squared_voltage" if is_root else self.quantity
        coefficients = self.market.coefficients(polynomial, self.day, elements)
        return Bands.of(self.case.germ, coefficients[row], root=is_root)
