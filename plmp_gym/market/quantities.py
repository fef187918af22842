"""Every price, flow and voltage, derived from a solution: as coefficients, and at given germs.

Flows and voltages follow from the sources' cleared amounts. A price is the slope of the optimal
cost in a node's demand. By the envelope theorem that is, for each k,

    λ_k = Σ_rows multiplier_k × the row's slope in the node's demand,

over the binding limits and the import. The import's multiplier is the *energy price*, the slack's
marginal cost. With the upstream price c and the import P in per unit, it is

    c_0 + 2·quadratic·P_0  for the mean,    c_k + 2·variance·P_k  for k ≥ 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.model import Case
from plmp_gym.checks import check_list, seeded
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.market.network.limits import ACTIVE_FLOW, REACTIVE_FLOW, VOLTAGE, Limits
from plmp_gym.market.network.model import IMPORT, GridModel, Multipliers
from plmp_gym.market.solution import Solution, std_of
from plmp_gym.market.units import Units

if TYPE_CHECKING:
    from plmp_gym.market.network.cleared import ClearedGrid

Label = int | str
"""Of an element: a bus's index, or the name of a branch, a generator or the slack."""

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
_ROWS_OF_PART = {
    "whole": ["import", "flow", "voltage"],
    "congestion": ["flow"],
    "voltage": ["voltage"],
    "loss": ["import"],
}
"""The kinds of row behind the whole price, and behind its parts."""
_NUMBERS_AT_ONCE = 4_000_000


class Quantities:
    """Steps are a range, counted through all days.

    k runs over all terms, or over `terms`, which ascend from 0.
    """

    def __init__(self, case: Case, solution: Solution) -> None:
        self.case = case
        self.solution = solution
        self.units = Units(case)

    @cached_property
    def grid(self) -> ClearedGrid:
        from plmp_gym.market.network.cleared import ClearedGrid  # A warm start needs no grid.

        return ClearedGrid(self.case, self.solution)

    @property
    def limits(self) -> Limits:
        return self.grid.limits

    @cached_property
    def used_terms(self) -> IntArray:
        """The k at which anything is not zero."""
        return self.case.used_terms

    @property
    def price_part_names(self) -> list[str]:
        lossless = ["energy", "congestion", "voltage"]
        return [*lossless, "loss"] if self.case.network == "ac" else lossless

    def elements(self, quantity: str) -> list[Label]:
        if quantity not in UNITS:
            raise PLMPError(f"There is no quantity {quantity!r}. {suggest(quantity, UNITS)}")
        feeder = self.case.feeder
        if quantity.endswith("flow"):
            return list(feeder.branch_name[feeder.parent >= 0].tolist())
        if quantity.endswith("dispatch"):
            return list(self.units.names)
        return ["slack"] if quantity == "slack_import" else list(feeder.buses.tolist())

    def blocks(self, steps: slice) -> Iterator[slice]:
        """Parts of a range of steps in which any quantity's used coefficients are few."""
        elements = len(self.case.feeder.buses) + self.grid.pattern.shape[2]
        width = max(1, _NUMBERS_AT_ONCE // (elements * len(self.used_terms)))
        for start in range(steps.start, steps.stop, width):
            yield slice(start, min(start + width, steps.stop))

    def coefficients(
        self,
        quantity: str,
        steps: slice,
        at: Sequence[Label] | None = None,
        terms: IntArray | None = None,
    ) -> FloatArray:
        """[step, element, k]"""
        chosen = self._positions(quantity, at)
        if quantity == "voltage":
            raise PLMPError("`voltage` has no coefficients. Ask for `squared_voltage`.")
        values = self._empty(quantity, steps, len(chosen), terms)
        for place, grid, amounts in self.grid.chunks(steps, terms):
            if quantity.endswith("price"):
                nodes = self.case.feeder.bus_node[chosen]
                reactive = quantity == "reactive_price"
                self.price(grid, amounts, terms, nodes, reactive=reactive, out=values[place])
            elif quantity == "slack_import":
                values[place] = grid.imported(amounts)[:, None]
            elif quantity.endswith(("voltage", "flow")):
                part, nodes = self._in_state(quantity, chosen)
                values[place] = grid.state(amounts, part, nodes)
            else:
                values[place] = self._of_units(quantity, amounts)[:, chosen]
        return values

    def at_germ(self, quantity: str, day: int, germ: FloatArray) -> FloatArray:
        """Raw germ [..., step, variable] -> [..., step, element]."""
        if day is None:
            raise PLMPError("A germ belongs to one day: give its number as `day`.")
        polynomial = "squared_voltage" if quantity == "voltage" else quantity
        coefficients = self.coefficients(polynomial, self.case.step_range(day))
        steps, elements, terms = coefficients.shape
        count = math.prod(germ.shape[:-2])
        _check_sample_count("The number of germs", count, steps * elements)

        germs = germ.reshape(count, *germ.shape[-2:])
        values = np.empty((count, steps, elements))
        width = max(1, _NUMBERS_AT_ONCE // (steps * max(terms, elements)))
        for start in range(0, count, width):
            block = slice(start, start + width)
            basis = self.case.germ.basis(germs[block])
            sampled = np.einsum("ntk,tek->nte", basis, coefficients, optimize=True)
            values[block] = magnitude(sampled) if quantity == "voltage" else sampled
        return values.reshape(*germ.shape[:-1], elements)

    def cost(self, steps: slice) -> FloatArray:
        """[step] The expected cost, in currency per hour."""
        slack = self.case.slack
        import_mw = self.coefficients("slack_import", steps, terms=self.used_terms)[:, 0]
        linear = (self.case.upstream_price(steps, self.used_terms) * import_mw).sum(axis=1)
        squares = slack.quadratic * import_mw[:, 0] ** 2 + slack.variance * std_of(import_mw) ** 2
        of_units = [self.units.cost(self.solution, block) for block in self.blocks(steps)]
        return linear + squares / self.case.base_mva + np.concatenate(of_units)

    def price_parts(
        self, steps: slice, *, reactive: bool = False, terms: IntArray | None = None
    ) -> dict[str, FloatArray]:
        """[step, bus, k] each."""
        nodes = self.case.feeder.bus_node
        names = self.price_part_names
        parts = {name: self._empty("price_parts", steps, len(nodes), terms) for name in names}
        for place, grid, amounts in self.grid.chunks(steps, terms):
            for name, part in parts.items():
                self.price(
                    grid, amounts, terms, nodes, part=name, reactive=reactive, out=part[place]
                )
        return parts

    def energy_price(
        self, grid: GridModel, amounts: FloatArray, terms: IntArray | None
    ) -> FloatArray:
        """[step, k] Per MWh, for a chunk of the grid."""
        slack = self.case.slack
        import_pu = grid.imported(amounts) / self.case.base_mva
        price = self.case.upstream_price(grid.steps, terms)
        price[:, 0] += 2 * slack.quadratic * import_pu[:, 0]
        price[:, 1:] += 2 * slack.variance * import_pu[:, 1:]
        return price

    def price(
        self,
        grid: GridModel,
        amounts: FloatArray,
        terms: IntArray | None,
        nodes: IntArray,
        *,
        part: str = "whole",
        reactive: bool,
        out: FloatArray,
    ) -> None:
        """Write the price at these nodes, or a part of it, to `out` [step, node, k].

        The grid is a chunk whose steps follow each other.
        """
        solution = self.solution
        first = int(grid.steps[0])
        count = len(grid.steps)
        k = np.arange(out.shape[2]) if terms is None else terms
        if solution.duals is not None and part == "whole":
            out[:] = solution.duals[int(reactive), first : first + count][:, nodes][..., k]
            return
        energy = self.energy_price(grid, amounts, terms)
        if part == "energy":
            out[:] = 0 if reactive else energy[:, None]
            return

        binding = slice(*np.searchsorted(solution.entry_step, [first, first + count]))
        step = np.concatenate([np.arange(count), solution.entry_step[binding] - first])
        row = np.concatenate([np.full(count, IMPORT), solution.entry_row[binding]])
        value = np.concatenate([energy, solution.multipliers(binding, k)])
        kind = np.where(row == IMPORT, "import", self.limits.kind(row))
        chosen = np.isin(kind, _ROWS_OF_PART[part])
        multipliers = Multipliers(step[chosen], row[chosen], value[chosen])
        grid.prices(multipliers, nodes, reactive=reactive, out=out)
        if part == "loss" and not reactive:  # The import's slope is 1 + the marginal losses.
            out -= energy[:, None]

    def _in_state(self, quantity: str, chosen: IntArray) -> tuple[int, IntArray]:
        """The quantity's part of the grid's state, and the chosen elements' nodes."""
        feeder = self.case.feeder
        if quantity == "squared_voltage":
            return VOLTAGE, feeder.bus_node[chosen]
        part = ACTIVE_FLOW if quantity == "active_flow" else REACTIVE_FLOW
        return part, np.flatnonzero(feeder.parent >= 0)[chosen]

    def _of_units(self, quantity: str, amounts: FloatArray) -> FloatArray:
        """[step, element, k] Generators' dispatch, or what the plants at each bus give up."""
        units = self.units
        active, reactive = len(self.case.demand.names) + units.sources
        if quantity == "active_dispatch":
            return amounts[:, active[: units.generators]]
        if quantity == "reactive_dispatch":
            return amounts[:, reactive[: units.generators]]
        is_at_bus = self.case.feeder.buses[:, None] == [
            plant.bus for plant in self.case.curtailable
        ]
        return 0 - is_at_bus @ amounts[:, active[units.generators :]]  # 0 − x is never −0.

    def _empty(self, name: str, steps: slice, elements: int, terms: IntArray | None) -> FloatArray:
        term_count = len(self.case.germ.terms if terms is None else terms)
        shape = (steps.stop - steps.start, elements, term_count)
        if (size := math.prod(shape)) > MAX_COEFFICIENTS:
            raise PLMPError(
                f"`{name}` has {size:,} coefficients here, above the limit of "
                f"{MAX_COEFFICIENTS:,}. Ask for one `day`, or `coefficients` `at` a few elements."
            )
        return np.empty(shape)

    def _positions(self, quantity: str, at: Sequence[Label] | None) -> IntArray:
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


def magnitude(squared_voltage: FloatArray) -> FloatArray:
    """The voltage in p.u. A linear model's square may be negative, which counts as 0."""
    return np.sqrt(np.maximum(squared_voltage, 0))


def draw_germs(case: Case, count: int, seed: int | None, name: str, results: int = 0) -> FloatArray:
    """[sample, step, variable] Raw germs for a day, unless they would take too much memory.

    Args:
        case: Whose germ is drawn.
        count: Of samples.
        seed: Fixes the draw.
        name: The user's for `count`.
        results: How many numbers the caller will make of each step of a sample.
    """
    numbers_per_step = 2 * len(case.germ.variables) + results  # Drawing holds each germ twice.
    _check_sample_count(name, count, case.steps * numbers_per_step)
    return case.germ.sample(seeded(seed), (count, case.steps))


def _check_sample_count(name: str, count: int, numbers_each: int) -> None:
    most = MAX_COEFFICIENTS // max(numbers_each, 1)
    if count > most:
        raise PLMPError(
            f"{name} is {count:,}, and the limit here is {most:,}: each takes {numbers_each:,} "
            f"numbers, and all may take {MAX_COEFFICIENTS:,}. Ask for fewer, in several calls "
            "with different seeds if need be."
        )
