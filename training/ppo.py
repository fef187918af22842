"""`train`: from an environment to a trained policy and its files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines.pretrained import Pretrained
from baselines.weights.policy_file import Network, describe
from plmp_gym.checks import check_count
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError, require
from plmp_gym.files import PathLike, atomic_write, check_writable
from plmp_gym.spreadsheet import write_csv
from training.exporting import layers_of
from training.folders import Origin, make_room
from training.settings import load_settings
from training.yardstick import best_row

if TYPE_CHECKING:
    import pandas as pd
    from stable_baselines3 import PPO


@dataclass(frozen=True, eq=False)
class Trained:
    """What `train` returns: the checkpoint with the least regret on training days."""

    model: PPO
    policy: Pretrained
    """The same policy, in numpy."""
    curve: pd.DataFrame
    """By `steps`: mean `profit` and `regret` in currency on training days, and `seconds`. Under
    `limits="observe"` it also has a day's mean `cost`."""
    best: dict[str, float] = field(default_factory=dict)
    """The curve's row for this checkpoint."""


def train(
    env: Any,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    tensorboard: bool = False,
    command: str | None = None,
) -> Trained:
    """Train PPO on the training days. On one machine, a seed always gives the same policy.

    Args:
        env: Any plmp-gym environment, which says what to train on; wrappers are not used. The
            agents of a parallel environment learn one shared policy.
        seed: Of the weights, the episodes and the exploration.
        settings: Changes to `training/settings.toml`, such as `{"steps": 2_000_000}`.
        out: A folder for `policy.npz`, `model.zip` and `curve.csv`. While training lasts it holds
            `checkpoint.npz`, from which the same call resumes. Another training's files are
            moved to `out/earlier`, with a warning.
        tensorboard: Whether to log the curve to `out/tensorboard` too.
        command: What the policy file records as its origin.
    """
    require("stable_baselines3", "train")
    import pandas as pd

    from training.checkpoint import names_no_method
    from training.learner import learn

    check_count("seed", seed, 0)
    if seed >= 2**31:
        raise PLMPError(f"seed must be below 2**31, not {seed}.")
    spec, folder = spec_of(env), None if out is None else Path(out)
    checkpoint = folder and folder / "checkpoint.npz"
    if checkpoint and names_no_method(checkpoint):
        settings = {"method": "plain", **(settings or {})}
    chosen = load_settings(spec, settings)
    origin = Origin(
        describe(spec), command or f"training.train(env, seed={seed}, settings={chosen.data()})"
    )
    if folder:
        check_writable(folder)
        make_room(folder, origin, trains=True, compares=False)
    with _tensorboard(folder, tensorboard) as log:
        model, rows = learn(spec, chosen, seed, checkpoint, log)
    days = spec.sampler("train").days.tolist()
    model.training_days = days  # type: ignore[attr-defined]
    network = Network(
        layers_of(model), chosen.activation, describe(spec), origin.command, tuple(days)
    )
    policy = Pretrained(spec, network)
    curve = pd.DataFrame(rows).set_index("steps")
    if folder and checkpoint:
        policy.save(folder / "policy.npz")
        with atomic_write(folder / "model.zip") as file:
            model.save(file)  # type: ignore[arg-type]
        write_csv(curve, folder / "curve.csv")
        checkpoint.unlink()
    return Trained(model, policy, curve, best_row(rows, spec, chosen))


@contextmanager
def _tensorboard(folder: Path | None, wanted: bool) -> Iterator[Callable[[dict[str, float]], None]]:
    if not wanted:
        yield lambda row: None
        return
    if folder is None:
        raise PLMPError("TensorBoard needs a folder to log to. Give `out`.")
    require("tensorboard", "tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    def log(row: dict[str, float]) -> None:
        for name in row.keys() - {"steps", "seconds"}:
            writer.add_scalar(name, row[name], row["steps"])

    with SummaryWriter(str(folder / "tensorboard")) as writer:
        yield log
