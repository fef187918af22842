"""The grid as it is operated in real time, for drawn germs and with storage on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.ac import power_flow
from plmp_gym.market.grid_model import GridModel
from plmp_gym.market.limits import ROUNDING, VOLTAGE, Limits
from plmp_gym.market.market import Market
from plmp_gym.market.price_response import respond
from plmp_gym.market.quantities import magnitude


@dataclass(frozen=True)
class Trading:
    """Storage on the grid."""

    buses: Sequence[int]
    power_mw: Array
    """[step, sample, storage] Positive when charging."""
    shared: bool
    """Whether the generators take their least-squares share of it. If not, the slack takes all."""


@dataclass(frozen=True)
class Snapshot:
    """One step of each sample."""

    grid: GridModel
    """Its steps are the samples'."""
    demand: Array
    """[2, node, sample] Net, in MW and Mvar."""
    dispatch: Array
    """[2·generator, sample]"""
    dispatch_range: Array
    """[2, 2·generator, sample] Its lowest and highest value."""

    @property
    def limits(self) -> Limits:
        return self.grid.limits

    def linear(self) -> Array:
        """The state [3, node, sample] in the market's own model of the grid."""
        return self.grid.at_rest + self.grid.forward(self.demand[:, :, None])[:, :, 0]

    def ac(self) -> Array:
        """The same by AC power flow; NaN where that has no solution."""
        return power_flow(self.limits.case.feeder, *self.demand).state()

    def voltage_pu(self, state: Array) -> Array:
        """[node, sample]"""
        return magnitude(state[VOLTAGE])

    def violated(self, state: Array) -> Array:
        """[row, sample] A sample with no AC solution counts against no limit of the grid."""
        limits, (low, high) = self.limits, self.dispatch_range
        z = np.tensordot(limits.weights, state, 1).reshape(limits.grid_rows, -1)
        on_grid = z > limits.bound[: limits.grid_rows, None] + ROUNDING
        return np.vstack([on_grid, self.dispatch > high + ROUNDING, self.dispatch < low - ROUNDING])


def operate(
    market: Market, day: Array, germ: Array, trading: Trading | None = None
) -> Iterator[Snapshot]:
    """Each step of the samples' days [sample], at the raw germs [sample, step, variable]."""
    case, units, terms = market.case, market._quantities.units, market._quantities.used_terms
    days, which = np.unique(day, return_inverse=True)
    steps = np.add.outer(days * case.steps, np.arange(case.steps)).ravel()
    (grid, cleared), ranges = market._grid.at(steps, terms), units.bounds(steps).mT
    dispatched = len(case.demand.names) + np.arange(2 * units.generators)
    nodes = np.array([case.feeder.node(bus) for bus in trading.buses] if trading else [], int)
    shares = respond(case, market._solution, nodes).dispatch if trading and trading.shared else None
    for step in range(case.steps):
        place, basis = which * case.steps + step, case.germ.basis(germ[:, step])[:, terms].T
        amounts = np.empty((cleared.shape[1], len(day)))
        for each, coefficients in enumerate(cleared[step :: case.steps]):
            amounts[:, which == each] = coefficients @ basis[:, which == each]
        if trading and shares is not None:
            amounts[dispatched] += np.einsum(
                "ngi,ni->gn", shares[steps[place]], trading.power_mw[step]
            )
        demand = grid.pattern @ amounts
        if trading:
            np.add.at(demand[0], nodes, trading.power_mw[step].T)
        yield Snapshot(grid.take(place), demand, amounts[dispatched], ranges[..., place])
