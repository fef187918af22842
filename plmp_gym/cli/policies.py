"""The commands that measure policies: compare and report."""

from pathlib import Path
from typing import Annotated

import typer

from plmp_gym.cli import arguments as args
from plmp_gym.cli.own_policies import OwnPolicies
from plmp_gym.cli.setting import Setting, results_data, save_results
from plmp_gym.errors import PLMPError
from plmp_gym.files import check_writable

_REPORT_FOLDER = "The folder to write to. [default: runs/reports/CASE]"


def compare(
    case: args.CaseName = "balancing",
    policy: args.Policies = None,
    wrapper: args.Wrappers = None,
    normalize: args.Normalize = None,
    frame_stack: args.FrameStack = None,
    bus: args.Bus = None,
    discrete: args.Discrete = False,
    option: args.EnvOptions = None,
    key: args.CaseKeys = None,
    network: args.Network = None,
    episodes: args.Episodes = 10_000,
    seed: args.Seed = 0,
    split: Annotated[str, typer.Option(help="test, train or all.")] = "test",
    baseline: Annotated[
        list[str] | None,
        typer.Option(
            "--baseline",
            "-b",
            metavar="NAME",
            help="A built-in row to play, such as markov-dp or bound. [default: all that apply]",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Save the results into this folder.")] = None,
    as_json: args.AsJson = False,
) -> None:
    """Print the regret of the built-in policies, and of your own, on the same episodes.

    Example: plmp-gym compare balancing --policy mine=runs/balancing/policy.npz
    """
    own = OwnPolicies(policy, wrapper, normalize, frame_stack)
    chosen = Setting.read(args.case_with(case, key, network), bus, discrete, option)
    if out:
        check_writable(out)
    policies = own.open(chosen.env)
    comparison = chosen.compare(policies, episodes, seed, split, baselines=baseline or None)
    if out:
        chosen.make_room(out, trains=False, compares=True, inputs=own.files)
        save_results(comparison, out)
    args.show(as_json, comparison, results_data(comparison))


def report(
    cases: args.CaseNames,
    policy: args.Policies = None,
    wrapper: args.Wrappers = None,
    normalize: args.Normalize = None,
    frame_stack: args.FrameStack = None,
    bus: args.Bus = None,
    discrete: args.Discrete = False,
    option: args.EnvOptions = None,
    key: args.CaseKeys = None,
    network: args.Network = None,
    episodes: args.Episodes = 10_000,
    day: args.Day = None,
    samples: args.Samples = 5_000,
    seed: args.Seed = 0,
    out: Annotated[Path | None, typer.Option(help=_REPORT_FOLDER)] = None,
    as_json: args.AsJson = False,
) -> None:
    """Write a page for each case: its figures, binding limits, violation rates and regret.

    With several cases, each gets its own folder under --out.

    Example: plmp-gym report balancing congestion voltage oberrhein
    """
    own = OwnPolicies(policy, wrapper, normalize, frame_stack)
    settings = [
        Setting.read(args.case_with(case, key, network), bus, discrete, option) for case in cases
    ]
    folders = [each.folder_in(out or Path("runs/reports")) for each in settings]
    if out and len(cases) == 1:
        folders = [out]
    if len(set(folders)) < len(folders):
        raise PLMPError("Two of the cases have one name. Give each its own `name` key.")
    pages = []
    for chosen, folder in zip(settings, folders, strict=True):
        validation = chosen.validate(day=day, samples=samples, seed=seed)
        comparison = chosen.compare(own.open(chosen.env), episodes, seed)
        chosen.make_room(folder, trains=False, compares=True, inputs=own.files)
        pages.append(chosen.report(folder, comparison, validation))
    args.show(as_json, "\n".join(f"Report: {page}" for page in pages), {"reports": pages})
