"""`Wrapped`: a policy with the wrappers that it was trained under, and how those are rebuilt.

Statistics and frame stacks are applied to whole batches. Any other wrapper needs a real environment
for each episode.
"""

import os
import pickle
import weakref
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from baselines.wrappers import Spaces, changes_inputs, is_environment, is_foreign, layers, spaces_of
from plmp_gym.arrays import Array, BoolArray, FloatArray
from plmp_gym.checks import check_count
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.errors import PLMPError

_KEEP_ENTRIES = (gym.ActionWrapper, gym.wrappers.FrameStackObservation)
"""Behind these, an observation still ends with the environment's own."""


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A policy to be scored on the inputs that it was trained on. `compare` takes it.

    With neither wrappers, statistics nor frames, the policy runs on the bare environment, whatever
    it shows of its training.

    Args:
        policy: An SB3 model, an object with `predict`, or a function.
        wrappers: The wrapped environment that it was trained in, single or SB3's, whose wrappers
            and statistics are copied. Or a function that wraps a bare environment, or a list of
            such functions, the innermost first. In `compare_fleet` they get a parallel one.
        normalize: The statistics of its observations: a `VecNormalize`, a `NormalizeObservation`
            or its `obs_rms`, or the path of one saved. That is a pickle: trust it like code.
        frame_stack: The `n_stack` of its `VecFrameStack`.

    Returns:
        A policy for `compare`, `compare_fleet`, `benchmark` or `diagnose`.

    Examples:
        >>> from gymnasium.wrappers import RescaleAction
        >>> from baselines import compare
        >>> def hold(observation):  # Halfway between 0 and 1.
        ...     return [0.5]
        >>> policy = Wrapped(hold, lambda env: RescaleAction(env, 0, 1))
        >>> compare({"mine": policy}, episodes=2, baselines=[]).profit["mine"].any()
        np.False_
    """

    policy: Any
    wrappers: Any = None
    _: KW_ONLY
    normalize: Any = None
    frame_stack: int = 1

    def __post_init__(self) -> None:
        check_count("frame_stack", self.frame_stack)

    @property
    def is_bare(self) -> bool:
        """Whether nothing stands between the environment and the policy."""
        return self.wrappers is None and self.normalize is None and self.frame_stack == 1


@dataclass(frozen=True)
class Statistics:
    """Frozen statistics that normalise observations."""

    mean: FloatArray
    scale: FloatArray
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
        normalised = (batch - self.mean) / self.scale
        return normalised.clip(-self.bound, self.bound).astype(np.float32)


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
        pipeline = cls()
        given = wrapped.wrappers
        if is_environment(given):
            for layer in reversed(list(layers(given))[:-1]):
                pipeline._adopt(layer)
        elif given is not None:
            pipeline.wrappers = list(given) if isinstance(given, list | tuple) else [given]
        if not all(map(callable, pipeline.wrappers)):
            raise PLMPError(
                f"wrappers is {given!r}. Give the wrapped environment, or a function to wrap one."
            )
        if wrapped.normalize is not None:
            pipeline.normalise_with(wrapped.normalize)
        if wrapped.frame_stack > 1:
            pipeline.frames = wrapped.frame_stack
        return pipeline

    def normalise_with(self, source: Any) -> None:
        self.statistics = Statistics.of(source)
        self.has_normaliser = True

    def _adopt(self, layer: Any) -> None:
        """Take over one wrapper of the environment that the policy was trained in."""
        if isinstance(layer, gym.Wrapper):
            if changes_inputs(layer) or is_foreign(layer) or "action_masks" in vars(layer):
                self.wrappers.append(partial(_transplant, layer))
        elif vars(layer).keys() & {"obs_rms", "norm_obs"} and self.statistics is None:
            self.normalise_with(layer)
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
            low = np.repeat(space.low, self.frames, axis=-1)
            high = np.repeat(space.high, self.frames, axis=-1)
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
            batch = statistics.apply(batch)
            statistics = None
        if self.frames > 1:
            earlier = frames[1:] or [np.zeros_like(batch)] * (self.frames - 1)
            frames[:] = [*earlier, batch]
            batch = np.concatenate(frames, axis=-1)
        return statistics.apply(batch) if statistics else batch


class _Copy:
    """A wrapped copy of an environment, with a log of what the bare one did in this episode."""

    def __init__(self, bare: Any, wrap: Callable[[Any], Any]) -> None:
        self.power_mw: list[FloatArray] = []
        """[step][device]"""
        self.added_reward = 0.0
        """What the wrappers have added to the bare environment's rewards."""
        inner = copy(bare)
        self._bare_step = inner.step
        self._is_parallel = hasattr(bare, "possible_agents")
        # A cycle would keep each copy's episode in memory.
        inner.step = partial(_Copy._logged_step, weakref.proxy(self))
        self.env = wrap(inner)

    def reset(self, options: dict[str, Any]) -> Any:
        self.power_mw = []
        self.added_reward = 0.0
        return self.env.reset(options=options)[0]

    def step(self, action: Any) -> Any:
        observation, reward, *_ = self.env.step(action)
        self.added_reward += self._total(reward)
        return observation

    def _logged_step(self, action: Any) -> Any:
        result = self._bare_step(action)
        _, reward, _, _, info = result
        infos = info.values() if self._is_parallel else [info]
        self.power_mw.append(np.ravel([each["power_mw"] for each in infos]))
        self.added_reward -= self._total(reward)
        return result

    def _total(self, reward: Any) -> float:
        return float(np.sum(list(reward.values()) if self._is_parallel else reward))


class WrappedCopies:
    """One wrapped copy of a single or a parallel environment for each episode.

    Observations and actions are batches, episode by episode and agent by agent.

    Attributes:
        spaces: Those of the wrapped environment.
        alters_observations: Whether the bare observation may no longer be part of the wrapped one.
        changes_reward: Whether the wrappers have changed a day's reward, beyond normalising it.
    """

    def __init__(self, bare: Any, wrap: Callable[[Any], Any]) -> None:
        self._new_copy = partial(_Copy, bare, wrap)
        self._agents: list[str] | None = getattr(bare, "possible_agents", None)
        self._copies = [self._new_copy()]
        self._running: list[_Copy] = []
        wrappers = list(layers(self._copies[0].env))
        self.spaces: Spaces = spaces_of(wrappers[0])
        self.alters_observations = any(
            is_foreign(each) or (changes_inputs(each) and not isinstance(each, _KEEP_ENTRIES))
            for each in wrappers
        )
        self.changes_reward = False
        self._scales_reward = any(isinstance(w, gym.wrappers.NormalizeReward) for w in wrappers)

    def power_mw(self, episodes: Episodes, choose: Callable[[Any], Any]) -> FloatArray:
        """[step, episode, device] As applied, when `choose` gives the actions for observations."""
        while len(self._copies) < len(episodes):
            self._copies.append(self._new_copy())
        self._running = running = self._copies[: len(episodes)]
        steps = episodes.length
        observations = [each.reset(episodes.reset_options(i)) for i, each in enumerate(running)]

        # A wrapper may take several steps for one action, so days need not end together.
        while ongoing := [i for i, each in enumerate(running) if len(each.power_mw) < steps]:
            actions = self._by_copy(choose(self._batch(observations)))
            steps_before = self._steps_taken()
            for i in ongoing:
                observations[i] = running[i].step(actions[i])
            if self._steps_taken() == steps_before:
                raise PLMPError("Its wrappers took an action and did not step the environment.")
        if not self._scales_reward:
            self.changes_reward |= any(abs(each.added_reward) > 1e-4 for each in running)
        return np.array([each.power_mw[:steps] for each in running]).swapaxes(0, 1)

    def masks(self) -> BoolArray | None:
        """[batch, action]"""
        if self._agents or not self._running[0].env.has_wrapper_attr("action_masks"):
            return None
        return np.array([each.env.get_wrapper_attr("action_masks")() for each in self._running])

    def _steps_taken(self) -> int:
        return sum(len(each.power_mw) for each in self._running)

    def _batch(self, by_copy: list[Any]) -> Any:
        rows = by_copy
        if self._agents:
            rows = [by_agent[agent] for by_agent in by_copy for agent in self._agents]
        if isinstance(self.spaces[0], gym.spaces.Dict):
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}
        return np.array(rows)

    def _by_copy(self, answer: Any) -> list[Any]:
        copies = len(self._running)
        agents = len(self._agents) if self._agents else 1
        shape = (copies * agents, *self.spaces[1].shape)
        if np.size(answer) != np.prod(shape):
            raise PLMPError(f"The actions have shape {np.shape(answer)}, and {shape} is needed.")
        actions = np.reshape(answer, shape)
        if not self._agents:
            return list(actions)
        return [dict(zip(self._agents, own, strict=True)) for own in np.split(actions, copies)]


def _transplant(wrapper: Any, env: Any) -> Any:
    """A copy of the wrapper, with all that it has learned, around another environment."""
    # The spec holds the arguments, a whole market among them.
    shared = {id(each): each for each in (wrapper.observation_space, wrapper._cached_spec)}
    return deepcopy(wrapper, shared | {id(wrapper.env): env, id(wrapper.unwrapped): env.unwrapped})


def check_learned(mean: FloatArray) -> None:
    """Refuse statistics that have seen no observation."""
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
