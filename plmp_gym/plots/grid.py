"""Figures in the shape of the grid: a map of one step, and a small fan chart for each bus."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from plmp_gym.arrays import FloatArray
from plmp_gym.case.feeder import Feeder
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, DayView, draw_limits, is_constant, value_range
from plmp_gym.plots.style import LegendEntries

_MOST_NUMBERED = 40
_CORNERS = (1, 1), (-1, 1), (1, -1), (-1, -1)
_MOST_COLUMNS = 6
_MOST_ROWS = 10
_KEY_BUSES = 10
# In inches. Constrained layout would take seconds over so many axes.
_LEFT = 0.8
_RIGHT = 0.1
_TOP = 0.55
_BOTTOM = 0.9
_GAP_X = 0.12
_GAP_Y = 0.27
_HEIGHT = 0.5
_LEAST_WIDTH = 0.7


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
    positions = node_positions(feeder)
    figure, (axes,) = style.new_figure(size=(style.COLUMN_IN, 4.0))
    axes.set_axis_off()
    axes.margins(0.08)
    if has_coordinates(feeder):
        axes.set_aspect("equal", "datalim")
    widest_pt = float(np.clip(90 / np.sqrt(len(market.buses)), 3, 11))
    entries = _draw_buses(axes, view, positions[feeder.bus_node], bands, widest_pt)
    entries |= _draw_branches(axes, view, step, positions)
    entries |= _mark_sources(axes, market, positions, widest_pt)
    style.add_title(figure, f"{view.name} on the grid, {view.when(step)}")
    style.add_legend(figure, entries)
    if len(market.buses) <= _MOST_NUMBERED:
        _number_buses(figure, axes, feeder, positions, widest_pt)
    return figure


def _draw_buses(
    axes: Axes, view: DayView, places: FloatArray, bands: Bands, widest_pt: float
) -> LegendEntries:
    """The legend's entries show the least and the greatest standard deviation."""
    mean = bands.mean
    std = bands.std.round(9)
    diameter_pt = widest_pt * np.sqrt(0.15 + 0.85 * std / (std.max() or 1))
    lowest, highest = value_range(mean) if is_constant(mean) else (mean.min(), mean.max())
    norm = Normalize(lowest, highest)
    dots = axes.scatter(places[:, 0], places[:, 1], diameter_pt**2, mean, norm=norm, zorder=3)
    dots.set(cmap="viridis", edgecolor=style.INK, linewidth=widest_pt / 30)
    bar = axes.figure.colorbar(dots, ax=axes, shrink=0.75, aspect=28, pad=0.02)
    bar.set_label(f"Mean {view.name.lower()} ({view.unit})", fontsize=style.FONT_PT)
    bar.ax.tick_params(labelsize=style.SMALL_PT, length=2.5)
    bar.ax.locator_params(axis="y", nbins=6)
    bar.ax.ticklabel_format(useOffset=False)
    return {
        f"σ = {std[bus]:.3g} {view.unit}": Line2D(
            [], [], linestyle="", marker="o", markersize=diameter_pt[bus], color=style.GREY
        )
        for bus in (std.argmin(), std.argmax())
    }


def _branch_paths(feeder: Feeder, positions: FloatArray) -> FloatArray:
    """[node, 3 points, 2] In a tree, a branch runs across and then down, past all other buses."""
    start = positions[feeder.parent]
    turn = start if has_coordinates(feeder) else np.column_stack([positions[:, 0], start[:, 1]])
    return np.stack([start, turn, positions], axis=1)


def _draw_branches(axes: Axes, view: DayView, step: int, positions: FloatArray) -> LegendEntries:
    feeder = view.market.case.feeder
    binding = view.market.binding(view.day)
    paths = _branch_paths(feeder, positions)
    axes.add_collection(LineCollection(list(paths[feeder.parent >= 0]), color=style.GREY, lw=0.8))
    binds = np.isin(feeder.branch_name, binding.element[binding.step == step].tolist())
    if not binds.any():
        return {}
    lines = LineCollection(list(paths[binds]), color=style.RED, lw=4)
    return {"flow limit binds": axes.add_collection(lines)}


def _mark_sources(
    axes: Axes, market: Market, positions: FloatArray, widest_pt: float
) -> LegendEntries:
    feeder = market.case.feeder
    size = widest_pt + 2
    generators = [feeder.node(each.bus) for each in market.case.generators]
    marks = {
        "slack": ("s", positions[feeder.parent < 0]),
        "generator": ("D", positions[generators]),
    }
    look: dict[str, Any] = {"ls": "", "color": style.INK, "mfc": "none", "mew": 0.9, "zorder": 4}
    entries: LegendEntries = {}
    for name, (marker, places) in marks.items():
        if len(places):
            axes.plot(places[:, 0], places[:, 1], marker=marker, markersize=size, **look)
            entries[name] = Line2D([], [], marker=marker, markersize=6, **look)
    return entries


def _number_buses(
    figure: Figure, axes: Axes, feeder: Feeder, positions: FloatArray, widest_pt: float
) -> None:
    """Each number takes a corner that no branch crosses, and is left out if others cover all."""
    figure.draw_without_rendering()
    paths = _branch_paths(feeder, positions)[feeder.parent >= 0]
    branches = [Path(axes.transData.transform(path)) for path in paths]
    taken: list[Bbox] = []
    for bus, place in zip(feeder.buses, positions[feeder.bus_node], strict=True):
        texts = [_number(axes, bus, place, corner, widest_pt / 2 + 2.5) for corner in _CORNERS]
        boxes = {text: text.get_window_extent().padded(1) for text in texts}
        free = [text for text in texts if not boxes[text].count_overlaps(taken)]
        is_crossed = {
            text: any(branch.intersects_bbox(boxes[text], filled=False) for branch in branches)
            for text in free
        }
        kept = min(free, key=is_crossed.__getitem__, default=None)
        for text in texts:
            if text is kept:
                taken.append(boxes[text])
            else:
                text.remove()


def _number(
    axes: Axes, bus: int, place: FloatArray, corner: tuple[int, int], gap_pt: float
) -> Text:
    right, up = corner
    offset = right * gap_pt, up * (gap_pt - 3.5)
    text = axes.annotate(str(bus), tuple(place), offset, textcoords="offset points")
    text.set(ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top")
    text.set(fontsize=style.SMALL_PT, color=style.INK, zorder=5, in_layout=False)
    return text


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
    parents = parents_among(feeder, bus_at)
    cells = tree_layout(parents)
    figure, panels = _panels(cells)
    bands = {node: view.over_the_day(bus) for node, bus in bus_at.items()}
    scale = value_range(np.array([each.bounds for each in bands.values()]), view.limits())
    leftmost = {row: node for node, (_, row) in reversed(cells.items())}.values()
    entries: LegendEntries = {}
    for node, axes in panels.items():
        axes.set(xlim=(0, 24), ylim=scale)
        entries |= bands[node].draw(axes, view.hours, line_pt=0.8)
        entries |= draw_limits(axes, view.limits())
        _label_panel(axes, bus_at[node], is_leftmost=node in leftmost)
        is_leaf = node not in parents.values()
        style.hour_ticks(axes, [6, 12, 18] if is_leaf else [], view.market.case.day_starts)
    for node, parent in parents.items():
        if parent >= 0:
            is_direct = parent == feeder.parent[node]
            entries |= _join(figure, panels[parent], panels[node], is_direct=is_direct)
    _label_figure(figure, view)
    style.add_legend(figure, entries)
    return figure


def _default_buses(view: DayView) -> list[int]:
    market = view.market
    feeder = view.market.case.feeder
    columns, rows = _shape(tree_layout(parents_among(feeder, feeder.bus_node.tolist())))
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


def _panels(cells: dict[int, tuple[int, int]]) -> tuple[Figure, dict[int, Axes]]:
    columns, rows = _shape(cells)
    margins = _LEFT + _RIGHT + (columns - 1) * _GAP_X
    width = max(_LEAST_WIDTH, (style.COLUMN_IN - margins) / columns)
    figure_width = margins + columns * width
    figure_height = _TOP + _BOTTOM + rows * (_HEIGHT + _GAP_Y) - _GAP_Y
    figure = style.blank_figure((figure_width, figure_height))
    panels = {}
    for node, (column, row) in cells.items():
        left = _LEFT + column * (width + _GAP_X)
        bottom = _BOTTOM + (rows - 1 - row) * (_HEIGHT + _GAP_Y)
        box = np.divide([left, bottom, width, _HEIGHT], [figure_width, figure_height] * 2)
        panels[node] = figure.add_axes(tuple(box))
        style.style_axes(panels[node])
    return figure, panels


def _label_panel(axes: Axes, bus: int, *, is_leftmost: bool) -> None:
    """The panels share their scales, so only the outer ones have ticks."""
    axes.spines[:].set(visible=True, color="#bbbbbb", linewidth=0.6)
    axes.set_title(f"bus {bus}", fontsize=style.SMALL_PT, color=style.INK, loc="left", y=1, pad=2)
    axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
    axes.tick_params(left=is_leftmost, labelleft=is_leftmost, pad=1.5)


def _join(figure: Figure, parent: Axes, child: Axes, *, is_direct: bool) -> LegendEntries:
    """A line down from the parent, across and down to the child, clear of both their titles."""
    above = parent.get_position()
    below = child.get_position()
    start, end = (box.x0 + 0.9 * box.width for box in (above, below))
    turn = 0.75 * above.y0 + 0.25 * below.y1
    line = Line2D([start, start, end, end], [above.y0, turn, turn, below.y1])
    line.set(color=style.INK, linewidth=1.1, linestyle="-" if is_direct else ":")
    figure.add_artist(line)
    return {} if is_direct else {"buses left out": line}


def _label_figure(figure: Figure, view: DayView) -> None:
    width, height = figure.get_size_inches()
    look: dict[str, Any] = {"fontsize": style.FONT_PT, "color": style.INK}
    middle = (_BOTTOM + height - _TOP) / 2 / height
    figure.supylabel(view.label, x=0.05 / width, y=middle, **look)
    figure.supxlabel("Time of day (h)", y=(_BOTTOM - 0.4) / height, **look)
    style.add_title(figure, f"{view.name} along the grid, {view.when()}")


def buses_along_feeders(feeder: Feeder) -> list[int]:
    """All buses, each followed by those behind it."""
    return list(feeder.buses[np.argsort(feeder.bus_node, kind="stable")].tolist())


def parents_among(feeder: Feeder, nodes: Iterable[int]) -> dict[int, int]:
    """For each of these nodes, in depth-first order, the nearest of them upstream, or else -1."""
    chosen = set(nodes)
    parents = {}
    for node in sorted(chosen):
        parent = int(feeder.parent[node])
        while parent >= 0 and parent not in chosen:
            parent = int(feeder.parent[parent])
        parents[node] = parent
    return parents


def tree_layout(parents: dict[int, int]) -> dict[int, tuple[int, int]]:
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


def has_coordinates(feeder: Feeder) -> bool:
    return bool(np.isfinite(feeder.coordinates).all() and np.ptp(feeder.coordinates, axis=0).any())


def node_positions(feeder: Feeder) -> FloatArray:
    """[node, 2] The grid's own coordinates if every bus has them, and else a tree's layout."""
    if not has_coordinates(feeder):
        cells = tree_layout(dict(enumerate(feeder.parent.tolist())))
        return np.array(list(cells.values())) * [1.0, -1.0]
    positions = np.full((len(feeder), 2), np.nan)
    positions[feeder.bus_node] = feeder.coordinates
    # A point inside a transformer is no bus, so it stands at the bus that feeds it.
    for node in np.flatnonzero(np.isnan(positions[:, 0])):
        positions[node] = positions[feeder.parent[node]]
    return positions
