"""Means with 95% intervals, and tables of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.errors import PLMPError, suggest

if TYPE_CHECKING:
    import pandas as pd


class Estimate(NamedTuple):
    mean: float
    half_width: float
    """NaN where there are too few draws to tell."""

    def text(self, style: str) -> str:
        """In a format such as ".3f". It is the mean alone where there is no interval."""
        interval = "" if math.isnan(self.half_width) else f" ± {self.half_width:{style}}"
        return "" if math.isnan(self.mean) else f"{self.mean:z{style}}{interval}"


NO_ESTIMATE = Estimate(math.nan, math.nan)
_LINE_WIDTH = 80
_COLUMN_GAP = 3
_ROUNDING = 1e-11
_STYLES = {"cost": ".3f", "violation": ".2%", "score": ".1f"}
_STYLES |= dict.fromkeys(("peak_kw", "excess_kwh", "curtailed_kwh"), ".2f")
"""Of the columns that are not money."""
Estimates = dict[str, dict[str, Estimate]]
"""By policy and column."""
Estimator = Callable[[FloatArray], Estimate]
"""From values [episode]."""


def over_episodes(values: FloatArray) -> Estimate:
    """For the mean on these days: each episode is a draw of one of them and of a germ."""
    return over_groups(values, np.arange(len(values)))


def over_groups(values: FloatArray, group: IntArray, days: Array | None = None) -> Estimate:
    """For the mean over other groups like these, such as weeks, each counting as one draw.

    A value that is the mean of several `days` weighs as many.
    """
    from scipy.special import stdtrit

    weight = np.ones(len(values)) if days is None else days
    mean = float(np.average(values, weights=weight))
    _, member = np.unique(group, return_inverse=True)
    totals = np.bincount(member, (values - mean) * weight)
    count = len(totals)
    if count < 2:
        return Estimate(mean, float("nan"))
    error = np.sqrt(count / (count - 1) * (totals**2).sum()) / weight.sum()
    return Estimate(mean, float(stdtrit(count - 1, 0.975) * error))


def estimator(over: str, day: IntArray, days: IntArray) -> Estimator:
    """For episodes of these first days and lengths, over "episodes", "days" or "weeks"."""
    groups = {"episodes": np.arange(len(day)), "days": day, "weeks": day // 7}
    if over not in groups:
        raise PLMPError(f"Intervals cannot be over {over!r}. {suggest(over, groups)}")
    return partial(over_groups, group=groups[over], days=days)


def usual_draws(errors: str) -> str:
    """Measured days of one week share their weather, so the week is what counts as a draw."""
    return "weeks" if errors == "measured" else "episodes"


def over_seeds_and(estimate: Estimator, values: FloatArray) -> Estimate:
    """From values [seed, episode], for another training seed as well."""
    pooled = estimate(values.mean(axis=0))
    if len(values) == 1:
        return pooled
    by_seed = over_episodes(np.array([estimate(own).mean for own in values]))
    return Estimate(pooled.mean, math.hypot(pooled.half_width, by_seed.half_width))


def in_percent(values: FloatArray, reference: FloatArray, estimate: Estimator) -> Estimate:
    """One mean in percent of another, over the same draws. The other must be above 0."""
    whole = estimate(reference).mean
    if not whole > _ROUNDING:
        return NO_ESTIMATE
    share = estimate(values).mean / whole
    # To first order, the ratio's error is that of this residual's mean.
    return Estimate(100 * share, 100 * estimate(values - share * reference).half_width / whole)


def estimate_all(profit: Mapping[str, FloatArray], estimate: Estimator) -> Estimates:
    """Each policy's profit, its regret, and its paired difference from `dp` where that runs."""
    rows = {}
    for name, own in profit.items():
        rows[name] = {"profit": estimate(own), "regret": estimate(profit["hindsight"] - own)}
        if "dp" in profit:
            rows[name]["minus_dp"] = estimate(own - profit["dp"])
    return rows


def to_frame(rows: Estimates) -> pd.DataFrame:
    import pandas as pd

    labels = [column + part for column in next(iter(rows.values())) for part in ("", "_ci95")]
    values = [np.ravel(list(row.values())) for row in rows.values()]
    return pd.DataFrame(values, pd.Index(rows, name="policy"), labels)


def format_table(rows: Estimates, labels: Mapping[str, str] | None = None) -> str:
    """Plain text, with a row for each policy and about five digits for the highest profit."""
    highest = max(row["profit"].mean for row in rows.values())
    decimals = decimals_for(highest, digits=5 if abs(highest) >= 1 else 4)
    styles = {column: _STYLES.get(column, f".{decimals}f") for column in next(iter(rows.values()))}
    return _format(rows, styles, labels or {})


def format_bills(rows: Estimates, labels: Mapping[str, str] | None = None) -> str:
    """Plain text, with about three digits for the largest saving, a day and a year."""
    styles = {}
    for column in next(iter(rows.values())):
        saving = column.replace("bill", "saving")
        largest = max(row[saving].mean for row in rows.values())
        styles[column] = _STYLES.get(column, f".{decimals_for(largest, digits=3)}f")
    return _format(rows, styles, labels or {})


def _format(rows: Estimates, styles: Mapping[str, str], labels: Mapping[str, str]) -> str:
    cells = [["policy", *(column.replace("_", " ").replace(" kw", " kW") for column in styles)]]
    for name, row in rows.items():
        texts = [row[column].text(style) for column, style in styles.items()]
        cells.append([labels.get(name, name), *texts])
    return align(cells)


def decimals_for(amount: float, digits: int = 5) -> int:
    """So many show that many of its digits."""
    size = abs(amount) if abs(amount) > _ROUNDING else 1
    return min(max(digits - 1 - math.floor(math.log10(size)), 0), 12)


def align(cells: list[list[str]]) -> str:
    """[line, column] Names go to the left, and all else to the right.

    Columns that would pass `_LINE_WIDTH` go into further blocks, each with the names again,
    and without the lines that are blank in it.
    """
    names, *columns = zip(*cells, strict=True)
    name_width = max(map(len, names))
    margin = [name.ljust(name_width) for name in names]
    blocks = [margin]
    for column in columns:
        width = _COLUMN_GAP + max(map(len, column))
        if blocks[-1] is not margin and len(blocks[-1][0]) + width > _LINE_WIDTH:
            blocks.append(margin)
        lines = zip(blocks[-1], column, strict=True)
        blocks[-1] = [line + cell.rjust(width) for line, cell in lines]
    filled = ([line.rstrip() for line in block if line[name_width:].strip()] for block in blocks)
    return "\n\n".join("\n".join(lines) for lines in filled)
