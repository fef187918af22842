"""The figure of a diagnosis: a policy's actions beside the optimal ones, and what they lose."""

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.plots import style

_PRICE_BINS = 21
_MISTAKES = {"wrong direction": style.RED, "too little": style.BLUE, "too much": style.ORANGE}
"""In the order of their numbers in a diagnosis."""


class Diagnosed(Protocol):
    """What the figure reads of a `baselines.Diagnosis`. Arrays are [episode, step]."""

    @property
    def loss(self) -> FloatArray: ...
    @property
    def action(self) -> FloatArray: ...
    @property
    def optimal_action(self) -> FloatArray: ...
    @property
    def state_of_charge(self) -> FloatArray: ...
    @property
    def price(self) -> FloatArray: ...
    @property
    def mistake(self) -> IntArray: ...
    @property
    def settings(self) -> dict[str, Any]: ...


def diagnosis(result: Diagnosed) -> Figure:
    """A policy's mean action by price and state of charge, beside the optimum's in those states.

    Below them is its loss, over the same plane and by the time of day. Cells that it never visits
    are grey, and the outermost take in the 1% of prices beyond them.

    Args:
        result: What `baselines.diagnose` returns.

    Returns:
        A figure with four panels.

    Examples:
        >>> from baselines import diagnose
        >>> diagnosis(diagnose("rule", episodes=20)).axes[1].get_title()
        'The optimum, in the same states'
    """
    figure, (own, optimal, lost, by_time) = style.new_figure(2, 2, size=(7.2, 5.2))
    plane = _Plane(result)
    visits = plane.total(np.ones_like(result.loss))
    means = [100 * plane.total(each) / visits for each in (result.action, result.optimal_action)]
    largest = np.nanmax(np.abs(means)) or 100
    for axes, mean in zip((own, optimal), means, strict=True):
        mesh = plane.draw(axes, mean, cmap="RdBu", vmin=-largest, vmax=largest)
    _add_colour_bar(figure, mesh, optimal, "Mean power (% of rated)\ndischarge ← → charge")

    daily_loss = plane.total(result.loss) / (len(result.loss) * result.settings["days"])
    mesh = plane.draw(lost, daily_loss, cmap="Purples", vmin=0, vmax=np.nanmax(daily_loss) or 1)
    _add_colour_bar(figure, mesh, lost, "Loss (currency per day)")
    style.add_legend(figure, _draw_day(by_time, result))
    titles = {
        own: "The policy",
        optimal: "The optimum, in the same states",
        lost: "Where the policy loses",
        by_time: "When, and by which mistake",
    }
    for axes, title in titles.items():
        axes.set_title(title, size=style.FONT_PT, color=style.INK)
    return figure


class _Plane:
    """Cells of price and state of charge."""

    def __init__(self, result: Diagnosed) -> None:
        low, high = np.quantile(result.price, [0.01, 0.99])
        self._price = result.price.clip(low, high).ravel()
        self._charge = 100 * result.state_of_charge.clip(0, 1).ravel()
        self._price_edges = np.linspace(low, high, _PRICE_BINS + 1)
        levels = np.unique(self._price.round(6))
        if len(levels) <= _PRICE_BINS:  # A tariff's few prices get a cell each.
            margin = np.ptp(levels) / len(levels) / 2 or 1
            between = (levels[:-1] + levels[1:]) / 2
            self._price_edges = np.array([low - margin, *between, high + margin])
        # Cells are centred on eighths of the capacity, or on quarters if it stands only on those.
        on_quarters = np.allclose(self._charge, 25 * np.round(self._charge / 25), atol=1)
        height = 25 if on_quarters else 12.5
        self._charge_edges = np.arange(-height / 2, 100 + height, height)
        self._price_name = "Price" if result.settings.get("tariff") else "Delta price"

    def total(self, values: FloatArray) -> FloatArray:
        """[state of charge, price] The sum in each cell, or NaN where no step falls."""
        points = (self._charge, self._price)
        edges = (self._charge_edges, self._price_edges)
        visits, _ = np.histogramdd(points, edges)
        sums, _ = np.histogramdd(points, edges, weights=values.ravel())
        return np.where(visits > 0, sums, np.nan)

    def draw(self, axes: Axes, values: FloatArray, **colours: Any) -> ScalarMappable:
        axes.grid(visible=False)
        axes.set_facecolor("#d0d0d0")
        axes.set_xlabel(f"{self._price_name} (currency per MWh)")
        axes.set_ylabel("State of charge (%)")
        return axes.pcolormesh(self._price_edges, self._charge_edges, values, **colours)


def _add_colour_bar(figure: Figure, colours: ScalarMappable, axes: Axes, label: str) -> None:
    bar = figure.colorbar(colours, ax=axes)
    bar.set_label(label, size=style.SMALL_PT, color=style.INK)
    bar.ax.tick_params(labelsize=style.SMALL_PT)


def _draw_day(axes: Axes, result: Diagnosed) -> style.LegendEntries:
    """The mean loss at each time of day, stacked by the kind of mistake."""
    steps = result.settings["steps"]
    hours = np.linspace(0, 24, steps + 1)
    below = np.zeros(steps)
    entries: style.LegendEntries = {}
    for kind, (name, colour) in enumerate(_MISTAKES.items()):
        loss = np.where(result.mistake == kind, result.loss, 0)
        above = below + loss.reshape(-1, steps).mean(axis=0)
        entries[name] = axes.stairs(above, hours, baseline=below, fill=True, color=colour)
        below = above
    style.hour_axis(axes, result.settings["day_starts"])
    axes.set_ylim(bottom=0)
    axes.set_ylabel("Mean loss in the step (currency)")
    return entries
