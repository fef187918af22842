"""The learners behind docs/results.md, as jobs that are trained once and kept in a folder."""

import hashlib
import json
import shlex
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3 import SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

import training
from baselines.weights.policy_file import Network, describe
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS
from plmp_gym.envs.vector import SpecVectorEnv
from plmp_gym.files import atomic_write, write_text
from plmp_gym.spreadsheet import write_csv
from training.adapter import ShapedRewards
from training.executors import LocalProcesses, run_jobs
from training.learner import discount
from training.settings import load_settings

OWN: dict[str, dict[str, Any]] = {"ppo": {}, "plain-ppo": {"method": "plain", "steps": 4_000_000}}
"""The learners of `training.train`, with their changes to its settings."""
SAC_SETTINGS: dict[str, Any] = {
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
}
"""For the learner "sac", which is Stable-Baselines3's own."""
_SITE_STEPS = {
    "PLMP-Household-v0": {"plain-ppo": 36_000_000, "sac": 3_200_000},
    "PLMP-Garage-v0": {"plain-ppo": 24_000_000, "sac": 2_200_000},
    "PLMP-Peak-v0": {"plain-ppo": 36_000_000, "sac": 3_200_000},
}
"""Three or four minutes of one core each."""
_SECONDS = "seconds.txt"
"""Written last, so it marks a finished job."""


@dataclass(frozen=True)
class Job:
    learner: str
    task: str
    seed: int
    changes: dict[str, Any]
    """To the learner's settings."""

    @classmethod
    def for_task(cls, learner: str, task: str, seed: int = 0, **changes: Any) -> "Job":
        if steps := _SITE_STEPS.get(task, {}).get(learner):
            changes = {"steps": steps} | changes
        return cls(learner, task, seed, changes)

    @property
    def spec(self) -> EnvironmentSpec:
        task = TASKS[self.task]
        return EnvironmentSpec.of_one(task.case, None, False, **task.options)

    @property
    def settings(self) -> dict[str, Any]:
        """SAC learns from the same rewards as plain PPO."""
        if self.learner in OWN:
            return load_settings(self.spec, OWN[self.learner] | self.changes).data()
        plain = load_settings(self.spec, {"method": "plain"})
        shaping = {"control_variate": plain.control_variate, "multiplier": plain.multiplier or 0}
        return SAC_SETTINGS | {"shaping": shaping} | self.changes

    @property
    def command(self) -> str:
        words = ["plmp-gym", "train", self.task]
        for key, value in (OWN[self.learner] | self.changes).items():
            words += ["--set", f"{key}={value}"]
        return shlex.join([*words, "--seed", str(self.seed)])

    def folder(self, out: Path) -> Path:
        """It changes with the settings and the environment, but not with rounding."""
        exact = json.dumps([describe(self.spec), self.settings], sort_keys=True)
        rounded = json.loads(exact, parse_float=lambda text: f"{float(text):.3g}")
        digest = hashlib.sha256(repr(rounded).encode()).hexdigest()[:10]
        return out / f"{self.task}-{self.learner}-seed{self.seed}-{digest}"

    def policy(self, out: Path) -> Path | SAC:
        if self.learner == "sac":
            return SAC.load(self.folder(out) / "model.zip", device="cpu")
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


def train_missing(jobs: list[Job], out: Path, workers: int) -> None:
    waiting = {at: job for job in jobs if not ((at := job.folder(out)) / _SECONDS).exists()}
    with LocalProcesses(workers) if workers > 1 else ThreadPoolExecutor(1) as executor:
        if failures := run_jobs(executor, run_job, waiting):
            raise SystemExit(f"Some jobs failed, and a rerun tries only those: {failures}")


def run_job(job: Job) -> Output:
    spec = job.spec
    began = time.process_time()
    if job.learner == "sac":
        return Output(_train_sac(job, spec), None, time.process_time() - began)
    changes = OWN[job.learner] | job.changes
    trained = training.train(spec, job.seed, settings=changes, command=job.command)
    return Output(trained.policy._network, trained.curve, time.process_time() - began)


def _train_sac(job: Job, spec: EnvironmentSpec) -> bytes:
    torch.set_num_threads(1)
    settings = job.settings
    envs = SpecVectorEnv(spec, settings["num_envs"], "train", AutoresetMode.DISABLED)
    model = SAC(
        env=ShapedRewards(training.SB3VecEnv(envs, infos=False), **settings["shaping"]),
        gamma=discount(spec),
        learning_rate=LinearSchedule(settings["learning_rate"], 0, 1),
        policy_kwargs=settings["network"] | {"activation_fn": torch.nn.ReLU},
        seed=job.seed,
        device="cpu",
        **settings["arguments"],
    )
    model.set_logger(Logger(None, []))
    saved = BytesIO()
    model.learn(settings["steps"]).save(saved)
    return saved.getvalue()
