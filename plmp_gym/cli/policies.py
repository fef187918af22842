"""The commands that measure policies: compare, diagnose, report and benchmark."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import typer

import baselines
from baselines.evaluation.benchmark import task_ids
from baselines.evaluation.rows import ROWS
from plmp_gym.checks import check_choice
from plmp_gym.cli import arguments as args
from plmp_gym.cli.own_policies import OwnPolicies
from plmp_gym.cli.setting import Setting, results_data, save_results
from plmp_gym.envs.tasks import SUITE
from plmp_gym.errors import PLMPError
from plmp_gym.files import check_writable, locked, write_one_keeping_earlier

_REPORT_FOLDER = "The folder to write to. [default: runs/reports/CASE]"
_ROWS = "A built-in row to play, such as markov-dp or bound. [default: all that apply]"
_Baselines = Annotated[args.Several, args.flag("--baseline -b", "NAME", _ROWS)]
_TASKS = "Such as paper, or all. [default: the suite of eight]"


def compare(
    case: args.CaseName = "balancing",
    *,
    own: OwnPolicies,
    flags: args.EnvironmentFlags,
    episodes: args.Episodes = None,
    seed: args.Seed = 0,
    split: args.Split = "test",
    baseline: _Baselines = None,
    out: Annotated[Path | None, typer.Option(help="Save the results into this folder.")] = None,
    as_json: args.AsJson = False,
) -> None:
    """Print the regret of the built-in policies, and of your own, on the same episodes.

    A case with measurements also replays its measured days.

    Example: plmp-gym compare balancing --policy mine=runs/balancing/policy.npz
    """
    chosen = Setting.read(case, flags, split, own.files)
    if out:
        check_writable(out)
    comparison = chosen.compare(own.open(chosen.env), episodes, seed, baseline or None)
    if out:
        with locked(out):
            save_results(comparison, out, own.files)
    args.show(as_json, comparison, results_data(comparison))


def diagnose(
    case: args.CaseName = "balancing",
    *,
    own: OwnPolicies,
    baseline: Annotated[
        str | None, args.flag("--baseline -b", "NAME", "Or a built-in row.")
    ] = None,
    flags: args.EnvironmentFlags,
    episodes: args.Episodes = None,
    seed: args.Seed = 0,
    split: args.Split = "test",
    figure: Annotated[
        Path | None, typer.Option(help="Save its figure as this .png, .svg or .pdf file.")
    ] = None,
    as_json: args.AsJson = False,
) -> None:
    """Show where one policy loses money against the optimum, from the true action values.

    Example: plmp-gym diagnose PLMP-Paper-v0 --baseline rule --figure rule.png
    """
    if len(own.policy or []) + (baseline is not None) != 1:
        raise PLMPError("Name one policy to diagnose: --policy FILE, or --baseline rule.")
    if baseline is not None:
        check_choice("baseline", baseline, list(ROWS))
    chosen = Setting.read(case, flags, split, own.files)
    (subject,) = own.open(chosen.env).values() or [baseline]
    diagnosis = chosen.diagnose(subject, episodes, seed)
    if figure:
        from plmp_gym import plots

        save = partial(plots.style.save_figure, plots.diagnosis(diagnosis))
        write_one_keeping_earlier(figure, save, "diagnosis")
    data = {
        "settings": diagnosis.settings | {"episodes": len(diagnosis.day)},
        "optimal_profit": diagnosis.optimal_profit.mean(),
        "loss": diagnosis.table()["loss"].sum(),
        "notes": diagnosis.notes,
    }
    for grouping in "mistake", "state_of_charge", "step":
        data[f"by_{grouping}"] = diagnosis.table(grouping).to_dict("index")
    args.show(as_json, f"{diagnosis}\nWrote {figure}" if figure else diagnosis, data)


def report(
    cases: args.CaseNames,
    *,
    own: OwnPolicies,
    flags: args.EnvironmentFlags,
    episodes: args.Episodes = None,
    day: args.Day = None,
    samples: args.Samples = 5_000,
    seed: args.Seed = 0,
    split: args.Split = "test",
    out: Annotated[Path | None, typer.Option(help=_REPORT_FOLDER)] = None,
    as_json: args.AsJson = False,
) -> None:
    """Write a page for each case: its figures, binding limits, violation rates and regret.

    With several cases, each gets its own folder under --out.

    Example: plmp-gym report balancing congestion voltage oberrhein
    """
    from plmp_gym.cli.report import publish

    settings = [Setting.read(case, flags, split, own.files) for case in cases]
    folders = [each.folder_in(out or Path("runs/reports")) for each in settings]
    if out and len(cases) == 1:
        folders = [out]
    if len(set(folders)) < len(folders):
        raise PLMPError("Two of the cases have one name. Give each its own `name` key.")
    pages = []
    for chosen, folder in zip(settings, folders, strict=True):
        validation = chosen.validate(day=day, samples=samples, seed=seed)
        policies = own.open(chosen.env)
        comparison = chosen.compare(policies, episodes, seed)
        page = publish(chosen, policies, comparison, validation, folder, inputs=own.files, day=day)
        pages.append(page)
    args.show(as_json, "\n".join(f"Report: {page}" for page in pages), {"reports": pages})


def benchmark(
    own: OwnPolicies,
    task: Annotated[args.Several, args.flag("--task -t", "TASK", _TASKS)] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many values {seed} takes, from 0.")] = 1,
    episodes: Annotated[
        int | None, typer.Option(help="For a quick look. [default: the protocol's]")
    ] = None,
    split: Annotated[str, typer.Option(help="test, or train for tuning.")] = "test",
    baseline: _Baselines = None,
    out: Annotated[Path, typer.Option(help="The folder for scores.json.")] = Path("runs/benchmark"),
    as_json: args.AsJson = False,
) -> None:
    """Score the baselines, and your own policies, on the tasks' fixed episodes.

    In a policy, its wrappers and its statistics, {task} stands for each task's id and {seed} for
    each training seed.

    Example: plmp-gym benchmark --policy 'mine=runs/{task}/{seed}/policy.npz' --seeds 3
    """
    tasks = task_ids(task or list(SUITE))
    check_writable(out)
    policies: dict[str, dict[str, list[Any]]] = {}
    for each in tasks:
        for name, by_seed in own.open_for(each, seeds, partial(gym.make, each)).items():
            policies.setdefault(name, {})[each] = by_seed
    result = baselines.benchmark(
        policies, tasks, episodes=episodes, split=split, baselines=baseline
    )
    result = replace(result, command=args.command_line())
    path = out / "scores.json"
    write_one_keeping_earlier(path, result.save, "benchmark")
    overall = {name: each._asdict() for name, each in result.overall.items()}
    data = asdict(result) | {"overall": overall, "file": path}
    args.show(as_json, f"{result}\nWrote {path}", data)
