"""The titles and legends around the printed results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.weights.policy_file import completed
from plmp_gym.arrays import IntArray
from plmp_gym.envs.options import BATTERY_OPTIONS

BILL = "A saving is on the uncontrolled device's bill, before wear. A year is 365 such days."
_LONGEST_LIST = 8


def setting(settings: Mapping[str, Any]) -> str:
    """The case, the bus and the options that are not at their defaults."""
    defaults = completed({"network": "linear", "correlation": 0.0})
    implied = {"errors", *(BATTERY_OPTIONS if settings.get("device") else ())}
    words = [
        f"{name}={_brief(settings[name])}"
        for name, default in defaults.items()
        if settings.get(name, default) != default and name not in implied
    ]
    return ", ".join([settings["case"], f"bus {settings['bus']}", *words])


def episodes(settings: Mapping[str, Any], day: IntArray) -> str:
    """Such as "1,000 episodes on 70 test days"."""
    count = len(np.unique(day))
    split = settings["split"] if isinstance(settings["split"], str) else "listed"
    days = f"{split} day{'s' * (count > 1)}"
    if settings.get("errors") == "measured":
        return f"{count} measured {days}"
    return f"{len(day):,} episodes on {count} {days}"


def scope(*, is_measured: bool) -> str:
    covered = "other days like these" if is_measured else "these days"
    return f"± is a 95% interval for the mean on {covered}"


def limits(*, has_cost: bool, has_violation: bool) -> list[str]:
    lines = []
    if has_cost:
        lines.append("Cost is a day's power beyond the envelope, in steps at rated power.")
    if has_violation:
        lines.append("Violation is the share of steps at which a grid limit is broken.")
    return lines


def bound(settings: Mapping[str, Any]) -> str:
    who = "policy within the envelope" if settings["limits"] == "observe" else "policy"
    is_blind = settings["correlation"] and settings["forecast"] != "updated"
    text = (
        f"No {who} can expect more than the bound. "
        "Minus bound is the optimality gap, with a control variate against the noise."
    )
    if is_blind:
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
