"""The environment spec: the prosumers behind an environment, and their data by agent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.checks import POSITIVE, check_list, check_number
from plmp_gym.envs.assembly import (
    CaseLike,
    as_market,
    check_several_devices,
    options_by_agent,
    prosumers_in,
    usual_impact,
)
from plmp_gym.envs.layout import Layout
from plmp_gym.envs.options import Options
from plmp_gym.envs.outlook import Outlook
from plmp_gym.envs.polynomials import Polynomials
from plmp_gym.envs.prosumer import Prosumer, kept_by_span
from plmp_gym.envs.scenarios import Episodes, ErrorModel, Sampler, Split
from plmp_gym.errors import PLMPError

if TYPE_CHECKING:
    from plmp_gym.envs.forecast import Forecast
    from plmp_gym.market.redispatch import Redispatch

_Item = TypeVar("_Item")


class EnvironmentSpec:
    """One site, or a fleet of prosumers with one device each, in one market.

    A fleet's agents differ only in their bus and in `BY_AGENT`. An axis [device] runs over the
    devices of all agents.

    Attributes:
        power_mw, capacity_mwh: [device]
        kinds: The agents that differ. `kind` [agent] is each one's place among them.
        buses: Those that have an agent. `bus_place` [agent] is each one's place among them.
        at_bus: [agent, bus] 1 where the agent stands.
        response: [time, bus, bus] The price sensitivity, under linear price impact.
    """

    def __init__(self, prosumers: Sequence[Prosumer], ramp_limit: float | None = None) -> None:
        first = prosumers[0]
        self.prosumers = tuple(prosumers)
        self.market = first.market
        self.case = first.case
        self.options = first.options
        self.discrete = first.discrete
        self.layout = first.layout
        self.envelopes = first.envelopes
        self.ramp_limit = ramp_limit
        self.power_mw = np.concatenate([each.power_mw for each in prosumers])
        self.capacity_mwh = np.concatenate([each.capacity_mwh for each in prosumers])
        self.kinds, self.kind = _distinct(prosumers)
        self._prices, self.bus_place = _distinct([each.prices for each in prosumers])
        self.buses = [each.bus for each in self._prices]
        self.at_bus = np.eye(len(self.buses))[self.bus_place]
        self.response: Any = None
        if self.options.price_impact is True:
            by_day = self.market.price_response(self.buses)
            self.response = by_day.reshape(-1, *by_day.shape[2:])
        self._outlooks: dict[bytes, Outlook] = {}

    @classmethod
    def create(
        cls,
        case: CaseLike,
        buses: Sequence[int | None],
        *,
        discrete: bool = False,
        split: Split = "train",
        ramp_limit: float | None = None,
        **options: Any,
    ) -> "EnvironmentSpec":
        """A fleet, as in the parallel environment. A bus of None is the case's default.

        A `price_impact` of None is the one that suits the fleet.
        """
        buses = check_list("buses", buses)
        if not buses:
            raise PLMPError(f"buses must list one bus for each prosumer, not {buses!r}.")
        if options.get("site") is not None:
            raise PLMPError("A fleet's agents have one `device` each. A `site` is for gym.make.")
        if ramp_limit is not None:
            ramp_limit = check_number("ramp_limit", ramp_limit, *POSITIVE)
        if options.get("price_impact", False) is None:
            options["price_impact"] = False
            by_agent = options_by_agent(options, len(buses))
            case = as_market(case)
            options["price_impact"] = usual_impact(case, buses, by_agent)
        by_agent = options_by_agent(options, len(buses))
        return cls(prosumers_in(case, buses, by_agent, options, discrete, split), ramp_limit)

    @classmethod
    def of_one(
        cls,
        case: CaseLike,
        bus: int | None,
        discrete: bool,
        split: Split = "train",
        /,
        **options: Any,
    ) -> "EnvironmentSpec":
        """One prosumer, as in the single and the vector environment."""
        return cls(prosumers_in(case, [bus], [Options.create(**options)], options, discrete, split))

    def changed(self, discrete: bool, **options: Any) -> "EnvironmentSpec":
        """The same prosumers with other actions, or other options of what they see and must do."""
        own = {each: replace(each.options, **options) for each in self.kinds}
        if discrete == self.discrete and all(own[each] == each.options for each in self.kinds):
            return self
        check_several_devices(own[self.kinds[0]], discrete)
        layout = Layout(self.case, list(own.values()), self.layout.varying)
        new = {old: replace(old, options=own[old], discrete=discrete, layout=layout) for old in own}
        return EnvironmentSpec([new[each] for each in self.prosumers], self.ramp_limit)

    def __len__(self) -> int:
        return len(self.prosumers)

    @property
    def agents(self) -> list[str]:
        return [f"prosumer_{i}" for i in range(len(self))]

    @property
    def devices(self) -> int:
        """Of each agent."""
        return len(self.power_mw) // len(self)

    @property
    def length(self) -> int:
        """Of an episode, in steps."""
        return self.options.days * self.case.steps

    def sampler(self, split: Split) -> Sampler:
        model = ErrorModel(self.market, self.options.correlation, self.options.errors)
        return Sampler(model, split, self.options.days)

    def outlook(self, episodes: Episodes) -> tuple[Outlook, IntArray]:
        """What is known ahead in these episodes, and their rows in it."""
        first, rows = self.kinds[0].outlook(episodes.day, episodes.days)
        if len(self.kinds) == 1:
            return first, rows

        def join(_: object) -> Outlook:
            by_kind = [each.outlook(episodes.day, episodes.days)[0] for each in self.kinds]
            return Outlook.of_fleet(by_kind, self.kind)

        return kept_by_span(self._outlooks, first.span, join), rows

    def by_agent(self, value: Any) -> Array:
        """[agent] What a function gives for each prosumer."""
        return np.array([value(each) for each in self.kinds])[self.kind]

    def bus_to_agent(self, values: Array, axis: int = -1) -> Array:
        """[..., bus] -> [..., agent]"""
        return values if len(self) == len(self.buses) else values.take(self.bus_place, axis=axis)

    def kind_to_agent(self, values: Array, axis: int = -1) -> Array:
        """[..., kind] -> [..., agent]"""
        return values if len(self) == len(self.kinds) else values.take(self.kind, axis=axis)

    # What depends on the germ.

    @cached_property
    def delta(self) -> Polynomials:
        """The published delta price per MWh, for each bus."""
        return Polynomials(self.case.germ, [each.delta for each in self._prices], first_term=1)

    def own_loads(self, episodes: Episodes) -> tuple[FloatArray, FloatArray] | None:
        """Each [step, episode, agent]: the own load less PV, and the PV, in MW."""
        if self.kinds[0].own_load is None:
            return None
        polynomials, floor = self._own_parts
        parts = polynomials.at(episodes)
        if episodes.is_replay:
            parts += self._missed_parts[episodes.times]
        np.maximum(parts, floor if len(floor) == 1 else floor[episodes.times], out=parts)
        pv = parts[..., 1::2]
        return self.kind_to_agent(parts[..., ::2] - pv), self.kind_to_agent(pv)

    @cached_property
    def _own_parts(self) -> tuple[Polynomials, FloatArray]:
        """The load and the PV of each kind in turn, and their floors [time or 1, series]."""
        loads = [each.own_load for each in self.kinds if each.own_load is not None]
        series = [part for own in loads for part in own.coefficients]
        floors = np.broadcast_arrays(*(own.floor_at for own in loads), np.empty((1, 2)))[:-1]
        return Polynomials(self.case.germ, series, first_term=0), np.hstack(floors)

    @cached_property
    def _missed_parts(self) -> FloatArray:
        """[time, series] What a replay adds to those, so that they are the very measurements."""
        by_kind = [each.own_load.missed(self.case) for each in self.kinds if each.own_load]
        return np.vstack(by_kind).T

    def envelope(self, episodes: Episodes) -> FloatArray:
        """[(charge, discharge), step, episode, agent] In force."""
        germ = episodes.germ.swapaxes(0, 1)
        places = self.envelopes.sites(self.buses)
        return self.bus_to_agent(self.envelopes.in_force(episodes.times, germ, places)[0])

    def forecast_at(self, lags: IntArray) -> "Forecast":
        """Of each bus's delta price, and then each kind's load and PV, in their observed units."""
        from plmp_gym.envs import forecast  # A default start is spared it.

        series = [np.pad(each.delta / each.scale, [(0, 0), (1, 0)]) for each in self._prices]
        for each in self.kinds:
            if each.own_load is not None:
                series.extend(each.own_load.coefficients / each.unit_mw)
        arguments = (self.market, np.stack(series), lags, self.options.price_delay)
        if self.options.is_autoregressive:
            return forecast.AutoregressiveForecast(*arguments)
        return forecast.MarkovForecast(*arguments, self.kinds[0].correlation)

    @cached_property
    def forecast(self) -> "Forecast":
        """The one that `forecast="updated"` shows."""
        return self.forecast_at(np.arange(0 if self.layout.delay else 1, self.layout.ahead))

    @cached_property
    def redispatch(self) -> "Redispatch | None":
        if self.options.price_impact != "redispatch":
            return None
        from plmp_gym.market.redispatch import Redispatch

        return Redispatch(self.market, self.buses, self.options.overload_price)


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


def _distinct(items: Sequence[_Item]) -> tuple[list[_Item], IntArray]:
    """The different objects in order of appearance, and each item's place among them."""
    place = {item: i for i, item in enumerate(dict.fromkeys(items))}
    return list(place), np.array([place[item] for item in items])
