"""Which episodes an evaluation plays, and playing several rows on the same ones."""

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
    """Some episodes of one length."""

    episodes: Episodes
    numbers: IntArray
    """[episode] Their places among all that are played."""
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
    hindsight: bool = False,
    penalties: bool = False,
    bound: bool = False,
) -> Iterator[Played]:
    """Roll out the policies and, as asked, hindsight, the penalties and the bound from those.

    Planners play a few days at a time, and the penalties follow while those plans are at hand.
    `advance` gets the steps played by each policy, by hindsight and by the penalties.
    """
    within = at_zero_cost(spec)
    dual = Bound(within, [each.owner for each in adapters.values()]) if penalties else None
    plain = with_summary(within)
    earlier = 0
    for batch in batches:
        at_once = {
            name: adapter.roll_out(batch, advance)
            for name, adapter in adapters.items()
            if not (isinstance(adapter.owner, Planner) and adapter.may_play_in_parts)
        }
        for part in parts_by_day(spec, batch):
            episodes = batch[part]
            rollouts = {}
            for name, adapter in adapters.items():
                if name in at_once:
                    rollouts[name] = select(at_once[name], part)
                else:
                    rollouts[name] = adapter.roll_out(episodes, advance)
            cut_short = 0
            if hindsight:
                plans = equilibrium(plain, episodes)
                rollouts["hindsight"] = follow(plain, episodes, plans)
                cut_short = 0 if plans.shortfall is None else int((plans.shortfall > 0).sum())
                advance(len(episodes) * episodes.length)
            paid = []
            optimum = np.empty(len(episodes))
            for found in dual.penalties(episodes) if dual else ():
                if dual and bound:
                    optimum[found.members] = dual.optimum(episodes, found)
                paid.append(found)
                advance(len(found.members) * episodes.length)
            numbers = earlier + part
            yield Played(episodes, numbers, rollouts, paid, optimum if bound else None, cut_short)
        earlier += len(batch)


def parts_by_day(spec: EnvironmentSpec, episodes: Episodes) -> list[IntArray]:
    """The episodes' numbers, in parts with few enough first days for a planner's memory."""
    days_at_once = max(1, _PLANNED_STEPS_AT_ONCE // (spec.case.steps * spec.devices))
    _, rank = np.unique(episodes.day, return_inverse=True)
    return [members for _, members in grouped(rank // days_at_once)]
