"""Print the table "Measured days" of docs/results.md.

Run it with `python scripts/measured_days.py GERMANY.csv`. That table has the columns `time`,
`load`, `load_forecast`, `pv` and `pv_forecast`, and the page says where they come from.
"""

import shutil
from pathlib import Path

from learners import Job, command_line, markdown, train_missing

import baselines
from baselines.evaluation.intervals import over_episodes
from plmp_gym.arrays import FloatArray

GRID = Path(__file__).parents[1] / "tests/data/reference/plain/grid.json"
GERMANY = """\
grid = "grid.json"
profiles = "germany.csv"
base_mva = 10
risk = 0.05
voltage_pu = [0.95, 1.05]
slack = { cost = { linear = 50, quadratic = 15, variance = 200 } }
load = [{ profile = "load", forecast = "load_forecast", normalize = true }]
pv = [{ profile = "pv", forecast = "pv_forecast", normalize = true }]
"""
MARKOV = {"forecast": "updated"}
MEMORY = MARKOV | {"correlation": "autoregressive"}
BUILT_IN = {
    "AR(1)": (["markov-dp", "mpc", "lsmc"], MARKOV),
    "autoregressive": (["mpc", "lsmc"], MEMORY),
}
LEARNERS = {
    "tailored PPO, AR(1)": ("ppo", MARKOV),
    "tailored PPO, autoregressive": ("ppo", MEMORY),
    "tailored PPO, autoregressive, summary only": ("ppo", {"correlation": "autoregressive"}),
    "recurrent PPO, autoregressive": ("recurrent-ppo", MEMORY),
    "tailored PPO, trained on measured days": ("ppo", MEMORY | {"errors": "measured"}),
}


def write_germany(table: Path, out: Path) -> str:
    """Every load and every plant of a small feeder follows the country's."""
    folder = out / "germany"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(GRID, folder / "grid.json")
    shutil.copyfile(table, folder / "germany.csv")
    (folder / "case.toml").write_text(GERMANY, encoding="utf-8")
    return str(folder)


def measured_profits(case: str, out: Path, workers: int) -> dict[str, FloatArray]:
    """[day] Each learner sees the forecast that it was trained on."""

    def replay(policies: dict, rows: list[str], options: dict) -> dict[str, FloatArray]:
        options = options | {"errors": "measured"}
        return baselines.compare(policies, case=case, baselines=rows, **options).profit

    jobs = {name: Job(kind, case, 0, options) for name, (kind, options) in LEARNERS.items()}
    train_missing(list(jobs.values()), out, workers)
    profit = replay({}, ["rule", "full-dp"], {})
    hindsight = profit.pop("hindsight")
    for model, (rows, options) in BUILT_IN.items():
        found = replay({}, rows, options)
        profit |= {f"{row}, {model}": found[row] for row in rows}
    for name, job in jobs.items():
        profit[name] = replay({name: job.policy(out)}, [], job.options)[name]
    return profit | {"hindsight": hindsight}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("germany", type=Path, nargs="?", help="Without it, only `measured`.")
    arguments = parser.parse_args()
    cases = ["measured"]
    if arguments.germany:
        cases.append(write_germany(arguments.germany, arguments.out))

    header = ["policy"]
    rows: dict[str, list[str]] = {}
    for case in cases:
        profit = measured_profits(case, arguments.out, arguments.workers)
        header += [Path(case).name, "minus `markov-dp`"]
        for name, own in profit.items():
            share = own.mean() / profit["hindsight"].mean()
            difference = over_episodes(own - profit["markov-dp, AR(1)"]).text(".2f")
            cells = [f"{own.mean():.2f} ({share:.0%})", "" if "markov-dp" in name else difference]
            rows.setdefault(name, [name]).extend(cells)
    print(markdown([header, *rows.values()]))


if __name__ == "__main__":
    main()
