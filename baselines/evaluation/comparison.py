"""The result of `compare`: profits by episode, their table, and the results file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation import legends
from baselines.evaluation.intervals import (
    NO_ESTIMATE,
    Estimates,
    Estimator,
    estimate_all,
    estimate_bills,
    format_bills,
    format_table,
    over_episodes,
    over_groups,
    to_frame,
)
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 3
_BY_POLICY = ("profit", "cumulative_regret", "state_of_charge")
_BY_POLICY_IF_ANY = ("luck", "cost", "violation", "bill")
_SHARED_IF_ANY = ("bound", "uncontrolled_bill")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on the same episodes. Money is in the case's currency, per episode of one day.

    Attributes:
        profit: By policy, [episode].
        cumulative_regret: By policy, [step]: the mean regret up to and with each step.
        state_of_charge: By policy, [step + 1]: the mean share of the capacity through the day.
        day: [episode]
        settings: The case, bus, options, split, seed and `reward_unit`, the profit that is a
            reward of 1.
        notes: What a reader of the table must know.
        bound: [episode] No policy that is blind to the future can expect more than its mean.
        luck: With the bound, by policy, [episode]: a control variate, of expectation 0, that takes
            most of the noise out of the profit.
        cost: With `limits`, by policy, [episode]: the day's sum of `info["cost"]`.
        violation: With `limits` or redispatch, by policy, [episode]: the share of steps that break
            a grid limit.
        command: The command that made it, if one did.
        bill: With a tariff, by policy, [episode]: what the prosumer pays.
        uncontrolled_bill: With a tariff, [episode]: what it pays if nobody controls the device.
        labels: What tables and figures call a row, where that is not its key.

    Examples:
        >>> from baselines import compare
        >>> result = compare(episodes=50, baselines=["rule"])
        >>> result.profit["rule"].shape
        (50,)
    """

    profit: dict[str, FloatArray]
    cumulative_regret: dict[str, FloatArray]
    state_of_charge: dict[str, FloatArray]
    day: IntArray
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()
    bound: FloatArray | None = None
    luck: dict[str, FloatArray] | None = None
    cost: dict[str, FloatArray] | None = None
    violation: dict[str, FloatArray] | None = None
    command: str = ""
    bill: dict[str, FloatArray] | None = None
    uncontrolled_bill: FloatArray | None = None
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def regret(self) -> dict[str, FloatArray]:
        """By policy, [episode]: hindsight's profit less the policy's."""
        return {name: self.profit["hindsight"] - profit for name, profit in self.profit.items()}

    @property
    def saving(self) -> dict[str, FloatArray] | None:
        """With a tariff, by policy, [episode]: the uncontrolled bill less the policy's."""
        if self.bill is None or self.uncontrolled_bill is None:
            return None
        return {name: self.uncontrolled_bill - bill for name, bill in self.bill.items()}

    def table(self, over: str = "episodes") -> pd.DataFrame:
        """The means, each with the half-width of its 95% interval in a column `..._ci95`.

        Args:
            over: Intervals over "episodes" cover the mean on the split's own days. Those over
                "days" count each day as one draw, and cover the mean on other days like them. On
                measured days the two are the same.

        Returns:
            By policy, in currency per day: `profit`, `regret`, and the paired difference
            `minus_dp`. A bound is one more row, and adds `minus_bound`, the optimality gap with the
            control variate taken off. `limits` add `cost` and `violation`. A tariff adds `bill` and
            `saving`, and both for 365 such days, as `bill_per_year` and `saving_per_year`.

        Examples:
            >>> from baselines import compare
            >>> table = compare(episodes=50, baselines=["rule"]).table(over="days")
            >>> float(table.loc["hindsight", "regret"])
            0.0
        """
        estimate = self._estimator(over)
        rows = self._estimates(estimate)
        if bills := self._bills(estimate):
            blank = dict.fromkeys(bills["hindsight"], NO_ESTIMATE)
            rows = {name: columns | bills.get(name, blank) for name, columns in rows.items()}
        return to_frame(rows)

    def __str__(self) -> str:
        settings = self.settings
        title = f"{legends.setting(settings)}: currency per day, over "
        lines = [title + legends.episodes(settings, self.day)]
        lines.append(format_table(self._estimates(over_episodes), self.labels))
        if bills := self._bills(over_episodes):
            lines += ["", format_bills(bills, self.labels), legends.BILL]
        if len(self.day) > 1:
            scope = legends.scope(is_measured=settings.get("errors") == "measured")
            lines.append(f"{scope}; differences from dp are paired.")
        if self.bound is not None:
            lines.append(legends.bound(settings))
        lines += legends.limits(
            has_cost=self.cost is not None, has_violation=self.violation is not None
        )
        return "\n".join([*lines, *legends.labels(self.labels), *self.notes])

    __repr__ = __str__

    def save(self, path: PathLike) -> None:
        """Write the whole result.

        Args:
            path: The `.npz` file.

        Examples:
            >>> from baselines import compare
            >>> compare(episodes=5, baselines=[]).save("results.npz")
        """
        names = list(self.profit)
        arrays: dict[str, Any] = {"day": self.day}
        for key in (*_BY_POLICY, *_BY_POLICY_IF_ANY):
            if (values := getattr(self, key)) is not None:
                arrays[key] = np.array([values[name] for name in names])
        for key in _SHARED_IF_ANY:
            if (values := getattr(self, key)) is not None:
                arrays[key] = values
        header = {key: getattr(self, key) for key in ("settings", "notes", "command", "labels")}
        write_archive(path, "comparison", FORMAT, {"policies": names, **header}, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Comparison:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The `.npz` file.

        Returns:
            The comparison as it was saved.

        Examples:
            >>> from baselines import compare
            >>> compare(episodes=5, baselines=[]).save("results.npz")
            >>> list(Comparison.load("results.npz").profit)
            ['dp', 'hindsight']
        """
        header, arrays = read_archive(path, "comparison", FORMAT)
        try:
            fields: dict[str, Any] = {key: arrays.get(key) for key in _SHARED_IF_ANY}
            for key in (*_BY_POLICY, *arrays.keys() & _BY_POLICY_IF_ANY):
                fields[key] = dict(zip(header["policies"], arrays[key], strict=True))
            return cls(
                day=arrays["day"],
                settings=header["settings"],
                notes=tuple(header["notes"]),
                command=header.get("command", ""),
                labels=header.get("labels", {}),
                **fields,
            )
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "comparison") from error

    def _estimator(self, over: str) -> Estimator:
        estimators: Mapping[str, Estimator] = {
            "episodes": over_episodes,
            "days": partial(over_groups, group=self.day),
        }
        if over not in estimators:
            raise PLMPError(f"Intervals cannot be over {over!r}. {suggest(over, estimators)}")
        return estimators[over]

    def _estimates(self, estimate: Estimator) -> Estimates:
        profit = dict(self.profit)
        if self.bound is not None:
            row = "bound" if "bound" not in profit else "the bound"  # A user's policy came first.
            profit |= {row: self.bound, "hindsight": profit.pop("hindsight")}
        rows = estimate_all(profit, estimate)
        for name, columns in rows.items():
            if self.bound is not None:
                control_variate = (self.luck or {}).get(name, 0)
                columns["minus_bound"] = estimate(profit[name] - control_variate - self.bound)
            for key, values in ("cost", self.cost), ("violation", self.violation):
                if values is not None:
                    columns[key] = estimate(values[name]) if name in values else NO_ESTIMATE
        return rows

    def _bills(self, estimate: Estimator) -> Estimates:
        if self.bill is None or self.uncontrolled_bill is None:
            return {}
        return estimate_bills(self.bill, self.uncontrolled_bill, estimate)
