"""What the built-in policies share: SB3's `predict`, for one observation or a batch."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from baselines.wrappers import check_unwrapped
from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs import actions
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError, suggest


class Policy(ABC):
    """A policy for the environment given. Where a fleet's prosumers differ, name the `agent`."""

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        check_unwrapped(env, type(self).__name__)
        self._spec = _spec_of_agent(env, agent)
        self._prosumer = self._spec.prosumers[0]
        self.action_space = actions.space(self._spec.discrete, self._spec.devices)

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
            state: Not used.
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


def _spec_of_agent(env: object, agent: str | None = None) -> EnvironmentSpec:
    """That of the one prosumer that a policy plays."""
    spec = spec_of(env)
    if agent is None and len(spec.kinds) > 1:
        raise PLMPError('The prosumers differ in bus or size. Name one, as in agent="prosumer_0".')
    if agent is not None and agent not in spec.agents:
        raise PLMPError(f"There is no agent {agent!r}. {suggest(agent, spec.agents)}")
    prosumer = spec.prosumers[0 if agent is None else spec.agents.index(agent)]
    return spec if len(spec) == 1 else EnvironmentSpec([prosumer])
