"""What `validate` found, and its text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import FloatArray

if TYPE_CHECKING:
    import pandas as pd

RUNS = {"without": "", "with": "_with_prosumers", "enveloped": "_with_envelopes"}
"""Each run's name, and what follows "linear" and "ac" in its columns of `rates`."""
_TITLES = {"without": "no prosumers", "with": "prosumers", "enveloped": "within envelopes"}
_NOTABLE_SURPLUS = 0.05
"""By so much an AC rate must be above both ε and the linear rate to call for a back-off."""


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `validate` found on one day. It prints as a summary.

    "Linear" is the market's own model of the grid: under `network = "ac"`, its linearisation. Rates
    are shares from 0 to 1, and count against the true limits. Each dict of results has the key
    "without" and, if any prosumers trade, "with".

    Examples:
        >>> from baselines import validate
        >>> result = validate("congestion", samples=200, buses=[10])
        >>> list(result.overall.index)
        ['without', 'with', 'enveloped']
        >>> print(result)
        congestion, day 71, 200 samples:
        each limit's violation rate at its worst step, against ε = 5.00%
        ...
    """

    settings: dict[str, Any]
    """The `case`, `day`, `steps`, `samples`, `seed`, `risk`, `margin`, `network` and `back_off`,
    and the prosumers' `buses`, `capacity_mwh` and `c_rate`."""
    rates: pd.DataFrame
    """A row for each limit and step that binds or is ever violated: `element`, `limit`, `step`,
    `binds`, and the share of samples over it in the `linear` model and under `ac` power flow. If
    prosumers trade, `linear_with_prosumers`, `ac_with_prosumers`, `linear_with_envelopes` and
    `ac_with_envelopes` follow."""
    voltage_error_pu: dict[str, float]
    """The largest gap between the linear and the AC voltage at any bus, step and sample."""
    unsolved: dict[str, float]
    """The share of AC power flows that have no solution. They count against no limit."""
    watched_bus: int
    """The bus whose voltage comes closest to a limit in the market."""
    watched_step: int
    """The step at which it does."""
    watched_voltage_pu: dict[str, FloatArray]
    """[sample] The AC voltage there, on the same germs with and without prosumers."""
    overall: pd.DataFrame
    """A row for "without", "with" and "enveloped" prosumers: the share of all steps with any grid
    limit broken, `linear` and `ac`; the `excess` of the worst limit at those AC steps, on average
    and as a share of its size; the share `unsolved`; and the prosumers' `profit` per day."""
    redispatch: pd.DataFrame | None
    """The published delta price against the redispatched one, with no storage. Rows are a `bus`
    and its `steps`: "all", and the "binding" and "free" ones if a grid limit binds at some. Columns
    are their `count`, the `correlation`, the `bias` per MWh (redispatched minus published) and
    `sign_differs`. None under `network = "ac"`, which has no redispatch."""

    def worst(self) -> pd.DataFrame:
        """Each limit at its worst step.

        Returns:
            A row for each `element` and `limit` of `rates`, with the number of `binding_steps` and
            the highest value of each rate.

        Examples:
            >>> from baselines import validate
            >>> worst = validate("congestion", samples=200, buses=[]).worst()
            >>> int(worst.loc["line 8-9", "P downstream"]["binding_steps"])
            11
        """
        groups = self.rates.drop(columns="step").groupby(["element", "limit"], sort=False)
        table = groups.max().assign(binds=groups["binds"].sum())
        return table.rename(columns={"binds": "binding_steps"})

    def __str__(self) -> str:
        parts = self._limit_lines(), self._overall_lines(), self._advice(), self._price_lines()
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    __repr__ = __str__

    def _limit_lines(self) -> list[str]:
        settings = self.settings
        worst = self.worst()
        lines = [
            f"{settings['case']}, day {settings['day']}, {settings['samples']:,} samples:",
            f"each limit's violation rate at its worst step, against ε = {settings['risk']:.2%}",
        ]
        if worst.empty:
            return [*lines, "No limit binds, and none is violated."]
        runs = list(self.overall.index)
        rows = [
            ["", "binding", "", *(_TITLES[run].rpartition(" ")[0] for run in runs)],
            ["limit", "steps", "model", *(_TITLES[run].rpartition(" ")[2] for run in runs)],
        ]
        for limit in worst.reset_index().to_dict("records"):
            linear = [f"{limit['linear' + RUNS[run]]:.2%}" for run in runs]
            ac = [f"{limit['ac' + RUNS[run]]:.2%}" for run in runs]
            rows.append([limit["element"], str(limit["binding_steps"]), "linear", *linear])
            rows.append([f"  {limit['limit']}", "", "AC", *ac])
        width = max(len(row[0]) for row in rows)
        for label, *cells in rows:
            lines.append(label.ljust(width) + "".join(cell.rjust(11) for cell in cells).rstrip())
        return lines

    def _overall_lines(self) -> list[str]:
        settings = self.settings
        lines = ["The share of all steps with a grid limit broken:"]
        for run, row in self.overall.iterrows():
            line = f"  {_TITLES[str(run)]:<17}{row['linear']:7.2%} linear, {row['ac']:7.2%} AC"
            if row["ac"]:
                line += f" (by {row['excess']:.2%} on average)"
            lines.append(line)
            if row["unsolved"]:
                lines.append(f"    {row['unsolved']:.2%} of the AC power flows have no solution")
        error_pu = max(self.voltage_error_pu.values())
        lines.append(f"The linear voltages are within {error_pu:.4f} p.u. of the AC ones.")
        if settings["buses"]:
            size = f"{settings['capacity_mwh']:g} MWh and C-rate {settings['c_rate']:g}"
            profit = self.overall["profit"]
            lines += [
                f"Prosumers: dp at buses {settings['buses']}, each with {size}.",
                f"Their profit is {profit['with']:,.2f} a day, and {profit['enveloped']:,.2f} "
                "within envelopes.",
            ]
        return lines

    def _advice(self) -> list[str]:
        """The cure, if the AC power flow breaks limits that the market's own model keeps."""
        settings = self.settings
        on_grid = self.rates[~self.rates["element"].astype(str).str.startswith("generator")]
        surplus = 0.0
        for run in self.overall.index.intersection(["without", "enveloped"]):
            promised = np.maximum(on_grid["linear" + RUNS[run]], settings["risk"])
            surplus = max([surplus, *(on_grid["ac" + RUNS[run]] - promised)])
        if surplus <= _NOTABLE_SURPLUS or (settings["network"] == "ac" and settings["back_off"]):
            return []
        return [
            "The AC power flow breaks a limit far more often than the market's model does.",
            'To leave room for that error, set network = "ac", and leave out back_off.',
        ]

    def _price_lines(self) -> list[str]:
        if self.redispatch is None:
            return []
        formats = {"correlation": "{:.2f}".format, "bias": "{:+z.2f}".format}
        table = self.redispatch.reset_index().rename(columns={"sign_differs": "sign differs"})
        return [
            "The published delta price against the marginal cost of dispatching again:",
            table.to_string(
                index=False, formatters=formats | {"sign differs": "{:.1%}".format}, na_rep="-"
            ),
            "The bias is redispatched minus published, per MWh, with no storage.",
        ]
