"""Train and compare over five seeds, and write docs/results.md. Run with `make results`.

A rerun skips the trainings that are finished. With --ship, seed 0 of each setting also becomes
the shipped policy.
"""

import argparse
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import training
from baselines import Comparison, compare
from baselines.evaluation.intervals import over_episodes
from baselines.pretrained import SHIPPED
from plmp_gym.files import write_text
from plmp_gym.plots.style import add_legend, new_figure, policy_colours, save_figure
from training.executors import LocalProcesses
from training.learner import VALIDATION_EPISODES, VALIDATION_SEED

EPISODES = 20_000
CASES = ("balancing", "congestion", "voltage", "oberrhein")
SETTINGS = {
    **{case: (case, {}) for case in CASES},
    **{f"{case}-discrete": (case, {"discrete": True}) for case in CASES},
    "balancing-correlated": ("balancing", {"correlation": 0.8}),
    "balancing-impact": ("balancing", {"price_impact": True, "capacity_mwh": 2}),
}
INTRODUCTION = f"""\
# Results

`make results` writes this page and its figure. PPO trains on training days, with the settings of
`training/settings.toml`, once for each of {{seeds}} seeds. All policies then play the same
{EPISODES:,} episodes on the 70 test days, at each case's default bus. The shipped policies are
seed 0. [Baselines](baselines.md) defines the policies and the intervals.
"""
HEADLINES = """\
## How close PPO comes

For the median seed. The gap is the one from `rule` to `dp`. The paired difference from `dp` is in
currency per day, with a 95% interval for these test days. Training is wall-clock time on one core
of the [benchmarks'](benchmarks.md) machine, which other jobs shared, so it is an upper bound.
"""


def run(out: Path, seeds: int, workers: int) -> dict[str, training.Sweep]:
    def sweep(name: str) -> training.Sweep:
        case, options = SETTINGS[name]
        result = training.sweep(
            out / name,
            [case],
            options={key: [value] for key, value in options.items()},
            seeds=range(seeds),
            episodes=EPISODES,
            executor=executor,
        )
        print(result, flush=True)
        return result

    # Two sweeps are under way at a time, so that no worker idles at the end of one.
    with ThreadPoolExecutor(2) as sweeping, LocalProcesses(workers) as executor:
        sweeps = dict(zip(SETTINGS, sweeping.map(sweep, SETTINGS), strict=True))
    if any(each.failures for each in sweeps.values()):
        raise SystemExit("Some jobs failed. A rerun tries only those.")
    return sweeps


def folders(sweep: training.Sweep) -> list[Path]:
    (by_seed,) = sweep.folders.values()
    return list(by_seed.values())


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def headline(name: str, sweep: training.Sweep) -> list[str]:
    results = [Comparison.load(folder / "results.npz") for folder in folders(sweep)]
    mean = {policy: profit.mean() for policy, profit in results[0].profit.items()}
    ppo = np.array([each.profit["ppo"].mean() for each in results])
    share, middle = ppo / mean["full-dp"], results[np.argsort(ppo)[len(ppo) // 2]]
    difference = over_episodes(middle.profit["ppo"] - middle.profit["dp"])
    seconds = [pd.read_csv(folder / "curve.csv")["seconds"].iloc[-1] for folder in folders(sweep)]
    gap = (np.median(ppo) - mean["rule"]) / (mean["dp"] - mean["rule"])
    return [
        name,
        f"{np.median(share):.2%}",
        f"{share.min():.2%} to {share.max():.2%}",
        f"{gap:.0%}" if gap <= 1 else "beats dp",
        f"{difference.mean:+.3f} ± {difference.half_width:.3f}",
        f"{np.median(seconds):.0f} s",
    ]


def policy_table(sweep: training.Sweep) -> str:
    rows = [
        [
            policy,
            *(
                f"{row[key]:.2f} ± {row[f'{key}_ci95']:.2f}"
                for key in ("profit", "regret", "minus_dp")
            ),
        ]
        for (_, policy), row in sweep.table().iterrows()
    ]
    return markdown(["policy", "profit", "regret", "minus dp"], rows)


def page(sweeps: dict[str, training.Sweep], seeds: int) -> str:
    header = [
        "setting",
        "PPO / full-dp",
        "worst to best seed",
        "gap closed",
        "PPO minus dp",
        "training",
    ]
    parts = [
        INTRODUCTION.format(seeds=seeds),
        HEADLINES,
        markdown(header, [headline(name, sweep) for name, sweep in sweeps.items()]),
        "![Learning curves of each setting and seed](images/learning.png)\n",
        "## All policies\n\nCurrency per day. Each ± is a 95% interval over both seeds and days.\n",
    ]
    for name, sweep in sweeps.items():
        given = ", ".join(f"`{key}={value}`" for key, value in SETTINGS[name][1].items())
        parts += [f"### {name}\n", *[f"With {given}.\n"] * bool(given), policy_table(sweep)]
    return "\n".join(parts)


def draw(sweeps: dict[str, training.Sweep], path: Path) -> None:
    """Curves are on the episodes that choose the checkpoint, so the baselines play those too."""
    figure, panels = new_figure(len(sweeps) // 2, 2, (7.5, 10))
    colours, lines = policy_colours(["ppo", "rule", "dp", "full-dp"]), {}
    order = sorted(
        sweeps, key=lambda name: (name in list(SETTINGS)[-2:], name.removesuffix("-discrete"))
    )
    for axes, name in zip(panels, order, strict=True):
        case, options = SETTINGS[name]
        regret = compare(
            None,
            VALIDATION_EPISODES,
            VALIDATION_SEED,
            case,
            split="train",
            baselines=["rule", "full-dp"],
            **options,
        ).table()["regret"]
        curves = [pd.read_csv(folder / "curve.csv") for folder in folders(sweeps[name])]
        for curve in curves:
            (lines["ppo, each seed"],) = axes.plot(
                curve["steps"] / 1e6, curve["regret"], color=colours["ppo"], linewidth=0.7
            )
        for policy, dashes in ("rule", "-"), ("dp", "-"), ("full-dp", "--"):
            lines[policy] = axes.axhline(regret[policy], color=colours[policy], linestyle=dashes)
        low = min(regret["full-dp"], *(curve["regret"].min() for curve in curves))
        high = regret[["rule", "dp"]].max()
        axes.set_ylim(low - 0.1 * (high - low), high + 0.15 * (high - low))
        axes.set(xlabel="Training steps (millions)", ylabel="Regret (currency\nper day)")
        axes.set_title(name, fontsize=9)
    add_legend(figure, lines)
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/results"))
    parser.add_argument("--docs", type=Path, default=Path("docs"))
    parser.add_argument("--ship", action="store_true")
    arguments = parser.parse_args()
    sweeps = run(arguments.out, arguments.seeds, arguments.workers)
    write_text(arguments.docs / "results.md", page(sweeps, arguments.seeds))
    draw(sweeps, arguments.docs / "images" / "learning.png")
    if arguments.ship:
        SHIPPED.mkdir(exist_ok=True)
        for name, sweep in sweeps.items():
            shutil.copyfile(folders(sweep)[0] / "policy.npz", SHIPPED / f"{name}.npz")


if __name__ == "__main__":
    main()
