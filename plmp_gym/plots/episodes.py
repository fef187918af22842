"""The picture of an episode: the price, the powers against the limit, and each state of charge.

Time runs in *columns*: the steps or, where those would blur, the days or the weeks.
"""

from collections import defaultdict
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from plmp_gym.arrays import FloatArray
from plmp_gym.devices import APPLIANCES
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, value_range
from plmp_gym.plots.episode_view import EpisodeView
from plmp_gym.plots.style import LegendEntries

_MOST_DAYS_BY_STEP = 10
_MOST_DAYS_BY_DAY = 100
_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, "#cc79a7", "#56b4e9", "#882255")
"""As many devices are named. More are coloured by their kind, and share a map of their charge."""
_MOST_LAYERS = 20
"""Of the stack, for each kind of device."""
_OWN_LOAD = "#b3a7d6"
_AWAY = "#dcdcdc"
_CHARGE = LinearSegmentedColormap.from_list(
    "charge", ["#fff3b0", "#5fb3c4", style.NAVY]
).with_extremes(bad=_AWAY)
_MOST_NUMBERED = 3
_FURTHEST_LIMIT = 10
"""In the devices' rated power. One further out would flatten them."""
_STRIP = 0.7
"""The share of a device's row that a full charge fills."""


def episode(env: gym.Env[Any, Any]) -> Figure:
    """An environment's episode so far, as `render` shows it.

    The panels hold the price over its published bands, the devices' powers stacked beside the
    meter and its limits, and each state of charge. Past ten days, they show the mean and range of
    each day, and past a hundred those of each week.

    Args:
        env: A single environment, with or without wrappers, after `reset`.

    Returns:
        A figure with three panels.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("PLMP-ESS-v0")
        >>> _ = env.reset(seed=0), env.step([1.0])
        >>> episode(env).axes[1].get_ylabel()
        'Power (MW)'
    """
    spec = spec_of(env)
    single: Any = env.unwrapped
    if not isinstance(env, gym.Env):
        raise PLMPError("The picture shows one episode. Pass what gym.make returns.")
    simulator = single._under_way("plots.episode")
    return Picture(EpisodeView(spec, simulator.episodes, simulator.history)).figure


class Picture:
    """A figure of an episode, which can be drawn again at a later step."""

    def __init__(self, view: EpisodeView, narrowest_in: float = style.COLUMN_IN) -> None:
        """The title and the legend also fit if the figure is made so narrow."""
        days = view.episode.days
        self._is_coarse = days > _MOST_DAYS_BY_STEP
        column_days, period = (7, "weekly") if days > _MOST_DAYS_BY_DAY else (1, "daily")
        self._column_steps = column_days * view.case.steps if self._is_coarse else 1
        start = dates.date2num(view.case.time(view.times[0]).replace(tzinfo=None))
        length = len(view.times)
        self._edges = start + np.r_[0 : length : self._column_steps, length] / view.case.steps
        self._bands = None if self._is_coarse else view.bands(slice(None))

        self.figure, panels = style.stacked_figure([1.5, 2, 1.5], narrowest_in)
        self._price, self._power, self._charge = panels
        self._price.set_ylabel(f"{view.price_name}\n(per MWh)")
        self._power.set_ylabel(f"Power ({view.power_unit})")
        _date_axis(self._charge, self._edges)
        style.add_title(self.figure, view.title + f": {period} means and ranges" * self._is_coarse)
        style.add_legend(self.figure, self.draw(view))
        self.figure.set_figwidth(style.WIDE_IN)

    @property
    def artists(self) -> list[Artist]:
        """All that `draw` has put into the panels."""
        return [x for axes in self.figure.axes for x in (*axes.collections, *axes.lines)]

    def draw(self, view: EpisodeView) -> LegendEntries:
        for artist in self.artists:
            artist.remove()
        draw_charge = self._draw_map if view.spec.devices > len(_COLOURS) else self._draw_rows
        return self._draw_price(view) | self._draw_power(view) | draw_charge(view)

    def _draw_price(self, view: EpisodeView) -> LegendEntries:
        axes = self._price
        entries: LegendEntries = {}
        shown = [view.price]
        if self._bands is not None:
            bands = Bands(*(values[..., : view.published] for values in self._bands))
            entries = bands.draw(axes, self._edges[: view.published + 1], line_pt=0.8)
            shown.append(bands.bounds)
            if not bands.std.any():
                entries = {"published": entries["mean"]}
            if view.prosumer.can_export and (view.sell != view.buy).any():
                shown.append(view.sell[: view.published])
                entries["export price"] = self._lines(axes, shown[-1], style.GREY, ls="--")
        entries["realised"] = self._trace(axes, view.price[:, None], style.RED)
        axes.set_ylim(_round_range(shown))
        return entries

    def _draw_power(self, view: EpisodeView) -> LegendEntries:
        axes = self._power
        site = view.spec.options.behind_meter
        layers, colours, entries = _layers(view)
        power = np.column_stack([view.power, view.meter - view.power.sum(axis=1)])
        shown = [np.zeros(1), view.meter]
        for one_way in power.clip(min=0), power.clip(max=0):
            _, heights, _ = self._by_column(one_way @ layers)
            tops = heights.cumsum(axis=1)
            self._areas(axes, tops - heights, tops, facecolors=colours)
            shown.append(tops)
        if view.spec.devices > 1 or view.prosumer.own_load or self._is_coarse:
            entries["meter"] = self._trace(axes, view.meter[:, None], style.INK)
        if view.prosumer.has_envelope:
            _, envelope, _ = self._by_column(view.envelope().T)
            entries["envelope"] = self._lines(axes, envelope, style.GREEN, ls="--")
        for sign, limit_kw in (1, site.import_limit_kw), (-1, site.export_limit_kw):
            if limit_kw is not None:
                height = sign * limit_kw / 1000 * view.per_mw
                entries["limit"] = axes.axhline(height, zorder=3, **style.LIMIT_LINE)
                if limit_kw / 1000 < _FURTHEST_LIMIT * view.spec.power_mw.sum():
                    shown.append(np.array(height))
        if view.spec.devices == 1 and not site.has_limits:
            shown += [view.store.power_min * view.per_mw, view.store.power_max * view.per_mw]
            uncontrolled = view.store.uncontrolled * view.per_mw
            if uncontrolled.any() and not self._is_coarse:
                entries["uncontrolled"] = self._lines(axes, uncontrolled, style.INK, ls=":")
        axes.set_ylim(_round_range(shown))
        return entries

    def _draw_rows(self, view: EpisodeView) -> LegendEntries:
        """Each device's state of charge, with its bounds and the times at which it is away."""
        axes = self._charge
        empty = np.arange(view.spec.devices)[::-1]
        axes.set(ylabel="State of\ncharge (%)", ylim=(-0.06, empty[0] + _STRIP + 0.06))
        axes.set_yticks([*empty, *empty + _STRIP], ["0"] * len(empty) + ["100"] * len(empty))
        axes.tick_params(labelleft=view.spec.devices <= _MOST_NUMBERED)
        if self._is_coarse:
            self._trace(axes, empty + _STRIP * view.soc, _COLOURS)
            return {}
        entries: LegendEntries = {}
        if view.away.any():
            tops = empty + _STRIP * view.away
            entries["away"] = self._areas(axes, empty + 0 * tops, tops, facecolors=_AWAY)
        heights = empty + _STRIP * np.vstack([view.initial_soc, view.soc])
        for line, colour in zip(heights.T, _COLOURS, strict=False):
            axes.plot(self._edges[: len(line)], line, color=colour, lw=1.4)
        for bound, usual in zip(view.soc_bounds, (0, 1), strict=True):
            # While a car is away, its bounds only serve the model.
            step, device = np.nonzero((bound != usual) & ~view.away)
            if len(step):
                points = (self._edges[step + 1], empty[device] + _STRIP * bound[step, device])
                (entries["bounds"],) = axes.plot(*points, "_", color=style.RED, ms=4, zorder=3)
        return entries

    def _draw_map(self, view: EpisodeView) -> LegendEntries:
        """The states of charge as colours."""
        axes = self._charge
        devices = view.spec.devices
        key = {"empty": 0.0, "half": 0.5, "full": 1.0}
        _, soc, _ = self._by_column(view.soc)
        if view.away.any() and not self._is_coarse:
            soc = np.where(view.away[: view.step], np.nan, soc)
            key["away"] = np.nan
        if view.step:
            cells = (self._edges[: len(soc) + 1], np.arange(devices + 1) + 0.5)
            axes.pcolormesh(*cells, soc.T, cmap=_CHARGE, vmin=0, vmax=1, rasterized=True)
        axes.set(ylabel="State of charge\nof each device", ylim=(devices + 0.5, 0.5))
        axes.set_yticks([1, devices])
        axes.grid(visible=False)
        return {name: Patch(color=_CHARGE(value)) for name, value in key.items()}

    def _by_column(self, values: FloatArray) -> FloatArray:
        """[step, series] -> [(low, mean, high), column, series]"""
        starts = np.arange(0, len(values), self._column_steps)
        sizes = np.diff(starts, append=len(values))
        low, total, high = (x.reduceat(values, starts) for x in (np.minimum, np.add, np.maximum))
        return np.array([low, total / sizes[:, None], high])

    def _trace(self, axes: Axes, values: FloatArray, colours: Any) -> Artist:
        """Draw [step, series] as each column's mean, over its range. Return the lines."""
        low, mean, high = self._by_column(values)
        if self._is_coarse:
            self._areas(axes, low, high, facecolors=colours, alpha=0.16, zorder=0.9)
        return self._lines(axes, mean, colours, zorder=2.5)

    def _lines(self, axes: Axes, values: FloatArray, colours: Any, **look: Any) -> Artist:
        lines = LineCollection(list(self._stairs(values)), colors=colours, lw=1.0, **look)
        return axes.add_collection(lines, autolim=False)

    def _areas(self, axes: Axes, low: FloatArray, high: FloatArray, **look: Any) -> Artist:
        outlines = np.concatenate([self._stairs(low), self._stairs(high)[:, ::-1]], axis=1)
        return axes.add_collection(PolyCollection(list(outlines), lw=0, **look), autolim=False)

    def _stairs(self, values: FloatArray) -> FloatArray:
        """[column, series] or [column] -> [series, corner, (x, y)]"""
        x = self._edges[: len(values) + 1].repeat(2)[1:-1]
        return np.stack(np.broadcast_arrays(x, np.atleast_2d(values.T).repeat(2, axis=1)), axis=-1)


def _layers(view: EpisodeView) -> tuple[FloatArray, list[Any], LegendEntries]:
    """The stack: which of the devices and the own load each layer sums, its colour, and the key."""
    kinds = {kind: name for name, kind in APPLIANCES.items()}
    devices = view.spec.options.behind_meter.devices
    is_named = len(devices) <= len(_COLOURS)
    groups = defaultdict(list)
    for place, (name, device) in enumerate(devices.items()):
        kind = kinds.get(type(device), "device")
        groups[name if is_named and name else kind].append(place)

    layers: list[Any] = []
    colours = []
    entries: LegendEntries = {}
    for (name, members), colour in zip(groups.items(), _COLOURS, strict=False):
        parts = np.array_split(members, min(len(members), _MOST_LAYERS))
        layers += parts
        # Two shades tell neighbours apart.
        colours += [(colour, 0.5 if number % 2 else 0.8) for number in range(len(parts))]
        entries[name if is_named else f"{len(members)} × {name}"] = Patch(color=(colour, 0.8), lw=0)
    if view.prosumer.own_load:
        layers.append([len(devices)])
        colours.append((_OWN_LOAD, 0.8))
        entries["load less PV"] = Patch(color=colours[-1], lw=0)
    places = np.arange(len(devices) + 1)
    return np.column_stack([np.isin(places, each) for each in layers]) * 1.0, colours, entries


def _date_axis(axes: Axes, edges: FloatArray) -> None:
    locator = dates.AutoDateLocator(minticks=4, maxticks=9, interval_multiples=False)
    by_unit = ["%Y", "%b", "%d %b", *["%H:%M"] * 3]
    at_zero = ["", "%Y", *["%d %b"] * 4]
    formatter = dates.ConciseDateFormatter(locator, None, by_unit, None, at_zero, show_offset=False)
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set_xlim(edges[0], edges[-1])


def _round_range(arrays: list[FloatArray]) -> tuple[float, float]:
    """An axis range that holds them all, and that seldom moves as they grow."""
    values = np.concatenate([each.ravel() for each in arrays]).round(9)
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    return value_range(np.array(MaxNLocator(10).tick_values(low, high)))
