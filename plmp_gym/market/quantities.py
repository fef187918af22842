"""The coefficients of every price, flow and voltage, derived from a solution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.model import Case
from plmp_gym.checks import check_list
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.market.grid_model import IMPORT, spread
from plmp_gym.market.limits import ACTIVE_FLOW, REACTIVE_FLOW, VOLTAGE, Limits
from plmp_gym.market.solution import Solution
from plmp_gym.market.units import Units

if TYPE_CHECKING:
    from plmp_gym.market.cleared_grid import ClearedGrid
    from plmp_gym.market.pricing import Pricing

UNITS = {
    "active_price": "per MWh",
    "reactive_price": "per Mvarh",
    "squared_voltage": "p.u.²",
    "voltage": "p.u.",
    "active_flow": "MW",
    "reactive_flow": "Mvar",
    "active_dispatch": "MW",
    "reactive_dispatch": "Mvar",
    "curtailment": "MW",
    "slack_import": "MW",
}
MEAN = np.zeros(1, int)
"""The `terms` that hold the mean alone."""
_NUMBERS_AT_ONCE = 4_000_000


class Quantities:
    """Each method takes a range of steps, counted through all days, and gives [step, …, k].

    k runs over all terms, or over `terms`, which ascend from 0.
    """

    def __init__(self, case: Case, solution: Solution) -> None:
        self.case, self.solution = case, solution
        self.units = Units(case)

    @cached_property
    def grid(self) -> ClearedGrid:
        from plmp_gym.market.cleared_grid import ClearedGrid  # A warm start needs no grid.

        return ClearedGrid(self.case, self.solution)

    @cached_property
    def pricing(self) -> Pricing:
        from plmp_gym.market.pricing import Pricing

        return Pricing(self.grid)

    @property
    def limits(self) -> Limits:
        return self.grid.limits

    @cached_property
    def used_terms(self) -> Array:
        """The k at which anything is not zero: the mean, and those of the demand."""
        return self.case.used_terms

    def elements(self, quantity: str) -> list[Any]:
        feeder = self.case.feeder
        if quantity not in UNITS:
            raise PLMPError(f"There is no quantity {quantity!r}. {suggest(quantity, UNITS)}")
        if quantity.endswith("flow"):
            return list(feeder.branch_name[feeder.parent >= 0].tolist())
        if quantity.endswith("dispatch"):
            return self.units.names
        return ["slack"] if quantity == "slack_import" else list(feeder.buses.tolist())

    def coefficients(
        self,
        quantity: str,
        steps: slice,
        at: Sequence[Any] | None = None,
        terms: Array | None = None,
    ) -> Array:
        """[step, element, k]"""
        chosen = self._positions(quantity, at)
        if quantity == "voltage":
            raise PLMPError("`voltage` has no coefficients. Ask for `squared_voltage`.")
        values = self._empty(quantity, steps, len(chosen), terms)
        for place, grid, amounts in self.grid.chunks(steps, terms):
            if quantity.endswith("price"):
                nodes, reactive = self.case.feeder.bus_node[chosen], quantity == "reactive_price"
                self.pricing.fill(values[place], grid, amounts, terms, nodes, reactive)
            elif quantity == "slack_import":
                values[place] = grid.values(np.full(len(chosen), IMPORT), amounts)
            elif quantity.endswith(("voltage", "flow")):
                values[place] = grid.state(amounts, *self._on_grid(quantity, chosen))
            else:
                values[place] = self._steered(quantity, amounts)[:, chosen]
        return values

    def price_parts(
        self, steps: slice, reactive: bool, terms: Array | None = None
    ) -> dict[str, Array]:
        """[step, bus, k] each."""
        nodes = self.case.feeder.bus_node
        parts = {
            name: self._empty("price_parts", steps, len(nodes), terms)
            for name in self.pricing.parts
        }
        for place, grid, amounts in self.grid.chunks(steps, terms):
            for name, part in parts.items():
                self.pricing.fill(part[place], grid, amounts, terms, nodes, reactive, name)
        return parts

    def cost(self, steps: slice) -> Array:
        """[step] Currency per hour."""
        slack = self.case.slack
        p_mw = self.coefficients("slack_import", steps, terms=self.used_terms)[:, 0]
        squares = slack.quadratic * p_mw[:, 0] ** 2 + slack.variance * spread(p_mw) ** 2
        own = [self.units.cost(self.solution, part) for part in self.blocks(steps)]
        upstream = self.case.upstream_price(steps, self.used_terms)
        return (upstream * p_mw).sum(axis=1) + squares / self.case.base_mva + np.concatenate(own)

    def blocks(self, steps: slice) -> Iterator[slice]:
        """Parts of a range of steps in which any quantity's used coefficients are few."""
        elements = len(self.case.feeder.buses) + self.grid.pattern.shape[2]
        width = max(1, _NUMBERS_AT_ONCE // (elements * len(self.used_terms)))
        for start in range(steps.start, steps.stop, width):
            yield slice(start, min(start + width, steps.stop))

    def _on_grid(self, quantity: str, chosen: Array) -> tuple[int, Array]:
        """The quantity's part of the grid's state, and the chosen elements' nodes."""
        feeder = self.case.feeder
        if quantity == "squared_voltage":
            return VOLTAGE, feeder.bus_node[chosen]
        part = ACTIVE_FLOW if quantity == "active_flow" else REACTIVE_FLOW
        return part, np.flatnonzero(feeder.parent >= 0)[chosen]

    def _steered(self, quantity: str, amounts: Array) -> Array:
        """[step, element, k] Generators' dispatch, or what the plants at each bus give up."""
        units, feeder = self.units, self.case.feeder
        sources = len(self.case.demand.names) + units.sources[int(quantity == "reactive_dispatch")]
        if quantity != "curtailment":
            return amounts[:, sources[: units.generators]]
        at_bus = feeder.buses[:, None] == [plant.bus for plant in self.case.curtailable]
        return 0 - at_bus @ amounts[:, sources[units.generators :]]

    def _empty(self, name: str, steps: slice, elements: int, terms: Array | None) -> Array:
        count = len(self.case.germ.terms if terms is None else terms)
        if (size := (steps.stop - steps.start) * elements * count) > MAX_COEFFICIENTS:
            raise PLMPError(
                f"`{name}` has {size:,} coefficients here, above the limit of "
                f"{MAX_COEFFICIENTS:,}. Ask for one `day`, or `coefficients` `at` a few elements."
            )
        return np.empty((steps.stop - steps.start, elements, count))

    def _positions(self, quantity: str, at: Sequence[Any] | None) -> Array:
        labels = self.elements(quantity)
        if at is None:
            return np.arange(len(labels))
        at = check_list("at", at)
        for label in at:
            if label not in labels:
                raise PLMPError(
                    f"`{quantity}` has no element {label!r}. Choose from {shortlist(labels)}."
                )
        return np.array([labels.index(label) for label in at], int)


def magnitude(squared_voltage: Array) -> Array:
    return np.sqrt(np.maximum(squared_voltage, 0))
