"""The result of `diagnose`: a policy's loss at each step, and where it falls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation import legends
from baselines.evaluation.intervals import Estimate, align, decimals_for, over_episodes
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.checks import check_choice

if TYPE_CHECKING:
    import pandas as pd

_MISTAKES = ("wrong direction", "too little", "too much", "none")
_SAME_POWER = 1e-3
"""As a share of the rated power."""
_CHARGE_BINS = 5
_PRINTED_PERIODS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """A policy beside the optimum, at the states that the policy visits.

    Attributes:
        loss: [episode, step] In currency, the largest Q* less that of the action as applied. The
            mean of a day's sum is the optimum's expected profit less the policy's.
        action: [episode, step] As applied, a share of the rated power that is positive to charge.
        optimal_action: [episode, step] What the optimum would have applied in that state.
        state_of_charge: [episode, step] Before the step, as a share of the capacity.
        price: [episode, step] Per MWh: the delta price, or under a tariff the whole price.
        profit: [episode] The policy's, in currency a day.
        optimal_profit: [episode] What the optimum expects at the first step. Over several days, it
            is the policy's profit plus its loss.
        day: [episode]
        settings: The case, bus, options, split and seed.
        notes: What a reader must know about the policy.

    Examples:
        >>> from baselines import diagnose
        >>> diagnose("rule", episodes=20).loss.shape
        (20, 24)
    """

    loss: FloatArray
    action: FloatArray
    optimal_action: FloatArray
    state_of_charge: FloatArray
    price: FloatArray
    profit: FloatArray
    optimal_profit: FloatArray
    day: IntArray
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()

    @cached_property
    def mistake(self) -> IntArray:
        """[episode, step] 0 is the wrong direction, 1 too little power, 2 too much, and 3 none."""
        size = np.abs(self.action)
        optimal_size = np.abs(self.optimal_action)
        both_act = np.minimum(size, optimal_size) > _SAME_POWER
        is_opposed = both_act & (self.action * self.optimal_action < 0)
        excess = size - optimal_size
        return np.select([is_opposed, excess < -_SAME_POWER, excess > _SAME_POWER], [0, 1, 2], 3)

    def table(self, by: str = "mistake") -> pd.DataFrame:
        """Where the loss falls.

        Args:
            by: "step" of the day, "state_of_charge" in fifths of the capacity, or "mistake".
                Resting where the optimum acts is too little, and acting where it rests too much.

        Returns:
            For each group, the mean `loss` in currency per day, the half-width `loss_ci95` of its
            95% interval, and the group's `share_of_loss` and `share_of_steps`.

        Examples:
            >>> from baselines import diagnose
            >>> diagnose("rule", episodes=20).table(by="state_of_charge").index[0]
            '0 to 20%'
        """
        import pandas as pd

        check_choice("grouping", by, ("step", "state_of_charge", "mistake"))
        rows = self._summary(by)
        values = [(*loss, of_loss, of_steps) for loss, of_loss, of_steps in rows.values()]
        columns = ["loss", "loss_ci95", "share_of_loss", "share_of_steps"]
        return pd.DataFrame(values, pd.Index(rows, name=by), columns)

    def __str__(self) -> str:
        settings = self.settings
        optimum = float(self.optimal_profit.mean())
        total = over_episodes(self.loss.sum(axis=1) / self._days)
        style = f".{decimals_for(optimum)}f"
        share = f", or {total.mean / optimum:.1%}" if optimum > 0 else ""
        lines = [
            f"{legends.setting(settings)}: currency per day, over "
            + legends.episodes(settings, self.day, np.full(len(self.day), self._days)),
            f"The optimum expects {optimum:{style}}. The policy loses {total.text(style)}{share}.",
        ]
        for by in "mistake", "state_of_charge", "time_of_day":
            cells = [[by.replace("_", " "), "loss", "of the loss", "of the steps"]]
            for label, (loss, of_loss, of_steps) in self._summary(by).items():
                cells.append([label, loss.text(style), f"{of_loss:.0%}", f"{of_steps:.0%}"])
            lines += ["", align(cells)]
        legend = "A step's loss is the largest Q* less that of the action. ± is a 95% interval."
        return "\n".join([*lines, legend, *self.notes])

    __repr__ = __str__

    @property
    def _days(self) -> int:
        return int(self.settings["days"])

    def _summary(self, by: str) -> dict[Any, tuple[Estimate, float, float]]:
        """By label: the loss a day, and the shares of all loss and of all steps."""
        labels, place = self._groups(by)
        total = self.loss.sum(axis=1).mean() / self._days or 1.0
        rows = {}
        for index, label in enumerate(labels):
            is_member = place == index
            loss = over_episodes(self.loss.sum(axis=1, where=is_member) / self._days)
            rows[label] = (loss, loss.mean / total, float(is_member.mean()))
        return rows

    def _groups(self, by: str) -> tuple[Sequence[Any], IntArray]:
        """The labels, and each step's place among them [episode, step]."""
        if by == "mistake":
            return _MISTAKES, self.mistake
        if by == "state_of_charge":
            width = 100 // _CHARGE_BINS
            labels = [f"{low} to {low + width}%" for low in range(0, 100, width)]
            place = (self.state_of_charge * _CHARGE_BINS + 1e-9).astype(int)
            return labels, np.minimum(place, _CHARGE_BINS - 1)
        steps = self.loss.shape[1] // self._days
        step_of_day = np.broadcast_to(np.arange(self.loss.shape[1]) % steps, self.loss.shape)
        if by == "step":
            return range(steps), step_of_day
        hours = 24 // _PRINTED_PERIODS
        starts = (np.arange(0, 24, hours) + self.settings["day_starts"]) % 24
        labels = [f"{start:02}:00 to {(start + hours) % 24:02}:00" for start in starts]
        return labels, step_of_day * _PRINTED_PERIODS // steps
