"""The grid of a cleared market, and the cleared amount of each of its sources."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.case.weights import Steps
from plmp_gym.market.network.ac_jacobian import AcJacobian
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.solution import Solution
from plmp_gym.market.units import source_amounts, source_demand

_NUMBERS_AT_ONCE = 2_000_000
"""Steps × terms × sources in one chunk; under AC, × nodes as well."""
_ALL = slice(None)


class Chunk(NamedTuple):
    """A few of the steps that were asked for."""

    place: slice
    """Where they stand among those."""
    grid: GridModel
    amounts: FloatArray
    """[step, source, k]"""


class ClearedGrid:
    """Steps are counted through all days. k runs over all terms, or over the ascending `terms`."""

    def __init__(self, case: Case, solution: Solution) -> None:
        self.case = case
        self.solution = solution
        self.limits = Limits(case)
        self.pattern = source_demand(case)
        self._all_steps = np.arange(case.days * case.steps)
        self._last_jacobian: AcJacobian | None = None

    def at(self, steps: Steps, terms: IntArray | None = None) -> tuple[GridModel, FloatArray]:
        """The grid at a few steps, and its sources' amounts [step, source, k]."""
        amounts = source_amounts(self.case, self.solution, steps, terms)
        if self.case.network == "linear":
            return self._linear.take(steps), amounts
        return self._jacobian(self._all_steps[steps], amounts), amounts

    def chunks(self, steps: Steps = _ALL, terms: IntArray | None = None) -> Iterator[Chunk]:
        """`at` for any number of steps, in parts whose arrays stay small."""
        numbers = self._all_steps[steps]
        term_count = len(self.case.germ.terms if terms is None else terms)
        width = steps_at_once(self.case, self.pattern, term_count)
        for start in range(0, len(numbers), width):
            place = slice(start, min(start + width, len(numbers)))
            yield Chunk(place, *self.at(numbers[place], terms))

    def steepest_slopes(self, rows: IntArray) -> FloatArray:
        """[row] How far a MW of demand moves z at the bus where it does so most, in LinDistFlow.

        A row that no active demand moves gets its slope for a Mvar.
        """
        slopes = self._linear.take(slice(1)).demand_slopes(rows, self.case.feeder.bus_node)[0]
        active, reactive = np.abs(slopes).max(axis=2).T
        steepest = np.where(active > 1e-9 * reactive, active, reactive)
        return np.where(steepest > 0, steepest, 1)

    @cached_property
    def _linear(self) -> LinDistFlow:
        return LinDistFlow(self.limits, self.pattern, self._all_steps)

    def _jacobian(self, steps: IntArray, amounts: FloatArray) -> AcJacobian:
        """At the point where clearing linearised. The last one is kept for reuse."""
        if self._last_jacobian is None or not np.array_equal(self._last_jacobian.steps, steps):
            mean = amounts[:, :, 0].copy()
            if self.solution.linearised_at is not None:
                mean[:, len(self.case.demand.names) :] = self.solution.linearised_at[steps]
            self._last_jacobian = AcJacobian(self.limits, self.pattern, steps, mean)
        return self._last_jacobian


def steps_at_once(case: Case, pattern: FloatArray, terms: int) -> int:
    """How many steps make a chunk whose arrays stay small."""
    elements = pattern.shape[2]
    if case.network == "ac":
        elements += len(case.feeder)
    return int(np.clip(_NUMBERS_AT_ONCE // max(elements * terms, 1), 24, 4096))
