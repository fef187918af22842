"""One quantity's distribution: at one element over the day, or at one step over the buses."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Locator

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import draw_limits, held, value_range
from plmp_gym.plots.reading import Reading
from plmp_gym.plots.tree import buses_along_feeders

_WIDE_IN = 9.0
_BUSES_IN_A_COLUMN, _LETTERS_IN_A_COLUMN = 30, 45
_LABEL_IN = 0.16
"""The room that a bus's number takes along the axis when it is turned upright."""


def fan(
    market: Market,
    quantity: str,
    at: Any = None,
    *,
    day: int | None = None,
    storage_mw: Mapping[int, float] | None = None,
) -> Figure:
    """A quantity's mean and central 50%, 90% and 99% bands over a day, with its limits.

    Args:
        market: From `plmp_gym.clear`.
        quantity: Any that `Market` names, such as "active_price", "voltage" or "active_flow".
        at: One of `market.elements(quantity)`. It may be left out if there is only one, and a bus
            is by default the case's `default_bus`.
        day: By default the case's `example_day`.
        storage_mw: The rated power of storage at some buses, as `{10: 0.25}`. A second panel then
            shows its firm envelope, summed over the buses.
    """
    reading = Reading.of(market, quantity, day)
    element = _default_element(reading) if at is None else at
    bands, limits = reading.over_the_day(element), reading.limits(element)
    heights_in = [2.7] if storage_mw is None else [2.5, 1.1]
    figure, (axes, *below) = style.new_figure(
        len(heights_in),
        1,
        (style.COLUMN_IN, sum(heights_in)),
        sharex=True,
        height_ratios=heights_in,
    )
    entries = bands.draw(axes, reading.hours)
    axes.set(ylabel=reading.label, ylim=value_range(bands.bounds, limits))
    entries |= draw_limits(axes, limits)
    entries |= _mark_binding(axes, reading, element)
    if storage_mw is not None:
        entries |= _draw_envelope(below[0], reading, storage_mw)
        figure.align_ylabels()
    style.hour_axis(figure.axes[-1], market.case.day_starts)
    place = element if isinstance(element, str) else f"bus {element}"
    style.add_title(figure, f"{place[0].upper()}{place[1:]}, {reading.when()}")
    style.add_legend(figure, entries)
    return figure


def by_bus(
    market: Market,
    quantity: str,
    step: int,
    *,
    day: int | None = None,
    buses: Sequence[int] | None = None,
) -> Figure:
    """A price's or a voltage's distribution at every bus, at one step.

    Args:
        market: From `plmp_gym.clear`.
        quantity: "active_price", "reactive_price", "voltage" or "squared_voltage".
        step: Of the day, from 0.
        day: By default the case's `example_day`.
        buses: Which to show, in this order. By default all, each followed by those behind it.
    """
    reading = Reading.of_buses(market, quantity, day)
    shown = buses_along_feeders(market.case.feeder) if buses is None else list(buses)
    if not shown:
        raise PLMPError("`buses` is empty. Name one or more, or leave it out to show them all.")
    bands, limits = reading.at_step(step, shown), reading.limits()
    width_in = style.COLUMN_IN if len(shown) <= _BUSES_IN_A_COLUMN else _WIDE_IN
    figure, (axes,) = style.new_figure(size=(width_in, 2.8))
    edges = np.arange(len(shown) + 1) - 0.5
    entries = bands.draw(axes, edges)
    axes.set(xlim=edges[[0, -1]], ylim=value_range(bands.bounds, limits), ylabel=reading.label)
    axes.set_xlabel("Bus, in order along the feeders" if buses is None else "Bus")
    entries |= draw_limits(axes, limits) | _mark_generators(axes, market, shown)
    _label_buses(axes, shown)
    style.add_title(figure, f"{reading.name} by bus, {reading.when(step)}")
    style.add_legend(figure, entries, style.COLUMN_IN)
    return figure


def _default_element(reading: Reading) -> Any:
    case, elements = reading.market.case, reading.market.elements(reading.quantity)
    if case.default_bus in elements:
        return case.default_bus
    if len(elements) == 1:
        return elements[0]
    if not elements:
        raise PLMPError(
            f"Nothing in case {case.name!r} has `{reading.quantity}`. Choose another quantity."
        )
    raise PLMPError(f"Say where to show `{reading.quantity}`: `at` one of {shortlist(elements)}.")


def _mark_binding(axes: Axes, reading: Reading, element: Any) -> dict[str, Any]:
    """A bar along the time axis."""
    binds = reading.binds(element)
    if not binds.any():
        return {}
    bar = axes.fill_between(
        reading.hours, 0.025 * held(binds), step="post", transform=axes.get_xaxis_transform()
    )
    bar.set(color=style.RED, linewidth=0)
    return {"binds": bar}


def _draw_envelope(axes: Axes, reading: Reading, storage_mw: Mapping[int, float]) -> dict[str, Any]:
    if not isinstance(storage_mw, Mapping):
        raise PLMPError(f"storage_mw is {storage_mw!r}. Give rated powers by bus, as {{10: 0.25}}.")
    envelope = reading.market.envelope(list(storage_mw), list(storage_mw.values()))
    low, high = (held(end) for end in envelope[reading.day].sum(axis=1).T)
    rated_mw = 1.2 * sum(storage_mw.values())
    axes.set(ylabel="Charging\n(MW)", ylim=(-rated_mw, rated_mw))
    band = axes.fill_between(reading.hours, low, high, step="post")
    band.set(facecolor=(style.GREEN, 0.25), edgecolor=style.GREEN)
    return {"firm envelope": band}


def _mark_generators(axes: Axes, market: Market, buses: list[int]) -> dict[str, Any]:
    places = [buses.index(each.bus) for each in market.case.generators if each.bus in buses]
    if not places:
        return {}
    along_axis = axes.get_xaxis_transform()
    (marks,) = axes.plot(places, [0.03] * len(places), "^", color=style.INK, transform=along_axis)
    label = f"generator at bus {buses[places[0]]}" if len(places) == 1 else "generators"
    return {label: marks}


def _label_buses(axes: Axes, buses: list[int]) -> None:
    labels = [str(bus) for bus in buses]
    axes.xaxis.set_major_locator(_AsManyAsFit(axes, len(buses)))
    axes.xaxis.set_major_formatter(lambda place, _: labels[round(place) % len(labels)])
    if len(labels) * (max(map(len, labels)) + 1) > _LETTERS_IN_A_COLUMN:
        axes.tick_params("x", rotation=90)


class _AsManyAsFit(Locator):
    """Ticks at every n-th bus, for the width that the axes have when they are drawn."""

    def __init__(self, axes: Axes, count: int) -> None:
        self.axes, self.count = axes, count

    def __call__(self) -> Sequence[float]:
        width_in = self.axes.bbox.width / self.axes.figure.dpi
        return range(0, self.count, math.ceil(self.count * _LABEL_IN / width_in))
