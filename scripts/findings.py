"""Print a table of docs/results.md other than the leaderboard, with which it shares trainings."""

from collections.abc import Callable
from pathlib import Path

from learners import LONGER, Job, command_line, markdown, train_missing

import baselines
from baselines.evaluation.intervals import Estimate
from baselines.evaluation.scores import Score, short_name

MULTIPLIERS = (2.0, 5.0, 8.0, 16.0)
Table = list[list[str]]


def minutes(out: Path, workers: int) -> Table:
    """What a longer training brings."""
    table = [["task", "steps", "CPU seconds", "score"]]
    for task, longer in LONGER.items():
        jobs = [Job.for_task("ppo", task), Job.for_task("ppo", task, **longer)]
        for job, score in zip(jobs, _scores(task, jobs, out, workers), strict=True):
            took = [f"{job.settings['steps']:,}", f"{job.seconds(out):.0f}"]
            table.append([short_name(task), *took, _text(score)])
    return table


def multipliers(out: Path, workers: int) -> Table:
    """Profit against cost."""
    task = "PLMP-Safe-v0"
    jobs = [Job.for_task("ppo", task, multiplier=each) for each in MULTIPLIERS]
    return [["multiplier", "profit", "score", "cost"]] + [
        [f"{multiplier:g}", f"{score.profit:.2f}", _text(score), f"{score.cost:.3f}"]
        for multiplier, score in zip(MULTIPLIERS, _scores(task, jobs, out, workers), strict=True)
    ]


def _scores(task: str, jobs: list[Job], out: Path, workers: int) -> list[Score]:
    train_missing(jobs, out, workers)
    policies = {f"job {i}": {task: job.policy(out)} for i, job in enumerate(jobs)}
    rows = baselines.benchmark(policies, baselines=[]).tasks[task].rows
    return [rows[name] for name in policies]


def _text(score: Score) -> str:
    return Estimate(score.score, score.score_ci95).text(".2f")


def main() -> None:
    tables: dict[str, Callable[[Path, int], Table]] = {
        "minutes": minutes,
        "multipliers": multipliers,
    }
    parser = command_line(__doc__)
    parser.add_argument("table", choices=tables)
    arguments = parser.parse_args()
    print(markdown(tables[arguments.table](arguments.out, arguments.workers)))


if __name__ == "__main__":
    main()
