"""The report on one case: a market, a comparison and a validation, on one page."""

import math
import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from itertools import chain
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
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.files import locked
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.plots import report as tables
from plmp_gym.plots.episode_view import EpisodeView
from plmp_gym.plots.episodes import Picture
from plmp_gym.plots.measured import measured_quantity
from plmp_gym.plots.policies import learning_curve
from plmp_gym.plots.report_figures import Figures, MarketFigures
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
    validation: Validation | None,
    folder: Path,
    *,
    inputs: Iterable[Path] = (),
    day: int | None = None,
    curve: pd.DataFrame | None = None,
) -> Path:
    """Write the policies' results and `report.html` into a folder, and return the page's path.

    A case without a grid has no `validation`. `curve` is the learning curve of a new policy.
    """
    market = chosen.market
    case = market.case
    day = case.example_day if day is None else day
    settings = comparison.settings
    comparisons = [comparison, *filter(None, [comparison.replay])]
    is_replayed = comparisons[-1].settings["errors"] == "measured"
    diagnoses, diagnosis_notes = _diagnose(chosen, policies, comparison)

    # The figure's envelope is a battery's, and a device's lies around its uncontrolled power.
    is_battery = not (settings["device"] or settings["site"])
    power_mw = settings["capacity_mwh"] * settings["c_rate"] if is_battery else None
    shown = {key: x for key, x in settings.items() if is_battery or key not in BATTERY_OPTIONS}
    of_market = MarketFigures(market, day, settings["bus"], power_mw)
    episodes = list(_episode_figures(chosen, policies, comparison))  # They run the user's code.
    figures = {
        "policies": chain(_policy_figures(case, comparisons, curve), episodes),
        "diagnosis": _diagnosis_figures(diagnoses),
        "day": of_market.over_the_day(),
    }
    content = {
        "case": case,
        "day": day,
        "date": date_of(case, day),
        "comparison": comparison,
        "comparisons": [_described(each) for each in comparisons],
        "year": legends.year(settings, is_known=bool(comparison.per_year), is_replayed=is_replayed),
        "diagnoses": diagnoses,
        "diagnosis_notes": dict.fromkeys(diagnosis_notes),
        "missed_variance": {name: x for name, x in market.missed_variance().items() if x > 1e-9},
        "settings": {
            "Comparison": shown | {"episodes": len(comparison.day)},
            **({"Validation": validation.settings} if validation else {}),
            "Case": {name: getattr(case, name) for name in _CASE_RULES},
            "Versions": _versions(trained=curve is not None),
        },
    }
    if case.measurements:
        figures["measurements"] = of_market.of_measurements()
        content["coverage"] = tables.coverage_rows(market)
        content["measured_name"] = measured_quantity(case)[0]
    if validation:
        figures["grid"] = of_market.over_the_grid()
        figures["violations"] = _voltage_figures(case, validation)
        content |= {
            "ac_gap": ac_gap_note(market),
            "binding": tables.binding_rows(market, day),
            "relaxed": tables.relaxed_rows(market),
            "payments": tables.payments(market, day),
            "validation": validation,
            "violations": validation.worst().drop(columns="binding_steps").to_dict("index"),
            "highest_by_chance": tables.highest_by_chance(case, validation.settings["samples"]),
        }

    with locked(folder):
        save_results(comparison, folder, inputs)
        before = figures_in(folder)
        tables.write_page(folder, figures, **content)
        for stale in set(before) - set(figures_in(folder)):
            stale.unlink(missing_ok=True)
    return folder / "report.html"


def _diagnose(
    chosen: Setting, policies: dict[str, Any], comparison: Comparison
) -> tuple[dict[str, Diagnosis], list[str]]:
    """The diagnoses and their notes, or none and the reason."""
    episodes = min(len(comparison.day), math.ceil(_DIAGNOSED_DAYS / comparison.days.max()))
    try:
        diagnoses = {
            name: chosen.diagnose(policy, episodes, comparison.settings["seed"])
            for name, policy in (policies or {"rule": "rule"}).items()
        }
    except PLMPError as error:
        return {}, [str(error)]
    return diagnoses, [note for each in diagnoses.values() for note in each.notes]


def _described(comparison: Comparison) -> dict[str, Any]:
    # A year's figures come from the replay, so they stand in its table.
    unwanted = ["minus_bound", *["bill_per_year", "saving_per_year"] * bool(comparison.replay)]
    table = comparison.table()
    table = table.loc[:, ~table.columns.str.startswith(tuple(unwanted))]
    of_bills = table.columns.str.startswith(("bill", "saving", "peak", "excess", "curtailed"))
    return {
        "profits": table.loc[:, ~of_bills],
        "bills": table.loc[:, of_bills].dropna(how="all"),
        "episodes": legends.episodes(comparison.settings, comparison.day, comparison.days),
        "reference": comparison.settings["reference"] and legends.reference(comparison.settings),
        "scope": legends.scope(comparison.settings["errors"]),
        "errors": comparison.settings["errors"],
    }


def _policy_figures(
    case: Case, comparisons: list[Comparison], curve: pd.DataFrame | None
) -> Figures:
    for name, each in zip(("regret", "regret-measured"), comparisons, strict=False):
        figure = plots.regret(
            each.cumulative_regret,
            each.state_of_charge,
            least_regret=each.table()["regret"].get("bound"),
            day_starts=case.day_starts,
            labels=each.labels,
        )
        days = f"the {each.settings['errors']} days"
        yield name, figure, f"Regret and state of charge by the time of day, averaged over {days}."
    if curve is not None:
        figure = learning_curve(curve.index, curve["regret"])
        yield "learning", figure, "The policy's regret while it was trained."


def _episode_figures(chosen: Setting, policies: dict[str, Any], comparison: Comparison) -> Figures:
    """The same episode under each of the user's policies, or else under `mpc`."""
    errors = (comparison.replay or comparison).settings["errors"]
    spec = spec_of(chosen.env())
    sampler = spec.changed(spec.discrete, errors=errors).sampler(chosen.split)
    episode = sampler.draw(seeded(comparison.settings["seed"]), 1)
    usual = "mpc" if "mpc" in comparison.profit else "rule"
    adapters = adapt_all(policies, spec, reserved=[]) or {usual: built_in_adapter(usual, spec)}
    for number, (name, adapter) in enumerate(adapters.items(), 1):
        played = adapter.roll_out(episode)
        meter_mw = played.power_mw if played.meter_mw is None else played.meter_mw
        steps = zip(played.delta_price, played.power_mw, played.energy_mwh, meter_mw, strict=True)
        picture = Picture(EpisodeView(spec, episode, list(steps)))
        yield f"episode-{number}", picture.figure, f"One {errors} episode under {name}."


def _diagnosis_figures(diagnoses: Mapping[str, Diagnosis]) -> Figures:
    for number, (name, diagnosis) in enumerate(diagnoses.items(), 1):
        caption = f"The actions of {name} beside the optimal ones, and where it loses."
        yield f"diagnosis-{number}", plots.diagnosis(diagnosis), caption


def _voltage_figures(case: Case, validation: Validation) -> Figures:
    """The histogram, unless no power flow at its step has a solution."""
    voltage_pu = validation.watched_voltage_pu
    if np.isfinite(list(voltage_pu.values())).any():
        when = date_of(case, validation.settings["day"], validation.watched_step)
        title = f"Bus {validation.watched_bus}, {when}"
        caption = "The AC voltage where and when the market comes closest to a voltage limit."
        figure = plots.voltage_histogram(voltage_pu, case.voltage_pu, title=title)
        yield "ac-voltage", figure, caption


def _versions(*, trained: bool) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES + _TRAINING_PACKAGES * trained:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
