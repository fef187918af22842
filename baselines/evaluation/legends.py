"""The titles and legends around the printed results."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from plmp_gym.arrays import IntArray
from plmp_gym.envs.options import BATTERY_OPTIONS, BY_AGENT, Options
from plmp_gym.envs.tasks import ALLOWED_COST

_BY_COLUMN = {
    "saving": "A saving is on the uncontrolled bill, before wear and excess.",
    "peak_kw": "Peak is the mean of each episode's highest import. Excess and curtailed energy "
    "are a day's.",
    "cost": "Cost is a day's power beyond the envelope, in steps at rated power.",
    "violation": "Violation is the share of steps at which a grid limit is broken.",
}
_GAP = "Gap is the distance from it, and score the percentage of it"
_LONGEST_LIST = 8


def setting(settings: Mapping[str, Any]) -> str:
    """The case, the bus and the options that are not at their defaults."""
    defaults = Options().data() | {"network": "linear"}
    implied = {"errors", *(BATTERY_OPTIONS if settings.get("device") else ())}
    if site := settings.get("site"):
        implied |= {*BATTERY_OPTIONS, *BY_AGENT}
        settings = dict(settings) | {"site": site | {"devices": len(site["devices"])}}
    words = [
        f"{name}={_brief(settings[name])}"
        for name, default in defaults.items()
        if settings.get(name, default) != default and name not in implied
    ]
    return ", ".join([settings["case"], f"bus {settings['bus']}", *words])


def episodes(settings: Mapping[str, Any], day: IntArray, days: IntArray) -> str:
    """Such as "1,000 episodes on 70 test days"."""
    spans = set(zip(day.tolist(), days.tolist(), strict=True))
    played = {first + on for first, length in spans for on in range(length)}
    split = settings["split"] if isinstance(settings["split"], str) else "listed"
    kind = "" if split == "all" else f"{split} "
    if settings.get("errors") != "measured":
        return f"{counted(len(day), 'episode')} on {counted(len(played), kind + 'day')}"
    cut = f" in {counted(len(day), 'episode')}" if days.max() > 1 else ""
    return counted(len(played), f"measured {kind}day") + cut


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def scope(errors: str, *, has_replay: bool = False) -> str:
    covered = "other weeks like these" if errors == "measured" else "these days"
    in_replay = ", and in the replay on other weeks like them" if has_replay else ""
    return f"± is a 95% interval for the mean on {covered}{in_replay}."


def year(settings: Mapping[str, Any], *, is_known: bool, is_replayed: bool) -> str:
    has_peak = "peak_price" in (settings.get("tariff") or {})
    if not is_known:
        needed = "whole months" if has_peak else "days"
        cure = ', as with split="all" and days="all"' if has_peak else ""
        return f"There is no figure for a year: it takes {needed} of all seasons{cure}."
    source = "measured" if is_replayed else "drawn"
    period = "months" if has_peak else "weeks"
    return f"A year is 365 of the {source} days, with its interval over whole {period}."


def of_columns(columns: Collection[str]) -> list[str]:
    return [text for column, text in _BY_COLUMN.items() if column in columns]


def reference(settings: Mapping[str, Any]) -> str:
    name = settings["reference"]
    if name == "hindsight":
        return "Score is the profit in percent of hindsight's."
    if name != "bound":
        among = f" at a cost of up to {ALLOWED_COST:g} a day" if name == "safe-dp" else ""
        return f"{name} is the optimum{among}. {_GAP}."
    who = "policy within the envelope" if settings["limits"] == "observe" else "policy"
    text = f"No {who} can expect more than the bound. {_GAP}, both with luck taken off."
    if settings["correlation"] and settings["forecast"] != "updated":
        text += (
            '\nThe errors persist, so a policy may come closer with forecast="updated" '
            "(on the command line, -o forecast=updated)."
        )
    return text


def labels(by_key: Mapping[str, str]) -> list[str]:
    return [
        f"The row {label} has the key {key}. It is this project's own variant, not stock PPO."
        for key, label in by_key.items()
    ]


def _brief(value: Any) -> Any:
    """A number as it was typed, or to three digits if it has more than anyone types."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={_brief(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        is_long = np.size(value) > _LONGEST_LIST
        return f"array {np.shape(value)}" if is_long else [_brief(each) for each in value]
    has_many_digits = isinstance(value, float) and float(f"{value:.6g}") != value
    return float(f"{value:.3g}") if has_many_digits else value
