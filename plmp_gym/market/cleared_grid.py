"""The grid of a cleared market: its limited quantities, and how more demand would move them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.case.weights import Steps
from plmp_gym.market.ac_jacobian import AcJacobian
from plmp_gym.market.grid_model import GridModel
from plmp_gym.market.limits import ROUNDING, Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.solution import Solution
from plmp_gym.market.sources import source_amounts, source_demand

_NUMBERS_AT_ONCE = 2_000_000
"""Steps × terms × sources in one chunk; under AC, × nodes as well."""
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Rows:
    """Some of the grid's limits. At a germ ξ, a row's z is z · Ψ(ξ) + slopes · extra demand."""

    rows: Array
    """[row] Their numbers in `Limits`."""
    bound: Array
    """[row] The true one, also where clearing widened it. Infinite for IMPORT."""
    gamma: Array
    """[row] The standard deviations that clearing keeps from the bound."""
    z: Array
    """[step, row, k] With the generators as cleared. In p.u.² for a voltage, else MW or Mvar."""
    slopes: Array
    """[step, row, 2, node] For each MW and Mvar of extra demand that the slack supplies. The step
    axis has length 1 if they are the same at all steps."""


class ClearedGrid:
    """Steps are a slice or an array, counted through all days. `terms` ascend from 0."""

    def __init__(self, case: Case, solution: Solution) -> None:
        self.case, self.solution = case, solution
        self.limits = Limits(case)
        self.pattern = source_demand(case)
        self._all = np.arange(case.days * case.steps)
        self._last: GridModel | None = None

    def at(self, steps: Steps, terms: Array | None = None) -> tuple[GridModel, Array]:
        """The grid at a few steps, and its sources' amounts [step, source, k]."""
        amounts = source_amounts(self.case, self.solution, steps, terms)
        if self.case.network == "linear":
            return self._linear.take(steps), amounts
        numbers = self._all[steps]
        if self._last is None or not np.array_equal(self._last.steps, numbers):
            mean = amounts[:, :, 0].copy()
            if self.solution.linearised_at is not None:
                mean[:, len(self.case.demand.names) :] = self.solution.linearised_at[steps]
            self._last = AcJacobian(self.limits, self.pattern, numbers, mean)
        return self._last, amounts

    def chunks(
        self, steps: Steps = _ALL, terms: Array | None = None
    ) -> Iterator[tuple[slice, GridModel, Array]]:
        """`at` for any number of steps, a part at a time. First comes the part's place in them."""
        count = len(self.case.germ.terms if terms is None else terms)
        numbers, width = self._all[steps], steps_at_once(self.case, self.pattern, count)
        for start in range(0, len(numbers), width):
            place = slice(start, min(start + width, len(numbers)))
            yield place, *self.at(numbers[place], terms)

    def within_reach(
        self, nodes: Array, power: Array, sigmas: float = 0.0, steps: Steps = _ALL
    ) -> Array:
        """[row] The rows that extra demand could put over their bound at any of these steps.

        Args:
            nodes: [site] Where the extra demand is.
            power: [site] Its largest size in MW, of either sign, or [2, site] in MW and Mvar.
            sigmas: How far z may be above its mean, in σ, if that is more than the row's γ.
            steps: By default all.
        """
        size = np.zeros((2, len(nodes)))
        size[: np.ndim(power)] = np.abs(power)
        found, reach = [np.empty(0, int)], None
        for _, grid, amounts in self.chunks(steps):
            if reach is None or not grid.constant:
                reach = grid.reach(nodes, size)
            rows, over = grid.excess(amounts, reach, sigmas)
            found.append(rows[(over > ROUNDING).any(axis=0)])
        return np.unique(np.concatenate(found))

    def rows(self, rows: Array, nodes: Array, steps: Steps = _ALL) -> Rows:
        """These rows of the grid, or IMPORT, with their slopes in the demand at these nodes."""
        count, is_constant = len(self._all[steps]), self.case.network == "linear"
        z = np.empty((count, len(rows), len(self.case.germ.terms)))
        slopes = np.empty((1 if is_constant else count, len(rows), 2, len(nodes)))
        for place, grid, amounts in self.chunks(steps):
            z[place] = grid.values(rows, amounts)
            if not is_constant or place.start == 0:
                slopes[place] = grid.demand_slopes(rows, nodes)[: len(slopes)]
        bound = np.where(rows >= 0, self.limits.bound[rows], np.inf)
        return Rows(rows, bound, self.limits.gamma[rows], z, slopes)

    @cached_property
    def _linear(self) -> LinDistFlow:
        return LinDistFlow(self.limits, self.pattern, self._all)


def steps_at_once(case: Case, pattern: Array, terms: int) -> int:
    """How many steps make a chunk whose arrays stay small."""
    elements = pattern.shape[2] + len(case.feeder) * (case.network == "ac")
    return int(np.clip(_NUMBERS_AT_ONCE // (elements * terms), 24, 4096))
