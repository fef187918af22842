"""`Wrapped`: a policy with the wrappers that it was trained under, and how those are rebuilt.

Statistics and frame stacks are applied to whole batches. Any other wrapper needs a real environment
for each episode.
"""

import os
import pickle
from collections import deque
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import KW_ONLY, dataclass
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
from plmp_gym.envs.single import DiscreteStorageEnv, StorageEnv
from plmp_gym.envs.spec import EnvironmentSpec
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


class Pipeline:
    """What lies between the environment and a policy: wrappers, then statistics and frames.

    Attributes:
        has_normaliser: Whether one was given, even one of rewards alone, which has no `statistics`.
    """

    def __init__(self, wrapped: Wrapped) -> None:
        self.wrappers: list[Callable[[Any], Any]] = []
        self.statistics: Statistics | None = None
        self.has_normaliser = False
        self.frames = 1
        given = wrapped.wrappers
        if is_environment(given):
            for layer in reversed(list(layers(given))):
                self._adopt(layer)
        elif given is not None:
            self.wrappers = list(given) if isinstance(given, list | tuple) else [given]
        if not all(map(callable, self.wrappers)):
            raise PLMPError(
                f"wrappers is {given!r}. Give the wrapped environment, or a function to wrap one."
            )
        if wrapped.normalize is not None:
            self.normalise_with(wrapped.normalize)
        if wrapped.frame_stack > 1:
            self.frames = wrapped.frame_stack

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
                f"What {type(layer).__name__} does to observations or actions cannot be copied. "
                "Give a function that wraps a bare environment likewise, or `normalize` alone."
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
        stacked = space
        if self.frames > 1:  # This is how VecFrameStack orders its bounds.
            low = np.repeat(space.low, self.frames, axis=-1)
            high = np.repeat(space.high, self.frames, axis=-1)
            stacked = Box(low, high, dtype=space.dtype)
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


class WrappedCopies:
    """One wrapped copy of a single or a parallel environment for each episode.

    Observations and actions are batches, episode by episode and agent by agent.

    Attributes:
        spaces: Those of the wrapped environment.
        alters_observations: Whether the bare observation may no longer be part of the wrapped one.
        scales_reward: Whether it normalises the reward.
        rewards: [episode] The sum of those that the wrappers have given since `begin`.
    """

    def __init__(self, spec: EnvironmentSpec, pipeline: Pipeline, *, parallel: bool) -> None:
        from plmp_gym.envs.parallel import FleetEnv

        single = DiscreteStorageEnv if spec.discrete else StorageEnv
        self._bare = FleetEnv(spec, "all") if parallel else single._of(spec)
        self._pipeline = pipeline
        self._agents = spec.agents if parallel else None
        wrappers = list(layers(pipeline.wrap(copy(self._bare))))
        self.spaces: Spaces = spaces_of(wrappers[0])
        self.alters_observations = any(
            is_foreign(each) or (changes_inputs(each) and not isinstance(each, _KEEP_ENTRIES))
            for each in wrappers
        )
        self.scales_reward = any(isinstance(w, gym.wrappers.NormalizeReward) for w in wrappers)
        self._copies: list[tuple[Any, Any]] = []
        """Each bare and wrapped."""

    def begin(self, episodes: Episodes) -> None:
        while len(self._copies) < len(episodes):
            bare = copy(self._bare)
            self._copies.append((bare, self._pipeline.wrap(bare)))
        bare_envs, self._envs = zip(*self._copies[: len(episodes)], strict=True)
        self._observations = [
            env.reset(options=episodes.reset_options(i))[0] for i, env in enumerate(self._envs)
        ]
        self._simulators = [bare._simulator for bare in bare_envs]
        for simulator in self._simulators:
            simulator.history = deque(simulator.history)  # A fleet's would forget its steps.
        self.rewards = np.zeros(len(episodes))

    def power_mw(self, step: int, act: Callable[..., Any]) -> FloatArray:
        """[episode, device] As applied at this step, where `act` takes observations and masks."""
        # A wrapper may take several steps for one action, so the copies need not be in step.
        while any(each.step <= step for each in self._simulators):
            actions = self._by_copy(act(self._batch(), self._masks))
            for i, simulator in enumerate(self._simulators):
                if not simulator.over:
                    self._step(i, actions[i])
        return np.array([np.ravel(each.history[step][1]) for each in self._simulators])

    def _step(self, i: int, action: Any) -> None:
        before = self._simulators[i].step
        self._observations[i], reward, *_ = self._envs[i].step(action)
        self.rewards[i] += np.sum(list(reward.values()) if self._agents else reward)
        if self._simulators[i].step == before:
            raise PLMPError("Its wrappers took an action and did not step the environment.")

    def _masks(self) -> BoolArray | None:
        """[batch, action]"""
        if self._agents or not self._envs[0].has_wrapper_attr("action_masks"):
            return None
        return np.array([env.get_wrapper_attr("action_masks")() for env in self._envs])

    def _batch(self) -> Any:
        rows = self._observations
        if self._agents:
            rows = [by_agent[agent] for by_agent in rows for agent in self._agents]
        if isinstance(self.spaces[0], gym.spaces.Dict):
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}
        return np.array(rows)

    def _by_copy(self, answer: Any) -> list[Any]:
        copies = len(self._envs)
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
