"""Playing several rows on the same episodes, and adding up their rollouts."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from baselines.bound import Bound, Penalties
from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.bills import yearly_bills
from baselines.evaluation.intervals import Estimates
from baselines.hindsight import equilibrium
from baselines.planner import Planner
from baselines.rollout import Rollout, follow
from plmp_gym.arrays import Array, FloatArray, IntArray, grouped
from plmp_gym.checks import check_count
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.timeline import months_of

MAX_EPISODES = 10_000_000
SHARED = ""
"""The row of what belongs to the episodes, and to no policy."""
_PLANNED_STEPS_AT_ONCE = 10_000
"""First days × a day's steps × devices. A planner holds a plan for each."""


class Played(NamedTuple):
    """One batch of episodes."""

    rollouts: dict[str, Rollout]
    penalties: list[Penalties]
    bound: FloatArray | None
    """[episode] In currency."""
    cut_short: int = 0
    """The episodes in which hindsight reached its time limit."""


def play(
    spec: EnvironmentSpec,
    episodes: Episodes,
    adapters: Mapping[str, PolicyAdapter],
    *,
    hindsight: bool,
    penalties: Bound | None = None,
    bound: bool = False,
    advance: Callable[[int], None] = lambda _: None,
) -> Played:
    """Roll out policies and hindsight, and work out the penalties and the bound.

    Planners play a few days at a time, and the penalties follow while those plans are at hand.
    `advance` gets the days played by each policy, by hindsight and by the penalties.
    """
    parts = parts_by_day(spec, episodes)
    planners = [
        name
        for name, each in adapters.items()
        if isinstance(each.owner, Planner) and each.may_play_in_parts
    ]
    rollouts = {}
    for name, adapter in adapters.items():
        if name not in planners:
            rollouts[name] = adapter.roll_out(episodes)
            advance(len(episodes) * episodes.days)

    by_part: dict[str, list[Rollout]] = defaultdict(list)
    paid = []
    cut_short = 0
    optimum = np.empty(len(episodes))
    for part in parts:
        own = episodes if len(parts) == 1 else episodes[part]
        for name in planners:
            by_part[name].append(adapters[name].roll_out(own))
            advance(len(own) * own.days)
        if hindsight:
            plans = equilibrium(spec, own)
            by_part["hindsight"].append(follow(spec, own, plans))
            cut_short += 0 if plans.shortfall is None else int(np.count_nonzero(plans.shortfall))
            advance(len(own) * own.days)
        for found in penalties.penalties(own) if penalties else ():
            if penalties and bound:
                optimum[part[found.members]] = penalties.optimum(own, found)
            paid.append(found._replace(members=part[found.members]))
            advance(len(found.members) * own.days)

    order = np.argsort(np.concatenate(parts)) if len(parts) > 1 else slice(None)
    for name, found_parts in by_part.items():
        joined = Rollout.join(found_parts)
        rollouts[name] = Rollout._make(None if x is None else x[:, order] for x in joined)
    names = [*adapters, *["hindsight"] * hindsight]
    return Played(
        {name: rollouts[name] for name in names}, paid, optimum if bound else None, cut_short
    )


def parts_by_day(spec: EnvironmentSpec, episodes: Episodes) -> list[IntArray]:
    """The episodes' numbers, in parts with few enough first days for a planner's memory."""
    days_at_once = max(1, _PLANNED_STEPS_AT_ONCE // (spec.case.steps * spec.devices))
    _, rank = np.unique(episodes.day, return_inverse=True)
    return [members for _, members in grouped(rank // days_at_once)]


class Tally:
    """By row and by key, the means a day in each episode, and on each day of the case."""

    def __init__(self, spec: EnvironmentSpec) -> None:
        self._spec = spec
        self._first_days: list[IntArray] = []
        self._days: list[IntArray] = []
        self._by_episode: dict[str, dict[str, list[FloatArray]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._by_day: dict[tuple[str, str], FloatArray] = defaultdict(
            lambda: np.zeros(spec.case.days)
        )
        self._by_step: dict[tuple[str, str], FloatArray] = defaultdict(
            lambda: np.zeros(spec.case.steps)
        )
        self._times_played = np.zeros(spec.case.days, int)

    def add(self, episodes: Episodes, played: Played) -> None:
        spec = self._spec
        day = episodes.day + np.arange(episodes.days)[:, None]
        self._first_days.append(episodes.day)
        self._days.append(np.full(len(episodes), episodes.days))
        self._times_played += np.bincount(day.ravel(), minlength=spec.case.days)
        hours = 24 / spec.case.steps

        def enter(key: str, name: str, by_step: Array | None, factor: float = 1.0) -> None:
            """From values [step, episode, agent], or from [1, episode, 1] for the whole episode."""
            if by_step is not None:
                is_whole = len(by_step) == 1
                by_day = by_step.reshape(
                    1 if is_whole else episodes.days, -1, *by_step.shape[1:]
                ).sum(axis=1)
                by_day = np.broadcast_to(
                    by_day * (factor / episodes.days**is_whole), (*day.shape, by_day.shape[2])
                )
                self._by_episode[key][name].append(by_day.mean(axis=0))
                self._by_day[key, name] += np.bincount(
                    day.ravel(), by_day.sum(axis=2).ravel(), spec.case.days
                )

        if played.bound is not None:
            enter("bound", SHARED, played.bound[None, :, None])
        enter("uncontrolled_bill", SHARED, next(iter(played.rollouts.values())).uncontrolled_bill)
        for name, rollout in played.rollouts.items():
            for key in "profit", "cost", "bill":
                enter(key, name, getattr(rollout, key))
            enter("violation", name, rollout.violation, 1 / spec.case.steps)
            enter("excess_mwh", name, rollout.excess_mw, hours)
            enter("curtailed_mwh", name, rollout.curtailed_mw, hours)
            if rollout.meter_mw is not None and (spec.options.site or spec.options.has_peak_charge):
                self._by_episode["peak_mw"][name].append(rollout.meter_mw.max(axis=0).clip(0))
            if played.penalties:
                luck = np.zeros((1, len(episodes), 1))
                # Hindsight sees the future, so its penalty would not have a mean of 0.
                for each in played.penalties if name != "hindsight" else ():
                    luck[0, each.members, 0] = each.along(
                        rollout.energy_mwh[:, each.members].swapaxes(0, 1)
                    )
                enter("luck", name, luck)
            for key, values in ("profit", rollout.profit), ("energy", rollout.energy_mwh):
                self._by_step[key, name] += (
                    values.sum(axis=(1, 2)).reshape(episodes.days, -1).sum(axis=0)
                )

    @property
    def first_days(self) -> IntArray:
        """[episode]"""
        return np.concatenate(self._first_days)

    @property
    def days(self) -> IntArray:
        """[episode] Its length."""
        return np.concatenate(self._days)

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
        """By row, [step] The mean "profit" in a step of the day, or the "energy" after it."""
        count = self._times_played.sum()
        return {name: self._by_step[key, name] / count for name in self._by_episode["profit"]}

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
            first = self.first_days
            is_month = (self.days == month_days[first]) & (
                month[first] == month[first + self.days - 1]
            )
            period = month[day]
            counts = np.isin(period, month[first[is_month]])
        own = {name: values[counts] for name, values in bills.items()}
        uncontrolled = self.by_day("uncontrolled_bill")[SHARED][counts]
        return yearly_bills(own, uncontrolled, day[counts], period[counts])


def check_episodes(episodes: int, most: int = MAX_EPISODES) -> None:
    """Each episode's results are kept, so too many are refused before they fill the memory."""
    check_count("episodes", episodes)
    if episodes > most:
        raise PLMPError(f"episodes is {episodes:,}, above the limit of {most:,}. Ask for fewer.")
