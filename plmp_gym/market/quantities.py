"""The coefficients of every price, flow and voltage, derived from a solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.model import Case
from plmp_gym.case.weights import Steps
from plmp_gym.checks import check_list
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.market.cleared_grid import ClearedGrid
from plmp_gym.market.grid_model import IMPORT, Entries, GridModel, spread
from plmp_gym.market.limits import ACTIVE_FLOW, REACTIVE_FLOW, VOLTAGE, Limits, generator_names
from plmp_gym.market.solution import Solution
from plmp_gym.market.sources import source_amounts
from plmp_gym.market.units import Units

UNITS = {
    "active_price": "per MWh",
    "reactive_price": "per Mvarh",
    "squared_voltage": "p.u.²",
    "voltage": "p.u.",
    "active_flow": "MW",
    "reactive_flow": "Mvar",
    "active_dispatch": "MW",
    "reactive_dispatch": "Mvar",
    "slack_import": "MW",
}
_PRICE_PARTS = {"loss": "import", "congestion": "flow", "voltage": "voltage"}
"""The kind of row behind each part of the price."""


class Quantities:
    """Each method takes a range of steps, counted through all days, and gives [step, …, k]."""

    def __init__(self, case: Case, solution: Solution) -> None:
        self.case, self.solution = case, solution

    @cached_property
    def grid(self) -> ClearedGrid:
        return ClearedGrid(self.case, self.solution)

    @cached_property
    def units(self) -> Units:
        return Units(self.case)

    @property
    def limits(self) -> Limits:
        return self.grid.limits

    def elements(self, quantity: str) -> list[Any]:
        feeder = self.case.feeder
        if quantity not in UNITS:
            raise PLMPError(f"There is no quantity {quantity!r}. {suggest(quantity, UNITS)}")
        if quantity.endswith("flow"):
            return list(feeder.branch_name[feeder.parent >= 0].tolist())
        if quantity.endswith("dispatch"):
            return generator_names(self.case)
        return ["slack"] if quantity == "slack_import" else list(feeder.buses.tolist())

    def coefficients(self, quantity: str, steps: slice, at: Sequence[Any] | None = None) -> Array:
        """[step, element, k]"""
        feeder, chosen = self.case.feeder, self._positions(quantity, at)
        size = (steps.stop - steps.start) * len(chosen) * len(self.case.germ.terms)
        if size > MAX_COEFFICIENTS:
            raise PLMPError(
                f"`{quantity}` has {size:,} coefficients here, above the limit of "
                f"{MAX_COEFFICIENTS:,}. Ask `coefficients` for one `day`, or `at` a few elements."
            )
        reactive = quantity.startswith("reactive")
        if quantity.endswith("price"):
            return self._price(steps, feeder.bus_node[chosen], reactive)
        if quantity == "squared_voltage":
            return self._state(steps, VOLTAGE, feeder.bus_node[chosen])
        if quantity.endswith("flow"):
            which = REACTIVE_FLOW if reactive else ACTIVE_FLOW
            return self._state(steps, which, np.flatnonzero(feeder.parent >= 0)[chosen])
        if quantity.endswith("dispatch"):
            dispatch = self.units.dispatch(self.solution, steps)
            return dispatch[:, chosen + reactive * len(self.case.generators)]
        if quantity == "slack_import":
            return self._slack_import(steps)[:, None][:, chosen]
        raise PLMPError("`voltage` has no coefficients. Ask for `squared_voltage`.")

    def realise(self, quantity: str, day: int, germ: Array) -> Array:
        """Raw germ [..., step, variable] -> [..., step, element]."""
        if quantity == "voltage":
            return magnitude(self.realise("squared_voltage", day, germ))
        if day is None:
            raise PLMPError("A germ belongs to one day: give its number as `day`.")
        values = self.coefficients(quantity, self.case.step_range(day))
        return np.einsum("...tk,tek->...te", self.case.germ.basis(germ), values, optimize=True)

    def price_parts(self, steps: slice, reactive: bool) -> dict[str, Array]:
        """[step, bus, k] each. Only an AC market has a "loss" part."""
        nodes = self.case.feeder.bus_node
        energy = self._energy_price(steps, self._slack_import(steps)) * (not reactive)
        parts = {"energy": np.repeat(energy[:, None], len(nodes), axis=1)}
        for name, kind in _PRICE_PARTS.items():
            if name != "loss" or self.case.network == "ac":
                parts[name] = self._price(steps, nodes, reactive, only=kind)
        if "loss" in parts:
            parts["loss"] -= parts["energy"]
        return parts

    def sources(self, steps: slice) -> Array:
        """[step, source, k] The weight of each source of `source_demand`."""
        return source_amounts(self.case, self.solution, steps)

    def _state(self, steps: slice, part: int, nodes: Array) -> Array:
        """[step, node, k] Squared voltage, or a flow in MW or Mvar."""
        values = self._empty(steps, len(nodes))
        for place, grid, amounts in self.grid.chunks(steps):
            values[place] = grid.state(amounts, part, nodes)
        return values

    def _slack_import(self, steps: slice) -> Array:
        """[step, k] In MW, summed over the external grids."""
        return np.concatenate([_imported(*chunk[1:]) for chunk in self.grid.chunks(steps)])

    def _energy_price(self, steps: Steps, import_mw: Array) -> Array:
        """[step, k] The slack's marginal cost at this import [step, k]."""
        slack, imported = self.case.slack, import_mw / self.case.base_mva
        price = 2 * slack.variance * imported
        price[:, 0] = slack.linear.ravel()[steps] + 2 * slack.quadratic * imported[:, 0]
        return price

    def cost(self, steps: slice) -> Array:
        """[step] Currency per hour."""
        slack, p_mw = self.case.slack, self._slack_import(steps)
        squares = slack.quadratic * p_mw[:, 0] ** 2 + slack.variance * spread(p_mw) ** 2
        upstream = slack.linear.ravel()[steps] * p_mw[:, 0] + squares / self.case.base_mva
        return upstream + self.units.cost(self.solution, steps)

    def _price(
        self, steps: slice, nodes: Array, reactive: bool = False, only: str | None = None
    ) -> Array:
        """[step, node, k] Σ multiplier × slope, over the import and each binding grid limit.

        The import's multiplier is the energy price. With `only`, the rows of that kind alone.
        """
        if self.solution.duals is not None and only is None:
            return self.solution.duals[int(reactive), steps][:, nodes]
        prices = self._empty(steps, len(nodes))
        for place, grid, amounts in self.grid.chunks(steps):
            step, row, multiplier = self._entries(grid, amounts)
            kinds = np.where(row == IMPORT, "import", self.limits.kind(row))
            counts = kinds == only if only else kinds != "generator"
            entries = step[counts], row[counts], multiplier[counts]
            grid.prices(entries, nodes, reactive, out=prices[place])
        return prices

    def _entries(self, grid: GridModel, amounts: Array) -> Entries:
        """The import and the binding limits of a range of steps."""
        solution, first, count = self.solution, grid.steps[0], len(grid.steps)
        own = slice(*np.searchsorted(solution.entry_step, [first, first + count]))
        energy = self._energy_price(grid.steps, _imported(grid, amounts))
        return (
            np.concatenate([np.arange(count), solution.entry_step[own] - first]),
            np.concatenate([np.full(count, IMPORT), solution.entry_row[own]]),
            np.concatenate([energy, solution.multiplier[own]]),
        )

    def _empty(self, steps: slice, elements: int) -> Array:
        return np.empty((steps.stop - steps.start, elements, len(self.case.germ.terms)))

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


def _imported(grid: GridModel, amounts: Array) -> Array:
    """[step, k] In MW."""
    return grid.values(np.array([IMPORT]), amounts)[:, 0]


def magnitude(squared_voltage: Array) -> Array:
    return np.sqrt(np.maximum(squared_voltage, 0))
