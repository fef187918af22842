"""`compare`: every policy on the same episodes, measured against perfect foresight."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from baselines import bound
from baselines.evaluation.adapter import PolicyAdapter, PolicyLike, adapt_all
from baselines.evaluation.comparison import Comparison
from baselines.evaluation.notes import notes_on
from baselines.evaluation.rollout import (
    Rollout,
    check_episodes,
    drawn_batches,
    replay,
    uncontrolled_bill,
)
from baselines.evaluation.rows import BuiltInRows, at_zero_cost, with_summary
from baselines.hindsight import equilibrium
from baselines.weights.policy_file import describe
from plmp_gym.arrays import Array, FloatArray
from plmp_gym.checks import seeded
from plmp_gym.envs.options import EnvironmentOptions
from plmp_gym.envs.prosumer import CaseLike
from plmp_gym.envs.scenarios import Episodes, Sampler
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.progress import progress

_PROGRAMS_AT_ONCE = 128
"""With losses or a bill, hindsight can take minutes, and the progress bar must move meanwhile."""


def compare(
    policies: Mapping[str, PolicyLike] | None = None,
    episodes: int = 10_000,
    seed: int = 0,
    case: CaseLike = "balancing",
    *,
    bus: int | None = None,
    split: str | Sequence[int] = "test",
    discrete: bool = False,
    baselines: Sequence[str] | None = None,
    **options: Unpack[EnvironmentOptions],
) -> Comparison:
    """Run your policies, the built-in ones and hindsight (perfect foresight) on the same episodes.

    Args:
        policies: By name: an SB3 model, an object with `predict`, a function of one observation
            or of a batch, the path of a policy's `.npz`, or any of these `Wrapped`. If a policy has
            a method `begin_episodes(days)`, it is called whenever episodes begin. A policy named
            like a built-in one takes its place, with a note.
        episodes: How many days to draw. With `errors="measured"`, each day runs once instead.
        seed: Fixes the episodes.
        case: A built-in name, a path, a `Case` or a `Market`.
        bus: By default the case's own.
        split: The days to draw from: "test", "train", "all" or a list of day numbers.
        discrete: The actions of the built-in policies, and of yours if they have no `action_space`.
        baselines: Which of "rule", "day-ahead", "full-dp", "markov-dp", "mpc", "lsmc", "safe-dp",
            "ppo" and "bound" to run; `dp` and hindsight always do. By default all that apply, but
            "day-ahead" only with a bill, "markov-dp" and "bound" only with `forecast="updated"` or
            a case with measurements, "lsmc" only with autoregressive errors, and never "safe-dp".
        **options: Those of `PLMP-ESS-v0`, such as `device`, `tariff` or `price_delay`.

    Returns:
        Each policy's profit and regret, in currency per episode. Print it for the table.

    Examples:
        >>> import numpy as np
        >>> def against_price(observations):
        ...     return -np.sign(observations[:, 2])
        >>> result = compare({"mine": against_price}, episodes=100, baselines=["rule"])
        >>> list(result.profit)
        ['rule', 'dp', 'mine', 'hindsight']
        >>> bool(result.regret["mine"].min() >= 0)
        True
    """
    check_episodes(episodes)
    spec = EnvironmentSpec.of_one(case, bus, discrete, **options)
    sampler = spec.sampler(split)
    rng = seeded(seed)
    own = adapt_all(policies, spec, reserved=["hindsight"])
    built_in = BuiltInRows(spec, baselines, taken=own, must_apply=baselines is not None)
    adapters = built_in.adapters | own

    batches: Iterator[Episodes]
    if spec.options.errors == "measured":
        episodes = len(sampler.days)
        batches = iter([sampler.each_day()])
    else:
        batches = drawn_batches(sampler, rng, episodes)

    tallies = _Tallies(at_zero_cost(spec), adapters, has_bound=built_in.has_bound)
    passes = len(adapters) + 1 + built_in.has_bound
    with progress("Comparing", episodes * passes) as advance:
        for batch in batches:
            tallies.add(batch, advance)

    notes = built_in.notes + notes_on(own.values(), spec, split)
    if split_shares_days(sampler, split):
        notes.append("The case is too short to hold out days, so training and test share them all.")
    return tallies.comparison(settings_of(spec, split, seed), notes)


def split_shares_days(sampler: Sampler, split: str | Sequence[int]) -> bool:
    """Whether "train" or "test" was asked for, and stands for all days."""
    return isinstance(split, str) and split != "all" and not sampler.case.has_test_days


def settings_of(spec: EnvironmentSpec, split: str | Sequence[int], seed: int) -> dict[str, Any]:
    """What a result records of how it was made, as JSON data."""
    return describe(spec) | {
        "network": spec.market.case.network,
        "split": split if isinstance(split, str) else spec.market.case.split_days(split).tolist(),
        "seed": seed,
        "reward_unit": spec.prosumers[0].reward_unit,
    }


class _PolicyTally:
    """One policy's values in each episode, and its sums over episodes for each step."""

    def __init__(self, steps: int) -> None:
        self.by_episode: dict[str, list[FloatArray]] = defaultdict(list)
        self.step_profit = np.zeros(steps)
        self.state_of_charge = np.zeros(steps)

    def add(self, rollout: Rollout) -> None:
        for key in "profit", "cost", "bill":
            values = getattr(rollout, key)
            if values is not None:
                self.by_episode[key].append(values.sum(axis=(0, 2)))
        if rollout.violation is not None:
            self.by_episode["violation"].append(rollout.violation.mean(axis=(0, 2)))
        self.step_profit += rollout.profit.sum(axis=(1, 2))
        self.state_of_charge += rollout.state_of_charge.sum(axis=(1, 2))


class _Tallies:
    """The policies, hindsight and the bound, added up batch by batch."""

    def __init__(
        self, spec: EnvironmentSpec, adapters: Mapping[str, PolicyAdapter], *, has_bound: bool
    ) -> None:
        self._spec = spec
        self._adapters = adapters
        self._has_bound = has_bound
        self._by_policy = {name: _PolicyTally(spec.steps) for name in (*adapters, "hindsight")}
        self._shared: dict[str, list[Array]] = defaultdict(list)
        """What belongs to the episodes, and to no policy."""

    def add(self, batch: Episodes, advance: Callable[[int], None]) -> None:
        self._shared["day"].append(batch.day)
        states = {}
        for name, adapter in self._adapters.items():
            rollout = adapter.roll_out(batch)
            self._by_policy[name].add(rollout)
            if self._has_bound:
                states[name] = rollout.state_of_charge[..., 0]
            advance(len(batch))
        self._add_hindsight(batch, advance)
        if self._spec.options.has_bill:
            self._shared["uncontrolled_bill"].append(uncontrolled_bill(self._spec, batch)[:, 0])
        if self._has_bound:
            self._add_bound(batch, states)
            advance(len(batch))

    def _add_hindsight(self, batch: Episodes, advance: Callable[[int], None]) -> None:
        spec = with_summary(self._spec)
        is_slow = spec.options.efficiency < 1 or spec.options.has_bill
        for part in batch.parts(_PROGRAMS_AT_ONCE if is_slow else len(batch)):
            self._by_policy["hindsight"].add(replay(spec, part, equilibrium(spec, part)))
            advance(len(part))

    def _add_bound(self, batch: Episodes, states: Mapping[str, FloatArray]) -> None:
        upper_bound, penalties = bound.assess(self._spec, batch, states)
        self._shared["bound"].append(upper_bound)
        for name, tally in self._by_policy.items():
            # Hindsight sees the future, so its penalty would not have mean 0.
            tally.by_episode["luck"].append(penalties.get(name, np.zeros(len(batch))))

    def comparison(self, settings: dict[str, Any], notes: list[str]) -> Comparison:
        tallies = self._by_policy
        hindsight = tallies["hindsight"]
        fields: dict[str, Any] = {key: np.concatenate(parts) for key, parts in self._shared.items()}
        for key in hindsight.by_episode:
            fields[key] = {
                name: np.concatenate(tally.by_episode[key]) for name, tally in tallies.items()
            }
        count = len(fields["day"])
        initial_soc = self._spec.initial_soc[fields["day"]].mean()
        return Comparison(
            cumulative_regret={
                name: np.cumsum(hindsight.step_profit - tally.step_profit) / count
                for name, tally in tallies.items()
            },
            state_of_charge={
                name: np.append(initial_soc, tally.state_of_charge / count)
                for name, tally in tallies.items()
            },
            settings=settings,
            notes=tuple(notes),
            labels={name: each.label for name, each in self._adapters.items() if each.label},
            **fields,
        )
