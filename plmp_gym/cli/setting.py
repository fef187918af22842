"""The environment that a command names, and what several commands do with it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import typer

import baselines
import plmp_gym
from baselines.weights.policy_file import Network
from plmp_gym.cli import arguments as args
from plmp_gym.cli.options import check_options, files_and_pairs, read_files, trained_with
from plmp_gym.envs.options import Options
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import spec_of
from plmp_gym.envs.tasks import TASKS
from plmp_gym.errors import PLMPError, errors_about, shortlist
from plmp_gym.files import folder_name
from plmp_gym.spreadsheet import write_csv
from plmp_gym.timeline import runs_of
from training.folders import Origin, make_room_for_results


@dataclass(frozen=True)
class Setting:
    market: plmp_gym.Market
    bus: int | None
    discrete: bool
    split: Split
    options: dict[str, Any]
    name: str
    """Of the task or the case."""
    is_task: bool
    """Whether it has a task's case and options, as they are."""

    @classmethod
    def read(
        cls, case: str, flags: args.EnvironmentFlags, split: str, policies: Iterable[Path] = ()
    ) -> "Setting":
        """A task's id stands for its case and options. Without one, a stored policy gives those."""
        source = flags.source(case)
        files, pairs = files_and_pairs(flags.option)
        options = source.options | read_files(files) | args.assignments(pairs)
        blame = f"With the options of {shortlist(files)}" if files else ""
        with errors_about(blame):
            check_options(options)
        market = plmp_gym.clear(source.case)
        market.case.split_days(args.days(split))
        name = case if case in TASKS else market.case.name
        is_task = case in TASKS and not (flags.key or flags.network or flags.option)
        chosen = cls(
            market, flags.bus, flags.discrete, args.days(split), options, name, is_task=is_task
        )
        stored = [path for path in policies if path.suffix.lower() == ".npz"]
        if stored and case not in TASKS:
            chosen = chosen._as_trained(stored[0])
        if files:
            with errors_about(blame):
                chosen.env()
        return chosen

    def _as_trained(self, path: Path) -> "Setting":
        """With a stored policy's bus and options, where none were given."""
        network = Network.load(path)
        stored = trained_with(network)
        bus = network.environment["bus"] if self.bus is None else self.bus
        trained = replace(self, bus=bus, options=stored | self.options)
        try:
            trained.env()
        except PLMPError:
            return self  # It is of another case or device, which its refusal will say.
        paper = Options().data()
        taken = [key for key in stored if key not in self.options and stored[key] != paper[key]]
        if taken:
            typer.echo(f"Taking {shortlist(taken)} from {path}.", err=True)
        return trained

    def env(self) -> gym.Env[Any, Any]:
        name = "PLMP-ESS-Discrete-v0" if self.discrete else "PLMP-ESS-v0"
        return gym.make(name, case=self.market, bus=self.bus, split=self.split, **self._fixed)

    @property
    def _fixed(self) -> dict[str, Any]:
        """The options for an environment, in which all episodes have one length."""
        if self.options.get("days") != "all":
            return self.options
        runs = runs_of(self.market.case.split_days(self.split))
        return self.options | {"days": max(map(len, runs))}

    def folder_in(self, parent: Path) -> Path:
        return parent / folder_name(self.name)

    def compare(
        self,
        policies: dict[str, Any],
        episodes: int | None,
        seed: int,
        rows: list[str] | None = None,
    ) -> baselines.Comparison:
        arguments = self._arguments(self.options)
        comparison = baselines.compare(policies, episodes, seed, baselines=rows, **arguments)
        return replace(comparison, command=args.command_line())

    def diagnose(self, policy: Any, episodes: int | None, seed: int) -> baselines.Diagnosis:
        return baselines.diagnose(policy, episodes, seed, **self._arguments(self._fixed))

    def _arguments(self, options: dict[str, Any]) -> dict[str, Any]:
        """A task goes by its id, which also names the row that scores are measured against."""
        case = {"case": self.name} if self.is_task else {"case": self.market} | options
        return case | {"bus": self.bus, "discrete": self.discrete, "split": self.split}

    def validate(self, **sampling: Any) -> baselines.Validation | None:
        """None where there is no grid, and so no limit to break."""
        if not self.market.case.has_grid:
            self.market.case.step_range(sampling.get("day"))
            return None
        options = spec_of(self.env()).options
        return baselines.validate(
            self.market,
            buses=None if self.bus is None else [self.bus],
            capacity_mwh=options.capacity_mwh,
            c_rate=options.c_rate,
            **sampling,
        )


def save_results(comparison: baselines.Comparison, folder: Path, inputs: Iterable[Path]) -> None:
    """In a locked folder, let another command's results make room, and write these."""
    make_room_for_results(folder, Origin(comparison.settings, comparison.command), inputs)
    comparison.save(folder / "results.npz")
    named = ("case", "network", "bus", "discrete", *Options().data(), "split", "seed")
    for name, each in ("results", comparison), ("results-measured", comparison.replay):
        if each is not None:
            # A table has the setting in each row, so that several can be joined.
            columns = {key: _cell(each.settings[key]) for key in named}
            table = each.table().assign(**columns, episodes=len(each.day))
            write_csv(table.assign(command=comparison.command), folder / f"{name}.csv")


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list | tuple | dict) else value


def results_data(comparison: baselines.Comparison) -> dict[str, Any]:
    return {
        "settings": comparison.settings | {"episodes": len(comparison.day)},
        "policies": comparison.table().to_dict("index"),
        "notes": comparison.notes,
        "replay": comparison.replay and results_data(comparison.replay),
    }
