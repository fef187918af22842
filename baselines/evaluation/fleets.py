"""`compare_fleet`: several prosumers, each measured against its own best response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.adapter import own_players
from baselines.evaluation.comparison import explain_limits, scope
from baselines.evaluation.intervals import Estimates, format_table, over_episodes, to_frame
from baselines.evaluation.rollout import Rollout, check_episodes, replay, roll_out
from baselines.evaluation.rows import BUILT_IN, ZERO_COST_NOTE, at_zero_cost, with_summary
from baselines.hindsight import best_profits, equilibrium, joint_optimum
from baselines.wrappers import check_unwrapped
from plmp_gym.arrays import Array
from plmp_gym.checks import seeded
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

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
    cost: dict[str, Array] | None = None
    """[episode, agent] With `limits`: the day's sum of `info["cost"]`."""
    violation: dict[str, Array] | None = None
    """[episode] With `limits` or redispatch: the share of steps that break a grid limit."""
    errors: str = "drawn"
    notes: tuple[str, ...] = ()

    def table(self) -> pd.DataFrame:
        """The means of the fleet's totals, each with its 95% half-width."""
        return to_frame(self._estimates())

    def _estimates(self) -> Estimates:
        columns = {key: getattr(self, key) for key in ("profit", "regret", "cost", "violation")}
        return {
            name: {
                key: over_episodes(values[name].reshape(len(self.day), -1).sum(axis=1))
                for key, values in columns.items()
                if values is not None
            }
            for name in self.profit
        }

    def __str__(self) -> str:
        is_measured, count = self.errors == "measured", len(self.day)
        played = f"{count:,} {'measured day' if is_measured else 'episode'}{'s' * (count > 1)}"
        lines = [f"The fleet's total, in currency per day, over {played}"]
        lines += [format_table(self._estimates()), *[f"{scope(is_measured)}."] * (count > 1)]
        lines += explain_limits(self.cost is not None, self.violation is not None)
        return "\n".join([*lines, *self.notes])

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

    Under `price_impact="redispatch"` there are no rows for the last two.

    Args:
        env: What `plmp_gym.parallel_env` returns.
        policies: By name, as for `compare`. All agents share a policy, which gets their
            observations as one batch, episode by episode and agent by agent.
        episodes: How many to draw. With `errors="measured"`, each day is played once instead.
        seed: Fixes the episodes.
        split: The days to draw from.
    """
    check_unwrapped(env, "compare_fleet")
    spec = spec_of(env)
    check_episodes(episodes, _MAX_AGENT_STEPS // (len(spec) * spec.steps))
    sampler, rng, errors = spec.sampler(split), seeded(seed), spec.options.errors
    batch = sampler.each_day() if errors == "measured" else sampler.draw(rng, episodes)
    own = own_players(spec, policies, reserved=list(_REFERENCES), parallel=True)
    ideal = with_summary(at_zero_cost(spec))
    records = {
        name: roll_out_built_in(spec, batch, name) for name in ("rule", "dp") if name not in own
    }
    records |= {name: player.roll_out(batch) for name, player in own.items()}
    records |= _references(ideal, batch)
    regret = {}
    with progress("Finding best responses", len(records)) as advance:
        for name, record in records.items():
            regret[name] = best_profits(ideal, batch, record.power_mw) - record.profit.sum(axis=0)
            advance(1)
    notes = [note for player in own.values() for note in player.notes()]
    cost = {name: r.cost.sum(axis=0) for name, r in records.items() if r.cost is not None}
    violation = {
        name: r.violation.mean(axis=(0, 2))
        for name, r in records.items()
        if r.violation is not None
    }
    return FleetComparison(
        profit={name: record.profit.sum(axis=0) for name, record in records.items()},
        regret=regret,
        power_mw={name: record.power_mw.swapaxes(0, 1) for name, record in records.items()},
        day=batch.day,
        germ=batch.germ,
        cost=cost or None,
        violation=violation or None,
        errors=errors,
        notes=(*[ZERO_COST_NOTE] * (spec.options.limits == "observe"), *notes),
    )


def roll_out_built_in(spec: EnvironmentSpec, episodes: Episodes, name: str) -> Rollout:
    """Each agent follows the built-in policy for its own bus and size."""
    spec = with_summary(spec)
    groups: list[tuple[Any, Sequence[int]]] = []
    for kind in dict.fromkeys(spec.prosumers):
        agents = [i for i, each in enumerate(spec.prosumers) if each is kind]
        policy = BUILT_IN[name](EnvironmentSpec([kind]))
        if hasattr(policy, "begin_episodes"):
            policy.begin_episodes(episodes.day.repeat(len(agents)))
        groups.append((policy, agents))

    def choose(simulator: Simulator) -> Array:
        observations, shares = simulator.observe(), np.empty(simulator.rows.shape)
        for policy, agents in groups:
            batch = observations[:, agents].reshape(-1, observations.shape[2])
            chosen = to_shares(policy.predict(batch)[0], len(batch), spec.discrete)
            shares[:, agents] = chosen.reshape(len(shares), -1)
        return shares

    return roll_out(spec, episodes, choose)


def _references(spec: EnvironmentSpec, episodes: Episodes) -> dict[str, Rollout]:
    """Redispatched prices give the game no potential, whose maximum would be an equilibrium."""
    if spec.options.price_impact == "redispatch":
        return {}
    return {
        name: replay(spec, episodes, plan(spec, episodes)) for name, plan in _REFERENCES.items()
    }
