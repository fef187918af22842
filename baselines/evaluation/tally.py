"""Adding up rollouts: by episode, by day of the case, and by step of the day."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from baselines.evaluation.bills import yearly_bills
from baselines.evaluation.intervals import Estimates
from baselines.evaluation.playing import Played
from plmp_gym.arrays import FloatArray
from plmp_gym.checks import check_count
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
        played_days: The days of the case that any episode had.
        cut_short: The episodes in which hindsight reached its time limit.
    """

    def __init__(self, spec: EnvironmentSpec, all_played: Iterable[Played]) -> None:
        self._spec = spec
        self._values: dict[str, dict[str, list[FloatArray]]] = defaultdict(dict)
        """By key and row, [day, episode, agent] for each part that was played."""
        self._by_step: dict[tuple[str, str], FloatArray] = {}
        self.cut_short = 0
        spans = []
        case_days = []
        for played in all_played:
            episodes = played.episodes
            spans.append([played.numbers, episodes.day, np.full(len(episodes), episodes.days)])
            case_days.append((episodes.day + np.arange(episodes.days)[:, None]).ravel())
            self.cut_short += played.cut_short
            self._add(played)
        numbers, first_days, days = np.hstack(spans)
        self._order = np.argsort(numbers)
        self.first_days = first_days[self._order]
        self.days = days[self._order]
        self.played_days, self._day = np.unique(np.concatenate(case_days), return_inverse=True)

    def by_episode(self, key: str) -> dict[str, FloatArray]:
        """By row, [episode, agent]. It is empty where the environment has no such value."""
        return {
            name: np.concatenate([each.mean(axis=0) for each in parts])[self._order]
            for name, parts in self._values[key].items()
        }

    def by_day(self, key: str) -> dict[str, FloatArray]:
        """By row, [played day], summed over the agents."""
        means: dict[str, FloatArray] = {}
        for name, parts in self._values[key].items():
            values = np.concatenate([each.sum(axis=2).ravel() for each in parts])
            means[name] = np.bincount(self._day, values) / np.bincount(self._day)
        return means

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

    def _add(self, played: Played) -> None:
        spec = self._spec
        steps = spec.case.steps
        episodes = played.episodes
        outlook, rows = spec.outlook(episodes)
        shape = (len(episodes), len(spec.power_mw))
        initial_mwh = np.full(shape, outlook.initial[rows % len(outlook.initial)]).sum()

        def add_steps(key: str, name: str, values: Any, factor: float = 1.0) -> None:
            """From values [step, episode, agent], if the environment has them."""
            if values is not None:
                by_day = values.reshape(episodes.days, -1, *values.shape[1:]).sum(axis=1)
                self._values[key].setdefault(name, []).append(factor * by_day)

        def add_each_day(key: str, name: str, values: FloatArray) -> None:
            """From values [episode] that hold for each of its days."""
            add_steps(key, name, np.tile(values[:, None], (episodes.days, 1, 1)))

        any_row = next(iter(played.rollouts.values()))
        add_steps("uncontrolled_bill", SHARED, any_row.uncontrolled_bill)
        if played.bound is not None:
            add_each_day("bound", SHARED, played.bound / episodes.days)
        for name, rollout in played.rollouts.items():
            for key in "profit", "cost", "bill":
                add_steps(key, name, getattr(rollout, key))
            add_steps("violation", name, rollout.violation, 1 / steps)
            add_steps("excess_mwh", name, rollout.excess_mw, 24 / steps)
            add_steps("curtailed_mwh", name, rollout.curtailed_mw, 24 / steps)
            if rollout.meter_mw is not None and (spec.options.site or spec.options.has_peak_charge):
                add_each_day("peak_mw", name, rollout.meter_mw.max(axis=(0, 2)).clip(0))
            if played.penalties:
                luck = np.zeros(len(episodes))
                # Hindsight sees the future, so its penalty would not have a mean of 0.
                for each in played.penalties if name != "hindsight" else ():
                    paths = rollout.energy_mwh[:, each.members].swapaxes(0, 1)
                    luck[each.members] = each.along(paths)
                add_each_day("luck", name, luck / episodes.days)

            after = rollout.energy_mwh.sum(axis=(1, 2)).reshape(-1, steps)
            energy = np.append(initial_mwh + after[:-1, -1].sum(), after.sum(axis=0))
            profit = rollout.profit.sum(axis=(1, 2)).reshape(-1, steps).sum(axis=0)
            for key, sums in ("profit", profit), ("energy", energy):
                self._by_step[key, name] = self._by_step.get((key, name), 0) + sums


def check_episodes(episodes: int, most: int = MAX_EPISODES) -> None:
    """Each episode's results are kept, so too many are refused before they fill the memory."""
    check_count("episodes", episodes)
    if episodes > most:
        raise PLMPError(f"episodes is {episodes:,}, above the limit of {most:,}. Ask for fewer.")
