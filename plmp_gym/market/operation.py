"""The grid as it is operated in real time, for drawn germs and with storage on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.ac import power_flow
from plmp_gym.market.limits import ROUNDING, VOLTAGE, Limits
from plmp_gym.market.lindistflow import grid_state, no_load_voltage
from plmp_gym.market.market import Market
from plmp_gym.market.price_response import respond
from plmp_gym.market.sources import source_amounts, source_demand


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

    limits: Limits
    demand: Array
    """[2, node, sample] Net, in MW and Mvar."""
    dispatch: Array
    """[2·generator, sample]"""

    def linear(self) -> Array:
        """The state [3, node, sample], as `grid_state` defines it."""
        return grid_state(self.limits.case.feeder, self.demand)

    def ac(self) -> Array:
        """The same by AC power flow; NaN where that has no solution."""
        feeder = self.limits.case.feeder
        flow = power_flow(feeder, *self.demand)
        change = flow.voltage_pu**2 - no_load_voltage(feeder)[:, None]
        return np.stack([change, flow.p_mw, flow.q_mvar])

    def voltage_pu(self, state: Array) -> Array:
        """[node, sample]"""
        squared = state[VOLTAGE] + no_load_voltage(self.limits.case.feeder)[:, None]
        return np.sqrt(np.maximum(squared, 0))

    def violated(self, state: Array) -> Array:
        """[row, sample] A sample with no AC solution counts against no limit."""
        room = self.limits.bound - self.limits.offset + ROUNDING
        return self.limits.values(state, self.dispatch) > room[:, None]


def operate(
    market: Market, day: Array, germ: Array, trading: Trading | None = None
) -> Iterator[Snapshot]:
    """Each step of the samples' days [sample], at the raw germs [sample, step, variable]."""
    case, quantities = market.case, market._quantities
    days, which = np.unique(day, return_inverse=True)
    sources = np.stack(
        [source_amounts(case, quantities.solution, case.step_range(each)) for each in days]
    )
    per_source, groups = source_demand(case), len(case.demand.names)
    nodes = np.array([case.feeder.node(bus) for bus in trading.buses] if trading else [], int)
    shares = (
        respond(case, quantities.solution, nodes).dispatch if trading and trading.shared else None
    )
    for step in range(case.steps):
        amounts = np.einsum("nsk,nk->sn", sources[which, step], case.germ.basis(germ[:, step]))
        if trading and shares is not None:
            share = shares[day * case.steps + step]
            amounts[groups:] += np.einsum("ngi,ni->gn", share, trading.power_mw[step])
        demand = per_source @ amounts
        if trading:
            np.add.at(demand[0], nodes, trading.power_mw[step].T)
        yield Snapshot(quantities.limits, demand, amounts[groups:])
