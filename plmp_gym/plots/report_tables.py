"""The report's tables, as rows for its template."""

import math
from typing import Any

import pandas as pd
from scipy.stats import binom

from plmp_gym.case.model import Case
from plmp_gym.market.market import Market
from plmp_gym.plots.measured import coverage
from plmp_gym.plots.style import policy_colours

_STYLES = {"cost": ".3f", "violation": ".2%"}


def policy_table(table: pd.DataFrame) -> dict[str, Any]:
    """From a comparison's table. A cell is a mean and a half-width, as text that may be empty."""
    money, columns = _money_style(table.profit), table.columns[::2]
    rows = [
        {
            "name": name,
            "colour": colour,
            "estimates": [
                [
                    _text(table.at[name, column + part], _STYLES.get(column, money))
                    for part in ("", "_ci95")
                ]
                for column in columns
            ],
        }
        for name, colour in policy_colours(table.index).items()
    ]
    return {"columns": [each.replace("_", " ").capitalize() for each in columns], "rows": rows}


def settlement_rows(market: Market, day: int) -> dict[str, list[str]]:
    """Each party's expected payment on this day and on the mean day, in currency.

    A group that has a column for each element is one party, and one that never pays is left out.
    """
    per_day = 24 * market.settlement().T.groupby(lambda name: name.split(" (")[0], sort=False).sum()
    payments = pd.DataFrame(
        {
            "day": per_day.iloc[:, market.case.step_range(day)].mean(axis=1),
            "all": per_day.mean(axis=1),
        }
    )
    style = _money_style(payments["all"])
    shown = payments[payments.any(axis=1) | (payments.index == "surplus")]
    return {str(party): [_text(x, style) for x in row] for party, row in shown.iterrows()}


def relaxed_rows(market: Market) -> list[dict[str, Any]]:
    """For each limit that was ever widened, the furthest exceeded first."""
    groups = market.relaxed().groupby(["element", "limit"], as_index=False)
    table = groups.agg(steps=("excess", "size"), excess=("excess", "max"))
    return table.sort_values("excess", ascending=False).to_dict("records")


def coverage_rows(market: Market) -> dict[str, dict[float, float]]:
    """For each kind of day, the share of the measured net demand inside each band."""
    splits = {"Test days": "test", "Training days": "train"}
    if not market.case.has_test_days:
        splits = {"All days": "all"}
    return {name: coverage(market, split) for name, split in splits.items()}


def binding_rows(market: Market, day: int) -> list[dict[str, Any]]:
    """For each limit that ever binds, the most frequent first."""
    rows = [
        {
            "element": element,
            "limit": limit,
            "days": times.day.nunique(),
            "steps": len(times),
            "times": _spans(times.step[times.day == day].tolist(), market.case),
        }
        for (element, limit), times in market.binding().groupby(["element", "limit"])
    ]
    return sorted(rows, key=lambda row: -row["steps"])


def _spans(steps: list[int], case: Case) -> list[str]:
    """Each run of consecutive steps, as "09:00–20:00"."""
    edges = sorted(set(steps) ^ {step + 1 for step in steps})
    clock = [f"{case.time(edge):%H:%M}" for edge in edges]
    clock[1::2] = ["24:00" if stop == "00:00" else stop for stop in clock[1::2]]
    return [f"{start}–{stop}" for start, stop in zip(clock[::2], clock[1::2], strict=True)]


def highest_by_chance(case: Case, samples: int) -> float:
    """If every step's true rate is the risk, the worst step stays within this 95% of the time."""
    return float(binom.ppf(0.95 ** (1 / case.steps), samples, case.risk)) / samples


def _money_style(amounts: pd.Series) -> str:
    """About four digits for the largest."""
    return f",.{min(max(3 - math.floor(math.log10(amounts.abs().max() or 1)), 0), 12)}f"


def _text(value: float, style: str) -> str:
    return "" if math.isnan(value) else f"{value:z{style}}".replace("-", "−")
