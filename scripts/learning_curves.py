"""The picture of docs/results.md: how PPO learns each task."""

from pathlib import Path

import pandas as pd
from learners import Job
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from baselines.evaluation.rows import built_in_adapter
from baselines.evaluation.scores import short_name
from plmp_gym.plots import style
from training.checkpoint import Evaluator
from training.settings import load_settings


def learning_curves(by_task: dict[str, list[Job]], out: Path) -> Figure:
    """A panel for each task, with a line for each seed."""
    figure, panels = style.new_figure(2, 3, size=(8.0, 4.6), sharex=True)
    colour = style.policy_colours(["ppo"])["ppo"]
    for axes, (task, jobs) in zip(panels, by_task.items(), strict=True):
        name, best = _best_planner(jobs[0])
        for job in jobs:
            curve = pd.read_csv(job.folder(out) / "curve.csv")
            (seed,) = axes.plot(curve["steps"], 100 * curve["profit"] / best, color=colour, lw=0.9)
        planner = axes.axhline(100, color=style.INK, linestyle="--", linewidth=0.9)
        axes.set_title(f"{short_name(task)}, against {name}", size=style.FONT_PT, color=style.INK)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in panels[::3]:
        axes.set_ylabel("Profit on training days (%)")
    for axes in panels[3:]:
        axes.set_xlabel("Training steps")
    style.add_legend(figure, {"PPO, one seed": seed, "the planner": planner})
    return figure


def _best_planner(job: Job) -> tuple[str, float]:
    """Its name, and its mean profit on the episodes of the job's learning curve."""
    spec = job.spec
    name = "markov-dp" if spec.options.forecast == "updated" else "full-dp"
    evaluator = Evaluator(spec, load_settings(spec))
    record = built_in_adapter(name, spec).roll_out(evaluator.episodes)
    return name, float(record.profit.sum(axis=0).mean())
