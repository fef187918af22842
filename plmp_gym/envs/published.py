"""The entries of the observation that are known ahead, tabulated for the episodes of a span."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray, Number
from plmp_gym.devices.tables import DeviceTables
from plmp_gym.envs.layout import BOUND, DEVICE_ENTRIES, NEED_HOURS, TARIFF_SERIES, Layout
from plmp_gym.envs.prices import BusPrices
from plmp_gym.store import Store
from plmp_gym.timeline import Span, as_published

MAGNITUDE_CENTRE = 0.8
"""E|π_Δ| of a normal price whose σ is the price scale."""
MAGNITUDE_SCALE = 0.3
"""The forecasts are many and alike. Unscaled, they drown out the three entries that matter most."""
LIVE_TO_ENTRIES = np.array(
    [
        *np.eye(3, len(DEVICE_ENTRIES)),
        [-(name == "room" or name.startswith("need")) for name in DEVICE_ENTRIES],
    ],
    np.float32,
)
"""[4, entry] What the simulator adds to a device's published entries: the state of charge and the
two powers are the first three, and the stored energy is taken off `room` and each `need`."""


class Series(NamedTuple):
    """A block's values, as they are shown. An episode's step is at `starts[row] + step`."""

    values: FloatArray
    """[place, item]"""
    starts: IntArray
    """[row]"""
    is_market: bool
    """Whether it is known only once it is published."""

    @classmethod
    def by_time(cls, values: FloatArray, span: Span, *, is_market: bool) -> Self:
        """From [time, ...]."""
        return cls(_shown(values, len(values)), span.first_days * span.case.steps, is_market)

    @classmethod
    def by_episode(cls, table: FloatArray, span: Span) -> Self:
        """From [step or 1, row or 1, ...]."""
        by_row = np.broadcast_to(table, (span.length, *table.shape[1:])).swapaxes(0, 1)
        starts = np.arange(len(span.first_days)) % len(by_row) * span.length
        return cls(_shown(by_row, len(by_row) * span.length), starts, is_market=False)


def lay_out(
    layout: Layout, span: Span, series: Mapping[str, Series], steps: IntArray, rows: IntArray
) -> FloatArray:
    """[step, row, feature] Observations with 0 in the live entries, and past the episode's end."""
    observations = np.zeros((len(steps), len(rows), layout.features), np.float32)
    now = steps[:, None]
    for name, (values, starts, is_market) in series.items():
        first = layout.blocks[name].first
        later = now if first is None else now + np.arange(first, layout.ahead)
        is_inside = later < span.length
        if is_market:
            later = as_published(span.case, now, later)
        places = starts[rows, None] + (later * is_inside)[:, None]
        shown = values.take(places, axis=0) * is_inside[:, None, :, None]
        observations[..., layout[name]] = shown.reshape(len(steps), len(rows), -1)

    step_of_day = now
    if "time_left" in layout:
        step_of_day = now % layout.ahead
        days_left = (span.length - now) / layout.ahead
        observations[..., layout["time_left"].start] = days_left.clip(0, 1)
    observations[..., layout["time"].start] = np.linspace(-1, 1, layout.ahead + 1)[step_of_day]
    return observations


def price_series(layout: Layout, span: Span, prices: BusPrices) -> dict[str, Series]:
    """The blocks of the market's prices and of the tariff."""
    market = {}
    if "coefficients" in layout:
        market["coefficients"] = prices.delta / prices.scale
    else:
        magnitude, chance_up = prices.forecast()
        market["magnitude"] = MAGNITUDE_SCALE * (magnitude / prices.scale - MAGNITUDE_CENTRE)
        market["chance_up"] = 2 * chance_up - 1
    own = {name: prices.own_series[name] / prices.scale for name in TARIFF_SERIES if name in layout}
    if prices.day_ahead_scaling is not None:
        centre, unit = prices.day_ahead_scaling
        source = own if "price" in prices.own_series else market
        source["day_ahead"] = (prices.day_ahead - centre) / unit
        if "export_price" in own:
            own["export_price"] = own["export_price"] - centre / unit
    named = market | own
    return {name: Series.by_time(x, span, is_market=name in market) for name, x in named.items()}


def device_series(
    layout: Layout, span: Span, tables: DeviceTables, unit_mw: float
) -> dict[str, Series]:
    """The blocks of one device, or the block of a site's devices."""
    if layout.devices:
        return {"devices": Series.by_episode(_site_entries(span, tables, unit_mw), span)}
    store = tables.store
    shown = tables.schedules | {
        "demand_mw": tables.schedules["demand_mw"] / tables.power_mw,
        "lowest_soc": 2 * store.energy_min / tables.capacity_mwh - 1,
        "highest_soc": 2 * store.energy_max / tables.capacity_mwh - 1,
        "final_soc": 2 * tables.final[None] / tables.capacity_mwh - 1,
        "uncontrolled": store.uncontrolled / tables.power_mw,
    }
    return {name: Series.by_episode(x, span) for name, x in shown.items() if name in layout}


def need_unit_mwh(capacity_mwh: FloatArray, power_mw: FloatArray) -> FloatArray:
    """[device] The unit of a site's `need` and `room`: two hours at rated power, or more."""
    return np.maximum(2 * power_mw, capacity_mwh / 8)


def _site_entries(span: Span, tables: DeviceTables, unit_mw: float) -> FloatArray:
    """[step, row, device, entry] Of an empty device; see `LIVE_TO_ENTRIES`."""
    per_hour = span.case.steps / 24
    shape = np.broadcast_shapes(
        (span.length, 1, len(tables.power_mw)), *map(np.shape, tables.store)
    )
    store = Store._make(np.broadcast_to(each, shape) for each in tables.store)
    unit_mwh = need_unit_mwh(tables.capacity_mwh, tables.power_mw)
    step = np.arange(span.length)
    table = np.zeros((*shape, len(DEVICE_ENTRIES)), np.float32)

    def put(name: str, values: Number) -> None:
        # The stored energy, up to 8 units, is still to be taken off.
        table[..., DEVICE_ENTRIES.index(name)] = np.clip(values, 10 - BOUND, BOUND)

    # What must have been put in by a later step is its floor and all that is drawn until then.
    drawn = np.cumsum(store.drain, axis=0)
    drawn_before = drawn - store.drain
    required = store.energy_min + drawn
    put("room", (store.energy_max + store.drain) / unit_mwh)
    for hours in NEED_HOURS:
        last = np.minimum(step + max(round(hours * per_hour), 1), span.length) - 1
        put(f"need_{hours}h", (required[last] - drawn_before) / unit_mwh)

    away_at = np.where(np.equal(store.power_min, store.power_max), step[:, None, None], span.length)
    next_away = np.minimum.accumulate(away_at[::-1], axis=0)[::-1]
    put("plugged_for", ((next_away - step[:, None, None]) / span.case.steps).clip(max=1))
    put("uncontrolled", store.uncontrolled / tables.power_mw)
    put("size", tables.power_mw / unit_mw)
    put("duration", tables.capacity_mwh / tables.power_mw / 24)
    put("efficiency", tables.schedules["charge_efficiency"])
    return table


def _shown(values: FloatArray, places: int) -> FloatArray:
    shown = np.array(values, np.float32, order="C").reshape(places, -1)
    return shown.clip(-BOUND, BOUND, out=shown)
