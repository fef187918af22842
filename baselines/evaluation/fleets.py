"""`compare_fleet`: several prosumers, each measured against its own best response."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.evaluation.inputs import check_unwrapped
from baselines.evaluation.intervals import format_table, over_episodes
from baselines.evaluation.player import own_players
from baselines.evaluation.playing import Record, check_episodes, play, replay
from baselines.evaluation.regret import BUILT_IN
from baselines.hindsight import best_response, equilibrium, joint_optimum
from plmp_gym.arrays import Array
from plmp_gym.checks import seeded
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.fleet import Fleet, fleet_of
from plmp_gym.envs.play import Play
from plmp_gym.progress import progress

_REFERENCES = {"equilibrium": equilibrium, "joint": joint_optimum}
_MAX_AGENT_STEPS = 50_000_000
"""Episodes × agents × steps. Each row's powers are kept."""


@dataclass(frozen=True, eq=False, repr=False)
class FleetComparison:
    """Policies on the same episodes. Money is in the case's currency, per episode of one day."""

    profit: dict[str, Array]
    """[episode, agent]"""
    regret: dict[str, Array]
    """[episode, agent] What an agent would have gained by its best response in hindsight."""
    power_mw: dict[str, Array]
    """[episode, step, agent]"""
    day: Array
    """[episode]"""
    germ: Array
    """[episode, step, variable] With `day`, what `reset` needs to replay an episode."""

    def __str__(self) -> str:
        rows = {
            name: {
                "profit": over_episodes(profit.sum(axis=1)),
                "regret": over_episodes(self.regret[name].sum(axis=1)),
            }
            for name, profit in self.profit.items()
        }
        title = f"The fleet's total, in currency per day, over {len(self.day):,} episodes"
        return f"{title}\n{format_table(rows)}\n± is a 95% interval for the mean on these days."

    __repr__ = __str__


def compare_fleet(
    env: Any,
    policies: Mapping[str, Any] | None = None,
    episodes: int = 200,
    seed: int = 0,
    *,
    split: str = "test",
) -> FleetComparison:
    """Play `rule`, `dp`, your policies, the hindsight equilibrium and the joint optimum.

    Args:
        env: What `plmp_gym.parallel_env` returns.
        policies: By name, as for `compare`. All agents share a policy, which gets their
            observations as one batch, episode by episode and agent by agent.
        episodes: How many to draw.
        seed: Fixes the episodes.
        split: The days to draw from.
    """
    check_unwrapped(env, "compare_fleet")
    fleet = fleet_of(env)
    check_episodes(episodes, _MAX_AGENT_STEPS // (len(fleet) * fleet.storage.steps))
    batch = fleet.sampler(split).draw(seeded(seed), episodes)
    own = own_players(fleet, policies, reserved=list(_REFERENCES), parallel=True)
    records = {
        name: play_built_in(fleet, batch, name) for name in ("rule", "dp") if name not in own
    }
    records |= {name: player.play(batch) for name, player in own.items()}
    records |= {
        name: replay(fleet, batch, plan(fleet, batch)) for name, plan in _REFERENCES.items()
    }
    regret = {}
    with progress("Finding best responses", len(records)) as advance:
        for name, record in records.items():
            regret[name] = _best_profit(fleet, batch, record) - record.profit.sum(axis=0)
            advance(1)
    return FleetComparison(
        profit={name: record.profit.sum(axis=0) for name, record in records.items()},
        regret=regret,
        power_mw={name: record.power_mw.swapaxes(0, 1) for name, record in records.items()},
        day=batch.day,
        germ=batch.germ,
    )


def play_built_in(fleet: Fleet, episodes: Episodes, name: str) -> Record:
    """Each agent follows the built-in policy for its own bus and size."""
    fleet = fleet.changed(fleet.discrete, forecast="summary")
    groups: list[tuple[Any, Sequence[int]]] = []
    for kind in dict.fromkeys(fleet.prosumers):
        agents = [i for i, each in enumerate(fleet.prosumers) if each is kind]
        policy = BUILT_IN[name](Fleet([kind]))
        if hasattr(policy, "begin_episodes"):
            policy.begin_episodes(episodes.day.repeat(len(agents)))
        groups.append((policy, agents))

    def choose(game: Play) -> Array:
        observations, shares = game.observe(), np.empty(game.rows.shape)
        for policy, agents in groups:
            batch = observations[:, agents].reshape(-1, observations.shape[2])
            chosen = to_shares(policy.predict(batch)[0], len(batch), fleet.discrete)
            shares[:, agents] = chosen.reshape(len(shares), -1)
        return shares

    return play(fleet, episodes, choose)


def _best_profit(fleet: Fleet, episodes: Episodes, record: Record) -> Array:
    """[episode, agent] Each agent's best profit, the others' powers staying as they were."""
    best = np.empty(record.profit.shape[1:])
    for i, prosumer in enumerate(fleet.prosumers):
        storage, day = prosumer.storage, episodes.day
        impact = 0 if prosumer.impact is None else prosumer.impact[day].T
        price = record.delta_price[..., i] - impact * record.power_mw[..., i] / storage.power_mw
        plan = best_response(prosumer, day, price)
        margin = storage.margin(plan, price + impact * plan, prosumer.prices.day_ahead[day].T)
        best[:, i] = margin.sum(axis=0) * storage.step_mwh
    return best
