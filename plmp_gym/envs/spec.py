"""The environment spec: the prosumers behind an environment, with their data stacked by agent."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.checks import check_flag, check_list, check_number, for_each_bus
from plmp_gym.devices.device import DeviceModel
from plmp_gym.envs.observation import DayAheadTable, Layout
from plmp_gym.envs.options import BY_AGENT, Options
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.pricing import PRICINGS, Polynomials, warn_of_large_impact
from plmp_gym.envs.prosumer import CaseLike, DayAheadData, Prosumer, as_market, redispatch_at
from plmp_gym.envs.scenarios import Episodes, Sampler, germ_range
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.market.envelope import Envelope, Envelopes
from plmp_gym.market.market import Market
from plmp_gym.problem import Stage, Value, map_arrays, unstack
from plmp_gym.schedules import as_float_if_constant

if TYPE_CHECKING:
    from plmp_gym.envs.forecast import ConditionalForecast
    from plmp_gym.market.redispatch import Redispatch

_MOST_CACHED_STEPS = 50_000
_Item = TypeVar("_Item")
_told_of_replay: set[tuple[str, str, int]] = set()


class Units(NamedTuple):
    """The spec's arrays [agent] of these names, as floats where all agents share the value."""

    power_mw: Value
    step_mwh: Value
    flexibility: Value
    price_scale: Value
    reward_scale: Value


class EnvironmentSpec:
    """One or more prosumers in one market. They differ only in their bus and in `BY_AGENT`.

    Attributes:
        power_mw: [agent] The rated power.
        price_scale: [agent] The unit of the observed prices, per MWh.
        kind: [agent] Agents that are alike share a kind, and its days in `table`.
        site: [agent] Agents at one bus share a site.
        buses: [site]
        at_site: [agent, site] 1 where the agent stands.
        response: [day, step, site, site] The price sensitivity, under linear price impact.
    """

    def __init__(self, prosumers: Sequence[Prosumer], ramp_limit: float | None = None) -> None:
        first = prosumers[0]
        self.prosumers = tuple(prosumers)
        self.market = first.market
        self.steps = first.steps
        self.options = first.options
        self.discrete = first.discrete
        self.layout = first.layout
        self.envelopes = first.envelopes
        self.price_delay = first.options.price_delay
        self.ramp_limit = ramp_limit

        self.capacity_mwh = np.array([each.device.device.capacity_mwh for each in prosumers])
        self.power_mw = np.array([each.power_mw for each in prosumers])
        self.step_mwh = np.array([each.step_mwh for each in prosumers])
        self.flexibility = np.array([each.device.flexibility for each in prosumers])
        self.price_scale = np.array([each.prices.scale for each in prosumers])
        self.reward_scale = np.array([each.reward_scale for each in prosumers])
        self.units = Units(*(as_float_if_constant(getattr(self, name)) for name in Units._fields))

        self.kinds, self.kind = _distinct(prosumers)
        self.table = DayAheadTable.join([each.table for each in self.kinds])
        self.sites, self.site = _distinct([each.prices for each in prosumers])
        self.buses = [each.bus for each in self.sites]
        self.at_site = np.eye(len(self.buses))[self.site]
        self.response = None if first.impact is None else self.market.price_response(self.buses)
        self._days_in_floats: dict[int, list[DayAheadData]] = {}

    @classmethod
    def create(
        cls,
        case: CaseLike,
        buses: Sequence[int | None],
        *,
        discrete: bool = False,
        ramp_limit: float | None = None,
        **options: Any,
    ) -> EnvironmentSpec:
        """A fleet, as in the parallel environment. A bus of None is the case's default."""
        buses = check_list("buses", buses)
        if not buses:
            raise PLMPError(f"buses must list one bus for each prosumer, not {buses!r}.")
        if ramp_limit is not None:
            ramp_limit = check_number("ramp_limit", ramp_limit, "above 0", lambda value: value > 0)
        by_agent = _options_by_agent(options, len(buses))
        prosumers = _prosumers_in(case, buses, by_agent, options, discrete, parallel=True)
        return cls(prosumers, ramp_limit)._with_warnings()

    @classmethod
    def of_one(
        cls, case: CaseLike, bus: int | None, discrete: bool, /, **options: Any
    ) -> EnvironmentSpec:
        """One prosumer, as in the single and the vector environment."""
        own = [Options.create(**options)]
        prosumers = _prosumers_in(case, [bus], own, options, discrete, parallel=False)
        return cls(prosumers)._with_warnings()

    def changed(self, discrete: bool, **options: Any) -> EnvironmentSpec:
        """The same prosumers with other actions, or other options of what they see and must do."""
        own = [replace(each.options, **options) for each in self.prosumers]
        if discrete == self.discrete and own == [each.options for each in self.prosumers]:
            return self
        prices = [each.prices for each in self.prosumers]
        devices = [each.device for each in self.prosumers]
        prosumers = _prosumers(prices, devices, own, discrete, self.envelopes, self.layout.parallel)
        return EnvironmentSpec(prosumers, self.ramp_limit)

    def without_ramp_limit(self) -> EnvironmentSpec:
        if self.ramp_limit is None:
            return self
        return EnvironmentSpec(self.prosumers)

    def __len__(self) -> int:
        return len(self.prosumers)

    @property
    def agents(self) -> list[str]:
        return [f"prosumer_{i}" for i in range(len(self))]

    def sampler(self, split: str | Sequence[int]) -> Sampler:
        return Sampler(self.market, split, self.options.correlation, self.options.errors)

    # What is known a day ahead.

    @cached_property
    def initial_soc(self) -> FloatArray:
        """[day, agent]"""
        days = np.arange(self.market.case.days)
        return np.stack([each.initial_soc(days) for each in self.prosumers], axis=1)

    @cached_property
    def by_step(self) -> list[DayAheadData]:
        """[step] What the simulator applies. Arrays are [day or 1, agent]."""
        by_kind = [self._simulated(each) for each in self.kinds]
        steps = unstack(self._stack(by_kind), self.steps)
        return [map_arrays(self._compact, data) for data in steps]

    @cached_property
    def varies_by_day(self) -> bool:
        """Whether `by_step` has any array by day."""
        lengths: list[int] = []
        map_arrays(lambda table: lengths.append(len(table)), tuple(self.by_step))
        return max(lengths, default=1) > 1

    def in_floats(self, day: int) -> list[DayAheadData]:
        """[step] The same in plain floats, for one prosumer on one day."""
        cached = self._days_in_floats
        if day not in cached:
            if len(cached) * self.steps > _MOST_CACHED_STEPS:
                cached.clear()
            data = map_arrays(lambda table: table[:, day], self._simulated(self.prosumers[0]))
            cached[day] = unstack(data, self.steps)
        return cached[day]

    def uncontrolled_actions(self, episodes: Episodes) -> FloatArray:
        """[step, episode, agent] What the devices do if nobody controls them."""
        actions = self._in_episodes(self._planned.uncontrolled, episodes)
        return np.broadcast_to(actions, (self.steps, len(episodes), len(self)))

    def _in_episodes(self, tables: _Item, episodes: Episodes) -> _Item:
        """Nested tuples of tables [step, day, kind] -> of [step, episode, agent]."""
        return map_arrays(lambda table: self.by_kind(table[:, episodes.day]), tables)

    def _simulated(self, prosumer: Prosumer) -> DayAheadData:
        return prosumer.planned if self.options.limits == "enforce" else prosumer.unlimited

    def _compact(self, table: FloatArray) -> Value:
        """[day, kind] -> the smallest form that broadcasts to [day, agent]."""
        if (table == table[0]).all():
            table = table[:1]
        return as_float_if_constant(table[:, self.kind])

    # What depends on the germ.

    @cached_property
    def delta(self) -> Polynomials:
        """The delta price per MWh, for each site."""
        return Polynomials(self.market.case.germ, [each.delta for each in self.sites], first_term=1)

    @cached_property
    def own_load(self) -> Polynomials | None:
        """The own net load as a share of rated power, for each kind."""
        by_kind = [each.own_load for each in self.kinds if each.own_load is not None]
        return Polynomials(self.market.case.germ, by_kind, first_term=0) if by_kind else None

    @cached_property
    def conditional_forecast(self) -> ConditionalForecast:
        from plmp_gym.envs.forecast import conditional_forecast

        return conditional_forecast(self)

    @cached_property
    def redispatch(self) -> Redispatch | None:
        return redispatch_at(self.market, self.buses, self.options)

    @cached_property
    def envelope_sites(self) -> IntArray:
        """[site] Its place in `envelopes`, which may be those of a larger fleet."""
        return self.envelopes.sites(self.buses)

    def delta_prices(self, episodes: Episodes) -> FloatArray:
        """[step, episode, agent] Per MWh, with all devices uncontrolled."""
        return np.asarray(PRICINGS[self.options.price_impact](self, episodes).at_rest)

    def own_loads(self, episodes: Episodes) -> FloatArray | None:
        """[step, episode, agent] The own net load, as a share of the rated power."""
        return None if self.own_load is None else self.by_kind(self.own_load.at(episodes))

    def envelope(self, episodes: Episodes) -> Envelope:
        """In force, each [step, episode, agent]."""
        germ = episodes.germ.swapaxes(0, 1)
        by_site, _ = self.envelopes.in_force(episodes.steps, germ, self.envelope_sites)
        return Envelope(*self.per_agent(by_site))

    def stages(self, episodes: Episodes) -> Stage:
        """[step, episode, agent] Each agent's problem in these episodes, with the others at rest.

        It keeps to the envelope if there is one. It has no price curves of redispatch.
        """
        data = self._in_episodes(self._planned, episodes)
        own_load = self.own_loads(episodes)
        stage = data.stage(self.delta_prices(episodes), 0.0 if own_load is None else own_load)
        if self.response is not None:
            own_response = self.per_agent(self.response.diagonal(axis1=2, axis2=3))
            impact = own_response[episodes.day].swapaxes(0, 1) * self.power_mw
            stage = stage._replace(cost=stage.cost._replace(impact=impact))
        if self.prosumers[0].has_envelope:
            bounds = data.bounds_within(self.envelope(episodes), self.flexibility)
            stage = stage._replace(bounds=bounds)
        return stage

    @cached_property
    def _planned(self) -> DayAheadData:
        """Each a float, or [step, day, kind]."""
        return self._stack([each.planned for each in self.kinds])

    def _stack(self, by_kind: Sequence[Any]) -> Any:
        """Nested tuples of tables [step, day] -> one, of [step, day, kind]. Equal floats stay."""
        first = by_kind[0]
        if isinstance(first, tuple):
            return tuple.__new__(type(first), map(self._stack, zip(*by_kind, strict=True)))
        if isinstance(first, bool):
            return all(by_kind)
        if all(isinstance(each, float) for each in by_kind) and len(set(by_kind)) == 1:
            return first
        shape = (self.steps, self.market.case.days)
        return np.stack([np.broadcast_to(each, shape) for each in by_kind], axis=-1)

    def per_agent(self, values: Array, axis: int = -1) -> Array:
        """[..., site] -> [..., agent]"""
        return values if len(self.site) == len(self.buses) else values.take(self.site, axis=axis)

    def by_kind(self, values: Array, axis: int = -1) -> Array:
        """[..., kind] -> [..., agent]"""
        return values if len(self.kind) == len(self.kinds) else values.take(self.kind, axis=axis)

    def _with_warnings(self) -> EnvironmentSpec:
        if self.options.price_impact is True:
            warn_of_large_impact(self)
        if self.options.overload_price != Options.overload_price and self.redispatch is None:
            message = 'overload_price has no effect without price_impact="redispatch".'
            warnings.warn(message, PLMPWarning, stacklevel=4)
        case = self.market.case
        if self.options.is_autoregressive and case.autoregression.note:
            message = f"In case {case.name!r}, {case.autoregression.note}"
            warnings.warn(message, PLMPWarning, stacklevel=4)
        _warn_of_undelayed_replay(self)
        return self


def spec_of(env: object) -> EnvironmentSpec:
    """The spec behind any of the environments, through any wrappers."""
    if isinstance(env, EnvironmentSpec):
        return env
    found = getattr(getattr(env, "unwrapped", env), "_spec", None)
    if not isinstance(found, EnvironmentSpec):
        raise PLMPError(
            f"A {type(env).__name__} is not a plmp-gym environment. Pass what "
            'gym.make("PLMP-ESS-v0"), gym.make_vec or plmp_gym.parallel_env returns.'
        )
    return found


def _warn_of_undelayed_replay(spec: EnvironmentSpec) -> None:
    """Say once for each case what it assumes to act on a measured real-time price at once."""
    case = spec.market.case
    real_time = case.slack.real_time
    if spec.options.errors != "measured" or real_time is None or case.measurements is None:
        return
    (variable,) = case.germ.terms[real_time.term]
    is_paid = any(each.delta.any() for each in spec.sites)
    if spec.price_delay or not (is_paid and case.measurements.fitted[variable]):
        return
    if (case.name, case.start, case.days) not in _told_of_replay:
        _told_of_replay.add((case.name, case.start, case.days))
        warnings.warn(
            f"Replaying the real-time prices of case {case.name!r} without price_delay assumes "
            "that a step's price is known when the step begins. An imbalance price is only known "
            "when its step is over, which can halve the profit. For that, pass price_delay=1.",
            PLMPWarning,
            stacklevel=5,
        )


def _options_by_agent(options: Mapping[str, Any], agents: int) -> list[Options]:
    """Each agent's options. Agents that were given the same ones get equal `Options`."""
    listed = {}
    for name in options.keys() & BY_AGENT:
        value = options[name]
        is_one_table = isinstance(value, Mapping)
        listed[name] = [value] * agents if is_one_table else for_each_bus(name, value, agents)

    made: dict[tuple[Any, ...], Options] = {}
    by_agent = []
    for agent in range(agents):
        own = {name: values[agent] for name, values in listed.items()}
        # Devices are made once, since equal arguments give distinct objects.
        key = tuple(x if isinstance(x, str | int | float) else id(x) for x in own.values())
        if key not in made:
            made[key] = Options.create(**{**options, **own})
        by_agent.append(made[key])
    # If one agent has a bill, all have that same one.
    tariff = next((each.tariff for each in by_agent if each.tariff is not None), None)
    return [replace(each, tariff=tariff) for each in by_agent] if tariff else by_agent


def _prosumers_in(
    case: CaseLike,
    buses: Sequence[int | None],
    options: Sequence[Options],
    given: Mapping[str, Any],
    discrete: bool,
    *,
    parallel: bool,
) -> list[Prosumer]:
    """Clear the market, and put a prosumer at each bus. `given` has the user's own options."""
    check_flag("discrete", discrete)
    market = as_market(case)
    if market.case.steps < 2:
        raise PLMPError("A day of one step leaves storage no trade. Lower `step_minutes`.")
    at = [market.case.default_bus if bus is None else bus for bus in buses]
    for bus in at:
        market.case.feeder.position(bus)
    if options[0].price_impact == "redispatch" and given.get("overload_price") is None:
        options = _with_default_overload_price(options, market)
    options = [each.for_case(market.case) for each in options]

    prices = {bus: BusPrices.at(market, bus, options[0].tariff) for bus in dict.fromkeys(at)}
    devices = _device_models(market.case, options)
    flexible_mw = [each.flexibility * each.device.power_mw for each in devices]
    envelopes = Envelopes(market, at, flexible_mw, germ_range(market, options[0].errors))
    return _prosumers([prices[bus] for bus in at], devices, options, discrete, envelopes, parallel)


def _with_default_overload_price(options: Sequence[Options], market: Market) -> list[Options]:
    from plmp_gym.market.redispatch import default_overload_price

    price = default_overload_price(market)
    return [replace(each, overload_price=price) for each in options]


def _device_models(case: Case, options: Sequence[Options]) -> list[DeviceModel]:
    """[agent] Agents with the same device share its model."""
    models: dict[tuple[object, ...], DeviceModel] = {}
    by_agent = []
    for each in options:
        key = (id(each.device), each.capacity_mwh, each.c_rate)
        if key not in models:
            models[key] = DeviceModel.create(each.device_for(case), case)
        by_agent.append(models[key])
    return by_agent


def _prosumers(
    prices: Sequence[BusPrices],
    devices: Sequence[DeviceModel],
    options: Sequence[Options],
    discrete: bool,
    envelopes: Envelopes,
    parallel: bool,
) -> list[Prosumer]:
    """From each agent's parts. Agents that are alike are one object."""
    layout = Layout(prices[0].market.case, options, devices, parallel=parallel)
    kinds: dict[tuple[object, ...], Prosumer] = {}
    by_agent = []
    for at_bus, device, own in zip(prices, devices, options, strict=True):
        key = (at_bus, device, own.load_share, own.pv_share)
        if key not in kinds:
            kinds[key] = Prosumer(at_bus, device, own, discrete, layout, envelopes)
        by_agent.append(kinds[key])
    return by_agent


def _distinct(items: Sequence[_Item]) -> tuple[list[_Item], IntArray]:
    """The different objects in order of appearance, and each item's place among them."""
    place = {item: i for i, item in enumerate(dict.fromkeys(items))}
    return list(place), np.array([place[item] for item in items])
