"""A case's measurements beside the uncertainty that was fitted to them."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.model import Case, Measurements
from plmp_gym.checks import check_count
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, check_market

_MOST_VARIABLES = 4
_LONGEST_LAG_H = 30
_PANEL_IN = 2.4
_FEWEST_PAIRS = 30


def measured_fan(market: Market, *, day: int | None = None, days: int = 7) -> Figure:
    """The measured net demand, over the bands that were published for it a day ahead.

    Where only the upstream real-time price is measured, it shows that price.

    Args:
        market: Of a case with measurements.
        day: The first to show. By default the first test day.
        days: How many, as far as the case goes.

    Returns:
        A figure with a dot for each step's measurement.

    Examples:
        >>> import plmp_gym
        >>> market = plmp_gym.clear("measured")
        >>> measured_fan(market, days=2).axes[0].get_ylabel()
        'Net demand (MW)'
    """
    check_count("days", days)
    case, measurements = _measured(market)
    first = int(case.split_days("test")[0]) if day is None else day
    case.step_range(first)
    shown = np.arange(first, min(first + days, case.days))
    width_in = style.WIDE_IN if len(shown) > 2 else style.COLUMN_IN
    figure, (axes,) = style.new_figure(size=(width_in, 2.8))
    edges = np.linspace(0, len(shown), len(shown) * case.steps + 1)
    bands, values = _published_and_measured(case, measurements, shown)
    entries = bands.draw(axes, edges, line_pt=0.8)
    (dots,) = axes.plot((edges[:-1] + edges[1:]) / 2, values, "o", color=style.RED, markersize=2)
    name, unit = measured_quantity(case)
    axes.set(xlim=edges[[0, -1]], xlabel="Days", ylabel=f"{name.capitalize()} ({unit})")
    axes.locator_params(axis="x", integer=True)
    style.add_title(figure, f"{name.capitalize()} from {style.date_of(case, first)}")
    style.add_legend(figure, {"measured": dots} | entries, style.COLUMN_IN)
    return figure


def persistence(market: Market) -> Figure:
    """The autocorrelation of the measured errors, beside that of each model's draws.

    It shows the first four fitted variables, as normal scores, at the steps where they vary.
    The measured curves are of all days, and the models were fitted to training days.

    Args:
        market: Of a case with measurements.

    Returns:
        A figure with a panel for each variable, over lags of up to 30 hours.

    Examples:
        >>> import plmp_gym
        >>> market = plmp_gym.clear("measured")
        >>> persistence(market).axes[0].get_xlabel()
        'Hours later'
    """
    case, measurements = _measured(market)
    model = case.autoregression
    longest_lag = max(1, case.steps * _LONGEST_LAG_H // 24)
    lags = np.arange(longest_lag + 1)[: model.autocorrelation.shape[1]]
    hours = lags * 24 / case.steps
    variables = np.flatnonzero(measurements.fitted)[:_MOST_VARIABLES]
    size = (max(style.COLUMN_IN, _PANEL_IN * len(variables)), 2.4)
    figure, panels = style.new_figure(columns=len(variables), size=size, sharey=True)
    entries: style.LegendEntries = {}
    for i, axes in zip(variables, panels, strict=True):
        score = pd.Series(case.measured_scores[..., i].ravel()).where(_is_uncertain(case, i))
        measured = [score.corr(score.shift(lag), min_periods=_FEWEST_PAIRS) for lag in lags]
        markov = measurements.persistence[i] ** lags
        (entries["measured"],) = axes.plot(hours, measured, "o", color=style.INK, markersize=2)
        (entries["AR(1)"],) = axes.plot(hours, markov, "--", color=style.ORANGE)
        (entries["autoregressive"],) = axes.plot(hours, model.autocorrelation[i, lags], style.BLUE)
        axes.update_datalim([(0, 0)])
        axes.set_title(case.germ.variables[i].name, fontsize=style.FONT_PT)
        axes.set(xlabel="Hours later", xticks=np.arange(0, hours[-1] + 1, 6))
    panels[0].set_ylabel("Correlation of the errors")
    style.add_legend(figure, entries)
    return figure


def coverage(market: Market, split: str) -> dict[float, float]:
    """For each central band, the share of the split's measured values that lie inside it."""
    case, measurements = _measured(market)
    inside = []
    for day in case.split_days(split):
        bands, values = _published_and_measured(case, measurements, np.array([day]))
        inside.append(bands.holds(values))
    return {band: float(np.mean([each[band] for each in inside])) for band in inside[0]}


def measured_quantity(case: Case) -> tuple[str, str]:
    """The name and the unit of what `measured_fan` and `coverage` show."""
    return ("upstream price", "per MWh") if _measures_only_price(case) else ("net demand", "MW")


def _measured(market: Market) -> tuple[Case, Measurements]:
    check_market(market)
    case = market.case
    if case.measurements is None:
        raise PLMPError(
            f"Case {case.name!r} has no measurements. Give a [[load]] or [[pv]] group a "
            '`forecast`, or use the case "measured".'
        )
    return case, case.measurements


def _measures_only_price(case: Case) -> bool:
    real_time = case.slack.real_time
    if real_time is None or case.measurements is None:
        return False
    return np.flatnonzero(case.measurements.fitted).tolist() == [real_time.term - 1]


def _published_and_measured(
    case: Case, measurements: Measurements, days: IntArray
) -> tuple[Bands, FloatArray]:
    """For each step of these days."""
    steps = (days[:, None] * case.steps + np.arange(case.steps)).ravel()
    if _measures_only_price(case):
        coefficients = case.upstream_price(steps)
        basis = case.germ.basis(measurements.germ[days]).reshape(coefficients.shape)
        values = (coefficients * basis).sum(axis=1)
    else:
        group_mw = case.demand.p_mw.sum(axis=1)
        coefficients = case.demand.weights.combine(group_mw, steps)
        values = (measurements.weight[days] @ group_mw).ravel()
    return Bands.of(case.germ, coefficients), values


def _is_uncertain(case: Case, variable: int) -> BoolArray:
    """[time] Whether anything depends on the variable."""
    real_time = case.slack.real_time
    if real_time is not None and real_time.term == 1 + variable:
        return np.ravel(real_time.std != 0)
    weights = case.demand.weights
    entries = weights.entries(slice(None), np.flatnonzero(weights.term == 1 + variable))
    return np.ravel(entries.any(axis=1))
