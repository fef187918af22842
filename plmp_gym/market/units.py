"""What the market steers: generators, and PV plants that can be curtailed.

Each has two *steered sources*, its injections of P and of Q. They are ordered as every generator's
P, every generator's Q, every plant's P and every plant's Q. A plant's whole output is part of the
demand, so its injection here is minus what it gives up.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case, Generator, Plant
from plmp_gym.case.weights import Steps
from plmp_gym.market.solution import Solution


@dataclass(frozen=True)
class Pull:
    """An added cost per hour, ½ curvature · (mean − centre)², on each steered source."""

    curvature: Array
    """[step, steered source] Per MW² or Mvar²."""
    centre: Array
    """[step, steered source]"""


class Units:
    """A case's units: its generators, then its plants. Steps are counted through all days."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.generators, self.plants = len(case.generators), len(case.curtailable)
        self.all: tuple[Generator | Plant, ...] = (*case.generators, *case.curtailable)
        self.quadratic = np.array([each.quadratic for each in self.all], float)
        """[unit] As in the case file, for power in per unit."""
        self.variance = np.array([each.variance for each in self.all], float)
        """[unit] The same."""

    @cached_property
    def nodes(self) -> Array:
        """[unit]"""
        feeder = self.case.feeder
        buses = np.array([each.bus for each in self.all], int)
        place = np.minimum(feeder.buses.searchsorted(buses), len(feeder.buses) - 1)
        for bus in buses[feeder.buses[place] != buses].tolist():
            feeder.position(bus)  # It raises, with the buses that there are.
        return feeder.bus_node[place]

    @property
    def names(self) -> list[str]:
        """[generator]"""
        generators = enumerate(self.case.generators, 1)
        return [f"generator {number} at bus {each.bus}" for number, each in generators]

    @cached_property
    def sources(self) -> Array:
        """[2, unit] The steered source that is each unit's P, and the one that is its Q."""
        generators = np.arange(2 * self.generators).reshape(2, -1)
        return np.hstack([generators, generators.size + np.arange(2 * self.plants).reshape(2, -1)])

    def pattern(self) -> Array:
        """[2, node, steered source] The MW and Mvar of demand that one unit of each makes."""
        pattern = np.zeros((2, len(self.case.feeder), self.sources.size))
        pattern[[[0], [1]], self.nodes, self.sources] = -1
        return pattern

    def linear(self, steps: Steps) -> Array:
        """[step, unit] The cost per MWh that a generator makes, or that a plant gives up."""
        return self.case.at_steps([each.linear for each in self.all], steps)

    def bounds(self, steps: Steps) -> Array:
        """[2, step, 2·generator] The lowest and the highest value of every P, then of every Q."""
        generators = self.case.generators
        ranges = [each.p_mw for each in generators] + [each.q_mvar for each in generators]
        return np.stack([self.case.at_steps([ends[i] for ends in ranges], steps) for i in (0, 1)])

    def available(self, steps: Steps, terms: Array | None = None) -> Array:
        """[step, 2·plant, k] What every plant has before curtailment: P in MW, then Q in Mvar."""
        plants = self.case.curtailable
        groups = np.array([p.group for p in plants] + [p.q_group for p in plants], int)
        rated = np.array([p.p_mw for p in plants] + [p.q_mvar for p in plants], float)
        return self.case.demand.weights.dense(steps, terms)[:, groups] * rated[:, None]

    def has_sun(self, steps: Array) -> Array:
        """[step, plant] Whether its profile is other than 0."""
        if self.plants == 0:
            return np.zeros((len(steps), 0), bool)
        groups = [plant.group for plant in self.case.curtailable]
        return (self.case.demand.weights.mean(steps) != 0)[:, groups]

    def dispatch(self, solution: Solution, steps: Steps, terms: Array | None = None) -> Array:
        """[step, 2·generator, k] Every generator's P in MW, then its Q in Mvar.

        Here and below, k runs over all terms or over the ascending `terms`.
        """
        terms = np.arange(len(self.case.germ.terms)) if terms is None else terms
        return solution.over(terms, solution.dispatch[steps])

    def injection(self, solution: Solution, steps: Steps, terms: Array | None = None) -> Array:
        """[step, steered source, k] As cleared. Times the basis, it is the injection at a germ."""
        dispatch = self.dispatch(solution, steps, terms)
        if solution.share is None:
            return dispatch
        given_up = np.tile(solution.share[steps], 2)[..., None] * self.available(steps, terms)
        return np.concatenate([dispatch, -given_up], axis=1)

    def curtailed(self, solution: Solution, steps: Steps) -> Array:
        """[step, plant, k] The MW given up."""
        return 0 - self.injection(solution, steps)[:, self.sources[0, self.generators :]]

    def cost(self, solution: Solution, steps: Steps) -> Array:
        """[step] Of all units together, in currency per hour."""
        power = self.injection(solution, steps, solution.terms)[:, self.sources[0]]
        power[:, self.generators :] *= -1
        mean, variance = power[..., 0], (power[..., 1:] ** 2).sum(axis=2)
        squares = mean**2 @ self.quadratic + variance @ self.variance
        return (self.linear(steps) * mean).sum(axis=1) + squares / self.case.base_mva
