"""The picture of an episode: the price, the powers against the limit, and each state of charge.

Time runs in *columns*: the steps or, where those would blur, the days or the weeks.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from plmp_gym.arrays import FloatArray
from plmp_gym.devices import APPLIANCES
from plmp_gym.envs.simulator import under_way
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, value_range
from plmp_gym.plots.episode_view import EpisodeView

History = Sequence[tuple[Any, ...]]
"""As a simulator keeps it."""

_WIDE_IN = 9.0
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
    simulator = under_way(single._simulator, "plots.episode")
    picture = Picture(EpisodeView(spec, simulator.episodes))
    picture.show(simulator.history)
    return picture.figure


class Picture:
    """A figure that follows an episode.

    Attributes:
        moving: The artists that a step changes.
        backdrop: All else that changes: the number of published steps, and two axes' ranges. They
            follow from the steps so far, and give nothing away.
    """

    def __init__(self, view: EpisodeView, narrowest_in: float = style.COLUMN_IN) -> None:
        """The title and the legend also fit if the figure is made so narrow."""
        self._view = view
        days = view.episode.days
        self._is_coarse = days > _MOST_DAYS_BY_STEP
        column_days, period = (7, "weekly") if days > _MOST_DAYS_BY_DAY else (1, "daily")
        self._column_steps = column_days * view.case.steps if self._is_coarse else 1
        start = dates.date2num(view.case.time(view.times[0]).replace(tzinfo=None))
        length = len(view.times)
        self._edges = start + np.r_[0 : length : self._column_steps, length] / view.case.steps
        self._bands = None if self._is_coarse else view.bands(slice(None))
        self._layers, self._layer_colours, names = _layers(view)
        self._columns: dict[str, FloatArray] = {}
        self._whole_columns = 0
        self._published: style.LegendEntries = {}
        self._entries: style.LegendEntries = {}
        self.moving: list[Artist] = []
        self.backdrop: tuple[Any, ...] = ()

        self.figure, panels = style.new_figure(
            3, 1, (narrowest_in, 5.0), sharex=True, height_ratios=[3, 4, 3]
        )
        self._price, self._power, self._charge = panels
        self._price.set_ylabel(f"{view.price_name}\n(per MWh)")
        self._power.set_ylabel(f"Power ({view.power_unit})")
        _date_axis(self._charge, self._edges)
        self._known_powers, limits = self._draw_limits()
        self._has_map = view.spec.devices > len(_COLOURS)
        charge = self._draw_map_key() if self._has_map else self._draw_strips()
        self.show([])

        style.add_title(self.figure, view.title + f": {period} means and ranges" * self._is_coarse)
        entries = self._published | self._entries | names | limits | charge
        style.add_legend(self.figure, entries)
        self.figure.set_figwidth(_WIDE_IN)
        self.figure.align_ylabels()

    def show(self, history: History) -> None:
        """Move on to the end of this history."""
        view = self._view
        for artist in self.moving:
            artist.remove()
        self.moving = []
        columns = self._summarise(history)
        self._entries["realised"] = self._trace(self._price, columns["price"], [style.RED])
        stacks = [self._stack(columns[way][1]) for way in ("drawn", "fed")]
        if view.spec.devices > 1 or view.prosumer.own_load or self._is_coarse:
            self._entries["meter"] = self._trace(self._power, columns["meter"], [style.INK])
        if view.prosumer.has_envelope:
            _, envelope, _ = self._by_column(view.envelope(len(history)).T)
            lines = self._lines(self._power, envelope, style.GREEN, ls="--")
            self._entries["envelope"] = lines
            self.moving.append(lines)
        self._show_charge(columns["soc"])

        published = 0 if self._is_coarse else view.published(len(history))
        if self.backdrop[:1] != (published,):
            self._known_prices = self._draw_published(published)
        price_range = _round_range([columns["price"], *self._known_prices])
        power_range = _round_range([columns["meter"], *stacks, self._known_powers])
        if self.backdrop != (published, price_range, power_range):
            self.backdrop = (published, price_range, power_range)
            self._price.set_ylim(price_range)
            self._power.set_ylim(power_range)

    def _summarise(self, history: History) -> dict[str, FloatArray]:
        """By name, [(low, mean, high), column so far, series]. Whole columns are kept."""
        done = self._whole_columns
        first = done * self._column_steps
        steps = self._view.played(list(islice(history, first, None)), first)
        own_load = steps.meter - steps.power.sum(axis=1)
        power = np.column_stack([steps.power, own_load])
        series = {
            "price": steps.price[:, None],
            "meter": steps.meter[:, None],
            "drawn": power.clip(min=0) @ self._layers,
            "fed": power.clip(max=0) @ self._layers,
            "soc": steps.soc,
        }
        for name, values in series.items():
            new = self._by_column(values)
            earlier = self._columns.get(name, new)[:, :done]
            self._columns[name] = np.concatenate([earlier, new], axis=1)
        self._whole_columns = len(history) // self._column_steps
        return self._columns

    def _by_column(self, values: FloatArray) -> FloatArray:
        """[step, series] -> [(low, mean, high), column, series]"""
        starts = np.arange(0, len(values), self._column_steps)
        sizes = np.diff(starts, append=len(values))
        low, total, high = (x.reduceat(values, starts) for x in (np.minimum, np.add, np.maximum))
        return np.array([low, total / sizes[:, None], high])

    def _draw_published(self, steps: int) -> list[FloatArray]:
        """Draw the prices of so many steps, and return them."""
        if self._bands is None:
            return []
        for artist in self._published.values():
            artist.remove()
        bands = Bands(*(values[..., :steps] for values in vars(self._bands).values()))
        if bands.std.any():
            self._published = bands.draw(self._price, self._edges[: steps + 1], line_pt=0.8)
        else:
            self._published = {"published": self._lines(self._price, bands.mean, style.NAVY)}
        sell = self._view.sell[:steps]
        if not self._view.can_export or np.array_equal(self._view.sell, self._view.buy):
            return [bands.bounds]
        self._published["export price"] = self._lines(self._price, sell, style.GREY, ls="--")
        return [bands.bounds, sell]

    def _draw_limits(self) -> tuple[FloatArray, style.LegendEntries]:
        """Draw what is known ahead of the powers. Return what their axis must hold."""
        view = self._view
        entries: style.LegendEntries = {}
        known_mw = [0.0]
        for sign, limit_kw in (1, view.site.import_limit_kw), (-1, view.site.export_limit_kw):
            if limit_kw is not None:
                limit_mw = sign * limit_kw / 1000
                height = limit_mw * view.per_mw
                entries["limit"] = self._power.axhline(height, zorder=3, **style.LIMIT_LINE)
                if abs(limit_mw) < _FURTHEST_LIMIT * view.spec.power_mw.sum():
                    known_mw.append(limit_mw)
        if view.spec.devices == 1 and not view.site.has_limits:
            known_mw += [view.store.power_min.min(), view.store.power_max.max()]
            uncontrolled = view.store.uncontrolled * view.per_mw
            if uncontrolled.any() and not self._is_coarse:
                entries["uncontrolled"] = self._lines(self._power, uncontrolled, style.INK, ls=":")
        return np.array(known_mw) * view.per_mw, entries

    def _draw_strips(self) -> style.LegendEntries:
        """A row for each device, with its bounds and the times at which it is away."""
        view = self._view
        axes = self._charge
        empty = self._in_rows(np.zeros(view.spec.devices))
        full = self._in_rows(np.ones(view.spec.devices))
        axes.set(ylabel="State of\ncharge (%)", ylim=(-0.06, full[0] + 0.06))
        axes.set_yticks([*empty, *full], ["0"] * len(empty) + ["100"] * len(full))
        axes.tick_params(labelleft=view.spec.devices <= _MOST_NUMBERED)
        entries: style.LegendEntries = {}
        if self._is_coarse:
            return entries
        if view.away.any():
            shade = self._areas(axes, self._in_rows(0 * view.away), self._in_rows(view.away))
            shade.set(facecolor=_AWAY, zorder=0)
            entries["away"] = shade
        for bound, usual in zip(view.soc_bounds, (0, 1), strict=True):
            # While a car is away, its bounds only serve the model.
            step, device = np.nonzero((bound != usual) & ~view.away)
            if len(step):
                points = (self._edges[step + 1], self._in_rows(bound)[step, device])
                (entries["bounds"],) = axes.plot(*points, "_", color=style.RED, ms=4, zorder=3)
        return entries

    def _draw_map_key(self) -> style.LegendEntries:
        devices = self._view.spec.devices
        self._charge.set(ylabel="State of charge\nof each device", ylim=(devices + 0.5, 0.5))
        self._charge.set_yticks([1, devices])
        self._charge.grid(visible=False)
        key = {"empty": 0.0, "half": 0.5, "full": 1.0}
        entries: style.LegendEntries = {name: Patch(color=_CHARGE(key[name])) for name in key}
        if self._view.away.any() and not self._is_coarse:
            entries["away"] = Patch(color=_AWAY)
        return entries

    def _show_charge(self, soc: FloatArray) -> None:
        view = self._view
        columns = soc.shape[1]
        if self._has_map:
            shown = soc[1] if self._is_coarse else np.ma.array(soc[1], mask=view.away[:columns])
            if columns:
                extent = (self._edges[0], self._edges[columns], view.spec.devices + 0.5, 0.5)
                image = self._charge.imshow(shown.T, _CHARGE, aspect="auto", extent=extent)
                image.set(clim=(0, 1), interpolation="nearest")
                self.moving.append(image)
        elif self._is_coarse:
            self._trace(self._charge, self._in_rows(soc), _COLOURS)
        else:
            heights = self._in_rows(np.vstack([view.initial_soc, soc[1]]))
            paths = [np.column_stack([self._edges[: columns + 1], each]) for each in heights.T]
            lines = LineCollection(paths, colors=_COLOURS, lw=1.4)
            self.moving.append(self._charge.add_collection(lines, autolim=False))

    def _in_rows(self, soc: Any) -> FloatArray:
        """[..., device] The heights on the axis, with the first device's row at the top."""
        return np.arange(self._view.spec.devices)[::-1] + _STRIP * soc

    def _stack(self, layers: FloatArray) -> FloatArray:
        """Draw powers [column, layer] of one sign, and return the top of each."""
        tops = layers.cumsum(axis=1)
        areas = self._areas(self._power, tops - layers, tops)
        areas.set_facecolor(self._layer_colours)
        self.moving.append(areas)
        return tops

    def _trace(self, axes: Axes, summary: FloatArray, colours: Sequence[str]) -> Artist:
        """Draw each series' mean, over its range. Return the lines."""
        low, mean, high = summary
        if self._is_coarse:
            ranges = self._areas(axes, low, high)
            ranges.set(facecolor=colours, alpha=0.16, zorder=0.9)
            self.moving.append(ranges)
        self.moving.append(self._lines(axes, mean, colours, zorder=2.5))
        return self.moving[-1]

    def _lines(self, axes: Axes, values: FloatArray, colours: Any, **look: Any) -> Artist:
        lines = LineCollection(list(self._stairs(values)), colors=colours, lw=1.0, **look)
        return axes.add_collection(lines, autolim=False)

    def _areas(self, axes: Axes, low: FloatArray, high: FloatArray) -> Collection:
        outlines = np.concatenate([self._stairs(low), self._stairs(high)[:, ::-1]], axis=1)
        return axes.add_collection(PolyCollection(list(outlines), lw=0), autolim=False)

    def _stairs(self, values: FloatArray) -> FloatArray:
        """[column, series] or [column] -> [series, corner, (x, y)]"""
        x = self._edges[: len(values) + 1].repeat(2)[1:-1]
        return np.stack(np.broadcast_arrays(x, np.atleast_2d(values.T).repeat(2, axis=1)), axis=-1)


def _layers(view: EpisodeView) -> tuple[FloatArray, list[Any], style.LegendEntries]:
    """The stack: which of the devices and the own load each layer sums, its colour, and the key."""
    kinds = {kind: name for name, kind in APPLIANCES.items()}
    devices = view.site.devices
    is_named = len(devices) <= len(_COLOURS)
    groups = defaultdict(list)
    for place, (name, device) in enumerate(devices.items()):
        kind = kinds.get(type(device), "device" if view.is_billed else "battery")
        groups[name if is_named and name else kind].append(place)

    layers: list[Any] = []
    colours = []
    entries: style.LegendEntries = {}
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
