"""Adding up rollouts: by episode, by day of the case, and by step of the day."""

from collections import defaultdict

import numpy as np

from baselines.evaluation.bills import yearly_bills
from baselines.evaluation.intervals import Estimates
from baselines.evaluation.playing import Played
from baselines.rollout import Rollout
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.checks import check_count
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.timeline import months_of

MAX_EPISODES = 10_000_000
SHARED = ""
"""The row of what belongs to the episodes, and to no policy."""


class Tally:
    """The means a day of each row's values, which go by the names of a `Comparison`'s fields.

    Attributes:
        first_days, days: [episode] Where each begins, and its length.
        cut_short: The episodes in which hindsight reached its time limit.
    """

    def __init__(self, spec: EnvironmentSpec) -> None:
        self._spec = spec
        self.first_days: IntArray = np.empty(0, int)
        self.days: IntArray = np.empty(0, int)
        self.cut_short = 0
        self._by_episode: dict[str, dict[str, list[FloatArray]]] = defaultdict(dict)
        self._by_day: dict[tuple[str, str], Array] = {}
        self._by_step: dict[tuple[str, str], FloatArray] = {}
        self._times_played = np.zeros(spec.case.days, int)

    def add(self, played: Played) -> None:
        episodes = played.episodes
        self.first_days = np.append(self.first_days, episodes.day)
        self.days = np.append(self.days, np.full(len(episodes), episodes.days))
        self.cut_short += played.cut_short
        self._times_played += np.bincount(_days_in(episodes), minlength=self._spec.case.days)

        first_row = next(iter(played.rollouts.values()))
        self._add_steps("uncontrolled_bill", SHARED, episodes, first_row.uncontrolled_bill)
        if played.bound is not None:
            self._add_totals("bound", SHARED, episodes, played.bound)
        for name, rollout in played.rollouts.items():
            self._add_rollout(name, episodes, rollout)
            if played.penalties:
                luck = np.zeros(len(episodes))
                # Hindsight sees the future, so its penalty would not have a mean of 0.
                for each in played.penalties if name != "hindsight" else ():
                    paths = rollout.energy_mwh[:, each.members].swapaxes(0, 1)
                    luck[each.members] = each.along(paths)
                self._add_totals("luck", name, episodes, luck)

    @property
    def played_days(self) -> IntArray:
        """The days of the case that any episode had."""
        return np.flatnonzero(self._times_played)

    def by_episode(self, key: str) -> dict[str, FloatArray]:
        """By row, [episode, agent]. It is empty where the environment has no such value."""
        return {name: np.concatenate(parts) for name, parts in self._by_episode[key].items()}

    def by_day(self, key: str) -> dict[str, FloatArray]:
        """By row, [played day], summed over the agents."""
        played = self.played_days
        times = self._times_played[played]
        return {name: self._by_day[key, name][played] / times for name in self._by_episode[key]}

    def by_step_of_day(self, key: str) -> dict[str, FloatArray]:
        """By row, the "profit" [step] in each step of a day, or the "energy" [step + 1]."""
        return {name: x / self.days.sum() for (of, name), x in self._by_step.items() if of == key}

    def per_year(self) -> Estimates:
        """The yearly bills, over whole weeks. With a peak charge, whole months alone count."""
        bills = self.by_day("bill")
        if not bills:
            return {}
        day = self.played_days
        period = day // 7
        counts = np.ones(len(day), bool)
        if self._spec.options.has_peak_charge:
            month, month_days = months_of(self._spec.case)
            period = month[day]
            for first, days in set(zip(self.first_days, self.days, strict=True)):
                months, where, within = np.unique(
                    month[first : first + days], return_index=True, return_counts=True
                )
                counts &= ~np.isin(period, months[within < month_days[first + where]])
        own = {name: values[counts] for name, values in bills.items()}
        uncontrolled = self.by_day("uncontrolled_bill")[SHARED][counts]
        return yearly_bills(own, uncontrolled, day[counts], period[counts])

    def _add_rollout(self, name: str, episodes: Episodes, rollout: Rollout) -> None:
        spec = self._spec
        steps = spec.case.steps
        for key in "profit", "cost", "bill":
            self._add_steps(key, name, episodes, getattr(rollout, key))
        self._add_steps("violation", name, episodes, rollout.violation, 1 / steps)
        self._add_steps("excess_mwh", name, episodes, rollout.excess_mw, 24 / steps)
        self._add_steps("curtailed_mwh", name, episodes, rollout.curtailed_mw, 24 / steps)
        if rollout.meter_mw is not None and (spec.options.site or spec.options.has_peak_charge):
            peak_mw = rollout.meter_mw.max(axis=0).clip(0)
            self._by_episode["peak_mw"].setdefault(name, []).append(peak_mw)

        outlook, rows = spec.outlook(episodes)
        initial = np.full(
            rollout.energy_mwh.shape[1:], outlook.initial[rows % len(outlook.initial)]
        )
        after = rollout.energy_mwh.sum(axis=(1, 2)).reshape(-1, steps)
        energy = np.append(initial.sum() + after[:-1, -1].sum(), after.sum(axis=0))
        profit = rollout.profit.sum(axis=(1, 2)).reshape(-1, steps).sum(axis=0)
        for key, sums in ("profit", profit), ("energy", energy):
            self._by_step[key, name] = self._by_step.get((key, name), 0) + sums

    def _add_steps(
        self, key: str, name: str, episodes: Episodes, values: Array | None, factor: float = 1.0
    ) -> None:
        """From values [step, episode, agent], if the environment has them."""
        if values is not None:
            by_day = values.reshape(episodes.days, -1, *values.shape[1:]).sum(axis=1)
            self._add_days(key, name, episodes, factor * by_day)

    def _add_totals(self, key: str, name: str, episodes: Episodes, totals: FloatArray) -> None:
        """From totals [episode], of which each day gets the same share."""
        by_day = np.tile(totals[:, None] / episodes.days, (episodes.days, 1, 1))
        self._add_days(key, name, episodes, by_day)

    def _add_days(self, key: str, name: str, episodes: Episodes, values: FloatArray) -> None:
        """From values [day, episode, agent]."""
        self._by_episode[key].setdefault(name, []).append(values.mean(axis=0))
        sums = np.bincount(_days_in(episodes), values.sum(axis=2).ravel(), self._spec.case.days)
        self._by_day[key, name] = self._by_day.get((key, name), 0) + sums


def check_episodes(episodes: int, most: int = MAX_EPISODES) -> None:
    """Each episode's results are kept, so too many are refused before they fill the memory."""
    check_count("episodes", episodes)
    if episodes > most:
        raise PLMPError(f"episodes is {episodes:,}, above the limit of {most:,}. Ask for fewer.")


def _days_in(episodes: Episodes) -> IntArray:
    """[day · episode] Those of the case."""
    return (episodes.day + np.arange(episodes.days)[:, None]).ravel()
