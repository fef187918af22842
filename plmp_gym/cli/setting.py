"""The environment that a command names, and what several commands do with it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import typer

import baselines
import plmp_gym
from baselines.weights.policy_file import describe
from plmp_gym.cli import arguments as args
from plmp_gym.cli.folders import Origin, figures_in, folder_name, make_room
from plmp_gym.envs.fleet import Fleet
from plmp_gym.envs.options import Options
from plmp_gym.spreadsheet import write_csv


@dataclass(frozen=True)
class Setting:
    market: plmp_gym.Market
    bus: int | None
    discrete: bool
    options: dict[str, Any]

    @classmethod
    def read(
        cls, case: plmp_gym.Case | str, bus: int | None, discrete: bool, option: list[str] | None
    ) -> "Setting":
        options = args.assignments(option)
        Options.create(**options)
        return cls(plmp_gym.clear(case), bus, discrete, options)

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet.of_one(self.market, self.bus, self.discrete, **self.options)

    def env(self) -> gym.Env[Any, Any]:
        name = "PLMP-ESS-Discrete-v0" if self.discrete else "PLMP-ESS-v0"
        return gym.make(name, case=self.market, bus=self.bus, **self.options)

    def folder_in(self, parent: Path) -> Path:
        return parent / folder_name(self.market.case.name)

    def make_room(
        self, folder: Path, *, trains: bool, compares: bool, inputs: Iterable[Path] = ()
    ) -> None:
        origin = Origin(describe(self.fleet), args.command_line())
        if aside := make_room(folder, origin, trains=trains, compares=compares, inputs=inputs):
            typer.echo(f"Moved the results of another case or command to {aside}", err=True)

    def compare(
        self, policies: dict[str, Any], episodes: int, seed: int, split: str = "test", **other: Any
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

    def validate(self, **sampling: Any) -> baselines.Validation:
        return baselines.validate(
            self.market,
            buses=None if self.bus is None else [self.bus],
            capacity_mwh=self.fleet.options.capacity_mwh,
            c_rate=self.fleet.options.c_rate,
            **sampling,
        )

    def report(
        self,
        folder: Path,
        comparison: baselines.Comparison,
        validation: baselines.Validation,
        curve: Any = None,
    ) -> Path:
        """Write the results and their page, and remove the figures that only the last page had."""
        from plmp_gym.cli.report import write_report

        before = figures_in(folder)
        save_results(comparison, folder)
        page = write_report(
            self.market,
            folder,
            comparison=comparison,
            validation=validation,
            command=args.command_line(),
            curve=curve,
        )
        for stale in set(before) - set(figures_in(folder)):
            stale.unlink(missing_ok=True)
        return page


def save_results(comparison: baselines.Comparison, folder: Path, name: str = "results") -> None:
    """The table has the setting in each row, so that several can be joined."""
    comparison.save(folder / f"{name}.npz")
    settings = comparison.settings | {"episodes": len(comparison.day)}
    named = ("case", "network", "bus", "discrete", *vars(Options()), "split", "seed", "episodes")
    columns = {key: settings[key] for key in named} | {"command": comparison.command}
    plain = {
        key: str(each) if isinstance(each, list | tuple) else each for key, each in columns.items()
    }
    write_csv(comparison.table().assign(**plain), folder / f"{name}.csv")


def results_data(comparison: baselines.Comparison) -> dict[str, Any]:
    return {
        "settings": comparison.settings | {"episodes": len(comparison.day)},
        "policies": comparison.table().to_dict("index"),
        "notes": comparison.notes,
    }
