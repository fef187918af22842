"""The picture of docs/results.md: the benchmark's score against the steps of training.

Each point is a training of its own, with seed 0, since the learning rate decays over the budget.
"""

from pathlib import Path

from learners import LABELS, Job, train_missing
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

import baselines
from baselines.evaluation.scores import Score, short_name
from plmp_gym.envs.tasks import SUITE
from plmp_gym.plots import style

SHORTER = {
    "ppo": (100_000, 300_000, 1_000_000),
    "plain-ppo": (100_000, 300_000, 1_000_000),
    "sb3-ppo": (10_000,),
}
"""The steps of each learner's trainings, before its last point. That is the shipped policy for
tailored PPO, and else the leaderboard's training."""
_TASKS = [name for name, task in SUITE.items() if "site" not in task.options]
_COLOURS = {"ppo": style.RED, "plain-ppo": style.BLUE, "sb3-ppo": style.GREEN}


def learning_curves(out: Path, workers: int) -> Figure:
    """A panel for each task of one device, with a line for each learner."""
    scores = _scores(out, workers)
    figure, panels = style.new_figure(2, 3, size=(8.0, 4.6), sharex=True)
    panels[-1].remove()
    panels[2].tick_params(labelbottom=True)
    for axes, task in zip(panels[:-1], _TASKS, strict=True):
        for learner, colour in _COLOURS.items():
            _draw(axes, scores[task][learner], colour)
        reference = axes.axhline(100, color=style.INK, linestyle="--", linewidth=0.9)
        axes.set_title(short_name(task), size=style.FONT_PT, color=style.INK)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in panels[::3]:
        axes.set_ylabel("Score on test days (%)")
    for axes in panels[2:-1]:
        axes.set_xlabel("Environment steps of training")
    entries = {
        LABELS[learner]: Line2D([], [], color=colour, marker="o", markersize=4)
        for learner, colour in _COLOURS.items()
    }
    too_costly = Line2D([], [], color=style.GREY, marker="o", mfc="white", markersize=4, lw=0)
    style.add_legend(figure, entries | {"the reference": reference, "cost too high": too_costly})
    return figure


def _scores(out: Path, workers: int) -> dict[str, dict[str, list[Score]]]:
    """[task][learner][training]"""
    jobs: dict[tuple[str, str], dict[str, Job]] = {}
    for learner, budgets in SHORTER.items():
        shorter = [{"steps": steps} for steps in budgets]
        for changes in shorter if learner == "ppo" else [*shorter, {}]:
            by_task = {task: Job.for_task(learner, task, **changes) for task in _TASKS}
            jobs[learner, f"{learner} {changes}"] = by_task
    train_missing([job for by_task in jobs.values() for job in by_task.values()], out, workers)
    policies = {
        row: {task: job.policy(out) for task, job in by_task.items()}
        for (_, row), by_task in jobs.items()
    }
    result = baselines.benchmark(policies, _TASKS, baselines=["ppo"])
    result.save(out / "curves.json")
    rows = [*jobs, ("ppo", "ppo")]
    return {
        task: {
            learner: [scores.rows[row] for own, row in rows if own == learner]
            for learner in SHORTER
        }
        for task, scores in result.tasks.items()
    }


def _draw(axes: Axes, scores: list[Score], colour: str) -> None:
    steps = [each.steps or 0 for each in scores]
    percent = [each.score for each in scores]
    fill = [colour if each.counts else "white" for each in scores]
    axes.plot(steps, percent, color=colour, linewidth=1.1)
    axes.scatter(steps, percent, s=16, facecolors=fill, edgecolors=colour, zorder=3)
