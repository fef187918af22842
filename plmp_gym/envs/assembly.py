"""From a user's case, buses and options to prosumers, with the checks that need all of them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.model import Case
from plmp_gym.checks import check_flag, for_each_bus
from plmp_gym.devices.tables import DeviceTables
from plmp_gym.envs.layout import TARIFF_SERIES, Layout
from plmp_gym.envs.options import BY_AGENT, Options
from plmp_gym.envs.own_load import OwnLoad
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.prosumer import Prosumer, SiteModel
from plmp_gym.envs.scenarios import ErrorModel, Sampler, Split, germ_range
from plmp_gym.errors import PLMPError, PLMPWarning, shortlist
from plmp_gym.files import PathLike
from plmp_gym.market.clearing import clear
from plmp_gym.market.envelope import Envelopes
from plmp_gym.market.market import Market

CaseLike = Market | Case | PathLike
_STEPS_SAMPLED = 500
_MOST_OUT_OF_REACH = 0.1


def as_market(case: CaseLike) -> Market:
    return case if isinstance(case, Market) else clear(case)


def options_by_agent(options: Mapping[str, Any], agents: int) -> list[Options]:
    """Each agent's options. Agents that were given the same ones share one object."""
    listed = {}
    for name in options.keys() & BY_AGENT:
        value = options[name]
        is_one_table = isinstance(value, Mapping)
        listed[name] = [value] * agents if is_one_table else for_each_bus(name, value, agents)

    made: dict[tuple[Any, ...], Options] = {}
    keys = []
    for agent in range(agents):
        own = {name: values[agent] for name, values in listed.items()}
        # Devices are made once, since equal arguments give distinct objects.
        keys.append(tuple(x if isinstance(x, str | int | float) else id(x) for x in own.values()))
        if keys[-1] not in made:
            made[keys[-1]] = Options.create(**{**options, **own})
    # If one agent has a bill, all have that same one.
    if tariff := next((each.tariff for each in made.values() if each.tariff), None):
        made = {key: replace(each, tariff=tariff) for key, each in made.items()}
    return [made[key] for key in keys]


def usual_impact(
    market: Market, buses: Sequence[int | None], options: Sequence[Options]
) -> bool | str:
    """None with a bill. Redispatch where the fleet can reach a limit, and else the sensitivity."""
    first = options[0]
    if first.tariff is not None:
        return False
    if first.limits != "ignore" or market.case.network == "ac" or not market.case.has_grid:
        return True
    power_mw = [each.capacity_mwh * each.c_rate for each in options]
    envelopes = Envelopes(market, _checked_buses(market, buses), power_mw)
    every_time = np.arange(market.case.days * market.case.steps)
    return "redispatch" if envelopes.out_of_reach(every_time) else True


def _checked_buses(market: Market, buses: Sequence[int | None]) -> list[int]:
    at = [market.case.default_bus if bus is None else bus for bus in buses]
    for bus in at:
        market.case.feeder.position(bus)
    return at


def prosumers_in(
    case: CaseLike,
    buses: Sequence[int | None],
    options: Sequence[Options],
    arguments: Mapping[str, Any],
    discrete: bool,
    split: Split,
) -> list[Prosumer]:
    """Clear the market, and put a prosumer at each bus. Agents that are alike are one object."""
    check_flag("discrete", discrete)
    market = as_market(case)
    if market.case.steps < 2:
        raise PLMPError("A day of one step leaves storage no trade. Lower `step_minutes`.")
    at = _checked_buses(market, buses)
    agents = list(zip(at, options, strict=True))
    given = {name for name, value in arguments.items() if value is not None}
    kinds = _on_case(market, list(dict.fromkeys(agents)), given, split)
    first = kinds[agents[0]]
    check_several_devices(first, discrete)
    Sampler(ErrorModel(market, first.correlation), split, first.days)  # It refuses too many days.

    prices = {bus: _bus_prices(market, bus, first) for bus in dict.fromkeys(at)}
    sites = {own: each.behind_meter for (_, own), each in kinds.items()}
    models = {own: SiteModel(site, market.case, first.days) for own, site in sites.items()}
    flexible_mw = [models[own].usual.flexible_mw for own in options]
    envelopes = Envelopes(market, at, flexible_mw, germ_range(market, first.errors))
    varying = _varying_data([each.usual for each in models.values()], prices[at[0]].own_series)
    layout = Layout(market.case, list(kinds.values()), varying)

    made = {}
    for (bus, own), each in kinds.items():
        shares = (each.load_share, each.pv_share)
        own_load = OwnLoad.at(market.case, bus, *shares) if "own_load" in layout else None
        made[bus, own] = Prosumer(
            prices[bus], models[own], own_load, each, discrete, layout, envelopes
        )
    prosumers = [made[agent] for agent in agents]
    is_open = first.tariff and first.tariff.leaves_export_open
    if is_open and first.behind_meter.export_limit_kw != 0 and any(x.can_export for x in prosumers):
        raise PLMPError(
            "The tariff has a price and does not say what an export earns, which is seldom the "
            "same. Add export_price, such as export_price=0. For net metering, give it the same "
            "values as price."
        )
    _warn_of_doubts(prosumers, given)
    return prosumers


def _on_case(
    market: Market, agents: Sequence[tuple[int, Options]], given: set[str], split: Split
) -> dict[tuple[int, Options], Options]:
    """Each agent's options with the defaults of this market. All have the same `days`."""
    found = {(bus, own): own.for_case(market.case, bus, split, given) for bus, own in agents}
    shared: dict[str, Any] = {"days": min(each.days for each in found.values())}
    if agents[0][1].price_impact == "redispatch" and "overload_price" not in given:
        from plmp_gym.market.redispatch import default_overload_price

        shared["overload_price"] = default_overload_price(market)
    return {agent: replace(each, **shared) for agent, each in found.items()}


def _bus_prices(market: Market, bus: int, options: Options) -> BusPrices:
    if options.tariff is None:
        return BusPrices.of_settlement(market, bus, options.efficiency)
    return BusPrices.of_tariff(market, bus, options.tariff)


def _varying_data(tables: Sequence[DeviceTables], own: Mapping[str, FloatArray]) -> set[str]:
    """The data of the devices and the tariff that differ between steps, days or agents."""
    data = {name: [each.schedules[name] for each in tables] for name in tables[0].schedules}
    data["final_soc"] = [(each.final / each.capacity_mwh).round(12) for each in tables]
    data["uncontrolled"] = [np.zeros(1), *(np.asarray(each.store.uncontrolled) for each in tables)]
    data |= {name: [own[name]] for name in TARIFF_SERIES if name in own}
    if "export_price" in own and np.array_equal(own["export_price"], own.get("price", ())):
        del data["export_price"]
    return {name for name, arrays in data.items() if np.ptp(np.concatenate(arrays, axis=None))}


def check_several_devices(options: Options, discrete: bool) -> None:
    if len(options.behind_meter.devices) > 1 and (discrete or options.limits != "ignore"):
        what = "discrete actions" if discrete else f"limits={options.limits!r}"
        raise PLMPError(
            f"A site of several devices cannot be combined with {what}. Use PLMP-ESS-v0, and the "
            "site's own import_limit_kw and export_limit_kw."
        )


def _warn_of_doubts(prosumers: Sequence[Prosumer], given: set[str]) -> None:
    first = prosumers[0]
    case = first.case
    options = first.options
    doubts = []
    if options.overload_price != Options.overload_price and options.price_impact != "redispatch":
        doubts.append('overload_price has no effect without price_impact="redispatch".')
    if "correlation" in given and options.is_autoregressive and case.autoregression.note:
        doubts.append(f"In case {case.name!r}, {case.autoregression.note}")
    if options.price_impact is True:
        # S holds while the same limits bind, so not for power that takes one past its bound.
        times = (case.split_days("train")[:, None] * case.steps + np.arange(case.steps)).ravel()
        count = min(len(times), _STEPS_SAMPLED)
        sample = np.sort(np.random.default_rng(0).choice(times, count, replace=False))
        if (share := first.envelopes.out_of_reach(sample)) > _MOST_OUT_OF_REACH:
            power_mw = sum(each.unit_mw for each in prosumers)
            buses = shortlist(dict.fromkeys(each.prices.bus for each in prosumers))
            doubts.append(
                f"price_impact=True follows the market's tangent, and {power_mw:g} MW at bus "
                f"{buses} of case {case.name!r} is beyond its reach: that power can take a grid "
                f"limit past its bound in about {share:.0%} of the steps, where the tangent's "
                'price is far off. price_impact="redispatch" prices it exactly, on the linear '
                "network and without `limits`."
            )
    for doubt in doubts:
        warnings.warn(doubt, PLMPWarning, stacklevel=5)
