"""A small fan chart for each bus, joined as the grid joins them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import draw_limits, value_range
from plmp_gym.plots.reading import Reading
from plmp_gym.plots.tree import parents_among, tree_layout

_MOST_COLUMNS, _MOST_ROWS, _KEY_BUSES = 6, 10, 10
# In inches. Constrained layout would take seconds over so many axes.
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.8, 0.1, 0.55, 0.9
_GAP_X, _GAP_Y, _HEIGHT, _LEAST_WIDTH = 0.12, 0.27, 0.5, 0.7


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
    """
    reading, feeder = Reading.of_buses(market, quantity, day), market.case.feeder
    chosen = _default_buses(reading) if buses is None else buses
    bus_at = {feeder.node(bus): bus for bus in reversed(chosen)}
    if not bus_at:
        raise PLMPError("`buses` is empty. Name one or more, or leave it out to have them chosen.")
    parents = parents_among(feeder, bus_at)
    cells = tree_layout(parents)
    figure, panels = _panels(cells)
    bands = {node: reading.over_the_day(bus) for node, bus in bus_at.items()}
    scale = value_range(np.array([each.bounds for each in bands.values()]), reading.limits())
    leftmost = {row: node for node, (_, row) in reversed(cells.items())}.values()
    entries: dict[str, Any] = {}
    for node, axes in panels.items():
        axes.set(xlim=(0, 24), ylim=scale)
        entries |= bands[node].draw(axes, reading.hours, line_pt=0.8)
        entries |= draw_limits(axes, reading.limits())
        _label_panel(axes, bus_at[node], is_leftmost=node in leftmost)
        is_leaf = node not in parents.values()
        style.hour_ticks(axes, [6, 12, 18] if is_leaf else [], reading.market.case.day_starts)
    for node, parent in parents.items():
        if parent >= 0:
            entries |= _join(figure, panels[parent], panels[node], parent == feeder.parent[node])
    _label_figure(figure, reading)
    style.add_legend(figure, entries)
    return figure


def _default_buses(reading: Reading) -> list[int]:
    market, feeder = reading.market, reading.market.case.feeder
    columns, rows = _shape(tree_layout(parents_among(feeder, feeder.bus_node.tolist())))
    if columns <= _MOST_COLUMNS and rows <= _MOST_ROWS:
        return list(market.buses.tolist())
    binding = set(market.binding(reading.day).element)
    limited = np.flatnonzero(np.isin(feeder.branch_name, list(binding)))
    voltage = market.coefficients("squared_voltage", reading.day)[..., 0]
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
    size = margins + columns * width, _TOP + _BOTTOM + rows * (_HEIGHT + _GAP_Y) - _GAP_Y
    figure, panels = style.blank_figure(size), {}
    for node, (column, row) in cells.items():
        left = _LEFT + column * (width + _GAP_X)
        bottom = _BOTTOM + (rows - 1 - row) * (_HEIGHT + _GAP_Y)
        panels[node] = figure.add_axes(tuple(np.divide([left, bottom, width, _HEIGHT], 2 * size)))
        style.style_axes(panels[node])
    return figure, panels


def _label_panel(axes: Axes, bus: int, *, is_leftmost: bool) -> None:
    """The panels share their scales, so only the outer ones have ticks."""
    axes.spines[:].set(visible=True, color="#bbbbbb", linewidth=0.6)
    axes.set_title(f"bus {bus}", fontsize=style.SMALL_PT, color=style.INK, loc="left", y=1, pad=2)
    axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
    axes.tick_params(left=is_leftmost, labelleft=is_leftmost, pad=1.5)


def _join(figure: Figure, parent: Axes, child: Axes, is_direct: bool) -> dict[str, Any]:
    """A line down from the parent, across and down to the child, clear of both their titles."""
    above, below = parent.get_position(), child.get_position()
    start, end = (box.x0 + 0.9 * box.width for box in (above, below))
    turn = 0.75 * above.y0 + 0.25 * below.y1
    line = Line2D([start, start, end, end], [above.y0, turn, turn, below.y1])
    line.set(color=style.INK, linewidth=1.1, linestyle="-" if is_direct else ":")
    figure.add_artist(line)
    return {} if is_direct else {"buses left out": line}


def _label_figure(figure: Figure, reading: Reading) -> None:
    width, height = figure.get_size_inches()
    look: dict[str, Any] = {"fontsize": style.FONT_PT, "color": style.INK}
    middle = (_BOTTOM + height - _TOP) / 2 / height
    figure.supylabel(reading.label, x=0.05 / width, y=middle, **look)
    figure.supxlabel("Time of day (h)", y=(_BOTTOM - 0.4) / height, **look)
    style.add_title(figure, f"{reading.name} along the grid, {reading.when()}")
