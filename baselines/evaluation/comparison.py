"""The result of `compare`: profits by episode, their table, and the results file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.intervals import (
    Estimates,
    estimate_all,
    format_table,
    over_episodes,
    over_groups,
    to_frame,
)
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_BY_POLICY = ("profit", "cumulative_regret", "state_of_charge")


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

    @property
    def regret(self) -> dict[str, Array]:
        """[episode] Hindsight's profit minus each policy's."""
        return {name: self.profit["hindsight"] - profit for name, profit in self.profit.items()}

    def table(self, over: str = "episodes") -> pd.DataFrame:
        """Mean profit, regret and paired difference from `dp`, each with its 95% half-width.

        Intervals `over` "episodes" cover the mean on the split's own days. Those over "days"
        count each day as one draw, and cover the mean on other days like them.
        """
        return to_frame(self._estimates(over))

    def __str__(self) -> str:
        settings, days = self.settings, len(np.unique(self.day))
        title = (
            f"{settings['case']}, bus {settings['bus']}: currency per day, over "
            f"{len(self.day):,} episodes on {days} {settings['split']} day{'s' * (days > 1)}"
        )
        scope = "± is a 95% interval for the mean on these days; differences from dp are paired."
        return "\n".join([title, format_table(self._estimates("episodes")), scope, *self.notes])

    __repr__ = __str__

    def save(self, path: PathLike) -> None:
        names = list(self.profit)
        arrays = {key: np.array([getattr(self, key)[name] for name in names]) for key in _BY_POLICY}
        header = {"policies": names, "settings": self.settings, "notes": self.notes}
        write_archive(path, "comparison", FORMAT, header, {"day": self.day, **arrays})

    @classmethod
    def load(cls, path: PathLike) -> Comparison:
        header, arrays = read_archive(path, "comparison", FORMAT)
        try:
            profit, regret, charge = (
                dict(zip(header["policies"], arrays[key], strict=True)) for key in _BY_POLICY
            )
            return cls(
                profit, regret, charge, arrays["day"], header["settings"], tuple(header["notes"])
            )
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "comparison") from error

    def _estimates(self, over: str) -> Estimates:
        ways = {"episodes": over_episodes, "days": lambda values: over_groups(values, self.day)}
        if over not in ways:
            raise PLMPError(f"Intervals cannot be over {over!r}. {suggest(over, ways)}")
        return estimate_all(self.profit, ways[over])
