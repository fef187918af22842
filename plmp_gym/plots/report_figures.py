"""The report's figures of a market. The places and the hour are chosen by what binds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from plmp_gym.market.market import Market
from plmp_gym.plots.bands import Element, is_constant
from plmp_gym.plots.distributions import by_bus, fan
from plmp_gym.plots.grid import grid_fans, grid_map
from plmp_gym.plots.measured import measured_fan, persistence

if TYPE_CHECKING:
    import pandas as pd


class CaptionedFigure(NamedTuple):
    name: str
    """Of its files."""
    figure: Figure
    caption: str


@dataclass(frozen=True)
class MarketFigures:
    market: Market
    day: int
    bus: int
    """Where the storage stands."""
    power_mw: float | None = None
    """Its rated power, for the envelope under the flow."""

    def over_the_day(self) -> list[CaptionedFigure]:
        """Fan charts of prices, of the elements at their limits and of the import."""
        fans: list[tuple[str, str, Element, str]] = []
        if self.market.case.has_prices:
            caption = "The real-time price where the storage stands."
            fans.append(("price", "active_price", self.bus, caption))
        if (other := self.contrasting_bus()) is not None:
            caption = "The price at the bus where it differs most from the storage's."
            fans.append(("price-elsewhere", "active_price", other, caption))
        if flow := self.branch():
            caption = "The flow on the branch that is closest to its limit."
            if self.power_mw:
                caption += " Below it, the power that the grid can promise the storage."
            fans.append(("flow", *flow, caption))
        if (generator := self.generator()) is not None:
            caption = "The output of the busiest generator."
            fans.append(("generator", "active_dispatch", generator, caption))
        if (bus := self.voltage_bus()) is not None:
            fans.append(("voltage", "voltage", bus, "The voltage whose limit binds the longest."))
        if self.market.case.has_grid or self.market.case.demand.p_mw.any():
            fans.append(("import", "slack_import", "slack", "The import from the upstream grid."))
        storage = {"flow": {self.bus: self.power_mw}} if self.power_mw else {}
        return [
            CaptionedFigure(
                name,
                fan(self.market, quantity, at, day=self.day, storage_mw=storage.get(name)),
                caption,
            )
            for name, quantity, at, caption in fans
        ]

    def over_the_grid(self) -> list[CaptionedFigure]:
        """Voltages and prices at the buses: all day, and at the telling step."""
        if not self.market.case.has_grid:
            return []
        market = self.market
        day = self.day
        step = self.step()
        kinds = {
            "fans": (
                lambda quantity: grid_fans(market, quantity, day=day),
                "The {} over the day, from the slack down. All panels have the same scales.",
            ),
            "map": (
                lambda quantity: grid_map(market, quantity, step, day=day),
                "Each bus's {}: colour shows the mean, and size the standard deviation σ.",
            ),
            "by-bus": (
                lambda quantity: by_bus(market, quantity, step, day=day),
                "The distribution of each bus's {} at the same time.",
            ),
        }
        return [
            CaptionedFigure(f"{name}-{kind}", draw(quantity), caption.format(name))
            for kind, (draw, caption) in kinds.items()
            for name, quantity in {"voltage": "voltage", "price": "active_price"}.items()
        ]

    def of_measurements(self) -> list[CaptionedFigure]:
        """Nothing, unless the case has some."""
        if self.market.case.measurements is None:
            return []
        first = "test days" if self.market.case.has_test_days else "days"
        fan_caption = f"What was measured on the first {first}, over the published bands."
        caption = "The errors' autocorrelation: as measured, and as each model draws it."
        return [
            CaptionedFigure("measured", measured_fan(self.market), fan_caption),
            CaptionedFigure("persistence", persistence(self.market), caption),
        ]

    def step(self) -> int:
        """When mean prices differ most among the buses, or else when they are least certain."""
        price = self.market.coefficients("active_price", self.day)
        gap = np.ptp(price[..., 0], axis=1)
        std = np.linalg.norm(price[..., 1:], axis=-1).max(axis=1)
        return int(np.argmax(std if is_constant(np.append(gap, 0)) else gap))

    def contrasting_bus(self) -> int | None:
        """The first bus whose price differs most from the storage's, if any differs."""
        price = self.market.coefficients("active_price", self.day)
        own = price[:, [self.market.case.feeder.position(self.bus)]]
        gap = np.abs(price - own).sum(axis=(0, 2)).round(6)
        return int(self.market.buses[gap.argmax()]) if gap.any() else None

    def branch(self) -> tuple[str, str] | None:
        """The quantity and branch whose limit binds the longest, or else has the least headroom."""
        if not self.market.case.has_grid:
            return None
        binding = self._binding("flow")
        if len(binding):
            element, limit = binding.value_counts(["element", "limit"]).idxmax()
            return "reactive_flow" if limit.startswith("Q") else "active_flow", element
        case = self.market.case
        names = self.market.elements("active_flow")
        flow = self.market.coefficients("active_flow", self.day)
        reach = np.abs(flow[..., 0]) + case.gamma * np.linalg.norm(flow[..., 1:], axis=-1)
        loading = reach.max(axis=0) / case.feeder.rating_mva[case.feeder.parent >= 0]
        return ("active_flow", names[loading.argmax()]) if loading.any() else None

    def generator(self) -> str | None:
        output = self.market.coefficients("active_dispatch", self.day)
        names = self.market.elements("active_dispatch")
        return names[np.square(output).sum(axis=(0, 2)).argmax()] if names else None

    def voltage_bus(self) -> int | None:
        binding = self._binding("voltage")
        return int(binding.element.mode()[0].removeprefix("bus ")) if len(binding) else None

    def _binding(self, kind: str) -> pd.DataFrame:
        binding = self.market.binding(self.day)
        return binding[binding.kind == kind]
