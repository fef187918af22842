"""Playing given episodes, by any choice of actions or by a fixed plan, and keeping a record."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.checks import check_count
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

MAX_EPISODES = 10_000_000


class Rollout(NamedTuple):
    """Each [step, episode, agent]."""

    profit: Array
    power_mw: Array
    delta_price: Array
    state_of_charge: Array
    """After the step."""
    cost: Array | None
    violation: Array | None
    """These two are None where the environment does not report them."""

    @classmethod
    def join(cls, records: Sequence["Rollout"]) -> "Rollout":
        """The episodes of one after those of another."""
        if len(records) == 1:
            return records[0]
        return _gathered(records, partial(np.concatenate, axis=1))


def check_episodes(episodes: int, most: int = MAX_EPISODES) -> None:
    """Each episode's results are kept, so too many are refused before they fill the memory."""
    check_count("episodes", episodes)
    if episodes > most:
        raise PLMPError(f"episodes is {episodes:,}, above the limit of {most:,}. Ask for fewer.")


def roll_out(
    spec: EnvironmentSpec, episodes: Episodes, choose: Callable[[Simulator], Array]
) -> Rollout:
    """`choose` gives the shares of rated power [episode, agent] at each step."""
    simulator, steps = Simulator(spec, episodes), []
    while not simulator.over:
        outcome = simulator.act(choose(simulator))._asdict() | {
            "state_of_charge": simulator.state_of_charge
        }
        steps.append([outcome[name] for name in Rollout._fields])
    return _gathered(steps, np.array)


def replay(spec: EnvironmentSpec, episodes: Episodes, plan: Array) -> Rollout:
    """Follow a plan [step, episode, agent], which no ramp limit holds back."""
    free = spec.without_ramp_limit()
    return roll_out(free, episodes, lambda simulator: plan[simulator.step])


def _gathered(parts: Sequence[Sequence[Any]], join: Callable[[Any], Any]) -> Rollout:
    fields = zip(*parts, strict=True)
    return Rollout._make(None if each[0] is None else join(each) for each in fields)
