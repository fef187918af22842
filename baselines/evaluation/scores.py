"""The result of `benchmark`: scores, their table, and the file that a paper can ship."""

from __future__ import annotations

import json
import math
import re
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation import legends
from baselines.evaluation.intervals import Estimate, align, over_episodes, over_groups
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


@dataclass(frozen=True)
class TaskScores:
    """All rows on one task."""

    reference: str
    """The row that is 100%."""
    episodes: int
    rows: dict[str, Score]
    days: list[int] = field(default_factory=list)
    """Those of the case that were played."""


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
        overall = self.overall
        cells = [["policy", *map(short_name, self.tasks)]]
        if overall:
            cells[0].append("mean" if len(self.tasks) == len(self.suite) else "mean of the suite")
        for name in self._names():
            line = [self.labels.get(name, name)]
            line += [_cell(task.rows.get(name)) for task in self.tasks.values()]
            if name in overall:
                line.append(overall[name].text(".2f"))
            cells.append(line)
        cells.append(["100% is", *(task.reference for task in self.tasks.values())])
        return [line + [""] * (len(cells[0]) - len(line)) for line in cells]

    def __str__(self) -> str:
        has_weeks = all(task.days for task in self.tasks.values())  # Formats 1 and 2 have none.
        draws = "weeks and seeds" if has_weeks else "episodes and seeds"
        title = f"Profit in percent of each task's reference. ± is a 95% interval over {draws}."
        lines = [title, align(self.cells())]
        if len(beyond := self._beyond_mpc()) > 1:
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
        try:
            content = json.loads(Path(path).read_bytes())
            if content["kind"] == "benchmark" and content["version"] > FORMAT:
                raise PLMPError(f"{path} is in a newer format than {FORMAT}. Upgrade plmp-gym.")
            tasks = {}
            for task, stored in content["tasks"].items():
                days = stored.get("days", [])
                rows = {name: _read_score(x, len(days)) for name, x in stored["rows"].items()}
                tasks[task] = TaskScores(stored["reference"], stored["episodes"], rows, days)
            return cls(
                tasks,
                content["release"],
                tuple(content["notes"]),
                content["command"],
                split=content.get("split", "test"),
                labels=dict(content.get("labels", {})),
                suite=tuple(content.get("suite", _FIRST_SUITE)),
            )
        except FileNotFoundError as error:
            raise PLMPError(f"{path}: there is no such file. Check the path.") from error
        except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
            raise damaged(path, "benchmark") from error

    def _beyond_mpc(self) -> list[list[str]]:
        """[line, column]"""
        cells = [["policy", *map(short_name, self.tasks)]]
        for name in self._names():
            scores = [task.rows.get(name) for task in self.tasks.values()]
            line = [
                Estimate(each.beyond_mpc, each.beyond_mpc_ci95 or math.nan).text(".0f")
                if each and each.counts and each.beyond_mpc is not None
                else ""
                for each in scores
            ]
            if any(line) and name not in ("mpc", "bound", "hindsight"):
                cells.append([self.labels.get(name, name), *line])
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
    errors = [_estimate(each).half_width for each in scores]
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


def _read_score(stored: dict[str, Any], days: int) -> Score:
    """A file that was edited must fail here, and not when it is printed."""
    score = Score(**stored)
    optional = (score.score_ci95, score.cost, score.steps, score.beyond_mpc, score.beyond_mpc_ci95)
    numbers = [score.score, score.profit, *score.by_seed, *score.by_day, *filter(None, optional)]
    if not all(map(math.isfinite, numbers)) or len(score.by_day) != days:
        raise ValueError("A number is missing, or not finite.")
    return score if score.steps is None else replace(score, steps=int(score.steps))


def _estimate(score: Score) -> Estimate:
    return Estimate(score.score, math.nan if score.score_ci95 is None else score.score_ci95)


def _cell(score: Score | None) -> str:
    if score is None:
        return ""
    text = _estimate(score).text(".2f")
    return text if score.counts else f"({text})"
