"""Train the learners on the six tasks, score them, and write the leaderboard of docs/results.md.

Run with `make results`, which draws the picture too. A rerun skips the finished trainings.
"""

import shutil
from pathlib import Path

import numpy as np
from learners import LONGER, Job, command_line, markdown, train_missing
from learning_curves import learning_curves

import baselines
from baselines.pretrained import SHIPPED
from plmp_gym.envs.tasks import CORE_TASKS as TASKS
from plmp_gym.files import write_text
from plmp_gym.plots.style import save_figure

SEEDS = {"ppo": 5, "sac": 3, "recurrent-ppo": 3}
TO_SHIP = {
    "balancing": "PLMP-Paper-v0",
    "congestion-persistent": "PLMP-Persistent-v0",
    "measured-updated": "PLMP-Measured-v0",
    "congestion-enforce": "PLMP-Envelope-v0",
    "congestion-observe": "PLMP-Safe-v0",
    "congestion-redispatch": "PLMP-Mover-v0",
}
"""By file name."""
START, END = "<!-- leaderboard -->", "<!-- end -->"
Entries = dict[str, dict[str, list[Job]]]
"""[learner][task][seed]"""


def entries() -> Entries:
    return {
        name: {task: [Job.for_task(name, task, seed) for seed in range(seeds)] for task in TASKS}
        for name, seeds in SEEDS.items()
    }


def jobs_of(by_task: dict[str, list[Job]]) -> list[Job]:
    return [job for seeds in by_task.values() for job in seeds]


def score(board: Entries, out: Path) -> baselines.Benchmark:
    return baselines.benchmark(
        {
            name: {task: [job.policy(out) for job in seeds] for task, seeds in by_task.items()}
            for name, by_task in board.items()
        }
    )


def budgets(board: Entries, out: Path) -> list[list[str]]:
    table = [["learner", "seeds", "million steps", "CPU seconds: median", "least", "most"]]
    for name, by_task in board.items():
        jobs = jobs_of(by_task)
        steps = " or ".join(f"{n / 1e6:g}" for n in sorted({j.settings["steps"] for j in jobs}))
        seconds = np.quantile([job.seconds(out) for job in jobs], [0.5, 0, 1])
        table.append([name, str(SEEDS[name]), steps, *(f"{each:.0f}" for each in seconds)])
    return table


def ship(out: Path, workers: int) -> None:
    jobs = {"measured": Job("ppo", "measured")}
    for name, task in TO_SHIP.items():
        jobs[name] = Job.for_task("ppo", task, **LONGER.get(task, {}))
    train_missing(list(jobs.values()), out, workers)
    for name, job in jobs.items():
        shutil.copyfile(job.folder(out) / "policy.npz", SHIPPED / f"{name}.npz")


def write_leaderboard(page: Path, out: Path, workers: int) -> None:
    board = entries()
    train_missing([job for by_task in board.values() for job in jobs_of(by_task)], out, workers)
    result = score(board, out)
    result.save(out / "scores.json")
    print(result)
    before, rest = page.read_text(encoding="utf-8").split(START)
    text = f"{markdown(result.cells())}\n{markdown(budgets(board, out))}"
    write_text(page, f"{before}{START}\n\n{text}\n{END}{rest.split(END)[1]}")
    save_figure(learning_curves(board["ppo"], out), page.parent / "images" / "learning.png")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--page", type=Path, default=Path("docs/results.md"))
    parser.add_argument("--ship", action="store_true", help="Only remake the shipped policies.")
    arguments = parser.parse_args()
    if arguments.ship:
        ship(arguments.out, arguments.workers)
    else:
        write_leaderboard(arguments.page, arguments.out, arguments.workers)


if __name__ == "__main__":
    main()
