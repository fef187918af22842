"""`Wrapped`: a policy together with the wrappers that it was trained under."""

import os
import pickle
from collections.abc import Callable
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from baselines.wrappers import changes_inputs, is_foreign, layers
from plmp_gym.arrays import Array
from plmp_gym.checks import check_count
from plmp_gym.errors import PLMPError


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A policy to be scored on the inputs that it was trained on. `compare` takes it.

    Attributes:
        policy: An SB3 model, an object with `predict`, or a function.
        wrappers: The wrapped environment that it was trained in, single or SB3's, whose wrappers
            and statistics are copied. Or a function that wraps a bare environment, or a list of
            such functions, the innermost first. In `compare_fleet` they get a parallel one.
        normalize: The statistics of its observations: a `VecNormalize`, a `NormalizeObservation`
            or its `obs_rms`, or the path of one saved. That is a pickle: trust it like code.
        frame_stack: The `n_stack` of its `VecFrameStack`.

    With none of the three, the policy is played on the bare environment, whatever it shows.
    """

    policy: Any
    wrappers: Any = None
    _: KW_ONLY
    normalize: Any = None
    frame_stack: int = 1

    def __post_init__(self) -> None:
        check_count("frame_stack", self.frame_stack)


@dataclass(frozen=True)
class Statistics:
    mean: Array
    scale: Array
    bound: float

    @classmethod
    def of(cls, source: Any) -> "Statistics | None":
        """None for a `VecNormalize` of rewards alone."""
        source = _unpickle(source) if isinstance(source, str | os.PathLike) else source
        given = getattr(source, "__dict__", {})
        if not given.get("norm_obs", True):
            return None
        moments = given.get("obs_rms", source)
        if not isinstance(getattr(moments, "var", None), np.ndarray):
            raise PLMPError(
                f"A {type(source).__name__} holds no statistics of observations. Give a "
                "VecNormalize, a NormalizeObservation or its obs_rms."
            )
        scale = np.sqrt(moments.var + given.get("epsilon", 1e-8))
        return cls(moments.mean.copy(), scale, given.get("clip_obs", np.inf))

    def apply(self, batch: Array) -> Array:
        return ((batch - self.mean) / self.scale).clip(-self.bound, self.bound).astype(np.float32)


@dataclass
class Pipeline:
    """What lies between the environment and a policy: wrappers, then statistics and frames."""

    wrappers: list[Callable[[Any], Any]] = field(default_factory=list)
    statistics: Statistics | None = None
    frames: int = 1
    has_normaliser: bool = False
    """Whether one was given, even one of rewards alone."""

    @classmethod
    def of(cls, wrapped: Wrapped) -> "Pipeline":
        pipeline, given = cls(), wrapped.wrappers
        if hasattr(given, "step") and not isinstance(given, type):
            for layer in reversed(list(layers(given))[:-1]):
                pipeline._adopt(layer)
        elif given is not None:
            pipeline.wrappers = list(given) if isinstance(given, list | tuple) else [given]
        if not all(map(callable, pipeline.wrappers)):
            raise PLMPError(
                f"wrappers is {given!r}. Give the wrapped environment, or a function to wrap one."
            )
        if wrapped.normalize is not None:
            pipeline.statistics, pipeline.has_normaliser = Statistics.of(wrapped.normalize), True
        if wrapped.frame_stack > 1:
            pipeline.frames = wrapped.frame_stack
        return pipeline

    def _adopt(self, layer: Any) -> None:
        if isinstance(layer, gym.Wrapper):
            if changes_inputs(layer) or is_foreign(layer) or "action_masks" in vars(layer):
                self.wrappers.append(partial(_transplant, layer))
        elif vars(layer).keys() & {"obs_rms", "norm_obs"} and self.statistics is None:
            self.statistics, self.has_normaliser = Statistics.of(layer), True
        elif "stacked_obs" in vars(layer):
            self.frames *= layer.stacked_obs.n_stack
        elif changes_inputs(layer) or is_foreign(layer):
            raise PLMPError(
                f"{type(layer).__name__} cannot be copied, as it wraps no single environment. "
                "Give a function that puts its like around a bare one, or `normalize` alone."
            )

    def wrap(self, env: Any) -> Any:
        """The environment inside the wrappers, whose statistics no longer change."""
        for wrapper in self.wrappers:
            env = wrapper(env)
        for layer in layers(env):
            if isinstance(layer, gym.wrappers.NormalizeObservation):
                check_learned(layer.obs_rms.mean)
                layer.update_running_mean = False
        return env

    def shown_space(self, space: Any) -> Any:
        """What the policy sees of observations from this space, once the wrappers are passed."""
        if self.frames > 1:  # This is how VecFrameStack orders its bounds.
            low, high = (np.repeat(side, self.frames, -1) for side in (space.low, space.high))
            stacked = Box(low, high, dtype=space.dtype)
        else:
            stacked = space
        if self.statistics and self.statistics.mean.shape not in (space.shape, stacked.shape):
            raise PLMPError(
                f"Its statistics are shaped {self.statistics.mean.shape}, and the observations "
                f"{space.shape}. Give those that were saved with it, and its frame_stack."
            )
        return stacked

    def show(self, batch: Any, frames: list[Array]) -> Any:
        """[batch, ...] `frames` holds the episode's earlier ones, and starts empty."""
        statistics = self.statistics
        # The statistics' shape tells whether they were taken before or after the stacking.
        if statistics and statistics.mean.shape == batch.shape[1:]:
            batch, statistics = statistics.apply(batch), None
        if self.frames > 1:
            frames[:] = [*(frames[1:] or [np.zeros_like(batch)] * (self.frames - 1)), batch]
            batch = np.concatenate(frames, axis=-1)
        return statistics.apply(batch) if statistics else batch


def _transplant(wrapper: Any, env: Any) -> Any:
    """A copy of the wrapper, with all that it has learned, around another environment."""
    # The spec holds the arguments, a whole market among them.
    shared = {id(each): each for each in (wrapper.observation_space, wrapper._cached_spec)}
    return deepcopy(wrapper, shared | {id(wrapper.env): env, id(wrapper.unwrapped): env.unwrapped})


def check_learned(mean: Array) -> None:
    if not mean.any():
        raise PLMPError(
            "The statistics that would normalise its observations are new, and have seen none. "
            "Pass those from its training, as in Wrapped(model, normalize=...)."
        )


def _unpickle(path: str | os.PathLike[str]) -> Any:
    try:
        return pickle.loads(Path(path).read_bytes())
    except Exception as error:  # A pickle can fail in any way.
        raise PLMPError(
            f"{path} does not open as saved statistics ({type(error).__name__}: {error}). Give "
            "the file that VecNormalize.save wrote, such as the RL Zoo's vecnormalize.pkl."
        ) from error
