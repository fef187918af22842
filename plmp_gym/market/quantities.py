"""The coefficients of every price, flow and voltage, derived from a solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.model import Case, Generator, Slack
from plmp_gym.checks import check_list
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.market.limits import Limits, generator_names
from plmp_gym.market.lindistflow import (
    ACTIVE_FLOW,
    REACTIVE_FLOW,
    VOLTAGE,
    grid_state,
    no_load_voltage,
    source_demand,
)
from plmp_gym.market.solution import Solution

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
_STEPS_AT_ONCE = 512
"""Few distinct limits bind in so short a time, so their sensitivities stay a thin matrix."""


class Quantities:
    """Each method takes a range of steps, counted through all days, and gives [step, …, k]."""

    def __init__(self, case: Case, solution: Solution) -> None:
        self.case, self.solution = case, solution

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.case)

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
            return self.solution.dispatch[steps, chosen + reactive * len(self.case.generators)]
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
        """[step, bus, k] each."""
        nodes = self.case.feeder.bus_node
        energy = self._energy_price(steps) * (not reactive)
        return {
            "energy": np.repeat(energy[:, None], len(nodes), axis=1),
            "congestion": self._price(steps, nodes, reactive, only="flow"),
            "voltage": self._price(steps, nodes, reactive, only="voltage"),
        }

    def sources(self, steps: slice) -> Array:
        """[step, source, k] The weight of each source of `source_demand`."""
        shape = self.case.demand.shape
        groups = shape.reshape(-1, *shape.shape[2:])[steps]
        return np.concatenate([groups, self.solution.dispatch[steps]], axis=1)

    def _state(self, steps: slice, which: int, nodes: Array) -> Array:
        """[step, node, k] Squared voltage, or a flow in MW or Mvar."""
        feeder = self.case.feeder
        values = grid_state(feeder, source_demand(self.case))[which, nodes] @ self.sources(steps)
        if which == VOLTAGE:
            values[:, :, 0] += no_load_voltage(feeder)[nodes]
        return values

    def _slack_import(self, steps: slice) -> Array:
        """[step, k] In MW, summed over the external grids."""
        return source_demand(self.case)[0].sum(axis=0) @ self.sources(steps)

    def _energy_price(self, steps: slice) -> Array:
        """[step, k] The slack's marginal cost."""
        slack, imported = self.case.slack, self._slack_import(steps) / self.case.base_mva
        price = 2 * slack.variance * imported
        price[:, 0] = slack.linear.ravel()[steps] + 2 * slack.quadratic * imported[:, 0]
        return price

    def cost(self, steps: slice) -> Array:
        """[step] Currency per hour."""

        def of(p_mw: Array, linear: Any, unit: Slack | Generator) -> Array:
            squares = unit.quadratic * p_mw[:, 0] ** 2 + unit.variance * (p_mw[:, 1:] ** 2).sum(1)
            return linear * p_mw[:, 0] + squares / self.case.base_mva

        slack, dispatch = self.case.slack, self.solution.dispatch[steps]
        own = sum(of(dispatch[:, i], g.linear, g) for i, g in enumerate(self.case.generators))
        return of(self._slack_import(steps), slack.linear.ravel()[steps], slack) + own

    def _price(
        self, steps: slice, nodes: Array, reactive: bool = False, only: str | None = None
    ) -> Array:
        """[step, node, k] The energy price plus each binding limit's multiplier × sensitivity.

        With `only`, the part that is due to limits of that kind.
        """
        solution = self.solution
        if solution.duals is not None and only is None:
            return solution.duals[int(reactive), steps][:, nodes]
        energy = self._energy_price(steps) * (not reactive and only is None)
        kinds = self.limits.kind(solution.entry_row)
        counts = kinds == only if only else kinds != "generator"
        step, row = solution.entry_step[counts] - steps.start, solution.entry_row[counts]
        multiplier = solution.multiplier[counts]
        prices = np.empty((len(energy), len(nodes), energy.shape[1]))
        for start in range(0, len(energy), _STEPS_AT_ONCE):
            stop = min(start + _STEPS_AT_ONCE, len(energy))
            entries = slice(*np.searchsorted(step, [start, stop]))
            rows, column = np.unique(row[entries], return_inverse=True)
            factors = np.zeros((stop - start, len(rows) + 1, energy.shape[1]))
            factors[step[entries] - start, column] = multiplier[entries]
            factors[:, -1] = energy[start:stop]
            slopes = self.limits.demand_slopes(rows)[int(reactive), nodes]
            np.matmul(
                np.column_stack([slopes, np.ones(len(nodes))]), factors, out=prices[start:stop]
            )
        return prices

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
