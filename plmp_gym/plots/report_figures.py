"""The report's figures of a market. The places and the hour are chosen by what binds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from plmp_gym.market.market import Market
from plmp_gym.plots.bands import is_constant
from plmp_gym.plots.distributions import by_bus, fan
from plmp_gym.plots.grid import grid_fans, grid_map
from plmp_gym.plots.measured import measured_fan, persistence

Figures = Iterator[tuple[str, Figure, str]]
"""Each with the name of its files before it, and its caption after it."""


@dataclass(frozen=True)
class MarketFigures:
    market: Market
    day: int
    bus: int
    """Where the storage stands."""
    power_mw: float | None = None
    """Its rated power, for the envelope under the flow."""

    def over_the_day(self) -> Figures:
        """Fan charts of prices, of the elements at their limits and of the import."""
        case = self.market.case
        draw = partial(fan, self.market, day=self.day)
        if case.has_prices:
            caption = "The real-time price where the storage stands."
            yield "price", draw("active_price", self.bus), caption
        if flow := self.branch():
            caption = "The flow on the branch that is closest to its limit."
            storage_mw = {self.bus: self.power_mw} if self.power_mw else None
            if storage_mw:
                caption += " Below it, the power that the grid can promise the storage."
            yield "flow", draw(*flow, storage_mw=storage_mw), caption
        if (generator := self.generator()) is not None:
            caption = "The output of the busiest generator."
            yield "generator", draw("active_dispatch", generator), caption
        if (bus := self.voltage_bus()) is not None:
            yield "voltage", draw("voltage", bus), "The voltage whose limit binds the longest."
        if case.has_grid or case.demand.p_mw.any():
            yield "import", draw("slack_import"), "The import from the upstream grid."

    def over_the_grid(self) -> Figures:
        """Voltages and prices at the buses: all day, and at the telling step."""
        quantities = {"voltage": "voltage", "price": "active_price"}.items()
        step = self.step()
        for name, quantity in quantities:
            caption = f"The {name} over the day, from the slack down. All panels have one scale."
            yield f"{name}-fans", grid_fans(self.market, quantity, day=self.day), caption
        for name, quantity in quantities:
            caption = f"Each bus's {name}: colour is the mean, and size the standard deviation σ."
            yield f"{name}-map", grid_map(self.market, quantity, step, day=self.day), caption
        for name, quantity in quantities:
            caption = f"The distribution of each bus's {name} at the same time."
            yield f"{name}-by-bus", by_bus(self.market, quantity, step, day=self.day), caption

    def of_measurements(self) -> Figures:
        first = "test days" if self.market.case.has_test_days else "days"
        caption = f"What was measured on the first {first}, over the published bands."
        yield "measured", measured_fan(self.market), caption
        caption = "The errors' autocorrelation: as measured, and as each model draws it."
        yield "persistence", persistence(self.market), caption

    def step(self) -> int:
        """When mean prices differ most among the buses, or else when they are least certain."""
        price = self.market.coefficients("active_price", self.day)
        gap = np.ptp(price[..., 0], axis=1)
        std = np.linalg.norm(price[..., 1:], axis=-1).max(axis=1)
        return int(np.argmax(std if is_constant(np.append(gap, 0)) else gap))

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
