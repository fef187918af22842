"""`benchmark`: policies on the frozen tasks' fixed episodes, scored against the optimum."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from baselines.evaluation.adapter import PolicyAdapter, check_name
from baselines.evaluation.intervals import Estimate, in_percent, over_groups, over_seeds_and
from baselines.evaluation.notes import notes_on
from baselines.evaluation.playing import play
from baselines.evaluation.references import CANDIDATES, Outcome, References, references_of
from baselines.evaluation.rows import check_row_names, replacement_note
from baselines.evaluation.scores import Benchmark, Score, TaskScores, short_name
from baselines.evaluation.tally import Tally, check_episodes
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.checks import check_choice
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import SUITE, TASKS
from plmp_gym.errors import PLMPError, errors_about, suggest
from plmp_gym.progress import progress

_SEED = 2024
"""With a task's number of episodes, it fixes the test episodes. Changing either needs new ids."""
_MAX_EPISODES = 200_000
_UNNAMED = "yours"
_RESERVED = (*CANDIDATES, "safe-dp", "bound", "hindsight")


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
            and `{name: policy}` runs the same policy on the suite, or on those of `tasks`.
            The scores keep a policy's `training_steps`, or an SB3 model's `num_timesteps`.
        tasks: Ids, such as "PLMP-Paper-v0", or "paper" for short, or "all". By default those for
            which you give a policy, or else the suite.
        episodes: Another number than the protocol's, for a quick look. It is rounded up to whole
            rounds of the days, and the result says that it is not the protocol's.
        split: "test", or "train" to score on the training days, for tuning.
        baselines: The built-in rows to run where they apply, as in `compare`. `mpc` and a task's
            reference always run. Their results are cached.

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
    entries = _by_task(policies, named or list(SUITE))
    chosen = named or task_ids(list(entries or SUITE))
    running = {name for task in chosen for name in entries.get(task, ())}
    if idle := {name for own in entries.values() for name in own} - running:
        raise PLMPError(f"{min(idle)!r} has a policy for none of the tasks. Leave `tasks` out.")

    # All that can be refused is, before the first task takes its time.
    specs = {task: task_spec(task) for task in chosen}
    own: dict[str, dict[str, list[PolicyAdapter]]] = {task: {} for task in chosen}
    for task, spec in specs.items():
        with errors_about(task):
            for name, given in entries.get(task, {}).items():
                own[task][name] = [PolicyAdapter(name, policy, spec) for policy in given]

    results = {}
    tasks_by_note = defaultdict(list)
    labels = defaultdict(set)
    for number, (task, spec) in enumerate(specs.items(), 1):
        batches = _fixed_episodes(spec, split, episodes or TASKS[task].episodes)
        title = f"{short_name(task)}, task {number} of {len(specs)}"
        references = references_of(task, spec, batches, baselines, f"{title}: the baselines")
        rows = dict(references.rows)
        notes = [replacement_note(name) for name in own[task] if name in rows]
        for name, seeds in own[task].items():
            rows[name] = _own_row(spec, seeds, batches, references, f"{title}: {name}")
            notes += notes_on(seeds, spec, split, is_for_a_paper=True)
        results[task] = _score_task(task, rows, references.days, sum(map(len, batches)))
        if not all(score.counts for score in results[task].rows.values()):
            notes.append(
                "A score in brackets does not count, and is 0 in the mean. Its cost, or that of "
                f"one of its seeds, is above {TASKS[task].max_cost:g} a day."
            )
        for note in dict.fromkeys(notes):
            tasks_by_note[note].append(short_name(task))
        for name, row in rows.items():
            labels[name].add(row.label)

    notes = [f"{', '.join(where)}: {note}" for note, where in tasks_by_note.items()]
    if episodes is not None and any(TASKS[task].episodes != episodes for task in results):
        notes.append("These are not the protocol's numbers of episodes. Don't cite the scores.")
    if split == "train":
        notes.append("These are the training days. Tune on them, and cite the scores on test days.")
    return Benchmark(
        results,
        metadata.version("plmp-gym"),
        tuple(notes),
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
        check_name(name, _RESERVED)
        by_task = entry if isinstance(entry, Mapping) else dict.fromkeys(every_task, entry)
        for task, given in by_task.items():
            seeds = list(given.values()) if isinstance(given, Mapping) else given
            seeds = list(seeds) if isinstance(seeds, list | tuple) else [seeds]
            if not seeds:
                raise PLMPError(f"{name!r} has an empty list for {task}. Leave that task out.")
            entries.setdefault(task_id(task), {})[name] = seeds
    return entries


def _fixed_episodes(spec: EnvironmentSpec, split: str, count: int) -> list[Episodes]:
    """Every day of the split equally often, and a measured one once."""
    sampler = spec.sampler(split)
    rounds = math.ceil(count * spec.options.days / len(sampler.split_days))
    is_measured = spec.options.errors == "measured"
    return sampler.each_day(np.random.default_rng(_SEED), rounds=1 if is_measured else rounds)


def _own_row(
    spec: EnvironmentSpec,
    seeds: Sequence[PolicyAdapter],
    batches: Sequence[Episodes],
    references: References,
    title: str,
) -> Outcome:
    by_seed = {str(seed): adapter for seed, adapter in enumerate(seeds)}
    with progress(title, len(seeds) * sum(len(each) * each.length for each in batches)) as advance:
        parts = zip(play(spec, batches, by_seed, advance), references.penalties, strict=True)
        tally = Tally(spec, (played._replace(penalties=paid) for played, paid in parts))
    return Outcome.of(tally, by_seed)


def _score_task(
    task: str, rows: Mapping[str, Outcome], days: IntArray, episodes: int
) -> TaskScores:
    name = TASKS[task].reference
    if name == "best":
        name = max(CANDIDATES, key=lambda candidate: rows[candidate].profit.mean())
    reference = rows[name].profit[0]
    mpc = rows["mpc"].profit[0]
    over_weeks = partial(over_groups, group=days // 7)
    max_cost = TASKS[task].max_cost

    def share(profit: FloatArray, zero: FloatArray) -> Estimate:
        """Of the way from `zero` to the reference, for profits [seed, day]."""
        to_percent = partial(in_percent, reference=reference - zero, estimate=over_weeks)
        return over_seeds_and(to_percent, profit - zero)

    scores = {}
    for row_name, row in rows.items():
        score = share(row.profit, 0 * mpc)
        beyond = share(row.profit, mpc)
        scores[row_name] = Score(
            score=score.mean,
            score_ci95=_if_known(score.half_width),
            profit=float(row.profit.mean()),
            cost=None if row.cost is None else float(np.mean(row.cost)),
            counts=max_cost is None or row.cost is None or max(row.cost) <= max_cost,
            by_seed=(100 * row.profit.mean(axis=1) / reference.mean()).tolist(),
            steps=row.steps,
            beyond_mpc=_if_known(beyond.mean),
            beyond_mpc_ci95=_if_known(beyond.half_width),
            by_day=[float(f"{each:.9g}") for each in row.profit.mean(axis=0)],
        )
    return TaskScores(name, episodes, scores, days.tolist())


def _if_known(value: float) -> float | None:
    return None if math.isnan(value) else value
