"""Training PPO, and sweeps. The names in `__all__` are public; most need the `train` extra."""

from typing import TYPE_CHECKING, Any

from plmp_gym.errors import require as _require
from plmp_gym.name_clash import admit as _admit
from training.exporting import export
from training.ppo import Trained, train
from training.sweeping import Sweep, sweep

if TYPE_CHECKING:
    from training.adapter import SB3VecEnv

__all__ = ["SB3VecEnv", "Sweep", "Trained", "export", "sweep", "train"]


def __getattr__(name: str) -> Any:
    """Import the adapter on first use, since it brings torch with it."""
    if name != "SB3VecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _require("stable_baselines3", "train")
    from training.adapter import SB3VecEnv

    return SB3VecEnv


_admit(__name__, __path__)
