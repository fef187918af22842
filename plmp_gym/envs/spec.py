"""The prosumers behind an environment, with their tables stacked for batches."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.checks import check_count, check_flag, check_list, check_number, for_each_bus
from plmp_gym.envs.options import Options
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.pricing import PRICINGS, warn_beyond_tangent
from plmp_gym.envs.prosumer import CaseLike, Prosumer, as_market, redispatch_at
from plmp_gym.envs.published import Table
from plmp_gym.envs.scenarios import Episodes, Sampler, germ_range
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.market.envelope import Envelope, Envelopes

if TYPE_CHECKING:
    from plmp_gym.envs.forecast import ConditionalForecast
    from plmp_gym.market.redispatch import Redispatch

_SIZES = "capacity_mwh", "c_rate"


class EnvironmentSpec:
    """Prosumers in one market. They differ in bus and size, and share all other options."""

    def __init__(
        self, prosumers: Sequence[Prosumer], price_delay: int = 0, ramp_limit: float | None = None
    ) -> None:
        first = prosumers[0]
        self.prosumers, self.market, self.options = tuple(prosumers), first.market, first.options
        self.layout, self.envelopes = first.layout, first.envelopes
        check_count("price_delay", price_delay, 0)
        if ramp_limit is not None:
            ramp_limit = check_number("ramp_limit", ramp_limit, "above 0", lambda value: value > 0)
        self.price_delay, self.ramp_limit, self.discrete = price_delay, ramp_limit, first.discrete
        self.storage = replace(
            first.storage,
            capacity_mwh=np.array([each.options.capacity_mwh for each in prosumers]),
            c_rate=np.array([each.options.c_rate for each in prosumers]),
        )
        self.spread = np.array([each.prices.spread for each in prosumers])

        kinds, self.kind = _distinct(prosumers)
        """[agent] Agents of one bus and size share a kind, and its days in `table`."""
        self.table = Table.join([each.table for each in kinds])
        self._sites, self.site = _distinct([each.prices for each in prosumers])
        self.buses = [each.bus for each in self._sites]
        """[site] Agents at one bus share a site."""
        self.at_site = np.eye(len(self.buses))[self.site]
        delta = np.stack([each.delta for each in self._sites]).T
        self.delta = {k: each.copy() for k, each in enumerate(delta, 1) if each.any()}
        """For each k ≥ 1 that the prices have, [step, day, site]."""
        self.day_ahead = np.stack([each.day_ahead.T for each in self._sites], axis=-1)
        self.response = None if first.impact is None else self.market.price_response(self.buses)
        """[day, step, site, site]"""

    @classmethod
    def create(
        cls,
        case: CaseLike,
        buses: Sequence[int | None],
        *,
        discrete: bool = False,
        price_delay: int = 0,
        ramp_limit: float | None = None,
        **options: Any,
    ) -> EnvironmentSpec:
        """A bus of None is the case's default."""
        check_flag("discrete", discrete)
        if not (buses := check_list("buses", buses)):
            raise PLMPError(f"buses must list one bus for each prosumer, not {buses!r}.")
        sizes = [for_each_bus(n, options.get(n, getattr(Options, n)), len(buses)) for n in _SIZES]
        own = [
            Options.create(**options | dict(zip(_SIZES, size, strict=True)))
            for size in zip(*sizes, strict=True)
        ]
        market = as_market(case)
        if market.case.steps < 2:
            raise PLMPError("A day of one step leaves storage no trade. Lower `step_minutes`.")
        at = [market.case.default_bus if bus is None else bus for bus in buses]
        for bus in at:
            market.case.feeder.position(bus)
        prices = {bus: BusPrices.at(market, bus) for bus in dict.fromkeys(at)}
        spec = cls(_prosumers([prices[bus] for bus in at], own, discrete), price_delay, ramp_limit)
        if spec.options.price_impact is True:
            warn_beyond_tangent(spec)
        if spec.options.overload_price != Options.overload_price and spec.redispatch is None:
            message = 'overload_price has no effect without price_impact="redispatch".'
            warnings.warn(message, PLMPWarning, stacklevel=3)
        return spec

    @classmethod
    def of_one(
        cls, case: CaseLike, bus: int | None, discrete: bool, /, **options: Any
    ) -> EnvironmentSpec:
        Options.create(**options)  # One prosumer has no lists of sizes, no delay and no ramp limit.
        return cls.create(case, [bus], discrete=discrete, **options)

    def __len__(self) -> int:
        return len(self.prosumers)

    @property
    def agents(self) -> list[str]:
        return [f"prosumer_{i}" for i in range(len(self))]

    @cached_property
    def outlook(self) -> ConditionalForecast:
        from plmp_gym.envs.forecast import ConditionalForecast

        return ConditionalForecast(self._sites, self.prosumers[0].correlation, self.price_delay)

    @cached_property
    def redispatch(self) -> Redispatch | None:
        return redispatch_at(self.market, self.buses, self.options)

    @cached_property
    def envelope_sites(self) -> Array:
        """[site] Its place in `envelopes`, which may be those of a larger fleet."""
        return self.envelopes.sites(self.buses)

    @cached_property
    def corridor(self) -> Array:
        """[(lowest, highest), step, day, agent] Each prosumer's `corridor`, after the step."""
        by_agent = np.array([each.corridor for each in self.prosumers])
        return by_agent[..., 1:].transpose(1, 3, 2, 0).copy()

    def changed(self, discrete: bool, **options: Any) -> EnvironmentSpec:
        """The same prosumers with other actions or options."""
        own = [replace(each.options, **options) for each in self.prosumers]
        if discrete == self.discrete and own == [each.options for each in self.prosumers]:
            return self
        kept = None if options.keys() & _SIZES else self.envelopes
        prosumers = _prosumers([each.prices for each in self.prosumers], own, discrete, kept)
        return EnvironmentSpec(prosumers, self.price_delay, self.ramp_limit)

    def sampler(self, split: str) -> Sampler:
        return Sampler(self.market, split, self.options.correlation, self.options.errors)

    def delta_prices(self, episodes: Episodes) -> Array:
        """[step, episode, agent] Per MWh, with all storage at rest."""
        return np.asarray(PRICINGS[self.options.price_impact](self, episodes).at_rest)

    def envelope(self, episodes: Episodes) -> Envelope:
        """In force, each [step, episode, agent]."""
        germ = episodes.germ.swapaxes(0, 1)
        by_site, _ = self.envelopes.in_force(episodes.steps, germ, self.envelope_sites)
        return Envelope(*self.per_agent(by_site))

    def per_agent(self, values: Array, axis: int = -1) -> Array:
        """[..., site] -> [..., agent]"""
        return values if len(self.site) == len(self.buses) else values.take(self.site, axis=axis)


def spec_of(env: Any) -> EnvironmentSpec:
    """The fleet behind any of the environments, through any wrappers."""
    if isinstance(env, EnvironmentSpec):
        return env
    found = getattr(getattr(env, "unwrapped", env), "_spec", None)
    if not isinstance(found, EnvironmentSpec):
        raise PLMPError(
            f"A {type(env).__name__} is not a plmp-gym environment. Pass what "
            'gym.make("PLMP-ESS-v0"), gym.make_vec or plmp_gym.parallel_env returns.'
        )
    return found


def _distinct(items: Sequence[Any]) -> tuple[list[Any], Array]:
    """The different objects in order of appearance, and each item's place among them."""
    place = {item: i for i, item in enumerate(dict.fromkeys(items))}
    return list(place), np.array([place[item] for item in items])


def _prosumers(
    prices: Sequence[BusPrices],
    options: Sequence[Options],
    discrete: bool,
    envelopes: Envelopes | None = None,
) -> list[Prosumer]:
    """From each agent's prices and options. Agents of one kind are one object."""
    market, keys = prices[0].market, list(zip(prices, options, strict=True))
    if envelopes is None:
        power_mw = [each.capacity_mwh * each.c_rate for each in options]
        usual = germ_range(market, options[0].errors)
        envelopes = Envelopes(market, [each.bus for each in prices], power_mw, usual)
    kinds = {
        (at, own): Prosumer(at, own.for_case(market.case), discrete, envelopes)
        for at, own in dict.fromkeys(keys)
    }
    return [kinds[key] for key in keys]
