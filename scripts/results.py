"""Train the learners on the suite, score them, and write the tables of docs/results.md.

Run with `make results`. A rerun skips the finished trainings. Name some parts, such as
`diagnosis`, to renew only those.
"""

import argparse
from pathlib import Path

import pandas as pd
from learners import Job, train_missing

import baselines
from plmp_gym import plots
from plmp_gym.envs.tasks import SUITE, TASKS
from plmp_gym.files import write_text
from plmp_gym.plots.style import save_figure

LEARNERS = {"plain-ppo": "plain PPO", "sac": "SAC"}
SEEDS = 3
PARTS = ("leaderboard", "further-tasks", "diagnosis")


def write_leaderboard(page: Path, out: Path, workers: int) -> None:
    jobs = [
        Job.for_task(learner, task, seed)
        for learner in LEARNERS
        for task in SUITE
        for seed in range(SEEDS)
    ]
    train_missing(jobs, out, workers)
    policies: dict[str, dict[str, list]] = {label: {} for label in LEARNERS.values()}
    for job in jobs:
        policies[LEARNERS[job.learner]].setdefault(job.task, []).append(job.policy(out))
    result = baselines.benchmark(policies)
    result.save(out / "scores.json")
    write_table(page, "leaderboard", result.cells())
    print(result)
    seconds = pd.Series({(job.task, job.learner, job.seed): job.seconds(out) for job in jobs})
    print(f"\nMean CPU seconds of a training:\n{seconds.groupby(level=[0, 1]).mean().unstack()}")


def write_further_tasks(page: Path) -> None:
    result = baselines.benchmark(tasks=[task for task in TASKS if task not in SUITE])
    write_table(page, "further tasks", result.cells())


def draw_diagnosis(page: Path, out: Path, workers: int) -> None:
    """Of a half-trained agent."""
    job = Job.for_task("ppo", "PLMP-Paper-v0", steps=100_000)
    train_missing([job], out, workers)
    diagnosis = baselines.diagnose(job.policy(out))
    print(diagnosis)
    save_figure(plots.diagnosis(diagnosis), page.parent / "images" / "diagnosis.png")


def write_table(page: Path, name: str, cells: list[list[str]]) -> None:
    """Replace what the page has between `<!-- name -->` and `<!-- end -->`."""
    header, *rows = cells
    ruled = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    table = "".join(f"| {' | '.join(line)} |\n" for line in ruled)
    before, start, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
    _, after = rest.split("<!-- end -->", 1)
    write_text(page, f"{before}{start}\n\n{table}\n<!-- end -->{after}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Any of {', '.join(PARTS)}. By default all.")
    parser.add_argument("--page", type=Path, default=Path("docs/results.md"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/results"))
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"There is no part {min(unknown)}.")
    if "leaderboard" in parts:
        write_leaderboard(arguments.page, arguments.out, arguments.workers)
    if "further-tasks" in parts:
        write_further_tasks(arguments.page)
    if "diagnosis" in parts:
        draw_diagnosis(arguments.page, arguments.out, arguments.workers)


if __name__ == "__main__":
    main()
