"""`sweep`: train and compare over cases, buses, options and seeds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines import Comparison
from baselines.evaluation.intervals import (
    NO_ESTIMATE,
    Estimates,
    estimate_all,
    format_table,
    over_seeds_and_days,
    to_frame,
)
from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.checks import check_count, check_list
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, require
from plmp_gym.files import PathLike, check_writable
from plmp_gym.market.clearing import clear
from plmp_gym.spreadsheet import write_csv
from training.executors import LocalProcesses, run_jobs
from training.jobs import RESULTS, Job, run_job
from training.settings import load_settings

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns. Printing it gives a table for each setting."""

    folders: dict[str, dict[int, Path]]
    """By setting and seed, each finished job's `policy.npz`, `curve.csv` and `results.npz`."""
    failures: dict[str, str]
    """The error of each job that failed."""

    def table(self) -> pd.DataFrame:
        """Mean profit, regret and difference from `dp`, by setting and policy, in currency.

        `cost` and `violation` are columns where there are any. The 95% half-widths count both the
        training seeds and the days as draws.
        """
        import pandas as pd

        tables = {setting: to_frame(rows) for setting, rows in self._estimates().items()}
        return pd.concat(tables, names=["setting"]) if tables else pd.DataFrame()

    def __str__(self) -> str:
        parts = [
            f"{setting}, {_seeds(len(self.folders[setting]))}:\n{format_table(rows)}"
            for setting, rows in self._estimates().items()
        ]
        parts += ["Currency per test day. ± is a 95% interval over both seeds and days."] * bool(
            parts
        )
        return "\n\n".join(parts + [f"{job} failed: {why}" for job, why in self.failures.items()])

    def _estimates(self) -> dict[str, Estimates]:
        return {
            setting: _over_seeds([Comparison.load(folder / RESULTS) for folder in folders.values()])
            for setting, folders in self.folders.items()
        }


def _over_seeds(results: list[Comparison]) -> Estimates:
    def stacked(key: str) -> dict[str, Array]:
        """By policy, [seed, episode]."""
        names = getattr(results[0], key) or ()
        return {name: np.array([getattr(each, key)[name] for each in results]) for name in names}

    estimate = partial(over_seeds_and_days, day=results[0].day)
    rows = estimate_all(stacked("profit"), estimate)
    for key in "cost", "violation":
        values = stacked(key)
        for name in rows if values else ():
            rows[name][key] = estimate(values[name]) if name in values else NO_ESTIMATE
    return rows


def sweep(
    out: PathLike,
    cases: Sequence[Case | PathLike] = ("balancing",),
    *,
    buses: Sequence[int | None] = (None,),
    options: Mapping[str, Sequence[Any]] | None = None,
    seeds: Sequence[int] = (0,),
    settings: Mapping[str, Any] | None = None,
    episodes: int = 10_000,
    executor: Executor | None = None,
) -> Sweep:
    """Train PPO for every combination, and compare it with the baselines on test days.

    Markets go out with the jobs and results come back, so workers need no shared disk. Jobs that
    `out` holds already are skipped, and a job that fails is reported without stopping the others.

    Args:
        out: The folder for each job's files and for `summary.csv`.
        cases: Built-in names, paths or `Case`s.
        buses: None is each case's default.
        options: The values to try for each option of the environment, and for "discrete".
        seeds: Of the training.
        settings: Changes to PPO's settings.
        episodes: Of each comparison.
        executor: Any `concurrent.futures` executor; by default a process for each core.
    """
    check_count("episodes", episodes)
    if executor is None or isinstance(executor, LocalProcesses):
        require("stable_baselines3", "train")
    jobs = _plan(Path(out), cases, buses, options or {}, seeds, settings, episodes)
    check_writable(Path(out))
    waiting = {folder: job for folder, job in jobs.items() if not _is_finished(folder)}
    with nullcontext(executor) if executor else LocalProcesses() as running:
        failures = run_jobs(running, run_job, waiting)
    folders: dict[str, dict[int, Path]] = {}
    for folder, job in jobs.items():
        if folder not in failures:
            folders.setdefault(job.label, {})[job.seed] = folder
    result = Sweep(
        folders, {f"{jobs[at].label} seed {jobs[at].seed}": why for at, why in failures.items()}
    )
    if folders:
        write_csv(result.table(), Path(out) / "summary.csv")
    return result


def _plan(
    out: Path,
    cases: Sequence[Case | PathLike],
    buses: Sequence[int | None],
    options: Mapping[str, Sequence[Any]],
    seeds: Sequence[int],
    settings: Mapping[str, Any] | None,
    episodes: int,
) -> dict[Path, Job]:
    """Every job by its folder. A mistake in any of them is raised before one starts."""
    for name, values in {"cases": cases, "buses": buses, "seeds": seeds, **options}.items():
        if not check_list(name, values):
            raise PLMPError(f"A sweep needs one or more values for {name}.")
    markets = {clear(case): None if isinstance(case, Case) else str(case) for case in cases}
    if len({market.case.name for market in markets}) < len(markets):
        raise PLMPError("Two of the cases have one name. Give each its own `name` key.")
    jobs = []
    for market, bus, seed, *values in product(markets, buses, seeds, *options.values()):
        check_count("seed", seed, 0)
        chosen = dict(zip(options, values, strict=True))
        discrete = chosen.pop("discrete", False)
        spec = EnvironmentSpec.of_one(market, bus, discrete, **chosen)
        job = Job(
            markets[market],
            market,
            spec.buses[0],
            discrete,
            chosen,
            int(seed),
            load_settings(spec, settings),
            episodes,
        )
        jobs.append(job)
    if "method" not in (settings or {}):
        jobs = _continuing(out, jobs, settings or {})
    return {out / job.folder_name(): job for job in jobs}


def _continuing(out: Path, jobs: list[Job], settings: Mapping[str, Any]) -> list[Job]:
    """A setting with a seed from when "plain" was the only method goes on with that method."""
    try:
        plain = [
            replace(job, settings=load_settings(job.spec, {"method": "plain", **settings}))
            for job in jobs
        ]
    except PLMPError:
        return jobs
    begun = {job.label for job in plain if _predates_methods(out / job.folder_name())}
    return [old if job.label in begun else job for job, old in zip(jobs, plain, strict=True)]


def _predates_methods(folder: Path) -> bool:
    """The option `limits` is as old as the choice of a method."""
    return _is_finished(folder) and "limits" not in Comparison.load(folder / RESULTS).settings


def _is_finished(folder: Path) -> bool:
    try:
        Comparison.load(folder / RESULTS)
    except PLMPError:
        return False
    return True


def _seeds(count: int) -> str:
    return f"{count} seed{'s' * (count > 1)}"
