"""The figure of a diagnosis: a policy's actions beside the optimal ones, and what they lose."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from plmp_gym.arrays import FloatArray
from plmp_gym.plots import style

_PRICE_BINS = 21
_MISTAKES = {"wrong direction": style.RED, "too little": style.BLUE, "too much": style.ORANGE}
"""In the order of their numbers in a diagnosis."""
_TITLES = (
    "The policy",
    "The optimum, in the same states",
    "Where the policy loses",
    "When, and by which mistake",
)


def diagnosis(result: Any) -> Figure:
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
    price = result.price.clip(*np.quantile(result.price, [0.01, 0.99])).ravel()
    charge = 100 * result.state_of_charge.clip(0, 1).ravel()
    edges = (_price_edges(price), _charge_edges(charge))

    def total(values: FloatArray) -> FloatArray:
        """[state of charge, price] The sum in each cell."""
        return np.histogramdd((price, charge), edges, weights=values.ravel())[0].T

    visits = total(np.ones_like(price))
    visits[visits == 0] = np.nan
    means = [100 * total(each) / visits for each in (result.action, result.optimal_action)]
    largest = np.nanmax(np.abs(means)) or 100
    for axes, mean in zip((own, optimal), means, strict=True):
        mesh = axes.pcolormesh(*edges, mean, cmap="RdBu", vmin=-largest, vmax=largest)
    style.add_colour_bar(optimal, mesh, "Mean power (% of rated)\ndischarge ← → charge")

    days = len(result.loss) * result.settings["days"]
    loss = np.where(visits > 0, total(result.loss) / days, np.nan)
    mesh = lost.pcolormesh(*edges, loss, cmap="Purples", vmin=0, vmax=np.nanmax(loss) or 1)
    style.add_colour_bar(lost, mesh, "Loss (currency per day)")

    price_name = "Price" if result.settings.get("tariff") else "Delta price"
    for axes in own, optimal, lost:
        axes.set(xlabel=f"{price_name} (currency per MWh)", ylabel="State of charge (%)")
        axes.set_facecolor("#d0d0d0")
        axes.grid(visible=False)
    for axes, title in zip((own, optimal, lost, by_time), _TITLES, strict=True):
        axes.set_title(title, size=style.FONT_PT, color=style.INK)
    style.add_legend(figure, _draw_day(by_time, result))
    return figure


def _price_edges(price: FloatArray) -> FloatArray:
    """A tariff's few prices get a cell each."""
    levels = np.unique(price.round(6))
    if len(levels) > _PRICE_BINS:
        return np.histogram_bin_edges(price, _PRICE_BINS)
    margin = np.ptp(levels) / len(levels) / 2 or 1
    return np.array([levels[0] - margin, *(levels[:-1] + levels[1:]) / 2, levels[-1] + margin])


def _charge_edges(charge: FloatArray) -> FloatArray:
    """Cells are centred on eighths of the capacity, or on quarters if it stands only on those."""
    height = 25 if np.allclose(charge, 25 * np.round(charge / 25), atol=1) else 12.5
    return np.arange(-height / 2, 100 + height, height)


def _draw_day(axes: Axes, result: Any) -> style.LegendEntries:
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
    axes.set(ylim=(0, None), ylabel="Mean loss in the step (currency)")
    return entries
