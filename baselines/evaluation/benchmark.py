"""`benchmark`: policies on the frozen tasks' fixed episodes, scored against the optimum."""

import math
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from baselines import bound
from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.intervals import over_episodes, within_groups
from baselines.evaluation.notes import notes_on
from baselines.evaluation.rollout import check_episodes
from baselines.evaluation.rows import ROWS as BUILT_IN
from baselines.evaluation.rows import BuiltInRows, at_zero_cost
from baselines.evaluation.scores import Benchmark, Score, TaskScores, short_name
from plmp_gym.arrays import Array
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.progress import progress

_SEED = 2024
_EPISODES = 2100
"""With the seed, these fix the test episodes. Changing either needs new task ids."""
_MAX_EPISODES = 200_000
_UNNAMED = "yours"


class _Played(NamedTuple):
    """Each [seed, episode]."""

    profit: Array
    cost: Array | None


def benchmark(
    policies: Mapping[str, Any] | None = None,
    tasks: Sequence[str] | None = None,
    *,
    episodes: int | None = None,
) -> Benchmark:
    """Score your policies and the baselines on the tasks' fixed test episodes.

    Args:
        policies: `{name: {task: policy}}`, where a list of policies has one for each training
            seed. A policy is anything that `compare` takes. `{task: policy}` is one row, "yours",
            and `{name: policy}` plays the same policy on every task.
        tasks: Ids, such as "PLMP-Paper-v0", or "paper" for short. By default those for which you
            give a policy, or else all six.
        episodes: Another number than the protocol's, for a quick look. It is rounded up to whole
            rounds of the test days, and the result says that it is not the protocol's.
    """
    if episodes is not None:
        check_episodes(episodes, _MAX_EPISODES)
    entries = _by_task(policies)
    named = [tasks] if isinstance(tasks, str) else tasks
    chosen = {task_id(task) for task in named} if named else set(entries or TASKS)
    playing = {name for task in chosen for name in entries.get(task, ())}
    if idle := {name for own in entries.values() for name in own} - playing:
        raise PLMPError(f"{min(idle)!r} has a policy for none of the tasks. Leave `tasks` out.")
    # All that can be refused is, before the first task takes its time.
    fleets = {task: _spec(task) for task in TASKS if task in chosen}
    players = {task: _players(task, fleets[task], entries.get(task, {})) for task in fleets}
    results, notes = {}, []
    with progress("Scoring", len(fleets)) as advance:
        for task, spec in fleets.items():
            results[task] = _score_task(task, spec, players[task], episodes or _EPISODES)
            own = (each for seeds in players[task].values() for each in seeds)
            notes += [f"{short_name(task)}: {note}" for note in notes_on(own, spec, "test")]
            advance(1)
    notes += _notes(results, episodes)
    return Benchmark(results, metadata.version("plmp-gym"), tuple(dict.fromkeys(notes)))


def task_id(name: str) -> str:
    """From an id, or its middle word in any case."""
    if found := _as_task(name):
        return found
    raise PLMPError(f"There is no task {name!r}. {suggest(name, TASKS)}")


def _as_task(name: object) -> str | None:
    spelled = str(name).lower()
    return next((t for t in TASKS if spelled in (t.lower(), short_name(t).lower())), None)


def _by_task(policies: Mapping[str, Any] | None) -> dict[str, dict[str, list[Any]]]:
    """[task][name][seed]"""
    if not isinstance(policies, Mapping | None):
        raise PLMPError('Give the policies by name and task: {"mine": {"PLMP-Paper-v0": model}}.')
    if ids := [key for key in policies or () if str(key).upper().startswith("PLMP-")]:
        if len(ids) < len(policies or ()):
            raise PLMPError(
                f"{ids[0]!r} is a task, and other keys are names. Give each policy as "
                f"{{name: {{{ids[0]!r}: policy}}}}."
            )
        policies = {_UNNAMED: policies}
    entries: dict[str, dict[str, list[Any]]] = {}
    for name, entry in (policies or {}).items():
        if not isinstance(name, str) or (name in (*BUILT_IN, "bound") and name != "ppo"):
            raise PLMPError(f"A policy cannot be named {name!r}. Give it another name, as text.")
        for task, given in (
            entry if isinstance(entry, Mapping) else dict.fromkeys(TASKS, entry)
        ).items():
            seeds = list(given.values()) if isinstance(given, Mapping) else given
            seeds = list(seeds) if isinstance(seeds, list | tuple) else [seeds]
            if not seeds:
                raise PLMPError(f"{name!r} has an empty list for {task}. Leave that task out.")
            entries.setdefault(task_id(task), {})[name] = seeds
    return entries


def _spec(task: str) -> EnvironmentSpec:
    return EnvironmentSpec.of_one(
        TASKS[task].case, None, False, **TASKS[task].options | TASKS[task].scoring
    )


def _players(
    task: str, spec: EnvironmentSpec, own: dict[str, list[Any]]
) -> dict[str, list[PolicyAdapter]]:
    """By name and seed."""
    try:
        players = {name: [PolicyAdapter(name, each, spec) for each in own[name]] for name in own}
    except PLMPError as error:
        raise PLMPError(f"{task}: {error}") from error
    return {name: [each] for name, each in BuiltInRows(spec, None, own).adapters.items()} | players


def _test_episodes(spec: EnvironmentSpec, count: int) -> Episodes:
    """Every test day equally often, and a measured one once."""
    sampler = spec.sampler("test")
    if spec.options.errors == "measured":
        return sampler.each_day()
    days = np.tile(sampler.days, math.ceil(count / len(sampler.days)))
    return sampler.draw(np.random.default_rng(_SEED), len(days), {"day": days})


def _score_task(
    task: str, spec: EnvironmentSpec, players: dict[str, list[PolicyAdapter]], count: int
) -> TaskScores:
    episodes, reference = _test_episodes(spec, count), TASKS[task].reference
    played = _play(spec, players, episodes, with_bound=reference == "bound")
    if reference == "best":
        baselines = [name for name in BUILT_IN if name in played and name != "ppo"]
        reference = max(baselines, key=lambda name: played[name].profit.mean())
    day = None if spec.options.errors == "measured" else episodes.day
    rows = {
        name: _score(each, played[reference].profit[0], day, TASKS[task].max_cost)
        for name, each in played.items()
    }
    return TaskScores(reference, len(episodes), rows)


def _play(
    spec: EnvironmentSpec,
    players: dict[str, list[PolicyAdapter]],
    episodes: Episodes,
    with_bound: bool,
) -> dict[str, _Played]:
    """Profits have their luck taken off, where the errors' distribution is known."""
    records = {name: [each.roll_out(episodes) for each in seeds] for name, seeds in players.items()}
    states = {
        f"{seed} {name}": record.state_of_charge[..., 0]
        for name in records
        for seed, record in enumerate(records[name])
    }
    played, luck = {}, dict[str, Array]()
    if with_bound:
        ceiling, luck = bound.assess(at_zero_cost(spec), episodes, states)
    elif bound.luck_obstacle(spec) is None:
        luck = bound.luck(at_zero_cost(spec), episodes, states)
    for name, seeds in records.items():
        profit = [
            r.profit.sum(axis=(0, 2)) - luck.get(f"{i} {name}", 0) for i, r in enumerate(seeds)
        ]
        cost = [each.cost.sum(axis=(0, 2)) for each in seeds if each.cost is not None]
        played[name] = _Played(np.array(profit), np.array(cost) if cost else None)
    return played | ({"bound": _Played(ceiling[None], None)} if with_bound else {})


def _score(played: _Played, reference: Array, day: Array | None, max_cost: float | None) -> Score:
    """`day` is given where days recur, and the interval is for the mean on those days."""
    by_seed = 100 * played.profit.mean(axis=1) / reference.mean()
    # To first order, the ratio's error is that of this residual's mean.
    residual = (100 * played.profit.mean(axis=0) - by_seed.mean() * reference) / reference.mean()
    width = (over_episodes(residual) if day is None else within_groups(residual, day)).half_width
    if len(by_seed) > 1:
        width = math.hypot(width, over_episodes(by_seed).half_width)
    cost = None if played.cost is None else played.cost.mean(axis=1)
    return Score(
        score=float(by_seed.mean()),
        score_ci95=None if math.isnan(width) else width,
        profit=float(played.profit.mean()),
        cost=None if cost is None else float(cost.mean()),
        counts=max_cost is None or cost is None or bool(cost.max() <= max_cost),
        by_seed=by_seed.tolist(),
    )


def _notes(results: dict[str, TaskScores], episodes: int | None) -> list[str]:
    notes = [
        f"{short_name(task)}: a score in brackets does not count, and is 0 in the mean. Its cost, "
        f"or that of one of its seeds, is above {TASKS[task].max_cost:g} a day."
        for task, scores in results.items()
        if not all(score.counts for score in scores.rows.values())
    ]
    if episodes not in (None, _EPISODES):
        notes.append(f"These are not the protocol's {_EPISODES:,} episodes. Don't cite the scores.")
    return notes
