"""Prices from a solution: Σ multiplier × slope in the demand, over the import and the limits.

The import's multiplier is the energy price, the slack's marginal cost.
"""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.cleared_grid import ClearedGrid
from plmp_gym.market.grid_model import IMPORT, GridModel

_KINDS = {
    None: ["import", "flow", "voltage"],
    "congestion": ["flow"],
    "voltage": ["voltage"],
    "loss": ["import"],
}
"""The rows behind the whole price and behind its parts."""


class Pricing:
    """Each method takes a chunk of `ClearedGrid`, whose steps follow each other."""

    def __init__(self, cleared: ClearedGrid) -> None:
        self.case, self.solution, self.limits = cleared.case, cleared.solution, cleared.limits
        self.parts = ["energy", "congestion", "voltage"] + ["loss"] * (self.case.network == "ac")

    def energy(self, grid: GridModel, amounts: Array, terms: Array | None) -> Array:
        """[step, k] Per MWh."""
        slack = self.case.slack
        imported = grid.values(np.array([IMPORT]), amounts)[:, 0] / self.case.base_mva
        price = 2 * slack.variance * imported
        price[:, 0] = slack.linear.ravel()[grid.steps] + 2 * slack.quadratic * imported[:, 0]
        if slack.real_time is not None:
            price[:, 1:] += self.case.upstream_price(grid.steps, terms)[:, 1:]
        return price

    def fill(
        self,
        out: Array,
        grid: GridModel,
        amounts: Array,
        terms: Array | None,
        nodes: Array,
        reactive: bool,
        part: str | None = None,
    ) -> None:
        """Write the price at these nodes, or one of its `parts`, to `out` [step, node, k]."""
        solution, first, count = self.solution, int(grid.steps[0]), len(grid.steps)
        k = np.arange(out.shape[2]) if terms is None else terms
        if solution.duals is not None and part is None:
            out[:] = solution.duals[int(reactive), first : first + count][:, nodes][..., k]
            return
        energy = self.energy(grid, amounts, terms)
        if part == "energy":
            out[:] = energy[:, None] * (not reactive)
            return
        binding = slice(*np.searchsorted(solution.entry_step, [first, first + count]))
        step = np.concatenate([np.arange(count), solution.entry_step[binding] - first])
        row = np.concatenate([np.full(count, IMPORT), solution.entry_row[binding]])
        multiplier = np.concatenate([energy, solution.multipliers(binding, k)])
        counts = np.isin(np.where(row == IMPORT, "import", self.limits.kind(row)), _KINDS[part])
        grid.prices((step[counts], row[counts], multiplier[counts]), nodes, reactive, out)
        if part == "loss" and not reactive:
            out -= energy[:, None]
