"""The result of `benchmark`: scores, their table, and the file that a paper can ship."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from baselines.evaluation import legends
from baselines.evaluation.intervals import NO_ESTIMATE, Estimate, align, over_episodes, over_groups
from baselines.evaluation.rows import ROWS
from plmp_gym.archive import damaged
from plmp_gym.envs.tasks import SUITE
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike, write_text

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 3
_NUMBER_IN_LIST = re.compile(r"\n +(-?\d)")
_FIRST_SUITE = tuple(
    f"PLMP-{name}-v0" for name in ("Paper", "Persistent", "Measured", "Envelope", "Safe", "Mover")
)
"""The tasks of the overall score in formats 1 and 2."""


@dataclass(frozen=True)
class Score:
    """One row on one task, over all of its seeds."""

    score: float
    """In percent of the task's reference."""
    score_ci95: float | None
    profit: float
    """Currency per day, less a control variate where the errors are drawn."""
    cost: float | None
    """The mean of a day's summed `info["cost"]`, where there is any."""
    counts: bool
    """Whether every seed keeps the task's limit on the cost."""
    by_seed: list[float]
    """The score of each."""
    steps: int | None = None
    """The environment steps of the longest training, if the policies say."""
    beyond_mpc: float | None = None
    """In percent, how much of the distance from `mpc` to the reference it closes."""
    beyond_mpc_ci95: float | None = None
    by_day: list[float] = field(default_factory=list)
    """Its mean profit on each of the task's `days`, for paired tests."""

    __pydantic_config__ = {"allow_inf_nan": False, "extra": "forbid"}  # noqa: RUF012


@dataclass(frozen=True)
class TaskScores:
    """All rows on one task."""

    reference: str
    """The row that is 100%."""
    episodes: int
    rows: dict[str, Score]
    days: list[int] = field(default_factory=list)
    """Those of the case that were played."""

    def __post_init__(self) -> None:
        if any(len(row.by_day) != len(self.days) for row in self.rows.values()):
            raise ValueError("Each row needs a profit for each day.")


@dataclass(frozen=True, repr=False)
class Benchmark:
    """Scores on the benchmark's tasks, in percent of each task's reference.

    Attributes:
        tasks: By id: the `reference` row, the number of `episodes`, the `days`, and the `rows`.
        release: Of plmp-gym.
        notes: What a reader of the table must know.
        command: The command that made it, if one did.
        split: "test", or "train" for scores that are only for tuning.
        labels: What the printed table calls a row, where that is not its key.
        suite: The tasks that make up the overall score.

    Examples:
        >>> from baselines import benchmark
        >>> result = benchmark(tasks=["paper"], episodes=70, baselines=["ppo"])
        >>> result.tasks["PLMP-Paper-v0"].rows["ppo"].steps
        4000000
    """

    tasks: dict[str, TaskScores]
    release: str
    notes: tuple[str, ...] = ()
    command: str = ""
    split: str = "test"
    labels: dict[str, str] = field(default_factory=dict)
    suite: tuple[str, ...] = tuple(SUITE)

    @property
    def overall(self) -> dict[str, Estimate]:
        """The mean score and its 95% half-width, of each row that has all tasks of the suite.

        A score that does not count, or is negative, enters as 0, which a battery at rest earns.
        """
        if not self.tasks.keys() >= set(self.suite):
            return {}
        suite = [self.tasks[task] for task in self.suite]
        names = [name for name in self._names() if all(name in task.rows for task in suite)]
        return {name: _mean_score(name, suite) for name in names}

    def table(self) -> pd.DataFrame:
        """All scores.

        Returns:
            By task and policy: `score` and `beyond_mpc` in percent, each with its `..._ci95`,
            `profit` in currency per day, `cost`, `counts`, `seeds`, and the `steps` of training.

        Examples:
            >>> from baselines import benchmark
            >>> table = benchmark(tasks=["paper"], episodes=70, baselines=[]).table()
            >>> table.loc["PLMP-Paper-v0"].index.tolist()
            ['dp', 'full-dp', 'mpc']
        """
        import pandas as pd

        rows = [
            {"task": task, "policy": name, **asdict(score), "seeds": len(score.by_seed)}
            for task, scores in self.tasks.items()
            for name, score in scores.rows.items()
        ]
        numbers = ["score", "score_ci95", "beyond_mpc", "beyond_mpc_ci95", "profit", "cost"]
        frame = pd.DataFrame(rows).set_index(["task", "policy"])[
            [*numbers, "counts", "seeds", "steps"]
        ]
        return frame.astype(dict.fromkeys([*numbers, "steps"], float))

    def cells(self) -> list[list[str]]:
        """The printed table, for a layout of your own.

        Returns:
            [line, column] The header, each row, and the references.

        Examples:
            >>> from baselines import benchmark
            >>> benchmark(tasks=["paper"], episodes=70, baselines=[]).cells()[-1]
            ['100% is', 'full-dp']
        """
        cells = self._cells(_score_text, self._names())
        if overall := self.overall:
            cells[0].append("mean" if len(self.tasks) == len(self.suite) else "mean of the suite")
            for line, name in zip(cells[1:], self._names(), strict=True):
                line.append(overall.get(name, NO_ESTIMATE).text(".2f"))
        references = [task.reference for task in self.tasks.values()]
        return [*cells, ["100% is", *references, *[""] * bool(overall)]]

    def __str__(self) -> str:
        has_weeks = all(task.days for task in self.tasks.values())  # Formats 1 and 2 have none.
        draws = "weeks and seeds" if has_weeks else "episodes and seeds"
        title = f"Profit in percent of each task's reference. ± is a 95% interval over {draws}."
        lines = [title, align(self.cells())]
        rivals = [name for name in self._names() if name not in ("mpc", "bound", "hindsight")]
        beyond = self._cells(_beyond_mpc_text, rivals)
        if any(any(line[1:]) for line in beyond[1:]):
            lines += ["", "Beyond mpc: how much of the way from mpc to the reference, in percent."]
            lines.append(align(beyond))
        return "\n".join([*lines, *self._budgets(), *legends.labels(self.labels), *self.notes])

    __repr__ = __str__

    def save(self, path: PathLike) -> None:
        """Write the scores, for a paper's supplement.

        Args:
            path: The JSON file.

        Examples:
            >>> Benchmark({}, "1.0").save("scores.json")
        """
        content = {"kind": "benchmark", "version": FORMAT, **asdict(self)}
        text = json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False)
        write_text(path, _NUMBER_IN_LIST.sub(r"\1", text) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Benchmark:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The JSON file.

        Returns:
            The scores as they were saved.

        Examples:
            >>> Benchmark({}, "1.0").save("scores.json")
            >>> Benchmark.load("scores.json").release
            '1.0'
        """
        from pydantic import TypeAdapter

        try:
            content = json.loads(Path(path).read_bytes())
            if content["kind"] == "benchmark" and content["version"] > FORMAT:
                raise PLMPError(f"{path} is in a newer format than {FORMAT}. Upgrade plmp-gym.")
            # A file that was edited must fail here, and not when it is printed.
            return TypeAdapter(cls).validate_python({"suite": _FIRST_SUITE} | content)
        except FileNotFoundError as error:
            raise PLMPError(f"{path}: there is no such file. Check the path.") from error
        except (OSError, LookupError, TypeError, ValueError) as error:
            raise damaged(path, "benchmark") from error

    def _cells(self, text: Callable[[Score], str], names: Sequence[str]) -> list[list[str]]:
        """[line, column] The header, and these rows' text for each task."""
        cells = [["policy", *map(short_name, self.tasks)]]
        for name in names:
            texts = [text(x.rows[name]) if name in x.rows else "" for x in self.tasks.values()]
            cells.append([self.labels.get(name, name), *texts])
        return cells

    def _budgets(self) -> list[str]:
        """A line for each row that has learned."""
        lines = []
        for name in self._names():
            scores = [task.rows[name] for task in self.tasks.values() if name in task.rows]
            steps = sorted({score.steps for score in scores if score.steps is not None})
            if steps:
                span = f"{steps[0]:,}" if len(steps) == 1 else f"{steps[0]:,} to {steps[-1]:,}"
                lines.append(f"{self.labels.get(name, name)} learned from {span} steps a task.")
        return lines

    def _names(self) -> list[str]:
        """The built-in rows, the user's, and last the bounds."""
        found = [name for task in self.tasks.values() for name in task.rows]
        names = dict.fromkeys(name for name in [*ROWS, *found] if name in found)
        return sorted(names, key=lambda name: name in ("bound", "hindsight"))


def short_name(task: str) -> str:
    """Such as "Paper"."""
    return task.split("-")[1]


def _mean_score(name: str, suite: list[TaskScores]) -> Estimate:
    counted = [task for task in suite if task.rows[name].counts and task.rows[name].score > 0]
    scores = [task.rows[name] for task in counted]
    errors = [_estimate(each.score, each.score_ci95).half_width for each in scores]
    if counted and counted[0].days:
        # The tasks share their weeks, so their errors over weeks add up before they are squared.
        residuals = []
        for task, score in zip(counted, scores, strict=True):
            reference = np.array(task.rows[task.reference].by_day)
            residuals.append(
                (100 * np.array(score.by_day) - score.score * reference) / reference.sum()
            )
        week = np.concatenate([task.days for task in counted]) // 7
        errors = [over_groups(np.concatenate(residuals) * len(week), week).half_width]
        errors += [over_episodes(np.array(x.by_seed)).half_width for x in scores if x.by_seed[1:]]
    return Estimate(sum(x.score for x in scores) / len(suite), math.hypot(*errors) / len(suite))


def _estimate(mean: float | None, half_width: float | None) -> Estimate:
    return Estimate._make(math.nan if each is None else each for each in (mean, half_width))


def _score_text(score: Score) -> str:
    text = _estimate(score.score, score.score_ci95).text(".2f")
    return text if score.counts else f"({text})"


def _beyond_mpc_text(score: Score) -> str:
    estimate = _estimate(score.beyond_mpc, score.beyond_mpc_ci95 or None)
    return estimate.text(".0f") if score.counts else ""
