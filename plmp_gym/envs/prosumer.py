"""One device at one bus, with its way of being paid: the data of its day's problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.devices.device import DeviceModel
from plmp_gym.envs.observation import DayAheadTable, Layout
from plmp_gym.envs.options import Options
from plmp_gym.envs.prices import BusPrices, own_load_mw
from plmp_gym.files import PathLike
from plmp_gym.market.clearing import clear
from plmp_gym.market.envelope import Envelope, Envelopes
from plmp_gym.market.market import Market
from plmp_gym.problem import (
    Bounds,
    Dynamics,
    Stage,
    Value,
    clip,
    feasible_range,
    map_arrays,
)
from plmp_gym.schedules import as_float_if_constant, tabulate_local
from plmp_gym.tariffs import Rates

if TYPE_CHECKING:
    from plmp_gym.market.redispatch import Redispatch

CaseLike = Market | Case | PathLike


class DayAheadData(NamedTuple):
    """The part of the stages that is known when the day begins."""

    dynamics: Dynamics
    bounds: Bounds
    """The device's own bounds on power, and the feasible range of the state of charge."""
    rates: Rates
    uncontrolled: Value

    def stage(self, delta_price: Value, own_load: Value) -> Stage:
        """The stage, once the price and the own net load, as a share of rated power, are in."""
        cost = self.rates.stage_cost(delta_price, own_load, self.uncontrolled)
        return Stage(self.dynamics, self.bounds, cost)

    def bounds_within(self, envelope: tuple[Value, Value], flexibility: Value) -> Bounds:
        """The bounds under an envelope, which lies around the uncontrolled action."""
        charge, discharge = envelope
        power_min, power_max, soc_min, soc_max = self.bounds
        is_constant = type(self.uncontrolled) is type(power_min) is type(power_max) is float
        if is_constant and (power_min, self.uncontrolled, power_max) == (-1, 0, 1):
            # For a battery at rest the clips below change nothing, and cost a tenth of a step.
            return Bounds(-discharge, charge, soc_min, soc_max)
        least = clip(self.uncontrolled - discharge * flexibility, power_min, power_max)
        most = clip(self.uncontrolled + charge * flexibility, power_min, power_max)
        return Bounds(least, most, soc_min, soc_max)


@dataclass(frozen=True, eq=False)
class Prosumer:
    """All that an environment or a policy needs to know of one agent."""

    prices: BusPrices
    device: DeviceModel
    options: Options
    discrete: bool
    layout: Layout
    envelopes: Envelopes
    """Those of the whole fleet that it was made in. They cost nothing until they are read."""

    @property
    def market(self) -> Market:
        return self.prices.market

    @property
    def steps(self) -> int:
        return self.market.case.steps

    @property
    def power_mw(self) -> float:
        """The rated power."""
        return self.device.device.power_mw

    @property
    def step_mwh(self) -> float:
        """The energy that one step at rated power trades, which turns a stage cost into money."""
        return self.power_mw * 24 / self.steps

    @property
    def has_envelope(self) -> bool:
        """Whether plans keep to an envelope, which they do also where it is only observed."""
        return self.options.limits != "ignore"

    @cached_property
    def reward_scale(self) -> float:
        """The price per MWh at which a step at rated power earns a reward of 1.

        A bill pays the whole price, so there it is the root mean square of that, fees included.
        """
        if not self.options.has_bill:
            return self.prices.scale
        rates = self.rates
        fee = np.maximum(np.abs(rates.import_fee), np.abs(rates.export_fee))
        level = np.abs(self.prices.day_ahead.T) + fee + rates.charging
        mean_square = level.T**2 + (self.prices.delta**2).sum(axis=-1)
        return float(np.sqrt(mean_square[self.market.case.split_days("train")].mean())) or 1.0

    @property
    def reward_unit(self) -> float:
        """The profit that makes a reward of 1."""
        return self.reward_scale * self.step_mwh

    @cached_property
    def table(self) -> DayAheadTable:
        """The observation's entries that are known a day ahead. Its rows are the days."""
        return DayAheadTable.of(self)

    @cached_property
    def correlation(self) -> FloatArray:
        """[variable] The errors' AR(1) view: under the autoregression, the fitted persistence."""
        case = self.market.case
        if self.options.is_autoregressive and case.measurements is not None:
            return case.measurements.persistence
        return np.full(len(case.germ.variables), self.options.correlation, float)

    @cached_property
    def own_load(self) -> FloatArray | None:
        """[day, step, k] The coefficients of the own load less PV, as a share of rated power."""
        if "own_load" not in self.layout:
            return None
        return own_load_mw(self.market.case, self.prices.bus, self.options) / self.power_mw

    @cached_property
    def impact(self) -> FloatArray | None:
        """[day, step] How far charging at rated power lifts the price per MWh, to first order."""
        if self.options.price_impact is not True:
            return None
        return self.market.price_response([self.prices.bus])[..., 0, 0] * self.power_mw

    @cached_property
    def redispatch(self) -> Redispatch | None:
        """Its bus is the only site."""
        return redispatch_at(self.market, [self.prices.bus], self.options)

    @cached_property
    def rates(self) -> Rates:
        """Each a float, or [step, day]."""
        day_ahead = self.prices.day_ahead.T
        tariff = self.options.tariff
        wear_cost = self.device.device.wear_cost
        if tariff is None:
            return Rates.of_delta_settlement(day_ahead, self.options.efficiency, wear_cost)
        return Rates(
            price=as_float_if_constant(day_ahead),
            charging=wear_cost,
            discharging=wear_cost,
            import_fee=tabulate_local("import_fee", tariff.import_fee, self.market.case),
            export_fee=tabulate_local("export_fee", tariff.export_fee, self.market.case),
        )

    @cached_property
    def unlimited(self) -> DayAheadData:
        """Each a float, or [step, day], for a device that may ignore the grid's limits."""
        device = self.device
        return DayAheadData(device.dynamics, device.bounds, self.rates, device.uncontrolled)

    @cached_property
    def planned(self) -> DayAheadData:
        """The same, with the feasible range that the firm envelope leaves, if there is one."""
        data = self.unlimited
        if not self.has_envelope:
            return data
        firm = Envelope(self.firm.charge.T, self.firm.discharge.T)
        firm_bounds = data.bounds_within(firm, self.device.flexibility)
        lowest, highest = feasible_range(data.dynamics, firm_bounds)
        return data._replace(bounds=data.bounds._replace(soc_min=lowest, soc_max=highest))

    @cached_property
    def firm(self) -> Envelope:
        """Each [day, step], as shares of the device's flexibility."""
        return Envelope(*self.envelopes.firm[..., self._site[0]])

    def initial_soc(self, day: int | IntArray) -> FloatArray:
        """[...] At the start of days [...]."""
        return np.broadcast_to(self.device.initial_soc, self.market.case.days)[day]

    def envelope(self, steps: IntArray, germ: FloatArray) -> Envelope:
        """In force at steps [...], counted through all days, and raw germs [..., variable]."""
        steps = np.broadcast_to(steps, np.broadcast_shapes(np.shape(steps), germ.shape[:-1]))
        germ = np.broadcast_to(germ, (*steps.shape, germ.shape[-1]))
        return Envelope(*self.envelopes.in_force(steps, germ, self._site)[0][..., 0])

    def stage(
        self,
        day: int | IntArray,
        step: int | IntArray,
        delta_price: Value,
        own_load: Value = None,
        envelope: Envelope | None = None,
    ) -> Stage:
        """The stages that a planner faces. All arguments broadcast against each other.

        Args:
            day: The days.
            step: The steps of those days.
            delta_price: Per MWh, at zero power.
            own_load: The own net load, as a share of rated power. By default its mean.
            envelope: The one in force, where there is one. By default the firm one.
        """
        day, step = np.broadcast_arrays(day, step)
        data = map_arrays(lambda table: table[step, day], self.planned)
        if own_load is None:
            own_load = 0.0 if self.own_load is None else self.own_load[day, step, 0]
        stage = data.stage(delta_price, own_load)
        if self.impact is not None:
            stage = stage._replace(cost=stage.cost._replace(impact=self.impact[day, step]))
        if not self.has_envelope:
            return stage
        if envelope is None:
            envelope = Envelope(self.firm.charge[day, step], self.firm.discharge[day, step])
        return stage._replace(bounds=data.bounds_within(envelope, self.device.flexibility))

    @property
    def _site(self) -> IntArray:
        return self.envelopes.sites([self.prices.bus])


def redispatch_at(market: Market, buses: Sequence[int], options: Options) -> Redispatch | None:
    if options.price_impact != "redispatch":
        return None
    from plmp_gym.market.redispatch import Redispatch

    return Redispatch(market, buses, options.overload_price)


def as_market(case: CaseLike) -> Market:
    return case if isinstance(case, Market) else clear(case)
