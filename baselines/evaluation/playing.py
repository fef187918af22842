"""Which episodes an evaluation plays, and playing several rows on the same ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from baselines.bound import Bound, Penalties
from baselines.evaluation.adapter import PolicyAdapter, select
from baselines.evaluation.rows import at_zero_cost, with_summary
from baselines.hindsight import equilibrium
from baselines.planner import Planner
from baselines.rollout import Rollout, follow
from plmp_gym.arrays import FloatArray, IntArray, grouped
from plmp_gym.envs.scenarios import Episodes, Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.timeline import runs_of

_PLANNED_STEPS_AT_ONCE = 10_000
"""First days × a day's steps × devices. A planner holds a plan for each."""


class Played(NamedTuple):
    """One batch of episodes."""

    episodes: Episodes
    rollouts: dict[str, Rollout]
    penalties: Sequence[Penalties] = ()
    bound: FloatArray | None = None
    """[episode] In currency."""
    cut_short: int = 0
    """The episodes in which hindsight reached its time limit."""


def draw(spec: EnvironmentSpec, split: Split, rng: np.random.Generator, count: int) -> Episodes:
    """Episodes that begin every `days` days of a run, or so that they end with it.

    They cover the split as evenly as any first days would, and share the planners' plans with each
    other and with the replay.
    """
    sampler = spec.sampler(split)
    days = spec.options.days
    # A run's last episode begins on the last of its possible first days.
    starts = [np.append(run[::days], run[-1]) for run in runs_of(sampler.first_days)]
    first_days = sampler.first_days[np.isin(sampler.first_days, np.concatenate(starts))]
    return sampler.model.episodes(rng, first_days[rng.integers(len(first_days), size=count)], days)


def play(
    spec: EnvironmentSpec,
    batches: Iterable[Episodes],
    adapters: Mapping[str, PolicyAdapter],
    advance: Callable[[int], None],
    *,
    hindsight: bool,
    penalties: bool,
    bound: bool,
) -> Iterator[Played]:
    """Roll out the policies and, as asked, hindsight, the penalties and the bound from those.

    Planners play a few days at a time, and the penalties follow while those plans are at hand.
    `advance` gets the steps played by each policy, by hindsight and by the penalties.
    """
    within = at_zero_cost(spec)
    dual = Bound(within, [each.owner for each in adapters.values()]) if penalties else None
    plain = with_summary(within)
    planners = [
        name
        for name, each in adapters.items()
        if isinstance(each.owner, Planner) and each.may_play_in_parts
    ]
    for episodes in batches:
        parts = parts_by_day(spec, episodes)
        by_part: dict[str, list[Rollout]] = defaultdict(list)
        paid = []
        optimum = np.empty(len(episodes))
        cut_short = 0
        rollouts = {
            name: adapter.roll_out(episodes, advance)
            for name, adapter in adapters.items()
            if name not in planners
        }
        for part in parts:
            own = episodes if len(parts) == 1 else episodes[part]
            for name in planners:
                by_part[name].append(adapters[name].roll_out(own, advance))
            if hindsight:
                plans = equilibrium(plain, own)
                by_part["hindsight"].append(follow(plain, own, plans))
                cut_short += 0 if plans.shortfall is None else int((plans.shortfall > 0).sum())
                advance(len(own) * own.length)
            for found in dual.penalties(own) if dual else ():
                if dual and bound:
                    optimum[part[found.members]] = dual.optimum(own, found)
                paid.append(found._replace(members=part[found.members]))
                advance(len(found.members) * own.length)

        order = np.argsort(np.concatenate(parts)) if len(parts) > 1 else slice(None)
        while by_part:
            name, own_parts = by_part.popitem()
            rollouts[name] = select(Rollout.join(own_parts), order)
        in_order = {name: rollouts[name] for name in [*adapters, "hindsight"] if name in rollouts}
        yield Played(episodes, in_order, paid, optimum if bound else None, cut_short)


def parts_by_day(spec: EnvironmentSpec, episodes: Episodes) -> list[IntArray]:
    """The episodes' numbers, in parts with few enough first days for a planner's memory."""
    days_at_once = max(1, _PLANNED_STEPS_AT_ONCE // (spec.case.steps * spec.devices))
    _, rank = np.unique(episodes.day, return_inverse=True)
    return [members for _, members in grouped(rank // days_at_once)]
