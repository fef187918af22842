"""The checkpoint file: all that training needs to go on as if it had never stopped."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from baselines.weights.policy_file import completed, is_same
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError

FORMAT = 2


@dataclass
class Checkpoint:
    """Random generators are not kept: each leg between two checkpoints seeds its own."""

    job: dict[str, Any]
    """The environment, settings and seed."""
    curve: list[dict[str, float]] = field(default_factory=list)
    """A row for each finished leg."""
    best: dict[str, Array] = field(default_factory=dict)
    """The weights to hand over, if training ended here."""

    def record(self, row: dict[str, float], policy: Any, is_best: bool) -> None:
        """Add a finished leg, whose `seconds` then count from the start of the training."""
        if is_best:
            self.best = _weights(policy)
        row["seconds"] += self.curve[-1]["seconds"] if self.curve else 0
        self.curve.append(row)

    def save(self, path: Path, policy: Any) -> None:
        arrays = {f"best/{name}": value for name, value in self.best.items()}
        arrays |= {f"last/{name}": value for name, value in _weights(policy).items()}
        for index, state in policy.optimizer.state_dict()["state"].items():
            arrays |= {f"adam {index}/{name}": value.numpy() for name, value in state.items()}
        write_archive(path, "checkpoint", FORMAT, {"job": self.job, "curve": self.curve}, arrays)

    def restore(self, path: Path, policy: Any) -> None:
        header, arrays = read_archive(path, "checkpoint", FORMAT)
        saved = {"method": "plain"} | completed(header.get("job", {}))
        names = self.job | saved
        if changed := [name for name in names if not is_same(saved.get(name), self.job.get(name))]:
            raise PLMPError(
                f"{path} is from an unfinished training with another {', '.join(changed)}. "
                "Repeat that training to finish it, delete the file, or choose another folder."
            )

        def part(prefix: str) -> dict[str, Array]:
            return {
                key.partition("/")[2]: value
                for key, value in arrays.items()
                if key.startswith(f"{prefix}/")
            }

        try:
            self.curve, self.best = header["curve"], part("best")
            set_weights(policy, part("last"))
            state = {i: _tensors(part(f"adam {i}")) for i, _ in enumerate(policy.parameters())}
            policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": state})
        except (LookupError, RuntimeError, ValueError) as error:
            raise damaged(path, "checkpoint") from error


def names_no_method(path: Path) -> bool:
    """Whether there is a file, from when "plain" was the only method."""
    return path.exists() and "method" not in read_archive(path, "checkpoint", FORMAT)[0].get(
        "job", {}
    )


def _weights(policy: Any) -> dict[str, Array]:
    return {name: value.numpy().copy() for name, value in policy.state_dict().items()}


def set_weights(policy: Any, values: dict[str, Array]) -> None:
    policy.load_state_dict(_tensors(values))


def _tensors(arrays: dict[str, Array]) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(value) for name, value in arrays.items()}
