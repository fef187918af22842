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
from baselines.evaluation.rows import BuiltInRows, at_zero_cost, check_row_names
from baselines.evaluation.scores import Benchmark, Score, TaskScores, short_name
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.checks import check_choice
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import CORE_TASKS, TASKS
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.progress import progress

_SEED = 2024
_EPISODES = 2100
"""With the seed, these fix the test episodes. Changing either needs new task ids."""
_MAX_EPISODES = 200_000
_UNNAMED = "yours"
_CANDIDATES = ("rule", "dp", "full-dp", "markov-dp", "mpc")
"""Where the best baseline is 100%, it is the best of these. No user's policy takes their names."""

Seeds = dict[str, list[PolicyAdapter]]
"""By row, a policy for each training seed."""


class _Outcomes(NamedTuple):
    """A row's profit and cost, each [seed, episode], and the steps of its longest training."""

    profit: FloatArray
    cost: FloatArray | None = None
    steps: int | None = None


def benchmark(
    policies: Mapping[str, Any] | None = None,
    tasks: Sequence[str] | None = None,
    *,
    episodes: int | None = None,
    split: str = "test",
    baselines: Sequence[str] | None = None,
) -> Benchmark:
    """Score your policies and the baselines on the tasks' fixed episodes.

    Args:
        policies: `{name: {task: policy}}`, where a list of policies has one for each training
            seed. A policy is anything that `compare` takes. `{task: policy}` is one row, "yours",
            and `{name: policy}` runs the same policy on the six core tasks, or on those of `tasks`.
            The scores keep a policy's `training_steps`, or an SB3 model's `num_timesteps`.
        tasks: Ids, such as "PLMP-Paper-v0", or "paper" for short, or "all". By default those for
            which you give a policy, or else the six core tasks.
        episodes: Another number than the protocol's, for a quick look. It is rounded up to whole
            rounds of the days, and the result says that it is not the protocol's.
        split: "test", or "train" to score on the training days, for tuning.
        baselines: The built-in rows to run where they apply, as in `compare`. A task's reference
            always runs. "safe-dp" is the best policy at the cost that `PLMP-Safe-v0` allows.

    Returns:
        Each row's profit on each task, in percent of the task's reference. Print it for the table.

    Examples:
        >>> import numpy as np
        >>> def rest(observations):
        ...     return np.zeros(len(observations))
        >>> result = benchmark({"mine": rest}, ["paper"], episodes=70, baselines=[])
        >>> round(result.tasks["PLMP-Paper-v0"].rows["full-dp"].score)
        100
    """
    if episodes is not None:
        check_episodes(episodes, _MAX_EPISODES)
    check_choice("split", split, ("test", "train"))
    if baselines is not None:
        baselines = check_row_names(baselines)
    named = task_ids(tasks) if tasks else []
    entries = _by_task(policies, named or list(CORE_TASKS))
    chosen = named or task_ids(list(entries or CORE_TASKS))
    running = {name for task in chosen for name in entries.get(task, ())}
    if idle := {name for own in entries.values() for name in own} - running:
        raise PLMPError(f"{min(idle)!r} has a policy for none of the tasks. Leave `tasks` out.")

    # All that can be refused is, before the first task takes its time.
    specs = {task: task_spec(task) for task in chosen}
    own = {task: _adapted(task, specs[task], entries.get(task, {})) for task in chosen}
    results = {}
    notes = []
    labels: dict[str, set[str | None]] = {}
    with progress("Scoring", len(chosen)) as advance:
        for task, spec in specs.items():
            rows = _built_in(task, spec, baselines, own[task]) | own[task]
            batch = _fixed_episodes(spec, split, episodes or _EPISODES)
            results[task] = _score_task(task, spec, rows, batch)
            for name, seeds in rows.items():
                labels.setdefault(name, set()).update(adapter.label for adapter in seeds)
            for seeds in own[task].values():
                notes += [f"{short_name(task)}: {note}" for note in notes_on(seeds, spec, split)]
            advance(1)
    notes += _protocol_notes(results, episodes, split)
    return Benchmark(
        results,
        metadata.version("plmp-gym"),
        tuple(dict.fromkeys(notes)),
        split=split,
        labels={name: label for name, (label, *others) in labels.items() if label and not others},
    )


def task_ids(names: Sequence[str]) -> list[str]:
    """From ids, their middle words in any case, or "all". They come in the benchmark's order."""
    names = [names] if isinstance(names, str) else list(names)
    chosen = {task_id(name) for name in names if name != "all"}
    return [task for task in TASKS if task in chosen or "all" in names]


def task_id(name: str) -> str:
    """From an id, or its middle word in any case."""
    for task in TASKS:
        if str(name).lower() in (task.lower(), short_name(task).lower()):
            return task
    raise PLMPError(f"There is no task {name!r}. {suggest(name, TASKS)}")


def task_spec(task: str) -> EnvironmentSpec:
    """The environment in which a task is scored."""
    options = TASKS[task].options | TASKS[task].scoring
    return EnvironmentSpec.of_one(TASKS[task].case, None, False, **options)


def _by_task(
    policies: Mapping[str, Any] | None, every_task: Sequence[str]
) -> dict[str, dict[str, list[Any]]]:
    """[task][name][seed] A policy that names no task runs on `every_task`."""
    if policies is None:
        return {}
    if not isinstance(policies, Mapping):
        raise PLMPError('Give the policies by name and task: {"mine": {"PLMP-Paper-v0": model}}.')
    if ids := [key for key in policies if str(key).upper().startswith("PLMP-")]:
        if len(ids) < len(policies):
            raise PLMPError(
                f"{ids[0]!r} is a task, and other keys are names. Give each policy as "
                f"{{name: {{{ids[0]!r}: policy}}}}."
            )
        policies = {_UNNAMED: policies}

    entries: dict[str, dict[str, list[Any]]] = {}
    for name, entry in policies.items():
        if not isinstance(name, str) or name in (*_CANDIDATES, "bound"):
            raise PLMPError(f"A policy cannot be named {name!r}. Give it another name, as text.")
        by_task = entry if isinstance(entry, Mapping) else dict.fromkeys(every_task, entry)
        for task, given in by_task.items():
            seeds = list(given.values()) if isinstance(given, Mapping) else given
            seeds = list(seeds) if isinstance(seeds, list | tuple) else [seeds]
            if not seeds:
                raise PLMPError(f"{name!r} has an empty list for {task}. Leave that task out.")
            entries.setdefault(task_id(task), {})[name] = seeds
    return entries


def _adapted(task: str, spec: EnvironmentSpec, own: Mapping[str, list[Any]]) -> Seeds:
    try:
        return {
            name: [PolicyAdapter(name, policy, spec) for policy in seeds]
            for name, seeds in own.items()
        }
    except PLMPError as error:
        raise PLMPError(f"{task}: {error}") from error


def _built_in(task: str, spec: EnvironmentSpec, chosen: Sequence[str] | None, own: Seeds) -> Seeds:
    if chosen is not None:
        reference = TASKS[task].reference
        chosen = [*chosen, *(_CANDIDATES if reference == "best" else [reference])]
    adapters = BuiltInRows(spec, chosen, taken=own, must_apply=False).adapters
    return {name: [adapter] for name, adapter in adapters.items()}


def _fixed_episodes(spec: EnvironmentSpec, split: str, count: int) -> Episodes:
    """Every day of the split equally often, and a measured one once."""
    sampler = spec.sampler(split)
    if spec.options.errors == "measured":
        return sampler.each_day()
    days = np.tile(sampler.days, math.ceil(count / len(sampler.days)))
    return sampler.draw(np.random.default_rng(_SEED), len(days), {"day": days})


def _score_task(task: str, spec: EnvironmentSpec, rows: Seeds, episodes: Episodes) -> TaskScores:
    reference = TASKS[task].reference
    outcomes = _run(spec, rows, episodes, with_bound=reference == "bound")
    if reference == "best":
        reference = max(_CANDIDATES, key=lambda name: outcomes[name].profit.mean())
    reference_profit = outcomes[reference].profit[0]
    day = None if spec.options.errors == "measured" else episodes.day
    scores = {
        name: _score(row, reference_profit, day, TASKS[task].max_cost)
        for name, row in outcomes.items()
    }
    return TaskScores(reference, len(episodes), scores)


def _run(
    spec: EnvironmentSpec, rows: Seeds, episodes: Episodes, *, with_bound: bool
) -> dict[str, _Outcomes]:
    """Where the errors' distribution is known, a control variate is taken off each profit."""
    rollouts = {
        name: [adapter.roll_out(episodes) for adapter in seeds] for name, seeds in rows.items()
    }
    states = {
        f"{seed} {name}": rollout.state_of_charge[..., 0]
        for name, by_seed in rollouts.items()
        for seed, rollout in enumerate(by_seed)
    }
    control_variates: Mapping[str, FloatArray] = {}
    if with_bound:
        upper_bound, control_variates = bound.assess(at_zero_cost(spec), episodes, states)
    elif bound.penalty_unsupported_reason(spec) is None:
        control_variates = bound.control_variates(at_zero_cost(spec), episodes, states)

    outcomes = {}
    for name, by_seed in rollouts.items():
        profit = [
            rollout.profit.sum(axis=(0, 2)) - control_variates.get(f"{seed} {name}", 0)
            for seed, rollout in enumerate(by_seed)
        ]
        cost = [each.cost.sum(axis=(0, 2)) for each in by_seed if each.cost is not None]
        steps = [each.training_steps for each in rows[name] if each.training_steps is not None]
        outcomes[name] = _Outcomes(
            np.array(profit), np.array(cost) if cost else None, max(steps, default=None)
        )
    if with_bound:
        outcomes["bound"] = _Outcomes(upper_bound[None])
    return outcomes


def _score(
    row: _Outcomes, reference: FloatArray, day: IntArray | None, max_cost: float | None
) -> Score:
    """`day` is given where days recur, and the interval is for the mean on those days."""
    by_seed = 100 * row.profit.mean(axis=1) / reference.mean()
    # To first order, the ratio's error is that of this residual's mean.
    residual = (100 * row.profit.mean(axis=0) - by_seed.mean() * reference) / reference.mean()
    estimate = over_episodes(residual) if day is None else within_groups(residual, day)
    half_width = estimate.half_width
    if len(by_seed) > 1:
        half_width = math.hypot(half_width, over_episodes(by_seed).half_width)
    cost = None if row.cost is None else row.cost.mean(axis=1)
    return Score(
        score=float(by_seed.mean()),
        score_ci95=None if math.isnan(half_width) else half_width,
        profit=float(row.profit.mean()),
        cost=None if cost is None else float(cost.mean()),
        counts=max_cost is None or cost is None or bool(cost.max() <= max_cost),
        by_seed=by_seed.tolist(),
        steps=row.steps,
    )


def _protocol_notes(results: dict[str, TaskScores], episodes: int | None, split: str) -> list[str]:
    notes = [
        f"{short_name(task)}: a score in brackets does not count, and is 0 in the mean. Its cost, "
        f"or that of one of its seeds, is above {TASKS[task].max_cost:g} a day."
        for task, scores in results.items()
        if not all(score.counts for score in scores.rows.values())
    ]
    if episodes not in (None, _EPISODES):
        notes.append(f"These are not the protocol's {_EPISODES:,} episodes. Don't cite the scores.")
    if split == "train":
        notes.append("These are the training days. Tune on them, and cite the scores on test days.")
    return notes
