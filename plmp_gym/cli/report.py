"""The report on one case: a market, a comparison and a validation, on one page."""

import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from baselines.evaluation.comparison import Comparison
from baselines.evaluation.violations import Validation
from plmp_gym import plots
from plmp_gym.case.model import Case
from plmp_gym.market.market import Market
from plmp_gym.plots.page import write_page
from plmp_gym.plots.policies import learning_curve
from plmp_gym.plots.story import Exhibit, Story
from plmp_gym.plots.style import date_of, policy_colours

_PACKAGES = (
    *("plmp-gym", "numpy", "scipy", "pandas", "gymnasium", "pandapower"),
    *("clarabel", "osqp", "matplotlib"),
)
_TRAINING_PACKAGES = ("stable-baselines3", "torch")
_CASE_RULES = ("base_mva", "risk", "margin", "voltage_pu", "flow_limit", "step_minutes")


def write_report(
    market: Market,
    folder: Path,
    *,
    comparison: Comparison,
    validation: Validation,
    command: str,
    curve: pd.DataFrame | None = None,
) -> Path:
    """Write `report.html` and its `figures` into a folder, and return the page's path.

    The market's figures show the validation's day. `curve` is the learning curve, indexed by
    steps, with a `regret` column.
    """
    case, day = market.case, validation.settings["day"]
    story = Story(market, day, comparison.settings["bus"])
    exhibits = {
        "policies": _policy_figures(comparison, curve),
        "day": story.over_the_day(),
        "grid": story.over_the_grid(),
        "violations": _voltage_figures(case, validation),
    }
    return write_page(
        folder,
        exhibits,
        case=case,
        date=date_of(case, day),
        comparison=comparison,
        compared_days=len(np.unique(comparison.day)),
        policies=_policy_rows(comparison),
        binding=_binding_rows(market, day),
        validation=validation,
        violations=validation.worst().drop(columns="binding_steps").to_dict("index"),
        highest_by_chance=_highest_by_chance(case, validation.settings["samples"]),
        missed_variance={name: x for name, x in market.missed_variance().items() if x > 1e-9},
        command=command,
        settings={
            "Comparison": comparison.settings | {"episodes": len(comparison.day)},
            "Validation": validation.settings,
            "Case": {name: getattr(case, name) for name in _CASE_RULES},
            "Versions": _versions(trained=curve is not None),
        },
    )


def _policy_figures(comparison: Comparison, curve: pd.DataFrame | None) -> list[Exhibit]:
    figure = plots.regret(comparison.cumulative_regret, comparison.state_of_charge)
    exhibits = [Exhibit("regret", figure, "Regret and state of charge, averaged over episodes.")]
    if curve is not None:
        figure = learning_curve(curve.index, curve["regret"])
        exhibits.append(Exhibit("learning", figure, "The policy's regret while it was trained."))
    return exhibits


def _voltage_figures(case: Case, validation: Validation) -> list[Exhibit]:
    """The histogram, unless no power flow at its step has a solution."""
    voltage_pu = validation.watched_voltage_pu
    if not np.isfinite(list(voltage_pu.values())).any():
        return []
    date, time = date_of(case, validation.settings["day"]), case.time(validation.watched_step)
    title = f"Bus {validation.watched_bus}, {date}, {time:%H:%M}"
    figure = plots.voltage_histogram(voltage_pu, case.voltage_pu, title=title)
    caption = "The AC voltage where and when the market comes closest to a voltage limit."
    return [Exhibit("ac-voltage", figure, caption)]


def _policy_rows(comparison: Comparison) -> list[dict[str, Any]]:
    table = comparison.table()
    decimals = min(max(3 - math.floor(math.log10(table.profit.abs().max() or 1)), 0), 12)

    def text(value: float) -> str:
        return "?" if math.isnan(value) else f"{value:z,.{decimals}f}".replace("-", "−")

    return [
        {
            "name": name,
            "colour": colour,
            "estimates": [
                (text(table.at[name, column]), text(table.at[name, f"{column}_ci95"]))
                for column in ("profit", "regret", "minus_dp")
            ],
        }
        for name, colour in policy_colours(table.index).items()
    ]


def _binding_rows(market: Market, day: int) -> list[dict[str, Any]]:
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
    clock = ["{:02}:{:02}".format(*divmod(edge * case.step_minutes, 60)) for edge in edges]
    return [f"{start}–{stop}" for start, stop in zip(clock[::2], clock[1::2], strict=True)]


def _highest_by_chance(case: Case, samples: int) -> float:
    """If every step's true rate is the risk, the worst step stays within this 95% of the time."""
    return float(binom.ppf(0.95 ** (1 / case.steps), samples, case.risk)) / samples


def _versions(trained: bool) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES + _TRAINING_PACKAGES * trained:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions
