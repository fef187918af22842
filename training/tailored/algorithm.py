"""SB3's PPO, on twin episodes and with advantages that hold next to no luck."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from plmp_gym.arrays import Array
from plmp_gym.envs.observation import CHARGE
from plmp_gym.envs.scenarios import Episodes, Sampler
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.vector import SpecVectorEnv
from training.tailored.networks import StoragePolicy

_NEAR = 0.2
"""Twins whose observed states of charge are this close have much the same choice."""
_SHRINKAGE = 0.1


class TwinEnvs(SpecVectorEnv):
    """Training days, on which each drawn episode is played `twins` times side by side."""

    def __init__(self, spec: EnvironmentSpec, episodes: int, twins: int) -> None:
        super().__init__(spec, episodes * twins, "train", AutoresetMode.DISABLED)
        self._sampler = _Repeating(self._sampler, twins)  # type: ignore[assignment]


class _Repeating:
    def __init__(self, sampler: Sampler, times: int) -> None:
        self._sampler, self._times = sampler, times
        self.days = sampler.days

    def draw(self, rng: np.random.Generator, count: int, options: Any = None) -> Episodes:
        drawn = self._sampler.draw(rng, count // self._times, options)
        return drawn[np.arange(count) // self._times]


class Levers(VecEnvWrapper):
    """The power is one lever less the other, as a share of `ramp`."""

    def __init__(self, envs: VecEnv, ramp: float) -> None:
        super().__init__(envs, action_space=Box(0, ramp, (2,), np.float32))
        self._ramp = ramp

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Array) -> None:
        self.venv.step_async((actions[:, 0] - actions[:, 1]) / self._ramp)

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()


class TailoredPPO(PPO):
    """A rollout must be one whole day, of copies that are ordered [episode, twin, agent]."""

    policy: StoragePolicy

    def __init__(self, envs: VecEnv, twins: int, agents: int, **arguments: Any) -> None:
        # Centred advantages would lose their baseline.
        super().__init__(StoragePolicy, envs, normalize_advantage=False, **arguments)
        self._copies = -1, twins, agents

    def train(self) -> None:
        day = self.rollout_buffer
        seen, charge = day.observations, day.observations[..., CHARGE]
        left = np.roll(charge, -1, axis=0)  # A day ends as it began.
        with torch.no_grad():
            flat = torch.from_numpy(seen).flatten(0, 1), torch.from_numpy(left).flatten()
            after = self.policy.value_after(*flat).numpy()
        steps = np.stack([day.rewards, after.reshape(charge.shape), day.values, charge])
        reward, after, holding, by_twin = steps.reshape(*steps.shape[:2], *self._copies)
        advantages, returns = estimate(reward, after, holding, by_twin, self.gae_lambda)
        day.advantages, day.returns = (x.reshape(charge.shape) for x in (advantages, returns))
        day.observations = np.concatenate([seen, left[..., None]], axis=-1)
        super().train()

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """The infos are empty, and looking through them would take a tenth of the time."""


def estimate(
    reward: Array, after: Array, holding: Array, charge: Array, gae_lambda: float
) -> tuple[Array, Array]:
    """Each step's advantage, and the target of its `after`. All are [step, episode, twin, agent].

    `after` is the critic's value of the rest of the day as the step leaves it, and `holding` that
    value had the storage stood still. Neither has seen the next price. What that price then brings
    to all twins alike is luck, and is taken off.
    """
    after, holding = after.copy(), holding.copy()
    after[-1] = holding[-1] = 0
    surprise = np.zeros_like(after)
    surprise[:-1] = reward[1:] + after[1:] - after[:-1]
    if (twins := reward.shape[2]) > 1:
        surprise -= surprise.mean(axis=2, keepdims=True)
    for step in reversed(range(len(surprise) - 1)):
        surprise[step] += gae_lambda * surprise[step + 1]
    gain = reward + after + gae_lambda * surprise - holding
    # What the other twins gained from a like state does not depend on this one's action.
    likeness = np.exp(-(((charge[:, :, None] - charge[:, :, :, None]) / _NEAR) ** 2))
    likeness *= 1 - np.eye(twins, dtype=likeness.dtype)[..., None]
    usual = (likeness * gain[:, :, None]).sum(axis=3) / (likeness.sum(axis=3) + _SHRINKAGE)
    return gain - usual, after + surprise
