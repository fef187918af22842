"""The policy adapter: a policy of any make, checked against an environment and run in it."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box, Discrete

from baselines import wrappers
from baselines.evaluation.calling import PolicyCall
from baselines.evaluation.wrapped import Pipeline, Wrapped, WrappedCopies, check_learned
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.rollout import Rollout, roll_out
from baselines.weights.policy_file import Network
from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike

_COPIES_AT_ONCE = 256
_CHOSE_TWO = "It chose the integer 2. For discrete actions, pass discrete=True."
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

    Attributes:
        call: How it is called.
        owner: The object behind the policy, which has its spaces and its memory.
        is_wrapped: Whether it was given as `Wrapped`.
        training_env: The environment that it was trained in, if it or its `Wrapped` holds that.
        is_discrete: Whether it plays the environment whose actions are discharge, hold and charge.
        changes_reward: Whether its wrappers have been seen to change a day's reward.
    """

    may_play_in_parts = True

    def __init__(
        self, name: str, policy: PolicyLike, spec: EnvironmentSpec, *, parallel: bool = False
    ) -> None:
        """`parallel` says whether its wrappers take a parallel environment or a single one."""
        self.name = name
        self.is_wrapped = isinstance(policy, Wrapped)
        self.changes_reward = False
        self._spec = spec
        wrapped = policy if isinstance(policy, Wrapped) else Wrapped(policy)
        try:
            self.call = PolicyCall(_opened(wrapped.policy, spec))
            self.owner = self.call.owner
            given_env = wrapped.wrappers if wrappers.is_environment(wrapped.wrappers) else None
            self.training_env = given_env or wrappers.attached_env(self.owner)
            self.is_discrete = _is_discrete(self.owner, given_env, spec)
            self._pipeline = Pipeline(wrapped)
            self._copies = None
            if self._pipeline.wrappers:
                played = spec.changed(self.is_discrete)
                self._copies = WrappedCopies(played, self._pipeline, parallel=parallel)
            if isinstance(self.owner, Policy):
                self.owner._check_fit(spec)
            if not (self.is_wrapped and wrapped.is_bare):
                self._check_inputs()
            if len(spec) > 1 and not self.call.batched:
                raise PLMPError("It must take batches to serve a fleet.")
        except Exception as error:
            raise PLMPError(f"Policy {name!r} does not fit: {_describe(error)}") from error

    def roll_out(self, episodes: Episodes, advance: Advance = lambda _: None) -> Rollout:
        """`advance` gets the steps as they are played."""
        call = self.call
        tried = ""
        try:
            if call.is_in_doubt and len(self._spec) == 1:
                try:
                    return self._try_on_batches(episodes, advance)
                except Exception as error:
                    if not call.is_in_doubt:
                        raise
                    tried = f"Given a batch: {_describe(error)} Given one observation: "
                    call.batched = call.is_in_doubt = False
            return self._play(episodes, advance)
        except Exception as error:
            raise PLMPError(f"Policy {self.name!r} failed: {tried}{_describe(error)}") from error

    @property
    def label(self) -> str | None:
        """What people read in place of its name: the row `ppo` is seldom the textbook method."""
        is_tailored = isinstance(self.owner, Pretrained) and self.owner.method == "tailored"
        return "tailored PPO" if is_tailored and self.name == "ppo" else None

    @property
    def training_steps(self) -> int | None:
        """The environment steps that it learned from, if it says."""
        for name in "training_steps", "num_timesteps":
            steps = getattr(self.owner, name, None)
            if isinstance(steps, int | np.integer):
                return int(steps)
        return None

    def _check_inputs(self) -> None:
        """Apply an attached `VecNormalize`, and refuse inputs that it was not trained on."""
        attached = getattr(self.owner, "get_vec_normalize_env", lambda: None)()
        if attached is not None and not self._pipeline.has_normaliser:
            self._pipeline.normalise_with(attached)
        if not self.is_wrapped and (names := wrappers.input_wrappers(self.training_env, attached)):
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

    def _try_on_batches(self, episodes: Episodes, advance: Advance) -> Rollout:
        # In a batch of one, an answer for one observation would pass for a batch's.
        several = episodes if len(episodes) > 1 else episodes[np.zeros(2, int)]
        if trial := self.call.on_a_copy():
            self._chooser(trial, several[:2], lambda _: None)(Simulator(self._spec, several[:2]))
            self.call.is_in_doubt = False
            several = episodes
        return select(self._play(several, advance), np.arange(len(episodes)))

    def _play(self, episodes: Episodes, advance: Advance) -> Rollout:
        spec = self._spec
        copies = self._copies
        size = len(episodes) if self.call.batched else 1
        if copies:
            size = min(size, _COPIES_AT_ONCE)
            spec = EnvironmentSpec(spec.prosumers)  # The copies have applied any ramp limit.
        is_square = size * len(spec) == spec.layout.features * self._pipeline.frames
        if is_square and self.call.is_in_doubt:
            size = max(size - 2, 1)  # One row would pass for an answer to each row.
        rollouts = []
        for part in episodes.parts(size):
            rollouts.append(roll_out(spec, part, self._chooser(self.call, part, advance)))
            if copies and not copies.scales_reward:
                bare = rollouts[-1].profit / spec.by_agent(lambda each: each.reward_unit)
                self.changes_reward |= abs(copies.rewards - bare.sum(axis=(0, 2))).max() > 1e-4
        return Rollout.join(rollouts)

    def _chooser(
        self, call: PolicyCall, episodes: Episodes, advance: Advance
    ) -> Callable[[Simulator], FloatArray]:
        """Begin the episodes. What it returns gives each step's shares [episode, device]."""
        spec = self._spec
        frames: list[Array] = []
        call.begin(episodes.day.repeat(len(spec)), episodes.days)
        if self._copies:
            self._copies.begin(episodes)

        def act(observations: Any, masks: Callable[[], BoolArray | None]) -> Any:
            return call.actions(self._pipeline.show(observations, frames), masks)

        def choose(simulator: Simulator) -> FloatArray:
            if self._copies:
                shares = self._copies.power_mw(simulator.step, act) / spec.power_mw
            else:
                batch = simulator.observe().reshape(-1, spec.layout.features)
                answer = act(batch, lambda: self._masks(simulator))
                shares = to_shares(answer, len(batch), self.is_discrete, spec.layout.devices)
                if np.asarray(answer).dtype.kind != "f" and (shares == 2).any():
                    raise PLMPError(_CHOSE_TWO)
            call.is_in_doubt = False
            advance(len(episodes))
            return shares.reshape(len(episodes), -1)

        return choose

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


def select(rollout: Rollout, episodes: IntArray) -> Rollout:
    return Rollout._make(None if x is None else x.take(episodes, axis=1) for x in rollout)


def _is_discrete(model: object, given_env: object, spec: EnvironmentSpec) -> bool:
    """A wrapper may turn one kind of action into the other, so its environment knows best."""
    if given_spec := wrappers.own_spec(given_env):
        return given_spec.discrete
    _, actions = wrappers.spaces_of(model)
    return spec.discrete if actions is None else bool(actions == Discrete(3))


def _opened(policy: PolicyLike, spec: EnvironmentSpec) -> PolicyLike:
    if not isinstance(policy, str | os.PathLike):
        return policy
    discrete = Network.load(policy).environment["discrete"]
    return Pretrained(spec.changed(discrete), policy)


def _describe(error: BaseException | None) -> str:
    return str(error) if isinstance(error, PLMPError) else f"{type(error).__name__}: {error}."
