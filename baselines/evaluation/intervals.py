"""Means with 95% intervals, and tables of them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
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
_OF_BILLS = ("bill", "saving", "bill_per_year", "saving_per_year")
_AT_METER = ("peak_kw", "excess_kwh", "curtailed_kwh")
_STYLES = {"cost": ".3f", "violation": ".2%", "score": ".1f"} | dict.fromkeys(_AT_METER, ".2f")
"""Of the columns that are not money."""
Estimates = dict[str, dict[str, Estimate]]
"""By policy and column. What a row does not have is left blank."""
Estimator = Callable[[FloatArray], Estimate]
"""From values [episode]."""


def over_episodes(values: FloatArray) -> Estimate:
    """For the mean on these days: each episode is a draw of one of them and of a germ."""
    return over_groups(values, np.arange(len(values)))


def over_groups(
    values: FloatArray, group: IntArray, days: Array | None = None, *, quantile: float = 0.975
) -> Estimate:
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
    return Estimate(mean, float(stdtrit(count - 1, quantile) * error))


def is_clearly_above(higher: FloatArray, lower: FloatArray) -> bool:
    """Whether the first of two profits [episode] has the higher mean, with 99% confidence."""
    if np.allclose(higher, lower):
        return False
    gain = over_groups(higher - lower, np.arange(len(higher)), quantile=0.99)
    return gain.mean > gain.half_width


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


def estimates(estimate: Estimator, **columns: Mapping[str, FloatArray] | None) -> Estimates:
    """From each column's values by policy, where it has any."""
    rows: Estimates = defaultdict(dict)
    for column, by_policy in columns.items():
        for name, values in (by_policy or {}).items():
            rows[name][column] = estimate(values)
    return dict(rows)


def estimate_all(profit: Mapping[str, FloatArray], estimate: Estimator) -> Estimates:
    """Each policy's profit, its regret, and its paired difference from `dp` where that runs."""
    regret = {name: profit["hindsight"] - own for name, own in profit.items()}
    minus_dp = {name: own - profit["dp"] for name, own in profit.items() if "dp" in profit}
    return estimates(estimate, profit=profit, regret=regret, minus_dp=minus_dp)


def side_by_side(*tables: Estimates) -> Estimates:
    rows: Estimates = defaultdict(dict)
    for table in tables:
        for name, columns in table.items():
            rows[name] |= columns
    return dict(rows)


def columns_of(rows: Estimates) -> list[str]:
    return list(dict.fromkeys(column for row in rows.values() for column in row))


def to_frame(rows: Estimates) -> pd.DataFrame:
    """Of the policies, so without the uncontrolled bill."""
    import pandas as pd

    columns = columns_of(rows)
    names = [name for name in rows if "profit" in rows[name]]
    values = [np.ravel([rows[name].get(each, NO_ESTIMATE) for each in columns]) for name in names]
    labels = [column + part for column in columns for part in ("", "_ci95")]
    return pd.DataFrame(values, pd.Index(names, name="policy"), labels)


def format_table(
    rows: Estimates, labels: Mapping[str, str] | None = None, hidden: Collection[str] = ()
) -> str:
    """Plain text: the profits, and below them any bills and any figures of the meter."""
    columns = [column for column in columns_of(rows) if column not in hidden]
    tables = []
    for group in set(columns) - {*_OF_BILLS, *_AT_METER}, _OF_BILLS, _AT_METER:
        styles = {column: _style(column, rows) for column in columns if column in group}
        cells = [["policy", *(each.replace("_", " ").replace(" kw", " kW") for each in styles)]]
        for name in sorted(rows, key=lambda name: "profit" in rows[name]):
            texts = [rows[name].get(each, NO_ESTIMATE).text(styles[each]) for each in styles]
            if any(texts):
                cells.append([(labels or {}).get(name, name), *texts])
        if styles:
            tables.append(align(cells))
    return "\n\n".join(tables)


def _style(column: str, rows: Estimates) -> str:
    """Money gets about five digits for the highest profit, or three for the highest saving."""
    if column in _STYLES:
        return _STYLES[column]
    leading = column.replace("bill", "saving") if column in _OF_BILLS else "profit"
    highest = max(row[leading].mean for row in rows.values() if leading in row)
    digits = 5 if abs(highest) >= 1 else 4
    return f".{decimals_for(highest, 3 if column in _OF_BILLS else digits)}f"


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
