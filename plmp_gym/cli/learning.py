"""The commands that train: run, train and sweep."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import training
from baselines.evaluation.tally import check_episodes
from plmp_gym.cli import arguments as args
from plmp_gym.cli.options import files_and_pairs, read_files
from plmp_gym.cli.setting import Setting, results_data
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError, require
from training.executors import LocalProcesses, dask_cluster
from training.ppo import common_days

_RUNS = Path("runs")
_TRIED = "Values to try for an option, or for discrete; or a file of fixed options."


def run(
    case: args.CaseName = "balancing",
    *,
    flags: args.EnvironmentFlags,
    ppo: args.PPOFlags,
    episodes: args.Episodes = None,
    samples: args.Samples = 5_000,
    seed: args.Seed = 0,
    split: args.Split = "test",
    train_split: args.TrainSplit = "train",
    out: args.Out = None,
    as_json: args.AsJson = False,
) -> None:
    """Clear the market, train PPO, compare it with the baselines and write the report.

    Example: plmp-gym run congestion
    """
    from plmp_gym.cli.report import publish

    require("stable_baselines3", "train")
    if episodes is not None:
        check_episodes(episodes)  # A mistake is found before the training.
    chosen = Setting.read(case, flags, split)
    learning = replace(chosen, split=args.days(train_split))
    options = chosen.options | common_days(spec_of(learning.env()), spec_of(chosen.env()))
    chosen = replace(chosen, options=options)
    learning = replace(learning, options=options)
    validation = chosen.validate(samples=samples, seed=seed)
    folder = out or chosen.folder_in(_RUNS)
    trained = _train(learning, folder, seed, ppo)
    policies = {"trained": trained.policy}
    comparison = chosen.compare(policies, episodes, seed)
    page = publish(chosen, policies, comparison, validation, folder, curve=trained.curve)
    text = f"{comparison}\n\nThe policy, results and figures are in {folder}.\nReport: {page}"
    args.show(as_json, text, results_data(comparison) | {"folder": folder, "report": page})


def train(
    case: args.CaseName = "balancing",
    *,
    flags: args.EnvironmentFlags,
    ppo: args.PPOFlags,
    seed: args.Seed = 0,
    split: args.TrainSplit = "train",
    out: args.Out = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Log to OUT/tensorboard.")
    ] = False,
    as_json: args.AsJson = False,
) -> None:
    """Train PPO on the training days. After an interruption, the same command resumes.

    Example: plmp-gym train --discrete --steps 2000000
    """
    require("stable_baselines3", "train")
    chosen = Setting.read(case, flags, split)
    folder = out or chosen.folder_in(_RUNS)
    trained = _train(chosen, folder, seed, ppo, tensorboard=tensorboard)
    curve = trained.curve
    best = trained.best
    policy = folder / "policy.npz"
    cost = f", at a cost of {best['cost']:.3g}" if "cost" in best else ""
    text = (
        f"Trained for {curve.index[-1]:,} steps in {curve['seconds'].iloc[-1]:.0f} s. On training "
        f"days, profit is {best['profit']:.5g} and regret {best['regret']:.5g} per day{cost}.\n"
        f"Wrote {policy}"
    )
    args.show(as_json, text, {"policy": policy, "curve": curve.reset_index().to_dict("records")})


def sweep(
    cases: args.CaseNames,
    *,
    bus: Annotated[
        list[int] | None, typer.Option(help="A bus to try. [default: each case's own]")
    ] = None,
    option: Annotated[args.Several, args.flag("--option -o", "KEY=A,B|FILE", _TRIED)] = None,
    keys: args.CaseFlags,
    seeds: Annotated[
        int, typer.Option(min=1, max=10_000, help="How many training seeds, from 0.")
    ] = 1,
    ppo: args.PPOFlags,
    episodes: args.Episodes = None,
    split: args.Split = "test",
    train_split: args.TrainSplit = "train",
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. [default: one per usable core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("runs/sweep"),
    as_json: args.AsJson = False,
) -> None:
    """Train and compare for every combination. A rerun skips what is finished.

    Example: plmp-gym sweep balancing congestion -o correlation=0,0.8 --seeds 3
    """
    if scheduler and workers:
        raise PLMPError("--workers counts local processes, so it cannot go with --scheduler.")
    files, pairs = files_and_pairs(option)
    fixed = {name: [value] for name, value in read_files(files).items()}
    with dask_cluster(scheduler) if scheduler else LocalProcesses(workers) as executor:
        result = training.sweep(
            out,
            [keys.source(case) for case in cases],
            buses=bus or [None],
            options=fixed | args.alternatives(pairs),
            seeds=range(seeds),
            settings=ppo.settings(),
            episodes=episodes,
            executor=executor,
            split=args.days(split),
            train_split=args.days(train_split),
        )
    data = {"table": result.table().reset_index().to_dict("records"), "failures": result.failures}
    args.show(as_json, result, data)
    if result.failures:
        raise PLMPError(f"{len(result.failures)} of the jobs failed. A rerun tries only those.")


def _train(
    chosen: Setting, folder: Path, seed: int, ppo: args.PPOFlags, *, tensorboard: bool = False
) -> training.Trained:
    if chosen.options.get("days") == "all":
        raise PLMPError('Train on a number of days, such as 7. Then compare with days="all".')
    return training.train(
        chosen.env(),
        seed,
        settings=ppo.settings(),
        out=folder,
        tensorboard=tensorboard,
        command=args.command_line(),
        split=chosen.split,
    )
