"""The result of `compare`: profits by episode, their table, and the results file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.intervals import (
    NO_ESTIMATE,
    Estimates,
    estimate_all,
    format_table,
    over_episodes,
    over_groups,
    to_frame,
)
from baselines.weights.policy_file import completed
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2
_BY_POLICY = ("profit", "cumulative_regret", "state_of_charge")
_IF_ANY = ("luck", "cost", "violation")
"""By policy too, and new in format 2."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on the same episodes. Money is in the case's currency, per episode of one day."""

    profit: dict[str, Array]
    """[episode]"""
    cumulative_regret: dict[str, Array]
    """[step] The mean regret up to and with each step."""
    state_of_charge: dict[str, Array]
    """[step + 1] The mean share of the capacity, from the day's start to its end."""
    day: Array
    """[episode]"""
    settings: dict[str, Any]
    """The case, bus, options, split, seed and `reward_unit`, the profit that is a reward of 1."""
    notes: tuple[str, ...] = ()
    bound: Array | None = None
    """[episode] No policy that is blind to the future can expect more than the mean of this."""
    luck: dict[str, Array] | None = None
    """[episode] With the bound: the part of each profit that is chance. Its expectation is 0."""
    cost: dict[str, Array] | None = None
    """[episode] With `limits`: the day's sum of `info["cost"]`."""
    violation: dict[str, Array] | None = None
    """[episode] With `limits` or redispatch: the share of steps that break a grid limit."""
    command: str = ""
    """The command that made it, if one did."""

    @property
    def regret(self) -> dict[str, Array]:
        """[episode] Hindsight's profit minus each policy's."""
        return {name: self.profit["hindsight"] - profit for name, profit in self.profit.items()}

    def table(self, over: str = "episodes") -> pd.DataFrame:
        """Mean profit, regret and paired difference from `dp`, each with its 95% half-width.

        Intervals `over` "episodes" cover the mean on the split's own days. Those over "days"
        count each day as one draw, and cover the mean on other days like them. On measured
        days the two are the same.

        A bound is one more row, and adds the column `minus_bound`, in which each policy's luck is
        taken off. `cost` and `violation` are columns where there are any.
        """
        return to_frame(self._estimates(over))

    def __str__(self) -> str:
        settings, days = self.settings, len(np.unique(self.day))
        is_measured = settings.get("errors") == "measured"
        played = f"{days} {'measured ' * is_measured}{settings['split']} day{'s' * (days > 1)}"
        played = played if is_measured else f"{len(self.day):,} episodes on {played}"
        title = f"{_setting(settings)}: currency per day, over {played}"
        rows, legend = self._estimates("episodes"), []
        if len(self.day) > 1:
            legend.append(f"{scope(is_measured)}; differences from dp are paired.")
        if self.bound is not None:
            legend.append(_explain_bound(settings))
        legend += explain_limits(self.cost is not None, self.violation is not None)
        return "\n".join([title, format_table(rows), *legend, *self.notes])

    __repr__ = __str__

    def save(self, path: PathLike) -> None:
        names, arrays = list(self.profit), {"day": self.day}
        for key in (*_BY_POLICY, *_IF_ANY):
            if (values := getattr(self, key)) is not None:
                arrays[key] = np.array([values[name] for name in names])
        if self.bound is not None:
            arrays["bound"] = self.bound
        header = {key: getattr(self, key) for key in ("settings", "notes", "command")}
        write_archive(path, "comparison", FORMAT, {"policies": names, **header}, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Comparison:
        header, arrays = read_archive(path, "comparison", FORMAT)
        try:
            by_policy: dict[str, Any] = {
                key: dict(zip(header["policies"], arrays[key], strict=True))
                for key in (*_BY_POLICY, *arrays.keys() & _IF_ANY)
            }
            return cls(
                day=arrays["day"],
                settings=header["settings"],
                notes=tuple(header["notes"]),
                bound=arrays.get("bound"),
                command=header.get("command", ""),
                **by_policy,
            )
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "comparison") from error

    def _estimates(self, over: str) -> Estimates:
        ways = {"episodes": over_episodes, "days": lambda values: over_groups(values, self.day)}
        if over not in ways:
            raise PLMPError(f"Intervals cannot be over {over!r}. {suggest(over, ways)}")
        estimate, profit = ways[over], dict(self.profit)
        if self.bound is not None:
            row = "bound" if "bound" not in profit else "the bound"  # A user's policy came first.
            profit |= {row: self.bound, "hindsight": profit.pop("hindsight")}
        rows = estimate_all(profit, estimate)
        for name, columns in rows.items():
            if self.bound is not None:
                luck = (self.luck or {}).get(name, 0)
                columns["minus_bound"] = estimate(profit[name] - luck - self.bound)
            for key, values in ("cost", self.cost), ("violation", self.violation):
                if values is not None:
                    columns[key] = estimate(values[name]) if name in values else NO_ESTIMATE
        return rows


def scope(is_measured: bool) -> str:
    covered = "other days like these" if is_measured else "these days"
    return f"± is a 95% interval for the mean on {covered}"


def explain_limits(has_cost: bool, has_violation: bool) -> list[str]:
    cost = "Cost is a day's power beyond the envelope, in steps at rated power."
    violation = "Violation is the share of steps at which a grid limit is broken."
    return [cost] * has_cost + [violation] * has_violation


def _explain_bound(settings: dict[str, Any]) -> str:
    who = "policy within the envelope" if settings["limits"] == "observe" else "policy"
    is_blind = settings["correlation"] and settings["forecast"] != "updated"
    even = ', even with forecast="updated"' if is_blind else ""
    return f"No {who} can expect more than the bound{even}. Minus bound leaves luck out."


def _setting(settings: dict[str, Any]) -> str:
    """The case, the bus and the options that are not at their defaults."""
    usual = completed({"network": "linear", "correlation": 0.0})
    changed = [name for name in usual if settings.get(name, usual[name]) != usual[name]]
    words = [f"{name}={_brief(settings[name])}" for name in changed if name != "errors"]
    return ", ".join([settings["case"], f"bus {settings['bus']}", *words])


def _brief(value: Any) -> Any:
    """A number as it was typed, or to three digits if it has more than anyone types."""
    if isinstance(value, list):
        return list(map(_brief, value))
    is_long = isinstance(value, float) and float(f"{value:.6g}") != value
    return float(f"{value:.3g}") if is_long else value
