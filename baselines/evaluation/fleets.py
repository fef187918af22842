"""`compare_fleet`: several prosumers, each measured against its own best response."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation import intervals, legends, rows
from baselines.evaluation.adapter import PolicyLike, adapt_all
from baselines.evaluation.bills import daily_bills
from baselines.evaluation.intervals import Estimates
from baselines.evaluation.notes import notes_on, on_rewards
from baselines.evaluation.playing import Played, draw
from baselines.evaluation.tally import SHARED, Tally, check_episodes
from baselines.hindsight import best_responses, equilibrium, joint_optimum
from baselines.planner import Planner
from baselines.rollout import Rollout, follow, roll_out
from baselines.wrappers import check_unwrapped
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.checks import seeded
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

_USUAL_DAYS = 200
_BUILT_IN = ("rule", "day-ahead", "dp")
_REFERENCES = {"equilibrium": equilibrium, "joint": joint_optimum}
_MAX_AGENT_STEPS = 50_000_000
"""Episodes × agents × steps. Each row's powers are kept."""


@dataclass(frozen=True, eq=False, repr=False)
class FleetComparison:
    """Policies on the same episodes. Money is in the case's currency, and all sums are per day.

    Attributes:
        profit: By policy, [episode, agent].
        regret: By policy, [episode, agent]: what an agent would have gained by its best response,
            with perfect foresight.
        power_mw: By policy, [episode, step, agent]. A shorter episode ends in NaN, as `germ` does.
        day: [episode] The first.
        days: [episode] Its number of days.
        germ: [episode, step, variable] With `day`, what `reset` needs to replay an episode.
        cost: With `limits`, by policy, [episode, agent]: the day's sum of `info["cost"]`.
        violation: With `limits` or redispatch, by policy, [episode]: the share of steps that break
            a grid limit.
        errors: "drawn" or "measured".
        notes: What a reader of the table must know.
        bill: With a tariff, by policy, [episode, agent]: what each prosumer pays.
        uncontrolled_bill: With a tariff, [episode, agent]: the same if nobody controls the devices.
        per_year: As that of a `Comparison`. On a case with measurements it needs measured errors.

    Examples:
        >>> import plmp_gym
        >>> compare_fleet(plmp_gym.parallel_env(buses=[9, 10]), episodes=3).regret["dp"].shape
        (3, 2)
    """

    profit: dict[str, FloatArray]
    regret: dict[str, FloatArray]
    power_mw: dict[str, FloatArray]
    day: IntArray
    days: IntArray
    germ: FloatArray
    cost: dict[str, FloatArray] | None = None
    violation: dict[str, FloatArray] | None = None
    errors: str = "drawn"
    notes: tuple[str, ...] = ()
    bill: dict[str, FloatArray] | None = None
    uncontrolled_bill: FloatArray | None = None
    per_year: Estimates = field(default_factory=dict)

    def table(self) -> pd.DataFrame:
        """The means of the fleet's totals, each with its 95% half-width in a column `..._ci95`.

        Returns:
            By policy, in currency per day: `profit` and `regret`, and those of `cost`, `violation`,
            `bill`, `saving`, `bill_per_year` and `saving_per_year` that apply.

        Examples:
            >>> import plmp_gym
            >>> list(compare_fleet(plmp_gym.parallel_env(), episodes=3).table().index)
            ['rule', 'dp', 'equilibrium', 'joint']
        """
        return intervals.to_frame(self._estimates())

    def __str__(self) -> str:
        played = legends.counted(len(self.day), "episode")
        if self.errors == "measured":
            played = legends.counted(self.days.sum(), "measured day")
        estimates = self._estimates()
        lines = [f"The fleet's total, in currency per day, over {played}"]
        lines.append(intervals.format_table(estimates))
        if len(self.day) > 1:
            lines.append(legends.scope(self.errors))
        lines += legends.of_columns(intervals.columns_of(estimates))
        return "\n".join([*lines, *self.notes])

    __repr__ = __str__

    def _estimates(self) -> Estimates:
        estimate = intervals.estimator(intervals.usual_draws(self.errors), self.day, self.days)

        def of_total(values: FloatArray) -> intervals.Estimate:
            return estimate(values.reshape(len(self.day), -1).sum(axis=1))

        columns = {key: getattr(self, key) for key in ("profit", "regret", "cost", "violation")}
        bills = daily_bills(self.bill, self.uncontrolled_bill, of_total)
        return intervals.side_by_side(
            intervals.estimates(of_total, **columns), bills, self.per_year
        )


def compare_fleet(
    env: Any,
    policies: Mapping[str, PolicyLike] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    split: str | Sequence[int] = "test",
) -> FleetComparison:
    """Run `rule`, `dp`, your policies, the perfect-foresight equilibrium and the joint optimum.

    With a bill, `day-ahead` joins them. Under `price_impact="redispatch"` there are no rows for the
    equilibrium and the joint optimum.

    Args:
        env: What `plmp_gym.parallel_env` returns, with any of its options.
        policies: By name, as for `compare`. All agents share a policy, which gets their
            observations as one batch, episode by episode and agent by agent.
        episodes: How many to draw; by default those of 200 days. With `errors="measured"`, each
            day runs once instead.
        seed: Fixes the episodes.
        split: The days to draw from: "test", "train", "all" or a list of day numbers.

    Returns:
        Each agent's profit and regret, in currency per day. Print it for the fleet's totals.

    Examples:
        >>> import plmp_gym
        >>> result = compare_fleet(plmp_gym.parallel_env(buses=[9, 10]), episodes=5)
        >>> bool(result.regret["equilibrium"].max() < 1e-3)
        True
    """
    check_unwrapped(env, "compare_fleet")
    spec = spec_of(env)
    if episodes is None:
        episodes = math.ceil(_USUAL_DAYS / spec.options.days)
    check_episodes(episodes, _MAX_AGENT_STEPS // (len(spec) * spec.length))
    rng = seeded(seed)
    is_measured = spec.options.errors == "measured"
    batches = spec.sampler(split).each_day() if is_measured else [draw(spec, split, rng, episodes)]
    own = adapt_all(policies, spec, reserved=list(_REFERENCES), parallel=True)
    built_in = [name for name in _BUILT_IN if name in rows.default_row_names(spec)]
    reference_spec = rows.with_summary(rows.at_zero_cost(spec))

    played: list[Played] = []
    best = defaultdict(list)
    for batch in batches:
        rollouts = {
            name: roll_out_built_in(spec, batch, name) for name in built_in if name not in own
        }
        rollouts |= {name: adapter.roll_out(batch) for name, adapter in own.items()}
        rollouts |= _references(reference_spec, batch)
        earlier = sum(len(each.episodes) for each in played)
        played.append(Played(batch, earlier + np.arange(len(batch)), rollouts))
        with progress("Finding best responses", len(rollouts)) as advance:
            for name, rollout in rollouts.items():
                # Price takers have the same best response to anything.
                against = rollout if spec.options.price_impact else rollouts["equilibrium"]
                best[name].append(best_profits(reference_spec, batch, against) / batch.days)
                advance(1)
    tally = Tally(spec, played)
    profit = tally.by_episode("profit")
    power_mw = {name: [x.rollouts[name].power_mw.swapaxes(0, 1) for x in played] for name in profit}

    notes = [rows.ZERO_COST_NOTE] if spec.options.limits == "observe" else []
    notes += [rows.replacement_note(name) for name in built_in if name in own]
    notes += on_rewards(env) + notes_on(own.values(), spec, split)
    return FleetComparison(
        profit=profit,
        regret={name: np.concatenate(best[name]) - profit[name] for name in profit},
        power_mw={name: _padded(parts) for name, parts in power_mw.items()},
        day=tally.first_days,
        days=tally.days,
        germ=_padded([batch.germ for batch in batches]),
        cost=tally.by_episode("cost") or None,
        violation={name: x[:, 0] for name, x in tally.by_episode("violation").items()} or None,
        errors=spec.options.errors,
        notes=tuple(notes),
        bill=tally.by_episode("bill") or None,
        uncontrolled_bill=tally.by_episode("uncontrolled_bill").get(SHARED),
        per_year=tally.per_year() if is_measured or spec.case.measurements is None else {},
    )


def best_profits(spec: EnvironmentSpec, episodes: Episodes, rollout: Rollout) -> FloatArray:
    """[episode, agent] Each one's best profit under price impact, while the others keep their play.

    Without price impact, the rollout must be the best one already.
    """
    played = rollout.profit.sum(axis=0)
    if not spec.options.price_impact:
        return played
    _, best = best_responses(spec, episodes, rollout.power_mw.swapaxes(0, 1))
    # Under redispatch the best response is found on a grid, so an agent's own play counts as one.
    return best if spec.redispatch is None else np.maximum(best, played)


def roll_out_built_in(spec: EnvironmentSpec, episodes: Episodes, name: str) -> Rollout:
    """Each agent follows the built-in policy for its own bus and device."""
    spec = rows.with_summary(spec)
    groups = []
    for kind, prosumer in enumerate(spec.kinds):
        agents = np.flatnonzero(spec.kind == kind)
        policy = rows.ROWS[name](EnvironmentSpec([prosumer]))
        if isinstance(policy, Planner):
            policy.begin_episodes(episodes.day.repeat(len(agents)), episodes.days)
        groups.append((policy, agents))

    def choose(simulator: Simulator) -> FloatArray:
        observations = simulator.observe()
        shares = np.empty((len(episodes), len(spec)))
        for policy, agents in groups:
            batch = observations[:, agents].reshape(-1, spec.layout.features)
            actions, _ = policy.predict(batch)
            chosen = to_shares(actions, len(batch), spec.discrete)
            shares[:, agents] = chosen.reshape(len(episodes), -1)
        return shares

    return roll_out(spec, episodes, choose)


def _references(spec: EnvironmentSpec, episodes: Episodes) -> dict[str, Rollout]:
    """Redispatched prices give the game no potential, whose maximum would be an equilibrium."""
    if spec.options.price_impact == "redispatch":
        return {}
    return {
        name: follow(spec, episodes, plan(spec, episodes)) for name, plan in _REFERENCES.items()
    }


def _padded(batches: Sequence[FloatArray]) -> FloatArray:
    """[episode, step, ...] One after another. The first is the longest; others end in NaN."""
    missing = (batches[0].shape[1] - each.shape[1] for each in batches)
    widths = ([(0, 0), (0, steps), (0, 0)] for steps in missing)
    return np.concatenate(
        [np.pad(x, w, constant_values=np.nan) for x, w in zip(batches, widths, strict=True)]
    )
