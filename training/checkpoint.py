"""Checkpoints: how each is evaluated, which one is kept, and the file to resume from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.rollout import Rollout, replay
from baselines.evaluation.rows import at_zero_cost
from baselines.hindsight import best_profits, equilibrium
from baselines.weights.policy_file import Layers, Network, completed, describe, is_same
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.options import Options
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from training.folders import warn_of_stored_overload_price
from training.settings import Settings, Split

FORMAT = 2
EVALUATION_EPISODES = 4096
EVALUATION_SEED = 2**31
"""Above every training seed."""

Row = dict[str, float]
"""Of the learning curve."""
Weights = dict[str, FloatArray]


class Evaluator:
    """Plays a checkpoint's policy on fixed episodes of the days that it learns on."""

    def __init__(self, spec: EnvironmentSpec, settings: Settings, split: Split = "train") -> None:
        self._spec = spec
        self._activation = settings.activation
        self._environment = describe(spec)
        sampler = spec.sampler(split)
        if spec.options.errors == "measured":
            self.episodes = sampler.each_day()
        else:
            count = max(16, EVALUATION_EPISODES // len(spec) ** 2)
            self.episodes = sampler.draw(np.random.default_rng(EVALUATION_SEED), count)

    def evaluate(self, layers: Layers) -> Row:
        """Means for an agent and a day: profit and regret in currency, and any cost."""
        network = Network(layers, self._activation, self._environment, "")
        record = PolicyAdapter("ppo", network.actions, self._spec).roll_out(self.episodes)
        profit = float(record.profit.sum(axis=0).mean())
        row = {"profit": profit, "regret": self._best_profit(record) - profit}
        if self._spec.options.limits == "observe" and record.cost is not None:
            row["cost"] = float(record.cost.sum(axis=0).mean())
        return row

    def _best_profit(self, record: Rollout) -> float:
        """A redispatched fleet may have no equilibrium, so there best responses count."""
        if self._spec.redispatch is not None and len(self._spec) > 1:
            return float(best_profits(self._spec, self.episodes, record.power_mw).mean())
        return self._hindsight_profit

    @cached_property
    def _hindsight_profit(self) -> float:
        within = at_zero_cost(self._spec)
        best = replay(within, self.episodes, equilibrium(within, self.episodes))
        return float(best.profit.sum(axis=0).mean())


def best_row(curve: Sequence[Row], spec: EnvironmentSpec, settings: Settings) -> Row:
    """That with the least regret, where any cost counts at the multiplier's price.

    A fleet earns most before its agents learn to compete, so it keeps its last.
    """
    if len(spec) > 1:
        return curve[-1]
    price = (settings.multiplier or 0) * spec.prosumers[0].reward_unit
    return min(reversed(curve), key=lambda row: row["regret"] + price * row.get("cost", 0))


@dataclass
class Checkpoint:
    """All that training needs to go on as if it had never stopped.

    Random generators are not kept: each interval between two checkpoints seeds its own.
    """

    job: dict[str, Any]
    """The environment, settings and seed."""
    curve: list[Row] = field(default_factory=list)
    """A row for each checkpoint so far."""
    best: Weights = field(default_factory=dict)
    """The weights to hand over, if training ended here."""

    def record(self, row: Row, policy: BasePolicy, *, is_best: bool) -> None:
        """Add a row, whose `seconds` then count from the start of the training."""
        if is_best:
            self.best = _weights(policy)
        if self.curve:
            row["seconds"] += self.curve[-1]["seconds"]
        self.curve.append(row)

    def save(self, path: Path, policy: BasePolicy) -> None:
        arrays = {f"best/{name}": value for name, value in self.best.items()}
        arrays |= {f"last/{name}": value for name, value in _weights(policy).items()}
        for index, state in policy.optimizer.state_dict()["state"].items():
            arrays |= {f"adam {index}/{name}": value.numpy() for name, value in state.items()}
        write_archive(path, "checkpoint", FORMAT, {"job": self.job, "curve": self.curve}, arrays)

    def restore(self, path: Path, policy: BasePolicy) -> None:
        header, arrays = read_archive(path, "checkpoint", FORMAT)
        self._check_job(path, header.get("job", {}))

        def group(prefix: str) -> Weights:
            return {
                key.removeprefix(f"{prefix}/"): value
                for key, value in arrays.items()
                if key.startswith(f"{prefix}/")
            }

        try:
            self.curve = header["curve"]
            self.best = group("best")
            set_weights(policy, group("last"))
            state = {i: _tensors(group(f"adam {i}")) for i, _ in enumerate(policy.parameters())}
            policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": state})
        except (LookupError, RuntimeError, ValueError) as error:
            raise damaged(path, "checkpoint") from error

    def _check_job(self, path: Path, stored: Mapping[str, Any]) -> None:
        saved = {"method": "plain"} | completed(stored)
        names = self.job | saved
        changed = [name for name in names if not is_same(saved.get(name), self.job.get(name))]
        if changed == ["overload_price"] and saved["overload_price"] == Options.overload_price:
            # The default was this in any currency, before it followed the case's costs.
            if self.job["price_impact"] == "redispatch":
                warn_of_stored_overload_price(path, self.job["overload_price"])
        elif changed:
            raise PLMPError(
                f"{path} is from an unfinished training with another {', '.join(changed)}. "
                "Repeat that training to finish it, delete the file, or choose another folder."
            )


def names_no_method(path: Path) -> bool:
    """Whether there is a checkpoint, from when "plain" was the only method."""
    if not path.exists():
        return False
    header, _ = read_archive(path, "checkpoint", FORMAT)
    return "method" not in header.get("job", {})


def set_weights(policy: BasePolicy, values: Weights) -> None:
    policy.load_state_dict(_tensors(values))


def _weights(policy: BasePolicy) -> Weights:
    return {name: value.numpy().copy() for name, value in policy.state_dict().items()}


def _tensors(arrays: Weights) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(value) for name, value in arrays.items()}
