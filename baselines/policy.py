"""What the built-in policies share: SB3's `predict`, for one observation or a batch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from baselines.wrappers import check_unwrapped
from plmp_gym.arrays import Array, BoolArray, FloatArray, distinct
from plmp_gym.envs import actions
from plmp_gym.envs.observation import Reading, step_of
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError, suggest


class Policy(ABC):
    """A policy for the environment given. Where a fleet's prosumers differ, name the `agent`."""

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        check_unwrapped(env, type(self).__name__)
        self._prosumer = prosumer_of(env, agent)
        self.action_space = actions.space(self._prosumer.discrete)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """Choose an action, as a model of Stable-Baselines3 does.

        Args:
            observation: One `[feature]`, or a batch `[batch, feature]`.
            state: Not used: these policies have no memory.
            episode_start: Not used.
            deterministic: Not used: they always are.

        Returns:
            An action of the environment's space for each observation, and None for the state.

        Examples:
            >>> import gymnasium as gym
            >>> from baselines import RuleBased
            >>> env = gym.make("PLMP-ESS-v0")
            >>> action, _ = RuleBased(env).predict(env.reset(seed=0)[0])
            >>> action in env.action_space
            True
        """
        given = self._checked(observation)
        chosen = self._actions(np.atleast_2d(given))
        return (chosen if given.ndim == 2 else chosen[0]), None

    def _checked(self, observation: ArrayLike) -> FloatArray:
        given = np.asarray(observation, np.float32)
        features = self._prosumer.layout.features
        if given.ndim not in (1, 2) or given.shape[-1] != features or not np.isfinite(given).all():
            raise PLMPError(
                f"{type(self).__name__} takes finite observations shaped ({features},) or "
                f"(batch, {features}), and got shape {given.shape}. Make the policy from the "
                "environment that it plays."
            )
        return given

    def _check_fit(self, spec: EnvironmentSpec) -> None:  # noqa: B027
        """Refuse an environment for which this policy holds the wrong knowledge."""

    @abstractmethod
    def _actions(self, observations: FloatArray) -> Array:
        """[batch, feature] -> actions of the environment's space."""


class StepwisePolicy(Policy):
    """A policy that reasons about one step of the day at a time."""

    def _actions(self, observations: FloatArray) -> Array:
        shares = np.zeros(len(observations))
        for seen, members in self._by_step(observations):
            shares[members] = self._shares(seen, members)
        return actions.from_shares(shares, self._prosumer.discrete)

    def _by_step(self, observations: FloatArray) -> Iterator[tuple[Reading, BoolArray]]:
        """The observations of each step, and where they stand. A day that is over has none."""
        steps = step_of(observations, self._prosumer.steps)
        under_way = (steps >= 0) & (steps < self._prosumer.steps)
        for step in distinct(steps[under_way])[0]:
            members = steps == step
            own = observations if members.all() else observations[members]
            yield Reading(own, self._prosumer.layout), members

    @abstractmethod
    def _shares(self, seen: Reading, members: BoolArray) -> FloatArray:
        """The share of rated power to ask for. `members` marks these observations in the batch."""


def prosumer_of(env: object, agent: str | None = None) -> Prosumer:
    spec = spec_of(env)
    if agent is None and len(set(spec.prosumers)) > 1:
        raise PLMPError('The prosumers differ in bus or size. Name one, as in agent="prosumer_0".')
    if agent is not None and agent not in spec.agents:
        raise PLMPError(f"There is no agent {agent!r}. {suggest(agent, spec.agents)}")
    return spec.prosumers[0 if agent is None else spec.agents.index(agent)]
