"""The market's *units*, which are its generators and curtailable PV plants, and its *sources*.

A source is a fixed pattern of demand over the nodes, times an amount. The sources are the demand
groups, and then the *steered sources*: every generator's P, every generator's Q, every plant's P
and every plant's Q. A plant's whole output is part of its group, so its own injection is minus
what it gives up.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.model import Case, Generator, Plant
from plmp_gym.case.weights import Steps
from plmp_gym.market.solution import Solution


@dataclass(frozen=True)
class ProximalTerm:
    """An added cost per hour, ½ curvature · (mean − centre)², on each steered source."""

    curvature: FloatArray
    """[step, steered source] Per MW² or Mvar²."""
    centre: FloatArray
    """[step, steered source] In MW or Mvar."""


class Units:
    """A case's generators, and then its plants.

    Steps are counted through all days. k runs over all terms, or over the ascending `terms`.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.generators = len(case.generators)
        self.plants = len(case.curtailable)
        self.all: tuple[Generator | Plant, ...] = (*case.generators, *case.curtailable)
        self.quadratic: FloatArray = np.array([each.quadratic for each in self.all], float)
        """[unit] As in the case file, for power in per unit."""
        self.variance: FloatArray = np.array([each.variance for each in self.all], float)
        """[unit] The same."""

    @cached_property
    def nodes(self) -> IntArray:
        """[unit]"""
        feeder = self.case.feeder
        buses = np.array([each.bus for each in self.all], int)
        place = np.minimum(feeder.buses.searchsorted(buses), len(feeder.buses) - 1)
        for unknown in buses[feeder.buses[place] != buses].tolist():
            feeder.position(unknown)  # It raises, with the buses that there are.
        return feeder.bus_node[place]

    @property
    def names(self) -> list[str]:
        """[generator]"""
        generators = enumerate(self.case.generators, 1)
        return [f"generator {number} at bus {each.bus}" for number, each in generators]

    @cached_property
    def sources(self) -> IntArray:
        """[2, unit] The steered source that is each unit's P, and the one that is its Q."""
        of_generators = np.arange(2 * self.generators).reshape(2, -1)
        of_plants = of_generators.size + np.arange(2 * self.plants).reshape(2, -1)
        return np.hstack([of_generators, of_plants])

    def pattern(self) -> FloatArray:
        """[2, node, steered source] The MW and Mvar of demand that one unit of each makes."""
        pattern = np.zeros((2, len(self.case.feeder), self.sources.size))
        pattern[0, self.nodes, self.sources[0]] = -1
        pattern[1, self.nodes, self.sources[1]] = -1
        return pattern

    def linear(self, steps: Steps) -> FloatArray:
        """[step, unit] The cost per MWh that a generator makes, or that a plant gives up."""
        return self.case.at_steps([each.linear for each in self.all], steps)

    def bounds(self, steps: Steps) -> FloatArray:
        """[2, step, 2·generator] The lowest and the highest value of every P, then of every Q."""
        generators = self.case.generators
        ranges = [each.p_mw for each in generators] + [each.q_mvar for each in generators]
        lowest = self.case.at_steps([low for low, _ in ranges], steps)
        highest = self.case.at_steps([high for _, high in ranges], steps)
        return np.stack([lowest, highest])

    def available(self, steps: Steps, terms: IntArray | None = None) -> FloatArray:
        """[step, 2·plant, k] What every plant has before curtailment: P in MW, then Q in Mvar."""
        plants = self.case.curtailable
        groups = np.array([p.group for p in plants] + [p.q_group for p in plants], int)
        rated = np.array([p.p_mw for p in plants] + [p.q_mvar for p in plants], float)
        return self.case.demand.weights.dense(steps, terms)[:, groups] * rated[:, None]

    def has_sun(self, steps: IntArray) -> BoolArray:
        """[step, plant] Whether its profile is other than 0."""
        if self.plants == 0:
            return np.zeros((len(steps), 0), bool)
        groups = [plant.group for plant in self.case.curtailable]
        return (self.case.demand.weights.mean(steps) != 0)[:, groups]

    def dispatch(
        self, solution: Solution, steps: Steps, terms: IntArray | None = None
    ) -> FloatArray:
        """[step, 2·generator, k] Every generator's P in MW, then its Q in Mvar."""
        if terms is None:
            terms = np.arange(len(self.case.germ.terms))
        return solution.in_terms(terms, solution.dispatch[steps])

    def injection(
        self, solution: Solution, steps: Steps, terms: IntArray | None = None
    ) -> FloatArray:
        """[step, steered source, k] As cleared. Times the basis, it is the injection at a germ."""
        dispatch = self.dispatch(solution, steps, terms)
        if solution.share is None:
            return dispatch
        given_up = np.tile(solution.share[steps], 2)[..., None] * self.available(steps, terms)
        return np.concatenate([dispatch, -given_up], axis=1)

    def cost(self, solution: Solution, steps: Steps) -> FloatArray:
        """[step] Of all units together, in currency per hour."""
        power_mw = self.injection(solution, steps, solution.terms)[:, self.sources[0]]
        power_mw[:, self.generators :] *= -1  # A plant's cost applies to what it gives up.
        mean = power_mw[..., 0]
        variance = (power_mw[..., 1:] ** 2).sum(axis=2)
        squares = mean**2 @ self.quadratic + variance @ self.variance
        return (self.linear(steps) * mean).sum(axis=1) + squares / self.case.base_mva


def source_demand(case: Case) -> FloatArray:
    """[2, node, source] The MW and Mvar of demand that one unit of each source makes."""
    groups = np.stack([case.demand.p_mw.T, case.demand.q_mvar.T])
    return np.concatenate([groups, Units(case).pattern()], axis=2)


def source_amounts(
    case: Case, solution: Solution, steps: Steps, terms: IntArray | None = None
) -> FloatArray:
    """[step, source, k] Each source's cleared amount, for all k or for the ascending `terms`."""
    groups = case.demand.weights.dense(steps, terms)
    return np.concatenate([groups, Units(case).injection(solution, steps, terms)], axis=1)
