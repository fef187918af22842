"""One agent: a site at a bus, with its way of being paid."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray, Number, compact
from plmp_gym.case.model import Case
from plmp_gym.devices.site import Site, devices_of, naming
from plmp_gym.devices.tables import DeviceTables
from plmp_gym.envs.layout import Layout
from plmp_gym.envs.options import Options
from plmp_gym.envs.outlook import Outlook
from plmp_gym.envs.own_load import OwnLoad
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.published import Series, device_series, price_series
from plmp_gym.errors import PLMPWarning
from plmp_gym.market.envelope import Envelopes
from plmp_gym.market.market import Market
from plmp_gym.meter import NO_LIMIT, Rates
from plmp_gym.store import Store, feasible_range, within_envelope
from plmp_gym.timeline import Span, months_of

_MOST_TABULATED = 4_000_000
"""Steps × first days × devices. Beyond that, only the episodes that are played are tabulated."""
_MOST_KEPT_SPANS = 4
_EXCESS_OVER_IMPORT = 10
_LONGEST_MONTH = 31
_Value = TypeVar("_Value")


class SiteModel:
    """A site's devices on a case, in episodes of some days.

    Attributes:
        usual: The tables of the usual episodes, which fix what an observation shows.
    """

    def __init__(self, site: Site, case: Case, days: int) -> None:
        self.site = site
        self._kept: dict[bytes, DeviceTables] = {}
        every = Span.every(case, days)
        is_small = every.length * len(every.first_days) * len(site.devices) <= _MOST_TABULATED
        self._every = every if is_small else None
        self._case = case

        # A note counts what was changed, so its episodes must not overlap.
        consecutive = Span.every(case, days, stride=days)
        self.usual = self._kept[_key(consecutive)] = self._tabulate(consecutive, warns=True)
        if self._every is not None:
            self.usual = self.tables(every)

    def span_for(self, first_days: IntArray, days: int) -> tuple[Span, IntArray]:
        """A span with these episodes, and their rows in it."""
        if self._every is not None and self._every.days == days:
            return self._every, first_days
        distinct_days, rows = np.unique(first_days, return_inverse=True)
        return Span(self._case, distinct_days, days), rows

    def tabulated_days(self, days: int) -> IntArray:
        """The first days of all episodes of this length, unless they are too many to tabulate."""
        is_tabulated = self._every is not None and self._every.days == days
        return np.arange((self._case.days - days + 1) * is_tabulated)

    def tables(self, span: Span) -> DeviceTables:
        return kept_by_span(self._kept, span, self._tabulate)

    def _tabulate(self, span: Span, *, warns: bool = False) -> DeviceTables:
        devices = {}
        notes = []
        for name, appliance in devices_of(self.site).items():
            with naming(name):
                devices[name], note = appliance._on(span)
            if note:
                notes.append(f"Device {name!r}: {note}" if name else note)
        if notes and warns:
            others = f" {len(notes) - 1} more devices have such a note." * (len(notes) > 1)
            warnings.warn(notes[0] + others, PLMPWarning, stacklevel=6)
        may_end_higher = self.site.export_limit_kw is not None
        return DeviceTables.create(devices, span, may_end_higher=may_end_higher)


@dataclass(frozen=True, eq=False)
class Prosumer:
    """All that an environment or a policy needs to know of one agent."""

    prices: BusPrices
    devices: SiteModel
    own_load: OwnLoad | None
    options: Options
    discrete: bool
    layout: Layout
    envelopes: Envelopes
    """Those of the whole fleet that it was made in. They cost nothing until they are read."""
    _outlooks: dict[bytes, Outlook] = field(default_factory=dict, init=False)

    @property
    def market(self) -> Market:
        return self.prices.market

    @property
    def case(self) -> Case:
        return self.prices.market.case

    @property
    def capacity_mwh(self) -> FloatArray:
        """[device]"""
        return self.devices.usual.capacity_mwh

    @property
    def power_mw(self) -> FloatArray:
        """[device] The rated powers."""
        return self.devices.usual.power_mw

    @cached_property
    def unit_mw(self) -> float:
        """The unit of observed powers and of rewards: all rated power, up to the import limit."""
        return min(float(self.power_mw.sum()), (self.devices.site.import_limit_kw or np.inf) / 1000)

    @cached_property
    def reward_unit(self) -> float:
        """The profit that makes a reward of 1: a step at `unit_mw` and a typical price."""
        wear_cost = float(np.mean(self.devices.usual.store.wear_cost))
        return self.prices.typical(wear_cost) * self.unit_mw * 24 / self.case.steps

    @property
    def can_export(self) -> bool:
        has_pv = self.own_load is not None and self.own_load.can_export
        return has_pv or bool(np.any(self.devices.usual.store.power_min))

    @property
    def has_envelope(self) -> bool:
        """Whether plans keep to an envelope, which they do also where it is only observed."""
        return self.options.limits != "ignore"

    @cached_property
    def correlation(self) -> FloatArray:
        """[variable] The errors' AR(1) view: under the autoregression, the fitted persistence."""
        if self.options.is_autoregressive and self.case.measurements is not None:
            return self.case.measurements.persistence
        return np.full(len(self.case.germ.variables), self.options.correlation, float)

    @cached_property
    def impact(self) -> FloatArray | None:
        """[time] How far each MW of charging lifts the price per MWh, to first order."""
        if self.options.price_impact is not True:
            return None
        return self.market.price_response([self.prices.bus]).ravel()

    @cached_property
    def firm(self) -> FloatArray:
        """[(charge, discharge), time] The firm envelope, as shares of the flexible power."""
        return self.envelopes.firm[..., self._place[0]].reshape(2, -1)

    def envelope(self, times: IntArray, germ: FloatArray) -> FloatArray:
        """[(charge, discharge), ...] In force at times [...] and raw germs [..., variable]."""
        times = np.broadcast_to(times, np.broadcast_shapes(np.shape(times), germ.shape[:-1]))
        germ = np.broadcast_to(germ, (*times.shape, germ.shape[-1]))
        return self.envelopes.in_force(times, germ, self._place)[0][..., 0]

    def outlook(self, first_days: IntArray, days: int) -> tuple[Outlook, IntArray]:
        """What is known ahead in these episodes, and their rows in it."""
        span, rows = self.devices.span_for(first_days, days)
        return kept_by_span(self._outlooks, span, self._outlook), rows

    def _outlook(self, span: Span) -> Outlook:
        tables = self.devices.tables(span)
        rates = self._rates(span)
        series = price_series(self.layout, span, self.prices)
        series |= device_series(self.layout, span, tables, self.unit_mw)
        if self.impact is not None:
            impact = self.impact * self.unit_mw / self.prices.scale
            series["impact"] = Series.by_time(impact, span, is_market=True)
        if self.own_load is not None:
            mean = self.own_load.mean / self.unit_mw
            series["mean_own_load"] = Series.by_time(mean, span, is_market=True)
        if self.has_envelope:
            for name, shares in zip(("firm_charge", "firm_discharge"), self.firm, strict=True):
                series[name] = Series.by_time(shares, span, is_market=False)
        if self.options.has_peak_charge:
            _, _, days_left = _peak_periods(span)
            price = np.asarray(rates.peak_price) * self.unit_mw / self.reward_unit / self.case.steps
            series["peak_price"] = Series.by_episode(price, span)
            series["peak_time_left"] = Series.by_episode(days_left / _LONGEST_MONTH, span)
        firm_store = self._within_firm(tables.store, span) if self.has_envelope else tables.store
        return Outlook(
            span=span,
            layout=self.layout,
            store=tables.store,
            firm_store=firm_store,
            is_enforced=self.options.limits == "enforce",
            initial=tables.initial,
            rates=rates,
            series=(series,),
        )

    def _rates(self, span: Span) -> Rates:
        site = self.devices.site
        tariff = self.options.tariff
        buy, sell = self.prices.own_part + self.prices.market_part
        peak_price: Number = 0.0
        peak_kept: Number = 1.0
        if tariff and tariff.peak_price:
            covered, peak_kept, _ = _peak_periods(span)
            peak_price = tariff.peak_price * covered
        excess_price = site.excess_price
        if excess_price is None:
            excess_price = _EXCESS_OVER_IMPORT * max(self.prices.highest_import(), 0.0)
        rates = Rates(
            hours=24 / self.case.steps,
            buy=span.cut(buy),
            sell=span.cut(sell),
            sell_follows=float(tariff is None or tariff.export_price is None),
            import_limit=NO_LIMIT if site.import_limit_kw is None else site.import_limit_kw / 1000,
            export_limit=NO_LIMIT if site.export_limit_kw is None else site.export_limit_kw / 1000,
            excess_price=excess_price,
            peak_price=peak_price,
            peak_kept=peak_kept,
        )
        return Rates._make(compact(np.atleast_2d(each)[..., None]) for each in rates)

    def _within_firm(self, store: Store, span: Span) -> Store:
        charge, discharge = self.firm[:, span.times, None]
        lowest, highest = within_envelope(store, charge, discharge, self.devices.usual.flexible_mw)
        firm = store._replace(power_min=lowest, power_max=highest)
        energy_min, energy_max = feasible_range(firm, span.length)
        return store._replace(energy_min=energy_min, energy_max=energy_max)

    @property
    def _place(self) -> IntArray:
        return self.envelopes.sites([self.prices.bus])


def kept_by_span(kept: dict[bytes, _Value], span: Span, make: Callable[[Span], _Value]) -> _Value:
    """What `make` gives for a span. The latest few are kept."""
    key = _key(span)
    kept[key] = kept.pop(key) if key in kept else make(span)
    if len(kept) > _MOST_KEPT_SPANS:
        del kept[next(iter(kept))]
    return kept[key]


def _key(span: Span) -> bytes:
    return span.days.to_bytes(4) + span.first_days.tobytes()


def _peak_periods(span: Span) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each [step, row], about the part of a calendar month that the episode covers at that step.

    Returns:
        That part's share of its month; 0 where it begins and else 1; and its days still to come.
    """
    steps = span.case.steps
    month, month_days = months_of(span.case)
    day = span.times // steps
    begins = np.maximum(np.searchsorted(month, month)[day], span.first_days)
    ends = np.minimum(np.searchsorted(month, month, "right")[day], span.first_days + span.days)
    goes_on = (span.times > begins * steps).astype(float)
    return (ends - begins) / month_days[day], goes_on, ends - span.times / steps
