"""`PolicyAdapter`: any policy, checked against the environment and played on its own inputs."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from baselines import wrappers as inputs
from baselines.evaluation.copies import Copies
from baselines.evaluation.predictor import Predictor
from baselines.evaluation.rollout import Rollout, replay, roll_out
from baselines.evaluation.wrapped import Pipeline, Statistics, Wrapped, check_learned
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.weights.policy_file import Network, describe, is_same
from plmp_gym.arrays import Array
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.single import DiscreteStorageEnv, StorageEnv
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

_COPIES_AT_ONCE = 256
_CURE = (
    "Play it with the options that it was trained with, and pass its wrappers: "
    "baselines.Wrapped(model, wrappers=FUNCTION or WRAPPED_ENV, normalize='vecnormalize.pkl', "
    "frame_stack=N), or on the command line --wrapper, --normalize and --frame-stack."
)


class PolicyAdapter:
    """One policy that all of a fleet's agents follow.

    It gets whole batches. If it has `batched = False`, or cannot answer the first, it gets one
    observation at a time, episode after episode, so that a memory of its own stays in step.
    """

    def __init__(
        self, name: str, policy: Any, spec: EnvironmentSpec, parallel: bool = False
    ) -> None:
        """`parallel` says whether its wrappers take a parallel environment or a single one."""
        self._name, self._spec, self._has_answered = name, spec, False
        wrapped = policy if isinstance(policy, Wrapped) else None
        try:
            self._predictor = Predictor(_opened(wrapped.policy if wrapped else policy, spec))
            space = inputs.spaces_of(self._predictor.owner)[1]
            self._discrete = spec.discrete if space is None else space == Discrete(3)
            self._pipeline = Pipeline.of(wrapped) if wrapped else Pipeline()
            self._copies = self._wrapped_copies(parallel) if self._pipeline.wrappers else None
            self._fit(wrapped)
        except Exception as error:
            raise PLMPError(f"Policy {name!r} does not fit: {_describe(error)}") from error
        self._wrapped = wrapped

    def roll_out(self, episodes: Episodes) -> Rollout:
        if self._has_answered:
            return self._play(episodes)
        faults: dict[bool, list[PLMPError]] = {}
        for _ in self._predictor.ways(one_by_one=len(self._spec) == 1):
            try:
                return self._play(episodes)
            except PLMPError as error:
                if self._has_answered:
                    raise
                faults.setdefault(self._predictor.batched, []).append(error)
        fault, *given_batch = (_most_telling(each) for each in reversed(faults.values()))
        more = "".join(f" Given a batch: {_describe(each.__cause__)}" for each in given_batch)
        raise PLMPError(f"{fault}{more}") from fault.__cause__

    def notes(self) -> list[str]:
        """What a reader of its score should know. Ask after it has played."""
        env, notes = inputs.attached_env(self._predictor.owner), []
        own = inputs.own_spec(env or (self._wrapped and self._wrapped.wrappers))
        if own and (other := _differences(own, self._spec)):
            notes.append(f"The environment of {self._name} is not the one played: it has {other}.")
        foreign = [type(each).__name__ for each in inputs.layers(env) if inputs.is_foreign(each)]
        if foreign and not self._wrapped:
            notes.append(
                f"{self._name} is played without {' and '.join(foreign)}. If that changes "
                "observations or actions, pass baselines.Wrapped(model, its_wrapped_env)."
            )
        if self._predictor.drops_state:
            notes.append(
                f"{self._name} returns a state but takes no `state`, so it plays without that "
                "memory. Pass the model itself, or take **kwargs and hand them on."
            )
        return notes

    def _wrapped_copies(self, parallel: bool) -> Copies:
        spec = self._spec.changed(self._discrete)
        if parallel:
            from plmp_gym.envs.parallel import FleetEnv

            return Copies(FleetEnv(spec, "all"), self._pipeline.wrap)
        kind = DiscreteStorageEnv if spec.discrete else StorageEnv
        bare = kind(spec.market, spec.buses[0], split="all", **vars(spec.options))
        return Copies(bare, self._pipeline.wrap)

    def _fit(self, wrapped: Wrapped | None) -> None:
        """Apply an attached `VecNormalize`, and refuse inputs that it was not trained on."""
        model, pipeline = self._predictor.owner, self._pipeline
        if isinstance(model, Policy):
            model._check_fit(self._spec)
        if wrapped and wrapped.wrappers is wrapped.normalize is None and pipeline.frames == 1:
            return
        attached = getattr(model, "get_vec_normalize_env", lambda: None)()
        if attached is not None and not pipeline.has_normaliser:
            pipeline.statistics, pipeline.has_normaliser = Statistics.of(attached), True
        others = (e for e in inputs.layers(inputs.attached_env(model)) if e is not attached)
        names = [type(each).__name__ for each in others if inputs.changes_inputs(each)]
        if names and wrapped is None:
            raise PLMPError(f"It was trained under {' and '.join(names)}. {_CURE}")
        self._check_spaces(inputs.spaces_of(model))
        self._check_statistics(model)

    def _check_spaces(self, own: inputs.Spaces) -> None:
        bare = inputs.bare_spaces(self._spec.changed(self._discrete))
        seen, actions = self._copies.spaces if self._copies else bare
        if self._pipeline.statistics and isinstance(own[0], Box) and np.isinf(own[0].high).all():
            seen = Box(-np.inf, np.inf, seen.shape)  # As NormalizeObservation has it.
        if fault := inputs.misfit(own, (self._pipeline.shown_space(seen), actions)):
            raise PLMPError(f"Its spaces differ: {fault}. {_CURE}")

    def _check_statistics(self, model: Any) -> None:
        pipeline, normalised = self._pipeline, inputs.was_normalised(model, self._spec)
        if self._copies and self._copies.alters_observations:
            normalised = None
            if inputs.lost_vec_normalize(model) and not pipeline.has_normaliser:
                raise PLMPError(f"It shows that it was trained under VecNormalize. {_CURE}")
        if normalised and pipeline.statistics is None:
            raise PLMPError(f"It shows that it was trained on normalised observations. {_CURE}")
        if normalised is False and pipeline.statistics:
            raise PLMPError("It shows that it was trained on bare observations. Drop `normalize`.")
        is_trained: bool = getattr(model, "num_timesteps", 1) > 0
        if is_trained and pipeline.statistics:
            check_learned(pipeline.statistics.mean)

    def _play(self, episodes: Episodes) -> Rollout:
        batched, size = self._predictor.batched, len(episodes)
        if not batched and len(self._spec) > 1:
            raise PLMPError(f"Policy {self._name!r} must take batches to serve a fleet.")
        if self._copies or not batched:
            size = min(size, _COPIES_AT_ONCE if batched else 1)
        if size == self._spec.layout.features * self._pipeline.frames:
            size -= 2  # In a square batch, one row would pass for one answer per row.
        try:
            return Rollout.join([self._run(part) for part in episodes.parts(size)])
        except Exception as error:
            raise PLMPError(f"Policy {self._name!r} failed: {_describe(error)}") from error

    def _run(self, episodes: Episodes) -> Rollout:
        spec, copies = self._spec, self._copies
        frames: list[Array] = []
        self._predictor.begin(episodes.day.repeat(len(spec)))

        def shares(simulator: Simulator) -> Array:
            batch = self._pipeline.show(
                simulator.observe().reshape(simulator.rows.size, -1), frames
            )
            answer = self._predictor.ask(batch, lambda: self._masks(simulator))
            chosen = to_shares(answer, len(batch), self._discrete)
            if np.asarray(answer).dtype.kind != "f" and (chosen == 2).any():
                raise PLMPError("It chose the integer 2. For discrete actions, pass discrete=True.")
            self._has_answered = True
            return chosen.reshape(simulator.rows.shape)

        if copies is None:
            return roll_out(spec, episodes, shares)
        power_mw = copies.power_mw(
            episodes,
            lambda seen: self._predictor.ask(self._pipeline.show(seen, frames), copies.masks),
        )
        self._has_answered = True
        return replay(spec, episodes, power_mw / spec.power_mw)

    def _masks(self, simulator: Simulator) -> Array | None:
        return simulator.action_masks().reshape(-1, 3) if self._discrete else None


def own_players(
    spec: EnvironmentSpec,
    policies: Mapping[str, Any] | None,
    reserved: Sequence[str],
    parallel: bool = False,
) -> dict[str, PolicyAdapter]:
    if policies is not None and not isinstance(policies, Mapping):
        raise PLMPError('Give the policies by name, as in {"mine": model}.')
    for name in policies or {}:
        if not isinstance(name, str) or name in reserved:
            raise PLMPError(f"A policy cannot be named {name!r}. Give it another name, as text.")
    return {
        name: PolicyAdapter(name, each, spec, parallel) for name, each in (policies or {}).items()
    }


def _opened(policy: Any, spec: EnvironmentSpec) -> Any:
    if not isinstance(policy, str | os.PathLike):
        return policy
    return Pretrained(spec.changed(Network.load(policy).environment["discrete"]), policy)


def _differences(own: EnvironmentSpec, played: EnvironmentSpec) -> str:
    """Such as "case 'voltage', not 'balancing'"."""
    theirs, here = describe(own), describe(played.changed(own.discrete))
    names = [name for name in here if not is_same(theirs[name], here[name])]
    arguments = ("case", "bus", *vars(own.options), "price_delay", "ramp_limit")
    chosen = [name for name in names if name in arguments]
    listed = "; ".join(f"{name} {theirs[name]!r}, not {here[name]!r}" for name in chosen)
    return listed or ("other prices" if names else "")


def _most_telling(faults: list[PLMPError]) -> PLMPError:
    """The first that is not about a keyword which was only tried."""
    return next((each for each in faults if "keyword argument" not in str(each)), faults[-1])


def _describe(error: BaseException | None) -> str:
    return str(error) if isinstance(error, PLMPError) else f"{type(error).__name__}: {error}."
