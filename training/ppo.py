"""`train`: from an environment to a trained policy and its files."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines.pretrained import Pretrained
from baselines.weights.policy_file import describe
from plmp_gym.checks import check_count
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError, require
from plmp_gym.files import PathLike, atomic_write, locked
from plmp_gym.spreadsheet import write_csv
from training import folders
from training.folders import Origin, make_room_for_policy
from training.settings import load_settings

if TYPE_CHECKING:
    import pandas as pd
    from stable_baselines3 import PPO
    from torch.utils.tensorboard import SummaryWriter


@dataclass(frozen=True, eq=False)
class Trained:
    """What `train` returns: the checkpoint with the least regret on training days.

    Attributes:
        model: Stable-Baselines3's PPO with an `MlpPolicy`. Its `training_days` lists the days
            that it learned on, also after it is saved and loaded.
        policy: The same policy, in numpy.
        curve: By `steps`: mean `profit` and `regret` in currency per training day, and `seconds`.
            Under `limits="observe"` it also has a day's mean `cost`.
        best: The curve's row for this checkpoint.

    Examples:
        >>> import gymnasium as gym
        >>> from training import train
        >>> trained = train(gym.make("PLMP-ESS-v0"), settings={"steps": 192, "num_envs": 8})
        >>> list(trained.curve.columns)
        ['profit', 'regret', 'seconds']
    """

    model: PPO
    policy: Pretrained
    curve: pd.DataFrame
    best: dict[str, float]


def train(
    env: object,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    tensorboard: bool = False,
    command: str | None = None,
    split: Split | None = None,
) -> Trained:
    """Train PPO on the training days. On one machine, a seed always gives the same policy.

    Args:
        env: Any plmp-gym environment, which says what to train on; wrappers are not used. The
            agents of a parallel environment learn one shared policy, and a site's devices one
            network. Long episodes are learned in weeks.
        seed: Of the weights, the episodes and the exploration.
        settings: Changes to `training/settings.toml`, such as `{"steps": 2_000_000}`.
        out: A folder for `policy.npz`, `model.zip` and `curve.csv`. While training lasts it holds
            `checkpoint.npz`, from which the same call resumes, and a second training there is
            refused. An earlier training's files are moved to `out/earlier`, with a warning.
        tensorboard: Whether to log the curve to `out/tensorboard` too.
        command: What the policy file records as its origin.
        split: The days to learn on: "train", "test", "all" or a list. By default the list that
            `env` was given as its `split`, and else the training days, whichever `env` draws.

    Returns:
        The best checkpoint's model and policy, and the learning curve.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("PLMP-ESS-v0")
        >>> trained = train(env, seed=1, settings={"steps": 192, "num_envs": 8})
        >>> action, _ = trained.policy.predict(env.reset(seed=0)[0])
        >>> env.action_space.contains(action)
        True
    """
    require("stable_baselines3", "train")
    import pandas as pd

    from training.checkpoint import best_row
    from training.learner import Learner, repeatable

    check_seed(seed)
    spec = spec_of(env)
    folder = None if out is None else Path(out)
    if tensorboard and folder is None:
        raise PLMPError("TensorBoard needs a folder to log to. Give `out`.")
    if tensorboard:
        require("tensorboard", "tensorboard")
    checkpoint = None if folder is None else folder / folders.CHECKPOINT
    chosen = load_settings(spec, settings)
    split = _own_days(env) if split is None else split
    days = spec.case.split_days(split).tolist()
    if not command:
        is_usual = isinstance(split, str) and split == "train"
        on_days = "" if is_usual else f", split={days}"
        command = f"training.train(env, seed={seed}, settings={chosen.data()}{on_days})"
    origin = Origin(describe(spec), command)

    refusal = f"Another training is writing to {folder}. Wait for it, or choose another folder."
    with locked(folder, "training", refusal=refusal) if folder else nullcontext(), repeatable():
        learner = Learner(spec, chosen, seed, split)
        if checkpoint and checkpoint.exists():
            learner.checkpoint.restore(checkpoint, learner.model.policy)
        with _new_log(folder, origin) if folder and tensorboard else nullcontext() as log:
            learner.learn(checkpoint, log)
        rows = learner.checkpoint.curve
        model = learner.finished_model()
        model.training_days = days  # type: ignore[attr-defined]
        model.num_timesteps = int(rows[-1]["steps"])
        network = replace(
            learner.network(),
            command=command,
            training_days=tuple(days),
            training_steps=model.num_timesteps,
            method=chosen.method,
        )
        curve = pd.DataFrame(rows).set_index("steps")
        trained = Trained(model, Pretrained(spec, network), curve, best_row(rows, spec, chosen))
        if folder:
            _save(trained, folder, origin)
    return trained


def check_seed(seed: int) -> int:
    check_count("seed", seed, 0)
    if seed >= 2**31:
        raise PLMPError(f"seed must be below 2**31, not {seed}.")
    return int(seed)


def common_days(learning: EnvironmentSpec, playing: EnvironmentSpec) -> dict[str, int]:
    """The option, if any, that lets a policy learn in one and play in the other.

    The default `days` follows the split, and a single day's observation lacks `time_left`.
    """
    return {"days": 1} if (learning.options.days > 1) != (playing.options.days > 1) else {}


def _own_days(env: object) -> Split:
    sampler = getattr(getattr(env, "unwrapped", env), "_sampler", None)
    split = getattr(sampler, "split", "train")
    return "train" if isinstance(split, str) else split


def _save(trained: Trained, folder: Path, origin: Origin) -> None:
    """Earlier files make room only now, so a training that fails leaves them in place."""
    with locked(folder):
        make_room_for_policy(folder, origin)
        trained.policy.save(folder / folders.POLICY)
        with atomic_write(folder / folders.MODEL) as file:
            trained.model.save(file)  # type: ignore[arg-type]
        write_csv(trained.curve, folder / folders.CURVE)
        (folder / folders.CHECKPOINT).unlink()


def _new_log(folder: Path, origin: Origin) -> SummaryWriter:
    from torch.utils.tensorboard import SummaryWriter

    with locked(folder):
        make_room_for_policy(folder, origin)  # The new log must not join an earlier one.
    return SummaryWriter(str(folder / folders.LOG))
