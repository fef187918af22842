"""The report on one case: a market, a comparison and a validation, on one page."""

import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from baselines import Comparison, Diagnosis, Validation
from plmp_gym import plots
from plmp_gym.case.model import Case
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.market import Market
from plmp_gym.plots import report as tables
from plmp_gym.plots.measured import measured_quantity
from plmp_gym.plots.policies import learning_curve
from plmp_gym.plots.report import write_page
from plmp_gym.plots.report_figures import CaptionedFigure, MarketFigures
from plmp_gym.plots.style import date_of

_PACKAGES = (
    *("plmp-gym", "numpy", "scipy", "pandas", "gymnasium", "pandapower"),
    *("clarabel", "matplotlib"),
)
_TRAINING_PACKAGES = ("stable-baselines3", "torch")
_CASE_RULES = (
    "network",
    "back_off",
    "infeasible",
    "base_mva",
    "risk",
    "margin",
    "voltage_pu",
    "flow_limit",
    "step_minutes",
)


def write_report(
    market: Market,
    folder: Path,
    *,
    comparison: Comparison,
    validation: Validation | None,
    command: str,
    day: int | None = None,
    curve: pd.DataFrame | None = None,
    measured: Comparison | None = None,
    diagnoses: Mapping[str, Diagnosis] | None = None,
    no_diagnosis: str | None = None,
) -> Path:
    """Write `report.html` and its `figures` into a folder, and return the page's path.

    The market's figures show the validation's day or, on a case with no grid to validate, `day`.
    `curve` is the learning curve, indexed by steps, with a `regret` column.
    `measured` has the same policies on measured days. `no_diagnosis` says why there are no
    `diagnoses`.
    """
    case = market.case
    if validation is not None:
        day = validation.settings["day"]
    elif day is None:
        day = case.example_day
    settings = comparison.settings
    comparisons = [comparison, *filter(None, [measured])]
    diagnoses = diagnoses or {}
    # The figure's envelope is a battery's, and a device's lies around its uncontrolled power.
    power_mw = None if settings["device"] else settings["capacity_mwh"] * settings["c_rate"]
    figures = MarketFigures(market, day, settings["bus"], power_mw)
    captioned = {
        "policies": _policy_figures(case, comparisons, curve),
        "diagnosis": _diagnosis_figures(diagnoses),
        "measurements": figures.of_measurements(),
        "day": figures.over_the_day(),
        "grid": figures.over_the_grid(),
        "violations": _voltage_figures(case, validation) if validation else [],
    }
    return write_page(
        folder,
        captioned,
        case=case,
        day=day,
        date=date_of(case, day),
        comparison=comparison,
        comparisons=[_described(each) for each in comparisons],
        losses={name: tables.loss_rows(each.table("mistake")) for name, each in diagnoses.items()},
        no_diagnosis=no_diagnosis,
        coverage=tables.coverage_rows(market) if case.measurements else None,
        measured_name=measured_quantity(case)[0],
        relaxed=tables.relaxed_rows(market),
        ac_gap=ac_gap_note(market) if case.has_grid else None,
        **(_grid_sections(market, validation) if validation else {}),
        missed_variance={name: x for name, x in market.missed_variance().items() if x > 1e-9},
        command=command,
        settings={
            "Comparison": comparison.settings | {"episodes": len(comparison.day)},
            **({"Validation": validation.settings} if validation else {}),
            "Case": {name: getattr(case, name) for name in _CASE_RULES},
            "Versions": _versions(trained=curve is not None),
        },
    )


def _grid_sections(market: Market, validation: Validation) -> dict[str, Any]:
    day = validation.settings["day"]
    return {
        "binding": tables.binding_rows(market, day),
        "settlement": tables.settlement_rows(market, day),
        "validation": validation,
        "violations": validation.worst().drop(columns="binding_steps").to_dict("index"),
        "highest_by_chance": tables.highest_by_chance(market.case, validation.settings["samples"]),
    }


def _described(comparison: Comparison) -> dict[str, Any]:
    table = comparison.table()
    of_bills = table.columns.str.startswith(("bill", "saving"))
    bills = table.loc[:, of_bills].dropna(how="all")
    return {
        "profits": tables.policy_table(table.loc[:, ~of_bills], comparison.labels),
        "bills": tables.policy_table(bills, comparison.labels) if of_bills.any() else None,
        "result": comparison,
        "days": len(np.unique(comparison.day)),
        "is_measured": _is_measured(comparison),
    }


def _is_measured(comparison: Comparison) -> bool:
    return comparison.settings.get("errors") == "measured"


def _policy_figures(
    case: Case, comparisons: list[Comparison], curve: pd.DataFrame | None
) -> list[CaptionedFigure]:
    captioned = []
    for name, each in zip(("regret", "regret-measured"), comparisons, strict=False):
        least = None if each.bound is None else (each.profit["hindsight"] - each.bound).mean()
        figure = plots.regret(
            each.cumulative_regret,
            each.state_of_charge,
            least_regret=least,
            day_starts=case.day_starts,
            labels=each.labels,
        )
        over = "measured days" if _is_measured(each) else "episodes"
        captioned.append(
            CaptionedFigure(name, figure, f"Regret and state of charge, averaged over {over}.")
        )
    if curve is not None:
        figure = learning_curve(curve.index, curve["regret"])
        captioned.append(
            CaptionedFigure("learning", figure, "The policy's regret while it was trained.")
        )
    return captioned


def _diagnosis_figures(diagnoses: Mapping[str, Diagnosis]) -> list[CaptionedFigure]:
    return [
        CaptionedFigure(
            f"diagnosis-{number}",
            plots.diagnosis(diagnosis),
            f"The actions of {name} beside the optimal ones, and where it loses.",
        )
        for number, (name, diagnosis) in enumerate(diagnoses.items(), 1)
    ]


def _voltage_figures(case: Case, validation: Validation) -> list[CaptionedFigure]:
    """The histogram, unless no power flow at its step has a solution."""
    voltage_pu = validation.watched_voltage_pu
    if not np.isfinite(list(voltage_pu.values())).any():
        return []
    date = date_of(case, validation.settings["day"], validation.watched_step)
    time = case.time(validation.watched_step)
    title = f"Bus {validation.watched_bus}, {date}, {time:%H:%M}"
    figure = plots.voltage_histogram(voltage_pu, case.voltage_pu, title=title)
    caption = "The AC voltage where and when the market comes closest to a voltage limit."
    return [CaptionedFigure("ac-voltage", figure, caption)]


def _versions(*, trained: bool) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES + _TRAINING_PACKAGES * trained:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions
