"""The policy adapter: a policy of any make, checked against an environment and run in it."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box, Discrete

from baselines import wrappers
from baselines.evaluation.calling import Answered, PolicyCall
from baselines.evaluation.wrapped import Pipeline, Wrapped, WrappedCopies, check_learned
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.rollout import Rollout, replay, roll_out
from baselines.weights.policy_file import Network
from plmp_gym.arrays import Array, BoolArray, FloatArray
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.single import DiscreteStorageEnv, StorageEnv
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike

TAILORED_PPO = "tailored PPO"
_COPIES_AT_ONCE = 256
_ELSEWHERE = (
    "If it was trained on a task or with other options, pass the task's id or its environment as "
    "`case`."
)
_CURE = (
    "If it was trained under wrappers, pass those: "
    "baselines.Wrapped(model, wrappers=FUNCTION or WRAPPED_ENV, normalize='vecnormalize.pkl', "
    "frame_stack=N), or on the command line --wrapper, --normalize and --frame-stack."
)


class Model(Protocol):
    """An object that acts as Stable-Baselines3's models do."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike = Model | Callable[..., Any] | Wrapped | PathLike
"""A model, a function of the observation, the path of a policy file, or one of these `Wrapped`."""
Advance = Callable[[int], None]


class PolicyAdapter:
    """One policy that all of an environment's agents follow.

    `calling` says how it is called.

    Attributes:
        owner: The object behind the policy, which has its spaces and its memory.
        wrapped: The policy as it was given, if that was with its wrappers.
        is_discrete: Whether its actions are discharge, hold and charge.
    """

    may_play_in_parts = True

    def __init__(
        self, name: str, policy: PolicyLike, spec: EnvironmentSpec, *, parallel: bool = False
    ) -> None:
        """`parallel` says whether its wrappers take a parallel environment or a single one."""
        self.name = name
        self.wrapped = policy if isinstance(policy, Wrapped) else None
        self._spec = spec
        try:
            bare = self.wrapped.policy if self.wrapped else policy
            self._call = PolicyCall(_opened(bare, spec))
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

    def roll_out(self, episodes: Episodes, advance: Advance = lambda _: None) -> Rollout:
        """`advance` gets the steps as they are played."""
        call = self._call
        if not call.is_in_doubt or len(self._spec) > 1:
            return self._roll_out(call, episodes, advance)
        # In a batch of one, an answer for one observation would pass for a batch's.
        several = episodes if len(episodes) > 1 else episodes[np.zeros(2, int)]
        try:
            if trial := call.on_a_copy():
                with suppress(Answered):
                    self._roll_out(trial, several[:2], lambda _: None)
                call.accept()
                several = episodes
            return select(self._roll_out(call, several, advance), slice(len(episodes)))
        except PLMPError as error:
            if not call.is_in_doubt:
                raise
            on_batch = _describe(error.__cause__)
        call.batched = call.is_in_doubt = False
        try:
            return self._roll_out(call, episodes, advance)
        except PLMPError as error:
            raise PLMPError(
                f"Policy {self.name!r} failed. Given a batch: {on_batch} Given one observation: "
                f"{_describe(error.__cause__)}"
            ) from error.__cause__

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
        return WrappedCopies(kind._of(spec), self._pipeline.wrap)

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
            cure = "" if wrappers.are_another_settings(own, bare) else f" {_CURE}"
            raise PLMPError(f"Its spaces differ: {fault}. {_ELSEWHERE}{cure}")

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

    def _roll_out(self, call: PolicyCall, episodes: Episodes, advance: Advance) -> Rollout:
        size = len(episodes)
        if not call.batched:
            if len(self._spec) > 1:
                raise PLMPError(f"Policy {self.name!r} must take batches to serve a fleet.")
            size = 1
        elif self._copies:
            size = min(size, _COPIES_AT_ONCE)
        if call.is_in_doubt and size == self._spec.layout.features * self._pipeline.frames:
            size -= 2  # In a square batch, one row would pass for one answer per row.
        run = self._run_in_copies if self._copies else self._run_in_simulator
        try:
            return Rollout.join([run(call, part, advance) for part in episodes.parts(size)])
        except Exception as error:
            raise PLMPError(f"Policy {self.name!r} failed: {_describe(error)}") from error

    def _run_in_simulator(self, call: PolicyCall, episodes: Episodes, advance: Advance) -> Rollout:
        spec = self._spec
        frames: list[Array] = []
        call.begin(episodes.day.repeat(len(spec)), episodes.days)

        def choose(simulator: Simulator) -> FloatArray:
            observations = simulator.observe().reshape(-1, spec.layout.features)
            batch = self._pipeline.show(observations, frames)
            answer = call.actions(batch, lambda: self._masks(simulator))
            shares = to_shares(answer, len(batch), self.is_discrete, spec.layout.devices)
            if np.asarray(answer).dtype.kind != "f" and (shares == 2).any():
                raise PLMPError("It chose the integer 2. For discrete actions, pass discrete=True.")
            call.accept()
            advance(len(episodes))
            return shares.reshape(len(episodes), -1)

        return roll_out(spec, episodes, choose)

    def _run_in_copies(self, call: PolicyCall, episodes: Episodes, advance: Advance) -> Rollout:
        copies = self._copies
        assert copies is not None
        frames: list[Array] = []
        call.begin(episodes.day.repeat(len(self._spec)), episodes.days)

        def choose(observations: Any) -> Any:
            return call.actions(self._pipeline.show(observations, frames), copies.masks)

        power_mw = copies.power_mw(episodes, choose)
        call.accept()
        advance(len(episodes) * episodes.length)
        return replay(self._spec, episodes, power_mw)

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
        raise PLMPError(
            'Give the policies by name, as in {"mine": model}. A case or a task goes to `case`.'
        )
    for name in policies:
        check_name(name, reserved)
    return {
        name: PolicyAdapter(name, policy, spec, parallel=parallel)
        for name, policy in policies.items()
    }


def check_name(name: object, reserved: Sequence[str]) -> None:
    if not isinstance(name, str) or name in reserved:
        raise PLMPError(
            f"A policy cannot be named {name!r}: a name is text, and not that of a row that "
            "others are measured against. Give it another name."
        )


def select(rollout: Rollout, episodes: slice | Array) -> Rollout:
    return Rollout._make(None if values is None else values[:, episodes] for values in rollout)


def _opened(policy: PolicyLike, spec: EnvironmentSpec) -> PolicyLike:
    if not isinstance(policy, str | os.PathLike):
        return policy
    discrete = Network.load(policy).environment["discrete"]
    return Pretrained(spec.changed(discrete), policy)


def _describe(error: BaseException | None) -> str:
    return str(error) if isinstance(error, PLMPError) else f"{type(error).__name__}: {error}."
