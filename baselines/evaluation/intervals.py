"""Means with 95% intervals, and tables of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray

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
_STYLES = {"cost": ".3f", "violation": ".2%"}
"""Of the columns that are not money."""
Estimates = dict[str, dict[str, Estimate]]
"""By policy and column."""
Estimator = Callable[[FloatArray], Estimate]
"""From values [episode]."""
_DAYS_PER_YEAR = 365


def over_episodes(values: FloatArray) -> Estimate:
    """For the mean on these days: each episode is a draw of one of them and of a germ."""
    return over_groups(values, np.arange(len(values)))


def over_groups(values: FloatArray, group: IntArray) -> Estimate:
    """For the mean over other groups like these, such as days, each counting as one draw."""
    from scipy.special import stdtrit

    mean = float(values.mean())
    _, member = np.unique(group, return_inverse=True)
    totals = np.bincount(member, values - mean)
    count = len(totals)
    if count < 2:
        return Estimate(mean, float("nan"))
    error = np.sqrt(count / (count - 1) * (totals**2).sum()) / len(values)
    return Estimate(mean, float(stdtrit(count - 1, 0.975) * error))


def within_groups(values: FloatArray, group: IntArray) -> Estimate:
    """For the mean on these very groups, such as days, when each has a set number of draws."""
    from scipy.special import stdtrit

    _, member, size = np.unique(group, return_inverse=True, return_counts=True)
    if size.min() < 2:
        return over_episodes(values)  # This also counts the groups' differences, so it is wider.
    group_mean = np.bincount(member, values) / size
    deviation = values - group_mean[member]
    error = np.sqrt((deviation**2 * (size / (size - 1))[member]).sum()) / len(values)
    return Estimate(float(values.mean()), float(stdtrit(len(values) - len(size), 0.975) * error))


def over_seeds_and_days(values: FloatArray, day: IntArray) -> Estimate:
    """From values [seed, episode], for another training seed on other days like these."""
    by_day = over_groups(values.mean(axis=0), day)
    if len(values) == 1:
        return by_day
    by_seed = over_episodes(values.mean(axis=1))
    return Estimate(by_day.mean, float(np.hypot(by_day.half_width, by_seed.half_width)))


def estimate_all(profit: Mapping[str, FloatArray], estimate: Estimator) -> Estimates:
    """Each policy's profit, its regret, and its paired difference from `dp`."""
    return {
        name: {
            "profit": estimate(own),
            "regret": estimate(profit["hindsight"] - own),
            "minus_dp": estimate(own - profit["dp"]),
        }
        for name, own in profit.items()
    }


def estimate_bills(
    bills: Mapping[str, FloatArray], uncontrolled: FloatArray, estimate: Estimator
) -> Estimates:
    """Each policy's bill and saving, a day and a year, after those of the uncontrolled device."""
    first_row = "uncontrolled" if "uncontrolled" not in bills else "the uncontrolled device"
    return {
        name: {
            "bill": estimate(bill),
            "saving": estimate(uncontrolled - bill),
            "bill_per_year": estimate(_DAYS_PER_YEAR * bill),
            "saving_per_year": estimate(_DAYS_PER_YEAR * (uncontrolled - bill)),
        }
        for name, bill in {first_row: uncontrolled, **bills}.items()
    }


def to_frame(rows: Estimates) -> pd.DataFrame:
    import pandas as pd

    labels = [column + part for column in next(iter(rows.values())) for part in ("", "_ci95")]
    values = [np.ravel(list(row.values())) for row in rows.values()]
    return pd.DataFrame(values, pd.Index(rows, name="policy"), labels)


def format_table(rows: Estimates, labels: Mapping[str, str] | None = None) -> str:
    """Plain text, with a row for each policy and about five digits for the highest profit."""
    decimals = decimals_for(max(row["profit"].mean for row in rows.values()))
    styles = {column: _STYLES.get(column, f".{decimals}f") for column in next(iter(rows.values()))}
    return _format(rows, styles, labels or {})


def format_bills(rows: Estimates, labels: Mapping[str, str] | None = None) -> str:
    """Plain text, with about three digits for the largest saving, a day and a year."""
    styles: dict[str, str] = {}
    for period in "", "_per_year":
        largest = max(row[f"saving{period}"].mean for row in rows.values())
        style = f".{decimals_for(largest, digits=3)}f"
        styles |= {f"bill{period}": style, f"saving{period}": style}
    return _format(rows, styles, labels or {})


def _format(rows: Estimates, styles: Mapping[str, str], labels: Mapping[str, str]) -> str:
    cells = [["policy", *(column.replace("_", " ") for column in styles)]]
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

    Columns that would pass `_LINE_WIDTH` go into further blocks, each with the names again.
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
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks)
