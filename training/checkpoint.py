"""Checkpoints: how each is evaluated, which one is kept, and the file to resume from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.fleets import best_profits
from baselines.evaluation.rows import at_zero_cost
from baselines.hindsight import equilibrium
from baselines.rollout import follow
from baselines.weights.policy_file import Network, contrast, is_same, migrated
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from training.settings import Settings

FORMAT = 2
EVALUATION_DAYS = 4096
EVALUATION_SEED = 2**31
"""Above every training seed."""

Row = dict[str, float]
"""Of the learning curve."""
Weights = dict[str, FloatArray]


class Evaluator:
    """Plays a checkpoint's policy on fixed episodes of the days that it learns on."""

    def __init__(self, spec: EnvironmentSpec, split: Split) -> None:
        self._spec = spec
        sampler = spec.sampler(split)
        if spec.options.errors == "measured":
            self._batches = sampler.each_day()
        else:
            count = EVALUATION_DAYS // (len(spec) ** 2 * spec.devices * spec.options.days)
            self._batches = [sampler.draw(np.random.default_rng(EVALUATION_SEED), max(count, 16))]
        self._agent_days = len(spec) * sum(len(batch) * batch.days for batch in self._batches)

    def evaluate(self, network: Network) -> Row:
        """Means for an agent and a day: profit and regret in currency, and any cost."""
        spec = self._spec
        policy = PolicyAdapter("ppo", network.actions, spec)
        played = [policy.roll_out(batch) for batch in self._batches]
        profit = self._mean(each.profit for each in played)
        if spec.redispatch is not None and len(spec) > 1:
            # Such a fleet may have no equilibrium, so there best responses count.
            best = self._mean(map(partial(best_profits, spec), self._batches, played))
        else:
            best = self._hindsight_profit
        row = {"profit": profit, "regret": best - profit}
        if spec.options.limits == "observe":
            row["cost"] = self._mean(each.cost for each in played)
        return row

    @cached_property
    def _hindsight_profit(self) -> float:
        within = at_zero_cost(self._spec)
        best = (follow(within, batch, equilibrium(within, batch)) for batch in self._batches)
        return self._mean(each.profit for each in best)

    def _mean(self, by_batch: Iterable[Any]) -> float:
        return float(sum(values.sum() for values in by_batch) / self._agent_days)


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
        # Format 1 is from when "plain" was the only method.
        saved = {"method": "plain"} | migrated(header.get("job", {}))
        changed = [
            contrast(name, saved.get(name), self.job.get(name))
            for name in {"method": None} | self.job | saved
            if not is_same(saved.get(name), self.job.get(name))
        ]
        if changed:
            raise PLMPError(
                f"{path} is from an unfinished training with {'; '.join(changed)}. Pass those "
                "values to finish it, delete the file, or choose another folder."
            )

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


def set_weights(policy: BasePolicy, values: Weights) -> None:
    policy.load_state_dict(_tensors(values))


def _weights(policy: BasePolicy) -> Weights:
    return {name: value.numpy().copy() for name, value in policy.state_dict().items()}


def _tensors(arrays: Weights) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(value) for name, value in arrays.items()}
