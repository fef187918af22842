"""A case's measurements beside the uncertainty that was fitted to them."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case, Measurements
from plmp_gym.checks import check_count
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands
from plmp_gym.plots.reading import Reading

_WIDE_IN = 9.0
_MOST_VARIABLES = 4
_LONGEST_LAG_H = 12
_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.RED)


def measured_fan(market: Market, *, day: int | None = None, days: int = 7) -> Figure:
    """The measured net demand, over the bands that were published for it a day ahead.

    Args:
        market: Of a case whose groups have a `forecast`.
        day: The first to show. By default the first test day.
        days: How many, as far as the case goes.
    """
    check_count("days", days)
    case, measurements = _measured(market)
    first = case.step_range(case.split_days("test")[0] if day is None else day).start // case.steps
    shown = np.arange(first, min(first + days, case.days))
    figure, (axes,) = style.new_figure(size=(_WIDE_IN if len(shown) > 2 else style.COLUMN_IN, 2.8))
    edges = np.linspace(0, len(shown), len(shown) * case.steps + 1)
    entries = _bands(case, shown).draw(axes, edges, line_pt=0.8)
    net_mw = measurements.net_demand_mw(case.demand)[shown].ravel()
    (dots,) = axes.plot((edges[:-1] + edges[1:]) / 2, net_mw, "o", color=style.RED, markersize=2)
    axes.set(xlim=edges[[0, -1]], xlabel="Days", ylabel="Net demand (MW)")
    axes.locator_params(axis="x", integer=True)
    style.add_title(figure, f"Net demand from {style.date_of(case, first)}")
    style.add_legend(figure, {"measured": dots} | entries, style.COLUMN_IN)
    return figure


def persistence(market: Market) -> Figure:
    """How the measured germ correlates with itself later on the same day, and as it is drawn.

    It shows the first four fitted variables, as normal scores, at the steps where they have spread.
    The measured curves are of all days, and the drawn ones were fitted to training days.
    """
    from scipy.stats import norm, rankdata

    case, measurements = _measured(market)
    lags = np.arange(max(2, case.steps * _LONGEST_LAG_H // 24 + 1))[: case.steps]
    hours, entries = lags * 24 / case.steps, dict[str, Any]()
    figure, (axes,) = style.new_figure(size=(style.COLUMN_IN, 2.7))
    variables = np.flatnonzero(measurements.fitted)[:_MOST_VARIABLES]
    for i, colour in zip(variables, _COLOURS, strict=False):
        germ = np.where(_has_spread(case, i), measurements.germ[..., i], np.nan)
        rank = rankdata(germ.ravel(), nan_policy="omit").reshape(germ.shape)
        score = norm.ppf((rank - 0.5) / np.isfinite(germ).sum())
        found = [_correlation(score[:, : case.steps - lag], score[:, lag:]) for lag in lags]
        (entries[case.germ.variables[i].name],) = axes.plot(
            hours, found, "o-", color=colour, ms=2.5
        )
        axes.plot(hours, measurements.persistence[i] ** lags, ":", color=colour)
    (entries["as drawn"],) = axes.plot([], [], ":", color=style.INK)
    axes.update_datalim([(0, 0)])
    axes.set(xlabel="Hours later", ylabel="Correlation of the errors")
    style.add_legend(figure, entries)
    return figure


def coverage(market: Market, split: str) -> dict[float, float]:
    """For each central band, the share of the split's measured net demand that lies inside it."""
    case, measurements = _measured(market)
    days, net_mw = case.split_days(split), measurements.net_demand_mw(case.demand)
    inside = [_bands(case, day[None]).holds(net_mw[day]) for day in days]
    return {band: float(np.mean([each[band] for each in inside])) for band in inside[0]}


def _measured(market: Market) -> tuple[Case, Measurements]:
    case = Reading.of(market, "slack_import", None).market.case
    if case.measurements is None:
        raise PLMPError(
            f"Case {case.name!r} has no measurements. Give a [[load]] or [[pv]] group a "
            '`forecast`, or use the case "measured".'
        )
    return case, case.measurements


def _bands(case: Case, days: Array) -> Bands:
    steps = (days[:, None] * case.steps + np.arange(case.steps)).ravel()
    return Bands.of(case.germ, case.demand.weights.combine(case.demand.p_mw.sum(axis=1), steps))


def _has_spread(case: Case, variable: int) -> Array:
    """[day, step]"""
    weights = case.demand.weights
    entries = weights.entries(slice(None), np.flatnonzero(weights.term == 1 + variable))
    return entries.any(axis=1).reshape(case.days, case.steps)


def _correlation(earlier: Array, later: Array) -> float:
    both = np.isfinite(earlier + later)
    return float(np.corrcoef(earlier[both], later[both])[0, 1]) if both.sum() > 2 else np.nan
