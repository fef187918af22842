"""The result of `compare`: profits by episode, their table, and the results file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation import intervals, legends
from baselines.evaluation.bills import daily_bills, yearly_bills
from baselines.evaluation.intervals import NO_ESTIMATE, Estimate, Estimates, Estimator
from baselines.weights.policy_file import migrated
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.envs.tasks import ALLOWED_COST
from plmp_gym.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 4
_BY_POLICY = ("profit", "cumulative_regret", "state_of_charge")
BY_POLICY_IF_ANY = ("luck", "cost", "violation", "bill", "peak_mw", "excess_mwh", "curtailed_mwh")
_IN_KILO = {"peak_mw": "peak_kw", "excess_mwh": "excess_kwh", "curtailed_mwh": "curtailed_kwh"}
_REPLAY = "replay/"
SHARED_IF_ANY = ("bound", "uncontrolled_bill")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on the same episodes. Money is in the case's currency, and all sums are per day.

    Attributes:
        profit: By policy, [episode].
        cumulative_regret: By policy, [step]: the mean regret up to and with each step of a day.
        state_of_charge: By policy, [step + 1]: the mean share of the capacity through the day.
        day: [episode] The first.
        days: [episode] Its number of days, by which means weigh it.
        settings: The case, bus, options, split, seed, the `reference` row of the score, and
            `reward_unit`, the profit that is a reward of 1.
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
        peak_mw, excess_mwh, curtailed_mwh: On a site, by policy, [episode]: the highest import, and
            the energy that passed a limit or was curtailed.
        per_year: By policy, the bill and the saving of 365 days, each with its 95% half-width. They
            come from the replay where there is one, and are left out unless the days cover the
            seasons.
        replay: On a case with measurements, the same comparison on the measured days. With
            `errors="measured"` this one is the replay, and has none.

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
    days: IntArray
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
    peak_mw: dict[str, FloatArray] | None = None
    excess_mwh: dict[str, FloatArray] | None = None
    curtailed_mwh: dict[str, FloatArray] | None = None
    per_year: Estimates = field(default_factory=dict)
    replay: Comparison | None = None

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

    def table(self, over: str | None = None) -> pd.DataFrame:
        """The means, each with the half-width of its 95% interval in a column `..._ci95`.

        Args:
            over: Intervals over "episodes" cover the mean on the split's own days. Those over
                "days" or "weeks" count each of those as one draw, and cover the mean on others like
                them. An episode counts for the one in which it begins. The default is "episodes"
                where errors are drawn, and "weeks" where they are measured.

        Returns:
            By policy, in currency per day: `profit`, `regret`, and the paired difference
            `minus_dp`. Where the optimum or the bound is known, `gap` is the distance from it and
            `score` the percentage of it. A bound is one more row, and adds `minus_bound`, the gap's
            negative. `limits` add `cost` and `violation`. A tariff adds `bill`, `saving`,
            `bill_per_year` and `saving_per_year`, and a site `peak_kw`, `excess_kwh` and
            `curtailed_kwh`.

        Examples:
            >>> from baselines import compare
            >>> table = compare(episodes=50, baselines=["rule"]).table(over="days")
            >>> float(table.loc["hindsight", "regret"])
            0.0
        """
        return intervals.to_frame(self._estimates(over))

    def __str__(self) -> str:
        settings = self.settings
        replay = self.replay
        rows = self._estimates()
        played = legends.episodes(settings, self.day, self.days)
        lines = [f"{legends.setting(settings)}: currency per day, over {played}", self._text(rows)]
        if replay:
            played = legends.episodes(replay.settings, replay.day, replay.days)
            lines += ["", f"Replayed on {played}:", replay._text(replay._estimates())]
        if len(self.day) > 1:
            lines.append(legends.scope(settings["errors"], has_replay=replay is not None))
        if settings.get("reference"):
            lines.append(legends.reference(settings))
        lines += legends.of_columns(intervals.columns_of(rows))
        if self.bill is not None:
            is_replayed = settings["errors"] == "measured" or replay is not None
            lines.append(
                legends.year(settings, is_known=bool(self.per_year), is_replayed=is_replayed)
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
        write_archive(path, "comparison", FORMAT, *self._stored())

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
            return _read(header, arrays)
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "comparison") from error

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        names = list(self.profit)
        arrays: dict[str, Any] = {"day": self.day, "days": self.days}
        for key in (*_BY_POLICY, *BY_POLICY_IF_ANY):
            if (values := getattr(self, key)) is not None:
                arrays[key] = np.array([values[name] for name in names])
        for key in SHARED_IF_ANY:
            if (values := getattr(self, key)) is not None:
                arrays[key] = values
        keys = ("settings", "notes", "command", "labels", "per_year")
        header = {"policies": names} | {key: getattr(self, key) for key in keys}
        if self.replay:
            header["replay"], replayed = self.replay._stored()
            arrays |= {_REPLAY + key: values for key, values in replayed.items()}
        return header, arrays

    def _text(self, rows: Estimates) -> str:
        hidden = ["minus_bound"]
        if "gap" in intervals.columns_of(rows):
            hidden.append("minus_dp")
        if self.replay:  # A year's figures come from there, so they stand in its table.
            hidden += ["bill_per_year", "saving_per_year"]
        return intervals.format_table(rows, self.labels, hidden)

    def _estimates(self, over: str | None = None) -> Estimates:
        over = over or intervals.usual_draws(self.settings["errors"])
        estimate = intervals.estimator(over, self.day, self.days)
        at_meter = {
            column: {name: 1000 * values for name, values in (getattr(self, key) or {}).items()}
            for key, column in _IN_KILO.items()
        }
        return intervals.side_by_side(
            self._of_profits(estimate),
            intervals.estimates(estimate, cost=self.cost, violation=self.violation),
            daily_bills(self.bill, self.uncontrolled_bill, estimate),
            self.per_year,
            intervals.estimates(estimate, **at_meter),
        )

    def _of_profits(self, estimate: Estimator) -> Estimates:
        profit = dict(self.profit)
        bound_row = "the bound" if "bound" in profit else "bound"  # A stored policy may have it.
        if self.bound is not None:
            profit |= {bound_row: self.bound, "hindsight": profit.pop("hindsight")}
        steady = {name: values - (self.luck or {}).get(name, 0) for name, values in profit.items()}
        reference = self.settings.get("reference")

        rows = intervals.estimate_all(profit, estimate)
        for name, columns in rows.items():
            if reference is not None:
                best = steady[bound_row if reference == "bound" else reference]
                against = {"gap": estimate(best - steady[name])} if reference != "hindsight" else {}
                against["score"] = intervals.in_percent(steady[name], best, estimate)
                is_blank = name != reference and self._may_pass_reference(name)
                columns |= dict.fromkeys(against, NO_ESTIMATE) if is_blank else against
            if self.bound is not None:
                columns["minus_bound"] = estimate(steady[name] - self.bound)
        return rows

    def _may_pass_reference(self, name: str) -> bool:
        """Whether a row plays by other rules, so that a score would say nothing."""
        cost = (self.cost or {}).get(name)
        is_too_costly = cost is not None and np.average(cost, weights=self.days) > ALLOWED_COST
        return name == "hindsight" or bool(is_too_costly)


def _read(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Comparison:
    """From a file of any format."""
    day = arrays["day"]
    fields: dict[str, Any] = {key: arrays.get(key) for key in SHARED_IF_ANY}
    for key in (*_BY_POLICY, *arrays.keys() & BY_POLICY_IF_ANY):
        fields[key] = dict(zip(header["policies"], arrays[key], strict=True))
    settings = migrated(header["settings"])
    per_year = {
        name: {column: Estimate(*figure) for column, figure in columns.items()}
        for name, columns in header.get("per_year", {}).items()
    }
    if "days" not in arrays:  # Formats 1 to 3.
        settings["reference"] = "bound" if "bound" in arrays else None
        if "bill" in arrays:
            per_year = yearly_bills(fields["bill"], fields["uncontrolled_bill"], day, day // 7)
    if "replay" in header:
        own = {key.removeprefix(_REPLAY): x for key, x in arrays.items() if key.startswith(_REPLAY)}
        fields["replay"] = _read(header["replay"], own)
    return Comparison(
        day=day,
        days=arrays.get("days", np.ones(len(day), int)),
        settings=settings,
        notes=tuple(header["notes"]),
        command=header.get("command", ""),
        labels=header.get("labels", {}),
        per_year=per_year,
        **fields,
    )
