"""What the built-in policies share: SB3's `predict`, for one observation or a batch."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from baselines.wrappers import check_unwrapped
from plmp_gym.arrays import Array
from plmp_gym.envs import actions
from plmp_gym.envs.observation import Reading, step_of
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError, suggest


class Policy(ABC):
    """A policy for the environment given. Where a fleet's prosumers differ, name the `agent`."""

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        check_unwrapped(env, type(self).__name__)
        self._prosumer = prosumer_of(env, agent)
        self._storage = self._prosumer.storage
        self.action_space = actions.space(self._prosumer.discrete)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The action and, as in SB3, a state, which these policies don't have."""
        given, features = np.asarray(observation, np.float32), self._prosumer.layout.features
        if given.ndim not in (1, 2) or given.shape[-1] != features or not np.isfinite(given).all():
            raise PLMPError(
                f"{type(self).__name__} takes finite observations shaped ({features},) or "
                f"(batch, {features}), and got shape {given.shape}. Make the policy from the "
                "environment that it plays."
            )
        chosen = self._actions(np.atleast_2d(given))
        return (chosen if given.ndim == 2 else chosen[0]), None

    def _check_fit(self, spec: EnvironmentSpec) -> None:  # noqa: B027
        """Refuse an environment for which this policy holds the wrong knowledge."""

    @abstractmethod
    def _actions(self, observations: Array) -> Array:
        """[batch, feature] -> actions of the environment's space."""


class StepwisePolicy(Policy):
    """A policy that reasons about one step of the day at a time."""

    def _actions(self, observations: Array) -> Array:
        shares, steps = np.zeros(len(observations)), step_of(observations, self._storage.steps)
        for step in distinct(steps[(steps >= 0) & (steps < self._storage.steps)])[0]:
            members = steps == step
            own = observations if members.all() else observations[members]
            shares[members] = self._shares(Reading(own, self._prosumer.layout), members)
        return actions.from_shares(shares, self._prosumer.discrete)

    @abstractmethod
    def _shares(self, seen: Reading, members: Array) -> Array:
        """The share of rated power to ask for. `members` marks these observations in the batch."""


def distinct(counts: Array) -> tuple[Array, Array]:
    """The distinct days or steps, and each one's place among them: `np.unique` without a sort."""
    occurs = np.bincount(counts) > 0
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[counts]


def prosumer_of(env: Any, agent: str | None = None) -> Prosumer:
    spec = spec_of(env)
    if agent is None and len(set(spec.prosumers)) > 1:
        raise PLMPError('The prosumers differ in bus or size. Name one, as in agent="prosumer_0".')
    if agent is not None and agent not in spec.agents:
        raise PLMPError(f"There is no agent {agent!r}. {suggest(agent, spec.agents)}")
    return spec.prosumers[0 if agent is None else spec.agents.index(agent)]
