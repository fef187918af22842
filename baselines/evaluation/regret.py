"""`compare`: every policy on the same episodes, measured against hindsight."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from baselines.dp import DynamicProgramming
from baselines.evaluation.comparison import Comparison
from baselines.evaluation.player import Player, own_players
from baselines.evaluation.playing import Record, check_episodes, replay
from baselines.full_dp import FullDynamicProgramming
from baselines.hindsight import equilibrium
from baselines.mpc import ModelPredictive
from baselines.pretrained import Pretrained
from baselines.rule import RuleBased
from baselines.weights.policy_file import describe
from plmp_gym.arrays import Array
from plmp_gym.checks import seeded
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.fleet import Fleet
from plmp_gym.envs.prosumer import CaseLike
from plmp_gym.envs.storage import HALF_FULL
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.progress import progress

BUILT_IN: dict[str, Callable[..., Any]] = {
    "rule": RuleBased,
    "dp": DynamicProgramming,
    "full-dp": FullDynamicProgramming,
    "mpc": ModelPredictive,
    "ppo": Pretrained,
}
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
            or of a batch, or the path of a policy's `.npz`. If a policy has a method
            `begin_episodes(days)`, it is called whenever episodes begin. A policy named like a
            built-in one takes its place.
        episodes: How many to draw.
        seed: Fixes the episodes.
        case: A built-in name, a path, a `Case` or a `Market`.
        bus: By default the case's own.
        split: The days to draw from: "test", "train" or "all".
        discrete: The actions of the built-in policies, and of yours if they have no `action_space`.
        baselines: Which of "rule", "full-dp", "mpc" and "ppo" to play; by default all that apply.
            `dp` and hindsight always play.
        options: Those of `PLMP-ESS-v0`.
    """
    check_episodes(episodes)
    fleet = Fleet.of_one(case, bus, discrete, **options)
    sampler, rng = fleet.sampler(split), seeded(seed)
    own = own_players(fleet, policies, reserved=["hindsight"])
    built_in, notes = _built_in(fleet, baselines, taken=list(own))
    contestants = built_in | {name: player.play for name, player in own.items()}
    contestants["hindsight"] = lambda batch: replay(fleet, batch, equilibrium(fleet, batch))
    if split != "all" and not fleet.market.case.has_test_days:
        notes.append("The case is too short to hold out days, so training and test share them all.")

    days, tallies = [], {name: _Tally() for name in contestants}
    with progress("Comparing", episodes * len(contestants)) as advance:
        for start in range(0, episodes, _EPISODES_AT_ONCE):
            batch = sampler.draw(rng, min(_EPISODES_AT_ONCE, episodes - start))
            days.append(batch.day)
            for name, contestant in contestants.items():
                is_slow = name == "hindsight" and fleet.options.efficiency < 1
                for part in batch.parts(_PROGRAMS_AT_ONCE if is_slow else len(batch)):
                    tallies[name].add(contestant(part))
                    advance(len(part))
    notes += [note for player in own.values() for note in player.notes()]
    best = tallies["hindsight"].step_profit
    settings = {"split": split, "seed": seed, "reward_unit": fleet.prosumers[0].reward_unit}
    settings["network"] = fleet.market.case.network
    return Comparison(
        {name: np.concatenate(each.profit) for name, each in tallies.items()},
        {name: np.cumsum(best - each.step_profit) / episodes for name, each in tallies.items()},
        {name: np.append(HALF_FULL, each.charge / episodes) for name, each in tallies.items()},
        np.concatenate(days),
        describe(fleet) | settings,
        tuple(notes),
    )


@dataclass
class _Tally:
    """One policy's profit in each episode, and its sums over episodes for each step."""

    profit: list[Array] = field(default_factory=list)
    step_profit: Any = 0
    charge: Any = 0

    def add(self, record: Record) -> None:
        self.profit.append(record.profit.sum(axis=(0, 2)))
        self.step_profit += record.profit.sum(axis=(1, 2))
        self.charge += record.state_of_charge.sum(axis=(1, 2))


def _built_in(
    fleet: Fleet, chosen: Sequence[str] | None, taken: list[str]
) -> tuple[dict[str, Callable[[Episodes], Record]], list[str]]:
    """How each built-in policy plays a batch, and notes on those that are left out."""
    chosen = [chosen] if isinstance(chosen, str) else chosen
    for name in chosen or ():
        if name not in (*BUILT_IN, "hindsight"):
            raise PLMPError(f"There is no baseline {name!r}. {suggest(name, BUILT_IN)}")
    # The forecast changes what is shown, not the episodes, so the baselines keep their own.
    summary = fleet.changed(fleet.discrete, forecast="summary")
    players: dict[str, Callable[[Episodes], Record]] = {}
    notes = []
    for name, make in BUILT_IN.items():
        if name in taken or not (chosen is None or name in (*chosen, "dp")):
            continue
        try:
            players[name] = Player(name, make(summary), summary).play
        except PLMPError:
            if chosen is not None or name != "ppo":
                raise
            notes.append("There is no ppo row: no shipped policy was trained on this environment.")
    return players, notes
