"""One quantity's distribution: over the day, over the buses, or as a histogram of samples."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import DayView, Element, draw_limits, held, is_constant, value_range
from plmp_gym.plots.style import LegendEntries

_BUSES_IN_A_COLUMN = 30
_LETTERS_IN_A_COLUMN = 45
_MOST_LABELS = 20
_MOST_BINS = 40
_USUAL = {"without": ("without prosumers", style.GREY), "with": ("with prosumers", style.BLUE)}


def fan(
    market: Market,
    quantity: str,
    at: Element | None = None,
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

    Returns:
        A figure with one panel, or two with `storage_mw`.

    Examples:
        >>> import plmp_gym
        >>> market = plmp_gym.clear("congestion")
        >>> figure = fan(market, "active_flow", "line 8-9")
        >>> figure.axes[0].get_ylabel()
        'Active flow (MW)'
    """
    view = DayView(market, quantity, day)
    element = _default_element(view) if at is None else at
    bands = view.over_the_day(element)
    limits = view.limits(element)
    heights_in = [2.7] if storage_mw is None else [2.5, 1.1]
    figure, (axes, *below) = style.stacked_figure(heights_in)
    entries = bands.draw(axes, view.hours)
    axes.set(ylabel=view.label, ylim=value_range(bands.bounds, limits))
    entries |= draw_limits(axes, limits)
    if (binds := view.binds(element)).any():
        along_axis = axes.get_xaxis_transform()
        entries["binds"] = axes.fill_between(view.hours, 0.025 * held(binds), step="post")
        entries["binds"].set(color=style.RED, linewidth=0, transform=along_axis)
    if storage_mw is not None:
        entries |= _draw_envelope(below[0], view, storage_mw)
    style.hour_axis(figure.axes[-1], market.case.day_starts)
    place = element if isinstance(element, str) else f"bus {element}"
    style.add_title(figure, f"{place[0].upper()}{place[1:]}, {view.when()}")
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

    Returns:
        A figure with the same bands as `fan`'s, and the buses along its axis.

    Examples:
        >>> import plmp_gym
        >>> market = plmp_gym.clear("congestion")
        >>> by_bus(market, "voltage", step=12).axes[0].get_ylabel()
        'Voltage (p.u.)'
    """
    view = DayView.of_buses(market, quantity, day)
    along_feeders = market.buses[np.argsort(market.case.feeder.bus_node, kind="stable")]
    shown = along_feeders.tolist() if buses is None else list(buses)
    if not shown:
        raise PLMPError("`buses` is empty. Name one or more, or leave it out to show them all.")
    bands = view.at_step(step, shown)
    limits = view.limits()
    width_in = style.COLUMN_IN if len(shown) <= _BUSES_IN_A_COLUMN else style.WIDE_IN
    figure, (axes,) = style.new_figure(size=(width_in, 2.8))
    edges = np.arange(len(shown) + 1) - 0.5
    entries = bands.draw(axes, edges)
    axes.set(xlim=edges[[0, -1]], ylim=value_range(bands.bounds, limits), ylabel=view.label)
    axes.set_xlabel("Bus, in order along the feeders" if buses is None else "Bus")
    entries |= draw_limits(axes, limits)
    ticks = range(0, len(shown), math.ceil(len(shown) / _MOST_LABELS))
    labels = [str(shown[place]) for place in ticks]
    is_crowded = len(labels) * (max(map(len, labels)) + 1) > _LETTERS_IN_A_COLUMN
    axes.set_xticks(ticks, labels, rotation=90 * is_crowded)
    style.add_title(figure, f"{view.name} by bus, {view.when(step)}")
    style.add_legend(figure, entries, style.COLUMN_IN)
    return figure


def _default_element(view: DayView) -> Element:
    case = view.case
    elements = view.elements
    if case.default_bus in elements:
        return case.default_bus
    if len(elements) == 1:
        return elements[0]
    if not elements:
        raise PLMPError(
            f"Nothing in case {case.name!r} has `{view.quantity}`. Choose another quantity."
        )
    raise PLMPError(f"Say where to show `{view.quantity}`: `at` one of {shortlist(elements)}.")


def _draw_envelope(axes: Axes, view: DayView, storage_mw: Mapping[int, float]) -> LegendEntries:
    if not isinstance(storage_mw, Mapping):
        raise PLMPError(f"storage_mw is {storage_mw!r}. Give rated powers by bus, as {{10: 0.25}}.")
    envelope = view.market.envelope(list(storage_mw), list(storage_mw.values()))
    low, high = (held(end) for end in envelope[view.day].sum(axis=1).T)
    rated_mw = 1.2 * sum(storage_mw.values())
    axes.set(ylabel="Charging\n(MW)", ylim=(-rated_mw, rated_mw))
    band = axes.fill_between(view.hours, low, high, step="post")
    band.set(facecolor=(style.GREEN, 0.25), edgecolor=style.GREEN)
    return {"firm envelope": band}


def voltage_histogram(
    voltage_pu: Mapping[str, ArrayLike], limits_pu: Sequence[float] = (), *, title: str = ""
) -> Figure:
    """Histograms of sampled voltages, on the same bins.

    Args:
        voltage_pu: [sample] for each name, such as a validation's `watched_voltage_pu`, which has
            "without" and "with" prosumers. NaN, for a power flow with no solution, is left out.
        limits_pu: Drawn where they are near the samples.
        title: Such as the bus and the time.

    Returns:
        A figure with each name's share of samples in each bin.

    Examples:
        >>> samples = np.random.default_rng(0).normal(1.04, 0.005, 1000)
        >>> voltage_histogram({"with": samples}, (0.95, 1.05)).axes[0].get_xlabel()
        'AC voltage (p.u.)'
    """
    samples = {name: np.asarray(values, float).ravel() for name, values in voltage_pu.items()}
    pooled = np.concatenate([[], *(each[np.isfinite(each)] for each in samples.values())])
    if not len(pooled):
        raise PLMPError('There is no finite voltage to show. Give some, as {"name": samples}.')
    span = value_range(pooled) if is_constant(pooled) else (pooled.min(), pooled.max())
    bins = min(_MOST_BINS, math.ceil(math.sqrt(len(pooled) / len(samples))))
    edges = np.linspace(span[0], span[1], bins + 1)
    colours = style.policy_colours(samples)
    figure, (axes,) = style.new_figure(size=(style.COLUMN_IN, 2.7))
    entries: LegendEntries = {}
    for name, values in samples.items():
        label, colour = _USUAL.get(name, (name, colours[name]))
        share = 100 * np.histogram(values, edges)[0] / max(len(values), 1)
        entries[label] = axes.stairs(
            share, edges, fill=True, facecolor=to_rgba(colour, 0.25), edgecolor=colour, lw=1.1
        )
    low, high = value_range(edges, limits_pu)
    for limit in limits_pu:
        if low <= limit <= high:
            entries["limit"] = axes.axvline(limit, **style.LIMIT_LINE)
    axes.set(xlim=(low, high), xlabel="AC voltage (p.u.)", ylabel="Share of samples (%)")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if title:
        style.add_title(figure, title)
    style.add_legend(figure, entries)
    return figure
