"""The result of `benchmark`: scores, their table, and the file that a paper can ship."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from baselines.evaluation.intervals import Estimate, align
from plmp_gym.archive import damaged
from plmp_gym.envs.tasks import TASKS
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike, write_text

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


@dataclass(frozen=True)
class Score:
    """One row on one task, over all of its seeds."""

    score: float
    """In percent of the task's reference."""
    score_ci95: float | None
    profit: float
    """Currency per day, with luck taken off where that is valid."""
    cost: float | None
    """The mean of a day's summed `info["cost"]`, where there is any."""
    counts: bool
    """Whether every seed keeps the task's limit on the cost."""
    by_seed: list[float]
    """The score of each."""


@dataclass(frozen=True)
class TaskScores:
    reference: str
    """The row that is 100%."""
    episodes: int
    rows: dict[str, Score]


@dataclass(frozen=True, repr=False)
class Benchmark:
    """Scores on the benchmark's tasks, in percent of each task's reference."""

    tasks: dict[str, TaskScores]
    """By id."""
    release: str
    """Of plmp-gym."""
    notes: tuple[str, ...] = ()
    command: str = ""
    """The command that made it, if one did."""

    @property
    def overall(self) -> dict[str, Estimate]:
        """The mean score and its 95% half-width, of each row that has played all the tasks.

        A score that does not count, or is negative, enters as 0, which a battery at rest earns.
        """
        if self.tasks.keys() != TASKS.keys():
            return {}
        means = {}
        for name in self._names():
            if all(name in task.rows for task in self.tasks.values()):
                scores = (task.rows[name] for task in self.tasks.values())
                own = [each for each in scores if each.counts and each.score > 0]
                total = sum(each.score for each in own)
                width = math.hypot(*(_estimate(each).half_width for each in own))
                means[name] = Estimate(total / len(TASKS), width / len(TASKS))
        return means

    def table(self) -> pd.DataFrame:
        """By task and policy: `score`, `score_ci95`, `profit`, `cost`, `counts` and `seeds`."""
        import pandas as pd

        rows = [
            {"task": task, "policy": name, **asdict(score), "seeds": len(score.by_seed)}
            for task, scores in self.tasks.items()
            for name, score in scores.rows.items()
        ]
        frame = pd.DataFrame(rows).drop(columns="by_seed").set_index(["task", "policy"])
        return frame.astype({"score_ci95": float, "cost": float})

    def cells(self) -> list[list[str]]:
        """[line, column] The printed table: its header, each row, and the references."""
        overall = self.overall
        cells = [["policy", *map(short_name, self.tasks), *["mean"] * bool(overall)]]
        for name in self._names():
            own = [_cell(task.rows.get(name)) for task in self.tasks.values()]
            cells.append([name, *own, *([overall[name].text(".2f")] if name in overall else [])])
        cells.append(["100% is", *(task.reference for task in self.tasks.values())])
        return [line + [""] * (len(cells[0]) - len(line)) for line in cells]

    def __str__(self) -> str:
        title = "Profit in percent of each task's reference. ± is a 95% interval."
        return "\n".join([title, align(self.cells()), *self.notes])

    __repr__ = __str__

    def save(self, path: PathLike) -> None:
        """Write a JSON file."""
        content = {"kind": "benchmark", "version": FORMAT, **asdict(self)}
        write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Benchmark:
        try:
            content = json.loads(Path(path).read_bytes())
            if content["kind"] == "benchmark" and content["version"] > FORMAT:
                raise PLMPError(f"{path} is in a newer format than {FORMAT}. Upgrade plmp-gym.")
            tasks = {
                task: TaskScores(
                    **each | {"rows": {k: Score(**v) for k, v in each["rows"].items()}}
                )
                for task, each in content["tasks"].items()
            }
            return cls(tasks, content["release"], tuple(content["notes"]), content["command"])
        except FileNotFoundError as error:
            raise PLMPError(f"{path}: there is no such file. Check the path.") from error
        except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
            raise damaged(path, "benchmark") from error

    def _names(self) -> list[str]:
        """All rows, in the order of the task that has most."""
        fullest = sorted(self.tasks.values(), key=lambda task: -len(task.rows))
        return list(dict.fromkeys(name for task in fullest for name in task.rows))


def short_name(task: str) -> str:
    """Such as "Paper"."""
    return task.split("-")[1]


def _estimate(score: Score) -> Estimate:
    return Estimate(score.score, math.nan if score.score_ci95 is None else score.score_ci95)


def _cell(score: Score | None) -> str:
    if score is None:
        return ""
    text = _estimate(score).text(".2f")
    return text if score.counts else f"({text})"
