"""Train the learners on the tasks, score them, and write the tables of docs/results.md.

Run with `make results`, which draws the pictures too. A rerun skips the finished trainings. Name
some parts, such as `baselines plain-ppo`, to renew only their rows.
"""

import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
from learners import LABELS, LONGER, Job, command_line, markdown, train_missing
from learning_curves import learning_curves

import baselines
from baselines.pretrained import SHIPPED
from plmp_gym import plots
from plmp_gym.envs.tasks import CORE_TASKS, TASKS
from plmp_gym.files import write_text
from plmp_gym.plots.style import save_figure

SEEDS = {"ppo": 5, "plain-ppo": 1, "sb3-ppo": 1, "sac": 3, "recurrent-ppo": 3}
PARTS = ("baselines", *SEEDS, "further-tasks", "picture", "diagnosis")
TO_SHIP = {
    "balancing": "PLMP-Paper-v0",
    "congestion-persistent": "PLMP-Persistent-v0",
    "measured-updated": "PLMP-Measured-v0",
    "congestion-enforce": "PLMP-Envelope-v0",
    "congestion-observe": "PLMP-Safe-v0",
    "congestion-redispatch": "PLMP-Mover-v0",
}
"""By file name."""
Table = list[list[str]]
"""[line, column] The header comes first."""


def write_baselines(page: Path) -> None:
    """The rows that don't learn."""
    result = baselines.benchmark()
    shipped = result.labels["ppo"]
    update(page, "leaderboard", [line for line in result.cells() if line[0] != shipped])
    header, *rows = baselines.benchmark(tasks=["safe"], baselines=["safe-dp"]).cells()
    update(page, "leaderboard", [header, *(row for row in rows if row[0] == "safe-dp")])


def write_learners(page: Path, learners: list[str], out: Path, workers: int) -> None:
    jobs = {
        learner: {
            task: [Job.for_task(learner, task, seed) for seed in range(SEEDS[learner])]
            for task in CORE_TASKS
        }
        for learner in learners
    }
    flat = {name: [job for seeds in jobs[name].values() for job in seeds] for name in learners}
    train_missing([job for own in flat.values() for job in own], out, workers)
    policies = {
        LABELS[name]: {task: [job.policy(out) for job in seeds] for task, seeds in by_task.items()}
        for name, by_task in jobs.items()
    }
    result = baselines.benchmark(policies, baselines=[])
    result.save(out / "scores.json")
    header, *rows = result.cells()
    update(page, "leaderboard", [header, *(row for row in rows if row[0] in policies)])
    header = ["learner", "seeds", "million steps", "CPU seconds: median", "least", "most"]
    update(page, "budgets", [header, *(budget(name, flat[name], out) for name in learners)])


def budget(learner: str, jobs: list[Job], out: Path) -> list[str]:
    steps = sorted({job.settings["steps"] for job in jobs})
    seconds = np.quantile([job.seconds(out) for job in jobs], [0.5, 0, 1])
    millions = " or ".join(f"{count / 1e6:g}" for count in steps)
    return [LABELS[learner], str(SEEDS[learner]), millions, *(f"{each:.0f}" for each in seconds)]


def write_further_tasks(page: Path) -> None:
    """The baselines and the shipped policies, on the tasks beyond the six."""
    result = baselines.benchmark(tasks=[task for task in TASKS if task not in CORE_TASKS])
    steps = [scores.rows["ppo"].steps or 0 for scores in result.tasks.values()]
    millions = ["PPO's steps, in millions", *(f"{count / 1e6:.0f}" for count in steps)]
    update(page, "further tasks", [*result.cells(), millions])


def draw_diagnosis(page: Path, out: Path, workers: int) -> None:
    """Of a half-trained agent."""
    job = Job.for_task("ppo", "PLMP-Paper-v0", steps=100_000)
    train_missing([job], out, workers)
    diagnosis = baselines.diagnose(job.policy(out))
    print(diagnosis)
    save_figure(plots.diagnosis(diagnosis), page.parent / "images" / "diagnosis.png")


def update(page: Path, name: str, new: Table) -> None:
    """Write cells into the page's table between `<!-- name -->` and `<!-- end -->`."""
    start = f"<!-- {name} -->"
    before, rest = page.read_text(encoding="utf-8").split(start)
    text, after = rest.split("<!-- end -->", 1)
    lines = [line for line in text.splitlines() if line.startswith("|") and "---" not in line]
    old = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]

    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for header, *rows in filter(None, (old, new)):
        for row in rows:
            cells[row[0]] |= zip(header, row, strict=True)
    header = (old or new)[0]
    table = [header, *([row.get(column, "") for column in header] for row in cells.values())]
    write_text(page, f"{before}{start}\n\n{markdown(table)}\n<!-- end -->{after}")


def ship(out: Path, workers: int) -> None:
    jobs = {"measured": Job("ppo", "measured")}
    for name, task in TO_SHIP.items():
        jobs[name] = Job.for_task("ppo", task, **LONGER.get(task, {}))
    train_missing(list(jobs.values()), out, workers)
    for name, job in jobs.items():
        shutil.copyfile(job.folder(out) / "policy.npz", SHIPPED / f"{name}.npz")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("parts", nargs="*", help=f"Any of {', '.join(PARTS)}. By default all.")
    parser.add_argument("--page", type=Path, default=Path("docs/results.md"))
    parser.add_argument("--ship", action="store_true", help="Only remake the shipped policies.")
    arguments = parser.parse_args()
    page = arguments.page
    parts = arguments.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"There is no part {min(unknown)}.")
    if arguments.ship:
        ship(arguments.out, arguments.workers)
        return
    if "baselines" in parts:
        write_baselines(page)
    if learners := [part for part in parts if part in SEEDS]:
        write_learners(page, learners, arguments.out, arguments.workers)
    if "further-tasks" in parts:
        write_further_tasks(page)
    if "picture" in parts:
        figure = learning_curves(arguments.out, arguments.workers)
        save_figure(figure, page.parent / "images" / "learning.png")
    if "diagnosis" in parts:
        draw_diagnosis(page, arguments.out, arguments.workers)


if __name__ == "__main__":
    main()
