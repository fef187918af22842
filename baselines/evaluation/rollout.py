"""Rollouts: given episodes, run in the simulator under a policy or a fixed plan."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.checks import check_count
from plmp_gym.envs.scenarios import Episodes, Sampler
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

MAX_EPISODES = 10_000_000
_EPISODES_AT_ONCE = 10_000
_PLANNED_STEPS_AT_ONCE = 10_000
"""Days × steps. A planner holds a value function for each."""


class Rollout(NamedTuple):
    """Each [step, episode, agent], or None where the environment does not report it."""

    profit: FloatArray
    power_mw: FloatArray
    delta_price: FloatArray
    state_of_charge: FloatArray
    """After the step."""
    cost: FloatArray | None
    violation: BoolArray | None
    bill: FloatArray | None

    @classmethod
    def join(cls, rollouts: Sequence["Rollout"]) -> "Rollout":
        """The episodes of one after those of another."""
        if len(rollouts) == 1:
            return rollouts[0]
        return _gather(rollouts, partial(np.concatenate, axis=1))

    def select(self, episodes: IntArray) -> "Rollout":
        return Rollout._make(None if values is None else values[:, episodes] for values in self)


def roll_out(
    spec: EnvironmentSpec, episodes: Episodes, choose: Callable[[Simulator], FloatArray]
) -> Rollout:
    """`choose` gives the shares of rated power [episode, agent] at each step."""
    simulator = Simulator(spec, episodes)
    steps = []
    while not simulator.over:
        values = simulator.act(choose(simulator))._asdict()
        values["state_of_charge"] = simulator.state_of_charge
        steps.append([values[name] for name in Rollout._fields])
    return _gather(steps, np.array)


def replay(spec: EnvironmentSpec, episodes: Episodes, plan: FloatArray) -> Rollout:
    """Follow shares of rated power [step, episode, agent], which no ramp limit holds back."""
    return roll_out(spec.without_ramp_limit(), episodes, lambda simulator: plan[simulator.step])


def uncontrolled_bill(spec: EnvironmentSpec, episodes: Episodes) -> FloatArray:
    """[episode, agent] The day's bill, in currency, if nobody controls the devices."""
    bill = replay(spec, episodes, spec.uncontrolled_actions(episodes)).bill
    assert bill is not None
    return bill.sum(axis=0)


def check_episodes(episodes: int, most: int = MAX_EPISODES) -> None:
    """Each episode's results are kept, so too many are refused before they fill the memory."""
    check_count("episodes", episodes)
    if episodes > most:
        raise PLMPError(f"episodes is {episodes:,}, above the limit of {most:,}. Ask for fewer.")


def drawn_batches(sampler: Sampler, rng: np.random.Generator, count: int) -> Iterator[Episodes]:
    """So many episodes, in batches that bound the memory."""
    for start in range(0, count, _EPISODES_AT_ONCE):
        yield sampler.draw(rng, min(_EPISODES_AT_ONCE, count - start))


def parts_by_day(episodes: Episodes) -> list[IntArray]:
    """The episodes' numbers, in parts with few enough different days for a planner's memory."""
    days_at_once = max(1, _PLANNED_STEPS_AT_ONCE // episodes.germ.shape[1])
    _, rank = np.unique(episodes.day, return_inverse=True)
    part = rank // days_at_once
    return [np.flatnonzero(part == each) for each in range(part.max() + 1)]


def _gather(parts: Sequence[Sequence[object]], join: Callable[..., FloatArray]) -> Rollout:
    fields = zip(*parts, strict=True)
    return Rollout._make(None if values[0] is None else join(values) for values in fields)
