"""The learners behind docs/results.md, as jobs that are trained once and kept in a folder."""

import argparse
import hashlib
import json
import shlex
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import gymnasium as gym
import pandas as pd
import torch
from gymnasium.vector import AutoresetMode
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

import training
from baselines.weights.policy_file import Network, describe
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS
from plmp_gym.envs.vector import SpecVectorEnv
from plmp_gym.files import atomic_write, safe_name, write_text
from plmp_gym.spreadsheet import write_csv
from training.adapter import ShapedRewards
from training.executors import LocalProcesses, run_jobs
from training.learner import discount
from training.settings import load_settings

LABELS = {
    "ppo": "tailored PPO",
    "plain-ppo": "plain PPO",
    "sb3-ppo": "SB3's default PPO",
    "sac": "SAC",
    "recurrent-ppo": "recurrent PPO",
}
OWN: dict[str, dict[str, Any]] = {"ppo": {}, "plain-ppo": {"method": "plain", "steps": 4_000_000}}
"""The learners of `training.train`, with their changes to its settings."""
RIVALS: dict[str, dict[str, Any]] = {
    "sb3-ppo": {"steps": 100_000},
    "sac": {
        "steps": 450_000,
        "num_envs": 128,
        "learning_rate": 3e-3,
        "arguments": {
            "policy": "MlpPolicy",
            "batch_size": 512,
            "buffer_size": 450_000,
            "tau": 0.05,
            "learning_starts": 5000,
            "ent_coef": "auto_0.1",
        },
        "network": {"net_arch": [64, 64]},
    },
    "recurrent-ppo": {
        "steps": 1_000_000,
        "num_envs": 256,
        "learning_rate": 3e-3,
        "arguments": {
            "policy": "MlpLstmPolicy",
            "n_steps": 24,
            "batch_size": 1536,
            "n_epochs": 1,
            "gae_lambda": 0.6,
            "ent_coef": 0.01,
        },
        "network": {"net_arch": [64], "lstm_hidden_size": 32, "log_std_init": -0.5},
    },
}
"""The libraries' own algorithms. "sb3-ppo" has all of its defaults."""
_SITE_STEPS = {
    "PLMP-Household-v0": {"plain-ppo": 36_000_000, "sac": 3_200_000},
    "PLMP-Garage-v0": {"plain-ppo": 24_000_000, "sac": 2_200_000},
    "PLMP-Peak-v0": {"plain-ppo": 36_000_000, "sac": 3_200_000},
}
"""About four minutes of one core each."""
LONGER: dict[str, dict[str, Any]] = {
    "PLMP-Persistent-v0": {"steps": 16_000_000},
    "PLMP-Mover-v0": {
        "steps": 3_000_000,
        "layers": [128, 128, 64],
        "learning_rate": 4e-3,
        "gae_lambda": 0.5,
    },
}
"""The changes to PPO's settings, where a task's shipped policy trains for longer than a minute."""
_CLASSES: dict[str, Any] = {"sb3-ppo": PPO, "sac": SAC, "recurrent-ppo": RecurrentPPO}
_SECONDS = "seconds.txt"
"""Written last, so it marks a finished job."""


@dataclass(frozen=True)
class Job:
    learner: str
    case: str
    """A built-in case or a case file."""
    seed: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    changes: dict[str, Any] = field(default_factory=dict)
    """To the learner's settings."""
    task: str | None = None
    """The id that stands for the case and the options."""

    @classmethod
    def for_task(cls, learner: str, task: str, seed: int = 0, **changes: Any) -> "Job":
        if steps := _SITE_STEPS.get(task, {}).get(learner):
            changes = {"steps": steps} | changes
        return cls(learner, TASKS[task].case, seed, TASKS[task].options, changes, task)

    @property
    def spec(self) -> EnvironmentSpec:
        return EnvironmentSpec.of_one(self.case, None, False, **self.options)

    @property
    def settings(self) -> dict[str, Any]:
        """The tuned rivals learn from the same rewards as plain PPO."""
        if self.learner in OWN:
            return load_settings(self.spec, OWN[self.learner] | self.changes).data()
        if self.learner == "sb3-ppo":
            return RIVALS[self.learner] | self.changes
        plain = load_settings(self.spec, {"method": "plain"})
        shaping = {"control_variate": plain.control_variate, "multiplier": plain.multiplier or 0}
        return RIVALS[self.learner] | {"shaping": shaping} | self.changes

    @property
    def command(self) -> str:
        words = ["plmp-gym", "train", self.task or self.case]
        options = {} if self.task else self.options
        for flag, values in ("-o", options), ("--set", OWN[self.learner] | self.changes):
            words += [word for key, value in values.items() for word in (flag, f"{key}={value}")]
        return shlex.join([*words, "--seed", str(self.seed)])

    def folder(self, out: Path) -> Path:
        """It changes with the settings and the environment, but not with rounding."""
        exact = json.dumps([describe(self.spec), self.settings], sort_keys=True)
        rounded = json.loads(exact, parse_float=lambda text: f"{float(text):.3g}")
        digest = hashlib.sha256(repr(rounded).encode()).hexdigest()[:10]
        label = self.task or " ".join(map(str, [self.spec.case.name, *self.options.values()]))
        return out / f"{safe_name(label)}-{self.learner}-seed{self.seed}-{digest}"

    def policy(self, out: Path) -> Path | BaseAlgorithm:
        if self.learner in RIVALS:
            return _CLASSES[self.learner].load(self.folder(out) / "model.zip", device="cpu")
        return self.folder(out) / "policy.npz"

    def seconds(self, out: Path) -> float:
        """Of CPU time."""
        return float((self.folder(out) / _SECONDS).read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Output:
    learned: Network | bytes
    """The bytes are a saved model."""
    curve: pd.DataFrame | None
    seconds: float

    def save(self, folder: Path) -> None:
        if self.curve is not None:
            write_csv(self.curve, folder / "curve.csv")
        if isinstance(self.learned, bytes):
            with atomic_write(folder / "model.zip") as file:
                file.write(self.learned)
        else:
            self.learned.save(folder / "policy.npz")
        write_text(folder / _SECONDS, f"{self.seconds:.1f}\n")


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/results"))
    return parser


def train_missing(jobs: list[Job], out: Path, workers: int) -> None:
    waiting = {at: job for job in jobs if not ((at := job.folder(out)) / _SECONDS).exists()}
    with LocalProcesses(workers) if workers > 1 else ThreadPoolExecutor(1) as executor:
        if failures := run_jobs(executor, run_job, waiting):
            raise SystemExit(f"Some jobs failed, and a rerun tries only those: {failures}")


def run_job(job: Job) -> Output:
    spec = job.spec
    began = time.process_time()
    if job.learner in RIVALS:
        return Output(_train_rival(job, spec), None, time.process_time() - began)
    changes = OWN[job.learner] | job.changes
    trained = training.train(spec, job.seed, settings=changes, command=job.command)
    return Output(trained.policy._network, trained.curve, time.process_time() - began)


def _train_rival(job: Job, spec: EnvironmentSpec) -> bytes:
    torch.set_num_threads(1)
    if job.learner == "sb3-ppo":
        env = gym.make("PLMP-ESS-v0", case=spec.market, **job.options)
        model: BaseAlgorithm = PPO("MlpPolicy", env, seed=job.seed, device="cpu")
    else:
        model = _tuned_rival(job, spec)
    model.set_logger(Logger(None, []))
    saved = BytesIO()
    model.learn(job.settings["steps"]).save(saved)
    return saved.getvalue()


def _tuned_rival(job: Job, spec: EnvironmentSpec) -> BaseAlgorithm:
    settings = job.settings
    envs = SpecVectorEnv(spec, settings["num_envs"], "train", AutoresetMode.DISABLED)
    return _CLASSES[job.learner](
        env=ShapedRewards(training.SB3VecEnv(envs, infos=False), **settings["shaping"]),
        gamma=discount(spec),
        learning_rate=LinearSchedule(settings["learning_rate"], 0, 1),
        policy_kwargs=settings["network"] | {"activation_fn": torch.nn.ReLU},
        seed=job.seed,
        device="cpu",
        **settings["arguments"],
    )


def markdown(lines: list[list[str]]) -> str:
    """A table, from its header and its rows."""
    header, *rows = lines
    ruled = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in ruled)
