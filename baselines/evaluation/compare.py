"""`compare`: every policy on the same episodes, measured against hindsight."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from baselines import bound
from baselines.evaluation.adapter import own_players
from baselines.evaluation.comparison import Comparison
from baselines.evaluation.rollout import Rollout, check_episodes, replay
from baselines.evaluation.rows import Rows, at_zero_cost, with_summary
from baselines.hindsight import equilibrium
from baselines.weights.policy_file import describe
from plmp_gym.arrays import Array
from plmp_gym.checks import seeded
from plmp_gym.envs.prosumer import CaseLike
from plmp_gym.envs.scenarios import Episodes, Sampler
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.storage import HALF_FULL
from plmp_gym.progress import progress

_EPISODES_AT_ONCE = 10_000
_PROGRAMS_AT_ONCE = 128
"""With losses, hindsight can take minutes, and the progress bar must move meanwhile."""


def compare(
    policies: Mapping[str, Any] | None = None,
    episodes: int = 10_000,
    seed: int = 0,
    case: CaseLike = "balancing",
    *,
    bus: int | None = None,
    split: str = "test",
    discrete: bool = False,
    baselines: Sequence[str] | None = None,
    **options: Any,
) -> Comparison:
    """Play your policies, the built-in ones and hindsight on the same episodes.

    Args:
        policies: By name: an SB3 model, an object with `predict`, a function of one observation
            or of a batch, the path of a policy's `.npz`, or any of these `Wrapped`. If a policy has
            a method `begin_episodes(days)`, it is called whenever episodes begin. A policy named
            like a built-in one takes its place.
        episodes: How many to draw. With `errors="measured"`, each day is played once instead.
        seed: Fixes the episodes.
        case: A built-in name, a path, a `Case` or a `Market`.
        bus: By default the case's own.
        split: The days to draw from: "test", "train" or "all".
        discrete: The actions of the built-in policies, and of yours if they have no `action_space`.
        baselines: Which of "rule", "full-dp", "markov-dp", "mpc", "ppo" and "bound" to play; `dp`
            and hindsight always do. By default all that apply, but "markov-dp" and "bound" only
            with `forecast="updated"` or a case with measurements.
        options: Those of `PLMP-ESS-v0`.
    """
    check_episodes(episodes)
    spec = EnvironmentSpec.of_one(case, bus, discrete, **options)
    sampler, rng = spec.sampler(split), seeded(seed)
    own = own_players(spec, policies, reserved=["hindsight"])
    rows = Rows(spec, baselines, taken=own)
    contestants = {name: player.roll_out for name, player in (rows.players | own).items()}
    if spec.options.errors == "measured":
        episodes, batches = len(sampler.days), iter([sampler.each_day()])
    else:
        batches = _drawn(sampler, rng, episodes)

    contest = _Contest(at_zero_cost(spec), contestants, rows.has_bound)
    with progress("Comparing", episodes * (len(contestants) + 1 + rows.has_bound)) as advance:
        for batch in batches:
            contest.roll_out(batch, advance)

    notes = rows.notes + [note for player in own.values() for note in player.notes()]
    if split != "all" and not sampler.case.has_test_days:
        notes.append("The case is too short to hold out days, so training and test share them all.")
    settings = describe(spec) | {"network": sampler.case.network, "split": split, "seed": seed}
    return contest.result(settings | {"reward_unit": spec.prosumers[0].reward_unit}, notes)


def _drawn(sampler: Sampler, rng: np.random.Generator, count: int) -> Iterator[Episodes]:
    for start in range(0, count, _EPISODES_AT_ONCE):
        yield sampler.draw(rng, min(_EPISODES_AT_ONCE, count - start))


class _Contest:
    """The contestants, hindsight and the bound, tallied batch by batch."""

    def __init__(
        self,
        spec: EnvironmentSpec,
        contestants: Mapping[str, Callable[[Episodes], Rollout]],
        has_bound: bool,
    ) -> None:
        self._spec, self._contestants, self._has_bound = spec, contestants, has_bound
        self._tallies = {name: _Tally() for name in (*contestants, "hindsight")}
        self._days: list[Array] = []
        self._bounds: list[Array] = []

    def play(self, batch: Episodes, advance: Callable[[int], None]) -> None:
        self._days.append(batch.day)
        states = {}
        for name, contestant in self._contestants.items():
            self._tallies[name].add(record := contestant(batch))
            if self._has_bound:
                states[name] = record.state_of_charge[..., 0]
            advance(len(batch))
        plain = with_summary(self._spec)
        for part in batch.parts(_PROGRAMS_AT_ONCE if plain.options.efficiency < 1 else len(batch)):
            self._tallies["hindsight"].add(replay(plain, part, equilibrium(plain, part)))
            advance(len(part))
        if self._has_bound:
            ceiling, luck = bound.assess(self._spec, batch, states)
            self._bounds.append(ceiling)
            for name, tally in self._tallies.items():
                # Hindsight sees its luck coming, so none can be taken off.
                tally.by_episode["luck"].append(luck.get(name, np.zeros(len(batch))))
            advance(len(batch))

    def result(self, settings: dict[str, Any], notes: list[str]) -> Comparison:
        day, tallies = np.concatenate(self._days), self._tallies
        best = tallies["hindsight"]
        by_episode: dict[str, Any] = {
            key: {name: np.concatenate(each.by_episode[key]) for name, each in tallies.items()}
            for key in best.by_episode
        }
        return Comparison(
            cumulative_regret={
                name: np.cumsum(best.step_profit - each.step_profit) / len(day)
                for name, each in tallies.items()
            },
            state_of_charge={
                name: np.append(HALF_FULL, each.charge / len(day)) for name, each in tallies.items()
            },
            day=day,
            settings=settings,
            notes=tuple(notes),
            bound=np.concatenate(self._bounds) if self._has_bound else None,
            **by_episode,
        )


class _Tally:
    """One policy's values in each episode, and its sums over episodes for each step."""

    def __init__(self) -> None:
        self.by_episode: dict[str, list[Array]] = defaultdict(list)
        self.step_profit: Any = 0
        self.charge: Any = 0

    def add(self, record: Rollout) -> None:
        self.by_episode["profit"].append(record.profit.sum(axis=(0, 2)))
        if record.cost is not None:
            self.by_episode["cost"].append(record.cost.sum(axis=(0, 2)))
        if record.violation is not None:
            self.by_episode["violation"].append(record.violation.mean(axis=(0, 2)))
        self.step_profit += record.profit.sum(axis=(1, 2))
        self.charge += record.state_of_charge.sum(axis=(1, 2))
