"""Print a table of docs/results.md other than the leaderboard, with which it shares trainings."""

from collections.abc import Callable
from pathlib import Path

from learners import LONGER, Job, command_line, markdown, train_missing

import baselines
from baselines.evaluation.intervals import Estimate, over_episodes
from baselines.evaluation.scores import Score, short_name
from plmp_gym.arrays import FloatArray

MULTIPLIERS = (2.0, 5.0, 8.0, 16.0)
UPDATED = {"forecast": "updated"}
REPLAYED = {"forecast": "updated", "errors": "measured"}
ON_MEASURED_DAYS = {
    "tailored PPO, summary only, trained on drawn days": ("ppo", {}),
    "tailored PPO, trained on drawn days": ("ppo", UPDATED),
    "tailored PPO, trained on measured days": ("ppo", REPLAYED),
    "recurrent PPO, trained on drawn days": ("recurrent-ppo", UPDATED),
    "recurrent PPO, trained on measured days": ("recurrent-ppo", REPLAYED),
}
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


def measured_days(out: Path, workers: int, cases: list[str]) -> Table:
    """Each policy's profit on measured test days, and its paired difference from `mpc`."""
    header = ["policy"]
    rows: dict[str, list[str]] = {}
    for case in cases:
        profit = _measured_profits(case, out, workers)
        header += [Path(case).stem, "minus `mpc`"]
        for name, own in profit.items():
            difference = "" if name == "mpc" else over_episodes(own - profit["mpc"]).text(".2f")
            rows.setdefault(name, [name]).extend([f"{own.mean():.2f}", difference])
    return [header, *rows.values()]


def _measured_profits(case: str, out: Path, workers: int) -> dict[str, FloatArray]:
    """[day] Each learner sees the forecast that it was trained on."""

    def run(policies: dict[str, object], rows: list[str], options: dict[str, str]) -> dict:
        options = options | {"errors": "measured"}
        return baselines.compare(policies, case=case, baselines=rows, **options).profit

    jobs = {name: Job(kind, case, 0, options) for name, (kind, options) in ON_MEASURED_DAYS.items()}
    train_missing(list(jobs.values()), out, workers)
    profit = run({}, ["rule", "full-dp", "markov-dp", "mpc"], UPDATED)
    for name, job in jobs.items():
        profit[name] = run({name: job.policy(out)}, [], job.options)[name]
    profit["hindsight"] = profit.pop("hindsight")
    return profit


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
        "measured-days": lambda out, workers: measured_days(out, workers, arguments.cases),
    }
    parser = command_line(__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("cases", nargs="*", default=["measured"], help="For measured-days.")
    arguments = parser.parse_args()
    print(markdown(tables[arguments.table](arguments.out, arguments.workers)))


if __name__ == "__main__":
    main()
