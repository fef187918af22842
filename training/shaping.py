"""The rewards that a learner sees, which are not those that it is scored on."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from plmp_gym.arrays import Array
from plmp_gym.envs.observation import PRICE
from plmp_gym.envs.spec import spec_of
from training.adapter import SB3VecEnv


class Shaped(VecEnvWrapper):
    """Takes `control_variate` · |observed price| and `multiplier` · cost off each reward.

    Most of a reward is the luck of the step's price. No action changes that price, so removing
    it leaves the best policy as it is, and leaves the advantages far less noisy.
    """

    def __init__(self, envs: SB3VecEnv, control_variate: float, multiplier: float) -> None:
        super().__init__(envs)
        self._envs, self._multiplier = envs, multiplier
        # A delayed price holds the agents' own effect, so it is no luck.
        self._weight = 0 if spec_of(envs.envs).price_delay else control_variate

    def reset(self) -> Array:
        return self._note(np.asarray(self.venv.reset()))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, infos = self.venv.step_wait()
        rewards = rewards - self._luck
        rewards -= self._multiplier * self._envs.last_info.get("cost", 0)
        return self._note(np.asarray(observations)), rewards, done, infos

    def _note(self, observations: Array) -> Array:
        self._luck = self._weight * np.abs(observations[:, PRICE])
        return observations
