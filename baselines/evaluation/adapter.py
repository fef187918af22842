"""The policy adapter: a policy of any make, checked against an environment and run in it."""

import inspect
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box, Discrete

from baselines import wrappers
from baselines.evaluation.rollout import Rollout, parts_by_day, replay, roll_out
from baselines.evaluation.wrapped import (
    Pipeline,
    Wrapped,
    WrappedCopies,
    check_learned,
)
from baselines.planner import DayAwarePolicy
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.weights.policy_file import Network
from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.options import BATTERY_OPTIONS
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.single import DiscreteStorageEnv, StorageEnv
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike

TAILORED_PPO = "tailored PPO"
_COPIES_AT_ONCE = 256
_KEYWORDS = ("deterministic", "state", "episode_start", "action_masks")
_CURE = (
    "Play it with the options that it was trained with, and pass its wrappers: "
    "baselines.Wrapped(model, wrappers=FUNCTION or WRAPPED_ENV, normalize='vecnormalize.pkl', "
    "frame_stack=N), or on the command line --wrapper, --normalize and --frame-stack."
)


class Model(Protocol):
    """An object that acts as Stable-Baselines3's models do."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike = Model | Callable[..., Any] | Wrapped | PathLike
"""A model, a function of the observation, the path of a policy file, or one of these `Wrapped`."""


class PolicyAdapter:
    """One policy that all of an environment's agents follow.

    It gets whole batches. If it has `batched = False`, or cannot answer the first, it gets one
    observation at a time, episode after episode, so that a memory of its own stays in step.

    Attributes:
        owner: The object behind the policy, which has its spaces and its memory.
        wrapped: The policy as it was given, if that was with its wrappers.
        is_discrete: Whether its actions are discharge, hold and charge.
    """

    def __init__(
        self, name: str, policy: PolicyLike, spec: EnvironmentSpec, *, parallel: bool = False
    ) -> None:
        """`parallel` says whether its wrappers take a parallel environment or a single one."""
        self.name = name
        self.wrapped = policy if isinstance(policy, Wrapped) else None
        self._spec = spec
        self._has_answered = False
        try:
            bare = self.wrapped.policy if self.wrapped else policy
            self._call = _PolicyCall(_opened(bare, spec))
            self.owner = self._call.owner
            _, action_space = wrappers.spaces_of(self.owner)
            self.is_discrete = spec.discrete
            if action_space is not None:
                self.is_discrete = action_space == Discrete(3)
            self._pipeline = Pipeline.of(self.wrapped) if self.wrapped else Pipeline()
            self._copies = self._wrapped_copies(parallel) if self._pipeline.wrappers else None
            self._check_fit()
        except Exception as error:
            raise PLMPError(f"Policy {name!r} does not fit: {_describe(error)}") from error

    def roll_out(self, episodes: Episodes) -> Rollout:
        """The first call also finds out how the policy wants to be called."""
        if self._has_answered:
            return self._roll_out_in_parts(episodes)
        faults: dict[bool, list[PLMPError]] = {}
        for _ in self._call.conventions(may_unbatch=len(self._spec) == 1):
            try:
                return self._roll_out_in_parts(episodes)
            except PLMPError as error:
                if self._has_answered:
                    raise
                faults.setdefault(self._call.batched, []).append(error)
        fault, *given_batch = (_most_telling(errors) for errors in reversed(faults.values()))
        more = "".join(f" Given a batch: {_describe(each.__cause__)}" for each in given_batch)
        raise PLMPError(f"{fault}{more}") from fault.__cause__

    @property
    def label(self) -> str | None:
        """What people read in place of its name: the row `ppo` is seldom the textbook method."""
        is_tailored = isinstance(self.owner, Pretrained) and self.owner.method == "tailored"
        return TAILORED_PPO if is_tailored and self.name == "ppo" else None

    @property
    def training_steps(self) -> int | None:
        """The environment steps that it learned from, if it says."""
        for name in "training_steps", "num_timesteps":
            steps = getattr(self.owner, name, None)
            if isinstance(steps, int | np.integer):
                return int(steps)
        return None

    @property
    def training_env(self) -> object | None:
        """The environment that it was trained in, if the model or its `Wrapped` still holds it."""
        attached = wrappers.attached_env(self.owner)
        if self.wrapped and wrappers.is_environment(self.wrapped.wrappers):
            return self.wrapped.wrappers
        return attached

    @property
    def drops_state(self) -> bool:
        """Whether it has returned a state that it does not take back."""
        return self._call.drops_state

    @property
    def changes_reward(self) -> bool:
        """Whether its wrappers have been seen to change a day's reward."""
        return self._copies is not None and self._copies.changes_reward

    def _wrapped_copies(self, parallel: bool) -> WrappedCopies:
        spec = self._spec.changed(self.is_discrete)
        if parallel:
            from plmp_gym.envs.parallel import FleetEnv

            return WrappedCopies(FleetEnv(spec, "all"), self._pipeline.wrap)
        kind = DiscreteStorageEnv if spec.discrete else StorageEnv
        bare = kind(spec.market, spec.buses[0], split="all", **_arguments(spec))
        return WrappedCopies(bare, self._pipeline.wrap)

    def _check_fit(self) -> None:
        """Apply an attached `VecNormalize`, and refuse inputs that it was not trained on."""
        model = self.owner
        pipeline = self._pipeline
        if isinstance(model, Policy):
            model._check_fit(self._spec)
        if self.wrapped and self.wrapped.is_bare:
            return
        attached = getattr(model, "get_vec_normalize_env", lambda: None)()
        if attached is not None and not pipeline.has_normaliser:
            pipeline.normalise_with(attached)
        names = [
            type(layer).__name__
            for layer in wrappers.layers(wrappers.attached_env(model))
            if layer is not attached and wrappers.changes_inputs(layer)
        ]
        if names and self.wrapped is None:
            raise PLMPError(f"It was trained under {' and '.join(names)}. {_CURE}")
        self._check_spaces()
        self._check_statistics()

    def _check_spaces(self) -> None:
        own = wrappers.spaces_of(self.owner)
        bare = wrappers.bare_spaces(self._spec.changed(self.is_discrete))
        observations, actions = self._copies.spaces if self._copies else bare
        is_unbounded = isinstance(own[0], Box) and np.isinf(own[0].high).all()
        if self._pipeline.statistics and is_unbounded:
            observations = Box(-np.inf, np.inf, observations.shape)  # As in NormalizeObservation.
        if fault := wrappers.misfit(own, (self._pipeline.shown_space(observations), actions)):
            raise PLMPError(f"Its spaces differ: {fault}. {_CURE}")

    def _check_statistics(self) -> None:
        statistics = self._pipeline.statistics
        was_normalised = wrappers.was_normalised(self.owner, self._spec)
        if self._copies and self._copies.alters_observations:
            was_normalised = None
            if wrappers.lost_vec_normalize(self.owner) and not self._pipeline.has_normaliser:
                raise PLMPError(f"It shows that it was trained under VecNormalize. {_CURE}")
        if was_normalised and statistics is None:
            raise PLMPError(f"It shows that it was trained on normalised observations. {_CURE}")
        if was_normalised is False and statistics:
            raise PLMPError("It shows that it was trained on bare observations. Drop `normalize`.")
        if statistics and self.training_steps != 0:
            check_learned(statistics.mean)

    def _roll_out_in_parts(self, episodes: Episodes) -> Rollout:
        parts = parts_by_day(episodes) if isinstance(self.owner, DayAwarePolicy) else []
        if len(parts) < 2:
            return self._roll_out_in_batches(episodes)
        rollout = Rollout.join([self._roll_out_in_batches(episodes[part]) for part in parts])
        return rollout.select(np.argsort(np.concatenate(parts)))

    def _roll_out_in_batches(self, episodes: Episodes) -> Rollout:
        size = len(episodes)
        if not self._call.batched:
            if len(self._spec) > 1:
                raise PLMPError(f"Policy {self.name!r} must take batches to serve a fleet.")
            size = 1
        elif self._copies:
            size = min(size, _COPIES_AT_ONCE)
        if size == self._spec.layout.features * self._pipeline.frames:
            size -= 2  # In a square batch, one row would pass for one answer per row.
        run = self._run_in_copies if self._copies else self._run_in_simulator
        try:
            return Rollout.join([run(part) for part in episodes.parts(size)])
        except Exception as error:
            raise PLMPError(f"Policy {self.name!r} failed: {_describe(error)}") from error

    def _run_in_simulator(self, episodes: Episodes) -> Rollout:
        frames: list[Array] = []
        self._call.begin(episodes.day.repeat(len(self._spec)))

        def choose(simulator: Simulator) -> FloatArray:
            observations = simulator.observe().reshape(simulator.rows.size, -1)
            batch = self._pipeline.show(observations, frames)
            answer = self._call.actions(batch, lambda: self._masks(simulator))
            shares = to_shares(answer, len(batch), self.is_discrete)
            if np.asarray(answer).dtype.kind != "f" and (shares == 2).any():
                raise PLMPError("It chose the integer 2. For discrete actions, pass discrete=True.")
            self._has_answered = True
            return shares.reshape(simulator.rows.shape)

        return roll_out(self._spec, episodes, choose)

    def _run_in_copies(self, episodes: Episodes) -> Rollout:
        copies = self._copies
        assert copies is not None
        frames: list[Array] = []
        self._call.begin(episodes.day.repeat(len(self._spec)))

        def choose(observations: Any) -> Any:
            return self._call.actions(self._pipeline.show(observations, frames), copies.masks)

        power_mw = copies.power_mw(episodes, choose)
        self._has_answered = True
        return replay(self._spec, episodes, power_mw / self._spec.power_mw)

    def _masks(self, simulator: Simulator) -> BoolArray | None:
        return simulator.action_masks().reshape(-1, 3) if self.is_discrete else None


def adapt_all(
    policies: Mapping[str, PolicyLike] | None,
    spec: EnvironmentSpec,
    *,
    reserved: Sequence[str],
    parallel: bool = False,
) -> dict[str, PolicyAdapter]:
    """A user's policies, by name."""
    if policies is None:
        return {}
    if not isinstance(policies, Mapping):
        raise PLMPError('Give the policies by name, as in {"mine": model}.')
    for name in policies:
        if not isinstance(name, str) or name in reserved:
            raise PLMPError(f"A policy cannot be named {name!r}. Give it another name, as text.")
    return {
        name: PolicyAdapter(name, policy, spec, parallel=parallel)
        for name, policy in policies.items()
    }


class _PolicyCall:
    """Calls a model, a bound `predict` or a function, with those of SB3's keywords that it takes.

    Attributes:
        owner: The object behind it.
        batched: Whether it gets whole batches, or one observation at a time.
        drops_state: Whether it has returned a state that it does not take back.
    """

    def __init__(self, policy: Any) -> None:
        self._function = getattr(policy, "predict", policy)
        if not callable(self._function) or inspect.isclass(policy):
            raise PLMPError(
                f"It is {policy!r}. Give an SB3 model, an object with `predict`, a function of the "
                "observation, or the path of a policy's .npz file."
            )
        method = policy.func if isinstance(policy, partial) else policy
        is_predict = getattr(method, "__name__", "") == "predict"
        self.owner = getattr(method, "__self__", policy) if is_predict else policy
        self.batched = getattr(policy, "batched", getattr(self.owner, "batched", True))
        self.drops_state = False
        self._keyword_choices = _keyword_choices(self._function)
        self._keywords = self._keyword_choices[0]

    def conventions(self, *, may_unbatch: bool) -> Iterator[None]:
        """Take up each way of calling it in turn, undoing what the last did to its attributes."""
        attributes = getattr(self.owner, "__dict__", {})
        containers = list | dict | set | deque | np.ndarray
        memory = dict(attributes)
        for batched in [True, False] if self.batched and may_unbatch else [self.batched]:
            for keywords in self._keyword_choices:
                self.batched = batched
                self._keywords = keywords
                untouched = {k: copy(v) for k, v in memory.items() if isinstance(v, containers)}
                yield
                memory |= untouched
                if isinstance(attributes, dict):
                    attributes.clear()
                    attributes.update(memory)

    def begin(self, days: IntArray) -> None:
        self._state: object = None
        self._starting = np.ones(len(days), bool)
        if hasattr(self.owner, "begin_episodes"):
            self.owner.begin_episodes(days)

    def actions(self, batch: Any, masks: Callable[[], BoolArray | None]) -> Any:
        """For a batch of observations, which is of one unless it is `batched`."""
        offered = {"deterministic": True, "state": self._state, "episode_start": self._starting}
        if "action_masks" in self._keywords and (allowed := masks()) is not None:
            offered["action_masks"] = allowed if self.batched else allowed[0]
        if not self.batched:
            batch = {k: v[0] for k, v in batch.items()} if isinstance(batch, dict) else batch[0]
        taken = {name: value for name, value in offered.items() if name in self._keywords}
        answer = self._function(batch, **taken)
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
            self.drops_state |= self._state is not None and "state" not in self._keywords
        self._starting = np.zeros_like(self._starting)
        return answer


def _keyword_choices(function: Callable[..., Any]) -> list[set[str]]:
    """The sets of keywords to try, the fullest first: what `**kwargs` passes on may take fewer."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [set()]
    free = set(_KEYWORDS) - set(getattr(function, "keywords", ()))
    free -= {first.name for first in parameters[:1]}
    # A default other than None binds something of the caller's own to that name.
    free -= {each.name for each in parameters if each.name == "state" and not _is_unset(each)}
    named = free & {each.name for each in parameters}
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        return [named]
    counts = range(len(_KEYWORDS), -1, -1)
    choices = [frozenset(named | (free & set(_KEYWORDS[:count]))) for count in counts]
    return [set(each) for each in dict.fromkeys(choices)]


def _is_unset(parameter: inspect.Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty


def _opened(policy: PolicyLike, spec: EnvironmentSpec) -> PolicyLike:
    if not isinstance(policy, str | os.PathLike):
        return policy
    discrete = Network.load(policy).environment["discrete"]
    return Pretrained(spec.changed(discrete), policy)


def _arguments(spec: EnvironmentSpec) -> dict[str, Any]:
    """The options that make its environment. A device takes none of the built-in battery's."""
    omitted = BATTERY_OPTIONS if spec.options.device is not None else ()
    return {name: value for name, value in vars(spec.options).items() if name not in omitted}


def _most_telling(faults: list[PLMPError]) -> PLMPError:
    """The first that is not about a keyword which was only tried."""
    return next((each for each in faults if "keyword argument" not in str(each)), faults[-1])


def _describe(error: BaseException | None) -> str:
    return str(error) if isinstance(error, PLMPError) else f"{type(error).__name__}: {error}."
