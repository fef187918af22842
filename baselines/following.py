"""Knowing which step of which episode each observation of a batch belongs to."""

import warnings

import numpy as np

from baselines.reading import step_of_day, steps_left
from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.errors import PLMPError, PLMPWarning

_AFTER_RESET = 'After each reset, call begin_episodes(info["day"]).'


class Follower:
    """It counts the days by the time of day, and checks itself against the published entries.

    Args:
        prosumer: Whose episodes they are.
        who: The policy's name, for messages.
        must_be_told: Whether it is an error that an observation is not of the day that was told.
            Otherwise the day is looked up.

    Attributes:
        first_days, steps: [batch] Where each observation stands.
        days: The episodes' length.
        is_known: [batch] Whether the observation was of one of the prosumer's own episodes.
    """

    def __init__(self, prosumer: Prosumer, who: str, *, must_be_told: bool) -> None:
        self._prosumer = prosumer
        self._who = who
        self._must_be_told = must_be_told
        self._published = prosumer.layout.published
        self.begin(np.empty(0, int), prosumer.options.days)

    def begin(self, first_days: IntArray, days: int, *, is_told: bool = True) -> None:
        self.first_days = first_days.copy()
        self.days = days
        self.steps: IntArray = np.zeros(len(first_days), int)
        self.is_known = np.ones(len(first_days), bool)
        self._is_told = is_told
        self._is_new = True

    def follow(self, observations: FloatArray) -> BoolArray:
        """Move on to observations [batch, feature]. Return which are of episodes under way."""
        if len(observations) != len(self.first_days):
            if self._must_be_told:
                raise PLMPError(
                    f"{self._who} reads the day's market, and knows {len(self.first_days)} days "
                    f"for {len(observations)} observations. {_AFTER_RESET}"
                )
            self.begin(np.zeros(len(observations), int), self.days, is_told=False)
        layout = self._prosumer.layout
        time_of_day = step_of_day(observations, layout)
        advance = (time_of_day - self.steps) % layout.ahead
        self.steps = (self.steps + advance) % (self.days * layout.ahead)
        left = steps_left(observations, layout)
        if self._must_be_told and (self.steps + left > self.days * layout.ahead).any():
            raise PLMPError(
                f"{self._who} plans for {self.days} days, and the episode is longer. Pass its "
                "number of days to begin_episodes as `length`."
            )
        under_way = left > 0
        goes_on = (advance == 1) & (time_of_day > 0) & (self._is_told and not self._is_new)
        self._is_new = False
        for step in np.unique(self.steps[under_way & ~goes_on]).tolist():
            rows = np.flatnonzero(under_way & ~goes_on & (self.steps == step))
            shown = observations[rows][:, self._published]
            differs = np.abs(self._entries(step, self.first_days[rows]) - shown).max(axis=1) > 1e-5
            self.is_known[rows] = ~differs
            if differs.any():
                self._look_up(step, rows[differs], shown[differs])
        return under_way

    def _entries(self, step: int, first_days: IntArray) -> FloatArray:
        """[episode, entry] What is published at a step of these episodes."""
        outlook, rows = self._prosumer.outlook(first_days, self.days)
        return outlook.published_at(step, rows)[:, 0, self._published]

    def _look_up(self, step: int, rows: IntArray, shown: FloatArray) -> None:
        """Find the episodes that show these entries at this time of day, first among those told."""
        told = self.first_days[rows]
        ahead = self._prosumer.layout.ahead
        steps = range(step % ahead, self.days * ahead, ahead)
        for candidates in np.unique(told), self._prosumer.devices.tabulated_days(self.days):
            for other_step in steps if len(candidates) else ():
                entries = self._entries(other_step, candidates)
                day_of = {
                    each.tobytes(): day for each, day in zip(entries, candidates, strict=True)
                }
                for row, own in zip(rows, shown, strict=True):
                    if not self.is_known[row] and own.tobytes() in day_of:
                        self.first_days[row] = day_of[own.tobytes()]
                        self.steps[row] = other_step
                        self.is_known[row] = True
        moved = np.flatnonzero(self.first_days[rows] != told)
        if not self._must_be_told:
            self._is_told = False
        elif len(moved):
            found = self.first_days[rows[moved[0]]]
            self.begin(self.first_days, self.days)
            self.first_days[rows] = told
            raise PLMPError(
                f"{self._who} plans for day {told[moved[0]]}, and the observation is of day "
                f"{found}. {_AFTER_RESET}"
            )
        elif not self.is_known[rows].all():
            warnings.warn(
                f"{self._who} got forecasts that are not those of any day at its own bus and "
                "options. It plans on its own market all the same. Make it from the environment "
                "that it plays.",
                PLMPWarning,
                stacklevel=7,
            )
