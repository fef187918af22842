"""`sweep`: train and compare over cases, buses, options and seeds, with a job for each."""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines import Comparison, compare
from baselines.evaluation.intervals import (
    NO_ESTIMATE,
    Estimates,
    estimate_all,
    estimator,
    format_table,
    over_seeds_and,
    to_frame,
)
from baselines.evaluation.rows import replacement_note
from baselines.evaluation.setting import Setting
from baselines.evaluation.tally import check_episodes
from baselines.weights.policy_file import Network
from plmp_gym import Case, clear
from plmp_gym.arrays import FloatArray
from plmp_gym.checks import check_list
from plmp_gym.envs.options import Options
from plmp_gym.envs.scenarios import Split
from plmp_gym.errors import PLMPError, require
from plmp_gym.files import PathLike, check_writable, safe_name, write_one_keeping_earlier
from plmp_gym.spreadsheet import write_csv
from training.executors import LocalProcesses, run_jobs
from training.folders import CURVE, POLICY, RESULTS
from training.ppo import check_seed, common_days, train
from training.settings import load_settings

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_LABELLED = 160


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns. Printing it gives a table for each setting.

    Attributes:
        folders: By setting and seed, each finished job's folder, with `policy.npz`, `curve.csv`
            and `results.npz`.
        failures: The error of each job that failed.

    Examples:
        >>> print(Sweep({}, {"balancing bus 10 seed 0": "MemoryError"}))
        balancing bus 10 seed 0 failed: MemoryError
    """

    folders: dict[str, dict[int, Path]]
    failures: dict[str, str]

    def table(self) -> pd.DataFrame:
        """Mean profit, regret and difference from `dp`, in currency per day.

        Returns:
            A row for each setting and policy. `cost`, `violation`, `bill` and `saving` are columns
            where there are any. The 95% half-widths count both the seeds and the weeks as draws.

        Examples:
            >>> from baselines import compare
            >>> compare(episodes=20, baselines=["rule"]).save("job/results.npz")
            >>> table = Sweep({"mine": {0: Path("job")}}, {}).table()
            >>> list(table.loc["mine"].index)
            ['rule', 'dp', 'hindsight']
        """
        import pandas as pd

        tables = {setting: to_frame(rows) for setting, rows in self._estimates().items()}
        return pd.concat(tables, names=["setting"]) if tables else pd.DataFrame()

    def __str__(self) -> str:
        parts = []
        for setting, rows in self._estimates().items():
            seeds = len(self.folders[setting])
            labels = Comparison.load(next(iter(self.folders[setting].values())) / RESULTS).labels
            parts.append(
                f"{setting}, {seeds} seed{'s' * (seeds > 1)}:\n{format_table(rows, labels)}"
            )
        if parts:
            parts.append("Currency per day. ± is a 95% interval over both seeds and weeks.")
        parts += [f"{job} failed: {why}" for job, why in self.failures.items()]
        return "\n\n".join(parts)

    def _estimates(self) -> dict[str, Estimates]:
        return {
            setting: _over_seeds([Comparison.load(folder / RESULTS) for folder in folders.values()])
            for setting, folders in self.folders.items()
        }


def sweep(
    out: PathLike,
    cases: Sequence[Case | PathLike | Setting] = ("balancing",),
    *,
    buses: Sequence[int | None] = (None,),
    options: Mapping[str, Sequence[Any]] | None = None,
    seeds: Sequence[int] = (0,),
    settings: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    executor: Executor | None = None,
    split: Split = "test",
    train_split: Split = "train",
) -> Sweep:
    """Train PPO for every combination, and compare it with the baselines on test days.

    Markets go out with the jobs and results come back, so workers need no shared disk. Jobs that
    `out` holds already are skipped, and a job that fails is reported without stopping the others.

    Args:
        out: The folder for each job's files and for `summary.csv`.
        cases: Built-in names, paths, `Case`s, or tasks' ids, which bring their options.
        buses: None is each case's default.
        options: The values to try for each option of the environment, and for "discrete".
        seeds: Of the training.
        settings: Changes to PPO's settings.
        episodes: Of each comparison; by default as many as `compare` plays.
        executor: Any `concurrent.futures` executor; by default a process for each core that this
            one may use.
        split: The days to compare on: "test", "train", "all" or a list.
        train_split: Likewise, the days to learn on.

    Returns:
        The finished jobs' folders and table, and the failed ones' errors.

    Examples:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> tiny = {"steps": 192, "num_envs": 8}
        >>> with ThreadPoolExecutor(1) as executor:
        ...     result = sweep("runs", buses=[5], settings=tiny, episodes=20, executor=executor)
        >>> list(result.folders)
        ['balancing bus 5']
    """
    if episodes is not None:
        check_episodes(episodes)
    if executor is None or isinstance(executor, LocalProcesses):
        require("stable_baselines3", "train")
    out = Path(out)
    # A mistake in any job is raised before one starts.
    jobs = {}
    for setting, seed in _combinations(cases, buses, options or {}, seeds):
        setting.options.update(common_days(setting.spec(train_split), setting.spec(split)))
        job = Job(setting, seed, dict(settings or {}), episodes, split, train_split)
        jobs[out / job.folder_name()] = job
    check_writable(out)

    waiting = {folder: job for folder, job in jobs.items() if not _is_finished(folder)}
    with nullcontext(executor) if executor else LocalProcesses() as running:
        errors = run_jobs(running, run_job, waiting)

    result = Sweep(folders={}, failures={})
    for folder, job in jobs.items():
        if folder in errors:
            result.failures[f"{job.label} seed {job.seed}"] = errors[folder]
        else:
            result.folders.setdefault(job.label, {})[job.seed] = folder
    if result.folders:
        write_summary = partial(write_csv, result.table())
        write_one_keeping_earlier(out / "summary.csv", write_summary, "summary")
    return result


@dataclass(frozen=True, eq=False)
class Job:
    """One training and its comparison."""

    setting: Setting
    seed: int
    changes: dict[str, Any]
    """To PPO's settings."""
    episodes: int | None
    split: Split
    train_split: Split

    @property
    def label(self) -> str:
        """The same for all seeds. A long table is cut short, and told apart by a checksum."""
        market, bus, discrete, options, _ = self.setting
        words = [market.case.name, f"bus {bus}", *["discrete"] * discrete]
        for name, value in options.items():
            if name in ("device", "site", "tariff") and not isinstance(value, str | None):
                value = Options.create(**{name: value}).data()[name]
            word = f"{name}={value}"
            is_long = len(word) > _LONGEST_LABELLED
            words.append(f"{word[:30]}...{zlib.crc32(word.encode()):08x}" if is_long else word)
        return " ".join(words)

    def folder_name(self) -> str:
        """It changes with everything that the results depend on."""
        spec = self.setting.spec(self.train_split)
        days = [spec.case.split_days(each).tolist() for each in (self.split, self.train_split)]
        environment = [spec.market._key, spec.buses, spec.discrete, spec.options.data()]
        inputs = [environment, days, load_settings(spec, self.changes).data(), self.episodes]
        digest = hashlib.sha256(json.dumps(inputs, default=int).encode()).hexdigest()[:10]
        return f"{safe_name(self.label)}-seed{self.seed}-{digest}"


@dataclass(frozen=True, eq=False)
class JobResult:
    network: Network
    curve: pd.DataFrame
    comparison: Comparison

    def save(self, folder: Path) -> None:
        self.network.save(folder / POLICY)
        write_csv(self.curve, folder / CURVE)
        self.comparison.save(folder / RESULTS)  # Last, since it marks a finished job.


def run_job(job: Job) -> JobResult:
    """It touches no disk. Every seed is compared on the same test episodes."""
    spec = job.setting.spec(job.train_split)
    trained = train(spec, job.seed, settings=job.changes, split=job.train_split)
    market, bus, discrete, options, _ = job.setting
    where = {"case": market, "bus": bus, "split": job.split, "discrete": discrete}
    comparison = compare({"ppo": trained.policy}, job.episodes, **where, **options)
    # Taking the shipped policy's place is the job's purpose, and needs no note.
    notes = tuple(note for note in comparison.notes if note != replacement_note("ppo"))
    comparison = replace(comparison, notes=notes)
    return JobResult(trained.policy._network, trained.curve, comparison)


def _combinations(
    cases: Sequence[Case | PathLike | Setting],
    buses: Sequence[int | None],
    options: Mapping[str, Sequence[Any]],
    seeds: Sequence[int],
) -> Iterator[tuple[Setting, int]]:
    """Each job's setting and seed."""
    for name, values in {"cases": cases, "buses": buses, "seeds": seeds, **options}.items():
        if not check_list(name, values):
            raise PLMPError(f"A sweep needs one or more values for {name}.")
    sources = [x if isinstance(x, Setting) else Setting.of(x, None, False, {}) for x in cases]
    markets = [clear(source.case) for source in sources]
    if len({market.case.name for market in markets}) < len({market._key for market in markets}):
        raise PLMPError("Two of the cases have one name. Give each its own `name` key.")
    cleared = zip(sources, markets, strict=True)
    for (source, market), bus, seed, *values in product(cleared, buses, seeds, *options.values()):
        chosen = source.options | dict(zip(options, values, strict=True))
        discrete = chosen.pop("discrete", False)
        at = market.case.default_bus if bus is None else bus
        yield Setting(market, at, discrete, chosen), check_seed(seed)


def _is_finished(folder: Path) -> bool:
    try:
        Comparison.load(folder / RESULTS)
    except PLMPError:
        return False
    return True


def _over_seeds(results: list[Comparison]) -> Estimates:
    def stacked(key: str) -> dict[str, FloatArray]:
        """By policy, [seed, episode]."""
        names = getattr(results[0], key) or ()
        return {name: np.array([getattr(each, key)[name] for each in results]) for name in names}

    estimate = partial(over_seeds_and, estimator("weeks", results[0].day, results[0].days))
    rows = estimate_all(stacked("profit"), estimate)
    for key in "cost", "violation", "bill", "saving":
        values = stacked(key)
        if not values:
            continue
        for name, columns in rows.items():
            columns[key] = estimate(values[name]) if name in values else NO_ESTIMATE
    return rows
