"""A site's devices learn one network, as `baselines.weights.sharing` lays it out."""

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from baselines.weights.policy_file import Network
from baselines.weights.sharing import Sharing
from plmp_gym.arrays import FloatArray


class EachDevice(VecEnvWrapper):
    """Every device of every site as a copy of its own, with an equal part of the site's reward."""

    def __init__(self, envs: VecEnv, sharing: Sharing) -> None:
        inputs = sharing.inputs(envs.observation_space.sample()[None])
        actions = Box(0, sharing.top, (2,)) if sharing.ramp else envs.action_space
        super().__init__(envs, Box(-np.inf, np.inf, inputs.shape[1:]), actions)
        self.sharing = sharing
        self.num_envs *= sharing.devices

    def reset(self) -> FloatArray:
        self._observations = np.asarray(self.venv.reset())
        return self.sharing.inputs(self._observations)

    def step_async(self, actions: FloatArray) -> None:
        self.venv.step_async(self.sharing.actions(self._observations, actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, _ = self.venv.step_wait()
        self._observations = np.asarray(observations)
        devices = self.sharing.devices
        inputs = self.sharing.inputs(self._observations)
        return inputs, rewards.repeat(devices) / devices, done.repeat(devices), [{}] * len(inputs)


class SharedActor(BaseFeaturesExtractor):
    """A trained network as the first stage of an `MlpPolicy`, which then only hands it on."""

    def __init__(self, space: Box, network: Network) -> None:
        super().__init__(space, network.width)
        self.network = network

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return observations.new_tensor(self.network.outputs(observations.cpu().numpy()))
