"""The environment that a command names, and what several commands do with it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

import baselines
import plmp_gym
from baselines.evaluation.diagnose import unsupported_reason
from baselines.weights.policy_file import describe
from plmp_gym.cli import arguments as args
from plmp_gym.envs.options import Options
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS
from plmp_gym.files import folder_name, locked
from plmp_gym.spreadsheet import write_csv
from training.folders import Origin, figures_in, make_room_for_results
from training.sweeping import TaskCase

if TYPE_CHECKING:
    import pandas as pd

DIAGNOSED = 2000
"""Episodes. A loss is far less noisy than a profit."""


@dataclass(frozen=True)
class Results:
    """What a report shows of the policies."""

    drawn: baselines.Comparison
    measured: baselines.Comparison | None
    diagnoses: dict[str, baselines.Diagnosis]

    def __str__(self) -> str:
        return "\n\n".join(str(each) for each in (self.drawn, self.measured) if each)

    def data(self) -> dict[str, Any]:
        data = results_data(self.drawn)
        if self.measured:
            data["measured"] = results_data(self.measured)
        return data


@dataclass(frozen=True)
class Setting:
    market: plmp_gym.Market
    bus: int | None
    discrete: bool
    options: dict[str, Any]
    name: str
    """Of the task or the case."""

    @classmethod
    def read(
        cls,
        case: str,
        bus: int | None,
        discrete: bool,
        option: list[str] | None,
        keys: dict[str, Any],
    ) -> "Setting":
        """A task's id stands for its case and options."""
        source = TaskCase.of(case, keys)
        options = source.options | args.assignments(option)
        Options.create(**options)
        market = plmp_gym.clear(source.case)
        return cls(market, bus, discrete, options, case if case in TASKS else market.case.name)

    @cached_property
    def spec(self) -> EnvironmentSpec:
        return EnvironmentSpec.of_one(self.market, self.bus, self.discrete, **self.options)

    def env(self) -> gym.Env[Any, Any]:
        name = "PLMP-ESS-Discrete-v0" if self.discrete else "PLMP-ESS-v0"
        return gym.make(name, case=self.market, bus=self.bus, **self.options)

    def folder_in(self, parent: Path) -> Path:
        return parent / folder_name(self.name)

    @contextmanager
    def writing_results(self, folder: Path, inputs: Iterable[Path] = ()) -> Iterator[None]:
        """Hold the folder, after another command's results there have made room."""
        with locked(folder):
            make_room_for_results(folder, Origin(describe(self.spec), args.command_line()), inputs)
            yield

    def compare(
        self, policies: dict[str, Any], episodes: int, seed: int, split: Split, **other: Any
    ) -> baselines.Comparison:
        comparison = baselines.compare(
            policies,
            episodes,
            seed,
            self.market,
            bus=self.bus,
            split=split,
            discrete=self.discrete,
            **self.options | other,
        )
        return replace(comparison, command=args.command_line())

    def diagnose(self, policy: Any, episodes: int, seed: int, split: Split) -> baselines.Diagnosis:
        return baselines.diagnose(
            policy,
            episodes,
            seed,
            self.market,
            bus=self.bus,
            split=split,
            discrete=self.discrete,
            **self.options,
        )

    def results(self, policies: dict[str, Any], episodes: int, seed: int, split: Split) -> Results:
        """On drawn errors and any measured ones. Without `policies`, `rule` is diagnosed."""
        drawn = self.compare(policies, episodes, seed, split, errors="drawn")
        measured = None
        if self.market.case.measurements is not None:
            measured = self.compare(policies, episodes, seed, split, errors="measured")
        diagnoses = {}
        if not unsupported_reason(self.spec):
            for name, policy in (policies or {"rule": "rule"}).items():
                diagnoses[name] = self.diagnose(policy, episodes and min(episodes, DIAGNOSED), seed, split)
        return Results(drawn, measured, diagnoses)

    def validate(self, **sampling: Any) -> baselines.Validation | None:
        """None where there is no grid, and so no limit to break."""
        if not self.market.case.has_grid:
            self.market.case.step_range(sampling.get("day"))
            return None
        return baselines.validate(
            self.market,
            buses=None if self.bus is None else [self.bus],
            capacity_mwh=self.spec.options.capacity_mwh,
            c_rate=self.spec.options.c_rate,
            **sampling,
        )

    def report(
        self,
        folder: Path,
        results: Results,
        validation: baselines.Validation | None,
        *,
        curve: "pd.DataFrame | None" = None,
        day: int | None = None,
    ) -> Path:
        """Write the results and their page, and remove the figures that only the last page had."""
        from plmp_gym.cli.report import write_report

        before = figures_in(folder)
        save_results(results.drawn, folder)
        if results.measured:
            save_results(results.measured, folder, "results-measured")
        page = write_report(
            self.market,
            folder,
            comparison=results.drawn,
            measured=results.measured,
            validation=validation,
            command=args.command_line(),
            curve=curve,
            day=day,
            diagnoses=results.diagnoses,
            no_diagnosis=unsupported_reason(self.spec),
        )
        for stale in set(before) - set(figures_in(folder)):
            stale.unlink(missing_ok=True)
        return page


def save_results(comparison: baselines.Comparison, folder: Path, name: str = "results") -> None:
    """The table has the setting in each row, so that several can be joined."""
    comparison.save(folder / f"{name}.npz")
    settings = comparison.settings | {"episodes": len(comparison.day)}
    named = ("case", "network", "bus", "discrete", *Options().data(), "split", "seed", "episodes")
    columns = {key: settings[key] for key in named} | {"command": comparison.command}
    plain = {
        key: str(each) if isinstance(each, list | tuple | dict) else each
        for key, each in columns.items()
    }
    write_csv(comparison.table().assign(**plain), folder / f"{name}.csv")


def results_data(comparison: baselines.Comparison) -> dict[str, Any]:
    return {
        "settings": comparison.settings | {"episodes": len(comparison.day)},
        "policies": comparison.table().to_dict("index"),
        "notes": comparison.notes,
    }
