"""One job of a sweep: train, compare, and hand the results back without touching a disk."""

from __future__ import annotations

import hashlib
import json
import shlex
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines import Comparison, compare
from baselines.weights.policy_file import Network
from plmp_gym.envs.options import Options
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.files import safe_name
from plmp_gym.market.market import Market
from plmp_gym.spreadsheet import write_csv
from training.ppo import train
from training.settings import Settings, load_settings

if TYPE_CHECKING:
    import pandas as pd

RESULTS = "results.npz"
"""Written last, so it marks a finished job."""
_FIRST_OPTIONS = (
    "capacity_mwh",
    "c_rate",
    "efficiency",
    "wear_cost",
    "correlation",
    "forecast",
    "price_impact",
)


@dataclass(frozen=True, eq=False)
class Job:
    case: str | None
    """The name or path that the user gave, if any."""
    market: Market
    bus: int
    discrete: bool
    options: dict[str, Any]
    seed: int
    settings: Settings
    episodes: int

    @property
    def label(self) -> str:
        """The same for all seeds."""
        options = (f"{name}={value}" for name, value in self.options.items())
        return " ".join(
            [self.market.case.name, f"bus {self.bus}", *["discrete"] * self.discrete, *options]
        )

    @property
    def command(self) -> str | None:
        """The command that trains the same policy, if one can."""
        if self.case is None:
            return None
        method = {"method": "plain"} if self.settings.method == "plain" else {}
        usual = load_settings(self.spec, method).data()
        changed = method | {k: v for k, v in self.settings.data().items() if v != usual.get(k)}
        words = [
            "plmp-gym",
            "train",
            self.case,
            "--bus",
            str(self.bus),
            *["--discrete"] * self.discrete,
        ]
        for flag, values in ("-o", self.options), ("--set", changed):
            words += [word for key, value in values.items() for word in (flag, f"{key}={value}")]
        return shlex.join([*words, "--seed", str(self.seed)])

    @property
    def spec(self) -> EnvironmentSpec:
        return EnvironmentSpec.of_one(self.market, self.bus, self.discrete, **self.options)

    def folder_name(self) -> str:
        """It changes with everything that the results depend on."""
        inputs = [
            self.market._key,
            self.bus,
            self.discrete,
            _telling(asdict(self.spec.options)),
            self.settings.data(),
            self.episodes,
        ]
        digest = hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:10]
        return f"{safe_name(self.label)}-seed{self.seed}-{digest}"


def _telling(options: dict[str, Any]) -> dict[str, Any]:
    """An option that is younger than a job's folder changes its name only where it is used."""
    return {
        name: value
        for name, value in options.items()
        if name in _FIRST_OPTIONS or value != getattr(Options, name)
    }


@dataclass(frozen=True, eq=False)
class Output:
    network: Network
    curve: pd.DataFrame
    comparison: Comparison

    def save(self, folder: Path) -> None:
        self.network.save(folder / "policy.npz")
        write_csv(self.curve, folder / "curve.csv")
        self.comparison.save(folder / RESULTS)


def run_job(job: Job) -> Output:
    """Every seed is compared on the same test episodes."""
    trained = train(job.spec, job.seed, settings=job.settings.data(), command=job.command)
    comparison = compare(
        {"ppo": trained.policy},
        job.episodes,
        0,
        job.market,
        bus=job.bus,
        discrete=job.discrete,
        **job.options,
    )
    return Output(trained.policy._network, trained.curve, comparison)
