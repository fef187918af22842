"""The report on one case: a market, a comparison and a validation, on one page."""

import math
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from baselines import Comparison, Diagnosis, Validation
from baselines.evaluation import legends
from baselines.evaluation.adapter import adapt_all
from baselines.evaluation.rows import built_in_adapter
from plmp_gym import plots
from plmp_gym.case.model import Case
from plmp_gym.checks import seeded
from plmp_gym.cli.setting import Setting, save_results
from plmp_gym.envs.options import BATTERY_OPTIONS
from plmp_gym.envs.scenarios import ErrorModel, Sampler
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.market import Market
from plmp_gym.plots import report as tables
from plmp_gym.plots.episode_view import EpisodeView
from plmp_gym.plots.episodes import Picture
from plmp_gym.plots.measured import measured_quantity
from plmp_gym.plots.policies import learning_curve
from plmp_gym.plots.report import write_page
from plmp_gym.plots.report_figures import CaptionedFigure, MarketFigures
from plmp_gym.plots.style import date_of
from training.folders import figures_in

_DIAGNOSED_DAYS = 2000
"""A loss is far less noisy than a profit."""
_PACKAGES = (
    *("plmp-gym", "numpy", "scipy", "pandas", "gymnasium", "pandapower"),
    *("clarabel", "highspy", "numba", "matplotlib"),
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


def publish(
    chosen: Setting,
    policies: dict[str, Any],
    comparison: Comparison,
    folder: Path,
    inputs: Iterable[Path] = (),
    **sections: Any,
) -> Path:
    """Look closer at the policies, and write their results and their page into a folder."""
    seed = comparison.settings["seed"]
    episodes = min(len(comparison.day), math.ceil(_DIAGNOSED_DAYS / comparison.days.max()))
    try:
        sections["diagnoses"] = {
            name: chosen.diagnose(policy, episodes, seed)
            for name, policy in (policies or {"rule": "rule"}).items()
        }
    except PLMPError as error:
        sections["no_diagnosis"] = str(error)
    sections["episodes"] = _episode_figures(chosen, policies, comparison)

    def write() -> None:
        before = figures_in(folder)
        write_report(chosen.market, folder, comparison=comparison, **sections)
        for stale in set(before) - set(figures_in(folder)):
            stale.unlink(missing_ok=True)

    save_results(comparison, folder, inputs, write)
    return folder / "report.html"


def write_report(
    market: Market,
    folder: Path,
    *,
    comparison: Comparison,
    validation: Validation | None,
    day: int | None = None,
    curve: pd.DataFrame | None = None,
    episodes: Sequence[CaptionedFigure] = (),
    diagnoses: Mapping[str, Diagnosis] | None = None,
    no_diagnosis: str | None = None,
) -> Path:
    """Write `report.html` and its `figures` into a folder, and return the page's path.

    The market's figures show the validation's day or, on a case with no grid to validate, `day`.
    `curve` is the learning curve, indexed by steps, with a `regret` column. `no_diagnosis` says why
    there are no `diagnoses`.
    """
    case = market.case
    if validation is not None:
        day = validation.settings["day"]
    elif day is None:
        day = case.example_day
    settings = comparison.settings
    comparisons = [comparison, *filter(None, [comparison.replay])]
    is_replayed = _is_measured(comparisons[-1])
    diagnoses = diagnoses or {}
    notes = [note for each in diagnoses.values() for note in each.notes]
    # The figure's envelope is a battery's, and a device's lies around its uncontrolled power.
    is_battery = not (settings["device"] or settings["site"])
    power_mw = settings["capacity_mwh"] * settings["c_rate"] if is_battery else None
    shown = {key: x for key, x in settings.items() if is_battery or key not in BATTERY_OPTIONS}
    figures = MarketFigures(market, day, settings["bus"], power_mw)
    captioned = {
        "policies": [*_policy_figures(case, comparisons, curve), *episodes],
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
        year=legends.year(settings, is_known=bool(comparison.per_year), is_replayed=is_replayed),
        losses={name: tables.loss_rows(each.table("mistake")) for name, each in diagnoses.items()},
        diagnosis_notes=dict.fromkeys(filter(None, [no_diagnosis, *notes])),
        coverage=tables.coverage_rows(market) if case.measurements else None,
        measured_name=measured_quantity(case)[0],
        relaxed=tables.relaxed_rows(market),
        ac_gap=ac_gap_note(market) if case.has_grid else None,
        **(_grid_sections(market, validation) if validation else {}),
        missed_variance={name: x for name, x in market.missed_variance().items() if x > 1e-9},
        settings={
            "Comparison": shown | {"episodes": len(comparison.day)},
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
    # A year's figures come from the replay, so they stand in its table.
    unwanted = ["minus_bound", *["bill_per_year", "saving_per_year"] * bool(comparison.replay)]
    table = comparison.table()
    table = table.loc[:, ~table.columns.str.startswith(tuple(unwanted))]
    of_bills = table.columns.str.startswith(("bill", "saving", "peak", "excess", "curtailed"))
    bills = table.loc[:, of_bills].dropna(how="all")
    return {
        "profits": tables.policy_table(table.loc[:, ~of_bills], comparison.labels),
        "bills": tables.policy_table(bills, comparison.labels) if of_bills.any() else None,
        "episodes": legends.episodes(comparison.settings, comparison.day, comparison.days),
        "reference": comparison.settings["reference"] and legends.reference(comparison.settings),
        "scope": legends.scope(comparison.settings["errors"]),
        "is_measured": _is_measured(comparison),
    }


def _is_measured(comparison: Comparison) -> bool:
    return bool(comparison.settings["errors"] == "measured")


def _policy_figures(
    case: Case, comparisons: list[Comparison], curve: pd.DataFrame | None
) -> list[CaptionedFigure]:
    captioned = []
    for name, each in zip(("regret", "regret-measured"), comparisons, strict=False):
        figure = plots.regret(
            each.cumulative_regret,
            each.state_of_charge,
            least_regret=each.table()["regret"].get("bound"),
            day_starts=case.day_starts,
            labels=each.labels,
        )
        days = "measured" if _is_measured(each) else "drawn"
        caption = f"Regret and state of charge by the time of day, averaged over the {days} days."
        captioned.append(CaptionedFigure(name, figure, caption))
    if curve is not None:
        figure = learning_curve(curve.index, curve["regret"])
        captioned.append(
            CaptionedFigure("learning", figure, "The policy's regret while it was trained.")
        )
    return captioned


def _episode_figures(
    chosen: Setting, policies: dict[str, Any], comparison: Comparison
) -> list[CaptionedFigure]:
    """The same episode under each of the user's policies, or else under `mpc`."""
    spec = spec_of(chosen.env())
    errors = (comparison.replay or comparison).settings["errors"]
    model = ErrorModel(spec.market, spec.options.correlation, errors)
    episode = Sampler(model, chosen.split, spec.options.days).draw(
        seeded(comparison.settings["seed"]), 1
    )
    built_in = "mpc" if "mpc" in comparison.profit else "rule"
    adapters = adapt_all(policies, spec, reserved=[]) or {
        built_in: built_in_adapter(built_in, spec)
    }
    captioned = []
    for number, (name, adapter) in enumerate(adapters.items(), 1):
        played = adapter.roll_out(episode)
        meter_mw = played.power_mw if played.meter_mw is None else played.meter_mw
        picture = Picture(EpisodeView(spec, episode))
        picture.show(
            list(zip(played.delta_price, played.power_mw, played.energy_mwh, meter_mw, strict=True))
        )
        caption = f"One {errors} episode under {name}."
        captioned.append(CaptionedFigure(f"episode-{number}", picture.figure, caption))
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
