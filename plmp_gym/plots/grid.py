"""Figures in the shape of the grid: a map of one step, and a small fan chart for each bus."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.lines import Line2D
from matplotlib.patches import ConnectionPatch
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.feeder import Feeder
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, DayView, draw_limits, is_constant, value_range
from plmp_gym.plots.style import LegendEntries

_MOST_NUMBERED = 40
_MOST_COLUMNS = 6
_MOST_ROWS = 10
_KEY_BUSES = 10
_CELL_IN = (0.82, 0.77)
"""The least width, and the height, of a small fan with the gap beside and above it."""


def grid_map(market: Market, quantity: str, step: int, *, day: int | None = None) -> Figure:
    """A price or a voltage on the grid at one step: colour is the mean, and size the std.

    Buses stand at the grid's coordinates if all have some, and else in a tree.

    Args:
        market: From `plmp_gym.clear`.
        quantity: "active_price", "reactive_price", "voltage" or "squared_voltage".
        step: Of the day, from 0.
        day: By default the case's `example_day`.

    Returns:
        A figure with the map and its colour bar. Branches whose limit binds are red.

    Examples:
        >>> import plmp_gym
        >>> market = plmp_gym.clear("congestion")
        >>> grid_map(market, "active_price", step=12).axes[1].get_ylabel()
        'Mean price (per MWh)'
    """
    view = DayView.of_buses(market, quantity, day)
    feeder = market.case.feeder
    bands = view.at_step(step, market.buses.tolist())
    positions, paths = _geometry(feeder)
    places = positions[feeder.bus_node]
    figure, (axes,) = style.new_figure(size=(style.COLUMN_IN, 4.0))
    axes.set_axis_off()
    axes.margins(0.08)
    if _has_coordinates(feeder):
        axes.set_aspect("equal", "datalim")
    widest_pt = float(np.clip(90 / np.sqrt(len(places)), 3, 11))
    entries = _draw_buses(axes, view, places, bands, widest_pt)

    axes.add_collection(LineCollection(list(paths[feeder.parent >= 0]), color=style.GREY, lw=0.8))
    binding = market.binding(view.day)
    binds = np.isin(feeder.branch_name, binding.element[binding.step == step].tolist())
    if binds.any():
        lines = LineCollection(list(paths[binds]), color=style.RED, lw=4)
        entries["flow limit binds"] = axes.add_collection(lines)

    slacks = positions[feeder.parent < 0]
    generators = positions[[feeder.node(each.bus) for each in market.case.generators]]
    for name, marker, at in ("slack", "s", slacks), ("generator", "D", generators):
        look: dict[str, Any] = {"marker": marker, "ls": "", "color": style.INK, "mfc": "none"}
        if len(at):
            axes.plot(*at.T, markersize=widest_pt + 2, zorder=4, **look)
            entries[name] = Line2D([], [], **look)
    style.add_title(figure, f"{view.name} on the grid, {view.when(step)}")
    style.add_legend(figure, entries)
    if len(places) <= _MOST_NUMBERED:
        _number_buses(figure, axes, market.buses, places)
    return figure


def _draw_buses(
    axes: Axes, view: DayView, places: FloatArray, bands: Bands, widest_pt: float
) -> LegendEntries:
    """The legend's entries show the least and the greatest standard deviation."""
    mean = bands.mean
    std = bands.std.round(9)
    diameter_pt = widest_pt * np.sqrt(0.15 + 0.85 * std / (std.max() or 1))
    dots = axes.scatter(places[:, 0], places[:, 1], diameter_pt**2, mean, zorder=3)
    dots.set(cmap="viridis", edgecolor=style.INK, linewidth=widest_pt / 30)
    if is_constant(mean):
        dots.set_clim(*value_range(mean))
    label = f"Mean {view.name.lower()} ({view.unit})"
    style.add_colour_bar(axes, dots, label, shrink=0.75, aspect=28, pad=0.02)
    return {
        f"σ = {std[bus]:.3g} {view.unit}": Line2D(
            [], [], linestyle="", marker="o", markersize=diameter_pt[bus], color=style.GREY
        )
        for bus in (std.argmin(), std.argmax())
    }


def _number_buses(figure: Figure, axes: Axes, buses: IntArray, places: FloatArray) -> None:
    """A number that would cover an earlier one is left out."""
    figure.draw_without_rendering()
    taken: list[Bbox] = []
    for bus, place in zip(buses, places, strict=True):
        text = axes.annotate(str(bus), tuple(place), (7.5, 6), textcoords="offset points")
        text.set(fontsize=style.SMALL_PT, color=style.INK, zorder=5, in_layout=False)
        text.set_path_effects([withStroke(linewidth=3, foreground="white")])
        if text.get_window_extent().count_overlaps(taken):
            text.remove()
        else:
            taken.append(text.get_window_extent())


def grid_fans(
    market: Market, quantity: str, *, day: int | None = None, buses: Sequence[int] | None = None
) -> Figure:
    """A price's or a voltage's fan over the day at each bus, laid out as the grid's tree.

    Args:
        market: From `plmp_gym.clear`.
        quantity: "active_price", "reactive_price", "voltage" or "squared_voltage".
        day: By default the case's `example_day`.
        buses: Which to show. By default all, or of a grid too large for that, the substations,
            the places where limits bind, the generators and the extremes of voltage.

    Returns:
        A figure with a panel for each bus, all on the same scales.

    Examples:
        >>> import plmp_gym
        >>> market = plmp_gym.clear("congestion")
        >>> len(grid_fans(market, "active_price", buses=[0, 8, 10]).axes)
        3
    """
    view = DayView.of_buses(market, quantity, day)
    feeder = market.case.feeder
    chosen = _default_buses(view) if buses is None else buses
    bus_at = {feeder.node(bus): bus for bus in reversed(chosen)}
    if not bus_at:
        raise PLMPError("`buses` is empty. Name one or more, or leave it out to have them chosen.")
    parents = _parents_among(feeder, bus_at)
    cells = _tree_layout(parents)
    figure, grid = _grid_of(cells, view.label)
    bands = {node: view.over_the_day(bus) for node, bus in bus_at.items()}
    scale = value_range(np.array([each.bounds for each in bands.values()]), view.limits())
    panels: dict[int, Axes] = {}
    entries: LegendEntries = {}
    for node, (column, row) in cells.items():
        # The panels share their scales, so only the outer ones have ticks.
        is_leftmost = all(cells[earlier][1] != row for earlier in panels)
        panels[node] = axes = figure.add_subplot(grid[row, column])
        style.style_axes(axes)
        style.hour_axis(axes, market.case.day_starts)
        axes.set(xlabel="", xticks=[] if node in parents.values() else [6, 12, 18], ylim=scale)
        axes.spines[:].set(visible=True, color="#bbbbbb", linewidth=0.6)
        axes.set_title(f"bus {bus_at[node]}", size=style.SMALL_PT, loc="left", y=1, pad=2)
        axes.locator_params(axis="y", nbins=3)
        axes.tick_params(left=is_leftmost, labelleft=is_leftmost, pad=1.5)
        entries |= bands[node].draw(axes, view.hours, line_pt=0.8)
        entries |= draw_limits(axes, view.limits())
        if parents[node] >= 0:
            # It runs behind the panels: across from the parent, and then down.
            ends = ((0.9, 0.5), (0.9, 1), panels[parents[node]].transAxes, axes.transAxes)
            line = ConnectionPatch(*ends, connectionstyle="angle,angleA=0,angleB=90", zorder=-1)
            figure.add_artist(line)
            if parents[node] != feeder.parent[node]:
                line.set_linestyle(":")
                entries["buses left out"] = Line2D([], [], color=style.INK, lw=1, ls=":")
    style.add_title(figure, f"{view.name} along the grid, {view.when()}")
    style.add_legend(figure, entries)
    return figure


def _default_buses(view: DayView) -> list[int]:
    market = view.market
    feeder = view.case.feeder
    columns, rows = _shape(_tree_layout(_parents_among(feeder, feeder.bus_node.tolist())))
    if columns <= _MOST_COLUMNS and rows <= _MOST_ROWS:
        return list(market.buses.tolist())
    binding = set(market.binding(view.day).element)
    limited = np.flatnonzero(np.isin(feeder.branch_name, list(binding)))
    voltage = market.coefficients("squared_voltage", view.day)[..., 0]
    tree = np.cumsum(feeder.parent < 0)[feeder.bus_node]
    lowest_first = np.argsort(voltage.min(axis=0), kind="stable")
    lowest_of_tree = lowest_first[np.unique(tree[lowest_first], return_index=True)[1]]
    most_telling_first = [
        *market.buses[feeder.parent[feeder.bus_node] < 0][:2],
        market.case.default_bus,
        *market.buses[[*lowest_of_tree[:2], voltage.max(axis=0).argmax()]],
        *(bus for bus in market.buses if f"bus {bus}" in binding),
        *market.buses[np.isin(feeder.bus_node, [limited, feeder.parent[limited]])],
        *(each.bus for each in market.case.generators),
    ]
    return list(dict.fromkeys(map(int, most_telling_first)))[:_KEY_BUSES]


def _shape(cells: dict[int, tuple[int, int]]) -> tuple[int, int]:
    """How many columns and rows."""
    columns, rows = np.max(list(cells.values()), axis=0) + 1
    return columns, rows


def _grid_of(cells: dict[int, tuple[int, int]], label: str) -> tuple[Figure, GridSpec]:
    """Its margins are fixed, since constrained layout would take seconds over so many axes."""
    columns, rows = _shape(cells)
    width = max(style.COLUMN_IN, 0.8 + columns * _CELL_IN[0])
    height = 1.2 + rows * _CELL_IN[1]
    figure = style.blank_figure((width, height))
    figure.supylabel(label, x=0.05 / width, size=style.FONT_PT)
    figure.supxlabel("Time of day (h)", y=0.5 / height, size=style.FONT_PT)
    figure.subplots_adjust(0.8 / width, 0.9 / height, 1 - 0.1 / width, 1 - 0.55 / height)
    return figure, figure.add_gridspec(rows, columns, wspace=0.15, hspace=0.55)


def _parents_among(feeder: Feeder, nodes: Iterable[int]) -> dict[int, int]:
    """For each of these nodes, in depth-first order, the nearest of them upstream, or else -1."""
    chosen = set(nodes)
    parents = {}
    for node in sorted(chosen):
        parent = int(feeder.parent[node])
        while parent >= 0 and parent not in chosen:
            parent = int(feeder.parent[parent])
        parents[node] = parent
    return parents


def _tree_layout(parents: dict[int, int]) -> dict[int, tuple[int, int]]:
    """Each node's column and row: a first child stands under its parent, the others to the right.

    The nodes come in depth-first order.
    """
    cells: dict[int, tuple[int, int]] = {}
    column = -1
    previous = None
    for node, parent in parents.items():
        column += parent != previous
        row = cells[parent][1] + 1 if parent >= 0 else 0
        cells[node] = (column, row)
        previous = node
    return cells


def _has_coordinates(feeder: Feeder) -> bool:
    return bool(np.isfinite(feeder.coordinates).all() and np.ptp(feeder.coordinates, axis=0).any())


def _geometry(feeder: Feeder) -> tuple[FloatArray, FloatArray]:
    """Each node's position [node, 2], and the path of its branch [node, point, 2]."""
    if not _has_coordinates(feeder):
        cells = _tree_layout(dict(enumerate(feeder.parent.tolist())))
        positions = np.array(list(cells.values())) * [1.0, -1.0]
        # In a tree, a branch runs across and then down, past all other buses.
        turn = np.column_stack([positions[:, 0], positions[feeder.parent, 1]])
        return positions, np.stack([positions[feeder.parent], turn, positions], axis=1)
    positions = np.full((len(feeder), 2), np.nan)
    positions[feeder.bus_node] = feeder.coordinates
    # A point inside a transformer is no bus, so it stands at the bus that feeds it.
    for node in np.flatnonzero(np.isnan(positions[:, 0])):
        positions[node] = positions[feeder.parent[node]]
    return positions, np.stack([positions[feeder.parent], positions], axis=1)
