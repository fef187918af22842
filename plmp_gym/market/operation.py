"""The grid as it is operated in real time: generators as cleared, at drawn germs, with storage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import ROUNDING, VOLTAGE, Limits
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.market.quantities import magnitude
from plmp_gym.market.sensitivity import sensitivity


@dataclass(frozen=True)
class Trading:
    """Storage on the grid."""

    buses: Sequence[int]
    power_mw: FloatArray
    """[step, sample, storage] Positive when charging."""
    shared: bool
    """Whether the generators take their least-squares share of it. If not, the slack takes all."""


@dataclass(frozen=True)
class Snapshot:
    """One step of each sample."""

    grid: GridModel
    """Its steps are the samples'."""
    demand: FloatArray
    """[2, node, sample] Net, in MW and Mvar."""
    dispatch: FloatArray
    """[2·generator, sample] Every P in MW, then every Q in Mvar."""
    dispatch_range: FloatArray
    """[2, 2·generator, sample] Its lowest and highest value."""

    @property
    def limits(self) -> Limits:
        return self.grid.limits

    def linear(self) -> FloatArray:
        """The state [3, node, sample] in the market's own model of the grid."""
        return self.grid.no_load + self.grid.forward(self.demand[:, :, None])[:, :, 0]

    def ac(self) -> FloatArray:
        """The same by AC power flow; NaN where that has no solution."""
        p_mw, q_mvar = self.demand
        return power_flow(self.limits.case.feeder, p_mw, q_mvar).state()

    def voltage_pu(self, state: FloatArray) -> FloatArray:
        """[node, sample]"""
        return magnitude(state[VOLTAGE])

    def violated(self, state: FloatArray) -> BoolArray:
        """[row, sample] Against the true limits. A sample with no AC solution breaks no grid's."""
        limits = self.limits
        z = np.tensordot(limits.weights, state, 1).reshape(limits.grid_rows, -1)
        on_grid = z > limits.bound[: limits.grid_rows, None] + ROUNDING
        low, high = self.dispatch_range
        return np.vstack([on_grid, self.dispatch > high + ROUNDING, self.dispatch < low - ROUNDING])


def operate(
    market: Market, day: IntArray, germ: FloatArray, trading: Trading | None = None
) -> Iterator[Snapshot]:
    """Each step of the samples' days [sample], at the raw germs [sample, step, variable]."""
    case = market.case
    units = market._quantities.units
    terms = case.used_terms
    days, day_place = np.unique(day, return_inverse=True)
    steps = np.add.outer(days * case.steps, np.arange(case.steps)).ravel()
    grid, cleared = market._grid.at(steps, terms)
    ranges = units.bounds(steps).mT
    generators = len(case.demand.names) + np.arange(2 * units.generators)

    nodes = np.array([case.feeder.node(bus) for bus in trading.buses] if trading else [], int)
    participation = None
    if trading and trading.shared:
        participation = sensitivity(case, market._solution, nodes).dispatch

    for step in range(case.steps):
        place = day_place * case.steps + step  # [sample] Among `steps`.
        basis = case.germ.basis(germ[:, step])[:, terms].T
        amounts = np.empty((cleared.shape[1], len(day)))
        for number, coefficients in enumerate(cleared[step :: case.steps]):
            on_day = day_place == number
            amounts[:, on_day] = coefficients @ basis[:, on_day]
        if trading and participation is not None:
            factors = participation[steps[place]]
            amounts[generators] += np.einsum("ngi,ni->gn", factors, trading.power_mw[step])
        demand = grid.pattern @ amounts
        if trading:
            np.add.at(demand[0], nodes, trading.power_mw[step].T)
        yield Snapshot(grid.take(place), demand, amounts[generators], ranges[..., place])
